"""Refusing boundary conditions whose value has no effect on the equations."""

from __future__ import annotations

import dataclasses
import itertools
from typing import cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.lowering.equations import Transport
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import Symbol, slopes_in
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.discretization.sampling import Samples
from gg_mol.errors import InputError
from gg_mol.expressions.parser import SIDES
from gg_mol.expressions.trees import Node

_TIMES = 16


def refuse_idle_conditions(pde: DiscretePDE) -> None:
    """Raise InputError for a condition that changes nothing if its value is changed."""
    for transport, side in itertools.product(pde.equations.transports, (0, 1)):
        if _may_be_idle(pde.lowered, transport, side) and _is_idle(pde, transport, side):
            raise InputError(
                _described(pde.lowered.layout.fields[transport.field], transport, side)
            )


def _may_be_idle(lowered: Lowered, transport: Transport, side: int) -> bool:
    end, field, equations = transport.ends[side], transport.field, lowered.structure.equations
    if not end or end.kind in ("flux", "free"):
        return False
    diffuses = transport.diffuses or field in slopes_in([transport.flux])
    if diffuses or transport.velocity is not None or transport.limiter is not None:
        return False  # those heed it, unless a wall or an outflow rightly keeps it out
    if equations.may_jump or equations.has_corners:
        return False  # it may act in a range that no trial finds
    a, g = (lowered.structure.coefficients.get(cast(Symbol, tree)) for tree in (end.a, end.g))
    traced = (
        one for at, one in lowered.structure.traced.items() if at[1:] == (transport.axis, side)
    )
    # Neumann(0) is the way to leave a boundary open.
    return not (a == g == 0 or any(field in one.drivers or end.g == one.symbol for one in traced))


@np.errstate(all="ignore")
def _is_idle(pde: DiscretePDE, transport: Transport, side: int) -> bool:
    """Try the initial state, and others off it, as a flux may vanish at rest."""
    lowered, table, end = pde.lowered, pde.tables[transport.axis], transport.ends[side]
    layout, equations = lowered.layout, pde.equations.along[transport.axis]
    states = pde.completed(times := np.array(lowered.t_span[:1]), pde.y0[None])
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

    return np.array_equal(seen(0.0), seen(float(sizes[transport.field])))


def _described(name: str, transport: Transport, side: int) -> str:
    cause = f"nothing carries {name!r} across that boundary, and no flux there depends on it"
    if transport.is_held:
        cause = f"what crosses that boundary is given by the other conditions, whatever {name!r} is"
    return (
        f"boundary.{name}.{SIDES[transport.axis][side]} has no effect, since {cause}. Remove it, "
        "or put the condition on a field that the flux uses, or give the Flux itself"
    )
