"""The time of `studies.fit`, against SciPy's `least_squares` around `solve`."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import gg_mol as gg
from validation.bench.timing import best_times, shown, versus
from validation.pages import table

_TRUE = {"D1": 2e-15, "D2": 4e-16, "k": 1e-5, "c0": 40.0}
_OFF, _RANGE = np.array([3, 1 / 3, 3, 1 / 3]), 1e3  # of the start, and of the bounds
_TIMES, _PROBES = np.geomspace(2e3, 2e5, 20), [2e-6, 7e-6, 9e-6]


def _row(name: str, mesh: gg.Mesh | gg.Domain, **accuracy: float) -> list[str]:
    model = gg.Model({"c": "-k*c"}, {"c": "where(x < 8e-6, D1, D2)"}, _TRUE)
    sink = {"c": (None, gg.Dirichlet(0))}
    problem = gg.Problem(model, mesh, {"c": "c0*(x < 8e-6)"}, (0, 2e5), boundary=sink)
    true = np.array([*_TRUE.values()])

    def probes(values: np.ndarray) -> np.ndarray:
        changed = problem.replace(parameters=dict(zip(_TRUE, values, strict=True)))
        return gg.solve(changed, t_eval=_TIMES, **accuracy).at("c", _PROBES).ravel()

    measured = probes(true) + np.random.default_rng(0).normal(0, 0.2, 3 * len(_TIMES))
    data = pd.DataFrame({"t": _TIMES.repeat(3), "x": _PROBES * len(_TIMES), "c": measured})

    def by_hand() -> np.ndarray:
        def residuals(logs: np.ndarray) -> np.ndarray:
            return probes(true * np.exp(logs - 10)) - measured  # steps are relative, so avoid 0

        ends = 10 - np.log(_RANGE), 10 + np.log(_RANGE)
        found = least_squares(residuals, 10 + np.log(_OFF), bounds=ends, diff_step=1e-4, ftol=1e-5)
        return true * np.exp(found.x - 10)

    start = problem.replace(parameters=dict(zip(_TRUE, true * _OFF, strict=True)))
    bounds = {name: (value / _RANGE, value * _RANGE) for name, value in _TRUE.items()}
    ours = functools.partial(gg.studies.fit, start, data, bounds)
    difference = np.abs(by_hand() / ours().table.value - 1).max()
    times = best_times({"ours": ours, "by hand": by_hand}, least_turns=3)
    return [
        name,
        shown(times["ours"]),
        versus(times["by hand"], times["ours"]),
        f"{difference:.0e}",
    ]


def race() -> str:
    """Fit four parameters of a coating to three probes. By hand there are no statistics."""
    rows = [
        _row("100 cells", gg.Mesh.uniform(0, 1e-5, 100), rtol=1e-7),
        _row("A `Domain`", gg.Domain((0, 1e-5))),
    ]
    return table(["On", "`studies.fit`", "By hand", "Relative difference of the values"], rows)
