"""Warnings that a mesh is too coarse: for a narrow term, a diffusivity or central advection."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Mask
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.profiles import (
    Constant,
    Parsed,
    averages_of,
    constants_in,
    is_users_code,
)
from gg_mol.description.lowering import averaging
from gg_mol.description.lowering.equations import Transport
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.switching import switching_functions
from gg_mol.description.lowering.symbols import fields_in, slopes_in
from gg_mol.description.mesh import (
    Axis,
    Domain,
    Grid,
    Mesh,
    axes_of,
    centres_of,
    pieces,
    place_of_cell,
)
from gg_mol.description.schemes import IN_SERIES, may_close
from gg_mol.description.terms import Role
from gg_mol.discretization.layers import Spans
from gg_mol.discretization.sampling import Samples
from gg_mol.discretization.tables import Entries
from gg_mol.expressions.intervals import Bounds, Enclosure
from gg_mol.expressions.parser import SIDES, slope_of
from gg_mol.expressions.switches import features_of
from gg_mol.expressions.trees import (
    Tree,
    evaluate,
    is_linear,
    names_of,
    node_of,
    nodes_of,
    renamed,
    sum_of,
    summands,
)
from gg_mol.systems.pde import Probes

if TYPE_CHECKING:
    from gg_mol.discretization.pde import DiscretePDE

_NOTABLE, _GROSS = 0.01, 0.1  # relative errors: on average over time, and at a usual moment
_LOCAL = 0.1  # of a term's size: a smooth one that the mesh resolves errs by less in every cell
_TIMES, _PIECES = 16, 512
_GOLDEN = 0.6180339887498949  # its multiples never keep time with a period
_MOST_SWEPT = 400  # cells; the cost of following a source through them grows as their square
_THIN = 4  # cells
_BLOCKED = 1e-3  # ratio of two diffusivities at a face
_LINES = 64  # that are searched for layers on a grid
_PIECES_A_CELL = 32  # where layers may be bent
_MOST_LINES = 0.8  # a layer that the other fifth all cross counts; one line may only graze a jump


def mesh_warnings(pde: DiscretePDE, probes: Probes, moments: list[float]) -> list[str]:
    """Say what the mesh lost in a run. The `moments` lie between its switches."""
    run = _FinishedRun(pde, probes, moments)
    peaks = _skipped_peaks(run) if pde.has_switches else ()
    return [*_unresolved_terms(run), *_unresolved_conditions(run), *peaks, *_blocked_fronts(run)]


class _FinishedRun:
    """A problem with some states of its run, which are fetched only if a check needs them."""

    def __init__(self, pde: DiscretePDE, probes: Probes, moments: list[float]) -> None:
        self.pde, self.lowered, self._probes, self.moments = pde, pde.lowered, probes, moments

    @functools.cached_property
    def probes(self) -> tuple[Array, Array]:
        times, states = self._probes()
        return times, self.pde.with_reductions(times, states)

    def values_at(self, tree: Tree, times: Array) -> Entries:
        """Return all but the coordinates in a tree, a row for each time, from the nearest probe."""
        lowered, wanted = self.lowered, names_of(tree).difference(self.lowered.centres)
        is_fixed = wanted <= {"t", *lowered.profiles, *lowered.series}
        known, states = (times[:1], self.pde.y0[None]) if is_fixed else self.probes
        nearest = states[np.abs(times[:, None] - known).argmin(axis=1)]
        values = lowered.fixed_values() | lowered.changing_values(tree, times, nearest)
        # A flux counts as 1: any factor shows what the cells lose of the rest.
        return {name: values.get(name, 1.0) for name in wanted}


def _unresolved_terms(run: _FinishedRun) -> Iterator[str]:
    lowered, fields = run.lowered, run.lowered.layout.fields
    axes, coordinates = axes_of(lowered.mesh), lowered.centres.keys()
    for (role, field, axis), (text, tree) in lowered.structure.terms.items():
        names, given = names_of(tree), lowered.profiles_in(tree)
        is_layered = role is Role.DIFFUSIVITY and any(type(p) is not Constant for p in given)
        if role is Role.FLUX or not (names & coordinates or is_layered):
            continue
        find = functools.partial(_narrow_feature, run, tree, role, axes[axis], None)
        if role is Role.DIFFUSIVITY:
            find = functools.partial(_thin_layer, run, field, axes[axis])
        is_fixed = names <= {*coordinates, "t", *lowered.profiles, *lowered.series}
        if loss := lowered.reused(f"loss {role, field, axis}", given, find) if is_fixed else find():
            yield f"the {role} of {fields[field]!r}, {checks.quoted(text)}, {loss}."


def _unresolved_conditions(run: _FinishedRun) -> Iterator[str]:
    """Name each boundary condition that varies along a side by more than the faces can show."""
    lowered, axes = run.lowered, axes_of(run.lowered.mesh)
    for (field, axis, side, name), term in lowered.structure.conditions.items() if axes[1:] else ():
        patch = name == "b" and _lost_patch(lowered, term.tree, axes[axis], side)
        if loss := patch or _narrow_feature(run, term.tree, None, axes[axis], side):
            place = f"boundary.{lowered.layout.fields[field]}.{SIDES[axis][side]}"
            yield f"{checks.quoted(term.text)} in {place} {loss}."


def _lost_patch(lowered: Lowered, b: Tree, axis: Axis, side: int) -> str:
    """Describe where Robin's b is 0 on just a part of a face, which its average hides."""
    if not (names := names_of(b)) or not names <= {*lowered.centres, *lowered.profiles}:
        return ""
    faces = averaging.strips_of(lowered.mesh, axis, side)
    is_mixed = node_of("piecewise", 1.0, node_of(">", node_of("abs", b), 0), 0.0)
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


@np.errstate(all="ignore")
def _narrow_feature(
    run: _FinishedRun, tree: Tree, role: Role | None, axis: Axis, side: int | None
) -> str:
    """Describe what the cells lose of a term, or the faces of a `side` of a condition."""
    lowered, moments = run.lowered, run.moments
    mesh = lowered.mesh if side is None else averaging.strips_of(lowered.mesh, axis, side)
    centres, (start, end) = centres_of(mesh), lowered.t_span
    fixed, is_on_faces = {*centres, *lowered.profiles}, role in (Role.VELOCITY, None)
    over = centres.keys() - {axis.name} if is_on_faces else centres.keys()

    def marked(part: Tree) -> Tree:
        return averaging.averaged(part, lambda one: names_of(one) <= fixed, over, {})

    parts = tuple(
        part
        for part in dict.fromkeys(summands(tree))
        if role is Role.VELOCITY or averaging.uses_centre(marked(part), over)
        if not _follows_a_field(part, lowered)
    )
    if not parts:
        return ""
    times = start + (end - start) * (np.arange(1, _TIMES + 1) * _GOLDEN % 1)
    times = np.append(times, moments[:: len(moments) // _TIMES + 1])
    whole, as_marked = node_of("sum", *parts), node_of("sum", *map(marked, parts))
    if names_of(whole) <= fixed:
        times = times[:1]
    values = run.values_at(whole, times)
    if side is not None:
        values = {name: axis.at(side, value) for name, value in values.items()}
    true = _true_averages(whole, values, mesh, len(times))
    if role is Role.VELOCITY:
        taken = np.clip(true, *_range_on_faces(as_marked, values | centres, lowered, axis))
    else:
        taken = evaluate(*averaging.compute_averages(as_marked, values | centres, mesh, {}))
    errors = np.nan_to_num(taken - true, posinf=0, neginf=0).reshape(len(times), -1)
    sizes, volumes = _prominence(true.reshape(errors.shape)), mesh.volumes.ravel()
    totals = np.where(np.abs(errors) > _LOCAL * sizes.max(), errors, 0) @ volumes
    size = (sizes @ volumes).mean()
    if not (abs(totals.mean()) > _NOTABLE * size or np.abs(totals).mean() > _GROSS * size):
        return ""
    if role is Role.REACTION and _averages_out_in_time(lowered, whole, values, size):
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
    faces = []
    for one in (earlier, axis):
        there = values | {axis.name: axis.spread(one.mesh.edges[1:])}
        faces.append(averaging.on_faces(tree, there, {}, lowered.mesh, one, None))
    return [np.minimum(*faces), np.maximum(*faces)]


def _averages_out_in_time(lowered: Lowered, tree: Tree, values: Entries, size: float) -> bool:
    """Say whether a narrow source moves on so that, over the run, each cell gets its share.

    `size` is roughly the source's integral along x.
    """
    mesh, span = lowered.mesh, lowered.t_span
    is_formula_in_t = "t" in values and values.keys().isdisjoint(lowered.series)
    if not (is_formula_in_t and isinstance(mesh, Mesh) and mesh.cells <= _MOST_SWEPT):
        return False
    fixed = {name: value for name, value in _at_one_time(values, 0, 1).items() if name != "t"}

    def doses(offset: float) -> Array:
        known = fixed | {"x": mesh.centres + offset * mesh.widths}
        switches, rises, *_ = features_of(tree, "t", span, known, {})
        around = rises[:, 1:2] + (rises[:, 2:] - rises[:, :1]) * np.linspace(-8, 8, 17)
        cuts = np.unique(np.r_[np.linspace(*span, 65), switches[:, 1], around.ravel()].clip(*span))
        found = np.zeros(mesh.cells)
        for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
            t = cuts[:-1] + np.diff(cuts) * (node + 1) / 2
            rates = evaluate(tree, known | {"t": t[:, None]}) + np.zeros((len(t), mesh.cells))
            found += weight / 2 * np.diff(cuts) @ rates
        return found

    exact = np.mean([doses(offset) for offset in np.arange(-0.45, 0.5, 0.1)], axis=0)
    total = min(np.abs(exact) @ mesh.volumes, size * np.ptp(span))
    is_found = total > 0.1 * size * np.ptp(span)
    return bool(is_found and np.abs(doses(0.0) - exact) @ mesh.volumes < _NOTABLE / 2 * total)


def _prominence(values: Array) -> Array:
    """Return how far each row stands out from its background, which may be cancelled elsewhere."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    background = np.median(values, axis=1, keepdims=True) if values.shape[1] > 8 else 0
    return np.minimum(np.abs(values), np.abs(values - background) + 1e-6 * np.abs(values))


def _true_averages(tree: Tree, values: Entries, mesh: Domain, count: int) -> Array:
    """Return the cell averages of a tree at each of `count` times, to a percent or so."""
    if isinstance(mesh, Grid):
        return _true_averages_on_grid(tree, values, mesh, count)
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
        profile = _profile_at(tree, values, int(row), mesh)
        knots = np.append(edges, profile.knots(*mesh.span))
        averages[row] = quadrature.averages(
            profile.at_points, mesh.edges, knots, mesh.power, strict=False
        )
    return averages


def _true_averages_on_grid(tree: Tree, values: Entries, grid: Grid, count: int) -> Array:
    """Return `_true_averages` in the plane. The centres serve if no cell can hide much."""
    cells: dict[Tree, Enclosure] = {
        axis.name: Enclosure(*map(axis.spread, (x.centres, x.edges[:-1], x.edges[1:])))
        for axis, x in zip(axes_of(grid), grid.axes, strict=True)
    }
    averages, widths = np.empty((count, *grid.shape)), np.empty(count)
    for row in range(count):
        averages[row], low, high = Bounds(cells, _at_one_time(values, row, 2)).of(tree)
        widths[row] = np.nan_to_num(high - low, posinf=0).max()
    is_wide = widths > 2 * _LOCAL * _prominence(averages.reshape(count, -1)).max()
    for row in np.flatnonzero(is_wide).tolist():
        profile = _profile_at(tree, values, row, grid)
        averages[row] = averages_of(profile, grid, strict=False, tolerance=_NOTABLE)
    return averages


def _profile_at(tree: Tree, values: Entries, row: int, mesh: Domain) -> Parsed:
    values = _at_one_time(values, row, len(mesh.axes))
    return Parsed(tree, averaging.as_profiles(tree, values, mesh))


def _at_one_time(values: Entries, row: int, dimensions: int) -> Entries:
    """Return one row of what `_FinishedRun.values_at` gives, on a domain of so many dimensions."""
    rows = {name: np.asarray(v)[row] for name, v in values.items() if np.ndim(v) > dimensions}
    return values | {name: v if v.size > 1 else v.squeeze() for name, v in rows.items()}


@np.errstate(all="ignore")
def _thin_layer(run: _FinishedRun, field: int, axis: Axis) -> str:
    """Describe a layer of a few cells or less, whose resistance the cell averages get wrong."""
    lowered = run.lowered
    if is_in_series := lowered.structure.means[lowered.layout.fields[field]] in IN_SERIES:
        split = lowered.structure.splits[field, axis.number]
        numbers = constants_in(lowered.profiles)
        if axis.after and split.is_product and _may_hide_channels(lowered, split.parts[0]):
            return _lost_channels(lowered, field, split.parts[0])
        places = (part for part in split.parts if names_of(part) <= {*lowered.centres, *numbers})
        if split.is_product or not any(is_linear(part, lowered.centres.keys()) for part in places):
            return ""  # only a layer that moves can leave the places where the faces look for it
    mesh, tree = axis.mesh, lowered.structure.terms[Role.DIFFUSIVITY, field, axis.number].tree
    changing, given = names_of(tree) - {*lowered.centres, *lowered.profiles}, lowered.profiles
    if changing:
        last = run.values_at(tree, np.array(lowered.t_span[1:]))
        given = _profile_at(sum_of(changing), last, 0, lowered.mesh).used | given
    profile = Parsed(tree, given).transposed(axis.number)
    knots, lines = profile.knots(*mesh.span), np.zeros(1)
    if len(lowered.mesh.axes) > 1 and "y" in profile.coordinates:
        lines = lowered.mesh.axes[1 - axis.number].centres
        lines = lines[:: -(-len(lines) // _LINES)]
        if profile.has_bent_jumps:
            knots = np.append(knots, pieces(mesh, _PIECES_A_CELL))
    cuts = np.union1d(mesh.edges, knots.clip(*mesh.span))
    if len(cuts) == len(mesh.edges):
        return ""
    lengths, firsts = np.diff(cuts), cuts.searchsorted(mesh.edges[:-1])
    middles = cuts[:-1] + lengths / 2
    values = profile(middles, lines[:, None]) if lowered.mesh.axes[1:] else profile(middles)[None]
    values = np.maximum(values, 1e-12 * values.max())
    averages = np.add.reduceat(lengths * values, firsts, 1) / mesh.widths
    resistances = np.add.reduceat(lengths / values, firsts, 1)
    is_periodic = lowered.structure.equations.periodic[axis.number]
    around = np.pad(averages, ((0, 0), (_THIN, _THIN)), "wrap" if is_periodic else "edge")
    windows = np.lib.stride_tricks.sliding_window_view(around, mesh.cells, 1)
    sides = np.array([windows[:, :_THIN], windows[:, _THIN + 1 :]])
    is_barrier = mesh.widths / resistances < 0.9 * sides.max(axis=2).min(axis=0)
    is_channel = 0.9 * averages > sides.min(axis=2).max(axis=0)
    lost = np.where(is_barrier | is_channel, resistances - mesh.widths / averages, 0)
    if not (share := np.quantile(lost.sum(1) / resistances.sum(1), _MOST_LINES)) > _NOTABLE:
        return ""
    place = f"{axis.name} = {mesh.centres[lost.sum(0).argmax()]:.4g}"
    remedy = "" if is_in_series else 'mean="integral", or '
    return (
        f"has a layer near {place} that is too thin for the mesh, "
        f"which loses {share:.0%} of the resistance to diffusion. Use {remedy}a mesh with faces on "
        "the layer, as from Mesh.fitted"
    )


def _may_hide_channels(lowered: Lowered, tree: Tree) -> bool:
    """Say whether a medium on a grid has bent jumps, or pixels or a callable that may be finer."""
    medium = Parsed(tree, lowered.profiles)
    finer = averaging.varying_in_cells(medium.used, lowered.mesh, {"y"}).values()
    return medium.has_bent_jumps or any(p.is_flat or is_users_code(p) for p in finer)


@np.errstate(all="ignore")
def _lost_channels(lowered: Lowered, field: int, tree: Tree) -> str:
    """Describe thin channels at an angle to a grid, which resistances in series do not carry."""
    from scipy.ndimage import maximum_filter

    mesh, carried = lowered.mesh, []
    for axis in axes_of(mesh):
        spans = Spans(lowered.medium(field, axis, {}, tree), is_periodic=False)
        carried.append(np.abs(spans.diffusivities(is_signed=True))[axis.part(slice(1, None))])
    averages = averages_of(Parsed(tree, lowered.profiles), mesh, strict=False, tolerance=_NOTABLE)
    is_lost = averages > 2 * maximum_filter(np.maximum(*carried), 3)
    if is_lost.sum() <= min(mesh.shape) / 2:
        return ""
    return (
        f"has channels near {place_of_cell(mesh, int(is_lost.argmax()))} that are thinner than a "
        "cell and at an angle to the grid, so the flux along them is lost. Refine the grid, or use "
        'mean="arithmetic"'
    )


def _skipped_peaks(run: _FinishedRun) -> Iterator[str]:
    """Name each diffusivity with a peak or a dip in its field that the cells do not resolve."""
    lowered = run.lowered
    for one in lowered.structure.equations.moving:
        found, name = switching_functions(one.diffusivity), lowered.layout.fields[one.field]
        if not (found and (found.switches or found.transitions)):
            continue
        text, tree = lowered.structure.terms[Role.DIFFUSIVITY, one.field, one.axis]
        times, states = run.probes
        last = np.moveaxis(lowered.layout.values(states[-1], one.field), one.axis, -1)
        lines = last.reshape(-1, last.shape[-1])
        cells = np.unique(lines[np.ptp(lines, axis=1).argmax()])
        if np.ptp(cells) <= 1e-3 * np.ptp(states[:, lowered.layout.unknowns(one.field)]):
            continue  # nothing is left to diffuse
        others = run.values_at(tree, times[-1:]) | lowered.centres
        typical = {n: Constant(float(np.median(v))) for n, v in others.items() if n != name}
        along = Parsed(renamed(tree, {name: "x", "x": "place"}), typical | {"place": typical["x"]})
        with np.errstate(all="ignore"):
            knots = along.knots(cells[0], cells[-1])
            true = quadrature.averages(along.at_points, cells, knots, strict=False)
            values = along.at_points(cells)
            lost = (true - (values[:-1] + values[1:]) / 2) * np.diff(cells)
            share = abs(lost.sum()) / (true @ np.diff(cells))
        low, high = np.sort(values[[0, -1]])
        has_peak = true.max() > high * (1 + _NOTABLE) or true.min() < low * (1 - _NOTABLE)
        if has_peak and share > _NOTABLE:
            yield (
                f"the diffusivity of {name!r}, {checks.quoted(text)}, changes near {name} = "
                f"{cells[np.abs(lost).argmax()]:.4g} within a range that the cells do not resolve, "
                f"so the flux may be off by {share:.0%}. Refine the mesh."
            )


def _blocked_fronts(run: _FinishedRun) -> Iterator[str]:
    """Name each field whose own low values all but close a face, as some means let them."""
    lowered, layout, (start, end) = run.lowered, run.lowered.layout, run.lowered.t_span
    for one in lowered.structure.equations.moving:
        term = one.diffusivity
        if not may_close(one.mean) or term is None or one.field not in fields_in([term]):
            continue
        times, states = run.probes
        is_late = times >= min(start + (end - start) / 10, times[-1])  # a rough start may recover
        times, states, axis = times[is_late], states[is_late], axes_of(lowered.mesh)[one.axis]
        equations, table = lowered.structure.equations.along[one.axis], run.pde.tables[one.axis]
        for shift in (1, -1):
            beside, others = states.copy(), np.arange(axis.mesh.cells) - shift
            mode: Literal["wrap", "clip"] = "wrap" if equations.is_periodic else "clip"
            own = layout.values(beside, one.field)
            own[:] = own.take(others, axis.position, mode=mode)
            with np.errstate(all="ignore"):
                here = Samples(equations, lowered, table, times, states).cell_values(term)
                there = Samples(equations, lowered, table, times, beside).cell_values(term)
            is_blocked = (here < _BLOCKED * there) & (there > _BLOCKED * there.max())
            if is_blocked.any():
                row, cell = np.argwhere(is_blocked.reshape(len(times), -1))[-1]
                yield (
                    f"at t = {times[row]:.6g} the diffusivity of {layout.fields[one.field]!r} all "
                    f"but vanishes with the field near {place_of_cell(lowered.mesh, cell)}. The "
                    f"{one.mean} mean then lets nothing through, so the front cannot move. Use "
                    'mean="arithmetic".'
                )
                break


def large_peclet_number(pde: DiscretePDE, times: Array, states: Array) -> str | None:
    """Describe a field that is carried centrally at a cell Peclet number over 2.

    A `flux` is central unless it is limited, so it counts only where the field is rough.
    """
    for transport in pde.equations.transports:
        if not transport.is_central or _has_fourth_derivative(pde, transport):
            continue
        samples = pde.samples(times, states, transport.axis)
        numbers, axis = samples.peclet_numbers(transport), samples.axis
        if transport.advection != "central":  # a smooth wave or soliton needs no diffusion
            numbers = np.where(_is_rough(samples.state[transport.field], axis), numbers, 0)
        numbers = numbers.reshape(len(times), -1)
        row, cell = np.unravel_index(numbers.argmax(), numbers.shape)
        if (largest := numbers[row, cell]) > 2 + 1e-9:
            remedy = "Refine the mesh, or use" if largest < np.inf else "Add a diffusivity, or use"
            scheme = "exponential" if transport.flux is None else "koren"
            return (
                f"at t = {times[row]:.6g} {pde.label(transport.field, int(cell))} has a cell "
                f"Peclet number of {largest:.3g}. Past 2, central differences can oscillate and go "
                f"negative. {remedy} advection={scheme!r}"
            )
    return None


def _is_rough(values: Array, axis: Axis) -> Mask:
    """Say for each face whether a third difference there is over 1% of the field's range."""
    is_rough, least = np.zeros(values.shape, bool), 0.01 * np.ptp(values) + 1e-9 * abs(values).max()
    is_rough[axis.part(slice(1, -2))] = np.abs(np.diff(values, 3, axis.position)) > least
    return is_rough


def _has_fourth_derivative(pde: DiscretePDE, transport: Transport) -> bool:
    """Say whether a flux uses the slope of an algebraic field that uses this field's slope."""
    name, structure = slope_of(pde.lowered.layout.fields[transport.field], 0), pde.lowered.structure
    followed = {*slopes_in([transport.flux])} & {*pde.equations.algebraic}
    terms = (term for (_, f, _), term in structure.terms.items() if f in followed)
    return any(name in names_of(term.tree) for term in terms)
