"""Measurements as a long table, and reading the same quantities from a solution."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gg_mol import checks
from gg_mol.checks import Array, Mask
from gg_mol.description.functions.profiles import Constant
from gg_mol.description.problem import Problem, lowered
from gg_mol.errors import InputError, IntegrationError, located
from gg_mol.expressions.parser import COORDINATES, flux_of, reduction_in, slope_of
from gg_mol.expressions.trees import names_of
from gg_mol.integration.output import times_within
from gg_mol.results.point_values import checked_tree
from gg_mol.results.solution import Solution
from gg_mol.storage.files import reading
from gg_mol.storage.measured_tables import read_columns

_UNIT = re.compile(r"(?<=[\w)])(\s+[(\[][^()\[\]]*[)\]])+$")


def observations(
    problem: Problem, data: Any, is_steady: bool, sheet: object, decimal: str | None
) -> pd.DataFrame:
    """Return a row for each value: with its `keys_of`, and its quantity, `measured` and sd."""
    if isinstance(data, pd.DataFrame):
        with located("data"):
            return _long(problem, data.reset_index(drop=not any(data.index.names)), is_steady)
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"data must be a DataFrame or a path, not {checks.quoted(data)}")
    with reading(data):
        headings, lines, values = read_columns(data, sheet, decimal)
        return _long(problem, pd.DataFrame(values, lines, headings), is_steady)


def are_ambiguous(problem: Problem, table: pd.DataFrame) -> Mask:
    """Say which rows lie where the initial condition meets a given value, which may differ."""
    found, places = np.zeros(len(table), bool), table.reindex(columns=[*COORDINATES, "t"])
    used = {name: names_of(checked_tree(problem, name, name)) for name in set(table.quantity)}
    for one in lowered(problem).structure.equations.transports:
        field = problem.model.fields[one.field]
        own = {field, flux_of(field), slope_of(field, one.axis)}
        uses_it = table.quantity.isin([name for name in used if used[name] & own])
        for end, at in zip(one.ends, problem.mesh.axes[one.axis].span, strict=True):
            if end and end.kind == "value":
                found |= (uses_it & (places[COORDINATES[one.axis]] == at)).to_numpy()
    return found & (places.t.to_numpy() == problem.t_span[0])


def keys_of(table: pd.DataFrame) -> list[str]:
    """Return the parameters and coordinates that say where a row was measured."""
    return [*table.columns[: table.columns.get_loc("quantity")]]


def _long(problem: Problem, data: pd.DataFrame, is_steady: bool) -> pd.DataFrame:
    names = pd.Index([_UNIT.sub("", str(heading).strip()) for heading in data])
    if names.has_duplicates or names.isin(["", "sd", "quantity", "measured"]).any():
        raise InputError(
            f"each column needs a name of its own, such as c or c_sd, but they are {[*data]}"
        )
    data = data.set_axis(names, axis=1)
    for name in names:
        try:
            data[name] = data[name].astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"the column {name!r} must hold numbers: {error}") from None
    axes, times = COORDINATES[: len(problem.mesh.axes)], ["t"] * (not is_steady)
    numbers = [name for name in names if isinstance(problem.model.parameters.get(name), float)]
    keys, parts = [*numbers, *(axis for axis in axes if axis in names), *times], []
    deviations = {f"{name}_sd" for name in names}
    measured = [name for name in names if name not in {*keys, *deviations}]
    for name in measured:
        needed = [*numbers, *axes * _varies_in_space(problem, name), *times]
        if lacking := [key for key in needed if key not in names]:
            raise InputError(f"{name!r} depends on {lacking[0]}, which needs a column too")
        rows = data.loc[data[name].notna(), [*needed, name, *names.intersection([f"{name}_sd"])]]
        is_bad = ~np.isfinite(rows) | ((rows <= 0) & (rows.columns == f"{name}_sd"))
        for row, column in np.argwhere(is_bad):
            raise InputError(
                f"row {rows.index[row]} has a value of {name!r}, but {rows.columns[column]} is "
                f"{rows.iat[row, column]:g}. Correct that, or leave the value out"
            )
        found = {"quantity": name, "measured": rows[name], "sd": rows.get(f"{name}_sd", np.nan)}
        parts.append(rows.reindex(columns=keys).sort_values(keys, kind="stable").assign(**found))
    if "t" in measured or not sum(map(len, parts)):
        cause = "a steady state has no t" if "t" in measured else "there are no measured values"
        raise InputError(f"{cause}; the columns are {', '.join(names)}")
    table = pd.concat(parts, ignore_index=True)
    if times:
        times_within(np.unique(table.t), problem.t_span, "the column t")
    return table


def _varies_in_space(problem: Problem, expression: str) -> bool:
    found = lowered(problem)
    uniform = {"t", *found.layout.lumped, *found.series}
    uniform |= {name for name, one in found.profiles.items() if isinstance(one, Constant)}
    tree = checked_tree(problem, expression, f"the heading {expression!r}")
    return not all(map(reduction_in, names_of(tree) - uniform))


def reader(problem: Problem, table: pd.DataFrame) -> Callable[[Solution], Array]:
    """Return a function that reads the rows of a table from a solution, saved at just its times."""
    rows = np.unique(table.get("t", np.zeros(len(table))), return_inverse=True)[1]
    middle = {c: np.mean(one.span) for c, one in zip(COORDINATES, problem.mesh.axes, strict=False)}
    places, groups = table.reindex(columns=[*middle]).fillna(middle).to_numpy(), []
    for name, own in table.groupby("quantity").indices.items():
        points, columns = np.unique(places[own], axis=0, return_inverse=True)
        groups.append((name, own, points if len(middle) > 1 else points[:, 0], columns.ravel()))

    def read(solution: Solution) -> Array:
        values = np.full(len(table), np.nan)
        for name, own, points, columns in groups if len(solution.t) > rows.max() else ():
            values[own] = solution.at(name, points)[rows[own], columns]
        if solution.status == "event":
            raise IntegrationError("the run ended at an event")
        if not (is_finite := np.isfinite(values)).all():
            row = table.iloc[is_finite.argmin()]
            place = ", ".join(f"{key} = {at:g}" for key, at in row[keys_of(table)].dropna().items())
            place = place or "the end"
            raise IntegrationError(f"the model's {row.quantity} is not finite at {place}")
        return values

    return read
