"""Weighted least squares, and the statistics of the model linearized at the optimum."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from gg_mol.checks import Array
from gg_mol.errors import failure_status
from gg_mol.integration.run import Report
from gg_mol.studies.calibration.experiments import Experiment

_STEP = 1e-3  # of the differences
_SINGULAR, _PART = 3e-4, 0.03  # a singular value within their error; a component that counts
_RESOLUTION = 1e-6  # of a quantity: noise below this is the solver's
_LEAST_GAIN = 1e-3  # in chi-square: that of a step of a thirtieth of a standard error
_UNLIKELY, _MOST_PASSES = 1e-3, 10
_ORDERS = 50  # by how many factors of e a parameter may approach a bound of 0


class Search:
    """Finds the parameters that best fit a table, within `bounds` that have a row for each end.

    It works in coordinates `z` that are 0 at the start. One `unit` of them is a factor of e in a
    positive range, but at most a quarter of any range.
    """

    report: Report

    def __init__(
        self,
        experiments: list[Experiment],
        table: pd.DataFrame,
        start: dict[str, float],
        bounds: Array,
        steps_left: int,
    ) -> None:
        self.experiments, self.names, self.bounds = experiments, [*start], bounds
        self._start, self.steps_left = np.array([*start.values()]), steps_left
        self.is_log = (bounds[0] >= 0) & (self._start > 0)
        with np.errstate(all="ignore"):
            logs = np.where(bounds > 0, np.log(bounds / self._start), -_ORDERS)
        ends = np.where(self.is_log, logs, bounds - self._start)
        self.unit = np.minimum(np.ptp(ends, axis=0) / 4, np.where(self.is_log, 1, np.inf))
        self.ends, self.z = ends / self.unit, np.zeros(len(start))
        self.measured, self.groups = table.measured.to_numpy(), table.groupby("quantity").indices
        self._given = table.sd.to_numpy()
        self._sizes = table.measured.abs().groupby(table.quantity).transform("max").replace(0, 1)
        self.sd = np.where(np.isnan(self._given), self._sizes, self._given)
        self._known: dict[bytes, Array] = {}  # the predictions at each z
        self.best = np.empty(0)  # and those at the best
        self.failures, self._count = list[str](), itertools.count()

    def numbers(self, z: Array) -> Array:
        with np.errstate(over="ignore"):
            change = self.unit * z
            found = np.where(self.is_log, self._start * np.exp(change), self._start + change)
        return found.clip(*self.bounds)

    def values(self, z: Array) -> dict[str, float]:
        return dict(zip(self.names, self.numbers(z).tolist(), strict=True))

    def _joined(self, parts: list[Array]) -> Array:
        """Return the predictions of all experiments in the order of the table."""
        return np.concatenate(parts)[np.concatenate([e.rows for e in self.experiments]).argsort()]

    def predicted(self, z: Array) -> Array:
        """Return the predictions, or NaN if a solve fails. The first must succeed."""
        if (key := z.tobytes()) not in self._known:
            try:
                found = self._joined([one.predicted(self.values(z)) for one in self.experiments])
            except Exception as error:
                if not self._known:
                    raise
                self.failures.append(failure_status(error))
                found = np.nan * self.measured
            self._known[key] = found
        return self._known[key]

    def residuals(self, z: Array) -> Array:
        return (self.predicted(z) - self.measured) / self.sd

    def _jacobian(self, z: Array, sides: int) -> Array:
        """Take differences to one side or both, where those are within bounds and can be solved."""
        columns = []
        for k, step in enumerate(_STEP * np.eye(len(z))):
            inside = (p for p in (z + step, z - step) if self.ends[0, k] <= p[k] <= self.ends[1, k])
            usable = (p for p in inside if np.isfinite(self.predicted(p)).all())
            a, b, *_ = *itertools.islice(usable, sides), z, z
            columns.append((self.predicted(a) - self.predicted(b)) / ((a - b)[k] or 1))
        return np.transpose(columns) / self.sd[:, None]

    def _tried(self, z: Array) -> Array:
        if np.sum(self.residuals(self.z) ** 2) > np.sum((residuals := self.residuals(z)) ** 2):
            self.z, self.best = z, self.predicted(z)
        self.report(1 - 0.97 ** next(self._count))
        return residuals

    def _stop_if_settled(self, z: Array) -> None:
        """Spare the last step and its Jacobian, which SciPy needs to see that nothing is gained."""
        jacobian, residuals = self._jacobian(z, sides=1), self.residuals(z)
        gain = residuals @ jacobian @ _inverse(jacobian)[0] @ residuals
        if gain < _LEAST_GAIN * np.mean(residuals**2):
            raise StopIteration

    def run(self, accurate: Sequence[Array] = ()) -> None:
        """Choose cells for the best values, and correct them by any `accurate` predictions there.

        Then search, and again while the weights of the quantities change.
        """
        for one, predicted in itertools.zip_longest(self.experiments, accurate):
            one.choose_cells(self.values(self.z), predicted)
        self._known.clear()
        self.best = self.predicted(self.z)
        for _ in range(_MOST_PASSES):
            origin, weights = self.z - 1, self.sd  # SciPy's first step is as long as its start
            if self.steps_left > 0:
                self.steps_left -= scipy.optimize.least_squares(
                    lambda x: self._tried(origin + x),
                    np.ones(len(origin)),
                    lambda x: self._jacobian(origin + x, sides=1),
                    (self.ends - self.z) + 1,
                    ftol=_LEAST_GAIN / len(weights),
                    xtol=1e-7,
                    gtol=1e-15,
                    max_nfev=self.steps_left,
                    callback=lambda x: self._stop_if_settled(origin + x),
                ).nfev
            self._linearize()
            if not self._leave_plateau() and np.ptp(np.log(self.sd / weights)) < 0.05:
                return

    def _leave_plateau(self) -> bool:
        """Scan the range of each parameter that has no effect here. Move if that is much better."""
        trials, cost = [self.z], lambda z: np.nan_to_num(np.sum(self.residuals(z) ** 2), nan=np.inf)
        for k in np.flatnonzero(self.is_flat) if self.steps_left > 0 else ():
            is_own, (low, high) = np.arange(len(self.z)) == k, self.ends[:, k]
            trials += [np.where(is_own, one, self.z) for one in np.arange(low, high, 2)]
        if is_better := cost(best := min(trials, key=cost)) < cost(self.z) - 4:
            self._tried(best)
        return bool(is_better)

    def _linearize(self) -> None:
        """Estimate each quantity's noise, unless it is given and the residuals bear that out."""
        jacobian = self._jacobian(self.z, sides=2)
        leverages = (jacobian * _inverse(jacobian)[0].T).sum(axis=1)
        misfits, self.sd, self.freedom = self.residuals(self.z) * self.sd, self.sd.copy(), {}
        self.scatter: dict[str, float] = {}  # over the given deviations, where they are too small
        for name, own in self.groups.items():
            shape = np.nan_to_num(self._given[own], nan=1.0)
            freedom = max(len(own) - leverages[own].sum(), 1e-3)
            factor = np.sqrt(np.sum((misfits[own] / shape) ** 2) / freedom)
            if np.isnan(self._given[own]).any():
                factor = max(factor, _RESOLUTION * self._sizes[own[0]])
            elif scipy.special.chdtrc(freedom, freedom * factor**2) < _UNLIKELY:
                self.scatter[name] = factor
            else:
                factor, freedom = 1.0, np.inf
            self.sd[own], self.freedom[name] = factor * shape, freedom
        self.jacobian = self._jacobian(self.z, sides=2)
        self.inverse, self._null = _inverse(self.jacobian)
        self.is_flat = np.linalg.norm(self.jacobian, axis=0) < 2  # standard errors in a unit

    def shift(self, predicted: list[Array]) -> Array:
        """Return how far z would move if the model gave other predictions."""
        return self.inverse @ ((self.best - self._joined(predicted)) / self.sd)

    def is_slight(self, shift: Array, errors: float) -> bool:
        """Say whether a shift is within so many standard `errors`, or within the solver's error."""
        return bool(np.linalg.norm(self.jacobian @ shift) < errors or max(abs(shift)) < _RESOLUTION)

    def next_step(self) -> scipy.optimize.OptimizeResult:
        """Return the step of Gauss and Newton within the bounds, damped where the model is flat."""
        matrix = np.vstack([self.jacobian @ (self.inverse @ self.jacobian), np.eye(len(self.z))])
        target = np.append(-self.residuals(self.z), 0 * self.z)
        return scipy.optimize.lsq_linear(matrix, target, self.ends - self.z, "bvls")

    def covariance(self) -> Array:
        """Return that of z. It is huge along the directions in which the model does not change."""
        known = self.inverse @ self.inverse.T
        return known + 1e12 * max(known.max(), 1) * self._null.T @ self._null

    def half_widths(self) -> Array:
        """Return those of the 95% intervals of z, by Student, Welch and Satterthwaite."""
        variances = np.diag(self.covariance())
        shares = {
            k: (self.inverse[:, own] ** 2).sum(1) / variances for k, own in self.groups.items()
        }
        freedom = 1 / (1e-9 + sum(shares[name] ** 2 / self.freedom[name] for name in shares))
        return scipy.special.stdtrit(freedom, 0.975) * np.sqrt(variances)


def _inverse(jacobian: Array) -> tuple[Array, Array]:
    """Return the pseudo-inverse, and as rows the directions that it leaves out."""
    norms = np.linalg.norm(jacobian, axis=0).clip(1e-12)
    left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    kept = singular > _SINGULAR
    null = np.where(np.abs(right[~kept]) > _PART, right[~kept] / norms, 0)
    inverse = (right[kept] / norms).T / singular[kept] @ left[:, kept].T
    return inverse, null / np.linalg.norm(null, axis=1, keepdims=True)
