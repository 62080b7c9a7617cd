"""What an outline changes in the tables, and the flux through its wall.

A face carries its usual flux times its opening. The wall adds one more flux to the cell that holds
it, from the condition and the signed distance between the two.

A given value is imposed along the lines between the centres instead, which keeps a field within its
bounds (Gibou, Fedkiw, Cheng and Kang, J. Comput. Phys. 176, 2002). Each centre inside is *linked*
to the wall where that comes before the next centre. A cut cell whose centre is outside only follows
the wall.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import OuterDual
from gg_mol.compiler.operands import Number
from gg_mol.description.functions.profiles import Parsed
from gg_mol.description.lowering.equations import Equations, Wall
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import symbols_in
from gg_mol.description.mesh import Axis
from gg_mol.description.outline import Outline, Points
from gg_mol.discretization.fluxes import Numbers, acting_part, expression
from gg_mol.discretization.tables import Entries
from gg_mol.errors import InputError

_NEAREST = 1e-3  # of a cell's width: the least distance from a centre to a given value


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
        found[f"normal{k}"] = rule.totals(normal, shape) * per_volume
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


def wall_gains(
    equations: Equations,
    gains: dict[int, Number],
    numbers: Numbers,
    state: list[Number],
    diffusing: Sequence[Number],
) -> dict[int, Number]:
    """Add to a cell's `gains` what enters by the wall. A lagged step has its own `diffusing`."""
    on_wall, slopes, gains = list(diffusing), {}, dict(gains)
    for wall in sorted(equations.walls, key=lambda wall: not wall.is_held):
        on_wall[wall.field], slopes[wall.field] = _on_wall(wall, numbers, on_wall)
    for wall in (wall for wall in equations.walls if wall.field in gains):
        f, there = wall.field, state if diffusing is not state else on_wall

        def diffusive() -> Number:
            if not wall.is_held:
                return numbers["wall"] * _across(wall, numbers, there, "square") * slopes[f]
            means = [(a + b) / 2 for a, b in zip(state, there, strict=True)]
            return _across(wall, numbers, means, "link") * (on_wall[f] - diffusing[f])

        def total() -> Number:
            flow, carried = (
                sum(numbers[f"normal{k}"] * expression(t, numbers, there) for k, t in enumerate(ts))
                for ts in (wall.velocities, wall.fluxes)
            )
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
