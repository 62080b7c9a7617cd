"""Telling whether a Python callable is still the one that filled a store.

Pickles will not do: they hold line numbers and paths, so moving a script would change them. The
user's code goes by its bytecode and all that it can read. gg_mol's own goes by its public name, so
that an upgrade changes no fingerprint.
"""

from __future__ import annotations

import contextlib
import dis
import functools
import hashlib
import inspect
import os
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import numpy as np

import gg_mol
from gg_mol.description.changes import Changeable
from gg_mol.integration.contract import Integrator
from gg_mol.integration.registry import is_built_in
from gg_mol.sweeps.members import FinalState
from gg_mol.systems.system import System

Fingerprint = dict[str, str]  # a hash for each part, by its path of names
Description = tuple[str, dict[str, object]]  # of a thing: a text, and the things within it by name
Describer = Callable[[Any], Description]

_INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
_ARRAY_LABELS = ("index", "columns", "dims", "indexes", "mask")  # of pandas, xarray and numpy.ma
_MAX_DEPTH = 40
_NAMESPACES = ("fronts", "studies", "models", "profiles")  # `plots` is slow to import
# Arguments of our constructors that are kept in an attribute of another name.
_ATTRIBUTE_OF = {
    "Splitting.order": "splitting_order",
    "ButcherTableau.embedded_order": "error_order",
    "IMEXTableau.embedded_order": "error_order",
    "RosenbrockTableau.embedded_order": "error_order",
}


def fingerprint(thing: object, describe_ours: Describer | None = None) -> Fingerprint:
    """Return a hash for each part of a callable: its code, and each value that it can read.

    The user's own functions and objects are followed, and installed functions go by name.
    `describe_ours` replaces the usual description of gg_mol's functions and objects.
    """
    seen: dict[int, tuple[str, object]] = {}  # it holds each thing, so that no id is used again

    def parts(thing: object, path: str, depth: int) -> Iterator[tuple[str, str]]:
        if id(thing) in seen or depth > _MAX_DEPTH:
            yield path, f"as at {seen.get(id(thing), [None])[0]}"
            return
        text, inner = _describe(thing, describe_ours or _describe_ours)
        if inner and not isinstance(thing, tuple | frozenset):  # Python shares those as it likes
            seen[id(thing)] = path, thing
        found = (
            p for name, item in inner.items() for p in parts(item, f"{path}.{name}", depth + 1)
        )
        if isinstance(thing, Mapping | list | tuple | set | frozenset):
            yield path, repr([text, *found])  # one part, however it grows or shrinks
        else:
            yield from [(path, text), *found]

    return {path: digest(text) for path, text in parts(thing, "", 0)}


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def changed_parts(old: Fingerprint, new: Fingerprint, ignored: list[str]) -> list[str]:
    paths = (old.keys() | new.keys()).difference(ignored)
    return sorted(path for path in paths if old.get(path) != new.get(path))


def _describe(thing: object, describe_ours: Describer) -> Description:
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
        return describe_ours(thing) if _is_ours(thing) else _describe_function(thing)
    if isinstance(thing, type):
        members = vars(thing).items() if _is_users(thing) else ()
        own = {name: m for name, m in members if name == "__call__" or not name.startswith("__")}
        return thing.__qualname__, own | ({"bases": thing.__bases__} if members else {})
    if hasattr(type(thing), "__array__"):
        array = np.asarray(thing)
        data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
        labels = {name: getattr(thing, name) for name in _ARRAY_LABELS if hasattr(thing, name)}
        return f"{array.shape} {hashlib.sha256(data).hexdigest()}", labels
    return describe_ours(thing) if _is_ours(type(thing)) else describe_object(thing)


def _is_ours(definition: type | FunctionType) -> bool:
    return str(definition.__module__).startswith("gg_mol.")


def _is_users(thing: object) -> bool:
    module = thing if inspect.ismodule(thing) else sys.modules.get(thing.__module__)
    name = getattr(module, "__name__", "__main__")
    if name == "__main__":
        return True
    file = getattr(module, "__file__", None)
    return (
        bool(file) and name.partition(".")[0] != "gg_mol" and not str(file).startswith(_INSTALLED)
    )


def _describe_function(function: FunctionType) -> Description:
    code, read = function.__code__, closure_of(function)
    if not _is_users(function):
        return f"{function.__module__}.{function.__qualname__}", read
    used = sorted({(step.opname, step.argval) for step in _loads(code)})
    scope = function.__globals__
    read |= {name: scope[name] for kind, name in used if kind == "LOAD_GLOBAL" and name in scope}
    for name, module in list(read.items()):
        if inspect.ismodule(module) and _is_users(module):
            read |= {f"{name}.{n}": vars(module)[n] for _, n in used if n in vars(module)}
    return "function", read | {"()": (code, function.__defaults__, function.__kwdefaults__)}


def closure_of(function: FunctionType) -> dict[str, object]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return values


def _loads(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions that load a name, those of inner functions too."""
    for step in dis.get_instructions(code):
        if step.opcode in dis.hasname and "LOAD" in step.opname:
            yield step
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _loads(constant)


def describe_object(thing: object) -> Description:
    return str(getattr(thing, "__name__", "")), {"class": type(thing), **_attributes(thing)}


def _attributes(thing: object) -> dict[str, object]:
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
    if _is_ours(type(thing)) or isinstance(thing, Changeable):  # their private ones are caches
        return {name: value for name, value in state.items() if name[0] != "_"}
    return state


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


def _describe_ours(thing: Any) -> Description:
    """Describe a function by its public name, and an object by the arguments that would make it."""
    if isinstance(thing, FunctionType):
        closure = closure_of(thing) if "<locals>" in thing.__qualname__ else {}
        return f"gg_mol {public_name(thing) or thing.__name__}", closure
    if isinstance(thing, FinalState):
        return f"gg_mol final state of {thing.field}", {}
    if isinstance(thing, Integrator) and is_built_in(thing):
        return f"gg_mol method {thing.name}", {}
    if isinstance(thing, System):
        if problem := getattr(thing, "problem", None):
            return "gg_mol discretize", {"problem": problem}
        callbacks = [value for value in vars(thing).values() if callable(value)]
        return "gg_mol System", {"arguments": (thing.y0, thing.t_span, thing.mass, callbacks)}
    kind, arguments = public_name(type(thing)), {}
    if kind is None or isinstance(thing, BaseException):
        return describe_object(thing)
    for name, parameter in inspect.signature(type(thing)).parameters.items():
        if not hasattr(thing, attribute := _ATTRIBUTE_OF.get(f"{kind}.{name}", name)):
            return describe_object(thing)
        # Without the defaults, a new optional argument changes no fingerprint.
        if not _is_default(value := getattr(thing, attribute), parameter.default):
            arguments[name] = value
    return f"gg_mol {kind}", arguments


def _is_default(value: object, default: object) -> bool:
    if default is None:
        return value is None or (isinstance(value, dict) and not value)
    return type(value) is type(default) and value == default


def public_name(definition: type | FunctionType) -> str | None:
    """Return a name such as "solve" or "fronts.speed", if a class or a function has one."""
    if getattr(gg_mol, name := definition.__name__, None) is definition:
        return name
    for space in _NAMESPACES:
        if getattr(getattr(gg_mol, space), name, None) is definition:
            return f"{space}.{name}"
    return None
