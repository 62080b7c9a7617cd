"""Finding boundary conditions whose value has no effect on the equations."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.lowering.equations import Transport
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import Symbol
from gg_mol.discretization.fluxes import expression
from gg_mol.discretization.sampling import Samples
from gg_mol.discretization.table import Table
from gg_mol.expressions.parser import SIDES
from gg_mol.expressions.trees import Node
from gg_mol.systems.pde import Probes

_TIMES = 16


def idle_conditions(lowered: Lowered, tables: tuple[Table, ...], probes: Probes) -> Iterator[str]:
    """Name each condition that changes nothing if its value is changed, unless at an outflow."""
    for transport in lowered.structure.equations.transports:
        table = tables[transport.axis]
        for side in (0, 1):
            if _may_be_idle(lowered, transport, side):
                with np.errstate(all="ignore"):
                    is_idle = _is_idle(lowered, table, transport, side, *probes())
                if is_idle:
                    yield _described(lowered.layout.fields[transport.field], transport, side)


def _may_be_idle(lowered: Lowered, transport: Transport, side: int) -> bool:
    end, field = transport.ends[side], transport.field
    if not end or end.kind in ("flux", "free"):
        return False
    if transport.diffuses:
        return False  # that carries it in, unless a wall is meant to keep it out
    a, g = (lowered.structure.coefficients.get(cast(Symbol, tree)) for tree in (end.a, end.g))
    traced = (
        one for at, one in lowered.structure.traced.items() if at[1:] == (transport.axis, side)
    )
    # Neumann(0) is the way to leave a boundary open.
    return not (a == g == 0 or any(field in one.drivers or end.g == one.symbol for one in traced))


def _is_idle(
    lowered: Lowered, table: Table, transport: Transport, side: int, times: Array, states: Array
) -> bool:
    """Try the states of the run, and others off them, as a diffusivity may vanish at rest."""
    layout, end = lowered.layout, transport.ends[side]
    equations = lowered.structure.equations.along[transport.axis]
    assert end
    sizes = np.where((largest := layout.largest(states)) > 0, largest, 1)
    others = layout.repeated(sizes) * np.random.default_rng(0).uniform(0, 1, (_TIMES, layout.size))
    times = np.append(times, np.linspace(*lowered.t_span, _TIMES))
    others = np.pad(others, ((0, 0), (0, states.shape[1] - layout.size)))
    states = np.vstack([states, states[0] + others])

    def seen(change: float) -> Array:
        ends = list(transport.ends)
        ends[side] = dataclasses.replace(end, g=Node("sum", (end.g, change), (False, False)))
        changed = dataclasses.replace(transport, ends=(ends[0], ends[1]))
        transports = tuple(changed if one is transport else one for one in equations.transports)
        new = dataclasses.replace(equations, transports=transports).shared()
        there = Samples(new, lowered, table, times, states).end(side)
        found = [there.flux(one) for one in new.open_ends(side)]
        found += [there.state[field] for field in new.sloped_in_cells]
        return np.array(np.broadcast_arrays(*found))

    if not np.array_equal(seen(0.0), seen(float(sizes[transport.field]))):
        return False
    if transport.limiter is not None:  # it heeds a value wherever a wave enters
        return False
    if transport.velocity is None:
        return True
    there = Samples(equations, lowered, table, times, states).end(side, *range(layout.count))
    velocity = np.asarray(expression(transport.velocity, there.numbers, there.state))
    return not ((2 * side - 1) * velocity > 0).any()


def _described(name: str, transport: Transport, side: int) -> str:
    cause = f"nothing carries {name!r} across that boundary, and no flux there depends on it"
    if transport.is_held:
        cause = f"what crosses that boundary is given by the other conditions, whatever {name!r} is"
    return (
        f"boundary.{name}.{SIDES[transport.axis][side]} has no effect, since {cause}. Remove it, "
        "or put the condition on a field that the flux uses, or give the Flux itself."
    )
