"""Working out the `AxisTable` of each axis of a lowered problem, and refusing invalid numbers."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Constant, Formula, Parsed, swapped
from gg_mol.description.functions.series import Series
from gg_mol.description.lowering.averaging import (
    MARKS,
    Profiles,
    compute_averages,
    on_faces,
    on_side,
    varying_in_cells,
)
from gg_mol.description.lowering.equations import Transport
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import Quantity, Symbol, symbols_in
from gg_mol.description.mesh import (
    Axis,
    averages_inside,
    axes_of,
    face_nearest,
    outline_of,
    place_of_cell,
)
from gg_mol.description.schemes import IN_SERIES, MEANS
from gg_mol.description.terms import Role
from gg_mol.discretization.boundary_ode import with_driven_ends
from gg_mol.discretization.fluxes import harmonic_mean, interpolated, layer_name, mean_of
from gg_mol.discretization.layers import Spans
from gg_mol.discretization.tables import AxisTable, Entries, Spline
from gg_mol.discretization.tensors import Corners, add_side_entries
from gg_mol.discretization.walls import cut_geometry, linked_faces, wall_entries
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import SIDES, reduction_in
from gg_mol.expressions.trees import (
    Node,
    Tree,
    evaluate,
    is_linear,
    names_of,
    node_of,
    nodes_of,
    renamed,
    sum_of,
)

_ALLOWED = {
    Role.DIFFUSIVITY: "zero or more",
    Role.PARTITION: "positive",
    Role.CAPACITY: "positive, or else the number 0 for a field that is algebraic everywhere",
}


def tabulate(lowered: Lowered, with_ends: bool) -> tuple[tuple[AxisTable, ...], Array]:
    """Return the tables and the initial state; `with_ends`, even for closed boundaries."""
    values, (_, y0) = lowered.fixed_values(), lowered.initial_state()
    series: dict[Symbol, Series | Spline] = {
        Symbol(Quantity.SERIES, k): lowered.series[name]
        for k, name in enumerate(lowered.structure.series)
        if name in lowered.series
    }
    with np.errstate(all="ignore"):
        cells = _CellEntries(lowered, values, y0)
        builders = [_TableBuilder(cells, axis) for axis in axes_of(lowered.mesh)]
        tables = tuple(AxisTable(one.table, one.ends(with_ends), series) for one in builders)
        if tensors := lowered.structure.equations.tensors:
            add_side_entries(lowered, tables)
        for field in tensors:
            _add_tensor(field, builders, tables)
        return with_driven_ends(lowered, tables) if lowered.structure.driven_ends else tables, y0


def _add_tensor(field: int, builders: list[_TableBuilder], tables: tuple[AxisTable, ...]) -> None:
    """Add the weight of each half of a face in the mixed term: Dxy, or a factor if that changes."""
    (lowered, outline), axes = (builders[0].lowered, builders[0].outline), range(len(tables))
    builders[0].cells.check_tensor(field)
    grid, equations = lowered.mesh, lowered.structure.equations
    own = [one for one in equations.transports if one.field == field]
    is_held = any(wall.is_held for wall in equations.walls if wall.field == field)
    if is_static := own[0].skew is None:
        places = (Role.DIFFUSIVITY, field, 0), (Role.DIFFUSIVITY, field, 1), (Role.MIXED, field, 0)
        entries = (Parsed(lowered.structure.terms[at].tree, lowered.profiles) for at in places)
        tensor = np.array([averages_inside(entry, grid) for entry in entries])
        faces = [one.conductances[field] / one.unit_conductance + 0 * tensor[0] for one in builders]
        aspect = grid.axes[1].widths / grid.axes[0].widths[:, None]
    for axis, half in itertools.product(axes_of(grid), (0, 1)):
        k, corners = axis.number, Corners(axis.number, half, equations.periodic)
        found: Array | float = 1.0
        if is_static:
            side = (tables[1 - k].inside | tables[1 - k].ends[half])[str(own[1 - k].mixed)]
            found = corners.mixed(tensor, aspect, faces, side)
        elif (field, k) in lowered.structure.splits:
            medium = lowered.medium(field, axis, {}).profile.transposed(k)
            found = corners.in_series(np.abs(averages_inside(medium, grid)))
        if outline:  # a corner is as open as the least open of its faces
            after = outline.openings[:, 1]
            used = after * [linked_faces(outline, n) for n in axes] if is_held else after.copy()
            for n in (n for n in axes if not equations.periodic[n]):
                used[n].swapaxes(0, n)[-1] = np.nan
            found = found * np.nan_to_num(np.fmin(*corners.least([*used])) / after[k], posinf=0)
        tables[k].inside[f"mixed{field}.{half}"] = found


def _distances(axis: Axis) -> Array:
    """Return the distance from each centre to the next, going round."""
    widths = axis.spread(axis.mesh.widths)
    return (widths + axis.following(widths)) / 2


def _slope_weights(axis: Axis, is_periodic: bool) -> Entries:
    """Weigh the differences behind and ahead of a cell into a slope; one-sided on a boundary."""
    ahead = 0.5 / _distances(axis).ravel()
    ahead[-1] *= is_periodic
    behind = np.roll(ahead, 1)
    if not is_periodic:
        ahead[0], behind[-1] = 2 * ahead[0], 2 * behind[-1]
    return {f"behind{axis.number}": axis.spread(behind), f"ahead{axis.number}": axis.spread(ahead)}


def _geometry(lowered: Lowered, axis: Axis) -> tuple[Entries, list[Entries], Array, Array]:
    """Return what the mesh decides: entries inside and on the ends, shares and conductances."""
    mesh, whole = axis.mesh, lowered.structure.equations
    equations, *_ = parts = [one.along[axis.number] for one in (whole, *whole.of_reductions)]
    widths, distances = axis.spread(mesh.widths), _distances(axis)
    share, area = widths / (2 * distances), axis.spread(mesh.edges[1:] ** mesh.power)
    conductance = area / distances
    conductance[-1] *= equations.is_periodic
    inside: Entries = {"per_volume": axis.spread(1 / mesh.volumes)}
    if not (equations.is_reaction_diffusion and equations.has_constant_transport):
        inside["share"] = share
    if equations.reductions:
        inside["volume"] = axis.spread(mesh.volumes)
    has_drifts = any(one.drifts or one.mixed for one in equations.transports)
    if has_drifts or any(one.used_fluxes for one in parts):
        inside["area"] = area if mesh.power else 1.0
    if any(mean not in (*MEANS, *IN_SERIES) for mean in lowered.structure.means.values()):
        inside["widths"] = 2 * distances
    if equations.limiters:
        ahead, behind = share.copy(), np.roll(1 - share, 1, axis.position)
        for part in () if equations.is_periodic else (ahead, behind):
            part[[0, -1]] = 0  # a cell on a boundary has no slope
        inside |= {"reach0": behind, "reach1": ahead}
    if any(one.sloped for one in parts):
        inside["per_distance"] = 1 / distances
    if any(one.slopes_in_reactions for one in parts):
        inside["per_width"] = 1 / widths
    if any(one.tangential_slopes for one in parts):
        for other in axes_of(lowered.mesh):
            if other.number != axis.number:
                inside |= _slope_weights(other, equations.periodic[other.number])
    if outline := outline_of(lowered.mesh):
        inside |= cut_geometry(outline, axis, inside)
    ends: list[Entries] = []
    for side in (0, 1):
        half = mesh.widths[-side] / 2
        reach = half / distances.flat[-2 * side] if mesh.cells > 1 else 0.0
        ends.append({"half": half, "area": mesh.edges[-side] ** mesh.power, "reach": reach})
        if equations.reductions:
            others = (a.spread(a.mesh.volumes) for a in axes_of(lowered.mesh) if a != axis)
            areas = math.prod(others, start=np.float64(1))
            areas = areas * (axis.at(side, outline.openings[axis.number, side]) if outline else 1)
            ends[side]["weight"] = areas / areas.sum()
    return inside, ends, share, conductance


class _CellEntries:
    """The numbers of the cells, which all axes share."""

    def __init__(self, lowered: Lowered, values: Entries, y0: Array) -> None:
        self.lowered, self.values, self.y0, self.structure = lowered, values, y0, lowered.structure
        self.coordinates = lowered.centres.keys()
        self._checked: dict[tuple[Role, str], Array | float] = {}
        coefficients = self.structure.in_cells.items()
        self.numbers: Entries = {s: self._coefficient(s, tree) for s, tree in coefficients}
        for field, capacity in enumerate(self.structure.equations.capacity):
            if capacity is not None:
                is_static = isinstance(capacity, Symbol) and capacity.is_static
                in_cells = self.checked(Role.CAPACITY, field, 0, is_static)
                self.numbers |= {str(capacity): in_cells} if is_static else {}
        if outline := outline_of(lowered.mesh):
            self.numbers |= wall_entries(lowered, outline, y0)

    def _coefficient(self, symbol: Symbol, tree: Tree) -> Array:
        if not any(node.operation in MARKS for node in nodes_of(tree)):
            return evaluate(tree, self.values)
        used = self.lowered.profiles_in(tree)
        arguments = tree, self.values, self.lowered.mesh, self._varying
        return self.lowered.reused(symbol, used, lambda: evaluate(*compute_averages(*arguments)))

    @functools.cached_property
    def _varying(self) -> Profiles:
        return varying_in_cells(self.lowered.profiles, self.lowered.mesh, self.coordinates)

    def checked(self, role: Role, field: int, axis: int, is_static: bool) -> Array | float:
        """Return a term of the `_ALLOWED` in the cells at the start, if its sign is right."""
        lowered, (text, tree) = self.lowered, self.structure.terms[role, field, axis]
        if any(map(reduction_in, names_of(tree))):
            return 1.0  # only the run can check it
        if (role, text) not in self._checked:
            with located(f"{role}.{lowered.layout.fields[field]}"):
                is_curved = role is not Role.DIFFUSIVITY and not is_linear(
                    tree, self._varying.keys()
                )
                if not is_static:
                    start = np.array(lowered.t_span[:1]), self.y0[None]
                    values = evaluate(tree, self.values | lowered.changing_values(tree, *start))
                elif is_curved or not names_of(tree).isdisjoint(self.coordinates):
                    values = averages_inside(Formula(text, lowered.profiles), lowered.mesh)
                else:
                    values = evaluate(tree, self.values)
                if np.ndim(values) and (outline := outline_of(lowered.mesh)):
                    values = (
                        outline.filled(values)
                        if is_static
                        else np.where(outline.has_centre, values, 1)
                    )
                self._checked[role, text] = self._with_right_sign(role, text, values)
        return self._checked[role, text]

    def check_tensor(self, field: int) -> None:
        """Refuse one that is not symmetric and positive semidefinite in the cells at the start."""
        lowered, places = self.lowered, itertools.product((Role.DIFFUSIVITY, Role.MIXED), (0, 1))
        trees = [self.structure.terms[role, field, axis].tree for role, axis in places]
        if any(map(reduction_in, names_of(whole := sum_of(trees)))):
            return  # only the run can check it
        start = np.array(lowered.t_span[:1]), self.y0[None]
        values = self.values | lowered.changing_values(whole, *start)
        xx, yy, xy, yx = (evaluate(tree, values) for tree in trees)
        is_inside = outline.has_centre if (outline := outline_of(lowered.mesh)) else np.True_
        for what, holds in {
            "symmetric": np.abs(xy - yx) <= 1e-9 * (xx + yy),
            "positive semidefinite": xy * yx <= 1.0001 * xx * yy,  # averages have small errors
        }.items():
            if (fails := np.broadcast_to(is_inside & ~holds, (1, *lowered.mesh.shape))).any():
                raise InputError(
                    f"diffusivity.{lowered.layout.fields[field]}: the tensor is not {what} near "
                    f"{place_of_cell(lowered.mesh, int(fails.argmax()))} at the initial time. It "
                    "needs Dxy = Dyx, and Dxy^2 at most Dxx*Dyy"
                )

    def _with_right_sign(self, role: Role, text: str, values: Array) -> Array | float:
        least, largest = (values.min(), values.max()) if values.ndim else (float(values),) * 2
        is_allowed = least >= -1e-12 * largest if role is Role.DIFFUSIVITY else least > 0
        if is_allowed and largest < math.inf:
            return values if least >= 0 else np.maximum(values, 0)
        values = (values + np.zeros(self.lowered.mesh.shape)).ravel()
        worst = int(np.argmin(values if np.isfinite(values).all() else np.isfinite(values)))
        value = values[worst]
        shown = f"negative ({value:g})" if -math.inf < value < 0 else checks.non_finite(value)
        raise InputError(
            f"the {role} {checks.quoted(text)} is {shown} near "
            f"{place_of_cell(self.lowered.mesh, worst)} at the initial time; it must be "
            f"{_ALLOWED[role]}"
        )


class _TableBuilder:
    """The table of one axis."""

    def __init__(self, cells: _CellEntries, axis: Axis) -> None:
        self.cells, self.axis, self.lowered = cells, axis, cells.lowered
        self.structure, self.fields = cells.structure, cells.lowered.layout.fields
        self.equations = self.structure.equations.along[axis.number]
        self.outline = outline_of(self.lowered.mesh)
        geometry = functools.partial(_geometry, self.lowered, axis)
        found = self.lowered.reused(f"geometry {axis.number}", (), geometry)
        inside, self.end_geometry, self.share, self.unit_conductance = found
        self.table = inside | cells.numbers
        self.diffusivities: dict[int, Array | float] = {}  # in the cells, or on the spans
        self.layers: Entries = {}
        self.conductances: dict[int, Array] = {}  # as if there were no outline
        media = ((name, m) for name, m in self.structure.media.items() if m.axis == axis.number)
        self.media = {name: self._on_spans(one.tree, one.field) for name, one in media}
        for symbol, tree in self.structure.on_faces[axis.number].items():
            self.table[symbol] = self._on_open_parts(tree, self._averaged(tree, self._on_faces))
        for transport in self.equations.transports:
            if transport.diffuses:
                self.conductances[transport.field] = self._conductance(transport)
        self.table |= {f"conductance{field}": one for field, one in self.conductances.items()}
        self.table |= {name: self._after_cells(spans) for name, spans in self.layers.items()}
        self.partitions: dict[int, tuple[Tree, Array | float, Array]] = {}  # in cells, on spans
        for field in self.structure.discontinuous:
            self._add_interfaces(field)
        for name in (f"conductance{wall.field}" for wall in self.equations.walls if wall.is_held):
            if self.outline and name in self.table:
                self.table[name] = self.table[name] * linked_faces(self.outline, axis.number)

    def _averaged(self, tree: Tree, values: Entries, side: int | None = None) -> Array:
        return on_faces(tree, values, self.lowered.profiles, self.lowered.mesh, self.axis, side)

    def _on_open_parts(self, tree: Tree, whole: Array) -> Array:
        """Take a term where an outline leaves each face open, so that a flow does not pile up."""
        axis, profiles = self.axis, self.lowered.profiles
        is_known = names_of(tree) <= {*profiles, *self.cells.coordinates}
        if not (self.outline and np.ndim(whole) and is_known):
            return whole
        points = axis.spread(axis.mesh.edges[1:]), self.outline.middles[axis.number]
        there = Parsed(tree, profiles)(*swapped(points, axis.number))
        return np.where(self.outline.openings[axis.number, 1] < 1, there, whole)

    @functools.cached_property
    def _on_faces(self) -> Entries:
        """The place of the face after each cell, and the parameters interpolated to it."""
        axis = self.axis
        values = self.cells.values | {axis.name: axis.spread(axis.mesh.edges[1:])}
        for name in self.lowered.profiles:
            if isinstance(value := values[name], np.ndarray):
                values[name] = interpolated(value, axis.following(value), self.share)
        return values | {name: self._after_cells(spans) for name, spans in self.media.items()}

    def _at(self, side: int, values: Array | float) -> Array | float:
        """Return the values in the cells along a side; on a mesh, one number."""
        found = self.axis.at(side, values)
        return found if np.size(found) > 1 else np.ravel(found)[0]

    def _conductance(self, transport: Transport) -> Array:
        field, axis, plain = transport.field, self.axis, self.unit_conductance
        is_static, mean = transport.diffusivity is None, self.structure.means[self.fields[field]]
        in_cells = self.cells.checked(Role.DIFFUSIVITY, field, axis.number, is_static)
        self.diffusivities[field] = in_cells
        if mean in IN_SERIES and (field, axis.number) in self.structure.splits:
            with located(f"diffusivity.{self.fields[field]}"):
                if is_static:
                    tree = self.structure.terms[Role.DIFFUSIVITY, field, axis.number].tree
                    spans = np.maximum(self._on_spans(tree, field, is_signed=False), 0)
                    self.diffusivities[field] = spans
                    return plain * self._after_cells(spans)
                self._add_layers(field)
        if not is_static:  # the kernels supply one that changes
            return plain
        if not np.ndim(in_cells):  # every mean of a constant is that constant
            return plain * in_cells
        face = self.table | {"share": self.share}
        found = np.where(plain > 0, mean_of(mean, in_cells, axis.following(in_cells), face), 0)
        if not ((found >= 0) & (found < math.inf)).all():
            raise InputError(
                f"mean.{self.fields[field]}: {checks.quoted(mean)} is negative or not finite "
                "for the diffusivities of two cells"
            )
        return plain * found

    def _after_cells(self, spans: Array | float) -> Array | float:
        return np.asarray(spans)[self.axis.part(slice(1, None))] if np.ndim(spans) else spans

    def _on_spans(self, tree: Tree, field: int, is_signed: bool = True) -> Array:
        """Return a function of position in series on each span, for the transport of a field."""

        def make() -> Array:
            medium = self.lowered.medium(field, self.axis, {}, tree)
            spans = Spans(medium, self.equations.is_periodic)
            if not self.outline:
                return spans.diffusivities(is_signed)
            # The medium may mean nothing outside, so beside the wall the cells' averages count.
            profile, axis = medium.profile.transposed(self.axis.number), self.axis
            is_whole = self.outline.has_cell & ~self.outline.is_cut
            cells = averages_inside(profile, self.lowered.mesh)
            mode: Any = "wrap" if self.equations.is_periodic else "clip"
            pairs = np.arange(axis.mesh.cells + 1) - np.array([[1], [0]])
            left, right = (cells.take(one, axis.number, mode=mode) for one in pairs)
            first, second = (is_whole.take(one, axis.number, mode=mode) for one in pairs)
            beside = np.sign(left) * harmonic_mean(np.abs(left), np.abs(right), 0.5)
            return np.where(first & second, spans.diffusivities(is_signed=True), beside)

        name = f"spans {field, self.axis.number, tree}"
        return self.lowered.reused(name, self.lowered.profiles_in(tree), make)

    def _add_layers(self, field: int) -> None:
        """Work out the numbers of a layered diffusivity that changes."""
        split = self.structure.splits[field, self.axis.number]
        if split.is_product:
            self.layers |= {layer_name(field, 0): 1.0, layer_name(field, 0, 0): 1.0}
            self.layers[layer_name(field, 0, 0, 0)] = self._on_spans(split.parts[0], field)
        else:
            medium = self.lowered.medium(field, self.axis, self._sizes)
            self.layers |= Spans(medium, self.equations.is_periodic).layers(field, split.parts)

    def _add_interfaces(self, field: int) -> None:
        """Work out the numbers of a field's partition K and its membranes.

        A face has the K with which its diffusivity D conducts as the product D K does in series.
        """
        axis, lowered = self.axis, self.lowered
        on_faces: Array | float = 1.0
        if term := self.structure.terms.get((Role.PARTITION, field, 0)):
            in_cells = self.cells.checked(Role.PARTITION, field, 0, is_static=True)
            medium = renamed(lowered.layered_part(field, axis), self._sizes)
            spans = self._on_spans(node_of("product", medium, term.tree), field)
            spans = np.nan_to_num(spans / self._on_spans(medium, field), nan=1.0)  # 0/0 at a wall
            self.partitions[field] = term.tree, in_cells, spans
            on_faces, cells = self._after_cells(spans), in_cells + 0 * self.share
            self.table[f"left{field}"] = on_faces / cells
            self.table[f"right{field}"] = on_faces / axis.following(cells)
        if axis.number == 0 and (membranes := lowered.membranes(self.fields[field])):
            if (mesh := axis.mesh).cells == 1:
                raise InputError("a membrane lies between two cells, but the mesh has only one")
            resistances = np.zeros(mesh.cells)
            for at, resistance in membranes:
                resistances[face_nearest(mesh, at) - 1] += resistance / at**mesh.power
            self.table[f"membrane{field}"] = axis.spread(resistances) * on_faces

    @property
    def _sizes(self) -> dict[str, float]:
        """A typical value of each unknown."""
        sizes = self.lowered.layout.largest(self.cells.y0).tolist()
        return {n: size or 1.0 for n, size in zip(self.lowered.layout.names, sizes, strict=True)}

    def ends(self, even_if_closed: bool) -> tuple[Entries, Entries]:
        """Return the numbers of the two boundaries, if any are needed."""
        is_used = even_if_closed or self.equations.reductions
        if is_used or self.equations.needs_end(0) or self.equations.needs_end(1):
            return self._end(0), self._end(1)
        return {}, {}

    def _end(self, side: int) -> Entries:
        mesh, axis, numbers = self.lowered.mesh, self.axis, dict(self.end_geometry[side])
        numbers |= {name: self._at(side, v) for name, v in self.layers.items() if np.ndim(v)}
        just_inside = self.cells.values | {axis.name: axis.just_inside(side)}
        for name, profile in self.lowered.profiles.items():
            if type(profile) is not Constant:
                just_inside[name] = on_side(profile, mesh, axis, side)
        for name, spans in self.media.items():
            tree, field, _, is_own = self.structure.media[name]
            end = next(one.ends[side] for one in self.equations.transports if one.field == field)
            if is_own and end and end.kind in ("value", "flux"):  # these act across the half cell
                just_inside[name] = self._at(side, spans)
            else:
                just_inside[name] = on_side(Parsed(tree, self.lowered.profiles), mesh, axis, side)

        def there(tree: Tree, values: Entries) -> Array | float:
            return self._at(side, self._averaged(tree, values, side))

        conditions = (end for one in self.equations.transports if (end := one.ends[side]))
        trees = [*self.equations.expressions, *(t for c in conditions for t in c.trees)]
        used = symbols_in([*trees, *self.equations.reduced_at(axis.number, side)])
        values = just_inside | {axis.name: axis.mesh.edges[-side]}
        for symbol, tree in self.structure.coefficients.items():
            if symbol in used and not isinstance(self.table.get(symbol), float):  # if it varies
                numbers[symbol] = there(tree, values)
        factors = {}  # of the diffusivity across the half cell
        for field, (tree, in_cells, spans) in self.partitions.items():
            outermost = there(Node("average", (tree,)), just_inside)
            if self.outline:  # it may mean nothing outside
                is_whole = self._at(side, self.outline.openings[axis.number, side]) == 1
                outermost = np.where(is_whole, outermost, self._at(side, in_cells))
            numbers[f"partition{field}"] = outermost / self._at(side, in_cells)
            factors[field] = self._at(side, spans) / outermost
            is_open = any(one.field == field for one in self.equations.open_ends(side))
            if is_open and np.min(numbers[f"partition{field}"]) < 1e-11:  # 0, read just inside
                place = f"partition.{self.fields[field]}"
                raise InputError(
                    f"{place}: it must be positive on the {SIDES[axis.number][side]} too"
                )
        for transport in self.equations.open_ends(side):
            field, inner, outer = transport.field, np.zeros(()), np.zeros(())
            if transport.diffusivity is None:
                if transport.diffuses:
                    tree = self.structure.terms[Role.DIFFUSIVITY, field, axis.number].tree
                    across = self._at(side, self.diffusivities[field]) * factors.get(field, 1)
                    inner = np.asarray(across)
                    outer = np.asarray(there(Node("average", (tree,)), just_inside))
                numbers[f"inner{field}"], numbers[f"outer{field}"] = inner[()], outer[()]
            self._check_robin(transport, side, numbers, np.where(inner > 0, outer / inner, 1))
        return numbers

    def _check_robin(self, transport: Transport, side: int, numbers: Entries, ratio: Array) -> None:
        """Refuse constant coefficients with which the value on the boundary has no stable solution.

        `ratio` is that of the diffusivity on the boundary to that across the half cell.
        """
        if not (end := transport.ends[side]) or end.a is None or not end.is_explicit:
            return
        place = f"boundary.{self.fields[transport.field]}.{SIDES[self.axis.number][side]}"
        a, b = numbers[str(end.a)], (2 * side - 1) * numbers.get(str(end.b), 0)
        if np.count_nonzero((a == 0) & (b == 0)):  # on one number, far quicker than np.any
            raise InputError(f"{place}: Robin's a and b cannot both be zero")
        if np.count_nonzero((b != 0) & ((b + a * numbers["half"] * ratio) * b <= 0)):
            raise InputError(
                f"{place}: this Robin condition feeds the field faster than the boundary cell can "
                "resolve. Check the sign of b, or refine the mesh"
            )
