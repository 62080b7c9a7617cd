"""What Runge-Kutta methods in one part and in two share: reading a tableau, and checking it."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.expressions.text import constant
from gg_mol.integration.contract import Integrator, Settings, Stepper
from gg_mol.integration.methods.conservative import ConservativeStepper
from gg_mol.integration.methods.order_conditions import CLOSE, broken_condition
from gg_mol.integration.methods.runge_kutta import RungeKuttaStepper
from gg_mol.integration.stepping.stability import Rate

if TYPE_CHECKING:
    from gg_mol.systems.system import System

Entries = Sequence[float | str]
Rows = Sequence[Entries]


class Part(NamedTuple):
    """The tableau for one part of a system. The names of its arguments begin with `prefix`."""

    prefix: str
    a: Array
    b: Array

    @property
    def leaves_the_step(self) -> bool:
        """Whether a stage time lies outside the step."""
        return bool((np.abs(self.a.sum(axis=1) - 0.5) > 0.5 + CLOSE).any())

    def sees_nothing(self, embedded_b: Array) -> bool:
        """Say whether an estimate vanishes for every linear problem."""
        powers = (np.linalg.matrix_power(self.a, k).sum(axis=1) for k in range(len(self.b)))
        return np.allclose([(self.b - embedded_b) @ power for power in powers], 0, 0, CLOSE)


class RungeKutta(Integrator):
    """Tableaux with the same stages, one for each of the `parts`. Only the last may be implicit."""

    stages: int
    parts: list[Part]
    embedded_b: Array | None
    dense: Array | None

    def _weights(self, given: Entries, what: str) -> Array:
        weights = numbers_in(given, what)
        if len(weights) != self.stages:
            raise InputError(f"{what} has {len(weights)} entries for {self.stages} stages")
        return weights

    def _matrix(self, given: object, what: str, width: int) -> Array:
        rows = [numbers_in(row, what) for row in checks.listed(given, what)]
        if len(rows) != self.stages or max(map(len, rows)) > width:
            raise InputError(f"{what} must have shape ({self.stages}, {width}), a row a stage")
        return np.array([np.pad(row, (0, width - len(row))) for row in rows])

    def _part(self, prefix: str, a: Rows, b: Entries) -> Part:
        matrix = self._matrix(a, f"{prefix}a", self.stages)
        if prefix == "explicit_" and np.triu(matrix).any():
            raise InputError("explicit_a must be strictly lower triangular")
        if np.triu(matrix, 1).any() or (matrix.diagonal() < 0).any():
            raise InputError(
                f"{prefix}a must be lower triangular, with no negative diagonal entry: the stages "
                "are solved one at a time"
            )
        return Part(prefix, matrix, self._weights(b, f"{prefix}b"))

    def _adopt(
        self,
        order: object,
        embedded_b: Entries | None,
        embedded_order: object,
        dense: object,
        highest_order: int,
    ) -> None:
        """Check the `parts` against their order, and take the optional weights."""
        self.order = checks.count(order, "order", 1, highest_order)
        self._check({f"{part.prefix}b": part.b for part in self.parts}, self.order)
        self.embedded_b = self.dense = None
        if embedded_b is not None or embedded_order is not None:
            self.error_order = checks.count(embedded_order, "embedded_order", 1, highest_order)
            self.embedded_b = self._weights(() if embedded_b is None else embedded_b, "embedded_b")
            self._check({"embedded_b": self.embedded_b}, self.error_order)
            self.error_order = min(self.error_order, self.order)  # that of their difference
            if np.allclose(self.embedded_b, [part.b for part in self.parts], 0, CLOSE):
                raise InputError("embedded_b equals the weights, so it estimates no error")
        if dense is not None:
            degree = max(len(checks.listed(row, "dense")) for row in checks.listed(dense, "dense"))
            self.dense = self._matrix(dense, "dense", degree)
            for theta in np.linspace(0, 1, degree + 2)[1:]:
                weights = self.dense @ theta ** np.arange(1, degree + 1)
                self._check({"dense weights": weights}, max(1, self.order - 1), theta)

    def _broken(self, weights: dict[str, Array], order: int, theta: float) -> str | None:
        return broken_condition({p.prefix: p.a for p in self.parts}, weights, order, theta)

    def _check(self, weights: dict[str, Array], order: int, theta: float = 1.0) -> None:
        if broken := self._broken(weights, order, theta):
            raise InputError(f"the tableau {self.name} does not have order {order}: {broken}")

    def _factor(self, *rates: Rate) -> Rate:
        """Return the factor by which a step multiplies y, given dt times the rate of each part."""
        stages: list[Rate] = []

        def combined(rows: list[Array]) -> Rate:
            terms = zip(np.transpose(rows), stages, strict=False)
            return 1 + sum(sum(map(np.multiply, row, rates)) * stage for row, stage in terms)

        for row, diagonal in enumerate(self.parts[-1].a.diagonal()):
            stages.append(combined([p.a[row] for p in self.parts]) / (1 - diagonal * rates[-1]))
        return combined([part.b for part in self.parts])

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        self._check_run(system, settings, any(part.leaves_the_step for part in self.parts))
        kind = ConservativeStepper if system.has_storage else RungeKuttaStepper
        return kind(self, system, t_span, y, settings)

    def _check_run(self, system: System, settings: Settings, leaves_the_step: bool) -> None:
        for part in reversed(self.parts):
            if (
                not settings.dt
                and self.embedded_b is not None
                and part.sees_nothing(self.embedded_b)
            ):
                what = f"the {part.prefix[:-1]} part" if part.prefix else "linear problems"
                raise InputError(
                    f"the error estimate of {self.name} is blind to {what}: there, embedded_b "
                    f"gives the same step as {part.prefix}b. Choose other weights, or give dt"
                )
        if leaves_the_step and not system.is_autonomous:
            raise InputError(
                f"{self.name} has a stage outside its step, and a system is never evaluated "
                "outside its time span. So it needs a Problem with no t in its equations"
            )


def numbers_in(row: Entries, what: str) -> Array:
    """Return the entries of a row, which may be strings such as ``"1 - 1/sqrt(2)"``."""

    def number(entry: Any) -> float:
        if not isinstance(entry, str):
            return float(entry)
        try:  # a fraction is rounded once, however long its integers
            return float(Fraction(entry) if "/" in entry else entry)
        except ValueError:
            return float(constant(entry))  # type: ignore[arg-type]

    try:
        values = [*map(number, row)]
    except (TypeError, ValueError, ArithmeticError):
        raise InputError(f"{what} must hold rows of numbers, not {checks.quoted(row)}") from None
    return np.array([checks.number(value, what) for value in values])
