"""The commands that run studies."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gg_mol.cli import arguments as a
from gg_mol.cli.outputs import keeping, name_leftovers
from gg_mol.errors import InputError, located
from gg_mol.interrupts import deferred_interrupts
from gg_mol.storage.atomic import check_writable

if TYPE_CHECKING:
    from gg_mol.results.solution import Solution
    from gg_mol.studies.study import Study

_STUDIES = {"time_order", "space_order", "work_precision", "performance_profile"}


def converge(
    case: a.Case,
    sets: a.Sets = None,
    cells: Annotated[
        list[str] | None,
        typer.Option(help="Meshes, as 200,400,800; one is doubled four times, a grid up to 256."),
    ] = None,
    means: Annotated[
        list[str] | None,
        typer.Option("--mean", help="Means to compare, as arithmetic,w=harmonic."),
    ] = None,
    advections: Annotated[
        list[str] | None,
        typer.Option("--advection", help="Schemes to compare, as exponential,upwind."),
    ] = None,
    methods: a.Methods = None,
    dts: a.Dts = None,
    rtols: a.Rtols = None,
    norm: a.Norm = None,
    at: a.At = "end",
    end: a.End = None,
    only: Annotated[str | None, typer.Option(help="time or space.")] = None,
    cost: Annotated[bool, typer.Option("--cost", help="Add work and precision.")] = False,
    out: a.Out = a.DEFAULT_OUT,
    implicits: a.Implicits = None,
    controllers: a.Controllers = None,
) -> None:
    """Measure orders of convergence in time and space, and write a report.

    The study in time uses the coarsest mesh, and the first mean and scheme.
    """
    from gg_mol import checks, studies
    from gg_mol.description.jumps import with_cells
    from gg_mol.description.problem import lowered
    from gg_mol.studies.runs import doubled_cells, resized

    if only is not None:
        only = checks.word(only, ("time", "space"), "value of --only")
    if only == "space" and not cost and any((methods, dts, rtols, implicits, controllers)):
        raise InputError("--only space chooses its own steps; leave out --method and its options")
    counts = [checks.count(number, "--cells") for number in a.numbers(cells, "--cells") or ()]
    problem = a.load_problem(case, sets, min(counts, default=None), None, end)
    on_grid = len(problem.mesh.axes) > 1
    if len(counts) < 2:
        counts = doubled_cells(problem, 4 if on_grid else 5)
        problem = with_cells(problem, counts[0])
    compared = [a.choice_of(text, "--mean") for text in a.items(means)]
    schemes = [a.choice_of(text, "--advection") for text in a.items(advections)]
    in_time = problem.replace(mean=compared[0]) if compared else problem
    in_time = in_time.replace(advection=schemes[0]) if schemes else in_time

    if only != "time":  # refuse bad input before the study in time has been paid for
        resized(problem, counts, least=2)
        for mean in compared:
            problem.replace(mean=mean)
        for scheme in schemes:
            problem.replace(advection=scheme)
    common: dict[str, Any] = {"progress": True, "at": at} | ({"norm": norm} if norm else {})
    stepping = _stepping(methods, dts, rtols, implicit=implicits, controller=controllers) | common
    planned: list[Callable[[], Study]] = []
    if only != "space":
        planned.append(partial(studies.time_order, in_time, **stepping))
    if only != "time":
        usual = [{"arithmetic"}, {"harmonic"}]
        if not lowered(problem).structure.splits:  # the default is then the arithmetic mean
            usual.append({"integral"})
        own = [] if set(problem.mean.values()) in usual else [problem.mean]
        compared = compared or [*own, *["arithmetic", "harmonic"] * bool(problem.mean)]
        variants: dict[str, Any] = {"means": compared or None, "advections": schemes or None}
        planned.append(partial(studies.space_order, problem, counts, **variants, **common))
    if cost:
        planned.append(partial(studies.work_precision, in_time, **stepping))
    _carry_out(planned, out)


def compare(
    case: Annotated[
        list[str], typer.Argument(help="Built-in cases (see gg-mol cases) or TOML files.")
    ],
    sets: a.Sets = None,
    cells: a.Cells = None,
    means: a.Means = None,
    advections: a.Advections = None,
    methods: Annotated[
        list[str] | None, typer.Option("--method", help="Integrators, as a,b or repeated; or all.")
    ] = None,
    dts: a.Dts = None,
    rtols: a.Rtols = None,
    norm: Annotated[str, typer.Option(help="l1, l2 or max.")] = "max",
    at: a.At = "end",
    end: a.End = None,
    errors: Annotated[
        list[str] | None,
        typer.Option("--error", help="Name the cheapest method to these errors, as 1e-3,1e-6."),
    ] = None,
    repeats: Annotated[int, typer.Option(help="Keep the best of so many timings.")] = 3,
    max_seconds: Annotated[float, typer.Option(help="In a profile, the longest run.")] = 1.0,
    out: a.Out = a.DEFAULT_OUT,
    implicits: a.Implicits = None,
    controllers: a.Controllers = None,
) -> None:
    """Compare integrators by error against time and work, and write a report.

    Several cases, or --method all, give a performance profile, in which errors are relative.
    """
    from gg_mol import checks, studies
    from gg_mol.integration import registry

    problems = []
    for name in case:
        with located(name) if len(case) > 1 else contextlib.nullcontext():
            problems.append(a.load_problem(name, sets, cells, means, end, advections))
    targets = [checks.positive(error, "--error") for error in a.numbers(errors, "--error") or ()]
    is_all = a.items(methods) == ["all"]
    methods = list(registry.methods()) if is_all else methods
    options = _stepping(methods, dts, rtols, implicit=implicits, controller=controllers)
    options |= {"norm": norm, "at": at, "repeats": repeats, "progress": True}
    if len(problems) > 1 or is_all:
        options |= {"max_seconds": max_seconds} | ({"errors": targets} if targets else {})
        _carry_out([partial(studies.performance_profile, problems, **options)], out)
        return
    (study,) = _carry_out([partial(studies.work_precision, problems[0], **options)], out)
    for error in targets:
        print(f"Cheapest to an error of {error:g}: {study.cheapest(error)}")


def _stepping(
    methods: list[str] | None,
    dts: list[str] | None,
    rtols: list[str] | None,
    **compared: list[str] | None,
) -> dict[str, Any]:
    """Return the arguments of a study. A method gets each value of the options that it takes."""
    from gg_mol.integration.options import own_names
    from gg_mol.integration.registry import as_integrator

    entered: list[tuple[str, dict[str, str]]] = [(name, {}) for name in a.items(methods)]
    for option, given in compared.items():
        takers = [name for name, _ in entered if option in own_names(as_integrator(name), False)]
        if given and not takers:
            raise InputError(f"--{option} needs a --method that takes it, such as ark436")
        variants = [{option: value} for value in a.items(given)] or [{}]
        entered = [
            (name, options | variant)
            for name, options in entered
            for variant in (variants if name in takers else [{}])
        ]
    steps = {"dts": a.numbers(dts, "--dt"), "rtols": a.numbers(rtols, "--rtol")}
    return steps | ({"methods": entered} if entered else {})


def _save_runs(solutions: list[Solution], folder: Path, kept: list[str]) -> None:
    """Save the finished runs of a study that did not end."""
    with deferred_interrupts():
        for number, solution in enumerate(solutions, 1):
            solution.save(folder / f"run-{number}.nc")
        kept.append(f"the unfinished study's runs 1 to {len(solutions)} in {folder}")


def _carry_out(planned: list[Callable[[], Study]], folder: Path) -> list[Any]:
    """Run, show and save each study in turn, and end with their report."""
    check_writable(folder, "report.html")
    done = []
    with keeping() as kept:
        from gg_mol.presentation.report import report

        for carry_out in planned:
            try:
                study = carry_out()
            except (KeyboardInterrupt, Exception) as error:
                if finished := getattr(error, "result", None):
                    _save_runs(finished, folder / "runs", kept)
                    if not isinstance(error, KeyboardInterrupt):
                        print(f"Saved {kept[-1]}")
                raise
            with deferred_interrupts():
                try:
                    done.append(study)
                    study.save(folder)
                    kept.append(f"{study.name}.* in {folder}")
                finally:  # whichever of the two fails, the other has the result
                    print(study, end="\n\n", flush=True)
        print(f"Tables and plots are in {folder}. Report: {report(done, folder / 'report.html')}")
    name_leftovers(folder, _STUDIES - {study.name for study in done})
    if all(not study.table.status.str.match("ok|floor").any() for study in done):
        raise typer.Exit(1)
    return done
