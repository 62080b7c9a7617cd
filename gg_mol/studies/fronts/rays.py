"""A front in the plane as many fronts on lines, so that the measures of one dimension serve it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.grid import Grid
from gg_mol.description.mesh import Mesh
from gg_mol.description.problem import lowered
from gg_mol.errors import InputError, collected_warnings, warn

if TYPE_CHECKING:
    from gg_mol.results.solution import Solution

T = TypeVar("T")

_RAYS = 96
_MOST_POINTS = 4000  # on a ray


def is_on_grid(solution: Solution) -> bool:
    """Say whether a solution lives on a Grid."""
    return isinstance(getattr(solution, "mesh", None), Grid)


def _fan(grid: Grid, start: Array, field: str) -> tuple[Array, Array, Mesh]:
    """Return the origin and the direction of each ray, as a row for each axis; and their mesh.

    A wall that the start touches is a mirror, so the rays leave from it. If it touches two opposite
    ones, the front is straight, and the rays run side by side.
    """
    from scipy import ndimage

    inside = start > (start.min() + start.max()) / 2
    if (patches := ndimage.label(inside, np.ones((3, 3)))[1]) != 1:
        raise InputError(f"{field!r} starts in {patches} patches, so it has no single front")
    touches = np.array([[inside.take(-side, axis).any() for side in (0, 1)] for axis in (0, 1)])
    spans, parts = np.array([mesh.span for mesh in grid.axes]), (np.arange(_RAYS) + 0.5) / _RAYS
    if touches.all():
        raise InputError(f"{field!r} touches all four sides at first, so it has no single front")
    if touches.all(axis=1).any():
        along = int(touches[0].all())
        origins, directions = np.zeros((2, 2, _RAYS))
        origins[1 - along] = spans[1 - along, 0] + parts * np.ptp(spans[1 - along])
        directions[along] = 1
        return origins, directions, Mesh(grid.axes[along].edges)
    amounts = inside * np.outer(grid.x.widths, grid.y.widths)
    middle = [amounts.sum(1 - k) @ mesh.centres / amounts.sum() for k, mesh in enumerate(grid.axes)]
    centre = np.where(touches.any(axis=1), (spans * touches).sum(axis=1), middle)
    inward = touches[:, 0] * 1.0 - touches[:, 1]
    angles = np.arctan2(*inward[::-1]) + (parts - 0.5) * 2 * np.pi / 2 ** touches.sum()
    reach = np.abs(spans - centre[:, None])[~touches].min()
    points = min(
        int(np.ceil(2 * reach / min(mesh.widths.min() for mesh in grid.axes))), _MOST_POINTS
    )
    return (
        centre[:, None],
        np.array([np.cos(angles), np.sin(angles)]),
        Mesh.uniform(0, reach, points),
    )


def rays(solution: Solution, front: str, others: Sequence[str] = ()) -> list[Solution]:
    """Return some fields along rays that cross the `front`, as far as the nearest wall."""
    from scipy import ndimage

    grid, problem, fields = solution.mesh, solution.problem, (*others, front)
    assert isinstance(grid, Grid)
    first = solution[front][0]
    start = lowered(problem).initial_state()[0].get(front, first) if problem else first
    origins, directions, mesh = _fan(grid, start, front)
    points = origins[..., None] + directions[..., None] * mesh.centres
    places = [
        np.interp(x, axis.centres, range(axis.cells))
        for x, axis in zip(points, grid.axes, strict=True)
    ]
    found = np.array(
        [
            [ndimage.map_coordinates(y, places, order=1, mode="nearest") for y in solution[f]]
            for f in fields
        ]
    )
    return [
        dataclasses.replace(
            solution, y=y.reshape(len(y), -1), fields=fields, mesh=mesh, problem=None
        )
        for y in found.transpose(2, 1, 3, 0)
    ]


def mean_ray(solution: Solution, front: str) -> Solution:
    """Return a field against the distance along the `rays`, as their mean."""
    every = rays(solution, front)
    return dataclasses.replace(every[0], y=np.mean([ray.y for ray in every], axis=0))


def on_each(measure: Callable[[Solution], T], every: list[Solution]) -> list[T]:
    """Return a measure of each ray. Of their warnings, the first stands for all."""
    with collected_warnings() as warnings:
        found = [measure(ray) for ray in every]
    for message in warnings[:1]:
        warn(message)
    return found
