"""Orders of convergence in time, in space, and in both together."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from gg_mol import checks
from gg_mol.description.grid import Grid, size_of
from gg_mol.description.jumps import lost_faces
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import ADVECTIONS
from gg_mol.errors import InputError, warn
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.driver import chosen_method
from gg_mol.integration.options import default_method
from gg_mol.progress import Progress
from gg_mol.studies import runs
from gg_mol.studies.convergence.mesh_errors import Family
from gg_mol.studies.norms import NORMS, Exact, exact_fields, times_at, times_label
from gg_mol.studies.slopes import STEADY, STEADY_IF_ADAPTIVE, add_orders, fitted_order, rough_order
from gg_mol.studies.study import Row, Study, rows_of
from gg_mol.studies.time_errors import measure_time_errors
from gg_mol.studies.variants import Methods, unique
from gg_mol.systems.system import System

_METHODS = ("paper-imex", "bdf", "radau", "ida")
_SPACE_RTOL, _GRID_RTOL = 1e-10, 1e-8  # a grid has far larger errors in space
_JOINT_STEPS = 2000
_SLOPES = " the slopes "  # in each finding that doubts an order
_MOVED = " has moved off "
_CAUSES = {
    "classical": "The steps may be too long for the order to show, or the problem stiff or not "
    "smooth.",
    "effective": "A tolerance does not shorten all steps alike.",
}
_ASTRAY = "the meshes agree with each other, but not with the exact solution"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OrderStudy(Study):
    """A study of convergence. In its table, ``order`` is the slope from the row before.

    Attributes
    ----------
    fits : pandas.DataFrame
        A row for each ``field`` and each ``method`` or scheme. Its ``order`` is the least-squares
        fit to the rows with the status "ok". If only the finer slopes agree, it is fitted to those.
        If the slopes are erratic, it is NaN. If they pass from one order to another, it is the
        second, and ``coarse`` is the first. ``design`` is the most that theory promises, or inf
        if that is unknown. In time, ``kind`` is "classical" for fixed steps and "effective" for
        adaptive ones.
    """

    fits: pd.DataFrame

    @property
    def conclusions(self) -> list[str]:
        """The fitted orders in words, with what casts doubt on them."""
        lines = []
        for key, by_field in fits_in_words(self.fits):
            kind = "effective order" if key.pop("kind", "") == "effective" else "order"
            name = _series_name(key)
            orders = (f"{order} in {field}" for field, order in by_field.items())
            lines.append(f"{name}: {kind} {', '.join(orders)}.".removeprefix(": "))
        caveats = [
            f for f in self.findings if any(sign in f for sign in (_ASTRAY, _SLOPES, _MOVED))
        ]
        return lines + runs.doubts(self.table) + caveats

    def _only(self, fields: list[str]) -> Self:
        def is_relevant(finding: str) -> bool:
            return _SLOPES not in finding or any(f"n {f}{_SLOPES}" in finding for f in fields)

        kept = {"fits": rows_of(self.fits, fields), "table": rows_of(self.table, fields)}
        return dataclasses.replace(self, findings=[*filter(is_relevant, self.findings)], **kept)


def _series_name(key: Mapping[str, str]) -> str:
    return ", ".join(v if k == "method" else f"{v} {k}" for k, v in key.items() if v)


def _doubted(name: str, doubts: list[str], cause: str) -> str:
    said = f"with {name}, " * bool(name) + "; ".join(doubts)
    return f"{said[0].upper()}{said[1:]}. {cause}"


def fits_in_words(fits: pd.DataFrame) -> Iterator[tuple[Row, dict[str, str]]]:
    """Yield what names each series, and its fitted order in each field as text."""
    keys = [name for name in fits if name not in ("field", "order", "coarse", "design")]
    for values, series in fits.groupby(keys, sort=False):
        orders = map(_order_in_words, series.order, series.coarse)
        yield dict(zip(keys, values, strict=True)), dict(zip(series.field, orders, strict=True))


def _order_in_words(order: float, coarse: float) -> str:
    if math.isnan(coarse):
        return "none" if math.isnan(order) else f"{order:.2f}"
    way = "falling" if order < coarse else "rising"
    return f"{rough_order(coarse)} {way} to {rough_order(order)}"


def time_order(
    problem: Problem | System,
    methods: Methods = _METHODS,
    dts: Sequence[float] | None = None,
    rtols: Sequence[float] | None = None,
    *,
    norm: str = "max",
    at: str = "end",
    exact: Exact | None = None,
    progress: Progress = None,
) -> OrderStudy:
    """Measure the order of convergence in time of some methods.

    Parameters
    ----------
    problem : Problem or System
    methods : list
        Names or integrators, each alone or as a pair (method, options). With algebraic fields or
        a mass matrix, the default is the Rosenbrock methods and "ida".
    dts : list of float, optional
        The step sizes, for the methods that can take fixed steps. By default, a method that cannot
        adapt its steps takes 2,000 to 16,000 of them.
    rtols : list of float, optional
        The tolerances, for the adaptive methods. Those that got no `dts` get 1e-4 to 1e-8 by
        default.
    norm : {"max", "l1", "l2"}
        The norm of the error. The last two are means, weighted by the cell volumes.
    at : {"end", "all"}
        Take the error at the final time, or at the worst of 100 evenly spaced times. The latter
        also tests the output between steps.
    exact : dict of str to expression, optional
        A solution to measure errors against; for a System, a callable of t. By default it is a far
        more accurate run on the same mesh, which leaves out the error in space.
    progress : bool or callable, optional
        As for `solve`.

    Returns
    -------
    OrderStudy

    Notes
    -----
    Adaptive runs give an effective order, of error against mean step, and the column ``kind`` says
    so. It describes the method with its step control, and need not equal the design order.

    Examples
    --------
    >>> model = gg.Model({"u": "u*(1 - u)"}, {"u": 0.1})
    >>> problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {"u": "cos(pi*x/2)^2"}, (0, 1))
    >>> study = gg.studies.time_order(problem, ["backward-euler", "ars222"], [0.02, 0.01, 0.005])
    >>> study.fits.order.round(1).tolist()
    [1.0, 2.0]
    """
    methods = runs.able(methods, _METHODS, problem)
    found = measure_time_errors(problem, methods, dts, rtols, norm, at, exact, 1, progress)
    fits, doubts = [], collections.defaultdict(list)
    for series in found.series:
        kind = "classical" if series[0]["stepping"] == "fixed" else "effective"
        for row in series:
            row["kind"] = kind
        steady = STEADY if kind == "classical" else STEADY_IF_ADAPTIVE
        order, doubt, coarse = add_orders(series, [row["dt"] for row in series], None, steady)
        if doubt:
            doubts[series[0]["method"], kind].append(f"in {series[0]['field']} {doubt}")
        names = {key: series[0][key] for key in ("method", "field", "kind")}
        fits.append(names | {"order": order, "coarse": coarse, "design": series[0]["design"]})
    findings = found.findings
    findings += [_doubted(name, seen, _CAUSES[kind]) for (name, kind), seen in doubts.items()]
    if any(fit["kind"] == "effective" for fit in fits):
        findings.append(
            "An effective order is the slope of error against an adaptive run's mean step."
        )
    columns = "method mean field dt rtol steps error order kind seconds least drift status warning"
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
    at: str = "end",
    exact: Exact | None = None,
    method: MethodLike | None = None,
    progress: Progress = None,
    **options: object,
) -> OrderStudy:
    """Measure the order of convergence in space.

    Without an exact solution, the error on each mesh is its difference from the next finer one, so
    the finest mesh has no row. Each mesh is solved a second time at another accuracy in time, and
    an error that this changes by a tenth is flagged.

    Parameters
    ----------
    problem : Problem
    cells : list of int, optional
        The numbers of cells, in any ratio; by default 1, 2, 4 and 8 times the problem's. Each mesh
        keeps the grading. On a Grid these are the cells along x, and y keeps its ratio; the default
        then ends at 256 or fewer, or with the problem's own if that is finer.
    means, advections : list, optional
        The interface means and the advection schemes to compare, each as in `Problem`. Every
        combination is studied. The default is the problem's own.
    norm : {"l1", "l2", "max"}
        The norm of the error. The first two are means, weighted by the cell volumes.
    at : {"end", "all"}
        As for `time_order`.
    exact : dict of str to expression, optional
        A solution to measure errors against; by default the problem's own, if it has one.
    method, progress, **options
        As for `solve`; by default its default method, at rtol = 1e-10, or on a Grid 1e-8. A
        problem's own method is used only if it is "steady".

    Returns
    -------
    OrderStudy

    Examples
    --------
    >>> model = gg.Model({"u": "u*(1 - u)"}, {"u": 0.1})
    >>> problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {"u": "cos(pi*x/2)^2"}, (0, 1))
    >>> gg.studies.space_order(problem, [20, 40, 80, 160]).fits.order.round(1).tolist()
    [2.0]
    """
    meshes = _meshes(problem, cells)
    families = [
        [p.replace(mean=mean, advection=scheme) for p in meshes]
        for mean in ([problem.mean] if means is None else checks.listed(means, "means"))
        for scheme in (
            [problem.advection] if advections is None else checks.listed(advections, "advections")
        )
    ]
    if advections is not None:
        runs.check_advections(problem, checks.listed(advections, "advections"), "advections need")
    if options.get("dt") is None:
        rtol = _GRID_RTOL if isinstance(problem.mesh, Grid) else _SPACE_RTOL
        options = runs.Tolerances(meshes[0], options).under(options, rtol)
    usual = "steady" if checks.folded(problem.method or "") == "steady" else default_method(problem)
    integrator, options = chosen_method(problem, method or usual, options)
    other = runs.scaled(options, 0.5 if "dt" in options else 10)  # shows the error in time
    plans = [[options, other]] * len(meshes)
    found = _on_meshes(problem, families, integrator, plans, norm, at, exact, progress)
    found["settings"] |= options
    return OrderStudy(name="space_order", title="Convergence in space", **found)


def joint_order(
    problem: Problem,
    cells: Sequence[int] | None = None,
    dts: Sequence[float] | None = None,
    *,
    method: MethodLike | None = None,
    norm: str = "l1",
    at: str = "end",
    exact: Exact | None = None,
    progress: Progress = None,
    **options: object,
) -> OrderStudy:
    """Measure how the whole error falls as the mesh and the step are refined together.

    The order is in the width h of the cells. So an error of O(dt + h^2) shows order 1 with dt in
    proportion to h, and order 2 with dt in proportion to h^2.

    Parameters
    ----------
    problem, cells, norm, at, exact, progress
        As for `space_order`.
    dts : list of float, optional
        One for each mesh; the longest goes with the coarsest. By default they are in proportion to
        h, from `dt` or the problem's own, or else from 2,000 steps.
    method, **options
        As for `solve`. The method must take fixed steps.
    """
    meshes, (start, end) = _meshes(problem, cells), problem.t_span
    if dts is not None and options.get("dt") is not None:
        raise InputError("give dts, or the first of them as dt, not both")
    first = options.get("dt") or problem.options.get("dt", (end - start) / _JOINT_STEPS)
    integrator, options = chosen_method(problem, method, options | {"dt": first})
    del options["dt"]
    counts = [p.mesh.shape[0] for p in meshes]
    if dts is None:
        dts = [checks.positive(first, "dt") * counts[0] / count for count in counts]
    if len(steps := runs.distinct(dts, "dts", descending=True)) != len(meshes):
        raise InputError(f"dts has {len(steps)} values for {len(meshes)} meshes; give one for each")
    plans = [[options | {"dt": dt}] for dt in steps]
    found = _on_meshes(problem, [meshes], integrator, plans, norm, at, exact, progress)
    table, by_cells = found["table"], dict(zip(counts, steps, strict=True))
    table.insert(table.columns.get_loc("cells") + 1, "dt", table.cells.map(by_cells))
    power = fitted_order([lowered(p).layout.spacing for p in meshes], steps)
    found["findings"].append(f"Orders are in the width h of the cells; dt goes as h^{power:.3g}.")
    found["settings"] |= options
    return OrderStudy(name="joint_order", title="Convergence in space and time", **found)


def _design_order(problem: Problem) -> int:
    """Return that in space. Koren's limiter has order 3, as one of a user's own may."""
    schemes = lowered(problem).structure.advections.values()
    return 3 if any(name == "koren" or name not in ADVECTIONS for name in schemes) else 2


def _meshes(problem: Problem, cells: Sequence[int] | None) -> list[Problem]:
    if cells is None and isinstance(problem, Problem):
        cells = runs.doubled_cells(problem)
    return runs.resized(problem, cells, least=2)


def _on_meshes(
    problem: Problem,
    variants: list[list[Problem]],
    method: Integrator,
    plans: list[list[Row]],
    norm: str,
    at: str,
    exact: Exact | None,
    progress: Progress,
) -> dict[str, Any]:
    """Run each variant with each mesh's options, and return the fields of an OrderStudy."""
    norm = checks.word(norm, NORMS, "norm")
    meshes, times = variants[0], times_at(problem, at)
    if len(times) > 1 and plans[0][0].keys() & {"t_eval", "events"}:
        raise InputError("with at='all' the study itself sets t_eval, and takes no events")
    runs.warm_up(meshes[0], method, plans[0][0])
    exact = (problem.snapshot().exact or None) if exact is None else exact
    truths = None if exact is None else [exact_fields(p, exact, times) for p in meshes]
    rows: list[Row] = []
    fits: list[Row] = []
    families, doubts = [], []
    has_schemes = any(lowered(first).structure.advections for first, *_ in variants)
    with runs.studying(progress, "meshes") as report:
        for done, problems in enumerate(variants):
            outcomes = []
            for p, plan in zip(problems, plans, strict=True):
                outcomes.append([runs.attempt(p, method, {"t_eval": times} | o) for o in plan])
                report((done * len(meshes) + len(outcomes)) / (len(variants) * len(meshes)))
            families.append(family := Family(problems, outcomes, truths, times, norm))
            labels = {"advection": runs.advection_label(problems[0])} if has_schemes else {}
            taken = [fit["mean"] for fit in fits if labels.items() <= fit.items()]
            labels = {"mean": unique(runs.mean_label(problems[0]), taken), **labels}
            seen = []
            for field in family.fields:
                series, (order, doubt, coarse) = family.series(field)
                seen += [f"in {field} {doubt}"] * bool(doubt)
                rows += [{"method": method.name, **labels, "field": field} | row for row in series]
                orders = {"order": order, "coarse": coarse, "design": _design_order(problems[0])}
                fits.append({**labels, "field": field, **orders})
            if seen:
                doubts.append(_doubted(_series_name(labels), seen, family.likely_cause()))
    against = "the exact solution's cell averages" if truths else "the next finer mesh"
    findings = [f"Errors are against {against}. The finest has {size_of(meshes[-1].mesh)} cells."]
    findings += [*lost_faces(problem, [p.mesh for p in meshes]), *doubts]
    if astray := [f for f in family.fields if all(one.is_astray(f) for one in families)]:
        findings.append(
            f"In {', '.join(astray)} {_ASTRAY}. Either it does not solve this problem, as after a "
            "change of parameters, or the scheme does not converge to it."
        )
        warn(findings[-1])
    columns = f"method {' '.join(labels)} field cells error order seconds status warning"
    return {
        "problem": problem,
        "settings": {"norm": norm, "measured at": times_label(times)},
        "table": pd.DataFrame(rows)[columns.split()],
        "findings": findings,
        "fits": pd.DataFrame(fits),
    }
