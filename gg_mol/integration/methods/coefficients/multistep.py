"""The built-in multistep methods."""

from gg_mol.integration.methods.multistep import IMEXMultistep, Multistep

BDF2 = Multistep(alpha=["3/2", -2, "1/2"], beta=[1], order=2, name="bdf2")

_EXPLICIT = "; reaction: explicit"
SBDF2 = IMEXMultistep("sbdf2", 2, 1.0, "diffusion: L-stable" + _EXPLICIT)
SBDF3 = IMEXMultistep("sbdf3", 3, 1.0, "diffusion: A(alpha)-stable" + _EXPLICIT)
CNAB2 = IMEXMultistep("cnab2", 2, 0.5, "diffusion: A-stable" + _EXPLICIT)
