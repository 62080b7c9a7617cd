"""Problems with *scalars*, which tie all cells together: lumped unknowns, and reductions.

A reduction is an integral, or a value on a boundary. The scalars are worked out first, and the
cells then see them as given numbers. The Jacobian is that of the cells, with a `Border`: the slopes
of the rates by each scalar, and the gradient of each reduction. By the chain rule, the slopes of a
reduction that uses other scalars go to their columns.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import cast

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.flow import Variable, loop
from gg_mol.compiler.kernels import Kernel
from gg_mol.compiler.operands import Number
from gg_mol.compiler.values import across, as_value
from gg_mol.description.lowering.equations import Reduction, dependencies, reduction_order
from gg_mol.description.lowering.symbols import Symbol, symbols_in
from gg_mol.discretization.fluxes import expression, reaction
from gg_mol.discretization.matrices import Border
from gg_mol.discretization.roots import root_of
from gg_mol.discretization.sweep import Cells, DiscreteEquations, Sweep
from gg_mol.linear.orderings.joined import lumped_in
from gg_mol.linear.orderings.ordering import Place
from gg_mol.systems.operators import State, States

Scalars = dict[Symbol, Number]


def scalars_of(
    discrete: DiscreteEquations, t: Number, y: State, border: Border | None = None
) -> Scalars:
    """Return the scalars in their order; given a `border`, as variables, and fill its gradients."""
    if given := discrete.table.scalars:
        return dict(given)
    equations = discrete.equations
    known: Scalars = dict(zip(equations.scalars, lumped_in(y), strict=False))
    if border:
        known = {symbol: Dual.variable(z, symbol) for symbol, z in known.items()}
    reduced = functools.partial(_reduced, discrete, t, y, border)

    def solved(group: list[Symbol]) -> Scalars:
        """Search for reductions that depend on themselves, as a front's speed does in its frame."""
        guesses = {symbol: Dual.of(number).value for symbol, number in known.items()}
        for symbol in group:
            guesses[symbol] = _reduced(discrete, Dual.of(t).value, y, None, symbol, guesses, True)
        origins = [guesses[symbol] for symbol in group]

        def values(changes: Sequence[Number]) -> Scalars:
            return {s: a + b for s, a, b in zip(group, origins, changes, strict=True)}

        def residuals(changes: list[Dual]) -> list[Number]:
            return [values(changes)[s] - reduced(s, known | values(changes)) for s in group]

        root = root_of(residuals, [np.float64(0)] * len(group), origins, "reduction")
        return values([np.where(root.is_found, change, np.nan) for change in root.values])

    for group in reduction_order(equations):
        is_cycle = group[0] in dependencies(equations)[group[0]]
        known |= solved(group) if is_cycle else {group[0]: reduced(group[0], known)}
    return {symbol: known[symbol] for symbol in equations.scalars}


def _reduced(
    discrete: DiscreteEquations,
    t: Number,
    y: State,
    border: Border | None,
    symbol: Symbol,
    known: Scalars,
    is_guess: bool = False,
) -> Number:
    """Return a reduction. If it `is_guess`, it ignores transport and boundary conditions."""
    equations, ordering, _ = discrete
    own = equations.of_reductions[symbol.number]
    local = discrete.with_equations(own.without_transport if is_guess else own)
    if not own.transports:  # or each of many integrals would load the numbers of them all
        used = symbols_in(own.local_trees)
        local = local._replace(table=local.table.only(used))
        known = {scalar: number for scalar, number in known.items() if scalar in used}
    local = local.given(dict.fromkeys(equations.scalars, np.float64(0)) | known)
    keys = dict.fromkeys(key for n in (t, *known.values()) for key in Dual.of(n).partials)
    sums = {key: Variable[Number](0.0, ordering.width) for key in (None, *keys)}
    if border:
        for index in loop(ordering.size):
            border.flat[index] = 0.0
    found: dict[Hashable, Number] = {}
    cells = local.cells(t, y, as_unknowns=bool(border))
    for place, term in _contributions(cells, equations.reductions[symbol.number]):
        found = {None: Dual.of(term).value, **Dual.of(term).partials}
        for key, number in found.items():
            if border and isinstance(key, tuple):
                unknowns = as_value(ordering.cell_at(place, key[0]) * ordering.fields + key[1])
                for lane in range(unknowns.width):
                    slope = as_value(number, None, unknowns.width).lane(lane)
                    border.flat[cast(int, unknowns.lane(lane))] += slope
            else:
                sums[key].value += number
    slopes = {key: across(np.add, sums[key].value) for key in sums if key in found}
    value = slopes.pop(None)
    if border:
        ordering.pack(border.flat, border.gradients[symbol.number])
        slopes[symbol] = 1
    return Dual(value, dict(slopes)) if slopes else value


def _contributions(cells: Cells, reduction: Reduction) -> Iterator[tuple[Place, Number]]:
    """Loop over what the places add to a reduction, given cells that have its own equations."""
    (equations, ordering, _), axis, side = cells.discrete, reduction.axis, reduction.side
    axes = range(len(equations.periodic))
    if side is None:
        for cell, (numbers, state, _) in Sweep(cells).balances():
            volume = math.prod(cell.numbers(k, cell.own)["volume"] for k in axes)
            term = volume * reaction(equations, 0, numbers, state)
            if "inside" in numbers:
                term = np.where(numbers["inside"] > 0, numbers["inside"] * term, 0.0)
            yield cell.place, np.where(ordering.has_cell(cell.place[-1]), term, 0.0)
        return
    for place, lanes in ordering.along(axis, side):
        face = cells.at(place).boundary_face(axis, side)
        weight = face.numbers["weight"]
        term = weight * expression(equations.on_boundary or 0, face.numbers, face.state)
        yield place, np.where(lanes, np.where(weight > 0, term, 0.0), 0.0)


@Kernel
def scalars_at(
    discrete: DiscreteEquations, workspace: States, t: float, y: Array, out: Array
) -> None:
    """Put the scalars of a state that is ordered cell by cell in `out`."""
    discrete.space.pack(y, workspace[0])
    for place, number in enumerate(scalars_of(discrete, t, workspace[0]).values()):
        out[place] = number
