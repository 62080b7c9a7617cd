"""A user's measure of a solution, and the errors in it that refining does not show."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.mesh import Axis, axes_of
from gg_mol.errors import InputError, collected_warnings
from gg_mol.refinement.values import Measurement
from gg_mol.results.solution import Solution, layout_of

MeasureLike = Callable[[Solution], Any] | Mapping[str, Callable[[Solution], Any]]

_UNNAMED = "measure"
_EPSILON = 1e-6  # the relative size of a perturbation
_THINNING = 3  # with 2, a peak midway between two times would go unseen
_FEWEST_TIMES = 8
_UNCHANGED, _ROUND_OFF = 1e-3, 1e-12


class Measure(NamedTuple):
    """A `function` of a solution, and the `name` that it is shown by."""

    name: str
    function: Callable[[Solution], Any]

    def evaluate(self, solution: Solution, warning: str) -> tuple[np.ndarray | None, str]:
        """Return the result, or None if it is NaN; and the run's `warning` with the measure's."""
        with collected_warnings() as warnings:
            found = np.squeeze(self.function(solution))
        is_nan = found.dtype.kind == "f" and np.isnan(found).all()
        return None if is_nan else found, " ".join(filter(None, [warning, *warnings]))

    def measurement(self, solution: Solution, warning: str, is_finest: bool) -> Measurement:
        result, warning = self.evaluate(solution, warning)
        if result is None:
            return Measurement("failed: the measure is NaN", warning)
        is_curve = result.ndim and result.dtype.kind in "fiu" and not np.isinf(result).any()
        value: Any = (
            1.0 * result if is_curve else checks.number(result, f"the result of {self.name}")
        )
        if not is_finest:
            return Measurement("ok", warning, value)
        probe = Perturbations(self, solution, value)
        noise = _ROUND_OFF * np.fmax(abs(value), sensitivity := probe.sensitivity())
        return Measurement("ok", warning, value, noise, sensitivity, **probe.errors(), run=solution)


def measures_in(given: object) -> list[Measure]:
    """Return the measures in a dict by name, or one callable under its own name."""
    own = getattr(given.func if isinstance(given, functools.partial) else given, "__name__", "")
    usual = own.replace("_", " ").strip() if own.isidentifier() else _UNNAMED
    named: Mapping[Any, Any] = given if isinstance(given, Mapping) else {usual: given}
    if not (named and all(map(callable, named.values()))):
        raise InputError(
            "measure must be a callable of a Solution, or a dict of them by name, not "
            + checks.quoted(given)
        )
    return [Measure(str(name), function) for name, function in named.items()]


def in_title(title: str, measures: list[Measure]) -> str:
    names = ", ".join(one.name for one in measures)
    return title if names == _UNNAMED else f"{title} for {names}"


@dataclasses.dataclass(frozen=True)
class Perturbations:
    """Evaluates a `measure` on altered copies of a `solution`, at which it has some `value`."""

    measure: Measure
    solution: Solution
    value: Any  # a number or an array, as is each result here

    def _change(self, keeps_fluxes: bool = False, /, **altered: Any) -> Any:
        """Return how far the measure moves on an altered copy; NaN if it refuses that."""
        with collected_warnings(), contextlib.suppress(Exception):
            copy = dataclasses.replace(self.solution, **altered)
            vars(copy).update({"flux": self.solution.flux} if keeps_fluxes else {})
            found = self.measure.function(copy)
            return np.abs(np.reshape(found, np.shape(self.value)) - self.value)
        return math.nan * self.value

    def sensitivity(self) -> Any:
        """Return the derivative of the measure by a relative change of the solution."""
        solution = self.solution
        assert solution.problem
        start, t = solution.problem.t_span[0], solution.t.copy()
        factors = 1 + _EPSILON * np.linspace(1, 2, solution.y.shape[1])
        t[-1] += _EPSILON * (t[-1] - start) * (solution.status == "event")
        t_events = [times + _EPSILON * (times - start) for times in solution.t_events]
        y_events = [states * factors for states in solution.y_events]
        change = self._change(t=t, y=solution.y * factors, t_events=t_events, y_events=y_events)
        return change / _EPSILON

    def errors(self) -> dict[str, Any]:
        """Return bars for what the measure misses between the cells and between the saved times."""
        sampling = self._between_times() + self._over_last_interval()
        return {"interpolation": self._between_cells(), "sampling": sampling}

    def _between_cells(self) -> Any:
        """Return how far the measure moves if each cell has the error of linear interpolation.

        Close to a face, part of that error is the same on every mesh, so refining does not show it.
        An integral hardly moves if the errors change sign every two cells, so it gets no bar.
        Nor does the flux through a face, which is the scheme's own and is not interpolated.
        """
        assert self.solution.mesh
        return sum(self._along(axis) for axis in axes_of(self.solution.mesh) if axis.mesh.cells > 4)

    def _along(self, axis: Axis) -> Any:
        x, widths = axis.mesh.centres[:, None], axis.mesh.widths[:, None]
        layout = layout_of(self.solution)
        fields, lumped = np.hsplit(self.solution.y, [layout.in_cells])
        across = layout.in_cells // math.prod(layout.shape[: axis.number + 1])
        y = fields.reshape(-1, axis.mesh.cells, across)
        halves = np.diff(np.diff(y, axis=1) / np.diff(x, axis=0), axis=1) / (x[2:] - x[:-2])
        near = [halves[:, :-2], halves[:, 1:-1], halves[:, 2:]]
        minmod = np.clip(0, np.fmin.reduce(near), np.fmax.reduce(near))  # 0 at a kink
        errors = np.pad(minmod, ((0, 0), (2, 2), (0, 0)), "edge") * widths**2 / 4
        alternating = [(-1) ** ((np.arange(len(x))[:, None] + shift) // 2) for shift in (0, 1)]
        uniform, *others = (
            self._change(True, y=np.c_[(y + signs * errors).reshape(fields.shape), lumped])
            for signs in (1, *alternating)
        )
        return np.nan_to_num(np.minimum(uniform, np.max(others, axis=0)))

    def _between_times(self) -> Any:
        """Return a bar for a measure such as a peak or an area.

        Such a measure changes if times are left out, but not if some are nearly repeated. One that
        depends on the rows, as an index or a sum does, changes in both cases, and gets no bar.
        """
        t, y, rows = self.solution.t, self.solution.y, np.arange(len(self.solution.t))
        if len(rows) < _FEWEST_TIMES:
            return 0.0
        always = rows[[0, -2, -1]]  # a final rate needs two
        choices = [np.union1d(rows[phase::_THINNING], always) for phase in range(_THINNING)]
        change = np.max([self._change(t=t[kept], y=y[kept]) for kept in choices], axis=0)
        if not (change > 0).any():
            return 0.0
        by_repeats = self._change(t=_with_repeats(t), y=_with_repeats(y))
        scale = np.minimum(change, np.where(self.value, abs(self.value), math.inf))
        bar = change / (_THINNING - 1)  # as if of first order
        return np.where(by_repeats <= _UNCHANGED * scale, bar, 0.0)

    def _over_last_interval(self) -> Any:
        """Return a bar for a final rate, which is really a mean since the saved time before.

        Such a rate changes if that time is left out, but hardly if an interpolated one is added.
        """
        t, y = self.solution.t, self.solution.y
        if len(t) < 3:
            return 0.0
        change = self._change(t=np.delete(t, -2), y=np.delete(y, -2, 0))
        halved = {"t": np.insert(t, -1, t[-2:].mean()), "y": np.insert(y, -1, y[-2:].mean(0), 0)}
        bar = 2 * change * (t[-1] - t[-2]) / (t[-2] - t[-3])  # twice a first-order error
        return np.where(self._change(**halved) < 0.1 * change, bar, 0.0)


def _with_repeats(rows: Array) -> Array:
    """Add two rows just after every second one, which leaves the pairs of Simpson's rule whole."""
    after = np.arange(0, len(rows) - 1, 2)
    near = [rows[after] + k * _EPSILON * (rows[after + 1] - rows[after]) for k in (1, 2)]
    return np.insert(rows, np.tile(after + 1, 2), np.concatenate(near), axis=0)
