"""Measuring errors: norms, exact cell averages, and restriction to a coarser mesh."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.mesh import Mesh
from gg_mol.description.problem import Problem, profiles_at
from gg_mol.description.profiles import Formula, finite_averages
from gg_mol.discretization.system import System
from gg_mol.errors import InputError, located
from gg_mol.integration.solution import Solution

Fields = Mapping[str, Array]

NORMS = ("l1", "l2", "max")
ROUND_OFF = 1e-13  # relative: what some thousand steps of double precision can be trusted to


def norm_of(values: Array, mesh: Mesh | None, norm: str) -> float:
    """Return a norm. l1 and l2 are means by volume, so all three are on the same scale."""
    if norm == "max":
        return float(np.abs(values).max())
    power = 1 if norm == "l1" else 2
    with np.errstate(over="ignore"):
        mean = np.average(np.abs(values) ** power, weights=mesh.volumes if mesh else None)
    return float(mean ** (1 / power))


def final_fields(solution: Solution) -> Fields:
    """Return each field at the last time; a System from callables has the one field "y"."""
    return {field: solution[field][-1] for field in solution.fields} or {"y": solution.y[-1]}


def exact_fields(problem: Problem | System, exact: Any) -> Fields:
    """Return the cell averages of a known solution at the final time."""
    end = problem.t_span[1]
    if not isinstance(problem, Problem):
        values = checks.vector(np.atleast_1d(exact(end)), "exact") if callable(exact) else None
        if values is None or len(values) != problem.size or problem.fields:
            raise InputError("for a System, exact must be a callable of t that returns the state")
        return {"y": values}
    averages, given = {}, profiles_at(problem.snapshot(), end)
    for field, text in problem.checked_exact(exact).items():
        with located(f"exact.{field}"):
            averages[field] = finite_averages(Formula(text, given), problem.mesh)
    if not averages:
        raise InputError("exact is empty; give at least one field")
    return averages


def restrict(values: Array, fine: Mesh, coarse: Mesh) -> Array:
    """Return averages over a coarser mesh, with the same integral.

    Where the edges do not coincide, the running integral is interpolated by a cubic spline.
    Treating the values as constant in each cell would add a first-order error.
    """
    from scipy.interpolate import CubicSpline

    amounts = values * fine.volumes
    before = np.searchsorted(fine.centres, coarse.edges)  # the nearest fine edge
    spline = CubicSpline(fine.edges, np.append(0, np.cumsum(amounts)))
    # Whole cells are summed directly: differences of the running integral would lose digits.
    whole = np.add.reduceat(np.append(amounts, 0), before)[:-1] * (np.diff(before) > 0)
    remainder = spline(coarse.edges) - spline(fine.edges[before])
    return (whole + np.diff(remainder)) / coarse.volumes
