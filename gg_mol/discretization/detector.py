"""Where a run looks for switches within a step: in every cell, on every face and on the boundaries.

`watches_of` lists the terms that can switch, and `SwitchDetector.along` visits the places of each
at a few states along the step. At each place, `switch_search` then locates the switches.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.flow import Variable
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import mapped, where
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.switching import SwitchingFunctions, switching_functions
from gg_mol.description.lowering.symbols import fields_in, slope, slopes_in, value
from gg_mol.discretization.cell import Cell
from gg_mol.discretization.coupled import scalars_of
from gg_mol.discretization.fluxes import Numbers, interpolated
from gg_mol.discretization.sweep import Cells, DiscreteEquations
from gg_mol.discretization.switch_search import NOTHING, SwitchSearch, merged, merged_lanes
from gg_mol.expressions.parser import SIDES
from gg_mol.systems.operators import RunContext, State, States
from gg_mol.systems.pde import Crossings, Margins


class WatchedTerm(NamedTuple):
    """A term: `what` it is, of which `field`, what to look for in it, and where."""

    what: str
    field: int
    watch: SwitchingFunctions
    location: Literal["cells", "faces", "boundary", "lumped"]
    axis: int = 0
    side: int | None = None


@functools.lru_cache(maxsize=256)
def watches_of(equations: Equations) -> list[WatchedTerm]:
    """Return the terms that need watching."""
    terms: list[tuple] = [
        (what, field, term, "cells")
        for what in ("reaction", "capacity", "storage")
        for field, term in enumerate(getattr(equations, what))
    ]
    for what, part in (("rate", "reaction"), ("capacity", "capacity")) if equations.lumped else ():
        own = enumerate(getattr(equations.lumped, part), equations.fields)
        terms += [(what, index, term, "lumped") for index, term in own]
    for whole in equations.reductions:
        field = min(fields_in([whole.tree]), default=0)
        if whole.side is None:
            terms.append(("integral", field, whole.tree, "cells"))
        else:
            what = f"{SIDES[whole.axis][whole.side]} value"
            terms.append((what, field, whole.tree, "boundary", whole.axis, whole.side))
    for one in equations.transports:
        field, on_faces = one.field, ("faces", one.axis)
        location = on_faces if one.has_sloped_diffusivity else ("cells",)
        terms.append(("diffusivity", field, one.diffusivity, *location))
        terms += [(what, field, getattr(one, what), *on_faces) for what in ("velocity", "flux")]
        for side, end in enumerate(one.ends):
            what, trees = f"{SIDES[one.axis][side]} boundary condition", end.trees if end else ()
            terms += [(what, field, tree, "boundary", one.axis, side) for tree in trees]
    found = []
    for what, field, term, *place in dict.fromkeys(terms):
        watch = switching_functions(term)
        if watch and what == "storage":  # it is conserved whatever a step skips
            watch = watch._replace(switches=(), transitions=())
        if watch and any(watch[1:]):
            found.append(WatchedTerm(what, field, watch, *place))
    return found


class SwitchDetector(NamedTuple):
    """Locates the switches, narrow ranges and poles of the terms within a step."""

    discrete: DiscreteEquations
    context: RunContext
    margins: Margins

    @property
    def terms(self) -> list[tuple[str, int]]:
        """The role and the field of each term that is watched."""
        return [(one.what, one.field) for one in watches_of(self.discrete.equations)]

    def on_arrays(self, count: int) -> Callable[[float, float, tuple[Array, ...]], Crossings]:
        """Return `along` for Python to call, with `count` states."""
        return _along_arrays.bound(self, self.discrete.space.new(count))

    @Kernel
    def along(self, t: float, t_new: float, states: tuple[State, ...]) -> Crossings:
        """Search along the polynomial through some states, evenly spaced from `t` to `t_new`."""
        last = len(states) - 1
        times = [t, *(t + (t_new - t) * (k / last) for k in range(1, last)), t_new]
        samples = [
            self.discrete.given(scalars_of(self.discrete, time, y)).cells(time, y)
            for time, y in zip(map(self.context.clamped, times), states, strict=True)
        ]
        found = self._in_domain(samples)
        for number, term in enumerate(watches_of(self.discrete.equations)):
            if term.location == "lumped":
                numbers = [cells.uniform[0] for cells in samples]
                found = merged(found, SwitchSearch(term.watch, numbers, self.margins).run(number))
        found[-1] = np.sqrt(found[-1])
        return Crossings(*found)

    def _in_domain(self, samples: list[Cells]) -> list[float]:
        """Search all but the lumped terms. The last item of the result is a mean square."""
        equations, ordering, _ = self.discrete
        # The cells and their faces share one loop, and each boundary has its own.
        loops: dict[tuple[int, int | None], list[tuple[int, WatchedTerm]]] = {}
        for number, term in enumerate(watches_of(equations)):
            if term.location != "lumped":
                key = (0, None) if term.side is None else (term.axis, term.side)
                loops.setdefault(key, []).append((number, term))
        so_far = Variable(NOTHING, ordering.width)
        for (axis, side), terms in loops.items():
            for place, has_cell in ordering.along(axis, side):
                for number, term in terms:
                    numbers = [_arguments(term, cells.at(place)) for cells in samples]
                    found = SwitchSearch(term.watch, numbers, self.margins).run(number)
                    lanes = has_cell
                    if term.location == "faces" and not equations.periodic[term.axis]:
                        _, is_last = ordering.on_boundary(place, term.axis, 1)
                        lanes = lanes & np.logical_not(is_last)
                    found = mapped(functools.partial(where, lanes), found, NOTHING)
                    so_far.value = merged(so_far.value, found)
        *least, squares = merged_lanes(so_far.value)
        return [*least, squares / ordering.size]


def _arguments(term: WatchedTerm, cell: Cell) -> Numbers:
    """Return all that a term uses: in a cell, on the face after it, or on its boundary face."""
    trees, axis = [term.watch.term], term.axis
    if term.side is not None:
        face = cell.boundary_face(axis, term.side, sorted(fields_in(trees)))
        numbers, state = dict(face.numbers), face.state
    elif term.location == "faces":
        numbers = cell.face_numbers(axis, 1)
        pairs = [*zip(cell.state(cell.own), cell.state(cell.neighbour(axis, 1)), strict=True)]
        state = [interpolated(*pair, numbers["share"]) for pair in pairs]
        for f in slopes_in(trees, axis):
            numbers[slope(f, axis)] = (pairs[f][1] - pairs[f][0]) * numbers["per_distance"]
    else:
        numbers, state = dict(cell.numbers(0, cell.own)), cell.state(cell.own)
        for axis in range(len(cell.own)):
            for f in slopes_in(trees, axis):  # on a boundary too, these differences go round
                before, after = (cell.state(cell.neighbour(axis, by))[f] for by in (-1, 1))
                per_width = cell.numbers(axis, cell.own)["per_width"]
                numbers[slope(f, axis)] = (after - before) / 2 * per_width
    return numbers | {value(f): number for f, number in enumerate(state)}


@Kernel
def _along_arrays(
    detector: SwitchDetector, workspace: States, t: float, t_new: float, states: tuple[Array, ...]
) -> Crossings:
    for index, y in enumerate(states):
        detector.discrete.space.pack(y, workspace[index])
    return detector.along(t, t_new, tuple(workspace[index] for index in range(len(states))))
