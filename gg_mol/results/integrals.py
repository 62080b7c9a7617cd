"""Integrals over a solution. On a Domain they are by quadrature of its values at points."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Parsed, Point
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.mesh import Axis, axes_of, inside_of
from gg_mol.description.problem import lowered
from gg_mol.errors import InputError, warn
from gg_mol.expressions.trees import Tree, difference, names_of, parts_in, renamed
from gg_mol.results import point_values
from gg_mol.results.readings import as_run, values_of
from gg_mol.results.solution import Solution, cell_values

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_PARTS, _PARTS_IN_PLANE = 1024, 64  # of an axis, at least: a weight may be finer than the fields
_AT_ONCE = 2_000_000  # values


def integral(solution: Solution, expression: object) -> Array:
    if solution.mesh is None:
        raise InputError("an integral needs the Solution of a Problem, which has a mesh")
    volumes = solution.mesh.volumes.ravel()
    solution = as_run(solution) if inside_of(solution.mesh) else solution
    if isinstance(expression, str) and expression in solution.fields:
        return cell_values(solution, expression).reshape(len(solution.t), -1) @ volumes
    if not solution._extrapolation:
        return point_values.integral(solution, expression)
    found = lowered(problem := point_values.problem_of(as_run(solution)))
    tree = found.written_out(point_values.checked_tree(problem, expression, "integral"))
    given = problem.model.parameters.items()
    points = {n: p for n, p in given if isinstance(p, Point) and n in names_of(tree)}
    without = renamed(tree, zeros := dict[str, Tree].fromkeys(points, 0.0))
    total = _by_quadrature(solution, without, found)
    for name, point in points.items():  # a term is linear in a Point
        part = difference(renamed(tree, zeros | {name: point.amount}), without)
        total += values_of(solution, part, list(np.reshape(point.at, (-1, 1))))[:, 0]
    if np.isnan(total).any():
        warn(point_values.without_integral(expression, solution.t[np.isnan(total).argmax()]))
    return total


def _by_quadrature(solution: Solution, tree: Tree, found: Lowered) -> Array:
    nodes, weights = zip(*(_rule(tree, found, axis) for axis in axes_of(found.mesh)), strict=True)
    count, totals = _AT_ONCE // math.prod(map(len, nodes)) + 1, []
    for first in range(0, len(solution.t), count):
        values = values_of(rows_of(solution, slice(first, first + count)), tree, np.ix_(*nodes))
        totals.append(functools.reduce(np.matmul, weights[::-1], values))
    return np.concatenate(totals)


def _rule(tree: Tree, found: Lowered, axis: Axis) -> tuple[Array, Array]:
    """Return Gauss's nodes and weights on the cells, cut at the knots of an expression."""
    mesh, fixed = axis.mesh, {*found.centres, *found.profiles}
    parts = _PARTS_IN_PLANE if found.mesh.axes[1:] else _PARTS
    cuts = [mesh.edges, np.linspace(*mesh.span, parts + 1)]
    for part in parts_in(tree, fixed):
        cuts.append(Parsed(part, found.profiles).transposed(axis.number).knots(*mesh.span))
    ends = np.unique(np.concatenate(cuts).clip(*mesh.span))
    halves = np.diff(ends)[:, None] / 2
    nodes = ends[:-1, None] + halves * (1 + _NODES)
    return nodes.ravel(), (halves * _WEIGHTS * nodes**mesh.power).ravel()


def rows_of(solution: Solution, rows: slice) -> Solution:
    runs = solution._extrapolation
    assert runs
    runs = runs._replace(states=tuple(y[rows] for y in runs.states))
    return dataclasses.replace(
        solution, t=solution.t[rows], y=solution.y[rows], _extrapolation=runs
    )
