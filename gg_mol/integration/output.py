"""The states that a run saves."""

from __future__ import annotations

import math

import numpy as np

from gg_mol.checks import Array
from gg_mol.integration.contract import StepFailure, Stepper
from gg_mol.integration.stepping.ranges import Range
from gg_mol.systems.pde import SwitchDetector


class Output:
    """The times to save, and the states saved so far.

    Attributes
    ----------
    schedule : ndarray
        A row for each time, on the stepper's clock: a hair before it, the time, and a hair
        after. A step that ends within that hair gives its own state. Infinities end the list.
    states : ndarray
        With a spare row, for a run that ends early.
    saved : int
    allowed : Range
        That which a batch's states must keep to.
    detector, samples : SwitchDetector or None, int
        What else watches a batch's steps, and how many states of each it is shown.
    """

    detector: SwitchDetector | None = None
    samples = 2

    def __init__(self, times: Array, size: int, allowed: Range, probes: Array | None) -> None:
        """Save the `probes` too, though only for the checks of the run."""
        self.wanted = None if probes is None else times
        times = times if probes is None else np.union1d(times, probes)
        self.times, self.saved, self.allowed = times, 0, allowed
        self.schedule = np.full((len(times) + 1, 3), math.inf)
        self.states = np.empty((len(times) + 1, size))

    def enter(self, span: tuple[float, float], origin: float) -> None:
        """Schedule the times up to the end of `span`, for a stepper that counts from `origin`."""
        rows = slice(
            self.saved, min(self.times.searchsorted(span[1], "right") + 1, len(self.times))
        )
        times = self.times[rows] - origin
        hair = 8 * np.spacing(np.maximum(np.abs(times), abs(span[0] - origin)))
        earliest, wanted, latest = self.schedule[rows].T
        earliest[:], wanted[:], latest[:] = times - hair, times, times + hair

    def save_until(self, t: float, y: Array, stepper: Stepper | None) -> float:
        """Save all that is due by the time `t`, at which the state is `y`. Return the next."""
        while self.schedule[self.saved, 0] <= t:
            _, wanted, latest = self.schedule[self.saved].tolist()
            state = stepper.interpolate(wanted) if stepper and latest < t else y
            if not np.isfinite(state).all():
                raise StepFailure(f"the output at t = {self.times[self.saved]:g} is not finite")
            self.states[self.saved] = state
            self.saved += 1
        return float(self.schedule[self.saved, 0])

    def result(
        self, last: tuple[float, Array] | None, with_probes: bool = False
    ) -> tuple[Array, Array]:
        """Return the saved times and states, followed by `last` if that is later."""
        times, states = self.times[: self.saved], self.states
        if self.wanted is not None and not with_probes:
            rows = np.flatnonzero(np.isin(times, self.wanted))
            times, states = times[rows], states[np.append(rows, -1)]
        if last and (not len(times) or times[-1] + 8 * math.ulp(times[-1]) < last[0]):
            states[len(times)], times = last[1], np.append(times, last[0])
        return times, states[: len(times)]
