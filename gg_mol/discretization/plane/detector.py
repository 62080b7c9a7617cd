"""Looking along a step in every cell of a grid, on every face, and along every wall."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import mapped, where
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.symbols import fields_in, slope, slopes_in, value
from gg_mol.discretization.detector import Place, Watched, along_arrays, evenly_spaced, watches_of
from gg_mol.discretization.fluxes import Face, Numbers
from gg_mol.discretization.plane.sweep import InKernel, Plane, Surroundings, offset
from gg_mol.discretization.switch_search import NOTHING, Search, joined, of_all_lanes
from gg_mol.discretization.table import Given
from gg_mol.linear.stencils import OWN
from gg_mol.systems.meter import Meter
from gg_mol.systems.operators import State
from gg_mol.systems.pde import Crossings, Margins


class PlaneDetector(NamedTuple):
    """The `SwitchDetector` of a grid."""

    discrete: Plane
    meter: Meter
    margins: Margins
    scalars: tuple[Given, ...] = ()  # for each state, if there are any

    @property
    def terms(self) -> list[tuple[str, int]]:
        """The terms that it watches: what each is, and of which field."""
        return [(one.what, one.field) for one in watches_of(self.discrete.equations)]

    def on_arrays(self, count: int) -> Callable[[float, float, tuple[Array, ...]], Crossings]:
        """Return `along` for Python to call, with so many states."""
        return along_arrays.bound(self, self.discrete.space, self.discrete.space.new(count))

    @Kernel
    def along(self, t: float, t_new: float, states: tuple[State, ...]) -> Crossings:
        """Look, in a kernel."""
        plane, strips = self.discrete, self.discrete.space
        times = evenly_spaced(t, t_new, len(states))
        samples = [
            (plane.given(dict(scalars)).constants(self.meter.clamped(s)), z)
            for s, z, scalars in zip(times, states, self.scalars or [()] * len(states), strict=True)
        ]
        for y in states:
            strips.wrap(y)
        so_far = Variable(NOTHING, strips.width)
        for line, place in strips.places():
            for number, watched in enumerate(watches_of(plane.equations)):
                if watched.place is Place.LUMPED:
                    continue
                cells = [InKernel(plane, *sample, line, place, varied=False) for sample in samples]

                def look() -> list[float]:
                    numbers = [_used(plane.equations, watched, cell) for cell in cells]
                    search = Search(watched.watch, numbers, self.margins, strips.width)
                    return search.crossings(number)

                axis, side = watched.axis, int(watched.place is not Place.FIRST_END)
                if watched.place in (Place.FIRST_END, Place.LAST_END):
                    found = cells[0].at_wall(axis, side, look, NOTHING)
                elif watched.place is Place.FACES and not plane.equations.periodic[axis]:
                    found = cells[0].at_wall(axis, side, lambda: NOTHING, look())
                else:
                    found = look()
                found = mapped(functools.partial(where, strips.has_cell(place)), found, NOTHING)
                so_far.value = joined(so_far.value, found)
        seen = Crossings(*of_all_lanes(so_far.value))
        return seen._replace(leap=np.sqrt(seen.leap / strips.size))


def _used(whole: Equations, watched: Watched, cell: Surroundings) -> Numbers:
    """Return all that a term uses: in a cell, on the face after it, or on its wall."""
    equations, term = whole.along[watched.axis], watched.watch.term
    if watched.place is Place.CELLS:
        numbers, state = dict(cell.numbers(0, OWN)), cell.state(OWN)
        for axis in (0, 1):
            for f in slopes_in([term], axis):
                before, after = (cell.state(offset(axis, by))[f] for by in (-1, 1))
                numbers[slope(f, axis)] = (
                    (after - before) / 2 * cell.numbers(axis, OWN)["per_width"]
                )
    elif watched.place is Place.FACES:
        sites = cell.site(equations, 0), cell.site(equations, 1)
        face = Face(equations, *sites, cell.face(equations, 1))
        numbers, state = face.numbers, face.state
    else:
        end = cell.end(equations, int(watched.place is Place.LAST_END), sorted(fields_in([term])))
        numbers, state = dict(end.numbers), end.state
    return numbers | {value(f): number for f, number in enumerate(state)}
