"""How arguments reach compiled code: as a form, which is fixed in it, and words that it reads.

An argument is a float, an int, an array, or a tuple of arguments; a NamedTuple keeps its methods.
These are read at run time. Anything else, such as a bool, an `Unrolled` int or a hashable object,
is fixed in the code.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self, TypeVar, cast, dataclass_transform

import numpy as np
from llvmlite import ir

from gg_mol.compiler.memory import Memory, Vectors, address_of
from gg_mol.compiler.trace import FLOAT, INTEGER, POINTER
from gg_mol.compiler.values import Value, as_value

Form = tuple[object, ...]
Record = TypeVar("Record", bound=tuple[object, ...])

_CODES = {float: "d", np.float64: "d", int: "q", np.int64: "q", np.longlong: "q"}  # of `struct`
_KINDS = {"d": FLOAT, "q": INTEGER}
_FLAT_ARRAYS = {np.dtype(t).char: (Memory, _CODES[t], 1, (1, 0)) for t in _CODES}
_BACKWARDS = slice(None, None, -1)


class Unrolled(int):
    """An int that is fixed in the code, so that Python can loop over it while tracing."""


@dataclass_transform()
class Registers(tuple[np.ndarray]):
    """Numbers in memory that both Python and kernels may change, named by a subclass's annotations.

    They are all floats, or all ints.
    """

    _names: tuple[str, ...]
    _dtype: type

    def __init_subclass__(cls) -> None:
        cls._names = tuple(cls.__annotations__)
        cls._dtype = np.int64 if set(cls.__annotations__.values()) <= {int, "int"} else float
        for place, name in enumerate(cls._names):
            setattr(cls, name, _register(place))

    def __new__(cls, **values: float) -> Self:
        """Allocate them, with a first value for each."""
        return tuple.__new__(cls, [np.array([values[name] for name in cls._names], cls._dtype)])

    @classmethod
    def _make(cls, parts: Iterable[np.ndarray]) -> Self:
        return tuple.__new__(cls, parts)


def _register(place: int) -> property:
    return property(lambda self: self[0][place], lambda self, new: self[0].__setitem__(place, new))


class Flat(NamedTuple):
    """Arguments as their form, their words, and the codes by which `struct` packs those."""

    form: Form
    words: list[float | Value]
    codes: str


def lasting(record: type[Record]) -> type[Record]:
    """Decorate a NamedTuple that serves many calls, so that it is flattened only once."""
    names = {name: getattr(record, name) for name in ("__doc__", "__module__", "__qualname__")}
    # A copy or a pickle must not take the addresses along.
    memo = {"_flat": None, "__getstate__": lambda _: None}
    return cast(type[Record], type(record.__name__, (record,), names | memo))


def flattened(arguments: tuple[object, ...]) -> Flat:
    """Return what the code depends on, item by item, and the words that it reads at run time."""
    form: list[object] = []
    words: list[float | Value] = []
    codes = ""
    waiting: list[Any] = [*arguments[::-1]]
    while waiting:  # a solve spends a noticeable time here, hence no recursion
        kind = type(item := waiting.pop())
        if kind in _CODES:
            form.append(code := _CODES[kind])
            words.append(item)
            codes += code
        elif kind is np.ndarray and item.ndim == 1:
            form.append(_FLAT_ARRAYS[item.dtype.char])
            words.append(address_of(item))
            codes += "q"
        elif kind is Vectors or kind is np.ndarray:
            axes, row = (item.ndim - 2, item.shape[-2:]) if kind is Vectors else (item.ndim, (1, 0))
            form.append((Memory, _CODES[item.dtype.type], axes, row))
            words.append((kind is Vectors and item.address) or address_of(item))
            for stride in item.strides[: axes - 1]:
                words.append(stride // 8)
            codes += "q" * axes
        elif isinstance(item, tuple):
            form.append((tuple, kind, len(item)))
            if not hasattr(kind, "_flat"):
                waiting += tuple.__getitem__(item, _BACKWARDS)
                continue
            flat = vars(item).get("_flat") or vars(item).setdefault("_flat", flattened(item[:]))
            form += flat.form
            words += flat.words
            codes += flat.codes
        elif kind is Value:
            form.append(code := "d" if item.kind == FLOAT else "q")
            words.append(as_value(item, _KINDS[code]))
        elif kind is Memory:
            code = "d" if item.kind == FLOAT else "q"
            form.append((Memory, code, len(item.strides), (item.items, item.width)))
            words += [item.pointer, *item.strides[:-1]]
        else:
            form.append((None, kind, item))
    return Flat(tuple(form), words, codes)


def traced(form: Iterator[Any], word: Callable[[ir.Type], Value]) -> Iterator[object]:
    """Rebuild arguments from their form. `word` reads the next word, given its type."""
    for item in form:
        match item:
            case str():
                yield word(_KINDS[item])
            case (None, _, fixed):
                yield fixed
            case (_, kind, size):
                yield getattr(kind, "_make", tuple)(itertools.islice(traced(form, word), size))
            case (_, code, axes, (items, width)):
                pointer, strides = word(POINTER), [word(INTEGER) for _ in range(axes - 1)]
                yield Memory(
                    pointer,
                    _KINDS[code],
                    (*cast(list[int], strides), items * (width or 1)),
                    items,
                    width,
                )
