"""The terms that a run watches, and what the detectors of all kinds of mesh share."""

from __future__ import annotations

import functools
from enum import Enum, auto
from typing import NamedTuple

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.symbols import (
    fields_in,
)
from gg_mol.description.lowering.watches import Watch, watch_of
from gg_mol.expressions.parser import SIDES
from gg_mol.systems.operators import Space, States
from gg_mol.systems.pde import Crossings, SwitchDetector


class Place(Enum):
    """Where a term is taken."""

    CELLS = auto()
    FACES = auto()
    FIRST_END = auto()
    LAST_END = auto()
    LUMPED = auto()


class Watched(NamedTuple):
    """A term: `what` it is, of which `field`, and its `place` along an `axis`."""

    what: str
    field: int
    place: Place
    axis: int
    watch: Watch


@functools.lru_cache(maxsize=256)
def watches_of(equations: Equations) -> list[Watched]:
    """Return the terms that need watching. A storage is conserved whatever a step passes over."""
    terms = [
        (what, field, Place.CELLS, 0, term)
        for what in ("reaction", "capacity", "storage")
        for field, term in enumerate(getattr(equations, what))
    ]
    for what, part in (("rate", "reaction"), ("capacity", "capacity")) if equations.lumped else ():
        own = enumerate(getattr(equations.lumped, part), equations.fields)
        terms += [(what, index, Place.LUMPED, 0, term) for index, term in own]
    for whole in equations.reductions:
        place = Place.CELLS if whole.side is None else (Place.FIRST_END, Place.LAST_END)[whole.side]
        what = "integral" if whole.side is None else f"{SIDES[whole.axis][whole.side]} value"
        field = min(fields_in([whole.tree]), default=0)
        terms.append((what, field, place, whole.axis, whole.tree))
    for one in equations.transports:
        field, axis = one.field, one.axis
        place = Place.FACES if one.has_sloped_diffusivity else Place.CELLS
        terms.append(
            ("diffusivity", field, place, axis * one.has_sloped_diffusivity, one.diffusivity)
        )
        terms += [(w, field, Place.FACES, axis, getattr(one, w)) for w in ("velocity", "flux")]
        for side, place, end in zip(
            SIDES[axis], (Place.FIRST_END, Place.LAST_END), one.ends, strict=True
        ):
            what = f"{side} boundary condition"
            terms += [(what, field, place, axis, term) for term in (end.trees if end else ())]
    found = []
    for what, field, place, axis, term in dict.fromkeys(terms):
        if (watch := watch_of(term)) and what == "storage":
            watch = watch._replace(switches=(), turns=())
        if watch and any(watch[1:]):
            found.append(Watched(what, field, place, axis, watch))
    return found


@Kernel
def along_arrays(
    detector: SwitchDetector,
    space: Space,
    room: States,
    t: float,
    t_new: float,
    states: tuple[Array, ...],
) -> Crossings:
    """Look along some ordinary arrays."""
    for index, y in enumerate(states):
        space.pack(y, room[index])
    return detector.along(t, t_new, tuple(room[index] for index in range(len(states))))


def evenly_spaced(t: float, t_new: float, count: int) -> list[float]:
    """Return the times of a step's states."""
    return [t, *(t + (t_new - t) * (k / (count - 1)) for k in range(1, count - 1)), t_new]
