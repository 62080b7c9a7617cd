"""Finding a solution that is far more accurate than those which a study compares with it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gg_mol.description.problem import Problem
from gg_mol.errors import IntegrationError
from gg_mol.integration.options import Options, default_method
from gg_mol.results.solution import Solution
from gg_mol.studies import runs
from gg_mol.systems.system import System

_MOST_STEPS = 100_000  # of a run that only improves on a reference


class Reference(NamedTuple):
    """A `solution` by `method` at `rtol`. Its distance from the `looser` one bounds its error."""

    solution: Solution
    looser: Solution
    method: str
    rtol: float


def references(
    problem: Problem | System, tolerances: runs.Tolerances, rtols: Sequence[float], options: Options
) -> Iterator[Reference]:
    """Yield ever more accurate references, one for each of `rtols` after the first.

    If a run fails, they end early; but there is at least one, or an IntegrationError.
    """
    # Unlike rodas5p, radau is not misled by a rough Jacobian.
    is_rough = isinstance(problem, System) and not problem.pde and problem.mass is None
    method, looser = "radau" if is_rough else default_method(problem), None
    for index, rtol in enumerate(rtols):
        budget = {"max_steps": _MOST_STEPS} if index > 1 else {}
        outcome = runs.attempt(problem, method, {**tolerances(rtol), **budget, **options}, True)
        if not outcome.solution:
            if index > 1:
                return
            raise IntegrationError(f"the reference solution {outcome.status}")
        if looser:
            yield Reference(outcome.solution, looser, method, rtol)
        looser = outcome.solution
