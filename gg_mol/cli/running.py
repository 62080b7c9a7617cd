"""The command that solves one case."""

from __future__ import annotations

import functools
import itertools
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gg_mol.cli import arguments as a
from gg_mol.cli.outputs import in_words, keeping, name_leftovers
from gg_mol.errors import InputError, IntegrationError, Interrupted, collected_warnings
from gg_mol.interrupts import deferred_interrupts
from gg_mol.storage.atomic import check_writable, write_atomically

if TYPE_CHECKING:
    from gg_mol.description.problem import Problem
    from gg_mol.results.solution import Solution

_SHEET_ROWS = 1_048_575  # below its header, a spreadsheet shows no more
_PLOTS = ("profiles", "space_time", "speed", "history", "lumped")
_PICTURES = (*(f"{name}.{kind}" for name in _PLOTS for kind in ("png", "pdf")), "animation.gif")


def run(
    case: a.Case,
    sets: a.Sets = None,
    cells: a.Cells = None,
    means: a.Means = None,
    advections: a.Advections = None,
    method: a.Method = None,
    dt: a.Dt = None,
    rtol: a.Rtol = None,
    atol: a.Atol = None,
    error: Annotated[
        float | None, typer.Option(help="A bound on the run's error in time, in place of --rtol.")
    ] = None,
    end: a.End = None,
    extra: a.Options = None,
    history: Annotated[bool, typer.Option("--history", help="Record and plot the steps.")] = False,
    out: Annotated[
        Path, typer.Option(help="A folder, or a .nc or .csv file for the solution alone.")
    ] = a.DEFAULT_OUT,
    plots: Annotated[bool, typer.Option(help="Write the plots and the animation.")] = True,
    pdf: Annotated[bool, typer.Option("--pdf", help="Write the plots for print too.")] = False,
) -> None:
    """Solve a case, and save the solution and its plots; on a grid, with a report."""
    with keeping() as kept:
        problem = a.load_problem(case, sets, cells, means, end, advections)
        flags = {"dt": dt, "rtol": rtol, "atol": atol, "error": error, "history": history or None}
        options = a.solve_options(problem, method, extra, **flags)
        is_folder = out.suffix not in (".nc", ".csv") or out.is_dir()
        if pdf and not (plots and is_folder):
            raise InputError("--pdf needs plots, and so a folder for --out and no --no-plots")
        files = [out / "solution.nc", out / "solution.csv"] if is_folder else [out]
        check_writable(files[0].parent, *(file.name for file in files))
        solution = _solved(problem, method, options, files[0], kept)
        with deferred_interrupts():  # or a finished run could be lost
            if is_folder and files[0].exists():  # these show the solution that is being replaced
                for name in _PICTURES:
                    (out / name).unlink(missing_ok=True)
            written = [solution.save(files[0]) if files[0].suffix == ".nc" else _csv(solution, out)]
            kept.append(in_words(written))
        with collected_warnings() as warnings:  # the speed is taken twice, but should warn once
            for path in _results(solution, out if is_folder else None, plots, pdf):
                written.append(path)
                kept[:] = [in_words(written)]
        for warning in warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        print(f"Wrote {in_words(written)}")
        name_leftovers(files[0].parent, [_partial(files[0]).stem])


def _partial(file: Path) -> Path:
    return file.with_name(f"{file.stem}-partial.nc")


def _solved(
    problem: Problem, method: str | None, options: dict[str, object], file: Path, kept: list[str]
) -> Solution:
    """Solve, and save what there is if the run ends early."""
    import gg_mol as gg

    try:
        return gg.solve(problem, method, progress=True, **options)
    except (IntegrationError, Interrupted) as failure:
        if part := failure.solution:
            with deferred_interrupts():
                path = part.save(_partial(file))
                kept.append(f"the solution up to t = {part.t[-1]:g} in {path}")
            if isinstance(failure, IntegrationError):
                print(f"Saved {kept[0]}")
        raise


def _results(solution: Solution, folder: Path | None, plots: bool, pdf: bool) -> Iterator[Path]:
    """Write and print the other results, the numbers first. Yield each file when it is whole."""
    if folder:
        yield _csv(solution, folder / "solution.csv", is_only_copy=False)
    _print_run(solution)
    measures = _measures(solution)
    for name, value in measures.items():
        print(f"  {name}: {value}")
    has_speed = not measures.get("speed", "undefined").startswith("undefined")
    if folder and plots:
        yield from _plots(solution, folder, has_speed, pdf)
        if _is_on_grid(solution):
            yield write_atomically(folder / "report.html", _report(solution, measures))


def _is_on_grid(solution: Solution) -> bool:
    return isinstance(solution.centres, tuple)


def _report(solution: Solution, measures: dict[str, str]) -> bytes:
    from gg_mol.presentation.report_pages import page

    return page([solution], None, measured={"Front": [f"{k}: {v}" for k, v in measures.items()]})


def _csv(solution: Solution, file: Path, is_only_copy: bool = True) -> Path:
    from gg_mol.storage import frames

    rows, count = slice(None), solution.y.size // len(solution.fields)
    if count > _SHEET_ROWS and len(solution.t) > 1 and not is_only_copy:
        rows = slice(-1, None)
        print(f"{file.name} has the last time alone; --out FILE.csv writes all {count:,} rows.")
    return write_atomically(file, frames.as_csv(frames.to_dataframe(solution, rows)))


def _print_run(solution: Solution) -> None:
    from gg_mol.description.grid import size_of

    problem: Any = solution.problem
    reached = f"{solution.method} reached t = {solution.t[-1]:g}"
    print(
        f"{problem.name}: {'found a steady state' if solution.method == 'steady' else reached} on "
        f"{size_of(problem.mesh)} cells in {solution.stats.steps} steps "
        f"({solution.stats.seconds:.2g} s)"
    )
    if (estimate := solution.error) is not None:
        largest = max(estimate.values()) if isinstance(estimate, dict) else estimate
        print(f"  estimated error in time: {largest:.1e}")

    for field in solution.fields:
        print(f"  {field}: from {solution[field][-1].min():.4g} to {solution[field][-1].max():.4g}")
    for name in solution.lumped:
        print(f"  {name}: {solution[name][-1]:.6g}")


def _measures(solution: Solution) -> dict[str, str]:
    """Return what describes the front of a tumour at the end, if there is one."""
    from gg_mol import fronts
    from gg_mol.studies.fronts.measures import GAP_THRESHOLD, is_invasion

    if not is_invasion(solution.problem):
        return {}
    radius = {"mean radius": lambda: f"{fronts.position(solution)[-1]:.5g}"}
    measures = (radius if _is_on_grid(solution) else {}) | {
        "speed": lambda: f"{fronts.speed(solution)[-1]:.5g}",
        "gap": lambda: f"{fronts.gap(solution)[-1]:.4g} (u and v both under {GAP_THRESHOLD})",
        "regime": lambda: fronts.regime(solution),
    }
    found = {}
    for name, measure in measures.items():
        try:
            found[name] = measure()
        except InputError as reason:
            found[name] = f"undefined ({reason})"
    return found


def _plots(solution: Solution, folder: Path, has_speed: bool, pdf: bool) -> Iterator[Path]:
    from gg_mol import plots
    from gg_mol.presentation.figures import rendered

    moves = len(solution.t) > 1
    are_due = (True, moves and not _is_on_grid(solution), has_speed, solution.history is not None)
    drawings = {name: getattr(plots, name) for name in itertools.compress(_PLOTS, are_due)}
    if moves and solution.lumped:
        drawings["lumped"] = functools.partial(plots.profiles, fields=solution.lumped)
    for name, draw in drawings.items():
        for kind, style in [("png", "screen"), ("pdf", "print")][: 1 + pdf]:
            figure = draw(solution, style=style)
            yield write_atomically(folder / f"{name}.{kind}", rendered(figure, kind))
    if moves:
        with tempfile.TemporaryDirectory() as scratch:  # Matplotlib ends a film even on Ctrl-C
            draft = Path(scratch, "animation.gif")
            plots.animation(solution).save(draft, writer="pillow", dpi=80)
            yield write_atomically(folder / draft.name, draft.read_bytes())
