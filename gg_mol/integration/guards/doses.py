"""Noticing that fixed steps get wrong what switches and pulses in time deliver."""

from __future__ import annotations

import numpy as np

from gg_mol.checks import Array
from gg_mol.integration.guards.common import RunRecord, Span

_MOST_PROBED_STEPS = 100
_MOST_PROBED_SWITCHES = 400
_NOTABLE = 0.01  # of a dose


def missed_pulse(run: RunRecord) -> str | None:
    """Warn of a pulse that comes and goes within one fixed step, if there is one.

    Where the expressions show a change within a step, the right-hand side at the first and
    the last state is looked at. It must leave the range between the step's ends by a tenth of all
    its change.
    """
    system, layout, dt = run.system, run.system.layout, run.settings.dt
    if not dt or system.is_autonomous:
        return None
    found = run.features
    marks = np.unique(np.concatenate([found.switches.ravel(), found.rises[:, 1], system.corners()]))
    steps: list[tuple[Array, Span]] = []
    for (start, end), window, _ in run.segments:
        end = min(end, run.t)
        inside = marks[(marks > start) & (marks < end)]
        numbers, firsts = np.unique((inside - start) // dt, return_index=True)
        counts = np.diff(firsts, append=inside.size)
        for index in np.argsort(-counts, kind="stable")[:_MOST_PROBED_STEPS]:
            number, own = numbers[index], inside[firsts[index] :][: counts[index]]
            knots = [start + number * dt, *own[:8], min(start + (number + 1) * dt, end)]
            steps.append(
                (np.interp(np.arange(2 * len(knots) - 1) / 2, range(len(knots)), knots), window)
            )
    steps = sorted(steps, key=lambda step: -len(step[0]))[:_MOST_PROBED_STEPS]
    for y in (system.y0, run.y) if steps else ():
        view = system.for_run(system.counts.copy(), system.t_span)
        usual = np.array([view.rhs(t, y) for t in np.linspace(*system.t_span, 17)])
        for times, window in steps:
            rates = np.array([view.rhs(t, y) for t in np.clip(times, *window)])
            change = layout.largest(np.ptp(np.vstack([usual, rates]), axis=0))
            beyond = np.maximum(
                rates - rates[[0, -1]].max(axis=0), rates[[0, -1]].min(axis=0) - rates
            )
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
    starts = np.array([segment.span[0] for segment in run.segments])
    found = np.unique(np.append(run.features.switches[:, 1], system.corners(only_jumps=True)))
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
    view, lengths = system.for_run(system.counts.copy(), system.t_span), np.diff(cuts)
    pieces = [
        slice(*cuts.searchsorted([a, min(b, end)])) for a, b in zip(firsts, lasts, strict=True)
    ]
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
