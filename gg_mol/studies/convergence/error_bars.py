"""Error bars for any scalar of a solution, by Richardson extrapolation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import pandas as pd

from gg_mol import checks, limits
from gg_mol.description.jumps import lost_faces, with_cells
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, warn
from gg_mol.integration.contract import MethodLike
from gg_mol.integration.driver import chosen_method
from gg_mol.progress import Progress
from gg_mol.studies import runs
from gg_mol.studies.convergence.measuring import PROBES, Measure, MeasureLike
from gg_mol.studies.convergence.refinement import Refiner, RowOf
from gg_mol.studies.convergence.richardson import Refinement
from gg_mol.studies.study import Row, Study

_FINEST, _FINEST_FOR_TARGET = 64, 100_000  # times the first mesh; and cells
_FINEST_GRID = 512  # cells along x


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ErrorEstimate(Study):
    """A value with its error bar.

    Attributes
    ----------
    value : float
        The value from the finest run.
    space, time : Refinement
        What refining each of the two shows: the observed ``order``, Richardson's ``correction``,
        the ``gci``, which is its share of the error bar, and ``is_asymptotic``, which says whether
        the runs gave evidence of convergence.
    quantity : str
        The name under which the value is shown.
    """

    value: float
    space: Refinement
    time: Refinement
    quantity: str = "measure"

    @property
    def extrapolate(self) -> float:
        """The value extrapolated in space and time."""
        return self.value + self.space.correction + self.time.correction

    @property
    def gci(self) -> float:
        """The half-width of the error bar: the sum of the two grid convergence indices."""
        return self.space.gci + self.time.gci

    @property
    def interval(self) -> tuple[float, float]:
        """The error bar around `value`."""
        return self.value - self.gci, self.value + self.gci


def error_estimate(
    problem: Problem,
    measure: MeasureLike,
    cells: Sequence[int] | None = None,
    *,
    target: float | None = None,
    max_cells: int | None = None,
    method: MethodLike | None = None,
    progress: Progress = None,
    **options: object,
) -> ErrorEstimate:
    """Compute a number from the solution, with an error bar for the errors in space and time.

    The cells are doubled, three times or more, until the values converge at a steady order. The
    finest mesh is also solved with halved steps, or with tolerances a hundred times as tight. All
    other meshes use the most accurate of those. For a measure over the saved times, such as a
    peak or an area under a curve, the error in time includes that of their spacing.

    Parameters
    ----------
    problem : Problem
    measure : callable, or dict of one name to a callable
        Takes a Solution and returns a number. It is shown by that name, or by its own. It is also
        tried on copies with other saved times, so it should read them from ``solution.t``.
    cells : list of int, optional
        Three or more meshes, in any ratio, and then no others unless there is a `target`.
    target : float, optional
        Refine in space and time until the bar is this small.
    max_cells : int, optional
        The limit. By default 64 times the first mesh, or with a `target` at least 100,000. On a
        Grid, cells are counted along x, and the default is 512.
    method, **options
        As for `solve`; by default from rtol = 1e-7.
    progress : bool or callable, optional

    Warns
    -----
    AccuracyWarning
        If refining ends without evidence of convergence: the bar is then wider, and only a guess,
        or else NaN. Also if it ends short of the `target`.
    """
    read, refining = Measure.read(measure), (cells, target, max_cells, method, progress, options)
    title = "Error estimate" + f" for {read.name}" * read.is_named
    return estimated(problem, read.row, "error_estimate", title, read.name, *refining)


def estimated(
    problem: Problem,
    row_of: RowOf,
    name: str,
    title: str,
    quantity: str,
    cells: Sequence[int] | None,
    target: float | None,
    max_cells: int | None,
    method: MethodLike | None,
    progress: Progress,
    options: Row,
) -> ErrorEstimate:
    """Refine any value that can be had for a mesh and an accuracy, and return its study."""
    target = None if target is None else checks.positive(target, "target")
    counts, most = _meshes(problem, cells, target, max_cells)
    integrator, options = chosen_method(problem, method, options)
    runs.warm_up(with_cells(problem, counts[0]), integrator, options)
    with runs.studying(progress, name.replace("_", " ")) as report:
        found = Refiner(problem, row_of, integrator, options, counts, report)
        found.refine(most, target, refines_time=cells is None or target is not None)
        report(1.0)
    in_space, in_time = found.rows()
    (space, time), value = found.parts(), in_space[-1]["value"]
    time = time._replace(gci=time.gci + found.sampling())
    table = [{"refined": "space", **r} for r in in_space] + [
        {"refined": "time", **r} for r in in_time
    ]
    estimate = ErrorEstimate(
        name=name,
        title=title,
        quantity=quantity,
        problem=problem,
        settings={"method": integrator.name} | ({"target": target} if target else {}),
        table=pd.DataFrame(table).drop(columns=["noise", *PROBES]),
        value=value,
        space=space,
        time=time,
    )
    estimate.findings.append(_verdict(estimate))
    estimate.findings.extend(lost_faces(problem, [found.on(n).mesh for n in found.counts]))
    if found.sampling() > estimate.gci / 10:
        estimate.findings.append(
            f"Of the error in time, {_brief(found.sampling())} is what the measure may miss "
            "between the saved times. A finer t_eval reduces it. A mean over time should integrate "
            "over solution.t, and fronts.speed can take instant=True."
        )
    doubts = sorted({row["warning"] for row in in_space[-3:] + in_time[-3:]} - {""})
    mends = (
        "Give finer cells" if cells and not target else f"Allow more than max_cells={most}",
        "Start from a smaller dt",
    )
    for what, part, rows, mend in zip(
        ("space", "time"), (space, time), (in_space, in_time), mends, strict=True
    ):
        if not part.is_asymptotic:
            doubts.append(_doubt(what, part, rows, mend))
        elif not math.isnan(part.order):
            estimate.findings.append(f"In {what}, the observed order is {part.order:.2f}.")
    if target and estimate.gci > target:
        doubts.append(f"The target of {target:g} is not met: {found.obstacle(target, most)}.")
    for doubt in doubts:
        estimate.findings.append(doubt)
        warn(doubt)
    return estimate


def _meshes(
    problem: Problem, cells: Sequence[int] | None, target: float | None, max_cells: int | None
) -> tuple[list[int], int]:
    """Return the numbers of cells to begin with, and the most that refining may reach."""
    most = (
        limits.CELLS if max_cells is None else checks.count(max_cells, "max_cells", 1, limits.CELLS)
    )
    is_given = cells is not None
    if not is_given and isinstance(problem, Problem):
        usual = runs.doubled_cells(problem)
        if len(cells := [count for count in usual if count <= most]) < 3:
            raise InputError(f"max_cells must allow three meshes, {usual[2]} or more")
    counts = [p.mesh.shape[0] for p in runs.resized(problem, cells, least=3)]
    if is_given and target is None:
        return counts, counts[-1]
    if max_cells is None:
        most = min(max(_FINEST * counts[0], _FINEST_FOR_TARGET if target else 0), most)
        most = max(_FINEST_GRID, counts[-1]) if problem.mesh.shape[1:] else most
    return counts, most


def _verdict(estimate: ErrorEstimate) -> str:
    value, gci = estimate.value, estimate.gci
    if math.isnan(gci):
        return f"{estimate.quantity} = {value:.6g}, with no error bar."
    shares = f"{_brief(estimate.space.gci)} from space, {_brief(estimate.time.gci)} from time"
    return (
        f"{estimate.quantity} = {_rounded(value, gci)} \u00b1 {_brief(gci)} ({shares}); "
        f"extrapolated, {_rounded(estimate.extrapolate, gci)}."
    )


def _rounded(value: float, bar: float) -> str:
    """Return a value down to the second digit of its error bar."""
    if not (0 < bar < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    last = Decimal(f"{bar:.1e}").adjusted() - 1  # the power of ten of that digit
    if not (kept := Decimal(round(Decimal(value).scaleb(-last))).scaleb(last)):
        return "0"
    if -4 <= (power := kept.adjusted()) < 6:
        return f"{kept:f}"
    return f"{kept.scaleb(-power):f}e{power:+03d}"


def _brief(bar: float) -> str:
    return _rounded(bar, bar)


def _doubt(what: str, part: Refinement, rows: list[Row], mend: str) -> str:
    if failure := next((row["status"] for row in rows[-3:] if row["status"] != "ok"), None):
        return f"There is no error bar in {what}, because a run {failure}"
    if math.isnan(part.gci):
        return (
            f"There is no error bar in {what}: the values are equal, but the measure does not "
            f"respond to a small change of the solution, so that proves nothing. {mend}."
        )
    seen = (
        "oscillate" if math.isnan(part.order) else f"show no steady order (last, {part.order:.2f})"
    )
    return (
        f"The runs are outside the asymptotic range in {what}: the values {seen}. The bar is "
        f"widened, and only a guess. {mend}."
    )
