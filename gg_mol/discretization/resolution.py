"""Noticing that the mesh loses a real part of a term, or that a mean stops a front."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.profiles import Constant, Parsed
from gg_mol.description.lowering.averaging import (
    as_profiles,
    averaged,
    knots_of,
    uses_centre,
    worked_out,
)
from gg_mol.description.lowering.equations import fields_in
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.watches import watch_of
from gg_mol.description.mesh import Mesh
from gg_mol.description.terms import Role
from gg_mol.discretization.sampling import Samples
from gg_mol.discretization.table import Entries, Table
from gg_mol.discretization.tabulation import slopes_of
from gg_mol.expressions.intervals import Bounds, Enclosure
from gg_mol.expressions.parser import slope_of
from gg_mol.expressions.switches import features_of
from gg_mol.expressions.trees import Node, Tree, evaluate, names_of, renamed, summands
from gg_mol.systems.pde import Probes

_NOTABLE, _GROSS = 0.01, 0.1  # of a term's integral: on average over time, and at a usual moment
_LOCAL = 0.1  # of a term's size: a smooth one that the mesh resolves errs by less in every cell
_TIMES, _PIECES = 16, 512
_GOLDEN = 0.6180339887498949  # its multiples never keep time with a period
_MOST_SWEPT = 400  # cells; the cost of following a source through them grows as their square
_THIN = 4  # cells
_BLOCKED = 1e-3  # ratio of two diffusivities at a face


def unresolved_terms(lowered: Lowered, probes: Probes, moments: list[float]) -> Iterator[str]:
    """Name each term of which the mesh loses a real part."""
    profiles, fields = lowered.profiles, lowered.layout.fields
    for (role, field), (text, tree) in lowered.structure.terms.items():
        names = names_of(tree)
        given = tuple(profiles[name] for name in sorted(names & profiles.keys()))
        is_layered = role is Role.DIFFUSIVITY and any(type(p) is not Constant for p in given)
        if role is Role.FLUX or not ("x" in names or is_layered):
            continue
        find = functools.partial(_loss, lowered, role, field, probes, moments)
        is_fixed = names <= {"x", "t", *profiles, *lowered.series}
        if loss := lowered.reused(f"loss {role} {field}", given, find) if is_fixed else find():
            yield f"the {role} of {fields[field]!r}, {checks.quoted(text)}, {loss}."


def _loss(lowered: Lowered, role: Role, field: int, probes: Probes, moments: list[float]) -> str:
    tree, (start, end) = lowered.structure.terms[role, field].tree, lowered.t_span
    with np.errstate(all="ignore"):
        if role is Role.DIFFUSIVITY:
            return _thin_layer(lowered, field, probes)
        fixed = {"x", *lowered.profiles}
        marked = {part: averaged(part, lambda t: names_of(t) <= fixed) for part in summands(tree)}
        parts = tuple(p for p in marked if role is Role.VELOCITY or uses_centre(marked[p]))
        if not parts:
            return ""
        times = start + (end - start) * (np.arange(1, _TIMES + 1) * _GOLDEN % 1)
        times = np.append(times, moments[:: len(moments) // _TIMES + 1])
        whole, signs = Node("sum", parts, (False,) * len(parts)), (False,) * len(parts)
        if names_of(whole) <= fixed:
            times = times[:1]
        values, mesh = _values(lowered, whole, probes, times), lowered.mesh
        true = _true_averages(whole, values, mesh, len(times))
        if role is Role.VELOCITY:
            faces = [evaluate(whole, values | {"x": x}) for x in (mesh.edges[:-1], mesh.edges[1:])]
            taken = np.clip(true, np.minimum(*faces), np.maximum(*faces))
        else:
            as_marked = Node("sum", tuple(marked[part] for part in parts), signs)
            taken = evaluate(*worked_out(as_marked, values | {"x": mesh.centres}, mesh))
        errors, sizes = np.nan_to_num(taken - true, posinf=0, neginf=0), _prominence(true)
        totals = np.where(np.abs(errors) > _LOCAL * sizes.max(), errors, 0) @ mesh.volumes
        size = (sizes @ mesh.volumes).mean()
    if not (abs(totals.mean()) > _NOTABLE * size or np.abs(totals).mean() > _GROSS * size):
        return ""
    with np.errstate(all="ignore"):
        if role is Role.REACTION and _sweeps_evenly(lowered, whole, _row(values, 0), size):
            return ""
    row, cell = np.unravel_index(np.abs(errors).argmax(), errors.shape)
    return (
        f"has a feature that is too narrow for the mesh, near x = {mesh.centres[cell]:.4g} at "
        f"t = {times[row]:.4g}. The cells get {np.abs(totals).mean() / size:.0%} of it wrong, so "
        "the result may be wrong. Refine the mesh there"
    )


def _sweeps_evenly(lowered: Lowered, tree: Tree, values: Entries, size: float) -> bool:
    """Say whether a narrow source moves on so that, over the run, each cell gets its due.

    `size` is roughly the source's integral along x.
    """
    mesh, span = lowered.mesh, lowered.t_span
    if "t" not in values or mesh.cells > _MOST_SWEPT or values.keys() & lowered.series.keys():
        return False
    fixed = {name: value for name, value in values.items() if name != "t"}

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


def _values(lowered: Lowered, tree: Tree, probes: Probes, times: Array) -> Entries:
    """Return what a tree uses besides x, with a row for each time. States are the nearest known."""
    values: Entries = {**lowered.parameter_averages(), "t": times[:, None]}
    values |= {name: series(times[:, None]) for name, series in lowered.series.items()}
    if not names_of(tree) <= {"x", *values}:
        known, states = probes()
        nearest = lowered.layout.by_field(states[np.abs(times[:, None] - known).argmin(axis=1)])
        for name, rows in zip(lowered.layout.fields, nearest.swapaxes(0, 1), strict=True):
            values |= {name: rows, slope_of(name): slopes_of(rows, lowered.mesh.centres)}
    return {name: values[name] for name in names_of(tree) - {"x"}}


def _row(values: Entries, row: int) -> Entries:
    return {n: np.asarray(v)[row].squeeze() if np.ndim(v) == 2 else v for n, v in values.items()}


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
        now = _row(values, int(row))
        at_points = Parsed(tree, as_profiles(tree, now, mesh)).at_points
        knots = np.append(edges, knots_of(tree, now, mesh))
        averages[row] = quadrature.averages(at_points, mesh.edges, knots, mesh.power, strict=False)
    return averages


def _thin_layer(lowered: Lowered, field: int, probes: Probes) -> str:
    """Describe a layer of a few cells or less, whose resistance the cell averages get wrong."""
    mesh, tree = lowered.mesh, lowered.structure.terms[Role.DIFFUSIVITY, field].tree
    if lowered.structure.means[lowered.layout.fields[field]] == "integral":
        return ""
    changing = names_of(tree) - {"x", *lowered.profiles}
    now = _row(_values(lowered, tree, probes, np.array(lowered.t_span[1:])), 0) if changing else {}
    given = as_profiles(Node("sum", tuple(changing)), now, mesh) | lowered.profiles
    profile = Parsed(tree, given)
    cuts = np.union1d(mesh.edges, profile.knots(*mesh.span).clip(*mesh.span))
    if len(cuts) == len(mesh.edges):
        return ""
    lengths, firsts = np.diff(cuts), cuts.searchsorted(mesh.edges[:-1])
    values = profile.at_points(cuts[:-1] + lengths / 2)
    values = np.maximum(values, 1e-12 * values.max())
    averages = np.add.reduceat(lengths * values, firsts) / mesh.widths
    resistances = np.add.reduceat(lengths / values, firsts)
    around = np.pad(averages, _THIN, "wrap" if lowered.structure.equations.is_periodic else "edge")
    windows = np.lib.stride_tricks.sliding_window_view(around, mesh.cells)
    sides = np.array([windows[:_THIN], windows[_THIN + 1 :]])
    is_barrier = mesh.widths / resistances < 0.9 * sides.max(axis=1).min(axis=0)
    is_channel = 0.9 * averages > sides.min(axis=1).max(axis=0)
    lost = np.where(is_barrier | is_channel, resistances - mesh.widths / averages, 0)
    if not (share := lost.sum() / resistances.sum()) > _NOTABLE:
        return ""
    mend = "" if changing else 'mean="integral", or '
    return (
        f"has a layer near x = {mesh.centres[lost.argmax()]:.4g} that is too thin for the mesh, "
        f"which loses {share:.0%} of the resistance to diffusion. Use {mend}a mesh with faces on "
        "the layer, as from Mesh.fitted"
    )


def skipped_peaks(lowered: Lowered, probes: Probes) -> Iterator[str]:
    """Name each diffusivity with a peak or a dip in its field that the cells do not resolve."""
    for one in lowered.structure.equations.moving:
        watch, name = watch_of(one.diffusivity), lowered.layout.fields[one.field]
        if not (watch and (watch.switches or watch.turns)):
            continue
        text, tree = lowered.structure.terms[Role.DIFFUSIVITY, one.field]
        times, states = probes()
        cells = np.unique(states[-1][lowered.layout.unknowns(one.field)])
        if np.ptp(cells) <= 1e-3 * np.ptp(states[:, lowered.layout.unknowns(one.field)]):
            continue  # nothing is left to diffuse
        others = _values(lowered, tree, probes, times[-1:]) | {"x": lowered.mesh.centres}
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


def blocked_fronts(lowered: Lowered, table: Table, probes: Probes) -> Iterator[str]:
    """Name each field whose own low values all but close a face, under the harmonic mean."""
    equations, layout, (start, end) = lowered.structure.equations, lowered.layout, lowered.t_span
    for one in equations.moving:
        term = one.diffusivity
        if one.mean != "harmonic" or term is None or one.field not in fields_in([term]):
            continue
        times, states = probes()
        is_late = times >= min(start + (end - start) / 10, times[-1])  # a rough start may recover
        times, states, own = times[is_late], states[is_late], layout.unknowns(one.field)
        for shift in (1, -1):
            beside = states.copy()
            beside[:, own] = np.roll(states[:, own], shift, axis=1)
            if not equations.is_periodic:
                beside[:, own][:, min(shift, 0)] = states[:, own][:, min(shift, 0)]
            with np.errstate(all="ignore"):
                here, there = (
                    Samples(equations, lowered, table, times, y).of(term) for y in (states, beside)
                )
            is_blocked = (here < _BLOCKED * there) & (there > _BLOCKED * there.max())
            if is_blocked.any():
                row, cell = np.argwhere(is_blocked)[-1]
                yield (
                    f"at t = {times[row]:.6g} the diffusivity of {layout.fields[one.field]!r} all "
                    f"but vanishes with the field near x = {lowered.mesh.centres[cell]:g}. The "
                    "harmonic mean then closes the face, and the front cannot move. Use "
                    'mean="arithmetic".'
                )
                break
