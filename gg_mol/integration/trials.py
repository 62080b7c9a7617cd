"""Rough runs, which show how large the fields become."""

from __future__ import annotations

import contextlib
import copy
import functools

import numpy as np

from gg_mol.checks import Array
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import DEFAULT_METHOD, as_integrator
from gg_mol.integration.run import Run
from gg_mol.integration.sizes import FieldSizes, Trial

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
    with contextlib.suppress(StepFailure):
        run.integrate(lambda fraction: None)
    return Trial(run.watch.peaks, *run.output.result(run.last))
