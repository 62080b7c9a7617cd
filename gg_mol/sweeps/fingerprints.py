"""Telling whether a Python callable is still the one that filled a store.

Pickles will not do: they hold line numbers and paths, so moving a script would change them.
gg_mol's own objects go by their public names and attributes, so those may not change either.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import inspect
import os
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType

import numpy as np

from gg_mol.sweeps.labels import is_heeded, label_of

Fingerprint = dict[str, str]

_INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
_LABELS = ("index", "columns", "dims", "indexes", "mask")  # of pandas', xarray's and masked arrays
_DEEPEST = 40


def fingerprint(thing: object) -> Fingerprint:
    """Return a hash for each part of a callable: its code, and each value that it can read.

    The user's own functions and objects are followed. Those of installed packages go by name.
    """
    parts = _parts(thing, "", {}, 0)
    return {place: hashlib.sha256(text.encode()).hexdigest()[:16] for place, text in parts}


def _parts(
    thing: object, place: str, seen: dict[int, tuple[str, object]], depth: int
) -> Iterator[tuple[str, str]]:
    if id(thing) in seen or depth > _DEEPEST:
        yield place, f"as at {seen.get(id(thing), [None])[0]}"
        return
    text, inner = _contents(thing)
    if inner and not isinstance(thing, tuple | frozenset):  # Python shares those as it likes
        seen[id(thing)] = place, thing
    found = (p for n, item in inner.items() for p in _parts(item, f"{place}.{n}", seen, depth + 1))
    if isinstance(thing, Mapping | list | tuple | set | frozenset):  # one part, however it changes
        yield place, repr([text, *found])
    else:
        yield from [(place, text), *found]


def _contents(thing: object) -> tuple[str, dict[str, object]]:
    """Return what a thing is, as text, and the things within it by name."""
    if isinstance(thing, str | bytes | int | float | complex | range | slice | None):
        return repr(thing), {}
    if isinstance(thing, Mapping):
        return "mapping", {repr(key): item for key, item in thing.items()}
    if isinstance(thing, list | tuple | set | frozenset):
        items = thing if isinstance(thing, list | tuple) else sorted(thing, key=repr)
        return "sequence", {str(index): item for index, item in enumerate(items)}
    if isinstance(thing, CodeType):
        return f"{thing.co_code.hex()} {thing.co_names}", {"constants": thing.co_consts}
    if isinstance(thing, functools.partial):
        return "partial", {"of": thing.func, "arguments": (thing.args, thing.keywords)}
    if inspect.ismethod(thing):
        return "method", {"of": thing.__func__, "self": thing.__self__}
    if inspect.ismodule(thing):
        return thing.__name__, {}
    if isinstance(thing, FunctionType):
        return _function_contents(thing)
    if isinstance(thing, type):
        members = vars(thing).items() if _is_users(thing) else ()
        own = {name: m for name, m in members if name == "__call__" or not name.startswith("__")}
        return thing.__qualname__, own | ({"bases": thing.__bases__} if members else {})
    if hasattr(type(thing), "__array__"):
        array = np.asarray(thing)
        data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
        labels = {name: getattr(thing, name) for name in _LABELS if hasattr(thing, name)}
        return f"{array.shape} {hashlib.sha256(data).hexdigest()}", labels
    return str(getattr(thing, "__name__", "")), {"class": type(thing), **_state(thing)}


def _function_contents(function: FunctionType) -> tuple[str, dict[str, object]]:
    code, read = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            read[name] = cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    if not _is_users(function):
        return label_of(function), read
    used = sorted({(step.opname, step.argval) for step in _steps(code) if "LOAD" in step.opname})
    scope = function.__globals__
    read |= {name: scope[name] for kind, name in used if kind == "LOAD_GLOBAL" and name in scope}
    for name, module in list(read.items()):
        if inspect.ismodule(module) and _is_users(module):
            read |= {f"{name}.{n}": vars(module)[n] for _, n in used if n in vars(module)}
    return "function", read | {"()": (code, function.__defaults__, function.__kwdefaults__)}


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions that use a name, those of inner functions too."""
    yield from (step for step in dis.get_instructions(code) if step.opcode in dis.hasname)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)


def _state(thing: object) -> dict[str, object]:
    """Return an object's attributes."""
    if isinstance(thing, property | staticmethod | classmethod):
        return {"of": thing.fget if isinstance(thing, property) else thing.__func__}
    if hasattr(thing, "__wrapped__"):
        return {"of": thing.__wrapped__}
    if isinstance(thing, os.PathLike | re.Pattern):
        return {"text": repr(thing)}
    slots = [name for kind in type(thing).__mro__ for name in getattr(kind, "__slots__", ())]
    state = {name: getattr(thing, name, None) for name in slots} | getattr(thing, "__dict__", {})
    if not state:
        return _pickled_state(thing)
    return {name: value for name, value in state.items() if is_heeded(thing, name, value)}


def _pickled_state(thing: object) -> dict[str, object]:
    """Return what a pickle would hold of an object written in C, such as a deque."""
    try:
        recipe = thing.__reduce_ex__(4)
    except Exception:  # a file, a lock or the like
        return {}
    parts = () if isinstance(recipe, str) else recipe[1:]
    names = ("arguments", "state", "items", "pairs")
    return {
        name: list(part) if isinstance(part, Iterator) else part
        for name, part in zip(names, parts, strict=False)
    }


def _is_users(thing: object) -> bool:
    module = thing if inspect.ismodule(thing) else sys.modules.get(thing.__module__)
    name = getattr(module, "__name__", "__main__")
    if name == "__main__":
        return True
    file = getattr(module, "__file__", None)
    return (
        bool(file) and name.partition(".")[0] != "gg_mol" and not str(file).startswith(_INSTALLED)
    )
