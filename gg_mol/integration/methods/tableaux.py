"""Runge-Kutta methods as data, in one part or in two (IMEX): reading a tableau, and checking it.

The order conditions come from rooted trees, with a colour for each part. `runge_kutta` takes the
steps.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.errors import InputError
from gg_mol.expressions.text import constant
from gg_mol.integration.contract import Integrator, Stepper, StepperTask
from gg_mol.integration.methods.runge_kutta import RungeKuttaStepper
from gg_mol.integration.methods.stability import STIFF, Rate

Entries = Sequence[float | str]
Rows = Sequence[Entries]
Edge = tuple[Array, str, str]  # of a tree: a matrix, its name, and the name of its row sums

CLOSE = 1e-8  # passes tableaux that were published to ten digits
_ROUNDED = "; if the entries are rounded, give ten digits, or formulas such as 'sqrt(3)/6'"


class Part(NamedTuple):
    """The tableau for one part of a system. The names of its arguments begin with `prefix`."""

    prefix: str
    a: Array
    b: Array

    @property
    def leaves_the_step(self) -> bool:
        return bool((np.abs(self.a.sum(axis=1) - 0.5) > 0.5 + CLOSE).any())

    @property
    def ends_on_a_stage(self) -> bool:
        return bool(np.abs(self.a[-1] - self.b).max() <= CLOSE)

    def stage_weights(self, weights: Array) -> Array:
        """Turn weights of the slopes into weights of the stages' values, by least squares."""
        return np.ascontiguousarray(np.linalg.lstsq(self.a.T, weights)[0], float)

    def combines_stages(self, weights: Array) -> bool:
        """Say whether `stage_weights` is exact, as the interpolant of algebraic unknowns needs."""
        return np.allclose(self.a.T @ self.stage_weights(weights), weights, 0, CLOSE)

    def is_blind(self, embedded_b: Array) -> bool:
        """Say whether an estimate vanishes for every linear problem."""
        powers = (np.linalg.matrix_power(self.a, k).sum(axis=1) for k in range(len(self.b)))
        return np.allclose([(self.b - embedded_b) @ power for power in powers], 0, 0, CLOSE)


class RungeKutta(Integrator):
    """Tableaux with the same stages, one for each of the `parts`. Only the last may be implicit."""

    stages: int
    parts: list[Part]
    embedded_b: Array | None
    dense: Array | None
    _highest_order = 10
    _legend = "c stands for the row sums of a"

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

    def _check_and_complete(
        self, order: object, embedded_b: Entries | None, embedded_order: object, dense: object
    ) -> None:
        """Check the `parts` against their order, and read the optional weights."""
        self.order = checks.count(order, "order", 1, self._highest_order)
        self._check({f"{part.prefix}b": part.b for part in self.parts}, self.order)
        self.embedded_b = self.dense = None
        if embedded_b is not None or embedded_order is not None:
            embedded_order = checks.count(embedded_order, "embedded_order", 1, self._highest_order)
            self.embedded_b = self._weights(() if embedded_b is None else embedded_b, "embedded_b")
            self._check({"embedded_b": self.embedded_b}, embedded_order)
            self.error_order = min(embedded_order, self.order)  # that of their difference
            if np.allclose(self.embedded_b, [part.b for part in self.parts], 0, CLOSE):
                raise InputError("embedded_b equals the weights, so it estimates no error")
        if dense is not None:
            degree = max(len(checks.listed(row, "dense")) for row in checks.listed(dense, "dense"))
            self.dense = self._matrix(dense, "dense", degree)
            for theta in np.linspace(0, 1, degree + 2)[1:]:
                weights = self.dense @ theta ** np.arange(1, degree + 1)
                self._check({"dense weights": weights}, max(1, self.order - 1), theta)

    def _edges(self, is_only_child: bool) -> list[Edge]:
        """Return the kinds of edge by which a vertex of a tree can hold a child."""
        return [(a, f"{prefix}a", f"{prefix}c") for prefix, a, _ in self.parts]

    def _check(self, b: dict[str, Array], order: int, theta: float = 1.0) -> None:
        """Check that some weights, by name, have an order at the fraction `theta` of a step."""
        trees = _trees(self._edges, self.stages, order)
        for tree, (name, weights) in itertools.product(trees, b.items()):
            value, wanted = float(weights @ tree.stages), theta**tree.size / tree.density
            if abs(value - wanted) > CLOSE:
                formula = " * ".join(filter(None, (name, tree.formula)))
                is_coupling = len(self.parts) > 1 and all(p.prefix in formula for p in self.parts)
                hint = _ROUNDED if abs(value - wanted) < 1e-4 else ""
                raise InputError(
                    f"the tableau {self.name} does not have order {order}: the "
                    f"{'coupling' if is_coupling else 'order'} condition of order {tree.size}, "
                    f"sum({formula}) = {wanted:.10g}, fails with {value:.10g}{hint} "
                    f"({self._legend})"
                )

    def _factor(self, *rates: Rate) -> Rate:
        """Return the factor by which a step multiplies y, given dt times the rate of each part."""
        stages: list[Rate] = []

        def combined(rows: list[Array]) -> Rate:
            terms = zip(np.transpose(rows), stages, strict=False)
            return 1 + sum(sum(map(np.multiply, row, rates)) * stage for row, stage in terms)

        for row, diagonal in enumerate(self.parts[-1].a.diagonal()):
            stages.append(combined([p.a[row] for p in self.parts]) / (1 - diagonal * rates[-1]))
        return combined([part.b for part in self.parts])

    def _new_stepper(self, task: StepperTask) -> Stepper:
        self._check_run(task, any(part.leaves_the_step for part in self.parts))
        return RungeKuttaStepper(self, task)

    def _check_run(self, task: StepperTask, leaves_the_step: bool) -> None:
        for part in () if task.settings.dt else reversed(self.parts):
            if self.embedded_b is not None and part.is_blind(self.embedded_b):
                what = f"the {part.prefix[:-1]} part" if part.prefix else "linear problems"
                raise InputError(
                    f"the error estimate of {self.name} is blind to {what}: there, embedded_b "
                    f"gives the same step as {part.prefix}b. Choose other weights, or give dt"
                )
        if leaves_the_step and not task.system.is_autonomous:
            raise InputError(
                f"{self.name} has a stage outside its step, and a system is never evaluated "
                "outside its time span. So it needs a Problem with no t in its equations"
            )


class ButcherTableau(RungeKutta):
    """An explicit or diagonally implicit Runge-Kutta method, given by its coefficients.

    Entries are numbers, or strings such as ``"1/3"``, and rows may leave out trailing zeros. The
    stage times c are the row sums of `a`.

    If the last row of `a` equals `b`, and no stage but the first is explicit, the method is stiffly
    accurate. It can then solve models with algebraic fields or a storage.

    Parameters
    ----------
    a : matrix
        The Runge-Kutta matrix, which must be lower triangular.
    b : vector
        The weights.
    order : int
        The order of the method. All order conditions up to it are checked.
    embedded_b, embedded_order : optional
        The weights and the order of an embedded method, which make adaptive steps possible.
    dense : matrix, optional
        A continuous extension, with the weights ``sum_k dense[j][k] theta^(k + 1)``. Without it,
        output inside a step comes from an extra, shorter step of the method.
    name : str
        The name in tables and plots.

    Examples
    --------
    >>> heun = gg.ButcherTableau(a=[[0], [1]], b=["1/2", "1/2"], order=2, name="heun")
    >>> decay = gg.System(lambda t, y: -y, [1.0], (0, 1))
    >>> gg.solve(decay, heun, dt=0.5).y[-1]
    array([0.390625])
    """

    def __init__(
        self,
        a: Rows,
        b: Entries,
        order: int,
        embedded_b: Entries | None = None,
        embedded_order: int | None = None,
        dense: Rows | None = None,
        name: str = "runge-kutta",
    ) -> None:
        self.name, self.stages = str(name), len(checks.listed(b, "b"))
        self.parts = [self._part("", a, b)]
        _, self.a, self.b = self.parts[0]
        self._check_and_complete(order, embedded_b, embedded_order, dense)
        diagonal = self.a.diagonal()
        is_implicit = diagonal[1:].all() and diagonal[-1]
        self.takes_mass = bool(is_implicit and self.parts[0].ends_on_a_stage)
        self.jacobian_use = "exact, new at each step" if diagonal.any() else "none"
        if np.abs(self.amplification(STIFF)) > 1:
            self.limited_by = ("whole",)

    def amplification(self, z: Rate) -> Rate:
        """Return the factor by which a step multiplies the solution of y' = (z/dt) y."""
        return self._factor(z)

    @property
    def takes_storage(self) -> bool:  # type: ignore[override]
        """Whether it is stiffly accurate, and so can solve a model with a storage."""
        return self.takes_mass

    @property
    def damps_stiff_modes(self) -> bool:
        """Whether it is stiffly accurate, and a step all but removes a stiff mode."""
        return self.takes_mass and bool(np.abs(self.amplification(STIFF)) < 1e-3)


class IMEXTableau(RungeKutta):
    """An implicit-explicit Runge-Kutta method, given by a pair of Butcher tableaux.

    Entries are numbers, or strings such as ``"1/3"``, and rows may leave out trailing zeros. Each
    part is evaluated at the times given by the row sums of its own matrix.

    Parameters
    ----------
    explicit_a, explicit_b : matrix, vector
        The explicit method, by default for the reactions. Its matrix is strictly lower triangular.
    implicit_a, implicit_b : matrix, vector
        The implicit method, by default for the transport. Its matrix is lower triangular.
    order : int
        The order of the method. All order conditions up to it are checked, coupling ones included.
    embedded_b, embedded_order : optional
        The weights, for both parts, and the lower order of an embedded method, which make adaptive
        steps possible.
    dense : matrix, optional
        A continuous extension, as for `ButcherTableau`.
    name : str
        The name in tables and plots.
    """

    needs_parts = True
    limited_by = ("explicit",)
    jacobian_use = "exact, of the diffusion"
    _highest_order = 7  # the number of conditions grows tenfold every two orders

    def __init__(
        self,
        explicit_a: Rows,
        explicit_b: Entries,
        implicit_a: Rows,
        implicit_b: Entries,
        order: int,
        embedded_b: Entries | None = None,
        embedded_order: int | None = None,
        dense: Rows | None = None,
        name: str = "imex",
    ) -> None:
        self.name, self.stages = str(name), len(checks.listed(explicit_b, "explicit_b"))
        self.parts = [
            self._part("explicit_", explicit_a, explicit_b),
            self._part("implicit_", implicit_a, implicit_b),
        ]
        (_, self.explicit_a, self.explicit_b), (_, self.implicit_a, self.implicit_b) = self.parts
        for part in self.parts:
            if part.leaves_the_step:
                raise InputError(
                    f"the row sums of {part.prefix}a must lie from 0 to 1, whatever the order, "
                    "since a system is never evaluated outside its time span"
                )
        self._check_and_complete(order, embedded_b, embedded_order, dense)

    def amplification(self, explicit: Rate, implicit: Rate) -> Rate:
        """Return the factor by which a step multiplies y in y' = (explicit + implicit) y / dt."""
        return self._factor(explicit, implicit)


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


class _Tree(NamedTuple):
    """A tree below its root: its size, its density, its value at each stage, and its formula."""

    size: int
    density: int
    stages: Array
    formula: str

    def as_branch(self, matrix: Array, name: str, of_row_sums: str) -> _Tree:
        written = f"({name} @ ({self.formula}))" if self.formula else of_row_sums
        return self._replace(stages=matrix @ self.stages, formula=written)


def _trees(edges: Callable[[bool], list[Edge]], stages: int, order: int) -> Iterator[_Tree]:
    branches: list[tuple[_Tree, _Tree]] = []  # each among siblings, and as an only child

    def forests(size: int, first: int) -> Iterator[list[tuple[_Tree, _Tree]]]:
        if size == 0:
            yield []
        for index in range(first, len(branches)):
            if (own := branches[index][0].size) <= size:
                yield from ([branches[index], *others] for others in forests(size - own, index))

    for size in range(1, order + 1):
        for forest in list(forests(size - 1, 0)):
            children = [branch[len(forest) == 1] for branch in forest]
            density = size * int(np.prod([child.density for child in children]))
            values = np.prod([np.ones(stages), *(child.stages for child in children)], axis=0)
            yield (tree := _Tree(size, density, values, " * ".join(c.formula for c in children)))
            for among, alone in zip(edges(False), edges(True), strict=True):
                branches.append((tree.as_branch(*among), tree.as_branch(*alone)))
