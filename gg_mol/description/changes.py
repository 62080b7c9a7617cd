"""Noticing that a description was changed in place, so that the change is checked and used."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from typing import Any, Self, TypeVar, cast

import numpy as np

T = TypeVar("T")


def detached(value: T) -> T:
    """Copy dicts, lists and writable arrays, at any depth. All else is shared."""
    if isinstance(value, dict) and type(value) is dict:
        return cast(T, {key: detached(item) for key, item in value.items()})
    if isinstance(value, list) and type(value) is list:
        return cast(T, [detached(item) for item in value])
    if isinstance(value, np.ndarray) and value.flags.writeable:
        return cast(T, value.copy())
    return value


class Changeable(ABC):
    """A description whose public attributes, and the dicts among them, may be assigned to."""

    __slots__ = ("__dict__", "__weakref__", "_checked")
    _parts: tuple[str, ...] = ()  # the attributes that are Changeable themselves
    _checked: list[object]  # its `_contents` when they were last checked

    @abstractmethod
    def _rebuilt(self) -> Self:
        """Return what the constructor makes of the present attributes."""

    def snapshot(self) -> Self:
        """Return a checked copy, which later changes in place do not affect."""
        return self._current()._copy()

    def _current(self) -> Self:
        """Return the object itself if it is unchanged, and otherwise a rebuilt one."""
        return self if self._is_as_checked() else self._rebuilt()

    def _copy(self, **changes: object) -> Self:
        """Copy an unchanged object, with `changes` that the caller has checked."""
        twin, state = object.__new__(type(self)), vars(self)
        twin.__dict__ = {n: v.copy() if type(v) in (dict, list) else v for n, v in state.items()}
        vars(twin).update(changes)
        twin._checked = twin._contents() if changes else self._checked
        if self._parts and changes.keys().isdisjoint(self._parts):
            for name in self._parts:
                twin.__dict__[name] = state[name]._copy()
        return twin

    def _is_as_checked(self) -> bool:
        now = self._contents()
        return len(now) == len(self._checked) and all(map(operator.is_, now, self._checked))

    def _contents(self) -> list[object]:
        """List the public attributes, with dicts and `_parts` flattened, to compare by identity."""
        contents: list[object] = []
        for name, value in vars(self).items():
            if name[0] == "_":
                continue
            if type(value) is dict:
                contents += (dict, *value, *value.values())
            elif name in self._parts and isinstance(value, Changeable):
                contents += value._contents()
            else:
                contents.append(value)
        return contents

    def _repr_html_(self: Any) -> str:
        from gg_mol.presentation.pages import notebook_html

        return notebook_html(self)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_was_as_checked": self._is_as_checked()}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._checked = self._contents() if vars(self).pop("_was_as_checked", False) else []
