"""The derivatives of a measure by parameters, with error bars."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np

from gg_mol import checks
from gg_mol.description.mesh import inside_of, is_planar
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, IntegrationError, collected_warnings, warn
from gg_mol.integration.contract import MethodLike
from gg_mol.integration.options import Options, RunOptions, is_on_domain
from gg_mol.progress import Progress
from gg_mol.refinement.driver import solved
from gg_mol.refinement.ladder import Ladder
from gg_mol.refinement.moving_faces import MovingFaces, value_of
from gg_mol.refinement.values import Measurement, largest
from gg_mol.results.extrapolation import Extrapolation
from gg_mol.results.solution import Solution, layout_of
from gg_mol.studies.convergence.error_bars import ErrorEstimate, estimated, refiner_for
from gg_mol.studies.convergence.measures import MeasureLike, in_title, measures_in

_STEPS = 1e-3 / 4 ** np.arange(8)  # of a parameter; a late dose or a thin shell needs the shorter
_TRUNCATION, _TARGET, _TARGET_IN_PLANE = 1e-4, 1e-3, 1e-2  # of a derivative
_SLIGHT, _NOISE = 1e-3, 1e-5  # the least that a relative sensitivity counts as; and of a derivative
_SCALES, _NOTABLE = np.logspace(-30, 30, 31), 1e-4  # tried for a parameter of 0; and of a size
_SPARE_STEPS = 2000

Reading = tuple[Any, Solution]  # a measure, and its run


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(ErrorEstimate):
    """The derivatives of a measure m, in dicts by parameter p. For a curve they are arrays.

    Attributes
    ----------
    values, errors : dict
        dm/dp, and the half-width of its error bar.
    relative : dict
        (p/m) dm/dp: the percentage by which m changes for 1% in p.
    """

    values: dict[str, Any]
    errors: dict[str, Any]
    relative: dict[str, Any]


def sensitivity(
    problem: Problem,
    measure: MeasureLike,
    parameters: str | Sequence[str],
    *,
    max_cells: int | None = None,
    method: MethodLike | None = None,
    progress: Progress = None,
    **options: Unpack[RunOptions],
) -> Sensitivity:
    """Compute the derivatives of a number or a curve by some parameters, each with an error bar.

    They are central differences, in which a face follows each jump that a parameter moves. They are
    refined as by `error_estimate`, until the bars are 0.1%, or 1% in the plane. A parameter that
    is 0 is only raised, since it may not be negative.

    Parameters
    ----------
    problem : Problem
    measure : callable, or dict of one name to a callable
        Takes a Solution, and returns a number, or an array whose shape is the same on any mesh.
    parameters : str or list of str
    max_cells, method, progress, **options
        As for `error_estimate`, which also gives the same warnings.
    """
    checks.instance(problem, Problem, "problem")
    given = {name: value_of(problem, name) for name in checks.listed(parameters, "parameters")}
    named, *others = measures_in(measure)
    if others:
        raise InputError("give one measure, which may return an array of several numbers")
    if MovingFaces(problem, given).any_move:  # the runs converge well only on fitted cells
        problem = problem.replace(mesh=problem.mesh.domain)
    labels = tuple(f"d {named.name}/d {name}" for name in given)
    has_atol = options.get("atol") is not None
    ladder, relative = Ladder(problem, method, options), dict[str, Any]()
    refiner = refiner_for(ladder, labels, None, None, max_cells, method, options)

    def measured(
        cells: MovingFaces, options: Options, name: str, step: float, **limits: int
    ) -> Reading:
        if not (given[name] or has_atol):  # a field that it stirs from rest needs a smaller one
            options = {**options, "atol": None}
        run = solved(cells.at({name: given[name] + step}), refiner.method, {**options, **limits})
        for warning in run.warnings:
            warn(warning)
        if is_on_domain(problem) and not inside_of(problem.mesh):
            # Lines between the cells would give a slope of first order.
            run = dataclasses.replace(run, _extrapolation=Extrapolation((run.y,), (1.0,), True))
        return named.measurement(run, "", is_finest=False).value, run

    def difference(cells: MovingFaces, options: Options, name: str, step: float) -> tuple[Any, Any]:
        """Return the slope of the measure, and its value. A parameter of 0 is only raised."""
        if given[name]:
            above, below = (measured(cells, options, name, by)[0] for by in (step, -step))
            return (above - below) / (2 * step), (above + below) / 2
        here, above, beyond = (measured(cells, options, name, k * step)[0] for k in range(3))
        return (4 * (above - here) - (beyond - here)) / (2 * step), above

    def slopes(meshed: Problem, _: object, options: Options, is_finest: bool) -> list[Measurement]:
        cells, found = MovingFaces(meshed, given), []
        for name, (step, truncation, size) in chosen.items():
            with collected_warnings() as warnings:
                slope, level = difference(cells, options, name, step)
            if np.shape(slope) != np.shape(truncation):
                raise InputError("the measure's shape depends on the cells. Use solution.at or .on")
            found.append(
                Measurement("ok", "".join(warnings[:1]), slope, truncation + _NOISE * size)
            )
            if is_finest:
                relative[name] = given[name] * slope / np.where(level, level, np.nan)
        return found

    first, chosen = (MovingFaces(ladder.first, given), refiner.options(1)), {}
    with collected_warnings():  # only those of the finest runs count
        for name, value in given.items():
            scale = abs(value) or _scale_from_zero(functools.partial(measured, *first, name))
            chosen[name] = _chosen_step(functools.partial(difference, *first, name), scale)
    share = _TARGET_IN_PLANE if is_planar(problem.mesh) else _TARGET
    refiner.targets = [share * size for *_, size in chosen.values()]
    title = in_title("Sensitivity", [named])
    study = estimated(refiner, slopes, labels, "sensitivity", title, progress)
    if "measure" in study.table:
        study.table["relative"] = np.concatenate([*map(np.ravel, relative.values())])
    else:
        study.findings.insert(1, "The relative sensitivity is {:.4g}.".format(*relative.values()))
    bars = dict(zip(given, study._bars.values(), strict=True))
    values, errors = ({n: getattr(bars[n], key) for n in given} for key in ("value", "gci"))
    return Sensitivity(**vars(study), values=values, errors=errors, relative=relative)


def _scale_from_zero(measured: Callable[..., Reading]) -> float:
    """Return about the least value that changes both a measure and some field by their own size.

    A measure alone may be mere round-off. If it never changes, the field decides.
    """
    (level, start), scale = measured(0.0), 0.0
    sizes, most = layout_of(start).largest(start.y), 10 * start.stats.steps + _SPARE_STEPS
    with contextlib.suppress(InputError, IntegrationError), np.errstate(all="ignore"):
        for value in _SCALES.tolist():
            measure, run = measured(value, max_steps=most)
            rows = min(len(run.t), len(start.t))
            moved = np.fmax.reduce(layout_of(run).largest(run.y[:rows] - start.y[:rows]) / sizes)
            if not scale and moved > _NOTABLE:
                scale = value / min(moved, 1)
            part = np.divide(largest(np.abs(measure - level)), largest(np.abs(level)))
            if scale and part > _NOTABLE:
                return max(scale, value / min(part, 1))
    return scale or 1.0


def _chosen_step(difference: Callable[[float], Any], scale: float) -> tuple[float, Any, float]:
    """Shorten the step until the slope stays the same. Return it, the last change, and a size."""
    (before, level), tried = difference(scale * _STEPS[0]), []
    if np.isnan(before).all():
        raise InputError("the measure is NaN, so it has no derivative")
    for step in scale * _STEPS[1:]:
        slope, _ = difference(step)
        sizes = np.abs(slope) + (slight := _SLIGHT * (largest(np.abs(level)) or 1.0) / scale)
        # Long steps may agree on 0 by leaping over the effect, so any real slope is preferred.
        least = _TRUNCATION if largest(np.abs(slope)) > slight / 100 else 100 * _TRUNCATION
        parts = np.nan_to_num(np.abs(slope - before) / sizes).clip(least, 1)
        tried.append((np.log(parts).mean(), -step, np.abs(slope - before), largest(sizes)))
        if parts.max() <= _TRUNCATION:
            break
        before = slope
    _, step, change, size = min(tried)
    return -step, change, size
