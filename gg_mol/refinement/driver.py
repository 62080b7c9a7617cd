"""`solve`, the one way in for every method, and `resume`, which goes on from a solution."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.functions.profiles import ProfileLike
from gg_mol.description.functions.reconstruction import Reconstruction
from gg_mol.description.mesh import Domain, MeshOrGrid, is_planar, is_same, is_same_region
from gg_mol.description.model import unknowns_of
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.state_jumps import jumps_after
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import InputError, Interrupted, warn
from gg_mol.integration import options as rules
from gg_mol.integration.breakpoints import restarts_in
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.events import EventLike
from gg_mol.integration.execution import carry_out, with_solution
from gg_mol.integration.plan import Plan
from gg_mol.integration.registry import as_integrator, methods, options_for
from gg_mol.integration.steady.search import steady_state
from gg_mol.progress import tracking
from gg_mol.refinement.coarseness import coarseness
from gg_mol.refinement.in_space import Refinement
from gg_mol.refinement.in_time import within_error
from gg_mol.results.readings import is_smooth
from gg_mol.results.solution import Solution, cell_values, layout_of, origin_of
from gg_mol.systems.system import System


def solve(
    problem: Problem | System,
    method: MethodLike | None = None,
    *,
    dt: float | None = None,
    rtol: float | None = None,
    atol: ArrayLike | Mapping[str, float] | None = None,
    error: float | Mapping[str, float] | None = None,
    max_step: float | None = None,
    t_eval: ArrayLike | None = None,
    events: EventLike | Sequence[EventLike] | None = None,
    restarts: ArrayLike | None = None,
    max_steps: int | None = None,
    progress: bool | Callable[[float], object] | None = None,
    history: bool | None = None,
    linear_solver: str | None = None,
    implicit: Sequence[str] | None = None,
    controller: str | Sequence[float] | None = None,
    max_order: int | None = None,
    copy_ends: bool | None = None,
    **method_options: object,
) -> Solution:
    """Integrate a problem or a system of ODEs over its time span.

    On a `Domain` it chooses the cells, and returns the solution of the PDE with an estimate of the
    whole error. On a `Mesh` or a `Grid` it returns the solution of the scheme on those cells.

    An option that is None takes its value from the problem's `options`, or else its default.

    Parameters
    ----------
    problem : Problem or System
    method : str or Integrator, optional
        The time integrator; `methods` lists the names. The default is the problem's own method, or
        else "rodas5p", or "sdirk4" for a model with a storage. "steady" returns only the steady
        state that the run would reach if it went on for ever.
    dt : float, optional
        Take fixed steps of exactly this size. Only one that would pass the final time or a
        breakpoint is shortened.
    rtol, atol : float, optional
        The tolerances of adaptive steps. By default `rtol` is 1e-6, or 1e-9 for "steady", and
        `atol` is 1e-9 of each field's scale. `atol` may be a dict by field, or an array.
    error : float or dict of str to float, optional
        A bound on the error in every cell at every saved time; `Solution.error` has the estimate.
        On a `Domain` it is the whole error, by default 1e-4 of each field's range, or 1e-3 in the
        plane. On a mesh it is the global error in time alone, in place of tolerances.
    max_step : float, optional
        The longest adaptive step.
    t_eval : array_like, optional
        The times to save. By default there are 101, evenly spaced, or on a large grid as many as
        fit in 160 MB. If breakpoints lie close together, they are saved too, and more times
        between them. Saved times never change the steps.
    events : Event or list of Event, optional
        Expressions or functions whose zeros are recorded, or end the run.
    restarts : array_like, optional
        Breakpoints: times at which the method stops and starts afresh. Adaptive methods find the
        jumps and pulses in a Problem's expressions by themselves, but not those in a System.
    max_steps : int, optional
        Fail after this many steps.
    progress : bool or callable, optional
        True shows a progress bar. A callable is called with the fraction done.
    history : bool, optional
        Record every attempted step in `Solution.history`.
    linear_solver : str, optional
        On a Grid, "multigrid" (the default), "superlu", or "cholmod" for symmetric systems. On a
        Mesh only "paper-imex" has a choice, between "thomas" and "cholmod".
    implicit : tuple of str, optional
        For an IMEX or splitting method, the terms to treat implicitly, as in `Problem`.
    controller : "predictive" or tuple of float, optional
        The step-size controller: Gustafsson's, or up to three exponents of one of Soderlind's.
    max_order : int, optional
        The highest order that "ida" and "cvode" may use, from 1 to 5.
    copy_ends : bool, optional
        For "paper-imex", set each boundary cell equal to its neighbour, as the paper does.
    **method_options
        The options that a method of your own lists in `Integrator.options`.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        For a wrong argument, or an option that the method does not support.
    IntegrationError
        If the run fails, cannot reach `error`, or finds no steady state. Its ``solution`` holds all
        that was computed.
    Interrupted
        On Ctrl-C, with the same ``solution``.

    Warns
    -----
    AccuracyWarning
        If the default error on a `Domain` is out of reach, if a mesh is far too coarse, if a field
        leaves the model's bounds by more than the tolerances explain, if fixed steps miss a
        significant part of a term, or if a steady state is unstable.

    Examples
    --------
    >>> model = gg.Model({"u": "-u"}, {"u": 1})
    >>> problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {"u": 1}, (0, 1))
    >>> print(gg.solve(problem)["u"][-1, 0].round(4))  # exp(-1)
    0.3679
    >>> gg.solve(problem, "backward-euler", dt=0.1).stats.steps
    10
    """
    arguments = locals()
    options = {name: arguments[name] for name in rules.SolveOptions.__annotations__}
    solution = with_mesh_checked(solved(problem, method, options | method_options))
    for message in solution.warnings:
        warn(message)
    return solution


def solved(
    problem: Problem | System,
    method: MethodLike | None,
    options: rules.Options,
    notes_least: bool = False,
) -> Solution:
    """Do the work of `solve`, but leave the warnings in the solution, and the mesh unchecked.

    With `notes_least`, the solution's `Origin` has the least value of each field at any step.
    """
    started = time.perf_counter()
    checks.instance(problem, Problem | System, "problem")
    integrator, options = chosen_method(problem, method, options)
    with tracking(options.get("progress"), integrator.name) as report, np.errstate(all="ignore"):
        if rules.is_on_domain(problem):
            return Refinement(problem, integrator, options).solution(report)
        if integrator is rules.STEADY:
            return steady_state(problem, options, started, report)
        plan = Plan(problem, integrator, options, started)
        plan.notes_least = notes_least
        if "error" not in options:
            return carry_out(plan, report)
        return within_error(plan, report)


def with_mesh_checked(solution: Solution) -> Solution:
    """Add a warning to a solution if it is on a given mesh that is far too coarse."""
    if not solution.problem or isinstance(solution.problem.mesh, Domain):
        return solution
    try:
        with np.errstate(all="ignore"):
            warning = coarseness(solution)
    except KeyboardInterrupt:
        stop = Interrupted("stopped while checking the mesh; the whole run is in .solution")
        raise with_solution(stop, solution) from None
    vars(solution)["warnings"] += (warning,) if warning else ()
    return solution


def chosen_method(
    problem: Problem | System, method: MethodLike | None, options: rules.Options
) -> tuple[Integrator, dict[str, object]]:
    """Return the integrator and options of a run, with the problem's defaults filled in."""
    usual = getattr(problem, "method", None) or rules.default_method(problem)
    defaults = getattr(problem, "options", {})
    if rules.is_on_domain(problem):  # the problem's own steps were chosen for a mesh
        defaults = {name: defaults[name] for name in defaults.keys() - {"dt", *rules.TOLERANCES}}
        if method is None and not as_integrator(usual).is_adaptive:
            method = rules.default_method(problem)
    integrator = as_integrator(usual if method is None else method)
    if isinstance(problem, Problem) and checks.folded(integrator.name) != checks.folded(usual):
        defaults = options_for(integrator, defaults, is_planar(problem.mesh))
    options = rules.merged(defaults, options)
    rules.check_names(integrator, options, problem)
    return integrator, options


def resume(
    solution: Solution,
    until: float,
    method: MethodLike | None,
    given: Problem | None,
    options: rules.Options,
) -> Solution:
    """Do the work of `Solution.resume`."""
    problem = solution.problem
    if given is not None:
        problem = checks.instance(given, Problem, "problem").snapshot()
    if problem is None:
        raise InputError(
            "this solution does not hold its problem, which needs Python callables. Pass it "
            "as problem=, or for a System start a new one from solution.y[-1]"
        )
    method = method or origin_of(solution).integrator
    is_ours = solution.method in (*methods(), rules.STEADY.name)
    if not method and (origin_of(solution).is_users_method or not is_ours):
        raise InputError(
            f"this run used a method of your own, {solution.method!r}, of which only the name was "
            "stored. Pass it as method="
        )
    integrator = as_integrator(method or solution.method)
    kept = options_for(integrator, solution.options, is_planar(problem.mesh))
    kept.pop("events", None)
    if "events" in problem.options:
        kept["events"] = problem.options["events"]
    if restarts := {t for o in (kept, problem.options) for t in restarts_in(o.get("restarts", ()))}:
        kept["restarts"] = sorted(restarts)
    earlier = [*origin_of(solution).earlier, *([solution.problem] if solution.problem else [])]
    if given:
        _refuse_what_would_be_ignored(problem, solution, earlier)
    last: dict[str, ProfileLike] = {
        name: cell_values(solution, name)[-1] for name in layout_of(solution).names
    }
    if isinstance(problem.mesh, Domain) and solution.mesh:
        last |= {name: _last_state(solution, solution.mesh, name) for name in solution.fields}
    rest = problem.replace(
        initial=last,
        t_span=(start := float(solution.t[-1]), until),
        jumps=jumps_after(start, lowered(problem), lowered(solution.problem or problem)),
        method=integrator.name,
        options=kept,
        exact=problem.exact if given is None else None,
    )
    result = solve(rest, integrator, **options)
    origin_of(result).earlier = tuple(earlier[:1])
    return result


def _last_state(solution: Solution, mesh: MeshOrGrid, field: str) -> Reconstruction:
    """Return a field for any cells. Beside a free boundary, its error must not make it negative."""
    values, error = cell_values(solution, field)[-1], solution.error or 0.0
    error = error[field] if isinstance(error, dict) else error
    slack = min(error, 1e-3 * values.max())
    slack *= values.min() > -slack
    return Reconstruction(values, mesh, is_smooth(solution), slack=max(float(slack), 0.0))


def _refuse_what_would_be_ignored(
    given: Problem, solution: Solution, earlier: list[Problem]
) -> None:
    """Refuse a mesh or an initial condition that this run has never had."""
    mesh = solution.mesh
    if mesh and isinstance(given.mesh, Domain) and is_same_region(given.mesh, mesh):
        given = given.replace(mesh=mesh)
    if mesh and (isinstance(given.mesh, Domain) or not is_same(given.mesh, mesh)):
        raise InputError(
            "the problem has another mesh than the solution, so resume cannot continue from its "
            "cells. Give the problem mesh=solution.mesh, or solve it from an initial condition"
        )
    began = earlier[0].t_span[0] if earlier else solution.t[0]
    if given.t_span[0] < began:  # a file does not hold the start of an earlier stretch
        return
    start, layout = discretize(given).y0, layout_of(solution)
    starts = (p.replace(mesh=mesh) if isinstance(p.mesh, Domain) else p for p in earlier)
    known: list[Array] = [solution.y[0], solution.y[-1], *(discretize(p).y0 for p in starts)]
    for index, field in enumerate(unknowns_of(given.model)):
        if field not in layout.names or len(start) != solution.y.shape[1]:
            continue  # a new field does begin from its initial condition
        values = start[layout.unknowns(index)]
        column = layout.unknowns(layout.names.index(field))
        is_known = any(p.initial.get(field) == given.initial[field] for p in earlier) or any(
            y.size == start.size and np.allclose(y[column], values, rtol=1e-12, atol=0)
            for y in known
        )
        if not is_known:
            raise InputError(
                f"resume continues from the last state, so the new initial condition of {field!r} "
                f"would not be used. Keep the old one, or solve from t = {solution.t[-1]:g}"
            )
