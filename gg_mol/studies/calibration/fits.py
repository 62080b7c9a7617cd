"""Fitting parameters to measurements, and saying how far to trust the result."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, IntegrationError, Interrupted, collected_warnings, warn
from gg_mol.integration.contract import MethodLike
from gg_mol.integration.options import STEADY, RunOptions, is_on_domain
from gg_mol.progress import Progress, tracking
from gg_mol.refinement.driver import chosen_method
from gg_mol.refinement.moving_faces import value_of
from gg_mol.studies.calibration.experiments import Experiment, curve
from gg_mol.studies.calibration.observations import are_ambiguous, keys_of, observations
from gg_mol.studies.calibration.search import Search
from gg_mol.studies.convergence.error_bars import rounded
from gg_mol.studies.study import Study

_MOST_CORRECTIONS = 5
_SETTLED, _CONVERGED, _BIASED = 0.05, 0.25, 0.5  # standard errors
_UNFINISHED = "The search was cut short. These are the best values so far."
_PATTERN = 3.3  # standard deviations of Durbin and Watson's statistic


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Study):
    """Fitted parameters, with a row for each in the `table`.

    The `problem` has their values. Of several experiments, it is the first.

    Attributes
    ----------
    values : dict of str to float
    intervals : dict of str to (float, float)
        The 95% confidence intervals. One that the data leave open is the parameter's whole range.
    correlations : pandas.DataFrame
    residuals : pandas.DataFrame
        A row for each ``measured`` value, with the ``fitted`` one, the standard deviation ``sd``
        that was used, and the ``residual``: measured minus fitted.
    converged : bool
    """

    problem: Problem
    values: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlations: pd.DataFrame
    residuals: pd.DataFrame
    converged: bool
    _predict: Callable[[pd.DataFrame], Array]  # for rows of one experiment


def fit(
    problem: Problem,
    data: pd.DataFrame | str | os.PathLike[str],
    parameters: Mapping[str, tuple[float, float]],
    *,
    sheet: int | str | None = None,
    decimal: str | None = None,
    max_iterations: int = 200,
    method: MethodLike | None = None,
    progress: Progress = None,
    **options: Unpack[RunOptions],
) -> Fit:
    """Fit parameters to measurements by weighted least squares, with 95% confidence intervals.

    Parameters
    ----------
    problem : Problem
        The search starts from its values.
    data : pandas.DataFrame, or the path of a text file or an xlsx workbook
        It has the columns ``t``, ``x`` and ``y`` as needed, and one for each measured field, lumped
        unknown or expression. ``c_sd`` holds standard deviations of ``c``; without it they are
        estimated. A column that is named after a number among the parameters marks experiments.
    parameters : dict of str to (float, float)
        The bounds of each. A range without negative values is searched by its logarithm, unless
        the start is 0.
    sheet, decimal : optional
        As for `profiles.from_table`.
    max_iterations : int
        The limit on the steps that the search tries.
    method, progress, **options
        As for `solve`.

    Raises
    ------
    Interrupted
        On Ctrl-C. Its ``result`` is the best fit so far, without intervals.

    Warns
    -----
    AccuracyWarning
        For each reason to distrust the values or their intervals. The `findings` have them too.
    """
    problem = checks.instance(problem, Problem, "problem").snapshot()
    ranges = checks.mapping(parameters, "parameters", problem.model.parameters)
    start = {name: value_of(problem, name) for name in checks.listed([*ranges], "parameters")}
    bounds = np.transpose([checks.interval(ranges[n], f"the bounds of {n}") for n in start])
    method = chosen_method(problem, method, options)[0]
    table = observations(problem, data, method is STEADY, sheet, decimal)
    varied = [name for name in keys_of(table) if name in problem.model.parameters]
    for (name, value), (low, high) in zip(start.items(), bounds.T, strict=True):
        if name in varied:
            raise InputError(f"{name} is to be fitted, so the data cannot have a column for it")
        if not low <= value <= high:
            raise InputError(f"the problem has {name} = {value:g}, which is outside its bounds")
    left_out = are_ambiguous(problem, table)
    table = table[~left_out].reset_index(drop=True)
    if len(table) <= len(start):
        raise InputError("a fit needs more measured values than parameters")
    if "t_eval" in options:
        raise InputError("a fit takes its times from the data, and no t_eval")
    parts = [rows for _, rows in table.groupby(varied)] if varied else [table]
    experiments = [Experiment(problem, rows, method, options) for rows in parts]
    steps, on_domain = checks.count(max_iterations, "max_iterations"), is_on_domain(problem)
    search = Search(experiments, table, start, bounds, steps)

    def result(covariance: Array, half: Array, converged: bool, notes: list[str]) -> Fit:
        values, deviations = search.values(search.z), np.sqrt(np.diag(covariance))
        ends = np.where(half >= 1, bounds, search.numbers(search.z + np.array([-half, half])))
        correlations = pd.DataFrame(
            covariance / np.outer(deviations, deviations), [*start], [*start]
        )
        summary = pd.DataFrame({"value": pd.Series(values), "low": ends[0], "high": ends[1]})
        summary = summary.join(correlations.add_prefix("correlation with "))
        first = experiments[0]
        fitted = first.problem.replace(parameters=values) if on_domain else first.cells.at(values)
        residuals = table.assign(sd=search.sd, fitted=search.best)
        return Fit(
            name="fit",
            title=f"Fit of {', '.join(start)}",
            problem=fitted,
            settings={"method": method.name, "varied": ", ".join([*start, *varied])},
            table=summary.reset_index(names="parameter"),
            findings=[*map(_estimate, values, values.values(), ends.T), *notes],
            values=values,
            intervals=dict(zip(start, map(tuple, ends.T.tolist()), strict=True)),
            correlations=correlations,
            residuals=residuals.assign(residual=table.measured - search.best),
            converged=converged,
            _predict=functools.partial(curve, problem, method, options, values),
        )

    try:
        with tracking(progress, "fit") as report, collected_warnings():
            search.report = report
            search.run()
            notes, caveats = _on_domain(search) if on_domain else _on_mesh(search)
            report(1.0)
    except (KeyboardInterrupt, IntegrationError) as error:
        if not search.best.size:
            raise
        unknown = np.full((len(start), len(start)), np.nan)
        stop = error if isinstance(error, IntegrationError) else Interrupted("stopped; see .result")
        vars(stop)["result"] = result(unknown, unknown[0], False, [_UNFINISHED])
        raise stop from None
    step = search.next_step()
    converged = search.is_slight(step.x, _CONVERGED)
    if not converged:
        remedy = "Try another start" if search.steps_left > 0 else "Raise max_iterations"
        caveats.insert(0, f"The search has not converged, so do not use these values. {remedy}.")
    for name in np.array(search.names)[(step.active_mask != 0) & (np.abs(step.x) < 0.01)]:
        caveats.append(f"{name} sits on a bound, so the intervals are rough. Widen its range.")
    caveats += [*dict.fromkeys(_undetermined(search)), *_misfits(search)]
    caveats += dict.fromkeys(text for one in experiments for text in one.warnings)
    if left_out.any():
        notes.append(
            "Values at the initial time on a boundary with a given value were left out, since the "
            "initial condition may differ from that."
        )
    if failures := search.failures:
        notes.append(
            f"The search went round {len(failures)} failed solves. The first {failures[0]}"
        )
    for caveat in caveats:
        warn(caveat)
    return result(search.covariance(), search.half_widths(), converged, caveats + notes)


def _on_domain(search: Search) -> tuple[list[str], list[str]]:
    """Correct the search's cells by solves of the PDE, until the next changes nothing."""
    for _ in range(_MOST_CORRECTIONS):
        accurate = [one.on_domain(search.values(search.z)) for one in search.experiments]
        if search.is_slight(search.shift(accurate), _SETTLED):
            is_sure = not any(one.warnings for one in search.experiments)
            return ["A more accurate solve of the PDE did not move the values."] * is_sure, []
        search.run(accurate)
    return [], ["The values still move with the accuracy of the solves, so they may be biased."]


def _on_mesh(search: Search) -> tuple[list[str], list[str]]:
    """Say how far the values move on twice the cells."""
    if any(one.cells.any_move for one in search.experiments):
        search.run()  # on new cells, as the first may have been stretched far
    try:
        finer = [one.on_finer_cells(search.values(search.z)) for one in search.experiments]
    except (InputError, IntegrationError) as error:
        return [f"The values could not be checked on a finer mesh: {error}"], []
    shift = search.shift(finer)
    old, new = search.values(search.z), search.values(search.z + shift)
    moves = ", ".join(f"{name} by {new[name] - old[name]:.2g}" for name in old)
    text = f"On twice the cells, the values move: {moves}."
    if search.is_slight(shift, _BIASED):
        return [f"{text} That is under half a standard error."], []
    return [], [f"{text} So the mesh biases them. Refine it, or give the problem a Domain."]


def interval_texts(value: float, ends: tuple[float, float]) -> list[str]:
    """Return a value and the ends of its interval, with the digits that the interval warrants."""
    return [rounded(one, min((ends[1] - ends[0]) / 2, abs(one))) for one in (value, *ends)]


def _estimate(name: str, value: float, ends: tuple[float, float]) -> str:
    text, low, high = interval_texts(value, ends)
    return f"{name} = {text}{f', with a 95% interval from {low} to {high}' * (low != 'nan')}."


def _undetermined(search: Search) -> Iterator[str]:
    """Name each parameter whose interval is open, with those that make up for a change in it."""
    covariance, half, names = search.covariance(), search.half_widths(), np.array(search.names)
    for k in np.flatnonzero(half >= 1):
        ties = np.abs(covariance[k]) / np.sqrt(np.diag(covariance) * covariance[k, k])
        ties[half < 0.3] = 0  # one that is well determined makes up for nothing
        strongest = np.delete(ties, k).max(initial=0)
        if search.is_flat[k] or strongest < 0.2:
            yield f"The data do not determine {names[k]}: near this value it has too little effect."
            continue
        group, fixed = np.flatnonzero(ties >= 0.9 * strongest), "a combination of them"
        if len(group) == 2 and search.is_log[group].all():
            (a, b), unit = group, search.unit
            power = f"^{-covariance[a, b] / covariance[b, b] * unit[a] / unit[b]:.2g}"
            form = {"^1": "{}*{}", "^-1": "{}/{}"}.get(power, "{}*{}" + power)
            fixed = form.format(*names[group])
        yield (
            f"The data cannot tell {' and '.join(names[group])} apart: they fix only {fixed}. Hold "
            "one of them at a known value, or measure something else."
        )


def _misfits(search: Search) -> Iterator[str]:
    residuals = search.residuals(search.z)
    for name, own in search.groups.items():
        alike = np.sum(residuals[own] ** 2) - np.sum(np.diff(residuals[own]) ** 2) / 2
        if alike > _PATTERN * np.sqrt(len(own)):
            yield (
                f"The residuals of {name} follow a pattern, so the intervals are too narrow. The "
                "model may be wrong, the errors correlated, or the minimum only a local one."
            )
        if name in search.scatter:
            yield (
                f"The residuals of {name} are {search.scatter[name]:.2g} times the given standard "
                "deviations. The intervals allow for that."
            )
