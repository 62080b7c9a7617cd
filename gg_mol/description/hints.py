"""What to say of a name or a function that is unknown, but whose purpose is plain."""

from __future__ import annotations

import re
from collections.abc import Collection

from gg_mol.errors import InputError

HIGHER_DERIVATIVES = (
    "higher derivatives are out of reach. Write (D u_x)_x as a diffusivity or a flux, and reach a "
    "fourth derivative through a second field of capacity 0"
)
ONE_FIELD = (
    "dx takes the name of one field, as in dx(u). Write the chain rule out, as 2*u*dx(u); the "
    "derivative of a whole flux comes from giving that flux as flux="
)
_FIRST = "the derivative along x is written dx(u)"
_IN_TIME = "time derivatives are out of reach in an expression; a field's own has a capacity"
_SECOND_DIMENSION = "a second dimension is out of reach: the only coordinate is x, also as a radius"
_NOISE = "noise is out of reach. For a fixed random medium use RandomLayers, or in time a Series"
_RANDOM = r"noise|rand|randn|random|normal|wiener|dw"

_FUNCTIONS = {
    r"d_?xx+|d[2-4]_?(dx?|x)[2-4]?|lap(lace|lacian)?|del2|nabla2|biharmonic": HIGHER_DERIVATIVES,
    r"dx|d_?dx|d_x|diff|deriv|derivative|grad|gradient|nabla": _FIRST,
    r"div|divergence": "a divergence comes from giving a velocity or a flux",
    r"dt+|d_?dt|d_t": _IN_TIME,
    r"d_?[yz]+|d_?d[yz]|curl": _SECOND_DIMENSION,
    r"int|integral|integrate|quad|trapz|sum|cumsum|mean|average|conv|convolve": (
        "integrals and other non-local terms are out of reach: a term may use only its own place"
    ),
    _RANDOM: _NOISE,
    r"delta|dirac|dirac_?delta": "a point source is a parameter, gg.profiles.Point(at, amount)",
}
_OF_A_FIELD = {
    r"{}_?xx+|d2{}_?dx2": HIGHER_DERIVATIVES,
    r"{}_x|d{}_?dx": _FIRST,
    r"{}_t+|d{}_?dt": _IN_TIME,
    r"{}_x*[yz]+|d{}_?d[yz]": _SECOND_DIMENSION,
}


def refuse_function(name: str) -> None:
    """Raise an InputError if an unknown function is one that people know from elsewhere."""
    for pattern, hint in _FUNCTIONS.items():
        if re.fullmatch(pattern, name, re.IGNORECASE):
            raise InputError(f"there is no function {name!r}: {hint}")


def refuse_name(name: str, known: Collection[str]) -> None:
    """Raise an InputError if an unknown name is a derivative, a coordinate or noise."""
    if name.startswith("dx("):
        raise InputError(
            f"{name} cannot stand here: dx takes a field, and only in a reaction, a diffusivity, "
            "a velocity or a flux"
        )
    hints = {"[yz]": _SECOND_DIMENSION, f"(?i:{_RANDOM})": _NOISE}
    for other in (re.escape(other) for other in known if other in name):
        hints |= {pattern.replace("{}", other): hint for pattern, hint in _OF_A_FIELD.items()}
    for pattern, hint in hints.items():
        if re.fullmatch(pattern, name):
            names = ", ".join(other for other in known if "(" not in other)
            raise InputError(f"unknown name {name!r}; {hint}. Known: {names}")
