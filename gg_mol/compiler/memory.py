"""Arrays, as a kernel sees them."""

from __future__ import annotations

import ctypes
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from llvmlite import ir

from gg_mol.compiler.operands import Number, Operand, is_exactly, mapped, operation
from gg_mol.compiler.values import FLOAT, INTEGER, LINE, SINGLE, Value, as_value, computed, current

_ADDRESS = ctypes.addressof
_FIRST_BYTE: Callable[..., ctypes.c_char] = ctypes.c_char.from_buffer


def address_of(array: np.ndarray) -> int:
    if array.flags.carray and array.size:  # this takes a third of the other's time
        return _ADDRESS(_FIRST_BYTE(array))
    assert array.size < 2 or array.strides[-1] == 8
    return int(array.__array_interface__["data"][0])


class Vectors(np.ndarray):
    """An array of shape (..., items, lanes). A kernel reads its last two axes as one `Row`."""

    address = 0  # cached by `empty`; 0 in a view

    @classmethod
    def empty(cls, *shape: int, zeroed: bool = False) -> Vectors:
        """Return an array that starts on a line of the cache. With four axes, it holds states."""
        size, strides = math.prod(shape), None
        if len(shape) == 4:  # an odd stride keeps the states out of each other's cache sets
            count, rows, items, width = shape
            size, row = count * (rows | 1) * items * width, 8 * items * width
            strides = (rows | 1) * row, row, 8 * width, 8
        buffer = (np.zeros if zeroed else np.empty)(size + LINE // 8)
        start = _ADDRESS(_FIRST_BYTE(buffer))
        vectors = np.ndarray.__new__(cls, shape, float, buffer, -start % LINE, strides)
        vectors.address = start + -start % LINE
        return vectors

    @classmethod
    def of_singles(cls, rows: int, items: int, width: int) -> Vectors:
        """Return zeros in single precision, for numbers that are read often and need few digits."""
        buffer = cls.empty(-(-rows // 2), items, width, zeroed=True)
        singles = np.ndarray.__new__(cls, (rows, items, width), np.float32, buffer)
        singles.address = buffer.address
        return singles


class Row(Operand):
    """A few values on which arithmetic works item by item."""

    rank = 3

    def __init__(self, items: Iterable[Number]) -> None:
        self.items = list(items)

    @classmethod
    def mapped(cls, function: Callable[..., Number], *rows: Number) -> Row:
        return cls(mapped(function, *(cast(Row, row).items for row in rows)))

    @classmethod
    def apply(cls, name: str, *operands: Number) -> Row:
        size = max(len(operand.items) for operand in operands if isinstance(operand, Row))
        lists = [o.items if isinstance(o, Row) else [o] * size for o in operands]
        return cls(map(operation(name), *lists))

    def __iter__(self) -> Iterator[Number]:
        return iter(self.items)

    def __getitem__(self, index: int) -> Number:
        return self.items[index]


@dataclasses.dataclass(frozen=True, eq=False)
class Memory:
    """An array in a kernel. Index it as in NumPy, down to a Value, or to a Row of `Vectors`."""

    pointer: Value
    kind: ir.Type = FLOAT
    strides: tuple[int, ...] = (1,)  # in numbers, for each axis that is indexed
    items: int = 1  # with `width`, the last two axes of `Vectors`
    width: int = 0
    picked: Sequence[int] = ()  # if any, the only items that a Row is read with

    def __getitem__(self, index: int | tuple[int, int]) -> Any:  # as in NumPy, the axes decide
        if isinstance(index, tuple):
            return self[index[0]][index[1]]
        rest = self._at(index)
        if rest.strides:
            return rest
        return Row(map(rest.read, self.picked or range(self.items))) if self.width else rest.read(0)

    def __setitem__(self, index: int, value: Number | list[Number]) -> None:
        rest = self._at(index)
        values = value if isinstance(value, Row | list) else [value] * self.items
        for item, number in zip(range(self.items), values, strict=True):
            rest.write(item, number)

    def read(self, position: int) -> Value:
        """Load the number or vector at a flat position, which counts through all the axes."""
        trace, kind = current(), ir.VectorType(self.kind, self.width) if self.width else self.kind
        pointer = self._after(position * (self.width or 1))
        found = Value(trace.builder.load(pointer.code, typ=kind, align=self._bytes), trace.depth)
        return as_value(found, FLOAT) if self.kind is SINGLE else found

    def write(self, position: int, value: Number) -> None:
        number = as_value(value, FLOAT) if self.kind is SINGLE else value
        code, place = as_value(number, self.kind, self.width).code, position * (self.width or 1)
        current().builder.store(code, self._after(place).code, align=self._bytes)

    @property
    def _bytes(self) -> int:
        return 4 if self.kind is SINGLE else 8

    def write_hoisted(self, position: int, word: Value) -> None:
        """Write a word that nothing else changes, before any loop that it does not depend on."""
        place = self._after(position).code
        current().once(object(), word.depth, lambda builder, _: builder.store(word.code, place, 8))

    def numbers(self, index: int) -> Memory:
        """Return the array from `index` on, viewed as single numbers."""
        return Memory(self._at(index).pointer)

    def lanes(self, position: int) -> Memory:
        """Return the vector at a flat position, viewed as single numbers."""
        return Memory(self.shifted(position).pointer)

    def shifted(self, position: int) -> Memory:
        """Return the same array, as if it began at a flat position."""
        return dataclasses.replace(self, pointer=self._after(position * (self.width or 1)))

    def part(self, start: int, *shape: int) -> Memory:
        """Return the vectors from the row `start` on, as rows that each have this `shape`."""
        strides = tuple(math.prod(shape[axis:]) * self.width for axis in range(len(shape)))
        return Memory(self._at(start).pointer, FLOAT, strides, shape[-1], self.width)

    def _at(self, index: int) -> Memory:
        pointer = self._after(index * self.strides[0])
        return Memory(pointer, self.kind, self.strides[1:], self.items, self.width)

    def _after(self, offset: int) -> Value:
        if is_exactly(offset, 0):
            return self.pointer
        return computed(_element, self.pointer, as_value(offset, INTEGER), self._bytes)


class Repeated(NamedTuple):
    """`Vectors` with a single row, which stands for every row and so stays in the cache."""

    row: Memory | Vectors | list[Number]

    def __getitem__(self, index: object) -> Row:  # type: ignore[override]
        return cast(Row, self.row[0])

    def __setitem__(self, index: object, value: Number) -> None:
        self.row[0] = value


def _element(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value, size: int) -> ir.Value:
    return builder.gep(pointer, [offset], source_etype=FLOAT if size == 8 else SINGLE)


def scratch(rows: int, items: int, width: int) -> Memory:
    """Return memory for `Vectors` of this shape, which lasts until the kernel returns."""
    pointer = Value(current().reserve(8 * rows * items * width), 0)
    return Memory(pointer, FLOAT, (items * width,), items, width)
