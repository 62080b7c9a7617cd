"""The values that a term uses, at some times of a run."""

from __future__ import annotations

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.discretization.table import Entries
from gg_mol.discretization.tabulation import slopes_of
from gg_mol.expressions.parser import slope_of
from gg_mol.expressions.trees import Tree, names_of
from gg_mol.systems.pde import Probes


def values_at(lowered: Lowered, tree: Tree, probes: Probes, times: Array) -> Entries:
    """Return what a tree uses besides x, with a row for each time. States are the nearest known."""
    values: Entries = {**lowered.parameter_averages(), "t": times[:, None]}
    values |= {name: series(times[:, None]) for name, series in lowered.series.items()}
    if not names_of(tree) <= {"x", *values}:
        known, states = probes()
        nearest = lowered.layout.by_field(states[np.abs(times[:, None] - known).argmin(axis=1)])
        for name, rows in zip(lowered.layout.fields, nearest.swapaxes(0, 1), strict=True):
            values |= {name: rows, slope_of(name): slopes_of(rows, lowered.mesh.centres)}
    return {name: values[name] for name in names_of(tree) - {"x"}}


def at_one_time(values: Entries, row: int) -> Entries:
    """Return one row of what `values_at` gives."""
    return {n: np.asarray(v)[row].squeeze() if np.ndim(v) == 2 else v for n, v in values.items()}
