"""Looking along a step in the cells, given the scalars, and at the rates of the lumped unknowns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.discretization.coupled.sweep import Coupled
from gg_mol.discretization.line.lookout import LineLookout
from gg_mol.discretization.lookout import Place, Walk, along_arrays, joined, watches_of
from gg_mol.discretization.plane.lookout import PlaneLookout
from gg_mol.linear.joined import in_cells
from gg_mol.systems.operators import State
from gg_mol.systems.pde import Sighting


class CoupledLookout(NamedTuple):
    """The `Lookout` of a problem with scalars, around the `local` one of its cells."""

    discrete: Coupled
    local: LineLookout | PlaneLookout

    @property
    def terms(self) -> list[tuple[str, int]]:
        """The terms that it watches: what each is, and of which field."""
        return self.local.terms

    def on_arrays(self) -> Callable[[float, Array, float, Array], Sighting]:
        """Return `along` for Python to call."""
        return along_arrays.bound(self, self.discrete.space, self.discrete.space.new(2))

    @Kernel
    def along(self, t: float, y: State, t_new: float, y_new: State) -> Sighting:
        """Look, in a kernel."""
        discrete, clamped = self.discrete, self.local.meter.clamped
        ends = (clamped(t), y), (clamped(t_new), y_new)
        scalars = [discrete.scalars(*end) for end in ends]
        local = self.local._replace(scalars=tuple(tuple(one.items()) for one in scalars))
        seen = local.along(t, in_cells(y), t_new, in_cells(y_new))
        found = [*seen._replace(leap=seen.leap * seen.leap)]
        start, stop = (
            discrete.local.given(one).everywhere(time)
            for one, (time, _) in zip(scalars, ends, strict=True)
        )
        for number, (_, _, place, _, watch) in enumerate(watches_of(discrete.equations)):
            if place is Place.LUMPED:
                found = joined(
                    found, Walk(watch, start, stop, local.margins, None).sighting(number)
                )
        return Sighting(*found)._replace(leap=np.sqrt(found[-1]))
