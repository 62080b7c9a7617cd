"""IMEX Runge-Kutta methods as data: diffusion implicit, reaction explicit."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.integration.contract import Integrator, Settings, Stepper
from gg_mol.integration.methods.order_conditions import broken_condition

if TYPE_CHECKING:
    from gg_mol.discretization.system import System

_HIGHEST_ORDER = 7  # the number of conditions grows tenfold every two orders


class IMEXTableau(Integrator):
    """A pair of Butcher tableaux, checked against the order that it claims.

    Entries are numbers, or strings such as ``"1/3"``. Rows may leave out trailing zeros. Each
    part is evaluated at the times given by the row sums of its own matrix.

    Parameters
    ----------
    explicit_a, explicit_b : matrix, vector
        The method for the reactions; strictly lower triangular.
    implicit_a, implicit_b : matrix, vector
        The method for the diffusion; lower triangular.
    order : int
        Checked against all conditions up to it, those that couple the two parts included.
    embedded_b, embedded_order : vector, int, optional
        Weights of lower order, for both parts, which make adaptive steps possible.
    dense : matrix, optional
        An interpolant, with the weights ``sum_k dense[j][k] theta^(k + 1)``. Without it, output
        inside a step comes from a shorter step of the method itself, taken on the side.
    name : str
    """

    needs_parts = True
    jacobian_use = "exact, of the diffusion"

    def __init__(
        self,
        explicit_a: Sequence[Sequence[Any]],
        explicit_b: Sequence[Any],
        implicit_a: Sequence[Sequence[Any]],
        implicit_b: Sequence[Any],
        order: int,
        embedded_b: Sequence[Any] | None = None,
        embedded_order: int | None = None,
        dense: Sequence[Sequence[Any]] | None = None,
        name: str = "imex",
    ) -> None:
        self.name, self.stages = str(name), len(checks.listed(explicit_b, "explicit_b"))
        self.order = checks.count(order, "order", 1, _HIGHEST_ORDER)
        self.explicit_a = self._matrix(explicit_a, "explicit_a", self.stages)
        self.implicit_a = self._matrix(implicit_a, "implicit_a", self.stages)
        self.explicit_b = self._weights(explicit_b, "explicit_b")
        self.implicit_b = self._weights(implicit_b, "implicit_b")
        self._check_structure()
        self._check({"explicit_b": self.explicit_b, "implicit_b": self.implicit_b}, self.order)
        self.embedded_b = self.dense = None
        if embedded_b is not None or embedded_order is not None:
            self.error_order = checks.count(embedded_order, "embedded_order", 1, _HIGHEST_ORDER)
            self.embedded_b = self._weights(embedded_b, "embedded_b")
            self._check({"embedded_b": self.embedded_b}, self.error_order)
            if np.allclose(self.embedded_b, [self.explicit_b, self.implicit_b], 0, 1e-8):
                raise InputError("embedded_b equals the weights, so it estimates no error")
        if dense is not None:
            degree = max(len(checks.listed(row, "dense")) for row in checks.listed(dense, "dense"))
            self.dense = self._matrix(dense, "dense", degree)
            for theta in np.linspace(0, 1, degree + 2)[1:]:
                weights = self.dense @ theta ** np.arange(1, degree + 1)
                self._check({"dense weights": weights}, max(1, self.order - 1), theta)

    def _weights(self, given: Any, what: str) -> Array:
        weights = _numbers(given, what)
        if len(weights) != self.stages:
            raise InputError(f"{what} has {len(weights)} entries for {self.stages} stages")
        return weights

    def _matrix(self, given: Any, what: str, width: int) -> Array:
        rows = [_numbers(row, what) for row in checks.listed(given, what)]
        if len(rows) != self.stages or max(map(len, rows)) > width:
            raise InputError(f"{what} must have shape ({self.stages}, {width}), a row a stage")
        return np.array([np.pad(row, (0, width - len(row))) for row in rows])

    def _check_structure(self) -> None:
        if np.triu(self.explicit_a).any():
            raise InputError("explicit_a must be strictly lower triangular")
        if np.triu(self.implicit_a, 1).any() or (self.implicit_a.diagonal() < 0).any():
            raise InputError("implicit_a must be lower triangular, with no negative diagonal entry")
        for what, a in (("explicit_a", self.explicit_a), ("implicit_a", self.implicit_a)):
            if (np.abs(a.sum(axis=1) - 0.5) > 0.5 + 1e-8).any():
                raise InputError(
                    f"the row sums of {what} must lie from 0 to 1, whatever the order, "
                    "since a system is never evaluated outside its time span"
                )

    def _check(self, weights: dict[str, Array], order: int, theta: float = 1.0) -> None:
        matrices = {"explicit": self.explicit_a, "implicit": self.implicit_a}
        if broken := broken_condition(matrices, weights, order, theta):
            raise InputError(f"the tableau {self.name} does not have order {order}: {broken}")

    def _unseen_part(self) -> str | None:
        """Name a part in which the estimate vanishes for every linear problem."""
        for part in ("implicit", "explicit"):
            a, gap = getattr(self, f"{part}_a"), getattr(self, f"{part}_b") - self.embedded_b
            terms = [gap @ np.linalg.matrix_power(a, k).sum(axis=1) for k in range(self.stages)]
            if np.allclose(terms, 0, 0, 1e-8):
                return part
        return None

    def amplification(self, explicit: Any, implicit: Any) -> Any:
        """Return the factor by which a step multiplies y in y' = (explicit + implicit) y / dt."""
        stages: list[Any] = []

        def combined(of_explicit: Array, of_implicit: Array) -> Any:
            terms = zip(of_explicit, of_implicit, stages, strict=False)
            return 1 + sum((e * explicit + i * implicit) * stage for e, i, stage in terms)

        for row, diagonal in enumerate(self.implicit_a.diagonal()):
            known = combined(self.explicit_a[row], self.implicit_a[row])
            stages.append(known / (1 - diagonal * implicit))
        return combined(self.explicit_b, self.implicit_b)

    def stepper(
        self, system: System, t_span: tuple[float, float], y: Array, settings: Settings
    ) -> Stepper:
        """Return the stepper that crosses `t_span` from `y`."""
        from gg_mol.integration.methods.imex_engine import IMEXStepper

        if not settings.dt and (part := self._unseen_part()):
            raise InputError(
                f"the error estimate of {self.name} is blind to the {part} part: there, embedded_b "
                f"gives the same step as {part}_b. Choose other weights, or give dt"
            )
        return IMEXStepper(self, system, t_span, y, settings)


def _numbers(row: Any, what: str) -> Array:
    try:
        # A decimal goes through float, because Fraction would write out 1e999999999 in full.
        values = [float(Fraction(v) if isinstance(v, str) and "/" in v else v) for v in row]
    except (TypeError, ValueError, ArithmeticError):
        raise InputError(f"{what} must hold rows of numbers, not {checks.quoted(row)}") from None
    return np.array([checks.number(value, what) for value in values])
