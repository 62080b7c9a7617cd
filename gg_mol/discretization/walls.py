"""What an outline changes in the tables, and the flux through its wall.

A face carries its usual flux times its opening. The wall adds one more flux to the cell that holds
it, from the condition and the signed distance between the two.

A given value is imposed along the lines between the centres instead, which keeps a field within its
bounds (Gibou, Fedkiw, Cheng and Kang, J. Comput. Phys. 176, 2002). Each centre inside is *linked*
to the wall where that comes before the next centre. A cut cell whose centre is outside only follows
the wall, so the slopes of such a field beside the wall come from a fit.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Sequence

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import OuterDual
from gg_mol.compiler.operands import Number
from gg_mol.description.functions.profiles import Parsed
from gg_mol.description.lowering.equations import Equations, Wall
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import slope, symbols_in
from gg_mol.description.mesh import Axis, averages_inside
from gg_mol.description.outline import Outline, Points
from gg_mol.description.terms import Role
from gg_mol.discretization.fluxes import Numbers, acting_part, expression
from gg_mol.discretization.tables import Entries
from gg_mol.errors import InputError
from gg_mol.linear.orderings.ordering import Offset

_NEAREST = 1e-3  # of a cell's width: the least distance from a centre to a given value
_AROUND = [offset for offset in itertools.product((-1, 0, 1), repeat=2) if any(offset)]


def cut_geometry(outline: Outline, axis: Axis, inside: Entries) -> Entries:
    """Return the entries of an axis that an outline adds, or changes among those `inside`."""
    openings, per_share = outline.openings[axis.number], _inverse(outline.shares)
    found: Entries = {f"opening{side}": openings[side] * per_share for side in (0, 1)}
    is_open, other = outline.openings > 0, 1 - axis.number
    before, after = is_open[axis.number]
    # Values and slopes come from the open faces alone.
    changes = {
        "share": lambda share: np.where(after, share, 1.0 * ~outline.has_cell),
        "per_distance": lambda one: one * after,
        "per_width": lambda one: one * (1 + (before != after)),
        "reach0": lambda one: one * (before & after),
        "reach1": lambda one: one * (before & after),
    }
    found |= {name: change(inside[name]) for name, change in changes.items() if name in inside}
    if f"behind{other}" in inside:
        names = f"behind{other}", f"ahead{other}"
        weights = [inside[name] * mask for name, mask in zip(names, is_open[other], strict=True)]
        for side, name in enumerate(names):
            is_lone = (weights[1 - side] == 0) & (inside[names[1 - side]] > 0)
            found[name] = weights[side] * (1 + is_lone)
    return found


def _inverse(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)


def linked_faces(outline: Outline, axis: int) -> Array:
    """Return what turns the conductance after each cell into that between two linked centres."""
    is_clear = outline.has_centre & np.isinf(outline.clearances[axis])
    return outline.on_both_sides(axis, *is_clear)[1] * _inverse(outline.openings[axis, 1])


def _links(outline: Outline) -> tuple[Entries, Points]:
    """Return the conductances to a given value, and the points at which that is taken."""
    cells, places, weights = [outline.wall.cell], [outline.wall.place], [outline.wall.weight]
    weights[0] = 1e-9 * weights[0] / outline.wall.totals(1.0, outline.shape).flat[cells[0]]
    found, total, usual = Entries(), np.zeros(()), np.zeros(())
    for axis, mesh in enumerate(outline.axes):
        widths = np.expand_dims(mesh.widths, 1 - axis)
        links = 2.0 * (outline.has_cell & ~outline.has_centre)
        for sign, clearances in zip((-1, 1), outline.clearances[axis], strict=True):
            area = (1 + sign * widths / 2 / outline.centres[axis]) if mesh.power else 1
            link = area * widths / np.maximum(clearances, _NEAREST * widths)
            links, place = links + link * _inverse(outline.shares), outline.centres[:, link > 0]
            place[axis] += sign * (1 - 1e-9) * clearances[link > 0] - mesh.edges[0]
            place[axis] = place[axis] % np.ptp(mesh.edges) + mesh.edges[0]
            cells, places = [*cells, np.flatnonzero(link)], [*places, place]
            weights.append((link * (outline.axes[0].widths.mean() / widths) ** 2)[link > 0])
        found[f"link{axis}"] = links / widths**2
        total, usual = total + links / widths**2, usual + 2 / widths**2
    # A centre close to the wall has nearly its value. To follow it more slowly adds an error of
    # second order, and spares short steps.
    found["pace"] = usual / np.maximum(total, usual)
    return found, Points(np.hstack(cells), np.hstack(places), np.hstack(weights))


def _fit_weights(outline: Outline, offsets: Array) -> Entries:
    """Weigh the differences to the cells around into the slopes of a field that has a given value.

    They are those of the nearest plane. A cell whose centre is outside counts at its wall, whose
    points have these `offsets` from the centres.
    """
    zeros, is_open = np.zeros(outline.shape), outline.openings > 0
    for axis, side in np.ndindex(2, 2):
        is_open[axis, side].swapaxes(0, axis)[-side] &= outline.periodic[axis]
    shifts = np.array([outline.wall.means(one, zeros) * ~outline.has_centre for one in offsets])
    widths = np.array(np.meshgrid(*(mesh.widths for mesh in outline.axes), indexing="ij"))

    def at(values: Array, offset: Offset) -> Array:
        return np.roll(values, np.negative(offset), (-2, -1))

    def distances(i: int, j: int) -> Array:
        along_x, along_y = (is_open[k, (by + 1) // 2] | (by == 0) for k, by in enumerate((i, j)))
        is_reached = (along_x & at(along_y, (i, 0))) | (along_y & at(along_x, (0, j)))
        centres = (widths + at(widths, (i, j))) / 2 * np.reshape((i, j), (2, 1, 1))
        return is_reached * (centres + at(shifts, (i, j)) - shifts) / widths

    found = np.moveaxis(np.stack([distances(*offset) for offset in _AROUND], -1), 0, -2)
    normal = found @ found.mT + 1e-9 * np.eye(2)  # a slope that they do not decide is 0
    weights = np.linalg.solve(normal, found)
    return {f"fit{k}.{n}": weights[..., k, n] / widths[k] for k, n in np.ndindex(2, len(_AROUND))}


def fitted_slopes(
    fields: Sequence[int], numbers: Numbers, state_at: Callable[[Offset], list[Number]]
) -> dict[str, Number]:
    """Return the slopes of some fields with a given value, in a cell that touches the wall."""
    found: dict[str, Number] = {}
    for f, k in itertools.product(fields, (0, 1)):
        weights = (numbers[f"fit{k}.{n}"] for n in range(len(_AROUND)))
        changes = (state_at(offset)[f] - state_at((0, 0))[f] for offset in _AROUND)
        pairs = zip(weights, changes, strict=True)
        found[slope(f, k)] = sum(np.where(w != 0, w * change, 0.0) for w, change in pairs)
    return found


def wall_entries(lowered: Lowered, outline: Outline, y0: Array) -> Entries:
    """Return the numbers of the cells that `wall_gains` and `Balance.rates` read."""
    structure, shape, rule = lowered.structure, outline.shape, outline.wall
    found: Entries = {"inside": outline.shares}
    found |= {f"start{f}": lowered.layout.values(y0, f) for f in structure.equations.algebraic}
    if not structure.equations.walls:
        return found
    if not rule.cell.size:
        raise InputError("a condition is given on the wall, but the whole rectangle is inside")
    per_volume, zeros = _inverse(lowered.mesh.volumes), np.zeros(shape)
    offsets = rule.place - outline.centres.reshape(2, -1)[:, rule.cell]
    found["wall"] = rule.totals(1.0, shape) * per_volume
    found["distance"] = rule.means((offsets * outline.normals).sum(axis=0), zeros)
    found["least"] = np.minimum.outer(*(mesh.widths for mesh in outline.axes)) / 10
    for k, normal in enumerate(outline.normals):
        if (mesh := outline.axes[k]).power:
            found[f"normal{k}"] = rule.totals(normal, shape) * per_volume
        else:  # the same, but the wall and the faces then close a cell to round-off
            unclosed = np.subtract(*outline.openings[k]) * _inverse(outline.shares)
            found[f"normal{k}"] = unclosed / np.expand_dims(mesh.widths, 1 - k)
        found[f"square{k}"] = rule.means(normal**2, zeros)
    found["square2"] = rule.means(2 * outline.normals.prod(axis=0), zeros)
    links, at_links = _links(outline)
    for wall in structure.equations.walls:
        points = at_links if wall.is_held else rule
        for symbol in symbols_in(wall.trees) & structure.coefficients.keys():
            profile = Parsed(structure.coefficients[symbol], lowered.profiles)
            values, varies = profile(*points.place), bool(profile.coordinates)
            if not np.isfinite(values).all():
                name = lowered.layout.fields[wall.field]
                raise InputError(f"boundary.{name}.wall: a term is not finite on the wall")
            found[symbol] = points.means(values, zeros + values[0]) if varies else values[0]
    held = {wall.field for wall in structure.equations.walls if wall.is_held}
    for (role, field, _), term in structure.terms.items():
        if role is Role.PARTITION:
            profile = Parsed(term.tree, lowered.profiles)
            points = at_links if field in held else rule
            in_cells = averages_inside(profile, lowered.mesh)
            found[f"to_wall{field}"] = points.means(profile(*points.place), in_cells) / in_cells
    found |= _fit_weights(outline, offsets) if structure.equations.fitted else {}
    return found | links | {"touches": found["wall"] + links["link0"] + links["link1"]}


def _across(wall: Wall, numbers: Numbers, state: Sequence[Number], weights: str) -> Number:
    """Return the sum of the diffusivities, each times its entry among some `weights`."""
    terms = enumerate(wall.diffusivities[: 2 if weights == "link" else None])
    return sum(numbers[f"{weights}{k}"] * expression(tree, numbers, state) for k, tree in terms)


def _on_wall(wall: Wall, numbers: Numbers, state: list[Number]) -> tuple[Number, Number]:
    """Return a field's value and outward slope on the wall.

    The condition is ``b slope = excess(value)``. One step of Newton's method from the cell's value
    solves it to second order.
    """
    end, own, distance = wall.condition, state[wall.field], numbers["distance"]
    trial = [OuterDual.variable(y, "wall") if f == wall.field else y for f, y in enumerate(state)]
    a, b, g = (0 if tree is None else expression(tree, numbers, trial) for tree in end.trees)
    found = OuterDual.of(g - a * trial[wall.field])
    excess, falls = found.value, -found.partials.get("wall", 0)
    if wall.is_held:
        return own + np.divide(excess, falls), 0
    b = _across(wall, numbers, state, "square") if end.kind == "flux" else OuterDual.of(b).value
    sign = np.where(np.where(b == 0, falls, b) < 0, -1.0, 1.0)
    # From a centre outside, a condition that nearly gives the value would be unstable.
    usual, least = b + distance * falls, (np.abs(b) + numbers["least"] * np.abs(falls)) / 2
    is_usual = sign * usual >= least
    slope = np.where(least > 0, np.divide(excess, np.where(is_usual, usual, sign * least)), 0.0)
    change = np.where(is_usual, distance * slope, np.divide(excess - b * slope, falls))
    return own + change, slope


def _with_normal_slope(
    wall: Wall, numbers: Numbers, state: Sequence[Number], outward: Number
) -> dict[str, Number]:
    """Return the slopes of a field, turned to have the `outward` one that its condition gives."""
    xx, yy, xy = (*(expression(tree, numbers, state) for tree in wall.diffusivities), 0)[:3]
    normal = {slope(wall.field, k): numbers[f"normal{k}"] for k in (0, 1)}
    (dx, nx), (dy, ny) = normal.items()
    cx, cy = xx * nx + xy * ny, xy * nx + yy * ny  # the conormal
    wanted = numbers["wall"] * _across(wall, numbers, state, "square") * outward
    excess, size = wanted - cx * numbers[dx] - cy * numbers[dy], cx * nx + cy * ny
    change = np.where(size > 0, np.divide(excess, size), 0.0)
    return {name: numbers[name] + change * part for name, part in normal.items()}


def wall_gains(
    equations: Equations,
    gains: dict[int, Number],
    numbers: Numbers,
    state: list[Number],
    lagged: Sequence[Number] | None,
) -> dict[int, Number]:
    """Add to a cell's `gains` what enters by the wall. In a `lagged` step, other values diffuse.

    For each field f that is `carried_off`, the gain ``~f`` is the net flow in through the faces.
    """
    # With a partition, the cell's value counts as what it would be on the wall.
    scales = [numbers.get(f"to_wall{f}", 1) for f in range(len(state))]
    state, diffusing = ([*map(operator.mul, one, scales)] for one in (state, lagged or state))
    on_wall, slopes, gains, numbers = list(diffusing), {}, dict(gains), dict(numbers)
    for wall in sorted(equations.walls, key=lambda wall: not wall.is_held):
        on_wall[wall.field], slopes[wall.field] = _on_wall(wall, numbers, on_wall)
    there = state if lagged else on_wall
    for wall in () if lagged else equations.sloped_walls:
        numbers |= _with_normal_slope(wall, numbers, there, slopes[wall.field])
    for wall in (wall for wall in equations.walls if wall.field in gains):
        f, left_over = wall.field, gains.pop(~wall.field, None)

        def diffusive() -> Number:
            if not wall.is_held:
                return numbers["wall"] * _across(wall, numbers, there, "square") * slopes[f]
            means = [(a + b) / 2 for a, b in zip(state, there, strict=True)]
            in_series = 2 / (1 + scales[f])  # the mean partition along a link, over the wall's
            return _across(wall, numbers, means, "link") * in_series * (on_wall[f] - diffusing[f])

        def total() -> Number:
            flow, carried = (
                sum(numbers[f"normal{k}"] * expression(t, numbers, there) for k, t in enumerate(ts))
                for ts in (wall.velocities, wall.fluxes)
            )
            flow = flow if left_over is None else left_over
            upwind = np.where(flow > 0, state[f], there[f]) if wall.velocities else 0
            return diffusive() - flow * upwind - carried

        if wall.condition.kind != "flux":
            inflow = acting_part(equations, diffusive, total)
        elif ("diffusion" if wall.diffusivities else "advection") in equations.acting:
            inflow = numbers["wall"] * expression(wall.condition.g, numbers, there)
        else:
            continue
        gain = gains[f] + np.where(numbers["touches"] > 0, inflow, 0.0)
        gains[f] = numbers["pace"] * gain if wall.is_held else gain
    return gains
