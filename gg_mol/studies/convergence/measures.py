"""A user's measure of a solution, and the errors in it that refining does not show."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.description.mesh import Axis, axes_of
from gg_mol.errors import InputError, collected_warnings
from gg_mol.results.solution import Solution, layout_of

MeasureLike = Callable[[Solution], Any] | Mapping[str, Callable[[Solution], Any]]

_UNNAMED = "measure"
_EPSILON = 1e-6  # the relative size of a perturbation
_THINNING = 3  # with 2, a peak midway between two times would go unseen
_FEWEST_TIMES = 8
_UNCHANGED = 1e-3


class Measure:
    """A `function` of a solution and its `name`, from a callable or from a dict that names one."""

    def __init__(self, given: object) -> None:
        name = None
        if isinstance(given, Mapping) and len(given) == 1:
            ((name, given),) = given.items()
        if not callable(given):
            raise InputError(
                "measure must be a callable of a Solution, or a dict that names one, not "
                + checks.quoted(given)
            )
        own = getattr(given.func if isinstance(given, functools.partial) else given, "__name__", "")
        usual = own.replace("_", " ").strip() if own.isidentifier() else _UNNAMED
        self.function, self.name = given, usual if name is None else str(name)

    def in_title(self, title: str) -> str:
        return title if self.name == _UNNAMED else f"{title} for {self.name}"

    def evaluate(self, solution: Solution, warning: str) -> tuple[np.ndarray | None, str]:
        """Return the result, or None if it is NaN; and the run's `warning` with the measure's."""
        with collected_warnings() as warnings:
            found = np.squeeze(self.function(solution))
        is_nan = found.dtype.kind == "f" and not found.ndim and np.isnan(found)
        return None if is_nan else found, " ".join(filter(None, [warning, *warnings]))


@dataclasses.dataclass(frozen=True)
class Perturbations:
    """Evaluates a `measure` on altered copies of a `solution`, at which it has some `value`."""

    measure: Measure
    solution: Solution
    value: float

    def _change(self, **altered: Any) -> float:
        """Return how far the measure moves on an altered copy; NaN if it refuses that."""
        with collected_warnings(), contextlib.suppress(Exception):
            found = self.measure.function(dataclasses.replace(self.solution, **altered))
            return abs(float(np.squeeze(found)) - self.value)
        return math.nan

    def sensitivity(self) -> float:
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

    def errors(self) -> dict[str, float]:
        """Return bars for what the measure misses between the cells and between the saved times."""
        sampling = self._between_times() + self._over_last_interval()
        return {"interpolation": self._between_cells(), "sampling": sampling}

    def _between_cells(self) -> float:
        """Return how far the measure moves if each cell has the error of linear interpolation.

        Close to a face, part of that error is the same on every mesh, so refining does not show it.
        An integral hardly moves if the errors change sign every two cells, so it gets no bar.
        """
        assert self.solution.mesh
        return sum(self._along(axis) for axis in axes_of(self.solution.mesh) if axis.mesh.cells > 4)

    def _along(self, axis: Axis) -> float:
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
            self._change(y=np.c_[(y + signs * errors).reshape(fields.shape), lumped])
            for signs in (1, *alternating)
        )
        return float(np.nan_to_num(np.minimum(uniform, np.max(others))))

    def _between_times(self) -> float:
        """Return a bar for a measure such as a peak or an area.

        Such a measure changes if times are left out, but not if some are nearly repeated. One that
        depends on the rows, as an index or a sum does, changes in both cases, and gets no bar.
        """
        t, y, rows = self.solution.t, self.solution.y, np.arange(len(self.solution.t))
        if len(rows) < _FEWEST_TIMES:
            return 0.0
        always = rows[[0, -2, -1]]  # a final rate needs two
        choices = [np.union1d(rows[phase::_THINNING], always) for phase in range(_THINNING)]
        if not (change := np.max([self._change(t=t[kept], y=y[kept]) for kept in choices])) > 0:
            return 0.0
        by_repeats = self._change(t=_with_repeats(t), y=_with_repeats(y))
        if not by_repeats <= _UNCHANGED * min(change, abs(self.value) or math.inf):
            return 0.0
        return float(change / (_THINNING - 1))  # as if of first order

    def _over_last_interval(self) -> float:
        """Return a bar for a final rate, which is really a mean since the saved time before.

        Such a rate changes if that time is left out, but hardly if an interpolated one is added.
        """
        t, y = self.solution.t, self.solution.y
        if (
            len(t) < 3
            or not (change := self._change(t=np.delete(t, -2), y=np.delete(y, -2, 0))) > 0
        ):
            return 0.0
        halved = {"t": np.insert(t, -1, t[-2:].mean()), "y": np.insert(y, -1, y[-2:].mean(0), 0)}
        if not self._change(**halved) < 0.1 * change:
            return 0.0
        return float(2 * change * (t[-1] - t[-2]) / (t[-2] - t[-3]))  # twice a first-order error


def _with_repeats(rows: Array) -> Array:
    """Add two rows just after every second one, which leaves the pairs of Simpson's rule whole."""
    after = np.arange(0, len(rows) - 1, 2)
    near = [rows[after] + k * _EPSILON * (rows[after + 1] - rows[after]) for k in (1, 2)]
    return np.insert(rows, np.tile(after + 1, 2), np.concatenate(near), axis=0)
