"""The lowered form of a problem: what everything after the description reads in its place."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description import boundary
from gg_mol.description.functions.profiles import (
    CellValues,
    Constant,
    Formula,
    Parsed,
    Pixels,
    Point,
    Profile,
    constants_in,
    is_users_code,
    placed,
)
from gg_mol.description.functions.sampled import with_sampled_callables
from gg_mol.description.functions.series import Series, check_cover
from gg_mol.description.lowering.averaging import as_profiles
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.lowering.media import Medium, shared_by_conductance
from gg_mol.description.lowering.structure import Structure, structure_of
from gg_mol.description.mesh import (
    Axis,
    MeshOrGrid,
    averages_inside,
    axes_of,
    centres_of,
    place_of_cell,
    stand_in,
)
from gg_mol.description.model import definitions_of
from gg_mol.description.schemes import BY_RESISTANCE, DEFAULT_MEAN
from gg_mol.description.state_jumps import check_trees, is_timed_at
from gg_mol.description.terms import Role
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import slope_of
from gg_mol.expressions.switches import Values
from gg_mol.expressions.text import names_in
from gg_mol.expressions.trees import Tree, names_of, node_of, renamed

if TYPE_CHECKING:
    from gg_mol.description.problem import Problem

T = TypeVar("T")

_MOST_CACHED = 50_000  # unknowns; past that, set-up is a small part of a run, and memory counts


class Lowered(NamedTuple):
    """A problem as its structure and its numbers. It is made once; only its `cache` changes."""

    structure: Structure
    mesh: MeshOrGrid
    layout: Layout
    t_span: tuple[float, float]
    bounds: dict[str, tuple[float, float]]
    profiles: dict[str, Profile]  # the parameters that stay the same in a run, on the mesh
    series: dict[str, Series]  # one that stands in a boundary condition is named for its place
    initial: dict[str, Profile]
    # For `reused`. None where nothing may be kept: a Python callable may give other values later.
    cache: dict[str, tuple[tuple[object, ...], Any]] | None

    def with_numbers(
        self, new: Mapping[str, float], initial: Mapping[str, Profile | float]
    ) -> Lowered | None:
        """Return a copy with some numbers replaced, or None if that changes the structure.

        `initial` is the problem's own initial condition. What does not use the numbers is shared.
        """
        result, changed = self._with_profiles({name: Constant(v) for name, v in new.items()})
        if self.structure.points or not self.structure.holds_for(result.profiles):
            return None
        stale = {
            field: start
            for field, start in initial.items()
            if isinstance(start, Point)
            or (isinstance(start, Formula) and not changed.isdisjoint(names_in(start.text)))
        }
        return result._with_initial(stale) if stale else result

    def on(
        self,
        mesh: MeshOrGrid,
        t_span: tuple[float, float],
        initial: Mapping[str, Profile | float] | None,
    ) -> Lowered | None:
        """Return a copy on other cells of the same region, or None if it is tied to its own."""
        used = (*self.profiles.values(), *(initial or self.initial).values())
        if any(isinstance(one, CellValues | Pixels) for one in used):
            return None
        layout = Layout(self.layout.fields, *mesh.shape, lumped=self.layout.lumped)
        may_cache = self.cache is not None and layout.size <= _MOST_CACHED
        result = self._replace(
            mesh=mesh, layout=layout, t_span=t_span, cache={} if may_cache else None
        )
        starts = {
            n: p if isinstance(p, Profile) else Constant(p) for n, p in (initial or {}).items()
        }
        return result._replace(initial=starts) if initial else result

    def _with_profiles(self, new: dict[str, Profile]) -> tuple[Lowered, set[str]]:
        """Replace some parameters, and those defined by them. Also return the names of both."""
        profiles, definitions, changed = self.profiles | new, self.structure.definitions, set(new)
        for name in definitions.order:
            if not changed.isdisjoint(names_in(text := definitions.texts[name])):
                changed.add(name)
                if name in profiles:
                    with located(f"parameters.{name}"):
                        profiles[name] = placed(Formula(text), self.mesh, profiles)
        return self._replace(profiles=profiles), changed

    def _with_initial(self, initial: Mapping[str, Profile | float]) -> Lowered:
        given, starts = self.profiles_at(self.t_span[0]), dict(self.initial)
        for field, start in initial.items():
            with located(f"initial.{field}"):
                starts[field] = placed(start, self.mesh, given, self.structure.equations.periodic)
                if field in self.layout.lumped and type(starts[field]) is not Constant:
                    raise InputError("a lumped unknown does not vary in space, so give a number")
                if isinstance(start, Point):
                    starts[field] = self._shared_point(start, self.layout.names.index(field))
        return self._replace(initial=starts)

    @property
    def centres(self) -> dict[str, Array]:
        return centres_of(self.mesh)

    def profiles_at(self, t: float) -> dict[str, Profile]:
        """Return t, and each parameter that uses no field, as functions of position at one time."""
        given: dict[str, Profile] = {**self.profiles, "t": Constant(t)}
        given |= {name: Constant(float(series(t))) for name, series in self.series.items()}
        for name in self.structure.definitions.moving:
            if names_in(text := self.structure.definitions.texts[name]) <= {*self.centres, *given}:
                given[name] = Formula(text, given)
        return given

    def number(self, value: float | str) -> float:
        """Return the value of an expression in the parameters that are numbers."""
        if not isinstance(value, str):
            return value
        if others := names_in(value) - constants_in(self.profiles).keys():
            raise InputError(f"{checks.quoted(value)} must be a number, but {min(others)!r} varies")
        return cast(Constant, placed(Formula(value), self.mesh, self.profiles)).value

    def fixed_values(self) -> dict[str, Array | float]:
        """Return the centres, and the cell averages of the `profiles`. A number stays one."""
        values: dict[str, Array | float] = {**self.centres}
        for name, one in self.profiles.items():
            if isinstance(one, Constant):
                values[name] = np.float64(one.value)
            else:
                values[name] = self._averages(f"parameters.{name}", one)
        return values

    def changing_values(self, tree: Tree, times: Array, states: Array) -> dict[str, Array | float]:
        """Return t, the series, the unknowns and a tree's slopes in the cells, a row for each time.

        Reductions are included if each state is followed by them.
        """
        t, layout = times.reshape(-1, *[1] * len(self.layout.shape)), self.layout
        values: dict[str, Array | float] = {name: one(t) for name, one in self.series.items()}
        for name, column in zip(self.structure.scalars, states.T[layout.in_cells :], strict=False):
            values[name] = column.reshape(t.shape)
        for field, name in enumerate(layout.fields):
            values[name] = rows = layout.values(states, field)
            for axis in range(len(layout.shape)):
                if (slope := slope_of(name, axis)) in names_of(tree):
                    values[slope] = axes_of(self.mesh)[axis].slopes(rows)
        return values | {"t": t}

    def written_out(self, tree: Tree) -> Tree:
        """Return a tree with the formulas of its parameters in place of their names."""
        used = ((name, self.profiles.get(name)) for name in names_of(tree))
        return renamed(tree, {name: p.written_out for name, p in used if isinstance(p, Parsed)})

    def profiles_in(self, tree: Tree) -> tuple[Profile, ...]:
        return tuple(self.profiles[name] for name in sorted(names_of(tree) & self.profiles.keys()))

    def layered_part(self, field: int, axis: Axis) -> Tree:
        """Return the factor of a diffusivity that depends on position, which may be all of it."""
        if not (split := self.structure.splits.get((field, axis.number))):
            return 1.0
        whole = self.structure.terms[Role.DIFFUSIVITY, field, axis.number].tree
        return split.parts[0] if split.is_product else whole

    def membranes(self, field: str) -> list[tuple[float, float]]:
        """Return the place and the resistance of each membrane of a field."""
        found, (start, stop) = [], self.mesh.axes[0].span
        with located(f"membranes.{field}"):
            for one in self.structure.membranes.get(field, ()):
                at, resistance = self.number(one.at), self.number(one.resistance)
                if not start < at < stop:
                    raise InputError(f"x = {at:g} is not inside the domain; at an end, use Robin")
                if resistance < 0:
                    raise InputError(f"a resistance must be zero or more, not {resistance:g}")
                found.append((at, resistance))
        return found

    def membrane_steps(self) -> list[tuple[str, Tree]]:
        """Return for each membrane its field, and a function of position that jumps there."""
        places = ((f, at) for f in self.structure.membranes for at, _ in self.membranes(f))
        return [(field, node_of("<", "x", at)) for field, at in places]

    def medium(self, field: int, axis: Axis, near: Values, tree: Tree | None = None) -> Medium:
        """Return the medium that a field diffuses in along an axis, or else another `tree` as one.

        It is taken at the initial time. Any unknowns in it have the values `near`, or else 1.
        """
        if tree is None:
            tree = self.layered_part(field, axis)
            if term := self.structure.terms.get((Role.PARTITION, field, 0)):
                tree = node_of("product", tree, term.tree)
        given = self.profiles_at(self.t_span[0])
        for name in names_of(tree) - {*given, *self.centres}:
            given |= as_profiles(name, {name: 1.0, **near}, self.mesh)
        mean = self.structure.means.get(self.layout.fields[field], DEFAULT_MEAN)
        return Medium(tree, with_sampled_callables(tree, given, self.mesh), self.mesh, axis, mean)

    def _shared_point(self, point: Point, field: int) -> Profile:
        media = {
            axis.number: self.medium(field, axis, {})
            for axis in axes_of(self.mesh)
            if (field, axis.number) in self.structure.splits
            if self.structure.means[self.layout.fields[field]] in BY_RESISTANCE
        }
        return shared_by_conductance(point, self.mesh, self.structure.equations.periodic, media)

    def reused(self, name: str, inputs: tuple[object, ...], make: Callable[[], T]) -> T:
        """Return ``make()``, or its last result under this name if the inputs are identical.

        Problems that differ only in their numbers share what is kept.
        """
        if self.cache is None:
            return make()
        found = self.cache.get(name)
        if not (found and all(map(operator.is_, found[0], inputs))):
            found = self.cache[name] = inputs, make()
        return found[1]

    def initial_state(self) -> tuple[dict[str, Array], Array]:
        """Return the cell averages of the initial condition: by field, and as a read-only state."""

        def make() -> tuple[dict[str, Array], Array]:
            by_field = {f: self._averages(f"initial.{f}", p) for f, p in self.initial.items()}
            lumped = {name: np.asarray(by_field[name].flat[0]) for name in self.layout.lumped}
            y0 = self.layout.joined([*(by_field | lumped).values()])
            y0.flags.writeable = False
            return by_field, y0

        return self.reused("initial", (self.initial,), make)

    def given_at_start(self) -> list[int]:
        """Return the fields that have their initial condition in the state saved at the start."""
        jumps = [jump for jump in self.structure.jumps if is_timed_at(jump, self, self.t_span[0])]
        jumps += [jump for jump in self.structure.jumps if jumps and jump.when]  # may be set off
        changed = {self.layout.names.index(name) for jump in jumps for name in jump.changes}
        return sorted({*range(self.layout.count)} - {*self.structure.equations.algebraic, *changed})

    def _averages(self, place: str, profile: Profile) -> Array:
        def make() -> Array:
            with located(place):
                return finite_averages(profile, self.mesh)

        return self.reused(place, (profile,), make)


def finite_averages(profile: Profile, mesh: MeshOrGrid) -> Array:
    values = averages_inside(profile, mesh)
    if not np.isfinite(values).all():
        cell = int(np.argmin(np.isfinite(values)))
        shown = checks.non_finite(values.flat[cell])
        raise InputError(f"it is {shown} near {place_of_cell(mesh, cell)}")
    return values


def lower(problem: Problem) -> Lowered:
    """Lower a problem whose parts have each been checked, and check that they fit together."""
    model, mesh = problem.model, stand_in(problem.mesh)
    periodic = boundary.periodic_axes(problem.boundary, mesh)
    definitions, profiles = definitions_of(model), dict[str, Profile]()
    for name in (*(n for n in model.parameters if n not in definitions.texts), *definitions.order):
        if not (isinstance(value := model.parameters[name], Series) or name in definitions.moving):
            with located(f"parameters.{name}"):
                profiles[name] = placed(value, mesh, profiles, periodic)
    series = {name: p for name, p in model.parameters.items() if isinstance(p, Series)}
    series |= boundary.series_in(problem.boundary)
    for place, one in series.items():
        with located(place if "." in place else f"parameters.{place}"):
            check_cover(one, problem.t_span)
    layout = Layout(model.fields, *mesh.shape, lumped=tuple(model.lumped))
    given = (*profiles.values(), *problem.initial.values())
    may_cache = layout.size <= _MOST_CACHED and not any(map(is_users_code, given))
    parts = structure_of(problem, profiles, series), mesh, layout, problem.t_span, model.bounds
    found = Lowered(*parts, profiles, series, initial={}, cache={} if may_cache else None)
    check_trees(model, found)
    found.membrane_steps()  # which checks them
    if points := found.structure.points.items():
        shared = {
            alias: found._shared_point(cast(Point, model.parameters[name]), field)
            for alias, (name, field) in points
        }
        found, _ = found._with_profiles(shared)
    return found._with_initial(problem.initial)
