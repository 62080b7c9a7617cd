"""Orders of convergence in time, in space, and in both together."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, Unpack

import pandas as pd

from gg_mol import checks
from gg_mol.description.mesh import is_planar, size_of
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import ADVECTIONS
from gg_mol.errors import InputError, warn
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.options import RunOptions, default_method
from gg_mol.progress import Progress
from gg_mol.refinement.driver import chosen_method
from gg_mol.refinement.ladder import Ladder, scaled
from gg_mol.studies import runs
from gg_mol.studies.convergence.observed_order import (
    ErrorSeries,
    add_orders,
    fitted_order,
    rough_order,
)
from gg_mol.studies.convergence.space_errors import MeshFamily, likely_cause
from gg_mol.studies.reference import At, ErrorNorm, Exact, Norm, TrueValues
from gg_mol.studies.runs import Methods
from gg_mol.studies.study import Row, Study, failure_notes, is_in_time, rows_of
from gg_mol.studies.time_errors import TimeErrors
from gg_mol.systems.system import System

_METHODS = ("paper-imex", "bdf", "radau", "ida")
_SPACE_RTOL, _GRID_RTOL = 1e-10, 1e-8  # a grid has far larger errors in space
_JOINT_STEPS = 2000
_CAUSES = {
    "classical": "The steps may be too long for the order to show, or the problem stiff or not "
    "smooth.",
    "effective": "A tolerance does not shorten all steps alike.",
}
# These words mark the findings that are caveats.
_SLOPES, _MOVED = " the slopes ", " has moved off "
_OTHER_LIMIT = "the meshes agree with each other, but not with"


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
        """The fitted orders in words, with their caveats."""
        lines = []
        for key, by_field in fits_in_words(self.fits):
            kind = "effective order" if key.get("kind") == "effective" else "order"
            orders = (f"{order} in {field}" for field, order in by_field.items())
            lines.append(f"{_series_name(key)}: {kind} {', '.join(orders)}.".removeprefix(": "))
        caveats = [f for f in self.findings if _OTHER_LIMIT in f or _SLOPES in f or _MOVED in f]
        lines += ["These errors are in time alone."] * is_in_time(self)
        return lines + failure_notes(self.table) + caveats

    def _only(self, fields: list[str]) -> Self:
        def is_relevant(finding: str) -> bool:
            return _SLOPES not in finding or any(f"n {f}{_SLOPES}" in finding for f in fields)

        kept = {"fits": rows_of(self.fits, fields), "table": rows_of(self.table, fields)}
        return dataclasses.replace(self, findings=[*filter(is_relevant, self.findings)], **kept)


def _series_name(key: Mapping[str, str]) -> str:
    named = {k: v for k, v in key.items() if v and k != "kind"}
    return ", ".join(v if k == "method" else f"{v} {k}" for k, v in named.items())


def fits_in_words(fits: pd.DataFrame) -> Iterator[tuple[Row, dict[str, str]]]:
    """Yield the labels of each series, and its fitted order in each field as text."""
    keys = [name for name in fits if name not in ("field", "order", "coarse", "design")]
    for values, series in fits.groupby(keys, sort=False):
        orders = map(_order_in_words, series.order, series.coarse)
        yield dict(zip(keys, values, strict=True)), dict(zip(series.field, orders, strict=True))


def _order_in_words(order: float, coarse: float) -> str:
    if math.isnan(coarse):
        return "none" if math.isnan(order) else f"{order:.2f}"
    way = "falling" if order < coarse else "rising"
    return f"{rough_order(coarse)} {way} to {rough_order(order)}"


def _order_study(
    series: list[ErrorSeries],
    keys: str,
    columns: str,
    cause: Callable[[Row], str],
    findings: list[str],
    **attributes: Any,
) -> OrderStudy:
    """Tabulate series of errors, and add their caveats to the findings.

    The `keys` are the columns that tell the series apart. Given their values, `cause` says why
    the slopes may disagree.
    """
    fits, caveats = [], collections.defaultdict(list)
    for (first, *_), order, caveat, coarse in series:
        key = {name: first[name] for name in keys.split()}
        fits.append(key | {"order": order, "coarse": coarse, "design": first["design"]})
        if caveat:
            field = key.pop("field")
            caveats[tuple(key.items())].append(f"in {field} {caveat}")
    for items, by_field in caveats.items():
        name = _series_name(dict(items))
        text = (f"with {name}, " if name else "") + "; ".join(by_field)
        findings.append(f"{text[0].upper()}{text[1:]}. {cause(dict(items))}")
    table = pd.DataFrame([row for one in series for row in one.rows], columns=columns.split())
    table = table.astype({"steps": "Int64"} if "steps" in table else {})
    return OrderStudy(table=table, fits=pd.DataFrame(fits), findings=findings, **attributes)


def time_order(
    problem: Problem | System,
    methods: Methods = _METHODS,
    dts: Sequence[float] | None = None,
    rtols: Sequence[float] | None = None,
    *,
    norm: Norm = "max",
    at: At = "end",
    exact: Exact | None = None,
    progress: Progress = None,
) -> OrderStudy:
    """Measure the order of convergence in time of some methods.

    Parameters
    ----------
    problem : Problem or System
        On a `Domain`, the mesh is the fitted and graded one from which `solve` begins to refine.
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
    on_cells, notes = runs.with_own_cells(problem)
    errors = TimeErrors(
        on_cells, runs.methods_for(on_cells, methods, _METHODS), dts, rtols, norm, at, exact
    )
    with runs.tracked(progress, "methods") as report:
        errors.measure(report)
    study = _order_study(
        errors.series,
        "method field kind",
        "method mean field dt rtol steps error order kind seconds least drift status warning",
        lambda key: _CAUSES[key["kind"]],
        errors.findings + notes,
        name="time_order",
        title="Convergence in time",
        problem=problem,
        settings=errors.settings,
    )
    if (study.fits.kind == "effective").any():
        study.findings.append(
            "An effective order is the slope of error against an adaptive run's mean step."
        )
    return study


def space_order(
    problem: Problem,
    cells: Sequence[int] | None = None,
    means: Sequence[str | Mapping[str, str]] | None = None,
    *,
    advections: Sequence[str | Mapping[str, str]] | None = None,
    norm: Norm = "l1",
    at: At = "end",
    exact: Exact | None = None,
    method: MethodLike | None = None,
    progress: Progress = None,
    **options: Unpack[RunOptions],
) -> OrderStudy:
    """Measure the order of convergence in space.

    Without an exact solution, errors are against the solution of the PDE, which is extrapolated as
    on a `Domain`. Each mesh is solved a second time at another accuracy in time. An error is
    flagged if that, or the error of the reference, is a tenth of it.

    Parameters
    ----------
    problem : Problem
        On a `Domain`, the first mesh is the fitted and graded one from which `solve` refines.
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
    ladder = Ladder(problem, method, options)
    meshes, first = [*map(ladder.on, runs.cell_counts(ladder, cells, least=2))], ladder.first
    all_means = [first.mean] if means is None else checks.listed(means, "means")
    schemes = [first.advection] if advections is None else checks.listed(advections, "advections")
    variants = [
        [p.replace(mean=mean, advection=scheme) for p in meshes]
        for mean, scheme in itertools.product(all_means, schemes)
    ]
    if advections is not None:
        runs.check_advections(problem, schemes, "advections need")
    chosen: Row = {**options}
    if options.get("dt") is None:
        rtol = _GRID_RTOL if is_planar(problem.mesh) else _SPACE_RTOL
        chosen = runs.Tolerances(meshes[0], options).fill(options, rtol)
    usual = "steady" if checks.folded(problem.method or "") == "steady" else default_method(problem)
    integrator, chosen = chosen_method(first, method or usual, chosen)
    other = scaled(chosen, 0.5 if "dt" in chosen else 10)  # shows the error in time
    true = TrueValues(problem, ErrorNorm(problem, norm, at), exact)
    study = _on_meshes(
        ladder, variants, integrator, [[chosen, other]] * len(meshes), true, progress
    )
    study.settings.update(chosen)
    return study


def joint_order(
    problem: Problem,
    cells: Sequence[int] | None = None,
    dts: Sequence[float] | None = None,
    *,
    method: MethodLike | None = None,
    norm: Norm = "l1",
    at: At = "end",
    exact: Exact | None = None,
    progress: Progress = None,
    **options: Unpack[RunOptions],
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
    ladder = Ladder(problem, method, options)
    counts, (start, end) = runs.cell_counts(ladder, cells, least=2), problem.t_span
    if dts is not None and options.get("dt") is not None:
        raise InputError("give dts, or the first of them as dt, not both")
    first = options.get("dt") or problem.options.get("dt", (end - start) / _JOINT_STEPS)
    integrator, chosen = chosen_method(ladder.first, method, {**options, "dt": first})
    del chosen["dt"]
    meshes = [*map(ladder.on, counts)]
    if dts is None:
        dts = [checks.positive(first, "dt") * counts[0] / count for count in counts]
    if len(steps := runs.distinct(dts, "dts")) != len(meshes):
        raise InputError(f"dts has {len(steps)} values for {len(meshes)} meshes; give one for each")
    plans = [[chosen | {"dt": dt}] for dt in steps]
    true = TrueValues(problem, ErrorNorm(problem, norm, at), exact)
    study = _on_meshes(ladder, [meshes], integrator, plans, true, progress)
    table, by_cells = study.table, dict(zip(counts, steps, strict=True))
    table.insert(table.columns.get_loc("cells") + 1, "dt", table.cells.map(by_cells))
    power = fitted_order([lowered(p).layout.spacing for p in meshes], steps)
    study.findings.append(f"Orders are in the width h of the cells; dt goes as h^{power:.3g}.")
    study.settings.update(chosen)
    return dataclasses.replace(study, name="joint_order", title="Convergence in space and time")


def _design_order(problem: Problem) -> int:
    """Return the design order in space: 3 for Koren's limiter or a user's own, or else 2."""
    schemes = lowered(problem).structure.advections.values()
    return 3 if any(name == "koren" or name not in ADVECTIONS for name in schemes) else 2


def _on_meshes(
    ladder: Ladder,
    variants: list[list[Problem]],
    method: Integrator,
    plans: list[list[Row]],
    true: TrueValues,
    progress: Progress,
) -> OrderStudy:
    """Study each variant of a problem. For each mesh, `plans` has the options of its runs."""
    meshes, times = variants[0], true.norm.times
    if len(times) > 1 and plans[0][0].keys() & {"t_eval", "events"}:
        raise InputError("with at='all' the study itself sets t_eval, and takes no events")
    runs.warm_up(meshes[0], method, plans[0][0])
    families: list[MeshFamily] = []
    with runs.tracked(progress, "meshes") as report:
        for problems in variants:
            done = []
            for p, plan in zip(problems, plans, strict=True):
                done.append([runs.attempt(p, method, {"t_eval": times} | o) for o in plan])
                report(
                    (len(families) * len(meshes) + len(done)) / (len(variants) * len(meshes) + 1)
                )
            families.append(MeshFamily(problems, done, true))
        solutions = [one for f in families for k in range(len(meshes)) for one in f.solutions(k)]
        findings = [f"Errors are against {true.compute(solutions)}.", *ladder.notes()]
        report(1.0)
    if is_planar(finest := lowered(meshes[-1]).mesh):  # the table has only the cells along x
        findings.append(f"The finest grid has {size_of(finest)} cells.")
    sizes = [lowered(p).layout.spacing for p in meshes]
    has_schemes = any(lowered(first).structure.advections for first, *_ in variants)
    series, astray = list[ErrorSeries](), list[str]()
    for family in families:
        first = family.problems[0]
        labels = {"advection": runs.advection_label(first)} if has_schemes else {}
        taken = [rows[0]["mean"] for rows, *_ in series if labels.items() <= rows[0].items()]
        labels = {"mean": runs.unique_label(runs.mean_label(first), taken), **labels}
        shared = {"method": method.name, "design": _design_order(first), **labels}
        for field in true.fields:
            rows = [shared | family.row(k, field) for k in range(len(meshes))]
            series.append(add_orders(rows, sizes))
        if wrong := ", ".join(filter(family.converges_elsewhere, true.fields)):
            where = f"With {_series_name(labels)}, in" if families[1:] else "In"
            cause = "it does not solve this problem, as after a change of parameters"
            astray.append(
                f"{where} {wrong} {_OTHER_LIMIT} {true.label}. Either "
                f"{cause if true.exact else 'they all miss a feature'}, or the scheme does not "
                "converge to it."
            )
    if len(astray) == len(families):
        warn(astray[0])
    keys = " ".join([*labels, "field"])
    return _order_study(
        series,
        keys,
        f"method {keys} cells error order seconds status warning",
        lambda _: likely_cause(meshes),
        findings + astray,
        name="space_order",
        title="Convergence in space",
        problem=ladder.problem,
        settings=true.norm.settings,
    )
