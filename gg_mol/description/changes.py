"""Noticing that a description was changed in place, so that the change is checked and used."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np


def detached(value: Any) -> Any:
    """Copy dicts, lists and writable arrays, at any depth. All else is shared."""
    if type(value) is dict:
        return {key: detached(item) for key, item in value.items()}
    if type(value) is list:
        return [detached(item) for item in value]
    return value.copy() if type(value) is np.ndarray and value.flags.writeable else value


class Changeable(ABC):
    """A description whose public attributes, and the dicts among them, may be assigned to."""

    _parts: tuple[str, ...] = ()  # the attributes that are Changeable themselves
    _checked: list[Any]

    @abstractmethod
    def _rebuilt(self) -> Self:
        """Return what the constructor makes of the attributes as they are now."""

    def snapshot(self) -> Self:
        """Return a checked copy of it as it stands, which later changes in place do not reach."""
        return (self if self._is_as_checked() else self._rebuilt())._copy()

    def _copy(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update({n: detached(v) for n, v in vars(self).items() if n != "_checked"})
        vars(twin).update({name: getattr(self, name)._copy() for name in self._parts})
        twin._note_checked()
        return twin

    def _note_checked(self) -> None:
        self._checked = self._contents()

    def _is_as_checked(self) -> bool:
        now = self._contents()
        if len(now) != len(self._checked) or any(map(operator.is_not, now, self._checked)):
            return False
        return all(getattr(self, name)._is_as_checked() for name in self._parts)

    def _contents(self) -> list[Any]:
        contents: list[Any] = []
        for name, value in vars(self).items():
            if name[0] != "_":
                contents += (*value, *value.values()) if type(value) is dict else (value,)
        return contents
