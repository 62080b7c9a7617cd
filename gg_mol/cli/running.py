"""The command that solves one case."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gg_mol.atomic import check_writable, write_atomically
from gg_mol.cli import arguments as a
from gg_mol.errors import InputError, IntegrationError, Interrupted, collected_warnings

if TYPE_CHECKING:
    from gg_mol.integration.solution import Solution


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
    out: Annotated[
        Path, typer.Option(help="A folder, or a .nc file for the solution alone.")
    ] = a.DEFAULT_OUT,
    plots: Annotated[bool, typer.Option(help="Write the plots and the animation.")] = True,
) -> None:
    """Solve a case, and save the solution and its plots."""
    import gg_mol as gg

    problem = a.load_problem(case, sets, cells, means, end, advections)
    options = a.solve_options(problem, method, extra, dt=dt, rtol=rtol, atol=atol, error=error)
    file = out if out.suffix == ".nc" else out / "solution.nc"
    check_writable(file.parent, file.name)
    try:
        solution = gg.solve(problem, method, progress=True, **options)
    except (IntegrationError, Interrupted) as failure:
        if failure.solution:
            partial = failure.solution.save(file.with_name(f"{file.stem}-partial.nc"))
            print(f"Saved the solution up to t = {failure.solution.t[-1]:g} in {partial}")
        raise
    written = [solution.save(file)]
    print(
        f"{problem.name}: {solution.method} reached t = {solution.t[-1]:g} on {problem.mesh.cells} "
        f"cells in {solution.stats.steps} steps ({solution.stats.seconds:.2g} s)"
    )
    if (estimate := solution.error) is not None:
        largest = max(estimate.values()) if isinstance(estimate, dict) else estimate
        print(f"  estimated error in time: {largest:.1e}")
    with collected_warnings() as warnings:  # the speed is taken twice, but should warn once
        has_speed = _print_measures(solution)
        if plots and file is not out:
            written += _write_plots(solution, out, has_speed)
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Wrote {', '.join(path.name for path in written)} in {file.parent}")


def _print_measures(solution: Solution) -> bool:
    """Print what describes the final state, and return whether it has a speed."""
    from gg_mol.studies import fronts

    for field in solution.fields:
        print(f"  {field}: from {solution[field][-1].min():.4g} to {solution[field][-1].max():.4g}")
    if not fronts.is_invasion(solution.problem):
        return False
    measures = {
        "speed": lambda: f"{fronts.speed(solution)[-1]:.5g}",
        "gap": lambda: (
            f"{fronts.gap(solution)[-1]:.4g} (u and v both under {fronts.GAP_THRESHOLD})"
        ),
        "regime": lambda: fronts.regime(solution),
    }
    undefined = set()
    for name, measure in measures.items():
        try:
            print(f"  {name}: {measure()}")
        except InputError as reason:
            print(f"  {name}: undefined ({reason})")
            undefined.add(name)
    return "speed" not in undefined


def _write_plots(solution: Solution, folder: Path, has_speed: bool) -> list[Path]:
    from gg_mol import plots
    from gg_mol.presentation.figures import rendered

    moves = len(solution.t) > 1
    drawings = [plots.profiles, *[plots.space_time] * moves, *[plots.speed] * has_speed]
    paths = [
        write_atomically(folder / f"{draw.__name__}.png", rendered(draw(solution), "png")[0])
        for draw in drawings
    ]
    if moves:
        paths.append(folder / "animation.gif")
        plots.animation(solution).save(paths[-1], writer="pillow", dpi=80)
    return paths
