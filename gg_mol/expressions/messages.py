"""Error messages for formulas, with a hint wherever it is plain what the user meant.

A hint must not lead to other mathematics, so none goes by likeness alone: log2 is not log.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NoReturn

from gg_mol import checks
from gg_mol.errors import InputError

HIGHER_DERIVATIVES = (
    "higher derivatives are not supported. Write (D u_x)_x as a diffusivity or a flux, and a "
    "fourth derivative through a second field of capacity 0"
)
_FIRST = "the derivative along x is written dx(u)"
_IN_TIME = "time derivatives are not supported in an expression; for c*u_t, give u the capacity c"
_ALONG_Y = "the derivative along y is written dy(u), and needs a Grid"
_COORDINATES = "a Mesh has the one coordinate x, also as a radius, and a Grid has x and y"
_NOISE = (
    "noise is not supported. For a fixed random medium use RandomLayers or RandomField, or in time "
    "a Series"
)
_RANDOM = r"noise|rand|randn|random|normal|wiener|dw"

_FUNCTIONS = {
    r"d_?[xy][xy]+|d[2-4]_?(dx?|x)[2-4]?": HIGHER_DERIVATIVES,
    r"lap(lace|lacian)?|del2|nabla2|biharmonic": HIGHER_DERIVATIVES,
    r"dx|d_?dx|d_x|diff|deriv|derivative|grad|gradient|nabla": _FIRST,
    r"div|divergence": "a divergence comes from giving a velocity or a flux",
    r"dt+|d_?dt|d_t": _IN_TIME,
    r"d_?y|d_?dy|curl": _ALONG_Y,
    r"d_?z+|d_?dz": _COORDINATES,
    r"int|integral|integrate|quad|trapz|sum": "the integral over the domain is integral(u)",
    r"mean|average": "the mean over the domain is integral(u)/integral(1)",
    r"cumsum|conv|convolve|amax|amin": (
        "the only non-local terms are integral(u), and boundary values such as left(u)"
    ),
    _RANDOM: _NOISE,
    r"delta|dirac|dirac_?delta": "a point source is a parameter, gg.profiles.Point(at, amount)",
    r"\w+[\u00b2\u00b3]": "the power of a function is written sin(x)^2",
}
_WRITTEN_AS = {
    **{"log2": "log(u)/log(2)", "log1p": "log(1 + u)", "expm1": "exp(u) - 1", "exp2": "2^u"},
    **{"cot": "1/tan(u)", "sec": "1/cos(u)", "csc": "1/sin(u)", "coth": "1/tanh(u)"},
    **{"csch": "1/sinh(u)", "ceil": "-floor(-u)", "cbrt": "sign(u)*abs(u)^(1/3)"},
    **{"square": "u^2", "clip": "min(max(u, low), high)", "erfcx": "exp(u^2)*erfc(u)"},
    **dict.fromkeys(("asinh", "arcsinh"), "log(u + sqrt(u^2 + 1))"),
    **dict.fromkeys(("acosh", "arccosh"), "log(u + sqrt(u^2 - 1))"),
    **dict.fromkeys(("atanh", "arctanh"), "log((1 + u)/(1 - u))/2"),
}
_IN_FULL = {"sine": "sin", "cosine": "cos", "tangent": "tan", "heavyside": "heaviside"}
_CHARACTERS = {
    "&~!": "join conditions with and, or, not",
    "|": "join conditions with or, or write abs(u)",
    "[]{}": "use round brackets",
    "%": "a remainder is mod(a, b)",
    "\u221a": "write sqrt(u)",
}
_OF_A_FIELD = {
    r"{}_?[xy][xy]+|d2{}_?d[xy]2": HIGHER_DERIVATIVES,
    r"{}_x|d{}_?dx": _FIRST,
    r"{}_t+|d{}_?dt": _IN_TIME,
    r"{}_y|d{}_?dy": _ALONG_Y,
    r"{}_x*z+|d{}_?dz": _COORDINATES,
}


def varies_in_space(name: str) -> str:
    return (
        f"{name} varies in space, and a lumped unknown does not. Use integral({name}), "
        f"left({name}) or right({name})"
    )


def refuse_character(character: str) -> NoReturn:
    hints = (f"; {hint}" for characters, hint in _CHARACTERS.items() if character in characters)
    raise InputError(f"the character {character!r} is not allowed{next(hints, '')}")


def refuse_function(name: str, known: Collection[str], has_only_names: bool) -> NoReturn:
    """Refuse an unknown function. One called with names alone may be a field, as in u(x, t)."""
    for pattern, hint in _FUNCTIONS.items():
        if re.fullmatch(pattern, name, re.IGNORECASE):
            raise InputError(f"there is no function {name!r}: {hint}")
    if formula := _WRITTEN_AS.get(name.lower()):
        raise InputError(f"there is no function {name!r}: write {formula}")
    jumbled = (one for one in known if len(one) > 2 and sorted(one) == sorted(name.lower()))
    if meant := _IN_FULL.get(name.lower()) or next(jumbled, None):
        raise InputError(f"unknown function {name!r}: did you mean {meant!r}?")
    shown = name[:40]
    bare = f" A field or a parameter is written without arguments, as {shown}." * has_only_names
    raise InputError(
        f"unknown function {checks.quoted(name)}.{bare} A product needs a *, as in {shown}*(...). "
        f"The functions are {', '.join(known)}"
    )


def refuse_name(name: str, known: Collection[str]) -> NoReturn:
    """Refuse an unknown name, which may be meant as a derivative, a power or a product."""
    if name.startswith(("dx(", "dy(")):
        raise InputError(
            f"{name} cannot be used here: {name[:2]} takes a field, and only in a reaction, a "
            "diffusivity, a velocity or a flux"
        )
    if name.startswith("flux("):
        raise InputError(
            f"{name} cannot be used here: flux takes a field, and not in a diffusivity, a "
            "capacity or a storage"
        )
    if name.endswith("(...)"):
        raise InputError(f"{name} can be used only in a model's terms and in boundary conditions")
    names = [other for other in known if "(" not in other]
    hints = {"[yz]": _COORDINATES, f"(?i:{_RANDOM})": _NOISE}
    hints |= {"e": "Euler's number is exp(1), and e^u is exp(u)", "P[Ii]": "write pi"}
    inside = [other for other in names if other in name]
    for other in map(re.escape, inside):
        hints |= {pattern.replace("{}", other): hint for pattern, hint in _OF_A_FIELD.items()}
    for other in inside:
        if power := re.fullmatch(rf"{re.escape(other)}(\d|[\u00b2\u00b3]\w+)", name):
            written = power[1].replace("\u00b2", "2*").replace("\u00b3", "3*")
            hints[re.escape(name)] = f"if a power is meant, write {other}^{written}"
        elif (rest := name.removeprefix(other)) in inside and rest != other:
            hints[re.escape(name)] = f"if a product is meant, write {other}*{rest}"
    for pattern, hint in hints.items():
        if re.fullmatch(pattern, name):
            raise InputError(f"unknown name {name!r}; {hint}. Known: {', '.join(names)}")
    raise checks.unknown(name, names, "name")
