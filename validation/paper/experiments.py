"""The paper's experiments as data, and its figures by their LaTeX labels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from gg_mol.profiles import Ramp, Sinusoid, SquareWave, Step


@dataclass(frozen=True)
class Experiment:
    """One run: the tumour starts as `start`, the tissue as 1 minus that, the acid at 0."""

    d: float
    A: Any = 1.0
    r: float = 1
    start: Ramp | Step = Ramp(1, 0, 0.125, 0.375)  # noqa: RUF009
    domain: tuple[float, float] = (0, 1)
    end: float = 20


JUMP_AT = 5 / 8
LONG = (0, 2.5)  # fronts at r = 10 leave [0, 1] before t = 20


def constant(d: float) -> Experiment:
    """Return constant diffusion on [-1, 1]."""
    return Experiment(d, start=Ramp(1, 0, -1, 0), domain=(-1, 1))


def jump(d: float, left: float, right: float, ramp: bool = False) -> Experiment:
    """Return a single jump in A, from a step or a ramp."""
    experiment = Experiment(d, Step(left, right, JUMP_AT))
    return experiment if ramp else replace(experiment, start=Step(1, 0, 0.25))


def sine(d: float, low: float = 0.1, high: float = 1, omega: float = 50) -> Experiment:
    """Return a sinusoidal A."""
    return Experiment(d, Sinusoid(low, high, omega))


def square(d: float, low: float, high: float, omega: float) -> Experiment:
    """Return a square wave with omega/2 periods on [0, 1]."""
    return Experiment(d, SquareWave(low, high, 2 / omega))


def long_run(d: float, r: float, end: float = 40) -> Experiment:
    """Return the first sinusoid on a domain that fast fronts do not leave."""
    return replace(sine(d), r=r, domain=LONG, end=end)


class Figure(NamedTuple):
    """Panels of one `kind`: "start", "final", "speed", or "homogenised" speed."""

    kind: str
    panels: list[Experiment]


CONSTANT_D = (0.5, 1.5, 2.5, 12.5)
PERIODIC_D = (0.5, 1.5, 30, 60)
SMALL_AMPLITUDES = ((0.4, 0.6), (0.8, 1), (0.1, 0.3), (0.95, 1))
STRONG = (0.01, 1, 100)
WEAK_ACID = sine(200, 0.01, 0.06, 200)

FIGURES = {
    "finalconfig1-start": Figure("start", [constant(0.5)]),
    "finalconfig1": Figure("final", [constant(d) for d in CONSTANT_D]),
    "initialdata3": Figure("start", [jump(0.5, 0.1, 1), jump(0.5, 0.1, 1, ramp=True)]),
    "finalconfig4": Figure("final", [jump(d, 0.1, 1) for d in (0.5, 1.5, 12.5, 35)]),
    "finalconfig6": Figure("final", [jump(d, 1, 0.1) for d in (0.5, 12.5)]),
    "finalconfig7": Figure("final", [jump(12.5, *a, ramp=True) for a in ((1, 0.8), (0.3, 0.1))]),
    "finalconfig11": Figure("final", [jump(0.5, *a, ramp=True) for a in ((0.1, 1), (1, 0.1))]),
    "perconfig3": Figure("final", [sine(d) for d in PERIODIC_D]),
    "wavespeed3": Figure("speed", [sine(20, omega=omega) for omega in (50, 100)]),
    **{
        f"perconfig{number}": Figure("final", [sine(d, *amplitude) for d in (0.5, 20)])
        for number, amplitude in zip((7, 8, 11, 12), SMALL_AMPLITUDES, strict=True)
    },
    "perconfig10": Figure("final", [long_run(d, 10, end=20) for d in PERIODIC_D]),
    "hom01": Figure("homogenised", [square(d, *STRONG) for d in PERIODIC_D]),
    "hom1": Figure("homogenised", [sine(d, *STRONG) for d in PERIODIC_D]),
    "hom": Figure("final", [square(30, *STRONG), sine(30, *STRONG)]),
    "perconfig4": Figure("final", [sine(d, omega=100) for d in PERIODIC_D]),
    "perconfig13": Figure("final", [WEAK_ACID]),
    "wavespeed5": Figure("speed", [long_run(d, r) for d in (0.5, 1.5, 30) for r in (1, 10)]),
}

# The paper's table `tavola3`: whether each medium homogenises. It says no to these five alone.
_NOT_HOMOGENISED = [square(d, *STRONG) for d in (0.5, 1.5, 30)] + [
    sine(d, *STRONG) for d in (0.5, 1.5)
]
HOMOGENISATION = {
    shape(d, *medium): shape(d, *medium) not in _NOT_HOMOGENISED
    for medium in (STRONG, (0.95, 1, 50), (0.4, 0.6, 50))
    for shape in (square, sine)
    for d in PERIODIC_D
}


def medium_name(A: Any) -> str:
    """Describe a diffusivity in a few characters."""
    if isinstance(A, Step):
        return f"A = {A.left:g} then {A.right:g}"
    if isinstance(A, Sinusoid):
        return f"sine {A.low:g} to {A.high:g}, \u03c9 = {A.omega:g}"
    if isinstance(A, SquareWave):
        return f"square {A.low:g} to {A.high:g}, \u03c9 = {2 / A.period:g}"
    return f"A = {A:g}"
