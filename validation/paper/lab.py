"""Running experiments at one resolution, and the measures that claims are made of."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gg_mol as gg
from validation.paper.experiments import JUMP_AT, Experiment

Array = NDArray[np.float64]

_LARGEST_D = 150  # the paper's step is unstable from about d = 200


class Lab:
    """A mesh width, a mean for the acid, and a method. It solves each experiment once."""

    def __init__(self, cells_per_unit: int, mean: str, method: str, **options: Any) -> None:
        self.cells_per_unit, self.mean = cells_per_unit, mean
        self.options = {"method": method, **options}
        self.solution = functools.lru_cache(maxsize=100)(self._solve)
        self.homogenisation = functools.cache(self._homogenise)

    def problem(self, experiment: Experiment) -> gg.Problem:
        """Return an experiment on this lab's mesh."""
        left, right = experiment.domain
        return gg.Problem(
            gg.models.gatenby_gawlinski(d=experiment.d, r=experiment.r, A=experiment.A),
            gg.Mesh.uniform(left, right, round(self.cells_per_unit * (right - left))),
            {"u": replace(experiment.start, left=0, right=1), "v": experiment.start, "w": 0},
            (0, experiment.end),
            mean={"v": "arithmetic", "w": self.mean},
        )

    def _solve(self, experiment: Experiment) -> gg.Solution:
        return gg.solve(self.problem(experiment), **self.options)

    def _homogenise(self, experiment: Experiment) -> Any:
        return gg.studies.homogenisation(self.problem(experiment), **self.options)

    def gap(self, experiment: Experiment, threshold: float = 0.05) -> float:
        """Return the final width of the gap."""
        return float(gg.fronts.gap(self.solution(experiment), threshold)[-1])

    def regime(self, experiment: Experiment) -> str:
        """Return the final regime."""
        return gg.fronts.regime(self.solution(experiment))

    def speed(self, experiment: Experiment) -> float:
        """Return the final speed."""
        return float(gg.fronts.speed(self.solution(experiment))[-1])

    def onset(self, family: Callable[[float], Experiment]) -> float:
        """Return the d at which a gap opens, to 1%, by bisection."""
        low, high = 1.0, float(_LARGEST_D)
        if not self.gap(family(high)):
            return math.inf
        while high > 1.01 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if self.gap(family(middle)) else (middle, high)
        return high

    def tissue_behind(self, experiment: Experiment) -> Array:
        """Return the final u where the tumour is fully grown, and NaN elsewhere."""
        solution = self.solution(experiment)
        return np.where(solution["v"][-1] > 0.99, solution["u"][-1], np.nan)

    def corner(self, experiment: Experiment, field: str) -> float:
        """Return the ratio, at least 1, of a field's final slopes on the two sides of the jump."""
        solution = self.solution(experiment)
        face = round(JUMP_AT * self.cells_per_unit)
        left, _, right = np.abs(np.diff(solution[field][-1, face - 2 : face + 2]))
        return float(max(left / right, right / left))

    def ripple(self, experiment: Experiment) -> float:
        """Return the largest final difference of w from that in the medium's harmonic mean."""
        uniform = self.solution(uniform_twin(experiment))
        return float(np.abs(self.solution(experiment)["w"][-1] - uniform["w"][-1]).max())

    def wobble(self, experiment: Experiment) -> float:
        """Return the late speed's range about its linear trend, relative to its mean."""
        speeds = gg.fronts.speed(self.solution(experiment))
        late = speeds[len(speeds) // 2 :]
        index = np.arange(len(late))
        return float(np.ptp(late - np.polyval(np.polyfit(index, late, 1), index)) / late.mean())


def uniform_twin(experiment: Experiment) -> Experiment:
    """Return the experiment with the harmonic mean in place of its medium."""
    return replace(experiment, A=gg.profiles.effective_diffusivity(experiment.A))


def papers(mean: str = "arithmetic") -> Lab:
    """Return the paper's scheme at the paper's resolution."""
    return Lab(200, mean, "paper-imex", dt=0.01, copy_ends=True)


def converged(cells_per_unit: int = 3200, mean: str = "harmonic") -> Lab:
    """Return a fine mesh with tight tolerances; tighter for v, as v = 0 is unstable."""
    return Lab(cells_per_unit, mean, "rodas5p", rtol=1e-6, atol={"v": 1e-14})
