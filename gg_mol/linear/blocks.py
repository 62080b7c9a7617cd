"""Small matrices with a row and a column for each field, one matrix in each lane.

A `Sparse` block lives in registers, and its algebra is unrolled over its entries. Where that would
take too long to compile, a `Dense` block lives in memory and its algebra loops.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from gg_mol.compiler.flow import Variable, loop, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory, Repeated, Row, Vectors, scratch
from gg_mol.compiler.operands import Number, Operand, mapped, operation

Entries = tuple[tuple[int, int], ...]

LOWER, DIAGONAL, UPPER = range(3)

_MOST_UNROLLED = 100  # multiplications in a product of two blocks


class Block(Operand):
    """A square matrix, with ``+``, ``-`` and ``@``."""

    size: int

    @classmethod
    def apply(cls, name: str, *blocks: Number) -> Number:
        """Multiply, or work entry by entry."""
        return cls.product(*blocks) if name == "matmul" else cls.mapped(operation(name), *blocks)

    @classmethod
    def product(cls, a: Number, b: Number) -> Block:
        """Return the matrix product."""
        raise NotImplementedError

    def times(self, vector: Row, plus: Row | None = None) -> Row:
        """Return the product with a vector, added to another."""
        raise NotImplementedError

    def inverted(self, order: Sequence[int]) -> tuple[Block, Row]:
        """Return the inverse and the pivots."""
        raise NotImplementedError

    def entry(self, f: int, g: int) -> Number:
        """Return that in a row and a column."""
        raise NotImplementedError


class Sparse(Block):
    """A block with the given entries, by (row, column). Sums run in the order of the entries."""

    rank = 4

    def __init__(self, size: int, entries: dict[tuple[int, int], Number]) -> None:
        self.size, self.entries = size, entries

    @classmethod
    def diagonal(cls, size: int, value: Number) -> Sparse:
        """Return a multiple of the identity."""
        return cls(size, {(f, f): value for f in range(size)})

    @classmethod
    def mapped(cls, function: Callable[..., Number], *blocks: Number) -> Sparse:
        """Call a linear `function` on the corresponding entries."""
        every = cast(tuple[Sparse, ...], blocks)
        return cls(every[0].size, mapped(function, *(block.entries for block in every)))

    @classmethod
    def product(cls, a: Number, b: Number) -> Sparse:
        """Return the matrix product."""
        assert isinstance(a, Sparse) and isinstance(b, Sparse)
        entries: dict[tuple[int, int], Number] = {}
        for ((f, k), x), ((j, g), y) in itertools.product(a.entries.items(), b.entries.items()):
            if k == j:
                entries[f, g] = entries.get((f, g), 0) + x * y
        return cls(a.size, entries)

    def times(self, vector: Row, plus: Row | None = None) -> Row:
        """Return the product with a vector, added to another."""
        result: list[Number] = [0] * self.size if plus is None else list(plus)
        for (f, g), entry in self.entries.items():
            result[f] += entry * vector[g]
        return Row(result)

    def entry(self, f: int, g: int) -> Number:
        """Return that in a row and a column."""
        return self.entries.get((f, g), 0.0)

    def inverted(self, order: Sequence[int]) -> tuple[Sparse, Row]:
        """Return the inverse and the pivots, by Gauss-Jordan elimination in the given order."""
        a, pivots = dict(self.entries), {}
        for k in order:
            pivots[k], a[k, k] = a[k, k], 1
            columns, scale = [g for f, g in a if f == k], 1.0 / pivots[k]
            a |= {(k, g): a[k, g] * scale for g in columns}
            for f in [f for f, g in a if g == k != f]:
                multiplier, a[f, k] = a[f, k], 0
                a |= {(f, g): a.get((f, g), 0) - multiplier * a[k, g] for g in columns}
        return Sparse(self.size, a), Row(pivots[k] for k in range(self.size))


def sum_of(blocks: Iterable[Sparse]) -> Sparse:
    """Return the sum of one or more blocks."""
    return Sparse.mapped(lambda *entries: sum(entries), *blocks)


class Dense(Block):
    """A block in memory, row by row."""

    rank = 5

    def __init__(self, memory: Memory) -> None:
        self.memory, self.size, self.width = memory, memory.items, memory.width

    def new(self) -> Dense:
        """Return room for another."""
        return Dense(scratch(self.size, self.size, self.width))

    def assign(self, block: Number) -> Dense:
        """Copy either kind of block into this one."""
        for position in loop(self.size**2):
            self.memory.write(
                position, block.memory.read(position) if isinstance(block, Dense) else 0
            )
        for (f, g), entry in getattr(block, "entries", {}).items():
            self.memory.write(f * self.size + g, entry)
        return self

    @classmethod
    def mapped(cls, function: Callable[..., Number], *blocks: Number) -> Dense:
        """Call `function` on the corresponding entries."""
        result = next(block for block in blocks if isinstance(block, Dense)).new()

        def entry(position: int, of_sparse: Callable[[Sparse], Number]) -> None:
            every = cast(tuple[Dense | Sparse, ...], blocks)
            parts = (
                b.memory.read(position) if isinstance(b, Dense) else of_sparse(b) for b in every
            )
            result.memory.write(position, function(*parts))

        for position in loop(result.size**2):
            entry(position, lambda _: 0)
        for f, g in dict.fromkeys(key for b in blocks for key in getattr(b, "entries", ())):
            entry(f * result.size + g, lambda block: block.entries.get((f, g), 0))
        return result

    @classmethod
    def product(cls, a: Number, b: Number) -> Dense:
        """Return the matrix product. A sparse factor stays sparse."""
        result = next(block for block in (a, b) if isinstance(block, Dense)).new()
        size = result.size
        if isinstance(a, Dense) and isinstance(b, Sparse):
            transposed = Sparse(size, {(g, f): entry for (f, g), entry in b.entries.items()})
            for f in loop(size):
                result.memory[f] = transposed.times(a.memory[f])
        elif isinstance(a, Sparse) and isinstance(b, Dense):
            for g in loop(size):
                column = Row(b.memory.shifted(g).read(f * size) for f in range(size))
                for f, entry in enumerate(a.times(column)):
                    result.memory.shifted(g).write(f * size, entry)
        else:
            _multiply(cast(Dense, a).memory, cast(Dense, b).memory, result.memory)
        return result

    def times(self, vector: Row, plus: Row | None = None) -> Row:
        """Return the product with a vector, added to another."""
        result = scratch(1, self.size, self.width)
        for f in loop(self.size):
            result.write(f, sum(self.memory[f] * vector))
        return result[0] if plus is None else result[0] + plus

    def entry(self, f: int, g: int) -> Number:
        """Return that in a row and a column."""
        return self.memory.read(f * self.size + g)

    def inverted(self, order: Sequence[int]) -> tuple[Dense, Row]:
        """Return the inverse and the pivots, by Gauss-Jordan elimination in the fields' order."""
        result, pivots = self.new().assign(self), scratch(1, self.size, self.width)
        _invert(result.memory, pivots)
        return result, pivots[0]


@Kernel
def _multiply(a: Memory, b: Memory, out: Memory) -> None:
    """Multiply by square tiles that fit in the registers. The last ones overlap the others."""
    size = a.items
    side = min(5 if a.width >= 8 else 3, size)
    places, tiles = list(itertools.product(range(side), repeat=2)), -(-size // side)
    for across in loop(tiles):
        for down in loop(tiles):
            f, g = (np.minimum(tile * side, size - side) for tile in (down, across))
            rows, columns, corner = a.shifted(f * size), b.shifted(g), out.shifted(f * size + g)
            total = Variable(Row([0.0] * len(places)), a.width)
            for k in loop(size):
                left = [rows.shifted(k).read(i * size) for i in range(side)]
                right = [columns.shifted(k * size).read(j) for j in range(side)]
                total.value += Row(left[i] * right[j] for i, j in places)
            for (i, j), entry in zip(places, total.value, strict=True):
                corner.write(i * size + j, entry)


@Kernel
def _invert(a: Memory, pivots: Memory) -> None:
    for k in loop(size := a.items):
        pivots.write(k, pivot := a.read(k * size + k))
        a.write(k * size + k, 1)
        a[k] = scaled = a[k] * (1 / pivot)
        for f in loop(size):

            @when(f != k)
            def _() -> None:
                multiplier = a.read(f * size + k)
                a.write(f * size + k, 0)
                a[f] -= multiplier * scaled


class _DenseVariable(Variable[Block]):
    def __init__(self, initial: Block, width: int) -> None:
        self.initial = initial
        self._block = Dense(scratch(initial.size, initial.size, width)).assign(initial)

    @property
    def value(self) -> Block:
        return self._block

    @value.setter
    def value(self, new: Block) -> None:
        self._block.assign(new)


@dataclass(frozen=True)
class Shape:
    """The entries that some blocks can have; None for dense ones."""

    size: int
    entries: Entries | None

    @functools.cached_property
    def vectors(self) -> int:
        """How many a block takes in memory."""
        return self.size**2 if self.entries is None else len(self.entries)

    def within(self, room: Vectors, start: int) -> Blocks:
        """Return the blocks that lie in `room` from the vector `start` on. For kernels."""
        shape = (self.size, self.size) if self.entries is None else (self.vectors,)
        return Blocks(self, cast(Memory, room).part(start, *shape))

    def block(self, stored: Memory | Row) -> Block:
        """Return the block that a row of its `Blocks` holds."""
        if isinstance(stored, Memory):
            return Dense(stored)
        return Sparse(self.size, dict(zip(self.entries or (), stored, strict=True)))

    def variable(self, initial: Sparse, width: int) -> Variable[Block]:
        """Return a variable that can hold any such block."""
        if self.entries is None:
            return _DenseVariable(initial, width)
        entries = {entry: 0.0 for entry in self.entries} | initial.entries
        return Variable(Sparse(self.size, mapped(_as_float, entries)), width)


def _as_float(entry: Number) -> Number:
    return float(entry) if type(entry) is int else entry


class Blocks(NamedTuple):
    """A block for each row, in memory."""

    shape: Shape
    memory: Memory | Repeated

    def load(self, row: int) -> Block:
        """Read a row's block."""
        return self.shape.block(cast(Memory | Row, self.memory[row]))

    def store(self, row: int, block: Block) -> None:
        """Write a row's block."""
        if self.shape.entries is None:
            Dense(cast(Memory, self.memory[row])).assign(block)
        else:
            entries = cast(Sparse, block).entries
            assert entries.keys() <= set(self.shape.entries), "the pattern lacks an entry"
            self.memory[row] = Row(entries.get(entry, 0) for entry in self.shape.entries)


class Tridiagonal(NamedTuple):
    """A matrix in which a cell's rows touch the cell to its left, itself, and that to its right.

    `room` has all the lower blocks, then the diagonal ones, and then the upper ones. With a pattern
    that is `widened` it has one more kind a side, and is solved by way of `paired`.
    """

    pattern: Pattern
    rows: int
    room: Vectors

    @classmethod
    def new(cls, pattern: Pattern, rows: int, width: int) -> Tridiagonal:
        """Return room for a matrix."""
        vectors = sum([shape.vectors for shape in pattern.blocks])
        return cls(pattern, rows, Vectors.empty(rows * vectors, 1, width))

    def blocks(self, which: int) -> Blocks:
        """Return the `LOWER`, the `DIAGONAL` or the `UPPER` blocks."""
        before = sum(shape.vectors for shape in self.pattern.blocks[:which])
        return self.pattern.blocks[which].within(self.room, before * self.rows)

    def load(self, row: int) -> list[Sparse]:
        """Read a row's three blocks."""
        return [cast(Sparse, self.blocks(which).load(row)) for which in range(3)]

    def store(self, row: int, *blocks: Sparse) -> None:
        """Write a row's blocks."""
        for which, block in enumerate(blocks):
            self.blocks(which).store(row, block)


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of a block-tridiagonal matrix, and of its factors.

    Attributes
    ----------
    blocks : tuple of Shape
        Lower, diagonal and upper.
    filled, coupled, reaching : Shape
        Of an inverse; of its rows for the fields that reach into other cells; and of their columns
        in those rows.
    order : tuple of int
        The fields, those first that need not wait for another cell.
    algebraic : tuple of int
        The fields whose rows get no shift.
    is_cyclic : bool
        Whether the first and the last cell are neighbours.
    """

    blocks: tuple[Shape, ...]
    filled: Shape
    coupled: Shape
    reaching: Shape
    order: tuple[int, ...]
    algebraic: tuple[int, ...]
    is_cyclic: bool

    @property
    def offsets(self) -> range:
        """How far the cell of each of the `blocks` lies from that of the row."""
        return range(-(len(self.blocks) // 2), len(self.blocks) // 2 + 1)

    def widened(self, before: Entries, after: Entries) -> Pattern:
        """Return it with blocks for the second cell on each side."""
        first, last = (Shape(self.filled.size, entries) for entries in (before, after))
        return replace(self, blocks=(first, *self.blocks, last))

    @staticmethod
    @functools.lru_cache(maxsize=1024)
    def of(
        size: int,
        lower: Entries,
        diagonal: Entries,
        upper: Entries,
        algebraic: tuple[int, ...],
        is_cyclic: bool,
    ) -> Pattern:
        """Return the one Pattern with these entries, so that models can share their solver."""
        reaching = {f for f, _ in (*lower, *upper)}
        order = tuple(sorted(range(size), key=reaching.__contains__))
        filled, products = {*lower, *diagonal, *upper}, 0
        for via in range(size):
            into, onto = [f for f, g in filled if g == via], [g for f, g in filled if f == via]
            filled |= set(itertools.product(into, onto))
        for via in range(size):
            products += sum(g == via for _, g in filled) * sum(f == via for f, _ in filled)
        entries = tuple(sorted(filled, key=lambda entry: (entry[0], order.index(entry[1]))))
        rows = tuple(entry for entry in entries if entry[0] in reaching)
        factors = entries, rows, tuple(entry for entry in rows if entry[1] in reaching)
        is_dense = products > _MOST_UNROLLED
        inverse, coupled, square = (Shape(size, None if is_dense else found) for found in factors)
        blocks = tuple(Shape(size, e) for e in (lower, diagonal, upper))
        return Pattern(blocks, inverse, coupled, square, order, algebraic, is_cyclic)
