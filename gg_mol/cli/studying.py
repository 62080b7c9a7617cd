"""The commands that run studies."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gg_mol.atomic import check_writable
from gg_mol.cli import arguments as a

if TYPE_CHECKING:
    from gg_mol.studies.study import Study


def converge(
    case: a.Case,
    sets: a.Sets = None,
    cells: Annotated[
        list[str] | None,
        typer.Option(help="Meshes, as 200,400,800; a single one is doubled four times."),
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
) -> None:
    """Measure orders of convergence in time and space, and write a report.

    The study in time uses the coarsest mesh, and the first mean and scheme.
    """
    from gg_mol import checks, studies
    from gg_mol.studies.runs import resized

    if only is not None:
        checks.choice(only, ("time", "space"), "value of --only")
    counts = [checks.count(number, "--cells") for number in a.numbers(cells, "--cells") or ()]
    problem = a.load_problem(case, sets, min(counts, default=None), None, end)
    compared = [a.choice_of(text, "--mean") for text in a.items(means)]
    schemes = [a.choice_of(text, "--advection") for text in a.items(advections)]
    in_time = problem.replace(mean=compared[0]) if compared else problem
    in_time = in_time.replace(advection=schemes[0]) if schemes else in_time
    if len(counts) < 2:
        counts = [problem.mesh.cells * 2**k for k in range(5)]
    if only != "time":  # refuse bad input before the study in time has been paid for
        resized(problem, counts, least=2)
        for mean in compared:
            problem.replace(mean=mean)
        for scheme in schemes:
            problem.replace(advection=scheme)
    common: dict[str, Any] = {"progress": True, "at": at} | ({"norm": norm} if norm else {})
    stepping = _stepping(methods, dts, rtols) | common
    check_writable(out, "report.html")
    done = []
    if only != "space":
        done.append(_shown(studies.time_order(in_time, **stepping), out))
    if only != "time":
        own = [] if set(problem.mean.values()) in ({"arithmetic"}, {"harmonic"}) else [problem.mean]
        compared = compared or [*own, *["arithmetic", "harmonic"] * bool(problem.mean)]
        study = studies.space_order(
            problem, counts, compared or None, advections=schemes or None, **common
        )
        done.append(_shown(study, out))
    if cost:
        done.append(_shown(studies.work_precision(in_time, **stepping), out))
    _finish(done, out)


def compare(
    case: a.Case,
    sets: a.Sets = None,
    cells: a.Cells = None,
    means: a.Means = None,
    advections: a.Advections = None,
    methods: a.Methods = None,
    dts: a.Dts = None,
    rtols: a.Rtols = None,
    norm: Annotated[str, typer.Option(help="l1, l2 or max.")] = "max",
    at: a.At = "end",
    end: a.End = None,
    error: Annotated[
        float | None, typer.Option(help="Name the cheapest method to this error.")
    ] = None,
    repeats: Annotated[int, typer.Option(help="Keep the best of so many timings.")] = 3,
    out: a.Out = a.DEFAULT_OUT,
) -> None:
    """Compare integrators by error against time and work, and write a report."""
    from gg_mol import studies

    problem = a.load_problem(case, sets, cells, means, end, advections)
    stepping = _stepping(methods, dts, rtols)
    check_writable(out, "report.html")
    study = studies.work_precision(
        problem, **stepping, norm=norm, at=at, repeats=repeats, progress=True
    )
    _finish([_shown(study, out)], out)
    if error is not None:
        print(f"Cheapest to an error of {error:g}: {study.cheapest(error)}")


def _stepping(
    methods: list[str] | None, dts: list[str] | None, rtols: list[str] | None
) -> dict[str, Any]:
    steps = {"dts": a.numbers(dts, "--dt"), "rtols": a.numbers(rtols, "--rtol")}
    return steps | ({"methods": a.items(methods)} if methods else {})


def _shown(study: Study, folder: Path) -> Study:
    try:
        study.save(folder)
    finally:  # whichever of the two fails, the other has the result
        print(study, end="\n\n", flush=True)
    return study


def _finish(done: list[Study], folder: Path) -> None:
    from gg_mol.presentation.report import report

    print(f"Tables and plots are in {folder}. Report: {report(done, folder / 'report.html')}")
    if all(study.table.status.str.startswith("failed").all() for study in done):
        raise typer.Exit(1)
