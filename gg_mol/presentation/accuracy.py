"""Showing a solution as accurately as it is known, and saying how accurate that is."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from gg_mol.description.mesh import Mesh, inside_of, size_of, with_axes
from gg_mol.results.solution import Solution, cell_values

_DRAWN, _DRAWN_IN_PLANE = 2000, 200  # cells along an axis, at least
_MOST_DRAWN = 2e7  # numbers


def error_text(solution: Solution) -> str:
    """Give the estimate of the error, if there is one, and say what it covers."""
    if (error := solution.error) is None:
        return ""
    by_field = error if isinstance(error, Mapping) else {"": error}
    sizes = (f"{size:.1e}" + f" for {name}" * bool(name) for name, size in by_field.items())
    kind = "whole error" if solution._extrapolation else "error in time"
    return f"estimated {kind}: {', '.join(sizes)}"


def cells_text(solution: Solution) -> str:
    """Name the cells that `solve` chose on a Domain; otherwise return ''."""
    if not (solution._extrapolation and solution.mesh):
        return ""
    *coarser, finest = map(size_of, solution._extrapolation.meshes(solution.mesh))
    if not coarser:
        return f"{finest} cells"
    return f"{', '.join(coarser)} and {finest} cells, extrapolated"


def as_drawn(solution: Solution) -> Solution:
    """Return a solution on a Domain on cells too small to see, and any other as it is."""
    if not (solution._extrapolation and solution.mesh):
        return solution
    axes, finer = solution.mesh.axes, []
    most = (_MOST_DRAWN / solution.y.size) ** (1 / len(axes))
    for mesh in axes:
        parts = max(int(min(1 + (_DRAWN_IN_PLANE if axes[1:] else _DRAWN) / mesh.cells, most)), 1)
        numbers = np.arange(parts * mesh.cells + 1) / parts
        finer.append(Mesh(np.interp(numbers, range(mesh.cells + 1), mesh.edges), mesh.geometry))
    return solution.on(with_axes(solution.mesh, finer))


def final_range(solution: Solution, field: str) -> tuple[float, float]:
    """Return a field's last extremes: those of its cells, or on a Domain those at any point."""
    last = cell_values(solution, field)[-1]
    if not (solution._extrapolation and solution.mesh) or inside_of(solution.mesh):
        return last.min(), last.max()
    points = []
    for cell in (last.argmin(), last.argmax()):
        along = zip(solution.mesh.axes, np.unravel_index(cell, last.shape), strict=True)
        ends = (mesh.edges.take([k - 1, k + 2], mode="clip") for mesh, k in along)
        lines = (np.linspace(a, b, 301 if last.ndim == 1 else 31) for a, b in ends)
        points.append(np.reshape(np.meshgrid(*lines), (last.ndim, -1)).T)
    values = solution.at(field, np.squeeze(np.concatenate(points)))[-1]
    values[np.abs(values) < 1e-15 * np.abs(values).max()] = 0  # round-off
    return values.min(), values.max()
