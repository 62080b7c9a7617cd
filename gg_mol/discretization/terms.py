"""The discretization, stated once: what is made in a cell, and what crosses a face or an end.

Called with traced values, these functions are the right-hand side. With dual numbers they are its
Jacobian, df/dt and its pattern of zeros. With the diffusivities held fixed they are the matrices
of the paper's scheme. `numbers` holds t and the entries of a `table.Table`, at the place.

A flux is what crosses the whole face in unit time, positive along x.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gg_mol.compiler.trace import as_typed
from gg_mol.description.boundary import SIDES
from gg_mol.description.trees import Tree, evaluate
from gg_mol.discretization.equations import Diffusion, Equations

Number = Any  # a float, an array, a traced value or a dual number
Numbers = Mapping[str, Number]


class Cell(NamedTuple):
    """One field in one cell."""

    value: Number
    diffusivity: Number


def expression(tree: Tree, numbers: Numbers, state: Sequence[Number] = ()) -> Number:
    """Return the value of one of the user's expressions."""
    with as_typed():
        return evaluate(tree, {**numbers, **{f"y{f}": value for f, value in enumerate(state)}})


def reaction(equations: Equations, field: int, numbers: Numbers, state: Sequence[Number]) -> Number:
    """Return what is made of a field in unit volume and time."""
    term = equations.reaction[field]
    return 0 if term is None else expression(term, numbers, state)


def diffusivity(diffusion: Diffusion, numbers: Numbers, state: Sequence[Number]) -> Number:
    """Return a field's diffusivity, or 1 if the table's conductances include it."""
    return 1 if diffusion.diffusivity is None else expression(diffusion.diffusivity, numbers, state)


def arithmetic_mean(left: Number, right: Number, share: Number) -> Number:
    """Return the mean at a face, where the left cell has `share` of the two widths."""
    return share * left + (1 - share) * right


def harmonic_mean(left: Number, right: Number, share: Number) -> Number:
    """Return the diffusivity of the two half cells in series; 0 if either lets nothing through."""
    in_series = left * (right / (share * right + (1 - share) * left))
    return np.where((left <= 0) | (right <= 0), 0.0, in_series)


MEANS = {"arithmetic": arithmetic_mean, "harmonic": harmonic_mean}


def diffusive_flux(diffusion: Diffusion, left: Cell, right: Cell, face: Numbers) -> Number:
    """Return the flux between two cells."""
    conductance = face[f"conductance{diffusion.field}"]
    if diffusion.mean:
        conductance *= MEANS[diffusion.mean](left.diffusivity, right.diffusivity, face["share"])
    return conductance * (left.value - right.value)


def at_end(side: int, numbers: Numbers) -> dict[str, Number]:
    """Return the table's numbers for the left (0) or the right (1) end."""
    suffix = f"_{SIDES[side]}"
    return {name.removesuffix(suffix): n for name, n in numbers.items() if name.endswith(suffix)}


class End:
    """The left (0) or right (1) end, from the states of the end cell and of the one beside it.

    Half a cell's resistance joins the condition ``a y + b y_x = g`` to the centre of the cell.
    """

    def __init__(
        self,
        equations: Equations,
        side: int,
        numbers: Numbers,
        state: Sequence[Number],
        beside: Sequence[Number],
    ) -> None:
        self.side, self.numbers = side, at_end(side, numbers) | {"t": numbers["t"]}
        # The fields at the end itself. One that has no condition is extrapolated.
        self.state = [
            y + self.numbers["reach"] * (y - z) for y, z in zip(state, beside, strict=True)
        ]
        for diffusion in equations.diffusion:
            f = diffusion.field
            self.state[f] = state[f]
            if diffusion.ends[side] is not None:
                self.state[f] = state[f] + self.numbers[f"pull{f}"] * self._lack(
                    diffusion, state[f]
                )

    def _lack(self, diffusion: Diffusion, value: Number) -> Number:
        g = expression(diffusion.ends[self.side], self.numbers)  # type: ignore[arg-type]
        return g - self.numbers[f"a{diffusion.field}"] * value

    def flux(self, diffusion: Diffusion, cell: Cell) -> Number:
        """Return the flux of a field for which this end is open."""
        gate, a, pull = (self.numbers[f"{n}{diffusion.field}"] for n in ("gate", "a", "pull"))
        if diffusion.mean:
            # A given gradient needs the diffusivity at the end itself. A given value takes its
            # mean over the half cell, which stays open when it vanishes at the end.
            outer = diffusivity(diffusion, self.numbers, self.state)
            gate *= arithmetic_mean(cell.diffusivity, outer, a * pull / 2)
        inflow = gate * self._lack(diffusion, cell.value)
        return -inflow if self.side else inflow
