"""The names in lowered expressions, and the rewriting of users' expressions in them.

A `Symbol` stands for a field, a slope or a coefficient by its number. Each part of an expression
that depends only on position and parameters is *hoisted* out as a coefficient, which the code reads
at run time, and so is each number. Models that differ only in those therefore share their code.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import Enum

from gg_mol.expressions.parser import COORDINATES, flux_of, slope_of
from gg_mol.expressions.trees import CONDITIONS, Node, Tree, constant_of, is_node, names_of


class Quantity(Enum):
    """What a symbol stands for."""

    VALUE = "y"  # of a field
    X_SLOPE = "g"  # of a field
    Y_SLOPE = "h"
    FLUX = "F"  # of a field
    LUMPED = "z"  # these are numbered after the fields
    REDUCED = "q"  # the value of a Reduction
    SERIES = "s"
    TIME = "t"
    COEFFICIENT = "c"
    PART = "p"  # of a diffusivity, in one layer
    CAPACITY = "capacity"  # of a field: the cell averages of one that depends on x alone


_SLOPES = (Quantity.X_SLOPE, Quantity.Y_SLOPE)
_OF_A_FIELD = (Quantity.VALUE, *_SLOPES, Quantity.FLUX)
_SCALARS = (Quantity.LUMPED, Quantity.REDUCED)


class Symbol(str):
    """A name in a lowered tree: a `quantity`, and the `number` of its field, series or such."""

    quantity: Quantity
    number: int

    def __new__(cls, quantity: Quantity, number: int) -> Symbol:
        symbol = super().__new__(cls, f"{quantity.value}{number}")
        symbol.quantity, symbol.number = quantity, number
        return symbol

    def __reduce__(self) -> tuple[type[Symbol], tuple[Quantity, int]]:
        return Symbol, (self.quantity, self.number)

    @property
    def is_static(self) -> bool:
        return self.quantity in (Quantity.COEFFICIENT, Quantity.PART, Quantity.CAPACITY)


TIME = Symbol(Quantity.TIME, 0)


def value(field: int) -> Symbol:
    return Symbol(Quantity.VALUE, field)


def slope(field: int, axis: int = 0) -> Symbol:
    return Symbol(_SLOPES[axis], field)


def flux(field: int) -> Symbol:
    """Return the symbol of a field's flux, along the axis of the face that it is taken on."""
    return Symbol(Quantity.FLUX, field)


def symbols_in(trees: Iterable[Tree | None]) -> set[Symbol]:
    names = (name for tree in trees if tree is not None for name in names_of(tree))
    return {name for name in names if isinstance(name, Symbol)}


def fields_in(trees: Iterable[Tree | None]) -> set[int]:
    """Return the fields whose values, slopes or fluxes some trees use."""
    return {s.number for s in symbols_in(trees) if s.quantity in _OF_A_FIELD}


def fluxes_in(trees: Iterable[Tree | None]) -> set[int]:
    return {s.number for s in symbols_in(trees) if s.quantity is Quantity.FLUX}


def scalars_in(trees: Iterable[Tree | None]) -> set[Symbol]:
    """Return the lumped unknowns and the reductions that some trees use."""
    return {s for s in symbols_in(trees) if s.quantity in _SCALARS}


def unknowns_in(trees: Collection[Tree | None]) -> list[Symbol]:
    """Return the fields and the lumped unknowns on which some trees depend at their own place."""
    lumped = (s for s in scalars_in(trees) if s.quantity is Quantity.LUMPED)
    return sorted([*map(value, fields_in(trees)), *lumped], key=lambda symbol: symbol.number)


def uses_state(tree: Tree | None) -> bool:
    return any(s.quantity in (*_OF_A_FIELD, *_SCALARS) for s in symbols_in([tree]))


def slopes_in(trees: Iterable[Tree | None], axis: int | None = None) -> set[int]:
    """Return the fields whose slopes some trees use, along one axis or along any."""
    wanted = _SLOPES if axis is None else _SLOPES[axis : axis + 1]
    return {symbol.number for symbol in symbols_in(trees) if symbol.quantity in wanted}


class Hoister:
    """Rewrites trees in symbols, for one place after the other: cells, faces, and the boundary."""

    def __init__(
        self, fields: Sequence[str], series: Iterable[str], scalars: Mapping[str, Symbol]
    ) -> None:
        self.coefficients: dict[Symbol, Tree] = {}  # what each stands for, in the user's names
        self.series: list[str] = []  # the names of those that are used
        self._symbols = {"t": TIME, **scalars}
        for f, name in enumerate(fields):
            self._symbols |= {name: value(f), flux_of(name): flux(f)}
            self._symbols |= {slope_of(name, a): slope(f, a) for a in range(len(COORDINATES))}
        self._changing = {*self._symbols, *series}
        self._first = 0  # of the coefficients of the present place
        self._known: dict[Tree, Tree] = {}

    def close_place(self) -> dict[Symbol, Tree]:
        """Return the coefficients since the last call, which later terms cannot share."""
        place = dict(itertools.islice(self.coefficients.items(), self._first, None))
        self._first, self._known = len(self.coefficients), {}
        return place

    def is_static(self, tree: Tree) -> bool:
        """Say whether a tree stays the same throughout a run."""
        return names_of(tree).isdisjoint(self._changing)

    def new_coefficient(self, tree: Tree) -> Symbol:
        symbol = Symbol(Quantity.COEFFICIENT, len(self.coefficients))
        self.coefficients[symbol] = tree if (number := constant_of(tree)) is None else number
        return symbol

    def new_series(self, name: str) -> Symbol:
        symbol = self._symbols[name] = Symbol(Quantity.SERIES, len(self.series))
        self.series.append(name)
        return symbol

    def hoisted(self, tree: Tree) -> Tree:
        """Return a tree in symbols. Equal parts stay equal, so that they are computed once."""
        # Two numbers that happen to be equal are still two coefficients.
        if not names_of(tree) or tree not in self._known:
            self._known[tree] = self._new(tree)
        return self._known[tree]

    def declare(self, symbols: Mapping[str, Symbol]) -> None:
        """Give symbols to some names, which are then never hoisted."""
        self._symbols |= symbols
        self._changing |= symbols.keys()

    def _new(self, tree: Tree) -> Tree:
        if self.is_static(tree) and not is_node(tree, *CONDITIONS):
            return self.new_coefficient(tree)
        if not isinstance(tree, Node):
            return self._symbols.get(str(tree)) or self.new_series(str(tree))
        operands, inverted = tree.operands, tree.inverted
        exponent = constant_of(operands[1]) if tree.operation == "power" else None
        if exponent is not None and exponent % 0.5 == 0:  # far quicker than a general power
            return Node("power", (self.hoisted(operands[0]), exponent))
        # Only the start of a sum or a product can be taken out and leave its rounding as typed.
        if inverted and (count := len(list(itertools.takewhile(self.is_static, operands)))) > 1:
            start = Node(tree.operation, operands[:count], inverted[:count])
            operands, inverted = (start, *operands[count:]), (False, *inverted[count:])
        return Node(tree.operation, tuple(map(self.hoisted, operands)), inverted)
