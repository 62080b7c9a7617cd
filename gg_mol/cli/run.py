"""The command that solves one case."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gg_mol as gg
from gg_mol.cli import common
from gg_mol.errors import InputError, collected_warnings, deferred_interrupts
from gg_mol.storage.files import as_csv, check_writable, write_atomically

_SHEET_ROWS = 1_048_575  # below its header, a spreadsheet shows no more
_PLOTS = ("profiles", "space_time", "speed", "history", "lumped")
_STYLES = {"png": "screen", "pdf": "print"}


def run(
    case: common.Case,
    sets: common.Sets = None,
    cells: common.Cells = None,
    means: common.Means = None,
    advections: common.Advections = None,
    method: common.Method = None,
    dt: common.Dt = None,
    rtol: common.Rtol = None,
    atol: common.Atol = None,
    error: common.Error = None,
    end: common.End = None,
    extra: common.OptionFlags = None,
    history: Annotated[bool, Option("--history", help="Record and plot the steps.")] = False,
    out: Annotated[
        Path, Option(help="A folder, or a .nc or .csv file for the solution alone.")
    ] = common.DEFAULT_OUT,
    plots: Annotated[bool, Option(help="Write the plots and the animation.")] = True,
    pdf: Annotated[bool, Option("--pdf", help="Write the plots for print too.")] = False,
) -> None:
    """Solve a case, and save the solution and its plots; on a grid, with a report."""
    is_folder = out.suffix not in (".nc", ".csv") or out.is_dir()
    if pdf and not (plots and is_folder):
        raise InputError("--pdf needs plots, and so a folder for --out and no --no-plots")
    file = out / "solution.nc" if is_folder else out
    partial_file = file.with_name(f"{file.stem}-partial.nc")

    def save_unfinished(failure: BaseException) -> list[str]:
        if not (part := getattr(failure, "solution", None)):
            return []
        from gg_mol.presentation.accuracy import error_text

        estimate = f" ({error})" if (error := error_text(part)) else ""
        return [f"the solution up to t = {part.t[-1]:g}{estimate} in {part.save(partial_file)}"]

    with common.interruptible(save_unfinished) as saved:
        problem = common.load_problem(case, sets, cells, end, mean=means, advection=advections)
        flags = {"dt": dt, "rtol": rtol, "atol": atol, "error": error, "history": history or None}
        options = common.solve_options(problem, method, extra, **flags)
        check_writable(file.parent, file.name, *["solution.csv"] * is_folder)
        solution = gg.solve(problem, method, progress=True, **options)
        with deferred_interrupts():  # or a finished run could be lost
            if is_folder and file.exists():  # these show the solution that is being replaced
                for name in (*(f"{n}.{s}" for n in _PLOTS for s in _STYLES), "animation.gif"):
                    (out / name).unlink(missing_ok=True)
            written = [solution.save(file) if file.suffix == ".nc" else _write_csv(solution, out)]
            saved.append(common.file_names(written))
        with collected_warnings() as warnings:  # the speed is taken twice, but should warn once
            for path in _write_results(solution, out if is_folder else None, plots, pdf):
                written.append(path)
                saved[:] = [common.file_names(written)]
        for warning in warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        print(f"Wrote {common.file_names(written)}")
        common.print_leftovers(file.parent, [partial_file.stem])


def _write_results(
    solution: gg.Solution, folder: Path | None, plots: bool, pdf: bool
) -> Iterator[Path]:
    """Write and print the other results, the numbers first. Yield each file when it is whole."""
    if folder:
        yield _write_csv(solution, folder / "solution.csv", is_only_copy=False)
    _print_run(solution)
    measures = _front_measures(solution)
    for name, value in measures.items():
        print(f"  {name}: {value}")
    has_speed = not measures.get("speed", "undefined").startswith("undefined")
    if folder and plots:
        yield from _write_plots(solution, folder, has_speed, pdf)
        if _is_on_grid(solution):
            from gg_mol.presentation.report import page

            front = [f"{name}: {value}" for name, value in measures.items()]
            html = page([solution], measures={"Front": front})
            yield write_atomically(folder / "report.html", html)


def _is_on_grid(solution: gg.Solution) -> bool:
    return isinstance(solution.centres, tuple)


def _write_csv(solution: gg.Solution, file: Path, is_only_copy: bool = True) -> Path:
    from gg_mol.results.solution import to_dataframe

    rows, count = slice(None), solution.y.size // len(solution.fields)
    if count > _SHEET_ROWS and len(solution.t) > 1 and not is_only_copy:
        rows = slice(-1, None)
        print(f"{file.name} has the last time alone; --out FILE.csv writes all {count:,} rows.")
    return write_atomically(file, as_csv(to_dataframe(solution, rows)))


def _print_run(solution: gg.Solution) -> None:
    from gg_mol.description.mesh import size_of
    from gg_mol.presentation.accuracy import cells_text, error_text, final_range

    assert solution.problem and solution.mesh
    reached = f"{solution.method} reached t = {solution.t[-1]:g}"
    ending = "found a steady state" if solution.method == "steady" else reached
    steps = f"{size_of(solution.mesh)} cells in {solution.stats.steps} steps"
    cells = cells_text(solution) or steps
    print(f"{solution.problem.name}: {ending} on {cells} ({solution.stats.seconds:.2g} s)")
    if estimate := error_text(solution):
        print(f"  {estimate}")
    for field in solution.fields:
        print("  {}: from {:.4g} to {:.4g}".format(field, *final_range(solution, field)))
    for name in solution.lumped:
        print(f"  {name}: {solution[name][-1]:.6g}")


def _front_measures(solution: gg.Solution) -> dict[str, str]:
    from gg_mol.studies.fronts.measures import GAP_THRESHOLD, is_invasion

    if not is_invasion(solution.problem):
        return {}
    radius = {"mean radius": lambda: f"{gg.fronts.position(solution)[-1]:.5g}"}
    measures = (radius if _is_on_grid(solution) else {}) | {
        "speed": lambda: f"{gg.fronts.speed(solution)[-1]:.5g}",
        "gap": lambda: f"{gg.fronts.gap(solution)[-1]:.4g} (u and v both under {GAP_THRESHOLD})",
        "regime": lambda: gg.fronts.regime(solution),
    }
    found = {}
    for name, measure in measures.items():
        try:
            found[name] = measure()
        except InputError as reason:
            found[name] = f"undefined ({reason})"
    return found


def _write_plots(solution: gg.Solution, folder: Path, has_speed: bool, pdf: bool) -> Iterator[Path]:
    from gg_mol.presentation.figures import rendered

    has_times = len(solution.t) > 1
    plots: dict[str, Callable[..., Any]] = {"profiles": gg.plots.profiles}
    if has_times and not _is_on_grid(solution):
        plots["space_time"] = gg.plots.space_time
    if has_speed:
        plots["speed"] = gg.plots.speed
    if solution.history is not None:
        plots["history"] = gg.plots.history
    if has_times and solution.lumped:
        plots["lumped"] = partial(gg.plots.profiles, fields=solution.lumped)
    for name, plot in plots.items():
        for suffix in _STYLES if pdf else ["png"]:
            figure = plot(solution, style=_STYLES[suffix])
            yield write_atomically(folder / f"{name}.{suffix}", rendered(figure, suffix))
    if has_times:
        with tempfile.TemporaryDirectory() as scratch:  # Ctrl-C would leave a short but valid GIF
            draft = Path(scratch, "animation.gif")
            gg.plots.animation(solution).save(draft, writer="pillow", dpi=80)
            yield write_atomically(folder / draft.name, draft.read_bytes())
