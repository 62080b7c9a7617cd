"""Ready-made models, and the units of the tumour's. Every parameter may be a profile."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions.profiles import (
    Formula,
    Function,
    ParameterLike,
    Profile,
    ProfileLike,
    as_profile,
)
from gg_mol.description.model import Model
from gg_mol.errors import InputError
from gg_mol.expressions.text import names_in

_LENGTHS = ("at", "start", "stop", "period", "length", "x", "y")
_VALUES = ("left", "right", "low", "high", "values")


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


@dataclass(frozen=True, kw_only=True)
class TissueUnits:
    """The dimensional parameters, in any one system of units.

    They belong to::

        U_t = rho1 U (1 - U/kappa1) - delta1 U W
        V_t = rho2 V (1 - V/kappa2) + D2 ((1 - U/kappa1) V_x)_x
        W_t = rho3 V - delta3 W + (D3(x) W_x)_x

    The capacity kappa1 only scales U, and drops out.

    Parameters
    ----------
    rho1, rho2, rho3, delta1, delta3, kappa2, D2 : float
    D3 : profile
        The acid's diffusivity, as a function of the dimensional position.
    D3_max : float, optional
        Its largest value. Needed only for an expression or a callable.
    """

    rho1: float
    rho2: float
    rho3: float
    delta1: float
    delta3: float
    kappa2: float
    D2: float
    D3: ProfileLike
    D3_max: float | None = None

    def __post_init__(self) -> None:
        for name in ("rho1", "rho2", "rho3", "delta1", "delta3", "kappa2", "D2"):
            checks.positive(getattr(self, name), name)
        checks.positive(self._largest, "the largest value of D3")

    @property
    def _largest(self) -> float:
        profile = as_profile(self.D3)
        if self.D3_max is not None:
            return self.D3_max
        if not isinstance(profile, Profile):
            return profile
        known = [np.max(getattr(profile, name)) for name in _VALUES if hasattr(profile, name)]
        if not known:
            raise InputError(
                "the largest value of an expression or a callable D3 must be given as D3_max"
            )
        return float(max(known))

    def parameters(self) -> dict[str, Profile | float]:
        """Return d, r, D, c and A, as `gatenby_gawlinski` takes them."""
        return {
            "d": self.delta1 * self.rho3 * self.kappa2 / (self.delta3 * self.rho1),
            "r": self.rho2 / self.rho1,
            "D": self.D2 / self._largest,
            "c": self.delta3 / self.rho1,
            "A": _scaled(as_profile(self.D3), float(self.length(1)), self._largest),
        }

    def length(self, scaled: ArrayLike) -> Array:
        """Return scaled lengths or positions in the dimensional unit."""
        return np.multiply(scaled, math.sqrt(self._largest / self.rho1))

    def time(self, scaled: ArrayLike) -> Array:
        """Return scaled times in the dimensional unit."""
        return np.divide(scaled, self.rho1)

    def speed(self, scaled: ArrayLike) -> Array:
        """Return scaled speeds in the dimensional unit."""
        return self.length(scaled) * self.rho1


def _scaled(profile: Profile | float, length: float, size: float) -> Profile | float:
    """Return the profile x -> profile(length x) / size, of the same kind."""
    if not isinstance(profile, Profile):
        return profile / size
    if isinstance(profile, Formula):
        if names_in(profile.text) - {"x"}:
            raise InputError("an expression for D3 may use only x")
        from gg_mol.expressions.symbolic import X, symbolic

        return as_profile(symbolic(profile.text).subs(X, length * X) / size)
    if isinstance(profile, Function):
        return Function(lambda x: profile(length * x) / size)
    assert dataclasses.is_dataclass(profile), "every built-in shape is one"
    factors = dict.fromkeys(_LENGTHS, 1 / length) | dict.fromkeys(_VALUES, 1 / size)
    factors |= {"omega": length, "median": 1 / size}
    names = [field.name for field in dataclasses.fields(profile) if field.name in factors]
    scaled = {name: np.multiply(getattr(profile, name), factors[name]) for name in names}
    return dataclasses.replace(profile, **scaled)
