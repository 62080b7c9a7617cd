"""Looking along a step in the cells, given the scalars, and at the rates of the lumped unknowns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.discretization.coupled.sweep import Coupled
from gg_mol.discretization.detector import Place, along_arrays, evenly_spaced, watches_of
from gg_mol.discretization.line.detector import LineDetector
from gg_mol.discretization.plane.detector import PlaneDetector
from gg_mol.discretization.switch_search import Search, joined
from gg_mol.linear.orderings.joined import in_cells
from gg_mol.systems.operators import State
from gg_mol.systems.pde import Crossings


class CoupledDetector(NamedTuple):
    """The `SwitchDetector` of a problem with scalars, around the `local` one of its cells."""

    discrete: Coupled
    local: LineDetector | PlaneDetector

    @property
    def terms(self) -> list[tuple[str, int]]:
        """The terms that it watches: what each is, and of which field."""
        return self.local.terms

    def on_arrays(self, count: int) -> Callable[[float, float, tuple[Array, ...]], Crossings]:
        """Return `along` for Python to call, with so many states."""
        return along_arrays.bound(self, self.discrete.space, self.discrete.space.new(count))

    @Kernel
    def along(self, t: float, t_new: float, states: tuple[State, ...]) -> Crossings:
        """Look, in a kernel."""
        discrete, clamped = self.discrete, self.local.meter.clamped
        times = [*map(clamped, evenly_spaced(t, t_new, len(states)))]
        scalars = [*map(discrete.scalars, times, states)]
        local = self.local._replace(scalars=tuple(tuple(one.items()) for one in scalars))
        seen = local.along(t, t_new, tuple(map(in_cells, states)))
        found = [*seen._replace(leap=seen.leap * seen.leap)]
        numbers = [
            discrete.local.given(one).everywhere(time)
            for one, time in zip(scalars, times, strict=True)
        ]
        for number, (_, _, place, _, watch) in enumerate(watches_of(discrete.equations)):
            if place is Place.LUMPED:
                found = joined(found, Search(watch, numbers, local.margins, 0).crossings(number))
        return Crossings(*found)._replace(leap=np.sqrt(found[-1]))
