"""The paper's checkable claims. Each is a function of a lab: what it shows, and if the claim holds.

Where the paper uses a word such as "smoother", the claim states the number that we put for it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

import gg_mol as gg
from validation.paper.experiments import (
    CONSTANT_D,
    HOMOGENISATION,
    SMALL_AMPLITUDES,
    STRONG,
    WEAK_ACID,
    Experiment,
    constant,
    jump,
    long_run,
    sine,
    square,
)
from validation.paper.lab import Lab

Finding = tuple[str, bool]
Check = Callable[[Lab], Finding]


class Claim(NamedTuple):
    """A statement of the paper in our words, where the paper makes it, and its check."""

    source: str
    text: str
    check: Check


def _shown(values: Iterable[float], style: str = ".3g") -> str:
    return ", ".join(format(value, style) for value in values)


def _of(
    measure: str, cases: Sequence[object], test: Callable[..., object], style: str = ".3g"
) -> Check:
    """Apply a method of the lab to each case, and `test` to the results."""

    def check(lab: Lab) -> Finding:
        values = [getattr(lab, measure)(case) for case in cases]
        return _shown(values, style), bool(test(*values))

    return check


def _regimes(cases: Sequence[Experiment], *wanted: str) -> Check:
    def check(lab: Lab) -> Finding:
        found = [lab.regime(case) for case in cases]
        expected = list(wanted) * (len(cases) // len(wanted))
        return ", ".join(found if len(set(found)) > 1 else found[:1]), found == expected

    return check


def _rising(*values: float) -> bool:
    return bool((np.diff(values) > 0).all())


def _falling(*values: float) -> bool:
    return _rising(*values[::-1])


def _settles(*wobbles: float) -> bool:
    return min(wobbles[:-1]) > 0.05 and wobbles[-1] < 0.01


def _within(share: float) -> Callable[..., bool]:
    return lambda *values: max(values) <= (1 + share) * min(values)


def _plateau(lab: Lab) -> Finding:
    level = float(np.nanmedian(lab.tissue_behind(constant(0.5))))
    return f"u = {level:.4f}", abs(level - 0.5) < 0.005


def _under_fisher(r: float) -> Check:
    cases = (
        [constant(d) for d in CONSTANT_D] if r == 1 else [long_run(d, r) for d in (0.5, 1.5, 30)]
    )

    def check(lab: Lab) -> Finding:
        ratio = max(map(lab.speed, cases)) / (2 * math.sqrt(r * 4e-5))
        return f"at most {ratio:.3f} of it", ratio <= 1

    return check


def _corners(cases: Sequence[tuple[Experiment, str]], visible: bool) -> Check:
    def check(lab: Lab) -> Finding:
        ratios = [lab.corner(*case) for case in cases]
        return _shown(ratios), all((ratio > 1.5) == visible for ratio in ratios)

    return check


def _starts(lab: Lab) -> Finding:
    differences = [
        float(
            np.nanmax(
                np.abs(
                    lab.tissue_behind(jump(d, 0.1, 1))
                    - lab.tissue_behind(jump(d, 0.1, 1, ramp=True))
                )
            )
        )
        for d in (0.5, 12.5)
    ]
    return _shown(differences, ".3f"), differences[0] > 0.1 > differences[1]


def _stays_positive(lab: Lab) -> Finding:
    early = gg.solve(lab.problem(WEAK_ACID), t_eval=np.linspace(0, 2, 201), **lab.options)
    lowest = min(early.y.min(), lab.solution(WEAK_ACID).y.min())
    return f"least value {round(lowest, 6) + 0:g}", lowest > -1e-6


def _speeds_rise(lab: Lab) -> Finding:
    speeds = np.array([[lab.speed(long_run(d, r)) for d in (0.5, 1.5, 30)] for r in (1, 10)])
    holds = all(_rising(*line) for line in (*speeds, *speeds.T))
    return "; ".join(map(_shown, speeds)), holds


def _between(lab: Lab) -> Finding:
    series = [lab.homogenisation(square(d, *STRONG)).speeds for d in (0.5, 1.5)]
    places = [(s.uniform.mean() - s.periodic.min()) / np.ptp(s.periodic) for s in series]
    return _shown(places, ".2f"), all(0 <= place <= 1 for place in places)


def _table(lab: Lab) -> Finding:
    same = sum(lab.homogenisation(e).homogenises == said for e, said in HOMOGENISATION.items())
    return f"{same} of 24", same == len(HOMOGENISATION)


def _gap_homogenises(lab: Lab) -> Finding:
    differences = [lab.homogenisation(e).difference for e in HOMOGENISATION if lab.gap(e)]
    return f"at most {max(differences):.2%}", max(differences) < 0.04


def _harmonic_fails(lab: Lab) -> Finding:
    problem = lab.problem(jump(12.5, 0.1, 1)).replace(mean="harmonic")
    try:
        speed = gg.fronts.speed(gg.solve(problem, **lab.options))[-1]
    except gg.IntegrationError:
        return "the run fails", True
    return f"runs, at speed {speed:.4g}", False


_FALLING_JUMPS = ((1, 0.1), (1, 0.8), (0.3, 0.1))

CLAIMS = [
    Claim(
        "finalconfig1",
        "With A = 1, invasion is heterogeneous at d = 0.5, hybrid at 1.5 and 2.5, and homogeneous"
        " at 12.5",
        _regimes(
            [constant(d) for d in CONSTANT_D], "heterogeneous", "hybrid", "hybrid", "homogeneous"
        ),
    ),
    Claim("eq1", "Behind the front, u tends to 1 - d at d = 0.5 (within 1%)", _plateau),
    Claim(
        "sect:GG",
        "With A = 1, no front is faster than 2\u221a(rD), as conjectured",
        _under_fisher(1),
    ),
    Claim("sect:GG", "Nor is one in the sinusoid at r = 10", _under_fisher(10)),
    Claim(
        "finalconfig4",
        "If A jumps from 0.1 to 1, there is a gap at d = 35 but not yet at 12.5 (widths)",
        _of("gap", [jump(35, 0.1, 1), jump(12.5, 0.1, 1)], lambda late, early: late > 0 == early),
    ),
    Claim(
        "finalconfig4",
        "A smaller jump opens the gap at a smaller d (from 0.1, 0.5 and 0.8 to 1)",
        _of("onset", [partial(jump, left=a, right=1) for a in (0.1, 0.5, 0.8)], _falling),
    ),
    Claim(
        "finalconfig6",
        "If A jumps from 1 to 0.1, there is a gap at d = 12.5 (width)",
        _of("gap", [jump(12.5, 1, 0.1)], lambda width: width > 0),
    ),
    Claim(
        "finalconfig6",
        "At d = 0.5, u and w have a corner at that jump (ratio of slopes over 1.5)",
        _corners([(jump(0.5, 1, 0.1), field) for field in "uw"], visible=True),
    ),
    Claim(
        "finalconfig7",
        "The size of the jump does not affect the gap (within 10% for 1 to 0.1, 1 to 0.8, 0.3 to "
        "0.1)",
        _of("gap", [jump(12.5, *a, ramp=True) for a in _FALLING_JUMPS], _within(0.1)),
    ),
    Claim(
        "finalconfig7",
        "With the two smaller jumps the corner of w is gone (ratio of slopes under 1.5)",
        _corners([(jump(12.5, *a, ramp=True), "w") for a in _FALLING_JUMPS[1:]], visible=False),
    ),
    Claim(
        "finalconfig11",
        "Step and ramp leave different tissue behind the front only for small d (u differs by "
        "over 0.1 at d = 0.5, not at 12.5)",
        _starts,
    ),
    Claim(
        "perconfig3",
        "In the sinusoid 0.1 to 1, \u03c9 = 50, invasion is heterogeneous at d = 0.5, hybrid at "
        "1.5, and homogeneous at 60",
        _regimes([sine(d) for d in (0.5, 1.5, 60)], "heterogeneous", "hybrid", "homogeneous"),
    ),
    Claim(
        "perconfig3",
        "At d = 30 it is still hybrid (width of the gap)",
        _of("gap", [sine(30)], lambda width: width == 0),
    ),
    Claim(
        "perconfig4",
        "At \u03c9 = 100 there is a gap at d = 30 and 60 (widths)",
        _of("gap", [sine(d, omega=100) for d in (30, 60)], lambda *widths: min(widths) > 0),
    ),
    Claim(
        "perconfig4",
        "The gap opens at a smaller d for \u03c9 = 100 than for 50 (50, then 100)",
        _of("onset", [sine, partial(sine, omega=100)], _falling),
    ),
    Claim(
        "subsect:periodic",
        "A higher frequency perturbs the profiles more (ripple at d = 0.5; \u03c9 = 50, 100)",
        _of("ripple", [sine(0.5), sine(0.5, omega=100)], _rising),
    ),
    Claim(
        "wavespeed3",
        "At d = 20 the speed is 0.012, to two digits, for both frequencies",
        _of(
            "speed",
            [sine(20), sine(20, omega=100)],
            lambda *s: {round(v, 3) for v in s} == {0.012},
            ".4g",
        ),
    ),
    Claim(
        "perconfig7",
        "A smaller amplitude gives smoother profiles (ripple for 0.1 to 1, 0.4 to 0.6)",
        _of("ripple", [sine(0.5), sine(0.5, 0.4, 0.6)], _falling),
    ),
    Claim(
        "perconfig8",
        "Smoothness depends on the amplitude alone (ripple within 25% for 0.4 to 0.6, 0.8 to 1, "
        "0.1 to 0.3)",
        _of("ripple", [sine(0.5, *a) for a in SMALL_AMPLITUDES[:3]], _within(0.25)),
    ),
    Claim(
        "perconfig7",
        "With all four small amplitudes, invasion is heterogeneous at d = 0.5",
        _regimes([sine(0.5, *a) for a in SMALL_AMPLITUDES], "heterogeneous"),
    ),
    Claim(
        "perconfig7",
        "It is homogeneous at d = 20 (widths of the gap)",
        _of("gap", [sine(20, *a) for a in SMALL_AMPLITUDES], lambda *widths: min(widths) > 0),
    ),
    Claim(
        "perconfig12",
        "Weaker diffusion opens the gap at a larger d (0.95 to 1, then 0.01 to 0.06)",
        _of(
            "onset",
            [partial(sine, low=0.95), partial(sine, low=0.01, high=0.06, omega=200)],
            _rising,
        ),
    ),
    Claim(
        "perconfig13",
        "In the weak medium there is no gap even at d = 200 (width)",
        _of("gap", [WEAK_ACID], lambda width: width == 0),
    ),
    Claim("sect:GG", "The fields stay non-negative, in that run too", _stays_positive),
    Claim(
        "wavespeed5",
        "Speeds rise with d and with r (d = 0.5, 1.5, 30; r = 1, then 10)",
        _speeds_rise,
    ),
    Claim(
        "wavespeed5",
        "The speed oscillates at d = 0.5 and 1.5 (by over 5%), and settles at d = 30 (under 1%)",
        _of("wobble", [long_run(d, 1) for d in (0.5, 1.5, 30)], _settles, ".1%"),
    ),
    Claim(
        "wavespeed5",
        "So it does at r = 10",
        _of("wobble", [long_run(d, 10) for d in (0.5, 1.5, 30)], _settles, ".1%"),
    ),
    Claim(
        "hom01",
        "At d = 0.5 and 1.5, the uniform medium's speed lies within the square wave's oscillation"
        " (0 at its least, 1 at its most)",
        _between,
    ),
    Claim("tavola3", "The verdicts of the homogenisation table, at a threshold of 4%", _table),
    Claim(
        "homogenisation", "Every medium of that table that has a gap homogenises", _gap_homogenises
    ),
    Claim(
        "hom",
        "At d = 30 the sinusoid 0.01 to 1 has a gap, and the square wave none (widths)",
        _of(
            "gap", [sine(30, *STRONG), square(30, *STRONG)], lambda smooth, flat: smooth > 0 == flat
        ),
    ),
    Claim(
        "remark2",
        "The harmonic mean cannot be used for the degenerate tumour equation",
        _harmonic_fails,
    ),
]


def verdict(papers: bool, converged: bool, half_as_fine: bool) -> str:
    """Name the outcome of a claim from whether it holds at each resolution."""
    if converged != half_as_fine:
        return "unsettled"
    if papers == converged:
        return "holds" if papers else "does not reproduce"
    return "only at the paper's resolution" if papers else "only when converged"
