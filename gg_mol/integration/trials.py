"""Rough runs, which show how large the fields become."""

from __future__ import annotations

import copy
import functools

import numpy as np

from gg_mol.checks import Array
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.guards.scales import FieldSizes, Trial, largest_by_field
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import DEFAULT_METHOD, as_integrator
from gg_mol.integration.run import OutOfSteps, Run

_RTOL, _STEPS, _STEPS_A_STOP = 0.01, 2000, 50
_SAMPLES = np.r_[0, 1e-9, 1e-6, 1e-4, 0.01, np.arange(1, 10) / 10]  # of the span


def sizes_for(plan: Plan) -> FieldSizes | None:
    """Return the sizes of the fields, if adaptive steps need them for a default atol."""
    if plan.dt or not (wanted := np.isnan(plan.given_atol)).any():
        return None
    view = plan.system.for_run(plan.counts, plan.segments[0].window)
    return FieldSizes(view, wanted, functools.partial(_trial, plan))


def _trial(plan: Plan, sizes: Array | None) -> Trial:
    """Run the default method as far as it gets. Its work is not counted in the statistics."""
    rough, (start, end) = copy.copy(plan), plan.system.t_span
    rough.is_trial, rough.trial_sizes = True, sizes
    rough.method, rough.events, rough.counts = as_integrator(DEFAULT_METHOD), [], 0 * plan.counts
    rough.rtol, rough.given_atol, rough.max_step = _RTOL, np.zeros(1), (end - start) / 10
    rough.times = np.unique(np.append(start + (end - start) * _SAMPLES, end))
    rough.budget = _STEPS + _STEPS_A_STOP * (len(plan.segments) + len(plan.corners))
    run = Run(rough)
    try:
        run.integrate(lambda fraction: None)
    except StepFailure as failure:
        times, states = run.output.result(run.last)
        if len(times) > 1 and not isinstance(failure, OutOfSteps):
            # It may have blown up by being rough. Too small a size only costs steps.
            peaks = largest_by_field(states[:-1], len(run.watch.peaks))
            return Trial(peaks, times[:-1], states[:-1])
    return Trial(run.watch.peaks, *run.output.result(run.last))
