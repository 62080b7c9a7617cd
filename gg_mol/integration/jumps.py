"""Applying a problem's `Jump`s in a run: at their times, and where their conditions turn true.

A run starts a new segment at each. `description.state_jumps` says what happens at its two ends.
"""

from __future__ import annotations

import bisect
import math

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.state_jumps import round_off, tree_of
from gg_mol.integration.contract import StepFailure, Stepper
from gg_mol.integration.events import EventFunction, function_of, states_in_step
from gg_mol.results.state_functions import NewValue
from gg_mol.systems.constraints import consistent
from gg_mol.systems.view import SystemView

_PILED_UP, _LEAST_GAP = 1e-6, 1e-12  # of the time since the last timed jump, and of the span


class JumpFailure(StepFailure):
    """A jump has failed, and the steps are not to blame."""


class JumpSchedule:
    """The jumps of a system, by their places in the problem's list. Runs can share it.

    A view whose span starts later than its problem's goes on from the state after any jump there.
    """

    def __init__(self, system: SystemView) -> None:
        assert system.pde
        found, problem, (start, end) = system.pde.lowered, system.pde.problem, system.t_span
        self.is_inside = found.mesh.volumes.ravel() > 0  # any outline
        self.changes: list[dict[int, NewValue]] = []
        for jump in (jumps := found.structure.jumps):
            trees = {
                n: tree_of(new, problem.model, found, False) for n, new in jump.changes.items()
            }
            index = found.layout.names.index
            self.changes.append({index(n): NewValue(found, problem, trees[n]) for n in trees})
        self.conditions = {k: function_of(j.when, system) for k, j in enumerate(jumps) if j.when}
        first = start + round_off(start) * (1 if start > found.t_span[0] else -1)
        timed = ((found.number(t), k) for k, jump in enumerate(jumps) for t in jump.at)
        self.timed = sorted(one for one in timed if first < one[0] <= end + round_off(end))
        self.breakpoints, last = [], start
        for t, _ in self.timed:
            if last + round_off(last) < t < end - round_off(end):
                self.breakpoints.append(last := t)


class Jumper:
    """Takes one run through its jumps. A polynomial of some `degree` follows each condition."""

    def __init__(self, jumps: JumpSchedule, degree: int) -> None:
        self.jumps, self.degree, self.done = jumps, degree, 0  # of the timed ones
        self.margins = dict.fromkeys(jumps.conditions, math.inf)  # negative while false
        self.latest = dict.fromkeys(jumps.conditions, -math.inf)  # the time that each last fired

    def next_stop(
        self, stepper: Stepper, since: float, end: tuple[float, Array], origin: float
    ) -> tuple[float, Array] | None:
        """Return the first time and state in a step at which a condition turns true, if any."""
        state, curves, first = states_in_step(stepper, end), {}, math.inf
        for k, margin in self.jumps.conditions.items():
            curves[k] = curve = EventFunction(margin, state, origin, self.degree)
            curve.known[since] = self.margins[k]
            rises = (t for t, direction in curve.crossings(since, end[0]) if direction > 0)
            first = min(first, next(rises, math.inf))
        for k, curve in curves.items():  # at a stop, `apply` must know which ones were false
            earlier = (value for t, value in curve.known.items() if t <= first)
            self.margins[k] = curve(end[0]) if first == math.inf else min(earlier)
        return None if first == math.inf else (first, state(first))

    def apply(self, view: SystemView, t: float, y: Array) -> Array:
        """Return the state after all that is due at `t`; `y` itself if nothing is."""
        done = bisect.bisect(self.jumps.timed, (t + round_off(t), math.inf))
        due = [k for _, k in self.jumps.timed[self.done : done]]
        while due := sorted(due + self._turned_true(view, t, y)):  # one may set off another
            for k in due:
                old, y = y, y.copy()
                for field, function in self.jumps.changes[k].items():
                    is_inside = self.jumps.is_inside if field < view.layout.count else True
                    np.copyto(y[view.layout.unknowns(field)], function.at(t, old), where=is_inside)
                if not np.isfinite(y).all():
                    label = view.label(int(np.isfinite(y).argmin()))
                    raise JumpFailure(f"jumps[{k}] gives {label} no finite value")
                y = consistent(view, t - view.context.origin, y)
            due = []
        self.done = done
        return y

    def _turned_true(self, view: SystemView, t: float, y: Array) -> list[int]:
        found, (start, end) = [], view.t_span
        since = self.jumps.timed[self.done - 1][0] if self.done else start
        for k, margin in self.jumps.conditions.items():
            before, self.margins[k] = self.margins[k], margin(t, y)
            if before < 0 < self.margins[k]:
                if t - self.latest[k] <= _PILED_UP * (t - since) + _LEAST_GAP * (end - start):
                    raise JumpFailure(
                        f"the jumps pile up: jumps[{k}] came twice within {t - self.latest[k]:.1e}"
                        ". Leave a gap between the conditions that switch something on and off, or "
                        "add a jump that ends the series"
                    )
                found.append(k)
                self.latest[k] = t
        return found
