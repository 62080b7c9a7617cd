"""A solver for one smooth field on [0, 1] that shares no code and no scheme with gg_mol.

Its unknowns are values at evenly spaced nodes, the two ends among them, and LSODA integrates them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid, solve_ivp

from gg_mol.checks import Array


class Smooth(NamedTuple):
    """Formulas in U, X and Z, which are the field, the place and the time without their units.

    Nothing flows through X = 0. At X = 1, U is `held`, or else there is the `inflow`.
    """

    reaction: str
    diffusivity: str
    capacity: str
    start: str
    inflow: str
    held: str | None

    def final_averages(self, cells: int, power: int, intervals: int = 400) -> Array:
        """Return the averages over some equal cells at Z = 1, where areas go as X^power."""
        nodes = np.linspace(0, 1, intervals + 1)
        faces = np.r_[0, (nodes[1:] + nodes[:-1]) / 2, 1]
        volumes = np.diff(faces ** (power + 1)) / (power + 1)
        codes = {text: compile(text.replace("^", "**"), "", "eval") for text in self if text}
        names = vars(np) | {"sqrt": lambda value: np.sqrt(np.maximum(value, 0))}

        def value(text: str, u: Array, x: Array, s: float) -> Array:
            return eval(codes[text], names, {"U": u, "X": x, "Z": s}) + 0 * x

        def with_end(s: float, u: Array) -> Array:
            return np.r_[u[:-1], value(self.held, u[-1], nodes[-1], s)] if self.held else u

        def rate(s: float, state: Array) -> Array:
            u, inner = with_end(s, state), faces[1:-1]
            conductances = value(self.diffusivity, (u[1:] + u[:-1]) / 2, inner, s) * intervals
            inflow = value(self.inflow, u[-1], nodes[-1], s)
            gains = np.diff(np.r_[0, inner**power * conductances * np.diff(u), inflow]) / volumes
            rates = (gains + value(self.reaction, u, nodes, s)) / value(self.capacity, u, nodes, s)
            return np.r_[rates[:-1], 0] if self.held else rates

        start = value(self.start, nodes, nodes, 0)
        run = solve_ivp(rate, (0, 1), start, "LSODA", [1], rtol=1e-7, atol=1e-9, lband=1, uband=1)
        amounts, sizes = (
            np.diff(cumulative_trapezoid(y * nodes**power, initial=0)[:: intervals // cells])
            for y in (with_end(1, run.y[:, -1]), 1)
        )
        return amounts / sizes
