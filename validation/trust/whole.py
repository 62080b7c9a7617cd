"""The whole error on a Domain, and the warning that a given mesh is too coarse."""

from __future__ import annotations

import collections
import warnings
from typing import NamedTuple

import numpy as np

import gg_mol as gg
from validation import pages
from validation.trust.closed_forms import Drawn, draw

SEEDS = range(10_000, 11_000)  # the rules were settled on seeds below 2,000
THIN_SEEDS = range(30_000, 30_060)  # and those of windows on seeds from 20,000 to 20,050
FAR_OFF, CLOSE = 0.2, 0.02  # of the range


class Request(NamedTuple):
    """A result's true error, over the error that was asked for and over its own estimate."""

    is_smooth: bool
    is_reached: bool
    share: float
    of_estimate: float


def request(drawn: Drawn) -> Request:
    """Solve a problem on its Domain."""
    try:
        solution, is_reached = gg.solve(drawn.problem, error=drawn.error), True
    except gg.IntegrationError as error:
        solution, is_reached = error.solution, False
    true = np.abs(solution["u"] - drawn.averages(solution.mesh, solution.t)).max()
    return Request(drawn.form.is_smooth, is_reached, true / drawn.error, true / solution.error)


def requests(seeds: range) -> tuple[str, bool]:
    """Tabulate the true errors by family, and say whether they are as promised."""
    found = collections.defaultdict(list)
    for drawn in map(draw, seeds):
        found[drawn.family].append(request(drawn))
    found["All"] = every = [one for family in found.values() for one in family]
    rows = []
    for family, results in found.items():
        shares = np.array([one.share for one in results if one.is_reached])
        of_estimate = [one.of_estimate for one in results]
        counts = [len(results), len(shares), (shares <= 1).sum()]
        spread = f"{np.median(of_estimate):.2f} ({max(of_estimate):.2f})"
        rows.append([family, *counts, f"{shares.max(initial=0):.2f}", spread])
    holds = np.mean(shares <= 1) >= 0.995 and shares.max() < 3
    header = ["Family", "Problems", "Reached", "Within `error`", "Worst, over `error`"]
    table = pages.table([*header, "Error over estimate"], rows)
    return table, holds and all(one.is_reached for one in every if one.is_smooth)


def on_given_mesh(seed: int) -> tuple[str, float, bool]:
    """Return a problem's family, its error on 10 to 200 cells over its range, and if it warns."""
    drawn, rng = draw(seed), np.random.default_rng([seed, 1])
    domain = drawn.problem.mesh
    cells = round(10 * (20 if domain.y is None else 6) ** rng.random())
    mesh = gg.Mesh.uniform(*domain.x, cells, domain.geometry)
    if domain.y:
        mesh = gg.Grid(mesh, gg.Mesh.uniform(*domain.y, cells))
    problem = drawn.problem.replace(mesh=mesh)
    with warnings.catch_warnings(action="ignore", category=gg.AccuracyWarning):
        solution = gg.solve(problem)
    true = drawn.averages(mesh, solution.t)
    spread = np.ptp(np.append(true, gg.discretize(problem).y0))
    return drawn.family, np.abs(solution["u"] - true).max() / spread, bool(solution.warnings)


def coarse_meshes(seeds: range) -> tuple[str, bool]:
    """Tabulate how often a given mesh gets a warning, by its true error."""
    _, errors, warns = map(np.array, zip(*map(on_given_mesh, seeds), strict=True))
    bands = {
        f"Under {CLOSE:.0%}": errors < CLOSE,
        f"From {CLOSE:.0%} to {FAR_OFF:.0%}": (errors >= CLOSE) & (errors < FAR_OFF),
        f"Over {FAR_OFF:.0%}": errors >= FAR_OFF,
    }
    rows = [[name, within.sum(), warns[within].sum()] for name, within in bands.items()]
    holds = warns[errors >= FAR_OFF].all() and warns[errors < CLOSE].mean() < 0.02
    return pages.table(["True error, of the range", "Runs", "With a warning"], rows), holds
