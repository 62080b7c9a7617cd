"""Ready-made models. Every parameter may be a number or a profile."""

from __future__ import annotations

from gg_mol.description.functions.profiles import ParameterLike
from gg_mol.description.model import Model


def gatenby_gawlinski(
    d: ParameterLike = 20,
    r: ParameterLike = 1,
    D: ParameterLike = 4e-5,
    c: ParameterLike = 70,
    A: ParameterLike = 1,
) -> Model:
    """Return acid-mediated tumour invasion: healthy tissue u, tumour v and excess acid w.

    Parameters
    ----------
    d : profile
        Damage that the acid does to healthy tissue.
    r : profile
        Growth rate of the tumour.
    D : profile
        Diffusivity of the tumour where no healthy tissue is left.
    c : profile
        Rate at which acid is made and cleared.
    A : profile
        Diffusivity of the acid.
    """
    return Model(
        reaction={"u": "u*(1 - u - d*w)", "v": "r*v*(1 - v)", "w": "c*(v - w)"},
        diffusivity={"v": "D*(1 - u)", "w": "A"},
        parameters={"d": d, "r": r, "D": D, "c": c, "A": A},
        bounds={"u": (0, 1), "v": (0, 1), "w": (0, 1)},
    )


def fisher_kpp(r: ParameterLike = 1, D: ParameterLike = 1) -> Model:
    """Return ``u_t = r u (1 - u) + (D u_x)_x``, whose slowest front moves at 2 sqrt(r D)."""
    return Model({"u": "r*u*(1 - u)"}, {"u": "D"}, {"r": r, "D": D}, bounds={"u": (0, 1)})


def porous_medium(m: ParameterLike = 2) -> Model:
    """Return ``u_t = (u^m)_xx`` for m > 1, written with the diffusivity ``m u^(m - 1)``."""
    diffusivity = "where(u > 0, m*u^(m - 1), 0)"  # round-off below zero has no real power
    return Model({"u": "0"}, {"u": diffusivity}, {"m": m}, bounds={"u": (0, None)})


def brusselator(
    a: ParameterLike = 1, b: ParameterLike = 3, Du: ParameterLike = 0.02, Dv: ParameterLike = 0.02
) -> Model:
    """Return the Brusselator, which oscillates about u = a, v = b/a when b > 1 + a^2."""
    return Model(
        reaction={"u": "a + u^2*v - (b + 1)*u", "v": "b*u - u^2*v"},
        diffusivity={"u": "Du", "v": "Dv"},
        parameters={"a": a, "b": b, "Du": Du, "Dv": Dv},
        bounds={"u": (0, None), "v": (0, None)},
    )
