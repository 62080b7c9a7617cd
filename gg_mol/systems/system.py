"""A system of ODEs: all that an integrator knows of the equations.

It holds nothing of any run. A run's clock, counts and window are in its `SystemView`.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array, Indices
from gg_mol.description.lowering.layout import Layout
from gg_mol.errors import InputError
from gg_mol.expressions.switches import Features
from gg_mol.systems import differences
from gg_mol.systems.differences import Function
from gg_mol.systems.operators import Backend, RunContext
from gg_mol.systems.pde import Probes

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.discretization.pde import DiscretePDE
    from gg_mol.linear.arrays import bordered
    from gg_mol.linear.arrays.spectra import Constraints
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
    pde : DiscretePDE or None
        What it discretizes; None for callables.
    """

    parts: tuple[System, System] | None = None
    mass: sparse.csc_array | None = None
    null_spaces: Constraints  # of the mass, if there is one
    solver: GridSolver | None = None  # of its linear systems, if it lives on a grid
    implicit: tuple[str, ...] = ()  # the terms of a Problem that make up the second of the parts
    has_storage = is_linear = False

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
        self._describe(y0, checks.interval(t_span, "t_span"), Layout((), len(y0)), None)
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
        self._pattern = None if sparsity is None else self._as_matrix(sparsity, "sparsity")
        if self._pattern is not None:
            self._pattern.data[:] = 1
        if jacobian is not None and not callable(jacobian):
            constant = self._as_matrix(jacobian, "jacobian")
            jacobian = lambda t, y: constant  # noqa: E731
        self._jacobian_callback = jacobian
        if mass is not None:
            self._set_mass(mass)

    def _set_mass(self, given: Matrix) -> None:
        from scipy import sparse

        from gg_mol.linear.arrays.spectra import constraints_of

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

    def _describe(
        self, y0: Array, t_span: tuple[float, float], layout: Layout, pde: DiscretePDE | None
    ) -> None:
        self.y0, self.t_span, self.layout, self.pde = y0, t_span, layout, pde
        self.size, self.fields = len(y0), layout.fields
        self.is_autonomous = pde.equations.is_autonomous if pde else False
        self.can_be_steep = pde.equations.can_be_steep if pde else True

    def rhs(self, t: float, y: ArrayLike) -> Array:
        """Return the derivative at (t, y), as a new array."""
        return self._rhs(float(t), self._as_state(y))

    def jacobian(self, t: float, y: ArrayLike) -> sparse.csc_array:
        """Return the Jacobian at (t, y), as a new sparse array."""
        return _as_sparse(self.derivative(t, y))

    def derivative(self, t: float, y: ArrayLike) -> bordered.Matrix:
        """Return the Jacobian; if the system `is_bordered`, in a form that is never dense."""
        return self._jacobian(float(t), self._as_state(y), self._rhs)

    def stored(self, t: float, y: ArrayLike) -> Array:
        """Return the amounts whose derivative `rhs` is."""
        state = self._as_state(y)
        return state.copy() if self.mass is None else self.mass @ state

    def storage_jacobian(self, t: float, y: ArrayLike) -> sparse.csc_array:
        """Return the Jacobian of `stored`, as a new sparse array."""
        return _as_sparse(self.storage_derivative(t, y))

    def storage_derivative(self, t: float, y: ArrayLike) -> bordered.Matrix:
        """Return the Jacobian of `stored` in the form that `derivative` uses."""
        from scipy import sparse

        return sparse.eye_array(self.size, format="csc") if self.mass is None else self.mass.copy()

    def time_derivative(self, t: float, y: ArrayLike, dt: float | None = None) -> Array:
        """Return df/dt at (t, y), which is exact for a system from a Problem.

        For callables it comes from differences within the coming step `dt`, which is by default a
        hundredth of the time span.
        """
        dt = self._usual_step(t) if dt is None else dt
        return self._time_derivative(float(t), self._as_state(y), dt, self._rhs)

    def _usual_step(self, t: float, latest: float = math.inf) -> float:
        """Return a hundredth of the span, backwards if differences would pass the end."""
        dt = (self.t_span[1] - self.t_span[0]) / 100
        return dt if t + dt / 100 < min(self.t_span[1], latest) else -dt

    @property
    def sparsity(self) -> sparse.csc_array | None:
        """Ones wherever the Jacobian can be other than zero, if that is known."""
        return self._pattern

    @property
    def is_bordered(self) -> bool:
        """Whether it comes from a model with lumped unknowns, integrals or boundary values."""
        return bool(self.pde and self.pde.equations.scalars)

    @property
    def has_given_derivatives(self) -> bool:
        """Whether a user supplied the Jacobian or its pattern, which may then be wrong."""
        return not self.pde and (self._jacobian_callback is not None or self._pattern is not None)

    def split_by(self, implicit: tuple[str, ...]) -> System:
        """Return the system whose implicit part has some of reaction, diffusion and advection."""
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

    def with_guarded_roots(self) -> System:
        """Return the system that a run solves, in which a slightly negative radicand is 0."""
        return self

    def compiled_backend(self) -> Backend | None:
        return None

    def compiled_rhs(
        self, context: RunContext, y: Array, rates: Array
    ) -> Callable[[float], object] | None:
        """Return a kernel of t that fills in the `rates` at `y`, if there is one."""
        return None

    def features_in_time(self) -> Features:
        return self.pde.features_in_time(self.t_span) if self.pde else Features()

    def corners(self, only_jumps: bool = False) -> Array:
        """Return the times in order at which data in the equations bend or jump."""
        return self.pde.corners(only_jumps) if self.pde else np.empty(0)

    def label(self, index: int) -> str:
        return self.pde.label(*self.layout.place(index)) if self.pde else f"y[{index}]"

    def why_invalid(self, t: float, y: Array) -> str | None:
        """Say why the equations make no sense at a state, as with a negative diffusivity."""
        return None

    def check(self, probes: Probes) -> None:
        """Raise InputError if some states solve the system, but not the problem behind it."""

    def _rhs(self, t: float, y: Array) -> Array:
        # Copies on both sides: the callback may write into its argument, or reuse its result.
        result = np.array(self._rhs_callback(t, y.copy()), ndmin=1)
        if result.shape != y.shape or result.dtype.kind not in "iuf":
            raise InputError(
                f"rhs must return real numbers of shape {y.shape}, but returned shape "
                f"{result.shape} of type {result.dtype}"
            )
        return result.astype(float, copy=False)

    # In these two, `rhs` is what differences evaluate, so that a run can count those calls.

    def _jacobian(self, t: float, y: Array, rhs: Function) -> bordered.Matrix:
        if self._jacobian_callback is not None:
            return self._as_matrix(self._jacobian_callback(t, y.copy()), "jacobian")
        if self._pattern is None:
            return differences.dense_jacobian(rhs, t, y)
        return differences.grouped_jacobian(rhs, t, y, self._pattern, self._column_groups)

    def _time_derivative(self, t: float, y: Array, dt: float, rhs: Function) -> Array:
        return differences.time_derivative(rhs, t, y, dt)

    @functools.cached_property
    def _column_groups(self) -> Indices:
        return differences.column_groups(self._pattern)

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


def _as_sparse(matrix: bordered.Matrix) -> sparse.csc_array:
    return matrix.written_out() if hasattr(matrix, "written_out") else matrix
