"""The commands that run studies."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import gg_mol as gg
from gg_mol import checks
from gg_mol.cli import common
from gg_mol.cli.common import Texts
from gg_mol.errors import InputError, deferred_interrupts, located
from gg_mol.storage.files import as_csv, check_writable, write_atomically

Dts = Annotated[Texts, Option("--dt", help="Fixed steps, as 0.01,0.005.")]
Rtols = Annotated[Texts, Option("--rtol", help="Tolerances, as 1e-4,1e-6.")]
Implicits = Annotated[
    Texts, Option("--implicit", help="Splits to compare, as diffusion,reaction+diffusion.")
]
Controllers = Annotated[
    Texts, Option("--controller", help="Controllers to compare, as 'predictive,(0.6,-0.2)'.")
]
At = Annotated[
    str,
    Option(
        help="Take errors at the final time, or the worst of all saved times.", metavar="end|all"
    ),
]

_STUDIES = {"time_order", "space_order", "work_precision", "performance_profile", "fit"}


def converge(
    case: common.Case,
    sets: common.Sets = None,
    cells: Annotated[
        Texts, Option(help="Meshes, as 200,400,800; one is doubled four times, a grid up to 256.")
    ] = None,
    means: Annotated[
        Texts, Option("--mean", help="Means to compare, as arithmetic,w=harmonic.")
    ] = None,
    advections: Annotated[
        Texts, Option("--advection", help="Schemes to compare, as exponential,upwind.")
    ] = None,
    methods: Annotated[Texts, Option("--method", help="Integrators, as a,b or repeated.")] = None,
    dts: Dts = None,
    rtols: Rtols = None,
    norm: Annotated[
        str | None, Option(help="l1, l2 or max. Default: max in time, l1 in space.")
    ] = None,
    at: At = "end",
    end: common.End = None,
    only: Annotated[str | None, Option(help="time or space.")] = None,
    cost: Annotated[bool, Option("--cost", help="Add the whole error against cost.")] = False,
    out: common.Out = common.DEFAULT_OUT,
    implicits: Implicits = None,
    controllers: Controllers = None,
) -> None:
    """Measure orders of convergence in time and space, and write a report.

    The study in time uses the coarsest mesh, and the first mean and scheme. That of cost uses all
    meshes and means, except with --only time.
    """
    from gg_mol.description.problem import lowered
    from gg_mol.refinement.ladder import Ladder
    from gg_mol.studies.runs import cell_counts

    if only is not None:
        only = checks.word(only, ("time", "space"), "value of --only")
    if only == "space" and not cost and any((methods, dts, rtols, implicits, controllers)):
        raise InputError("--only space chooses its own steps; leave out --method and its options")
    counts = [checks.count(number, "--cells") for number in common.numbers(cells, "--cells") or ()]
    ladder = Ladder(problem := common.load_problem(case, sets, None, end))
    if len(counts) < 2:
        start = Ladder(ladder.on(counts[0])) if counts else ladder
        counts = start.doubled(5 if len(problem.mesh.axes) == 1 else 4)
    first = ladder.on(cell_counts(ladder, counts, least=2)[0])
    problem = problem if isinstance(problem.mesh, gg.Domain) else first
    compared = [common.choice_of(text, "--mean") for text in common.items(means)]
    schemes = [common.choice_of(text, "--advection") for text in common.items(advections)]
    # Making every variant refuses bad input before the study in time has been paid for.
    in_time, *_ = (
        first.replace(mean=mean, advection=scheme)
        for mean in compared or [first.mean]
        for scheme in schemes or [first.advection]
    )
    shared: dict[str, Any] = {"progress": True, "at": at} | ({"norm": norm} if norm else {})
    stepping = _stepping(methods, dts, rtols, implicit=implicits, controller=controllers) | shared
    planned: list[Callable[[], gg.studies.Study]] = []
    if only != "space":
        planned.append(partial(gg.studies.time_order, in_time, **stepping))
    if only != "time":
        usual = [{"arithmetic"}, {"harmonic"}]
        if not lowered(problem).structure.splits:  # the default is then the arithmetic mean
            usual.append({"integral"})
        own = [] if set(problem.mean.values()) in usual else [problem.mean]
        compared = compared or [*own, *["arithmetic", "harmonic"] * bool(problem.mean)]
        variants: dict[str, Any] = {"means": compared or None, "advections": schemes or None}
        planned.append(partial(gg.studies.space_order, problem, counts, **variants, **shared))
    if cost:
        whole: dict[str, Any] = (
            {} if only == "time" else {"cells": counts, "means": compared or None, "repeats": 2}
        )
        base = problem.replace(advection=schemes[0]) if schemes else problem
        planned.append(
            partial(gg.studies.work_precision, base if whole else in_time, **stepping, **whole)
        )
    _run_studies(planned, out)


def compare(
    case: Annotated[list[str], Argument(help="Built-in cases (see gg-mol cases) or TOML files.")],
    sets: common.Sets = None,
    cells: common.Cells = None,
    means: common.Means = None,
    advections: common.Advections = None,
    methods: Annotated[
        Texts, Option("--method", help="Integrators, as a,b or repeated; or all.")
    ] = None,
    dts: Dts = None,
    rtols: Rtols = None,
    norm: Annotated[str, Option(help="l1, l2 or max.")] = "max",
    at: At = "end",
    end: common.End = None,
    errors: Annotated[
        Texts,
        Option("--error", help="Name the cheapest method to these errors in time, as 1e-3,1e-6."),
    ] = None,
    repeats: Annotated[int, Option(help="Keep the best of so many timings.")] = 3,
    max_seconds: Annotated[float, Option(help="In a profile, the longest run.")] = 1.0,
    out: common.Out = common.DEFAULT_OUT,
    implicits: Implicits = None,
    controllers: Controllers = None,
) -> None:
    """Compare integrators by their error in time against cost, and write a report.

    Several cases, or --method all, give a performance profile, in which errors are relative.
    """
    problems, schemes = [], {"mean": means, "advection": advections}
    for name in case:
        with located(name) if len(case) > 1 else contextlib.nullcontext():
            problems.append(common.load_problem(name, sets, cells, end, **schemes))
    targets = [checks.positive(e, "--error") for e in common.numbers(errors, "--error") or ()]
    is_all = common.items(methods) == ["all"]
    methods = list(gg.methods()) if is_all else methods
    options = _stepping(methods, dts, rtols, implicit=implicits, controller=controllers)
    options |= {"norm": norm, "at": at, "repeats": repeats, "progress": True}
    if len(problems) > 1 or is_all:
        options |= {"max_seconds": max_seconds} | ({"errors": targets} if targets else {})
        _run_studies([partial(gg.studies.performance_profile, problems, **options)], out)
        return
    (study,) = _run_studies([partial(gg.studies.work_precision, problems[0], **options)], out)
    for error in targets:
        print(f"Cheapest to an error in time of {error:g}: {study.cheapest(error)}")


def fit(
    case: common.Case,
    data: Annotated[Path, Argument(help="A CSV file or a workbook of measurements.")],
    vary: Annotated[
        list[str], Option(metavar="NAME=LOW:HIGH", help="A parameter to fit, and its bounds.")
    ],
    sets: common.Sets = None,
    cells: common.Cells = None,
    method: common.Method = None,
    extra: common.OptionFlags = None,
    sheet: Annotated[str | None, Option(help="The name of a workbook's sheet.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")] = None,
    max_iterations: Annotated[int, Option(help="The limit on the search's steps.")] = 200,
    out: common.Out = common.DEFAULT_OUT,
) -> None:
    """Fit parameters to measurements, from the case's values or --set, and write a report."""
    problem, ranges = common.load_problem(case, sets, cells, None), common.pairs(vary, "--vary")
    bounds: Any = {name: common.numbers(ranges[name].split(":"), "--vary") for name in ranges}
    options = common.solve_options(problem, method, extra)
    options |= {"sheet": sheet, "decimal": decimal, "max_iterations": max_iterations}
    fitting = partial(gg.studies.fit, problem, data, bounds, method=method, progress=True)
    if not _run_studies([partial(fitting, **options)], out)[0].converged:
        raise Exit(1)


def _stepping(methods: Texts, dts: Texts, rtols: Texts, **compared: Texts) -> dict[str, Any]:
    """Return the arguments of a study. A method gets each value of the options that it takes."""
    from gg_mol.integration.options import own_names
    from gg_mol.integration.registry import as_integrator

    entries: list[tuple[str, dict[str, str]]] = [(name, {}) for name in common.items(methods)]
    for option, given in compared.items():
        accepting = [name for name, _ in entries if option in own_names(as_integrator(name), False)]
        if given and not accepting:
            raise InputError(f"--{option} needs a --method that takes it, such as ark436")
        variants = [{option: value} for value in common.items(given)] or [{}]
        entries = [
            (name, options | variant)
            for name, options in entries
            for variant in (variants if name in accepting else [{}])
        ]
    steps = {"dts": common.numbers(dts, "--dt"), "rtols": common.numbers(rtols, "--rtol")}
    return steps | ({"methods": entries} if entries else {})


def _run_studies(planned: list[Callable[[], gg.studies.Study]], folder: Path) -> list[Any]:

    def save_unfinished(error: BaseException) -> list[str]:
        finished, runs = getattr(error, "result", None) or [], folder / "runs"
        if isinstance(finished, gg.studies.Study):
            write_atomically(path := folder / "fit-partial.csv", as_csv(finished.table))
            return [f"the best values so far in {path}"]
        for number, solution in enumerate(finished, 1):
            solution.save(runs / f"run-{number}.nc")
        return [f"the unfinished study's runs 1 to {number} in {runs}"] if finished else []

    check_writable(folder, "report.html")
    done = []
    with common.interruptible(save_unfinished) as saved:
        for run_study in planned:
            done.append(study := run_study())
            with deferred_interrupts():
                try:
                    study.save(folder)
                    saved.append(f"{study.name}.* in {folder}")
                finally:  # whichever of the two fails, the other has the result
                    print(study, end="\n\n", flush=True)
        report = gg.report(done, folder / "report.html")
        print(f"Tables and plots are in {folder}. Report: {report}")
    common.print_leftovers(folder, _STUDIES - {study.name for study in done})
    if all("status" in s.table and not s.table.status.str.match("ok|floor").any() for s in done):
        raise Exit(1)
    return done
