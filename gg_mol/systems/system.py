"""A system of ODEs: all that an integrator knows."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array, Indices
from gg_mol.description.lowering.layout import Layout
from gg_mol.errors import InputError
from gg_mol.expressions.switches import Features
from gg_mol.systems.arrays import ArrayBackend
from gg_mol.systems.meter import JACOBIANS, RHS, Window, new_counts
from gg_mol.systems.operators import Backend
from gg_mol.systems.pde import PDE, Probes

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear import bordered
    from gg_mol.linear.null_spaces import Constraints
    from gg_mol.systems.solvers import GridSolver

Callback = Callable[[float, Array], ArrayLike]
Matrix: TypeAlias = "ArrayLike | sparse.sparray"
Jacobian: TypeAlias = "Matrix | Callable[[float, Array], Matrix]"


class System:
    """The initial value problem ``mass y' = rhs(t, y)``.

    Parameters
    ----------
    rhs : callable or None
        ``rhs(t, y)`` returns the derivative. May be None if the two parts are given.
    y0 : array_like
    t_span : (float, float)
    jacobian : callable or matrix, optional
        ``jacobian(t, y)`` returns a dense or sparse matrix. Without it, differences are used.
    sparsity : matrix, optional
        Not zero wherever the Jacobian can be. It makes differences cheap, and gives the band.
    explicit, implicit : callable, optional
        Two parts that add up to `rhs`, for the IMEX methods.
    implicit_jacobian : callable or matrix, optional
        The Jacobian of the implicit part.
    mass : matrix, or its diagonal, optional
        Constant; by default the identity. If it is singular, the constraints must be of index 1,
        and the unknowns that they determine are only a guess in `y0`. The method must support it.

    Attributes
    ----------
    fields : tuple of str
        The names of the unknowns in each cell; empty unless the system comes from `discretize`.
    parts : (System, System) or None
        The explicit and the implicit part.
    mass : scipy.sparse.csc_array or None
        None for the identity.
    has_storage : bool
        If so, it comes from a model with a storage, and means ``stored(t, y)' = rhs(t, y)``.
    layout : Layout
        Where each field lies in a state.
    pde : PDE or None
        What it discretizes; None for callables.
    """

    fields: tuple[str, ...] = ()
    parts: tuple[System, System] | None = None
    mass: sparse.csc_array | None = None
    layout: Layout
    pde: PDE | None
    null_spaces: Constraints  # of the mass, if there is one
    solver: GridSolver | None = None  # of its linear systems, if it lives on a grid
    has_storage = False
    is_autonomous = False
    is_linear = False
    can_be_steep = True
    may_oscillate = False
    pace = math.inf  # in a view for a run: the longest first step
    legs: Array | None = None  # likewise: the rows (end, window) of `breakpoints.legs`

    def __init__(
        self,
        rhs: Callback | None,
        y0: ArrayLike,
        t_span: tuple[float, float],
        jacobian: Jacobian | None = None,
        sparsity: Matrix | None = None,
        *,
        explicit: Callback | None = None,
        implicit: Callback | None = None,
        implicit_jacobian: Jacobian | None = None,
        mass: Matrix | None = None,
    ) -> None:
        y0 = checks.vector(checks.listed(y0, "y0"), "y0")
        self._begin(y0, checks.interval(t_span, "t_span"), Layout((), len(y0)))
        if any(given is not None for given in (explicit, implicit, implicit_jacobian)):
            if not (callable(explicit) and callable(implicit)):
                raise InputError("explicit and implicit must be given together, as callables")
            first = System(explicit, self.y0, t_span)
            second = System(implicit, self.y0, t_span, implicit_jacobian, sparsity)
            self.parts = (first, second)
            if rhs is None:
                rhs = lambda t, y: first.rhs(t, y) + second.rhs(t, y)  # noqa: E731
        if not callable(rhs):
            raise InputError(f"rhs must be a callable of (t, y), not {checks.quoted(rhs)}")
        self._rhs_callback = rhs
        self._pattern = None if sparsity is None else self._as_pattern(sparsity)
        if jacobian is not None and not callable(jacobian):
            constant = self._as_matrix(jacobian, "jacobian")
            jacobian = lambda t, y: constant  # noqa: E731
        self._jacobian_callback = jacobian
        if mass is not None:
            self._adopt_mass(mass)

    def _adopt_mass(self, given: Matrix) -> None:
        from scipy import sparse

        from gg_mol.linear.null_spaces import constraints_of

        if callable(given):
            raise InputError("mass must be a constant matrix. A Model's capacity may vary")
        is_flat = isinstance(given, list | tuple) and all(map(np.isscalar, given))
        if is_flat or getattr(given, "ndim", 2) == 1:
            given = sparse.diags_array(checks.vector(given, "the diagonal of mass"))
        mass = self._as_matrix(given, "mass")
        mass.eliminate_zeros()
        if not np.isfinite(mass.data).all():
            raise InputError("mass must be finite")
        if (mass != sparse.eye_array(self.size)).nnz:
            self.mass, self.null_spaces = mass, constraints_of(mass)

    def _begin(self, y0: Array, t_span: tuple[float, float], layout: Layout) -> None:
        self.y0, self.t_span, self.size = y0, t_span, len(y0)
        self.counts = new_counts()
        self.window: Window = (-math.inf, math.inf)
        self.origin, self.layout, self.pde = 0.0, layout, None

    def backend(self) -> Backend:
        """Return what gives gg_mol's own methods the `Operator` and the `Space` of this system."""
        return ArrayBackend(self.layout)

    def rhs(self, t: float, y: ArrayLike) -> Array:
        """Return the derivative at (t, y), as a new array."""
        return self._counted_rhs(self.origin + t, self._as_state(y))

    def buffered(self) -> tuple[Array, Array, Callable[[float], object]]:
        """Return a state, room for its derivative, and a function of t that works that out.

        This is the quickest way to the right-hand side, for a solver that calls it from C.
        """
        y, rates = np.empty((2, self.size))
        return y, rates, lambda t: np.copyto(rates, self.rhs(t, y))

    def _counted_rhs(self, t: float, y: Array) -> Array:
        self.counts[RHS] += 1
        return self._rhs(self.clamped(t), y)

    def jacobian(self, t: float, y: ArrayLike) -> sparse.csc_array:
        """Return the Jacobian at (t, y), as a new sparse array."""
        return _written_out(self._counted_jacobian(t, y))

    def derivative(self, t: float, y: ArrayLike) -> bordered.Matrix:
        """Return the Jacobian; if the system `is_bordered`, in a form that is never dense."""
        return self._counted_jacobian(t, y) if self.is_bordered else self.jacobian(t, y)

    def _counted_jacobian(self, t: float, y: ArrayLike) -> bordered.Matrix:
        self.counts[JACOBIANS] += 1
        return self._jacobian(self.clamped(self.origin + t), self._as_state(y))

    def stored(self, t: float, y: ArrayLike) -> Array:
        """Return the amounts whose derivative `rhs` is."""
        state = self._as_state(y)
        return state.copy() if self.mass is None else self.mass @ state

    def storage_jacobian(self, t: float, y: ArrayLike) -> sparse.csc_array:
        """Return the Jacobian of `stored`, as a new sparse array."""
        return _written_out(self.storage_derivative(t, y))

    def storage_derivative(self, t: float, y: ArrayLike) -> bordered.Matrix:
        """Return that in the form of `derivative`."""
        from scipy import sparse

        return sparse.eye_array(self.size, format="csc") if self.mass is None else self.mass.copy()

    def time_derivative(self, t: float, y: ArrayLike, dt: float | None = None) -> Array:
        """Return df/dt at (t, y), which is exact for a system from a Problem.

        For callables it comes from differences within the coming step `dt`, which is by default a
        hundredth of the time span.
        """
        from gg_mol.systems import differences

        now = self.clamped(self.origin + t)
        if dt is None:
            dt, end = (self.t_span[1] - self.t_span[0]) / 100, min(self.t_span[1], self.window[1])
            dt = dt if now + dt / 100 < end else -dt
        return differences.time_derivative(self._counted_rhs, now, self._as_state(y), dt)

    @property
    def sparsity(self) -> sparse.csc_array | None:
        """Ones wherever the Jacobian can be other than zero, if that is known."""
        return self._pattern

    @property
    def is_bordered(self) -> bool:
        """Whether it comes from a model with lumped unknowns, integrals or boundary values."""
        return False

    @property
    def has_given_derivatives(self) -> bool:
        """Whether a user supplied the Jacobian or its pattern, which may then be wrong."""
        return self._jacobian_callback is not None or self._pattern is not None

    def for_run(self, counts: Indices, window: Window, origin: float = 0.0) -> Self:
        """Return a view that adds its work to `counts`, and is evaluated only within `window`.

        The times that it is called with count from `origin`.
        """
        view = self.__copy__()
        view.counts, view.window, view.origin = counts, window, origin
        if parts := vars(self).get("parts"):  # those that are made on demand follow by themselves
            view.parts = (
                parts[0].for_run(counts, window, origin),
                parts[1].for_run(counts, window, origin),
            )
        return view

    def solved_by(self, solver: GridSolver) -> Self:
        """Return a view with another solver of its linear systems."""
        view = self.__copy__()
        view.solver = solver
        vars(view).pop("parts", None)  # on a grid they are made on demand
        return view

    @property
    def implicit(self) -> tuple[str, ...]:
        """The terms of a Problem that make up the second of the `parts`; none for callables."""
        return ()

    def split_by(self, implicit: tuple[str, ...]) -> Self:
        """Return a view whose implicit part has some of reaction, diffusion and advection."""
        raise InputError("implicit names the terms of a Problem. A System has its own two parts")

    def alone(self, part: int) -> System:
        """Return the explicit (0) or the implicit (1) part as a system whose other part is zero."""
        from scipy import sparse

        assert self.parts
        zero = sparse.csc_array((self.size,) * 2)
        nothing = System(lambda t, y: np.zeros(self.size), self.y0, self.t_span, zero)
        nothing.is_linear, twin = True, copy.copy(self.parts[part])
        twin.parts = (nothing, self.parts[1]) if part else (self.parts[0], nothing)
        return twin

    def guarded(self) -> System:
        """Return the system that a run solves: there, a root takes 0 for what is just below 0."""
        return self

    def clamped(self, t: float) -> float:
        """Move `t` into the window, which a stage time can miss by round-off."""
        return float(min(max(float(t), self.window[0]), self.window[1]))

    def features_in_time(self) -> Features:
        """Return where the equations switch or rise suddenly, as far as that can be known."""
        return Features()

    def corners(self, only_jumps: bool = False) -> Array:
        """Return the times in order at which data in the equations bend or jump."""
        return np.empty(0)

    def label(self, index: int) -> str:
        """Name an unknown in a message."""
        return f"y[{index}]"

    def fault(self, t: float, y: Array) -> str | None:
        """Say why the equations make no sense at a state, if that is known."""
        return None

    def check(self, probes: Probes) -> None:
        """Raise InputError if some states solve the system, but not the problem behind it."""

    def oscillation(self, times: Array, states: Array) -> str | None:
        """Say why some states may have wiggles that the equations do not, if that is known."""
        return None

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__ = vars(self).copy()
        return twin

    def _rhs(self, t: float, y: Array) -> Array:
        # Copies on both sides: the callback may write into its argument, or reuse its result.
        result = np.array(self._rhs_callback(t, y.copy()), ndmin=1)
        if result.shape != y.shape or result.dtype.kind not in "iuf":
            raise InputError(
                f"rhs must return real numbers of shape {y.shape}, but returned shape "
                f"{result.shape} of type {result.dtype}"
            )
        return result.astype(float, copy=False)

    def _jacobian(self, t: float, y: Array) -> bordered.Matrix:
        from gg_mol.systems import differences

        if self._jacobian_callback is not None:
            return self._as_matrix(self._jacobian_callback(t, y.copy()), "jacobian")
        if self._pattern is None:
            return differences.dense_jacobian(self._counted_rhs, t, y)
        return self._grouped(self._counted_rhs, t, y)

    @functools.cached_property
    def _grouped(self) -> Callable[..., sparse.csc_array]:
        from gg_mol.systems import differences

        return differences.GroupedJacobian(self._pattern)

    def _as_state(self, y: ArrayLike) -> Array:
        state = np.ascontiguousarray(y, dtype=float)
        if state.shape != self.y0.shape:
            raise InputError(f"y must have shape {self.y0.shape}, not {state.shape}")
        return state

    def _as_matrix(self, given: Matrix, what: str) -> sparse.csc_array:
        from scipy import sparse

        try:
            found: sparse.sparray = (
                given if sparse.issparse(given) else np.array(given, float, ndmin=2)
            )
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a matrix, not {checks.quoted(given)}") from None
        if found.shape != (self.size, self.size):
            raise InputError(f"{what} must have shape {(self.size,) * 2}, not {found.shape}")
        matrix = sparse.csc_array(found, dtype=float, copy=True)
        matrix.sum_duplicates()
        return matrix

    def _as_pattern(self, given: Matrix) -> sparse.csc_array:
        pattern = self._as_matrix(given, "sparsity")
        pattern.data[:] = 1
        return pattern


def _written_out(matrix: bordered.Matrix) -> sparse.csc_array:
    return matrix.written_out() if hasattr(matrix, "written_out") else matrix
