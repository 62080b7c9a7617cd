"""Looking along a step in every cell of a mesh, on every face, and on its boundaries."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.memory import Row
from gg_mol.description.lowering.symbols import fields_in, slope, slopes_in, value
from gg_mol.discretization.detector import Place, along_arrays, evenly_spaced, watches_of
from gg_mol.discretization.fluxes import Numbers, interpolated
from gg_mol.discretization.line.sweep import Line, end_of, in_row, reader, site_of
from gg_mol.discretization.switch_search import NOTHING, Search, joined, of_all_lanes
from gg_mol.discretization.table import Given
from gg_mol.expressions.trees import Tree
from gg_mol.linear.orderings.segments import from_lane, row_of
from gg_mol.systems.meter import Meter
from gg_mol.systems.operators import State
from gg_mol.systems.pde import Crossings, Margins


class LineDetector(NamedTuple):
    """The `SwitchDetector` of a mesh."""

    discrete: Line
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
        equations, segments, _ = self.discrete
        watched = list(enumerate(watches_of(equations)))
        times = evenly_spaced(t, t_new, len(states))
        samples = [
            (self.discrete.given(dict(scalars)).everywhere(self.meter.clamped(s)), z)
            for s, z, scalars in zip(times, states, self.scalars or [()] * len(states), strict=True)
        ]
        so_far = Variable(NOTHING, segments.width)
        before = [Variable(from_lane(-1, row_of(z, segments.last)), segments.width) for z in states]
        for row in segments.down(so_far, *before):
            for number, (_, _, place, _, watch) in watched:
                if place in (Place.CELLS, Place.FACES):
                    numbers = [
                        self._inside(place, watch.term, constants, z, row, left.value)
                        for (constants, z), left in zip(samples, before, strict=True)
                    ]
                    search = Search(watch, numbers, self.margins, segments.width)
                    so_far.value = joined(so_far.value, search.crossings(number))
            for left, z in zip(before, states, strict=True):
                left.value = row_of(z, row)
        result = of_all_lanes(so_far.value)
        for number, (_, _, place, _, watch) in watched:
            if place in (Place.FIRST_END, Place.LAST_END):
                side = int(place is Place.LAST_END)
                numbers = [self._at_end(side, watch.term, *sample) for sample in samples]
                result = joined(result, Search(watch, numbers, self.margins, 0).crossings(number))
        found = Crossings(*result)
        return found._replace(leap=np.sqrt(found.leap / segments.size))

    def _inside(
        self, place: Place, term: Tree, constants: Numbers, y: State, row: int, before: Row
    ) -> Numbers:
        """Return all that a term uses in a cell or on its right face. The boundaries wrap round."""
        _, segments, table = self.discrete
        numbers, here = {**constants, **table.columns_at(in_row(row))}, row_of(y, row)
        after = segments.beside(y, row, 1)
        for f in slopes_in([term]):
            if place is Place.FACES:
                numbers[slope(f)] = (after[f] - here[f]) * numbers["per_distance"]
            else:
                numbers[slope(f)] = (after[f] - before[f]) / 2 * numbers["per_width"]
        if place is Place.FACES:
            here = cast(Row, interpolated(here, after, numbers["share"]))
        return numbers | {value(f): number for f, number in enumerate(here)}

    def _at_end(self, side: int, term: Tree, constants: Numbers, y: State) -> Numbers:
        row = self.discrete.segments.last if side else None
        sites = site_of(self.discrete, constants, reader(y), row)
        end = end_of(self.discrete, constants, reader(y), side, sites, sorted(fields_in([term])))
        return {**end.numbers, **{value(f): number for f, number in enumerate(end.state)}}
