"""Noticing that fixed steps are too long: past an explicit limit, or for a pulse or a switch in t.

The explicit limits also explain why adaptive steps of an explicit method stay short.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array, Spectrum
from gg_mol.integration.breakpoints import Span
from gg_mol.integration.contract import Integrator, StepFailure
from gg_mol.integration.guards.record import RunRecord
from gg_mol.integration.methods.published import IMEX_EULER
from gg_mol.integration.methods.stability import Rate, amplification_of, stability_limit
from gg_mol.integration.options import DEFAULT_METHOD
from gg_mol.linear.arrays.spectra import modes_of
from gg_mol.systems.arrays import shifted_solver
from gg_mol.systems.view import SystemView

if TYPE_CHECKING:
    from scipy import sparse

_NEAR_LIMIT = 8  # a step within this factor of an explicit limit is held back by stiffness
_SAFE = 0.9  # a rate times a step that is within the limit of any usual method
_VISIBLE = 0.01  # of a mode's size
_VIOLENT = 1.2  # of a field's scale
_SEARCHES = (10, 1.0), (60, 0.02)  # quick, then careful: Arnoldi's steps, and the residual
_NUDGE, _NEGLIGIBLE = 1e-7, 1e-9  # of a field's scale
_MOST_PROBED_STEPS = 100
_MOST_PROBED_SWITCHES = 400
_NOTABLE = 0.01  # of a dose
_NAMES = {"whole": "equations", "explicit": "reactions", "implicit": "diffusion terms"}
_NAMES |= {"reaction": "reactions", "diffusion": "diffusion terms", "advection": "advection terms"}

RoughRun = Callable[[SystemView], tuple[Array, Array]]  # samples the true solution


class _ExplicitLimit:
    """The stability limit of one `piece` of a system that a method takes explicitly."""

    def __init__(self, system: SystemView, method: Integrator, piece: str) -> None:
        self.system, self.method, self.piece = system, method, piece
        self.own, self.other = system, None
        if piece != "whole" and system.parts:
            self.own, self.other = system.parts[:: 1 if piece == "explicit" else -1]

    @property
    def name(self) -> str:
        terms = self.own.pde.equations.terms if self.own.pde and self.piece != "whole" else None
        return " and the ".join(_NAMES[name] for name in terms or [self.piece])

    @property
    def advects(self) -> bool:
        return bool(self.own.pde and "advection" in self.own.pde.equations.terms)

    def other_split(self, t: float, y: Array) -> str:
        """Suggest a split in which the stiffest of the explicit terms is implicit."""
        system = self.system
        if not (self.own.pde and self.piece == "explicit" and self.method.follows_split):
            return ""

        def stiffness(term: str) -> float:
            alone = _ExplicitLimit(system.split_by((term,)), self.method, "implicit")
            return float(np.abs(alone.decay_rates(t, y)).max(initial=0))

        stiffest = max(self.own.pde.equations.terms, key=stiffness)
        present = system.pde.equations.terms if system.pde else ()
        better = tuple(term for term in present if term in (stiffest, *system.implicit))
        return f"With implicit={better} it would solve for the {_NAMES[stiffest]}. "

    def growth(self, own: Rate, other: Rate = 0) -> Array:
        """Return the logarithm of a step's factor, given dt times the rates of the two parts."""
        rates = {"whole": (own,), "explicit": (own, other), "implicit": (other, own)}[self.piece]
        amplification = amplification_of(self.method)
        assert amplification, "a method that names its limits must have one"
        return np.log(np.abs(amplification(*rates)))

    @functools.cached_property
    def safe(self) -> float:
        """A rate of decay times a step that is within the limit; 0 for a weakly stable method."""
        stable = lambda z: bool(self.growth(-z) <= 1e-12)  # noqa: E731
        return min(stability_limit(stable, _SAFE, (1e-4, _SAFE), 0.01), _SAFE)

    def _scale(self, y: Array) -> Array:
        layout = self.system.layout
        sizes = np.maximum(layout.largest(y), layout.largest(self.system.y0))
        return layout.repeated(np.where(sizes > 0, sizes, 1e-100))

    def decay_rates(self, t: float, y: Array) -> Spectrum:
        """Return the outermost eigenvalues that do not grow."""
        from gg_mol.linear.arrays.bordered import numbers_of

        start = np.random.default_rng(0).uniform(-1, 1, y.size)
        jacobian = self.own.derivative(t, y)
        for numbers in numbers_of(jacobian):
            numbers[~np.isfinite(numbers)] = 0
        scale = self._scale(y)
        scale[scale == 1e-100] = scale.max()
        rates, residuals, *_ = modes_of(jacobian, scale, start, 30)
        sizes = np.abs(rates)
        return rates[(residuals < 0.2 * sizes) & (rates.real <= residuals + 1e-9 * sizes)]

    def was_passed(self, dt: float, steps: int, t: float, y: Array) -> bool:
        """Say whether a state moves along a mode that the steps make grow, and the equations not.

        A mode that is absent, as in a species that is exactly zero, does no harm.
        """
        scale = self._scale(y)
        motion = dt * self.system.rhs(t, y) / scale
        if not np.isfinite(motion).all():
            return bool(np.abs(y).max() > 1e6 * np.abs(self.system.y0).max() > 0)
        if not self._may_be_fast(dt, t, y, scale, motion):
            return False
        own = dt * self.own.derivative(t, y)
        other = dt * self.other.derivative(t, y) if self.other else None
        searches: tuple[tuple[int, float], ...] = _SEARCHES
        if self._is_violent(dt, t, y, scale):
            motion, searches = np.random.default_rng(0).uniform(-1, 1, y.size), _SEARCHES[:1]
        if self._grows(own, other, scale, motion, steps, searches):
            return True
        if other is None or self.piece != "explicit" or "reaction" not in self.system.implicit:
            return False
        # Stiff reactions damp each field alone, but not the blends that keep them in balance.
        from scipy.sparse.linalg import LinearOperator

        solve = shifted_solver(self.system.uncounted(), -other, 1.0)
        balanced = LinearOperator(own.shape, lambda vector: solve(own @ vector).x, dtype=float)
        return self._grows(balanced, None, scale, motion, min(steps, 7), searches)

    def _is_violent(self, dt: float, t: float, y: Array, scale: Array) -> bool:
        """Say whether advection changes a field by more than a stable step can.

        Its modes are too ill-conditioned to be found in a state, so any unstable one then counts.
        """
        return bool(self.advects and np.abs(dt * self.own.rhs(t, y) / scale).max() > _VIOLENT)

    def _grows(
        self,
        own: sparse.csc_array,
        other: sparse.csc_array | None,
        scale: Array,
        motion: Array,
        steps: int,
        searches: tuple[tuple[int, float], ...],
    ) -> bool:
        """Say whether a mode grows, given dt times the matrices. It may double in `steps`."""
        for depth, allowed in searches:
            rates, residuals, (vectors, basis), shares = modes_of(own, scale, motion, depth)
            beside: Rate = 0
            if other is not None:
                small = basis @ (other @ (basis * scale).T / scale[:, None])
                beside = np.einsum("ik,ij,jk->k", vectors.conj(), small, vectors)
            sizes, true = np.abs(rates), rates + beside
            least = rates * np.maximum(1 - (allowed < 1) * residuals / (sizes + 1e-300), 0)
            # What grows beside a slow mode starts from no more than the error of a step.
            seeds = np.minimum(sizes + 1e-30, 1) ** ((self.method.order or 1) + 1)
            slack = np.log(np.maximum(2, _VISIBLE / seeds)) / steps
            grows = self.growth(least, beside) > 1.1 * np.maximum(true.real, 0) + slack
            is_there = (shares > _NEGLIGIBLE * np.abs(true)) & (residuals <= allowed * sizes)
            if not (grows & is_there & (sizes > self.safe)).any():
                return False
        return True

    def _may_be_fast(self, dt: float, t: float, y: Array, scale: Array, motion: Array) -> bool:
        """Estimate the fastest rate by power iteration, which spares most runs a Jacobian."""
        here, size = self.own.rhs(t, y), np.abs(motion).max()
        for _ in range(3):
            if size == 0:
                return False
            moved = self.own.rhs(t, y + (_NUDGE / size) * scale * motion)
            size = np.abs(motion := (dt / _NUDGE) * (moved - here) / scale).max()
        return bool(size > self.safe)


def _limits_of(system: SystemView, method: Integrator) -> list[_ExplicitLimit]:
    """Return what a method takes explicitly. A user's method in parts counts as Euler's."""
    if method.needs_parts and not amplification_of(method):
        method = IMEX_EULER
    return [_ExplicitLimit(system, method, piece) for piece in method.limited_by]


def refuse_unstable(run: RunRecord) -> None:
    """Raise StepFailure if the state at the end of some fixed steps shows them to be unstable."""
    dt, is_past = run.settings.dt, False
    if dt and run.plan.method.limited_by and run.steps > 1:
        with contextlib.suppress(Exception):  # a probe may leave the domain of a user's callback
            limits = _limits_of(run.system, run.plan.method)
            moments = [(run.t, run.y)]
            if any(limit.advects for limit in limits):  # it may have carried the damage away
                times, states = run.probes()
                largest = int(np.abs(states).max(axis=1).argmax())
                moments += [(times[largest], states[largest])] * (0 < largest < len(times) - 1)
            is_past = any(one.was_passed(dt, run.steps, *at) for one in limits for at in moments)
    if is_past:
        raise StepFailure("its steps are unstable, and have spoilt the result")


def stiffness(run: RunRecord) -> str | None:
    """Name the stiff terms that kept the adaptive steps of an explicit method short, if any did."""
    method = run.plan.method
    for limit in _limits_of(run.system, method) if run.was_held_back else ():
        rate = np.abs(limit.decay_rates(run.t, run.y)).max(initial=0)
        if limit.growth(-_NEAR_LIMIT * run.last_dt * rate) > 0:
            return (
                f"The {limit.name} are stiff, with rates near {rate:.1g}, and {method.name} "
                f"takes them explicitly. {limit.other_split(run.t, run.y)}"
                f"Use a fully implicit method, such as {DEFAULT_METHOD!r}."
            )
    return None


def stable_step(run: RunRecord, rough_run: RoughRun) -> str | None:
    """Name a step that works over the whole span, if a fixed one failed by being past a limit."""
    system, method, dt, failed_at = run.system, run.plan.method, run.settings.dt, run.t
    if not dt or not (limits := _limits_of(system, method)):
        return None
    span, (times, states) = system.t_span[1] - system.t_span[0], rough_run(system)
    found = []
    for limit in limits:
        rates: list[Spectrum] = [np.empty(0)] * len(times)
        for row, state in enumerate(zip(times, states, strict=True)):
            with contextlib.suppress(Exception):
                rates[row] = limit.decay_rates(*state)
        so_far = np.concatenate(rates[: times.searchsorted(failed_at, "right") + 1])
        if _longest_stable_step(limit, so_far, dt, span) < dt:
            if not limit.safe:
                return (
                    f"{method.name} is only weakly stable: whatever the step, its error grows "
                    "where the true solution decays. Use another method"
                )
            every = np.concatenate(rates)
            row = int(np.argmax([np.abs(one).max(initial=0) for one in rates]))
            words = limit.name, limit.other_split(times[row], states[row])
            found.append(
                (_longest_stable_step(limit, every, dt, span), np.abs(every).max(), *words)
            )
    if not found:
        return None
    longest, fastest, name, other_split = min(found)
    decade = 10.0 ** math.floor(math.log10(safe := 0.5001 * longest))
    safe = max(step for step in (decade, 2 * decade, 5 * decade) if step <= safe)
    return (
        f"The step is too long for the explicit {name}, with rates up to {fastest:.3g}: the "
        f"stability limit of {method.name} is about dt = {longest:.3g}. "
        f"{other_split}Try dt={safe:g}"
    )


def _longest_stable_step(limit: _ExplicitLimit, rates: Spectrum, dt: float, span: float) -> float:
    """Search up to `dt`. An oscillation may double over the span."""
    rates = np.minimum(rates.real, 0) + 1j * rates.imag
    allowed = math.log(2) / span * np.abs(np.sin(np.angle(rates)))

    def is_stable(step: float) -> bool:
        return bool((limit.growth(step * rates) <= step * allowed + 1e-12).all())

    return float(np.clip(stability_limit(is_stable, dt, (1e-30 * dt, dt), 1e-4), 1e-30 * dt, dt))


def missed_pulse(run: RunRecord) -> str | None:
    """Warn of a pulse that comes and goes within one fixed step, if there is one.

    Where the expressions show a change within a step, the right-hand side at the first and
    the last state is looked at. It must leave the range between the step's ends by a tenth of all
    its change.
    """
    system, layout, dt = run.system, run.system.layout, run.settings.dt
    if not dt or system.is_autonomous:
        return None
    found = run.plan.features
    marks = np.unique(np.concatenate([found.switches.ravel(), found.rises[:, 1], system.corners()]))
    steps: list[tuple[Array, Span]] = []
    for (start, end), window, _ in run.plan.segments:
        end = min(end, run.t)
        inside = marks[(marks > start) & (marks < end)]
        numbers, firsts = np.unique((inside - start) // dt, return_index=True)
        counts = np.diff(firsts, append=inside.size)
        for index in np.argsort(-counts, kind="stable")[:_MOST_PROBED_STEPS]:
            number, own = numbers[index], inside[firsts[index] :][: counts[index]]
            knots = [start + number * dt, *own[:8], min(start + (number + 1) * dt, end)]
            with_middles = np.interp(np.arange(2 * len(knots) - 1) / 2, range(len(knots)), knots)
            steps.append((with_middles, window))
    steps = sorted(steps, key=lambda step: -len(step[0]))[:_MOST_PROBED_STEPS]
    for y in (system.y0, run.y) if steps else ():
        view = system.uncounted(system.t_span)
        usual = np.array([view.rhs(t, y) for t in np.linspace(*system.t_span, 17)])
        for times, window in steps:
            rates = np.array([view.rhs(t, y) for t in np.clip(times, *window)])
            change = layout.largest(np.ptp(np.vstack([usual, rates]), axis=0))
            ends = rates[[0, -1]]
            beyond = np.maximum(rates - ends.max(axis=0), ends.min(axis=0) - rates)
            is_missed = beyond > 0.1 * layout.repeated(change)
            if is_missed.any():
                at, unknown = divmod(int(is_missed.argmax()), system.size)
                return (
                    f"a pulse near t = {times[at]:.6g}, which acts on {system.label(unknown)}, "
                    f"falls between two steps of dt = {dt:g}, so the result may be wrong. Use "
                    "adaptive steps, as with the default method, which put a breakpoint there."
                )
    return None


def wrong_dose(run: RunRecord) -> str | None:
    """Warn if switches inside fixed steps change what the right-hand side adds up to.

    That is found at the first and the last state, for methods that look only at the start of a
    step or only at its end. Others do no worse. Errors at different switches may cancel.
    """
    system, dt, start = run.system, run.settings.dt, run.system.t_span[0]
    if not dt or system.is_autonomous:
        return None
    starts = np.array([segment.span[0] for segment in run.plan.segments])
    found = np.unique(np.append(run.plan.features.switches[:, 1], system.corners(only_jumps=True)))
    found = found[(found > start) & (found < run.t)]
    end, switches = [*found[_MOST_PROBED_SWITCHES:], run.t][0], found[:_MOST_PROBED_SWITCHES]
    origins = starts[starts.searchsorted(switches, "right") - 1]
    steps = origins + np.floor((switches - origins) / dt) * dt
    is_inside = np.minimum(switches - steps, steps + dt - switches) > 1e-6 * dt
    if not is_inside.any():
        return None
    firsts = np.unique(steps[is_inside])
    lasts = np.minimum(firsts + dt, np.append(starts, end)[starts.searchsorted(firsts, "right")])
    cuts = np.unique(np.concatenate([[start, end], switches, firsts, lasts]).clip(start, end))
    view, lengths = system.uncounted(system.t_span), np.diff(cuts)
    pieces = [*map(slice, cuts.searchsorted(firsts), cuts.searchsorted(np.minimum(lasts, end)))]
    weights = system.pde.mass_weights() if system.pde else 1.0

    def totals(amounts: Array) -> Array:  # what only moves a field about is no dose
        return system.layout.each(np.add, weights * amounts)

    for y in (system.y0, run.y):
        rates = np.array([view.rhs(t, y) for t in cuts[:-1] + lengths / 2])
        quietest = np.take_along_axis(rates, np.abs(rates).argmin(axis=0)[None], 0)
        dose = totals(lengths @ np.abs(rates - quietest))
        for side in (0, -1):
            error = sum(lengths[piece] @ (rates[piece] - rates[piece][side]) for piece in pieces)
            parts = np.nan_to_num(np.abs(totals(np.asarray(error))) / dose)
            if parts.max() > _NOTABLE:
                name = system.layout.names[int(parts.argmax())]
                return (
                    f"a switch at t = {switches[is_inside][0]:.6g} falls inside a step of "
                    f"dt = {dt:g}, so the dose that {name!r} gets "
                    f"may be off by {parts.max():.0%}. Choose a dt whose steps end on the "
                    "switches, give those times as restarts, or use adaptive steps."
                )
    return None
