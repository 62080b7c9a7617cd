"""Noticing that the mesh loses a real part of a term."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.axes import Axis, axes_of, centres_of
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.profiles import Constant, Parsed, averages_of
from gg_mol.description.grid import Grid, place_of_cell
from gg_mol.description.lowering.averaging import averaged, profile_of, uses_centre, worked_out
from gg_mol.description.lowering.faces import on_faces, strips_of
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.mesh import Mesh
from gg_mol.description.terms import Role
from gg_mol.discretization.doubts.diffusivities import thin_layer
from gg_mol.discretization.doubts.values import at_one_time, values_at
from gg_mol.discretization.table import Entries
from gg_mol.expressions.intervals import Bounds, Enclosure
from gg_mol.expressions.parser import SIDES
from gg_mol.expressions.switches import features_of
from gg_mol.expressions.trees import Node, Tree, evaluate, names_of, nodes_of, summands
from gg_mol.systems.pde import Probes

_NOTABLE, _GROSS = 0.01, 0.1  # of a term's integral: on average over time, and at a usual moment
_LOCAL = 0.1  # of a term's size: a smooth one that the mesh resolves errs by less in every cell
_TIMES, _PIECES = 16, 512
_GOLDEN = 0.6180339887498949  # its multiples never keep time with a period
_MOST_SWEPT = 400  # cells; the cost of following a source through them grows as their square


def unresolved_terms(lowered: Lowered, probes: Probes, moments: list[float]) -> Iterator[str]:
    """Name each term of which the mesh loses a real part."""
    profiles, fields = lowered.profiles, lowered.layout.fields
    axes, coordinates = axes_of(lowered.mesh), lowered.centres.keys()
    for (role, field, axis), (text, tree) in lowered.structure.terms.items():
        names = names_of(tree)
        given = tuple(profiles[name] for name in sorted(names & profiles.keys()))
        is_layered = role is Role.DIFFUSIVITY and any(type(p) is not Constant for p in given)
        if role is Role.FLUX or not (names & coordinates or is_layered):
            continue
        find = functools.partial(_loss, lowered, tree, role, axes[axis], probes, moments)
        if role is Role.DIFFUSIVITY:
            find = functools.partial(thin_layer, lowered, field, axes[axis], probes)
        is_fixed = names <= {*coordinates, "t", *profiles, *lowered.series}
        if loss := lowered.reused(f"loss {role, field, axis}", given, find) if is_fixed else find():
            yield f"the {role} of {fields[field]!r}, {checks.quoted(text)}, {loss}."


def unresolved_conditions(lowered: Lowered, probes: Probes, moments: list[float]) -> Iterator[str]:
    """Name each boundary condition that varies along a side by more than the faces can show."""
    axes = axes_of(lowered.mesh)
    for (field, axis, side, name), term in lowered.structure.conditions.items() if axes[1:] else ():
        loss = _loss(lowered, term.tree, None, axes[axis], probes, moments, side)
        if name == "b":
            loss = _lost_patch(lowered, term.tree, axes[axis], side) or loss
        if loss:
            place = f"boundary.{lowered.layout.fields[field]}.{SIDES[axis][side]}"
            yield f"{checks.quoted(term.text)} in {place} {loss}."


def _lost_patch(lowered: Lowered, b: Tree, axis: Axis, side: int) -> str:
    """Describe where Robin's b is 0 on just a part of a face, which its average hides."""
    if not (names := names_of(b)) or not names <= {*lowered.centres, *lowered.profiles}:
        return ""
    faces, is_mixed = strips_of(lowered.mesh, axis, side), Node(">", (Node("abs", (b,)), 0))
    shares = 1 - averages_of(Parsed(is_mixed, lowered.profiles), faces, strict=False)
    lengths = shares * faces.volumes
    lost = np.where((shares > 1e-9) & (shares < 1 - _NOTABLE), lengths, 0)
    if not lost.sum() > _GROSS * lengths.sum():
        return ""
    return (
        f"is 0 on only a part of a face, near {place_of_cell(faces, int(lost.argmax()), 4)}. That "
        f"loses {lost.sum() / lengths.sum():.0%} of the patch on which the value is given. Put "
        "faces on the ends of the patch, as Mesh.fitted does"
    )


def _follows_a_field(part: Tree, lowered: Lowered) -> bool:
    """Say whether x stands beside a field under a root, where a cell's one value says little."""
    names = (n.names for n in nodes_of(part) if n.operation in ("sqrt", "log", "log10"))
    return any(one & lowered.centres.keys() and one & {*lowered.layout.fields} for one in names)


def _loss(
    lowered: Lowered,
    tree: Tree,
    role: Role | None,
    axis: Axis,
    probes: Probes,
    moments: list[float],
    side: int | None = None,
) -> str:
    """Describe what the cells lose of a term, or the faces of a `side` of a condition."""
    mesh = lowered.mesh if side is None else strips_of(lowered.mesh, axis, side)
    centres, (start, end) = centres_of(mesh), lowered.t_span
    fixed, is_on_faces = {*centres, *lowered.profiles}, role in (Role.VELOCITY, None)
    over = centres.keys() - {axis.name} if is_on_faces else centres.keys()

    def marked(part: Tree) -> Tree:
        return averaged(part, lambda one: names_of(one) <= fixed, over)

    with np.errstate(all="ignore"):
        parts = tuple(
            part
            for part in dict.fromkeys(summands(tree))
            if role is Role.VELOCITY or uses_centre(marked(part), over)
            if not _follows_a_field(part, lowered)
        )
        if not parts:
            return ""
        times = start + (end - start) * (np.arange(1, _TIMES + 1) * _GOLDEN % 1)
        times = np.append(times, moments[:: len(moments) // _TIMES + 1])
        signs = (False,) * len(parts)
        whole, as_marked = Node("sum", parts, signs), Node("sum", (*map(marked, parts),), signs)
        if names_of(whole) <= fixed:
            times = times[:1]
        values = values_at(lowered, whole, probes, times)
        if side is not None:
            values = {name: axis.at(side, value) for name, value in values.items()}
        if isinstance(mesh, Grid):
            true = _true_averages_on_grid(whole, values, mesh, len(times))
        else:
            true = _true_averages(whole, values, mesh, len(times))
        if role is Role.VELOCITY:
            taken = np.clip(true, *_range_on_faces(as_marked, values | centres, lowered, axis))
        else:
            taken = evaluate(*worked_out(as_marked, values | centres, mesh))
        errors = np.nan_to_num(taken - true, posinf=0, neginf=0).reshape(len(times), -1)
        sizes, volumes = _prominence(true.reshape(errors.shape)), mesh.volumes.ravel()
        totals = np.where(np.abs(errors) > _LOCAL * sizes.max(), errors, 0) @ volumes
        size = (sizes @ volumes).mean()
    if not (abs(totals.mean()) > _NOTABLE * size or np.abs(totals).mean() > _GROSS * size):
        return ""
    with np.errstate(all="ignore"):
        if role is Role.REACTION and _sweeps_evenly(lowered, whole, values, size):
            return ""
    row, cell = np.unravel_index(np.abs(errors).argmax(), errors.shape)
    return (
        f"has a feature that is too narrow for the mesh, near {place_of_cell(mesh, int(cell), 4)} "
        f"at t = {times[row]:.4g}. The cells get {np.abs(totals).mean() / size:.0%} of it wrong, "
        "so the result may be wrong. Refine the mesh there"
    )


def _range_on_faces(tree: Tree, values: Entries, lowered: Lowered, axis: Axis) -> list[Array]:
    """Return the lesser and the greater of a marked term on the two faces of each cell."""
    mesh = axis.mesh
    earlier = axis._replace(mesh=Mesh(np.append(mesh.edges[0] - mesh.widths[0], mesh.edges[:-1])))
    faces = [
        on_faces(tree, values | {axis.name: axis.spread(one.mesh.edges[1:])}, lowered.mesh, one)
        for one in (earlier, axis)
    ]
    return [np.minimum(*faces), np.maximum(*faces)]


def _sweeps_evenly(lowered: Lowered, tree: Tree, values: Entries, size: float) -> bool:
    """Say whether a narrow source moves on so that, over the run, each cell gets its due.

    `size` is roughly the source's integral along x.
    """
    mesh, span = lowered.mesh, lowered.t_span
    is_cheap = isinstance(mesh, Mesh) and mesh.cells <= _MOST_SWEPT
    if "t" not in values or not is_cheap or values.keys() & lowered.series.keys():
        return False
    mesh = mesh.axes[0]
    fixed = {name: value for name, value in at_one_time(values, 0, 1).items() if name != "t"}

    def doses(offset: float) -> Array:
        known = fixed | {"x": mesh.centres + offset * mesh.widths}
        switches, rises, *_ = features_of(tree, "t", span, known, {})
        around = rises[:, 1:2] + (rises[:, 2:] - rises[:, :1]) * np.linspace(-8, 8, 17)
        cuts = np.unique(np.r_[np.linspace(*span, 65), switches[:, 1], around.ravel()].clip(*span))
        nodes, weights = np.polynomial.legendre.leggauss(3)
        found = np.zeros(mesh.cells)
        for node, weight in zip(nodes, weights, strict=True):
            t = cuts[:-1] + np.diff(cuts) * (node + 1) / 2
            rates = evaluate(tree, known | {"t": t[:, None]}) + np.zeros((len(t), mesh.cells))
            found += weight / 2 * np.diff(cuts) @ rates
        return found

    due = np.mean([doses(offset) for offset in np.arange(-0.45, 0.5, 0.1)], axis=0)
    total = min(np.abs(due) @ mesh.volumes, size * np.ptp(span))
    is_found = total > 0.1 * size * np.ptp(span)
    return bool(is_found and np.abs(doses(0.0) - due) @ mesh.volumes < _NOTABLE / 2 * total)


def _prominence(values: Array) -> Array:
    """Return how far each row stands out from its background, which may be cancelled elsewhere."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    background = np.median(values, axis=1, keepdims=True) if values.shape[1] > 8 else 0
    return np.minimum(np.abs(values), np.abs(values - background) + 1e-6 * np.abs(values))


def _true_averages(tree: Tree, values: Entries, mesh: Mesh, count: int) -> Array:
    """Return the cell averages of a tree at each of `count` times, to a percent or so."""
    each = -(-_PIECES // mesh.cells)
    edges = np.interp(np.arange(each * mesh.cells + 1) / each, range(mesh.cells + 1), mesh.edges)
    x = (edges[:-1] + edges[1:]) / 2
    spread = {
        name: np.repeat(v, each, -1) if np.shape(v)[-1:] == (mesh.cells,) else v
        for name, v in values.items()
    }
    found = Bounds({"x": Enclosure(x, edges[:-1], edges[1:])}, spread).of(tree)
    middles, weights = found.ends + np.zeros((count, len(x))), x**mesh.power
    totals = (middles * weights).reshape(count, mesh.cells, each).sum(axis=2)
    averages = totals / weights.reshape(mesh.cells, each).sum(axis=1)
    widths = np.nan_to_num(found.high - found.low, posinf=0) + np.zeros_like(middles)
    for row in np.flatnonzero((widths > 2 * _LOCAL * _prominence(middles).max()).any(axis=1)):
        profile = profile_of(tree, at_one_time(values, int(row), 1), mesh)
        knots = np.append(edges, profile.knots(*mesh.span))
        averages[row] = quadrature.averages(
            profile.at_points, mesh.edges, knots, mesh.power, strict=False
        )
    return averages


def _true_averages_on_grid(tree: Tree, values: Entries, grid: Grid, count: int) -> Array:
    """Do the same in the plane, where the centres do if no cell can hide much."""
    cells: dict[Tree, Enclosure] = {
        axis.name: Enclosure(*map(axis.spread, (x.centres, x.edges[:-1], x.edges[1:])))
        for axis, x in zip(axes_of(grid), grid.axes, strict=True)
    }
    averages, widths = np.empty((count, *grid.shape)), np.empty(count)
    for row in range(count):
        averages[row], low, high = Bounds(cells, at_one_time(values, row, 2)).of(tree)
        widths[row] = np.nan_to_num(high - low, posinf=0).max()
    is_wide = widths > 2 * _LOCAL * _prominence(averages.reshape(count, -1)).max()
    for row in np.flatnonzero(is_wide).tolist():
        profile = profile_of(tree, at_one_time(values, row, 2), grid)
        averages[row] = averages_of(profile, grid, strict=False, tolerance=_NOTABLE)
    return averages
