"""Orders of convergence in time and in space."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.problem import Problem
from gg_mol.discretization.system import System
from gg_mol.errors import InputError
from gg_mol.integration.driver import chosen_method
from gg_mol.integration.entrants import unique
from gg_mol.integration.options import merged
from gg_mol.progress import Progress, tracking
from gg_mol.studies import runs
from gg_mol.studies.norms import NORMS, ROUND_OFF, exact_fields, final_fields, norm_of, restrict
from gg_mol.studies.slopes import MARGIN, add_orders, floor_status
from gg_mol.studies.study import Study
from gg_mol.studies.time_errors import Row, measure_time_errors

_METHODS = ("paper-imex", "bdf", "radau", "ida")
_SPACE_RTOL = 1e-10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OrderStudy(Study):
    """A study of orders. A row's `order` is the slope from the row before it in its series.

    Attributes
    ----------
    fits : pandas.DataFrame
        The least-squares order of each series, from its rows with the status "ok".
    """

    fits: pd.DataFrame
    figure = "orders"


def time_order(
    problem: Problem | System,
    methods: Sequence[Any] = _METHODS,
    dts: Sequence[float] | None = None,
    rtols: Sequence[float] | None = None,
    *,
    norm: str = "max",
    exact: Any = None,
    progress: Progress = None,
) -> OrderStudy:
    """Measure how the error at the final time falls with the step.

    Adaptive runs give an effective order, of error against mean step, and `kind` labels it so. It
    describes the method with its step control, and need not equal the design order.

    Parameters
    ----------
    problem : Problem or System
    methods : list
        Names or integrators, each alone or as a pair (method, options). With algebraic fields or
        a mass, the default is the Rosenbrock methods and "ida".
    dts : list of float, optional
        For the methods that can take fixed steps. Those that must get 2,000 to 16,000 steps by
        default. The table's `dt` is the mean of the steps really taken.
    rtols : list of float, optional
        For the adaptive methods. Those that got no `dts` get 1e-4 to 1e-8 by default.
    norm : {"max", "l1", "l2"}
    exact : dict of str to expression, optional
        Measure against this; for a System, a callable of t. By default the reference is a far
        more accurate run on the same mesh, which leaves the error in space out.
    progress : bool or callable, optional
    """
    methods = runs.able(methods, _METHODS, problem)
    found = measure_time_errors(problem, methods, dts, rtols, norm, exact, 1, progress)
    fits = []
    for series in found.series:
        kind = "classical" if series[0]["stepping"] == "fixed" else "effective"
        for row in series:
            row["kind"] = kind
        order = add_orders(series, [row["dt"] for row in series], None)
        fits.append({key: series[0][key] for key in ("method", "field", "kind")} | {"order": order})
    findings = found.findings
    if any(fit["kind"] == "effective" for fit in fits):
        findings.append(
            "An effective order is the slope of error against an adaptive run's mean step."
        )
    columns = "method mean field dt rtol steps error order kind seconds status warning"
    table = pd.DataFrame([row for series in found.series for row in series])[columns.split()]
    return OrderStudy(
        name="time_order",
        title="Convergence in time",
        problem=problem,
        settings=found.settings,
        table=table.astype({"steps": "Int64"}),
        findings=findings,
        fits=pd.DataFrame(fits),
    )


def space_order(
    problem: Problem,
    cells: Sequence[int] | None = None,
    means: Sequence[str | Mapping[str, str]] | None = None,
    *,
    advections: Sequence[str | Mapping[str, str]] | None = None,
    norm: str = "l1",
    exact: Any = None,
    method: Any = None,
    progress: Progress = None,
    **options: Any,
) -> OrderStudy:
    """Measure how the error at the final time falls as the mesh is refined.

    Without an exact solution, a row's error is its difference from the next finer mesh,
    restricted conservatively; so the finest mesh has no row. Each mesh is solved a second time at
    another accuracy in time, and an error that this moves by a tenth is flagged.

    Parameters
    ----------
    problem : Problem
    cells : list of int, optional
        In any ratio; by default 1, 2, 4 and 8 times the problem's. The grading is kept.
    means, advections : list, optional
        Each a name or a dict by field; by default the problem's own. Every pair is a series.
    norm : {"l1", "l2", "max"}
    exact : dict of str to expression, optional
        By default the one that the problem carries, if any.
    method, **options
        As for `solve`; by default "rodas5p" at rtol = 1e-10.
    progress : bool or callable, optional
    """
    checks.choice(norm, NORMS, "norm")
    exact = (getattr(problem, "exact", None) or None) if exact is None else exact
    if cells is None and isinstance(problem, Problem):
        cells = [factor * problem.mesh.cells for factor in (1, 2, 4, 8)]
    meshes = runs.resized(problem, cells, least=2)
    families = [
        [p.replace(mean=mean, advection=scheme) for p in meshes]
        for mean in ([problem.mean] if means is None else checks.listed(means, "means"))
        for scheme in (
            [problem.advection] if advections is None else checks.listed(advections, "advections")
        )
    ]
    if advections is not None and not problem.model.velocity:
        raise InputError("advections need a model with a velocity")
    if "dt" not in options:
        options = merged(runs.tolerances(problem, options.get("rtol", _SPACE_RTOL)), options)
    integrator, options = chosen_method(problem, method or "rodas5p", options)
    runs.warm_up(meshes[0], integrator, options)
    truths = [exact_fields(p, exact) for p in meshes] if exact is not None else None

    rows: list[Row] = []
    fits: list[Row] = []
    sizes = [1 / p.mesh.cells for p in meshes]
    with tracking(progress, "meshes") as report:
        for done, family in enumerate(families):
            pairs = []
            for p in family:
                pairs.append([runs.attempt(p, integrator, o) for o in (options, _other(options))])
                report((done * len(family) + len(pairs)) / (len(families) * len(family)))
            labels = (
                {"advection": runs.advection_label(family[0])} if problem.model.velocity else {}
            )
            taken = [fit["mean"] for fit in fits if labels.items() <= fit.items()]
            labels = {"mean": unique(runs.mean_label(family[0]), taken), **labels}
            for field in truths[0] if truths else problem.model.fields:
                series = [
                    {"method": integrator.name, **labels, "field": field}
                    | _space_row(family, pairs, truths, index, field, norm)
                    for index in range(len(family) - (not truths))
                ]
                order = add_orders(series, sizes, None if truths else sizes[1:])
                fits.append({**labels, "field": field, "order": order})
                rows += series
    against = "the exact solution's cell averages" if truths else "the next finer mesh"
    columns = f"method {' '.join(labels)} field cells error order seconds status warning"
    return OrderStudy(
        name="space_order",
        title="Convergence in space",
        problem=problem,
        settings={"norm": norm, "measured at": f"t = {problem.t_span[1]:g}", **options},
        table=pd.DataFrame(rows)[columns.split()],
        findings=[f"Errors are against {against}. The finest has {meshes[-1].mesh.cells} cells."],
        fits=pd.DataFrame(fits),
    )


def _other(options: dict[str, Any]) -> dict[str, Any]:
    """Return options with another error in time, which shows how large that error is."""
    if "dt" in options:
        return options | {"dt": options["dt"] / 2}
    return (
        options
        | {"rtol": min(10 * options["rtol"], 0.5)}
        | ({"atol": 10 * options["atol"]} if isinstance(options["atol"], float) else {})
    )


def _space_row(
    family: list[Problem],
    pairs: list[list[runs.Outcome]],
    truths: list[Any] | None,
    index: int,
    field: str,
    norm: str,
) -> Row:
    mesh, own = family[index].mesh, pairs[index][0]
    row = {"cells": mesh.cells, "error": math.nan, "warning": own.warning}
    row["seconds"] = own.solution.stats.seconds if own.solution else math.nan
    for at in (index,) if truths else (index, index + 1):
        for outcome in pairs[at]:
            if not outcome.solution:
                reason = outcome.status.removeprefix("failed: ")
                return row | {"status": f"failed: with {family[at].mesh.cells} cells, {reason}"}

    def state(at: int, run: int) -> Array:
        return final_fields(pairs[at][run].solution)[field]  # type: ignore[arg-type]

    def difference(run: int) -> Array:
        if truths:
            return state(index, run) - truths[index][field]
        return state(index, run) - restrict(state(index + 1, run), family[index + 1].mesh, mesh)

    main = difference(0)
    error = norm_of(main, mesh, norm)
    floors = {
        "error in time": MARGIN * norm_of(main - difference(1), mesh, norm),
        "round-off": ROUND_OFF * norm_of(state(index, 0), mesh, "max"),
    }
    return row | {"error": error, "status": floor_status(error, floors)}
