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
from gg_mol.compiler.trace import FLOAT, INTEGER, POINTER, SINGLE
from gg_mol.compiler.values import Value, as_value

Form = tuple[object, ...]
Record = TypeVar("Record", bound=tuple[object, ...])

_CODES = {float: "d", np.float64: "d", int: "q", np.int64: "q", np.longlong: "q"}  # of `struct`
_KINDS = {"d": FLOAT, "q": INTEGER, "f": SINGLE}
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


class _Lasting(tuple[object, ...]):
    flat: Flat | None = None

    def __getstate__(self) -> None:
        """Keep the addresses out of a copy or a pickle."""


def lasting(record: type[Record]) -> type[Record]:
    """Decorate a NamedTuple that serves many calls, so that it is flattened only once."""
    names = {name: getattr(record, name) for name in ("__doc__", "__module__", "__qualname__")}
    return cast(type[Record], type(record.__name__, (record, _Lasting), names))


def flattened(arguments: tuple[object, ...]) -> Flat:
    """Return what the code depends on, and the words that it reads at run time.

    In the form, a number is its code, and anything else is a tag followed by what `traced` needs.
    """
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
        elif kind is np.ndarray:
            form += "array", _CODES[item.dtype.type], (axes := item.ndim), 1, 0
            words.append(address_of(item))
            if axes > 1:
                words += [stride // 8 for stride in item.strides[:-1]]
            codes += "q" * axes
        elif kind is Vectors:
            form += "array", item.dtype.char, (axes := item.ndim - 2), *item.shape[-2:]
            words.append(item.address or address_of(item))
            if axes > 1:
                words += [stride // 8 for stride in item.strides[: axes - 1]]
            codes += "q" * axes
        elif isinstance(item, _Lasting):
            flat = item.flat = item.flat or flattened(item[:])
            form += "tuple", kind, len(item), *flat.form
            words += flat.words
            codes += flat.codes
        elif isinstance(item, tuple):
            form += "tuple", kind, len(item)
            waiting += tuple.__getitem__(item, _BACKWARDS)
        elif kind is Value:
            form.append(code := "d" if item.kind == FLOAT else "q")
            words.append(as_value(item, _KINDS[code]))
        elif kind is Memory:
            code = "d" if item.kind == FLOAT else "f" if item.kind is SINGLE else "q"
            form += "array", code, len(item.strides), item.items, item.width
            words += [item.pointer, *item.strides[:-1]]
        else:
            form += "fixed", kind, item
    return Flat(tuple(form), words, codes)


def traced(form: Iterator[Any], word: Callable[[ir.Type], Value]) -> Iterator[object]:
    """Rebuild arguments from their form. `word` reads the next word, given its type."""
    for tag in form:
        if tag == "fixed":
            _, fixed = itertools.islice(form, 2)
            yield fixed
        elif tag == "tuple":
            kind, size = itertools.islice(form, 2)
            yield getattr(kind, "_make", tuple)(itertools.islice(traced(form, word), size))
        elif tag == "array":
            code, axes, items, width = itertools.islice(form, 4)
            pointer, strides = word(POINTER), [cast(int, word(INTEGER)) for _ in range(axes - 1)]
            yield Memory(pointer, _KINDS[code], (*strides, items * (width or 1)), items, width)
        else:
            yield word(_KINDS[tag])
