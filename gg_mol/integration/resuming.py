"""Going on from the end of a solution."""

from __future__ import annotations

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.grid import Grid, is_same
from gg_mol.description.model import unknowns_of
from gg_mol.description.problem import Problem
from gg_mol.discretization.finite_volumes import discretize
from gg_mol.errors import InputError
from gg_mol.integration.contract import MethodLike
from gg_mol.integration.driver import solve
from gg_mol.integration.guards.breakpoints import restarts_in
from gg_mol.integration.options import STEADY, Options
from gg_mol.integration.registry import as_integrator, methods, options_for
from gg_mol.results.solution import Solution, layout_of, origin_of


def resume(
    solution: Solution,
    until: float,
    method: MethodLike | None,
    given: Problem | None,
    options: Options,
) -> Solution:
    """Do the work of `Solution.resume`."""
    if not isinstance(given, Problem | None):
        raise InputError(f"problem must be a Problem, not {checks.quoted(given)}")
    problem = given.snapshot() if given else solution.problem
    if problem is None:
        raise InputError(
            "this solution does not hold its problem, which needs Python callables. Pass it "
            "as problem=, or for a System start a new one from solution.y[-1]"
        )
    method = method or origin_of(solution).integrator
    is_ours = solution.method in (*methods(), STEADY.name)
    if not method and (origin_of(solution).is_users_method or not is_ours):
        raise InputError(
            f"this run used a method of your own, {solution.method!r}, of which only the name was "
            "stored. Pass it as method="
        )
    integrator = as_integrator(method or solution.method)
    kept = options_for(integrator, solution.options, isinstance(problem.mesh, Grid))
    if "events" in problem.options:
        kept["events"] = problem.options["events"]
    if restarts := {t for o in (kept, problem.options) for t in restarts_in(o.get("restarts", ()))}:
        kept["restarts"] = sorted(restarts)
    earlier = [*origin_of(solution).earlier, *([solution.problem] if solution.problem else [])]
    if given:
        _refuse_what_would_be_ignored(problem, solution, earlier)
    last = {name: solution[name][-1] for name in layout_of(solution).names}
    rest = problem.replace(
        initial=last,
        t_span=(float(solution.t[-1]), until),
        method=integrator.name,
        options=kept,
        exact=problem.exact if given is None else None,
    )
    result = solve(rest, integrator, **options)
    origin_of(result).earlier = tuple(earlier[:1])
    return result


def _refuse_what_would_be_ignored(
    given: Problem, solution: Solution, earlier: list[Problem]
) -> None:
    """Refuse a mesh or an initial condition that this run has never had."""
    if solution.mesh and not is_same(given.mesh, solution.mesh):
        raise InputError(
            "the problem has another mesh than the solution, so resume cannot continue from its "
            "cells. Give the problem mesh=solution.mesh, or solve it from an initial condition"
        )
    began = earlier[0].t_span[0] if earlier else solution.t[0]
    if given.t_span[0] < began:  # a file does not hold the start of an earlier stretch
        return
    start, layout = discretize(given).y0, layout_of(solution)
    known: list[Array] = [solution.y[0], solution.y[-1], *(discretize(p).y0 for p in earlier)]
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
