"""One run from checked options to a Solution, keeping what there is if it fails."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gg_mol.errors import Interrupted
from gg_mol.integration.contract import StepFailure
from gg_mol.integration.plan import Plan
from gg_mol.integration.run import Run
from gg_mol.integration.trials import sizes_for
from gg_mol.results.solution import Solution

Report = Callable[[float], object]


def carry_out(plan: Plan, report: Report) -> Solution:
    """Run a plan; and again, if that shows its default atol to be too large."""
    find_sizes(plan)
    while True:
        run = Run(plan)
        with _keeping_results(lambda: run):
            solution = run.solution(run.integrate(report))
        if not (plan.sizes and plan.sizes.corrected(run.watch.peaks)):
            return solution
        del run, solution  # or two runs would be in memory


def find_sizes(plan: Plan) -> None:
    """Give a plan the sizes of its fields, if it needs them."""
    with _keeping_results(lambda: Run(plan)):
        plan.sizes = sizes_for(plan)


@contextmanager
def _keeping_results(current: Callable[[], Run]) -> Iterator[None]:
    """Give any error what there is of the `current` run's solution."""
    try:
        yield
    except StepFailure as failure:
        raise current().error(failure) from None
    except KeyboardInterrupt:
        run = current()
        interrupt = Interrupted(f"stopped at t = {run.last[0]:g}; see .solution")
        interrupt.solution = run.solution("interrupted")
        raise interrupt from None
    except Exception as error:
        vars(error).setdefault("solution", current().solution("failed"))  # a callback's own error
        raise
