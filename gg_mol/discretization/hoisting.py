"""Splitting a Problem's expressions into what is compiled and what is read at run time.

Each part of an expression that depends only on x and the parameters becomes a numbered
coefficient in a table.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

from gg_mol.description import boundary
from gg_mol.description.functions.profiles import constants_in
from gg_mol.description.functions.series import Series
from gg_mol.description.model import drifts, movers_of
from gg_mol.description.problem import Problem, advection_of, place_of, series_of
from gg_mol.discretization.equations import Condition, Equations, Motion, unique_equations
from gg_mol.expressions.definitions import Definitions, definitions_of
from gg_mol.expressions.parser import parse, slope_of
from gg_mol.expressions.text import is_zero
from gg_mol.expressions.trees import CONDITIONS, Node, Tree, evaluate, names_of


@dataclass(frozen=True)
class Coefficients:
    """What c0, c1, ... and s0, s1, ... stand for, in the user's names.

    Attributes
    ----------
    trees : tuple of Tree
    in_cells, on_faces : range
        Where each is needed. The ends may need any of them.
    series : tuple of str
    """

    trees: tuple[Tree, ...]
    in_cells: range
    on_faces: range
    series: tuple[str, ...]


class _Written(NamedTuple):
    """One field's equation as text, with None for what it lacks. An end is (kind, g, a, b)."""

    field: str
    reaction: str
    capacity: str | None
    is_algebraic: bool
    diffusivity: str | None
    mean: str | None
    velocity: str | None
    advection: str | None
    flux: str | None
    ends: tuple[Any, Any] | None


def equations_of(problem: Problem) -> tuple[Equations, Coefficients]:
    """Split the expressions of a snapshot of a problem."""
    model, schemes, movers = problem.model, advection_of(problem), movers_of(problem.model)
    written = tuple(
        _Written(
            field,
            model.reaction[field],
            model.capacity.get(field),
            field in model.capacity and is_nought(problem, model.capacity[field]),
            model.diffusivity.get(field),
            problem.mean.get(field),
            model.velocity.get(field),
            schemes.get(field),
            model.flux.get(field),
            (_end(problem, field, 0), _end(problem, field, 1)) if field in movers else None,
        )
        for field in model.fields
    )
    definitions = definitions_of(model.parameters, model.fields)
    is_periodic = problem.boundary == boundary.PERIODIC
    return _split(written, definitions, tuple(series_of(problem)), is_periodic)


def is_nought(problem: Problem, value: Any) -> bool:
    """Say whether a coefficient is the number 0, perhaps through the parameters."""
    if not isinstance(value, str):
        return bool(value == 0)
    tree, numbers = parse(value), constants_in(problem.parameter_profiles)
    return is_zero(tree) or (names_of(tree) <= numbers.keys() and evaluate(tree, numbers) == 0)


def _end(problem: Problem, field: str, side: int) -> tuple[Any, ...] | None:
    if isinstance(problem.boundary, str) or (side == 0 and boundary.has_centre(problem.mesh)):
        return None
    end = problem.boundary[field][side]
    if end.is_closed and not drifts(problem.model, field):
        return None
    given = {
        name: _Place(place_of(field, side, name)) if isinstance(value, Series) else value
        for name, value in boundary.coefficients_of(end).items()
    }
    if isinstance(end, boundary.Flux):
        return "flux", given["value"]
    if is_nought(problem, end.b):
        return "value", given["g"], given["a"]
    return "mixed", given["g"], given["a"], given["b"]


class _Place(str):
    """The name of a Series that stands in an end, which is no expression."""


@functools.lru_cache(maxsize=256)
def _split(
    written: tuple[_Written, ...],
    definitions: Definitions,
    series: tuple[str, ...],
    is_periodic: bool,
) -> tuple[Equations, Coefficients]:
    hoister = _Hoister([one.field for one in written], series, definitions)
    reaction = tuple(hoister.term(one.reaction) for one in written)
    capacity = tuple(
        None if one.capacity is None or one.is_algebraic else hoister.moving_term(one.capacity, f)
        for f, one in enumerate(written)
    )
    diffusivities = [hoister.moving_term(one.diffusivity) for one in written]
    in_cells = hoister.close_place()
    drifting = [(hoister.term(one.velocity), hoister.term(one.flux)) for one in written]
    on_faces = hoister.close_place()
    motions = tuple(
        Motion(
            field=f,
            diffuses=one.diffusivity is not None,
            diffusivity=diffusivities[f],
            mean=None if diffusivities[f] is None else one.mean,
            velocity=drifting[f][0],
            advection=one.advection,
            flux=drifting[f][1],
            ends=(hoister.condition(one.ends[0]), hoister.condition(one.ends[1])),
        )
        for f, one in enumerate(written)
        if one.ends
    )
    algebraic = tuple(f for f, one in enumerate(written) if one.is_algebraic)
    used = tuple(hoister.series)
    return (
        unique_equations(reaction, capacity, motions, algebraic, is_periodic, len(used), False),
        Coefficients(tuple(hoister.coefficients), in_cells, on_faces, used),
    )


class _Hoister:
    def __init__(
        self, fields: list[str], series: tuple[str, ...], definitions: Definitions
    ) -> None:
        self.names = {name: f"y{index}" for index, name in enumerate(fields)} | {"t": "t"}
        self.names |= {slope_of(name): f"g{index}" for index, name in enumerate(fields)}
        self.changing, self.expanded = {*self.names, *series}, definitions.expanded
        self.coefficients: list[Tree] = []
        self.series: list[str] = []
        self.first = 0  # of the coefficients of the present place

    def close_place(self) -> range:
        """Return the coefficients since the last call, which later terms cannot share."""
        place, self.first = range(self.first, len(self.coefficients)), len(self.coefficients)
        return place

    def term(self, text: str | None) -> Tree | None:
        return None if text is None else self._hoist(self.expanded(text))

    def moving_term(self, text: str | None, capacity_of: int | None = None) -> Tree | None:
        """Hoist a term, unless it depends on x alone: the table then has its cell averages."""
        if text is None or not self._is_static(self.expanded(text)):
            return self.term(text)
        return None if capacity_of is None else f"capacity{capacity_of}"

    def condition(self, written: tuple[Any, ...] | None) -> Condition | None:
        return Condition(written[0], *map(self._at_end, written[1:])) if written else None

    def _at_end(self, given: Any) -> Tree:
        tree = self.expanded(given) if type(given) is str else given
        if not self._is_static(tree):
            return self._hoist(tree)
        self.coefficients.append(tree)  # numbers too: a new boundary value compiles nothing
        return f"c{len(self.coefficients) - 1}"

    def _is_static(self, tree: Tree) -> bool:
        return names_of(tree).isdisjoint(self.changing)

    def _hoist(self, tree: Tree) -> Tree:
        if self._is_static(tree) and getattr(tree, "operation", None) not in CONDITIONS:
            if not names_of(tree):
                return float(evaluate(tree, {}))
            if tree not in self.coefficients[self.first :]:
                self.coefficients.append(tree)
            return f"c{self.coefficients.index(tree, self.first)}"
        if not isinstance(tree, Node):
            if (name := str(tree)) not in self.names:
                self.names[name] = f"s{len(self.series)}"
                self.series.append(name)
            return self.names[name]
        operands, inverted = tree.operands, tree.inverted
        # Only the start of a sum or a product can be taken out and leave its rounding as typed.
        if inverted and (count := len(list(itertools.takewhile(self._is_static, operands)))) > 1:
            start = Node(tree.operation, operands[:count], inverted[:count])
            operands, inverted = (start, *operands[count:]), (False, *inverted[count:])
        return Node(tree.operation, tuple(map(self._hoist, operands)), inverted)
