"""Combining runs on nested meshes that have events, for which each finds its own times."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from gg_mol.results.extrapolation import Extrapolation
from gg_mol.results.solution import Solution, amended, layout_of


def with_rows(run: Solution, count: int) -> Solution:
    """Return a run with as many saved states as one that a terminal event ended at another time."""
    rows = np.append(np.arange(count - 1).clip(max=len(run.t) - 1), -1)
    return dataclasses.replace(run, t=run.t[rows], y=run.y[rows])


def with_extrapolated_events(runs: Sequence[Solution], extrapolation: Extrapolation) -> Solution:
    """Return the finest run, with the limits of those events that all the runs have met."""
    finest, weights = runs[-1], np.array(extrapolation.weights)
    assert finest.mesh
    t, t_events, y_events = finest.t.copy(), [*finest.t_events], [*finest.y_events]
    for k, own in enumerate(finest.t_events):
        if own.size and all(run.t_events[k].size == own.size for run in runs):
            t_events[k] = weights @ [run.t_events[k] for run in runs]
            states = tuple(run.y_events[k] for run in runs)
            y_events[k] = extrapolation._replace(states=states).state(
                layout_of(finest), finest.mesh
            )
    if finest.status == "event":
        t[-1] = max([weights @ [run.t[-1] for run in runs], *np.nextafter(t[-2:-1], np.inf)])
    return amended(finest, t=t, t_events=t_events, y_events=y_events)
