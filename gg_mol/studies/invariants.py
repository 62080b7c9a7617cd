"""What a method should preserve: the sign of a field, and a mass that the equations conserve."""

from __future__ import annotations

import math

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.problem import Problem
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.results.solution import Solution, origin_of
from gg_mol.systems.system import System

_CONSERVED = 1e-10  # relative; what a reference may drift
_NEVER_NEGATIVE = 1e-9  # of a field's scale; how far a reference may undershoot


class Invariants:
    """Learns from an accurate solution what is preserved, and measures that in other runs.

    Parameters
    ----------
    problem : Problem or System
    times, states : ndarray
        Of the accurate solution.
    least : ndarray or None
        Its least value in each field at any step, if known.
    """

    def __init__(
        self, problem: Problem | System, times: Array, states: Array, least: Array | None
    ) -> None:
        system = discretize(problem) if isinstance(problem, Problem) else problem
        self.fields = fields = list(system.layout.names) or ["y"]
        self.layout, self.weights, self.start = system.layout, _weights(system), system.y0
        self.system = system
        bounds = system.pde.lowered.bounds if system.pde else {}
        values = np.vstack([system.y0, states])
        least = self.layout.each(np.minimum, values).min(axis=0) if least is None else least
        is_signed = least >= -_NEVER_NEGATIVE * self.layout.largest(values)
        self.signed = {f for f, holds in zip(fields, is_signed, strict=True) if holds}
        self.signed |= {f for f, (low, _) in bounds.items() if low > -math.inf}
        alone = [k for k in range(len(fields)) if self._drift(times, states, [k]) <= _CONSERVED]
        rest = [
            k for k in range(len(fields)) if k not in alone and self.layout.largest(self.weights)[k]
        ]
        self.groups = {fields[k]: [k] for k in alone}
        if rest and self._drift(times, states, rest) <= _CONSERVED:  # they turn into each other
            self.groups |= {fields[k]: rest for k in rest}

    def _drift(self, times: Array, states: Array, group: list[int]) -> float:
        """Return the largest change in the mass of some fields, over the mass of their size."""
        states, system = np.vstack([self.start, states]), self.system
        if system.has_storage:
            states = np.array([*map(system.stored, np.r_[system.t_span[0], times], states)])
        amounts = states * self.weights
        masses, sizes = (
            self.layout.each(np.add, a)[:, group].sum(axis=1) for a in (amounts, np.abs(amounts))
        )
        size = sizes[0] or sizes.max()
        return float(np.abs(masses - masses[0]).max() / size) if size else math.nan

    def of(self, solution: Solution | None, field: str) -> dict[str, float]:
        """Return a run's `least` value and `drift` in mass; NaN where they mean nothing."""
        found = {"least": math.nan, "drift": math.nan}
        if solution and field in self.signed and (least := origin_of(solution).least) is not None:
            found["least"] = float(least[self.fields.index(field)])
        if solution and field in self.groups:
            found["drift"] = self._drift(solution.t, solution.y, self.groups[field])
        return found


def _weights(system: System) -> Array:
    """Return what a unit of each unknown adds to the mass of its field."""
    if system.pde:
        return system.pde.mass_weights()
    return np.ones(system.size) if system.mass is None else system.mass.sum(0)
