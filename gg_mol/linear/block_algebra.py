"""Blocks: small matrices with a row and a column for each field, one matrix in each lane.

A `Sparse` block lives in registers, and its algebra is unrolled over its entries. Where that would
take too long to compile, a `Dense` block lives in memory and its algebra loops. Both have ``+``,
``-`` and ``@``; ``times(vector, plus)``, which is ``block @ vector + plus``; and `inverted`.
"""

from __future__ import annotations

import copy
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np

from gg_mol.checks import Array, Indices
from gg_mol.compiler.flow import Variable, loop, when
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Memory, Repeated, Row, Vectors, scratch
from gg_mol.compiler.operands import Number, Operand, mapped, operation

if TYPE_CHECKING:
    from scipy import sparse

Entries = tuple[tuple[int, int], ...]  # the rows and columns that a block has

_MOST_UNROLLED = 100  # multiplications in a product of two blocks


class Sparse(Operand):
    """A block with the given entries, by (row, column). Sums run in the order of the entries."""

    rank = 4

    def __init__(self, size: int, entries: dict[tuple[int, int], Number]) -> None:
        self.size, self.entries = size, entries

    @classmethod
    def diagonal(cls, size: int, value: Number) -> Sparse:
        return cls(size, {(f, f): value for f in range(size)})

    @classmethod
    def apply(cls, name: str, *blocks: Number) -> Number:
        return cls.product(*blocks) if name == "matmul" else cls.mapped(operation(name), *blocks)

    @classmethod
    def mapped(cls, function: Callable[..., Number], *blocks: Number) -> Sparse:
        """Call a linear `function` on the corresponding entries."""
        every = cast(tuple[Sparse, ...], blocks)
        return cls(every[0].size, mapped(function, *(block.entries for block in every)))

    @classmethod
    def product(cls, a: Number, b: Number) -> Sparse:
        assert isinstance(a, Sparse) and isinstance(b, Sparse)
        entries: dict[tuple[int, int], Number] = {}
        for ((f, k), x), ((j, g), y) in itertools.product(a.entries.items(), b.entries.items()):
            if k == j:
                entries[f, g] = entries.get((f, g), 0) + x * y
        return cls(a.size, entries)

    def times(self, vector: Row, plus: Row | None = None) -> Row:
        result: list[Number] = [0] * self.size if plus is None else list(plus)
        for (f, g), entry in self.entries.items():
            result[f] += entry * vector[g]
        return Row(result)

    def entry(self, f: int, g: int) -> Number:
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
    return Sparse.mapped(lambda *entries: sum(entries), *blocks)


class Dense(Operand):
    """A block in memory, row by row."""

    rank = 5

    def __init__(self, memory: Memory) -> None:
        self.memory, self.size, self.width = memory, memory.items, memory.width

    def new(self) -> Dense:
        return Dense(scratch(self.size, self.size, self.width))

    def assign(self, block: Number) -> Dense:
        """Copy either kind of block into this one."""
        for position in loop(self.size**2):
            number = block.memory.read(position) if isinstance(block, Dense) else 0
            self.memory.write(position, number)
        for (f, g), entry in getattr(block, "entries", {}).items():
            self.memory.write(f * self.size + g, entry)
        return self

    @classmethod
    def apply(cls, name: str, *blocks: Number) -> Number:
        return cls.product(*blocks) if name == "matmul" else cls.mapped(operation(name), *blocks)

    @classmethod
    def mapped(cls, function: Callable[..., Number], *blocks: Number) -> Dense:
        result = next(block for block in blocks if isinstance(block, Dense)).new()

        def fill(at: int, of_sparse: Callable[[Sparse], Number]) -> None:
            every = cast(tuple[Block, ...], blocks)
            parts = (b.memory.read(at) if isinstance(b, Dense) else of_sparse(b) for b in every)
            result.memory.write(at, function(*parts))

        for position in loop(result.size**2):
            fill(position, lambda _: 0)
        for f, g in dict.fromkeys(key for b in blocks for key in getattr(b, "entries", ())):
            fill(f * result.size + g, lambda block: block.entries.get((f, g), 0))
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
        result = scratch(1, self.size, self.width)
        for f in loop(self.size):
            result.write(f, sum(self.memory[f] * vector))
        return result[0] if plus is None else result[0] + plus

    def entry(self, f: int, g: int) -> Number:
        return self.memory.read(f * self.size + g)

    def inverted(self, order: Sequence[int]) -> tuple[Dense, Row]:
        """Return the inverse and the pivots, by Gauss-Jordan elimination in the fields' order."""
        result, pivots = self.new().assign(self), scratch(1, self.size, self.width)
        _invert(result.memory, pivots)
        return result, pivots[0]


Block: TypeAlias = Sparse | Dense


@Kernel
def _multiply(a: Memory, b: Memory, out: Memory) -> None:
    """Multiply by square tiles that fit in the registers. The last ones overlap the others."""
    size = a.items
    side = min(5 if a.width >= 8 else 3, size)
    places, tiles = list(itertools.product(range(side), repeat=2)), -(-size // side)
    for tile_column in loop(tiles):
        for tile_row in loop(tiles):
            f, g = (np.minimum(tile * side, size - side) for tile in (tile_row, tile_column))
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
    """The entries that a kind of block can have; None if it is dense."""

    size: int
    entries: Entries | None

    @classmethod
    def of_inverse(cls, size: int, entries: Entries, order: Sequence[int]) -> Shape:
        """Return the shape of the inverse of a block, with each row's columns in the given order.

        It is the transitive closure of the `entries`, or dense if that is too much to unroll.
        """
        filled = set(entries)
        for k in range(size):
            rows, columns = [f for f, g in filled if g == k], [g for f, g in filled if f == k]
            filled |= set(itertools.product(rows, columns))
        in_row = Counter(f for f, _ in filled)
        if sum(in_row[g] for _, g in filled) > _MOST_UNROLLED:
            return cls(size, None)
        return cls(size, tuple(sorted(filled, key=lambda entry: (entry[0], order.index(entry[1])))))

    def restricted(self, keeps: Callable[[int, int], bool]) -> Shape:
        """Return the shape with only some rows and columns. A dense one stays dense."""
        return Shape(self.size, self.entries and tuple(at for at in self.entries if keeps(*at)))

    @functools.cached_property
    def vectors(self) -> int:
        """The number of vectors that a block takes in memory."""
        return self.size**2 if self.entries is None else len(self.entries)

    def within(self, storage: Vectors, start: int) -> Blocks:
        """Return the blocks that lie in `storage` from the vector `start` on. For kernels."""
        shape = (self.size, self.size) if self.entries is None else (self.vectors,)
        return Blocks(self, cast(Memory, storage).part(start, *shape))

    def block(self, stored: Memory | Row) -> Block:
        if isinstance(stored, Memory):
            return Dense(stored)
        return Sparse(self.size, dict(zip(self.entries or (), stored, strict=True)))

    def variable(self, initial: Sparse, width: int) -> Variable[Block]:
        if self.entries is None:
            return _DenseVariable(initial, width)
        # A Variable would take an int for a constant.
        entries = dict.fromkeys(self.entries, 0) | initial.entries
        floats = {at: float(a) if type(a) is int else a for at, a in entries.items()}
        return Variable(Sparse(self.size, floats), width)


class Blocks(NamedTuple):
    """A block for each row, in memory."""

    shape: Shape
    memory: Memory | Repeated

    def load(self, row: int) -> Block:
        return self.shape.block(cast(Memory | Row, self.memory[row]))

    def store(self, row: int, block: Block) -> None:
        if self.shape.entries is None:
            Dense(cast(Memory, self.memory[row])).assign(block)
        else:
            entries = cast(Sparse, block).entries
            assert entries.keys() <= set(self.shape.entries), "the pattern lacks an entry"
            self.memory[row] = Row(entries.get(entry, 0) for entry in self.shape.entries)


class CompressedColumns:
    """Converts the compiled solvers' matrices of one pattern to SciPy's format CSC.

    ``numbers_of(matrix)`` returns a matrix's numbers, and `rows` and `columns` say where each
    belongs. A number with a negative row or column is left out.
    """

    def __init__(
        self, size: int, rows: Indices, columns: Indices, numbers_of: Callable[[Any], Array]
    ) -> None:
        from scipy import sparse

        keys, inside = columns * size + rows, np.flatnonzero((rows >= 0) & (columns >= 0))
        self._order = order = inside[np.argsort(keys[inside], kind="stable")]
        starts = np.searchsorted(columns[order], np.arange(size + 1)).astype(np.int32)
        ones = np.broadcast_to(1.0, len(order))
        self._blank = sparse.csc_array((ones, rows[order].astype(np.int32), starts), (size, size))
        self._numbers_of = numbers_of
        # Along a short periodic axis, two neighbours are one cell.
        self._has_repeats = not np.diff(keys[order]).all()

    def ones(self) -> sparse.csc_array:
        matrix = self._with(np.ones(len(self._order)))
        matrix.data[:] = 1
        return matrix

    def filled(self, matrix: object) -> sparse.csc_array:
        return self._with(self._numbers_of(matrix).take(self._order))

    def _with(self, entries: Array) -> sparse.csc_array:
        matrix = copy.copy(self._blank)  # the constructor's checks take longer than all else
        matrix.data = entries
        matrix.indices, matrix.indptr = matrix.indices.copy(), matrix.indptr.copy()
        if self._has_repeats:
            matrix.sum_duplicates()
        return matrix
