"""The values that a term uses, at some times of a run."""

from __future__ import annotations

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.axes import axes_of
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.discretization.table import Entries
from gg_mol.expressions.parser import flux_of, slope_of
from gg_mol.expressions.trees import Tree, names_of
from gg_mol.systems.pde import Probes


def values_at(lowered: Lowered, tree: Tree, probes: Probes, times: Array) -> Entries:
    """Return what a tree uses but position, with a row for each time, from the nearest states."""
    column, wanted = times.reshape(-1, *[1] * len(lowered.layout.shape)), names_of(tree)
    values: Entries = {**lowered.parameter_averages(), "t": column}
    values |= {name: series(column) for name, series in lowered.series.items()}
    if not wanted <= {*lowered.centres, *values}:
        known, states = probes()
        nearest = states[np.abs(times[:, None] - known).argmin(axis=1)]
        for place, name in enumerate(lowered.structure.scalars, lowered.layout.in_cells):
            values[name] = nearest[:, place].reshape(column.shape)
        for field, name in enumerate(lowered.layout.fields):
            values[flux_of(name)] = 1.0  # any factor shows what the cells lose of the rest
            values[name] = rows = lowered.layout.values(nearest, field)
            for axis in axes_of(lowered.mesh):
                if (slope := slope_of(name, axis.number)) in wanted:
                    values[slope] = axis.slopes(rows)
    return {name: values[name] for name in wanted.difference(lowered.centres)}


def at_one_time(values: Entries, row: int, dimensions: int) -> Entries:
    """Return one row of what `values_at` gives, on a domain of so many dimensions."""
    rows = {name: np.asarray(v)[row] for name, v in values.items() if np.ndim(v) > dimensions}
    return values | {name: v if v.size > 1 else v.squeeze() for name, v in rows.items()}
