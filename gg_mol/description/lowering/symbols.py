"""The names in lowered expressions. They stand for a field, a slope or a coefficient by number."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from enum import Enum

from gg_mol.expressions.trees import Tree, names_of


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
        """Return the symbol."""
        symbol = super().__new__(cls, f"{quantity.value}{number}")
        symbol.quantity, symbol.number = quantity, number
        return symbol

    def __reduce__(self) -> tuple[type[Symbol], tuple[Quantity, int]]:
        return Symbol, (self.quantity, self.number)

    @property
    def is_static(self) -> bool:
        """Whether it stays the same throughout a run."""
        return self.quantity in (Quantity.COEFFICIENT, Quantity.PART, Quantity.CAPACITY)


TIME = Symbol(Quantity.TIME, 0)


def value(field: int) -> Symbol:
    """Return the symbol of a field."""
    return Symbol(Quantity.VALUE, field)


def slope(field: int, axis: int = 0) -> Symbol:
    """Return the symbol of a field's slope along an axis."""
    return Symbol(_SLOPES[axis], field)


def flux(field: int) -> Symbol:
    """Return the symbol of a field's flux, along the axis of the face that it is taken on."""
    return Symbol(Quantity.FLUX, field)


def symbols_in(trees: Iterable[Tree | None]) -> set[Symbol]:
    """Return the symbols that some trees use."""
    names = (name for tree in trees if tree is not None for name in names_of(tree))
    return {name for name in names if isinstance(name, Symbol)}


def fields_in(trees: Iterable[Tree | None]) -> set[int]:
    """Return the fields whose values, slopes or fluxes some trees use."""
    return {s.number for s in symbols_in(trees) if s.quantity in _OF_A_FIELD}


def fluxes_in(trees: Iterable[Tree | None]) -> set[int]:
    """Return the fields whose fluxes some trees use."""
    return {s.number for s in symbols_in(trees) if s.quantity is Quantity.FLUX}


def scalars_in(trees: Iterable[Tree | None]) -> set[Symbol]:
    """Return the lumped unknowns and the reductions that some trees use."""
    return {s for s in symbols_in(trees) if s.quantity in _SCALARS}


def unknowns_in(trees: Collection[Tree | None]) -> list[Symbol]:
    """Return the fields and the lumped unknowns on which some trees depend at their own place."""
    lumped = (s for s in scalars_in(trees) if s.quantity is Quantity.LUMPED)
    return sorted([*map(value, fields_in(trees)), *lumped], key=lambda symbol: symbol.number)


def uses_state(tree: Tree | None) -> bool:
    """Say whether a tree depends on any unknown."""
    return any(s.quantity in (*_OF_A_FIELD, *_SCALARS) for s in symbols_in([tree]))


def slopes_in(trees: Iterable[Tree | None], axis: int | None = None) -> set[int]:
    """Return the fields whose slopes some trees use, along one axis or along any."""
    wanted = _SLOPES if axis is None else _SLOPES[axis : axis + 1]
    return {symbol.number for symbol in symbols_in(trees) if symbol.quantity in wanted}
