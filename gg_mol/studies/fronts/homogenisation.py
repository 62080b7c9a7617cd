"""Comparing a periodic medium with the uniform one of its harmonic mean."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from gg_mol import checks
from gg_mol.description.functions.profiles import Constant
from gg_mol.description.functions.shapes import effective_diffusivity
from gg_mol.description.mesh import is_planar
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, located
from gg_mol.integration.contract import MethodLike
from gg_mol.integration.options import SolveOptions
from gg_mol.integration.output import times_within
from gg_mol.refinement.driver import solve
from gg_mol.studies import runs
from gg_mol.studies.fronts.measures import speed
from gg_mol.studies.study import Study

_INTERVALS = 500


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Homogenisation(Study):
    """Whether a medium acts on a front as its harmonic mean does.

    Attributes
    ----------
    effective : float
        The harmonic mean.
    difference : float
        The largest difference between the two speeds, relative to the uniform medium's average.
    homogenises : bool
        Whether `difference` is below the threshold.
    speeds : pandas.DataFrame
        The two series, indexed by time.
    """

    effective: float
    difference: float
    homogenises: bool
    speeds: pd.DataFrame


def homogenisation(
    problem: Problem,
    parameter: str = "A",
    field: str = "v",
    *,
    window: tuple[float, float] | None = None,
    threshold: float = 0.04,
    period: float | None = None,
    method: MethodLike | None = None,
    **options: Unpack[SolveOptions],
) -> Homogenisation:
    """Compare the speed of a front in a periodic medium with that in its harmonic mean.

    Parameters
    ----------
    problem : Problem
    parameter : str
        The periodic diffusivity.
    field : str
        The front.
    window : (float, float), optional
        The times to compare, in 500 intervals; by default the last quarter of the run.
    threshold : float
        A convention, not a law: 4% was picked because it gives the verdicts of the paper's table.
    period : float, optional
        By default the profile's own, or else the length of the mesh.
    method, **options
        As for `solve`.
    """
    checks.instance(problem, Problem, "problem")
    if is_planar(problem.mesh):
        raise InputError(
            "the harmonic mean is the effective diffusivity only on a line, not a Grid"
        )
    if options.get("t_eval") is not None:
        raise InputError("the study itself sets t_eval; give a window")
    profiles, threshold = problem.parameter_profiles, checks.positive(threshold, "threshold")
    medium = profiles[checks.choice(parameter, profiles, "parameter")]
    (left, right), (start, end) = problem.mesh.axes[0].span, problem.t_span
    with located(f"parameters.{parameter}"):
        if isinstance(medium, Constant):
            raise InputError("it is uniform already")
        length = getattr(medium, "period", right - left) if period is None else period
        effective = effective_diffusivity(medium, length, left)
    window = checks.interval((end - (end - start) / 4, end) if window is None else window, "window")
    times = times_within(np.linspace(*window, _INTERVALS + 1), problem.t_span, "window")
    saving: SolveOptions = {**options, "t_eval": times}
    media = {"periodic": problem, "uniform": problem.replace(parameters={parameter: effective})}
    with runs.tracked(None, "media"):
        solved = {name: runs.keep(solve(p, method, **saving)) for name, p in media.items()}
    speeds = pd.DataFrame(
        {name: speed(solution, field) for name, solution in solved.items()},
        index=pd.Index((times[1:] + times[:-1]) / 2, name="t"),
    )
    if speeds.isna().any(axis=None):
        raise InputError(
            f"{field!r} has no speed at t = {speeds.index[speeds.isna().any(axis=1)][0]:g}, as it "
            "is no single front inside the domain then. Give an earlier window, or a longer domain"
        )
    difference = float((speeds.periodic - speeds.uniform).abs().max() / abs(speeds.uniform.mean()))
    verdict = "homogenises" if difference < threshold else "does not homogenise"
    table = speeds.agg(["mean", "min", "max"]).T.add_suffix(" speed").rename_axis("medium")
    return Homogenisation(
        name="homogenisation",
        title="Homogenisation",
        problem=problem,
        settings={"window": f"t = {window[0]:g} to {window[1]:g}", **options},
        table=table.reset_index().assign(status="ok"),
        findings=[
            f"With {parameter} = {effective:.6g} in place of the medium, the speed differs by up "
            f"to {difference:.2%}. At a threshold of {threshold:.1%}, the medium {verdict}."
        ],
        effective=effective,
        difference=difference,
        homogenises=difference < threshold,
        speeds=speeds,
    )
