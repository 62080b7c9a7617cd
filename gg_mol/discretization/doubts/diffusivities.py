"""Noticing that a mean loses a layer or a peak of a diffusivity, or stops a front."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np

from gg_mol import checks
from gg_mol.description.axes import Axis, axes_of
from gg_mol.description.functions import quadrature
from gg_mol.description.functions.profiles import (
    Constant,
    Parsed,
    averages_of,
    constants_in,
    is_users_code,
)
from gg_mol.description.grid import place_of_cell
from gg_mol.description.lowering.averaging import (
    as_profiles,
    is_linear,
    varying_in_cells,
)
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import fields_in
from gg_mol.description.lowering.watches import watch_of
from gg_mol.description.mesh import pieces
from gg_mol.description.schemes import IN_SERIES, may_close
from gg_mol.description.terms import Role
from gg_mol.discretization.doubts.values import at_one_time, values_at
from gg_mol.discretization.layers import Spans
from gg_mol.discretization.sampling import Samples
from gg_mol.discretization.table import Table
from gg_mol.expressions.trees import Node, Tree, names_of, renamed
from gg_mol.systems.pde import Probes

_NOTABLE = 0.01  # of a resistance or a flux
_THIN = 4  # cells
_BLOCKED = 1e-3  # ratio of two diffusivities at a face


_LINES, _PIECES = 64, 32  # that are looked along on a grid; and of a cell, where layers may be bent
_MOST_LINES = 0.8  # a layer that the other fifth all cross counts; one line may only graze a jump


@np.errstate(all="ignore")
def thin_layer(lowered: Lowered, field: int, axis: Axis, probes: Probes) -> str:
    """Describe a layer of a few cells or less, whose resistance the cell averages get wrong."""
    if is_in_series := lowered.structure.means[lowered.layout.fields[field]] in IN_SERIES:
        split, numbers = (
            lowered.structure.splits[field, axis.number],
            constants_in(lowered.profiles),
        )
        if axis.after and split.is_product and _may_hide_channels(lowered, split.parts[0]):
            return _lost_channels(lowered, field, split.parts[0])
        places = (part for part in split.parts if names_of(part) <= {*lowered.centres, *numbers})
        if split.is_product or not any(is_linear(part, lowered.centres.keys()) for part in places):
            return ""  # only a layer that moves can leave the places where the faces look for it
    mesh, tree = axis.mesh, lowered.structure.terms[Role.DIFFUSIVITY, field, axis.number].tree
    changing, given = names_of(tree) - {*lowered.centres, *lowered.profiles}, lowered.profiles
    if changing:
        last = values_at(lowered, tree, probes, np.array(lowered.t_span[1:]))
        last = at_one_time(last, 0, len(lowered.mesh.axes))
        given = as_profiles(Node("sum", tuple(changing)), last, lowered.mesh) | given
    profile = Parsed(tree, given).transposed() if axis.number else Parsed(tree, given)
    knots, lines = profile.knots(*mesh.span), np.zeros(1)
    if len(lowered.mesh.axes) > 1 and "y" in profile.coordinates:
        lines = lowered.mesh.axes[1 - axis.number].centres
        lines = lines[:: -(-len(lines) // _LINES)]
        if profile.has_bent_jumps:
            knots = np.append(knots, pieces(mesh, _PIECES))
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
    mend = "" if is_in_series else 'mean="integral", or '
    return (
        f"has a layer near {place} that is too thin for the mesh, "
        f"which loses {share:.0%} of the resistance to diffusion. Use {mend}a mesh with faces on "
        "the layer, as from Mesh.fitted"
    )


def _may_hide_channels(lowered: Lowered, tree: Tree) -> bool:
    """Say whether a medium on a grid has bent jumps, or pixels or a callable that may be finer."""
    medium = Parsed(tree, lowered.profiles)
    finer = varying_in_cells(medium.used, lowered.mesh, "y").values()
    return medium.has_bent_jumps or any(p.is_flat or is_users_code(p) for p in finer)


@np.errstate(all="ignore")
def _lost_channels(lowered: Lowered, field: int, tree: Tree) -> str:
    """Describe thin channels at an angle to a grid, which resistances in series do not carry."""
    from scipy.ndimage import maximum_filter

    mesh, carried = lowered.mesh, []
    for axis in axes_of(mesh):
        spans = Spans(lowered.medium(field, axis, {}, tree), mesh, is_periodic=False)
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


def skipped_peaks(lowered: Lowered, probes: Probes) -> Iterator[str]:
    """Name each diffusivity with a peak or a dip in its field that the cells do not resolve."""
    for one in lowered.structure.equations.moving:
        watch, name = watch_of(one.diffusivity), lowered.layout.fields[one.field]
        if not (watch and (watch.switches or watch.turns)):
            continue
        text, tree = lowered.structure.terms[Role.DIFFUSIVITY, one.field, one.axis]
        times, states = probes()
        last = np.moveaxis(lowered.layout.values(states[-1], one.field), one.axis, -1)
        lines = last.reshape(-1, last.shape[-1])
        cells = np.unique(lines[np.ptp(lines, axis=1).argmax()])
        if np.ptp(cells) <= 1e-3 * np.ptp(states[:, lowered.layout.unknowns(one.field)]):
            continue  # nothing is left to diffuse
        others = values_at(lowered, tree, probes, times[-1:]) | lowered.centres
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


def blocked_fronts(lowered: Lowered, tables: tuple[Table, ...], probes: Probes) -> Iterator[str]:
    """Name each field whose own low values all but close a face, as some means let them."""
    layout, (start, end) = lowered.layout, lowered.t_span
    for one in lowered.structure.equations.moving:
        term = one.diffusivity
        if not may_close(one.mean) or term is None or one.field not in fields_in([term]):
            continue
        times, states = probes()
        is_late = times >= min(start + (end - start) / 10, times[-1])  # a rough start may recover
        times, states, axis = times[is_late], states[is_late], axes_of(lowered.mesh)[one.axis]
        equations, table = lowered.structure.equations.along[one.axis], tables[one.axis]
        for shift in (1, -1):
            beside, others = states.copy(), np.arange(axis.mesh.cells) - shift
            mode: Literal["wrap", "clip"] = "wrap" if equations.is_periodic else "clip"
            own = layout.values(beside, one.field)
            own[:] = own.take(others, axis.position, mode=mode)
            with np.errstate(all="ignore"):
                here, there = (
                    Samples(equations, lowered, table, times, y).of(term) for y in (states, beside)
                )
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
