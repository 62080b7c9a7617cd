"""How often the bar of `error_estimate` holds the true value."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import pandas as pd

import gg_mol as gg
from validation import pages
from validation.trust.drawn import draw

SEEDS = range(2100)  # the rule was settled on as many others, from 10,000 and from 50,000
LEAST_HELD, MOST_SILENT, WIDEST = 0.97, 0.015, 4


def outcome(seed: int) -> dict[str, Any]:
    """Return how the estimate did on one problem."""
    family, kind, problem, measure, truth = draw(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gg.AccuracyWarning)
        found = gg.studies.error_estimate(problem, measure, t_eval=problem.t_span[1:])
    error, warns = abs(found.value - truth), bool(caught)
    return {
        "family": family,
        "kind": f"All {kind}s",
        "holds": error <= found.gci,
        "silent": not (error <= found.gci or warns),
        "warns": warns,
        "width": found.gci / error if error else float("inf"),
    }


def measure(seeds: Iterable[int]) -> tuple[str, bool]:
    """Tabulate the outcomes, and say whether they are as good as promised."""
    found = pd.DataFrame(map(outcome, seeds))
    groups = [*found.groupby("family", sort=False), *found.groupby("kind"), ("**All**", found)]
    rows = [
        [
            name,
            len(some),
            *(f"{some[key].mean():.1%}" for key in ("holds", "silent", "warns")),
            f"{some.width.median():.1f}",
        ]
        for name, some in groups
    ]
    header = ["Problems", "Count", "Holds", "Misses with no warning", "Warns", "Bar over error"]
    is_good = found.holds.mean() >= LEAST_HELD and found.silent.mean() <= MOST_SILENT
    return pages.table(header, rows), bool(is_good and found.width.median() <= WIDEST)
