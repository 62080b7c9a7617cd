"""`solve`: the one way in, for every method."""

from __future__ import annotations

import time

import numpy as np

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, warn
from gg_mol.integration import options as rules
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.execution import carry_out
from gg_mol.integration.global_error import within_error
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator
from gg_mol.integration.steady.search import steady_state
from gg_mol.progress import tracking
from gg_mol.results.solution import Solution
from gg_mol.systems.system import System


def solve(
    problem: Problem | System, method: MethodLike | None = None, **options: object
) -> Solution:
    """Integrate a problem or a system across its time span.

    Parameters
    ----------
    problem : Problem or System
    method : str or Integrator, optional
        By default the problem's own method, or else "rodas5p"; with a storage, "sdirk4".
        `methods` lists the names. "steady" gives just the state on which the run would settle, if t
        stood still from the end of the time span on. Its `rtol` is by default 1e-9.
    dt : float, optional
        Take fixed steps of exactly this size; only one that would pass the end is shortened.
    rtol, atol : float, optional
        Take adaptive steps; by default 1e-6, and 1e-9 of each field's size. `atol` may be a dict
        by field, or an array.
    error : float or dict of str to float, optional
        In place of tolerances: a bound on the largest error in time of the whole run, at every
        saved time. Tighter runs check it, and the solution's `error` has the estimate.
    max_step : float, optional
        The longest adaptive step.
    t_eval : array_like, optional
        The times to save; by default 101, evenly spaced, or on a large grid as many as fit in
        160 MB. They never change the steps.
    events : Event or list of Event, optional
    restarts : array_like, optional
        Times at which the method stops and starts afresh. Adaptive steps do so by themselves where
        the expressions of a Problem switch in t or have a pulse; a System's callables need these.
    max_steps : int, optional
        Fail after so many steps.
    progress : bool or callable, optional
        True shows a bar. A callable is given the fraction done.
    history : bool, optional
        Record every attempted step in the solution's `history`.
    linear_solver : str, optional
        On a Grid: "multigrid", the default; "cholmod", for symmetric systems; or "superlu". On a
        Mesh only "paper-imex" has a choice, of "thomas" or "cholmod".
    copy_ends, max_order
        Options of single methods.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        For a wrong argument, or an option that the method cannot honour.
    IntegrationError
        If the run fails, cannot reach `error`, or finds no steady state. Its ``solution`` holds all
        that was computed.
    Interrupted
        On Ctrl-C, with the same ``solution``.

    Warns
    -----
    AccuracyWarning
        If a field leaves the model's bounds by more than the tolerances explain, if the steps or
        the mesh lose a real part of a term, if a boundary condition has no effect, or if a steady
        state is unstable.
    """
    solution = solved(problem, method, options)
    for message in solution.warnings:
        warn(message)
    return solution


def solved(
    problem: Problem | System,
    method: MethodLike | None,
    options: rules.Options,
    notes_least: bool = False,
) -> Solution:
    """Do the work of `solve`, but leave the warnings in the solution.

    With `notes_least`, the solution's `Origin` has the least value of each field at any step.
    """
    started = time.perf_counter()
    if not isinstance(problem, Problem | System):
        raise InputError(f"problem must be a Problem or a System, not {checks.quoted(problem)}")
    integrator, options = chosen_method(problem, method, options)
    with tracking(options.get("progress"), integrator.name) as report, np.errstate(all="ignore"):
        if integrator is rules.STEADY:
            return steady_state(problem, options, started, report)
        plan = Plan(problem, integrator, options, started)
        plan.notes_least = notes_least
        if "error" not in options:
            return carry_out(plan, report)
        return within_error(plan, report)


def chosen_method(
    problem: Problem | System, method: MethodLike | None, options: rules.Options
) -> tuple[Integrator, dict[str, object]]:
    """Return the integrator and options of a run, with the problem's defaults filled in."""
    usual = getattr(problem, "method", None) or rules.default_method(problem)
    integrator = as_integrator(usual if method is None else method)
    defaults = getattr(problem, "options", {})
    if checks.folded(integrator.name) != checks.folded(usual):  # jumps hold for any method
        defaults = {name: value for name, value in defaults.items() if name == "restarts"}
    options = rules.merged(defaults, options)
    rules.check_names(integrator, options, problem)
    return integrator, options
