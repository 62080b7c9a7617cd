"""The conservative finite-volume system of a Problem."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.kernels import Bound, Kernel
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.mesh import Domain
from gg_mol.description.problem import Problem, lowered_snapshot
from gg_mol.description.schemes import TERMS
from gg_mol.discretization import assembly, mean_constraint, well_posedness
from gg_mol.discretization.assembly import Matrix
from gg_mol.discretization.compiled import CompiledBackend
from gg_mol.discretization.matrices import Columns
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.discretization.sweep import DiscreteEquations
from gg_mol.errors import InputError
from gg_mol.systems.differences import Function
from gg_mol.systems.operators import RHS, Backend, RunContext, States
from gg_mol.systems.pde import Probes
from gg_mol.systems.solvers import GridSolver
from gg_mol.systems.system import System

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear.arrays import bordered

T = TypeVar("T")
_MOST_KEPT = 50_000  # unknowns; past that, a new workspace costs little, and memory counts


class _Split(NamedTuple):
    """The `terms` of its problem that a system has, and the `implicit` ones; None in a part."""

    terms: tuple[str, ...]
    implicit: tuple[str, ...] | None


def discretize(problem: Problem) -> System:
    """Return the system of ODEs for the cell averages of a problem.

    Use it to get the right-hand side and the Jacobian for a solver or an analysis of your own.

    Parameters
    ----------
    problem : Problem

    Returns
    -------
    System
        It has ``y0``, ``t_span``, ``rhs(t, y)`` and ``jacobian(t, y)``. Its ``parts`` are the
        explicit and the implicit terms, by default the reactions and the transport.

    Notes
    -----
    The unknowns are ordered cell by cell, and on a grid along y first. So on a mesh the Jacobian is
    block tridiagonal, with corner blocks for periodic boundaries and two more diagonals for a
    limiter. It is exact, except that an infinite derivative counts as 0, and its sparsity pattern
    is the same at every state.

    Each right-hand side is divided by its capacity. An algebraic field has a zero on the diagonal
    of ``mass`` instead, and its first guess in ``y0``. With a storage, the right-hand side is the
    time derivative of ``stored(t, y)``, not of y.

    Lumped unknowns come after the cells. They and the integrals add rows and columns to the
    Jacobian, whose pattern may then vary. An integral in a field's own term makes it dense.

    Examples
    --------
    >>> model, mesh = gg.Model(diffusivity={"u": 1}), gg.Mesh.uniform(0, 3, 3)
    >>> system = gg.discretize(gg.Problem(model, mesh, {"u": 1}, (0, 1)))
    >>> system.jacobian(0, system.y0).toarray()
    array([[-1.,  1.,  0.],
           [ 1., -2.,  1.],
           [ 0.,  1., -1.]])
    """
    checks.instance(problem, Problem, "problem")
    if isinstance(problem.mesh, Domain):
        raise InputError(
            "this needs cells, and a Domain has none. Give the problem a Mesh or a Grid"
        )
    pde = DiscretePDE.of(*lowered_snapshot(problem))
    pde.y0 = checks.vector(pde.y0, "y0")  # the user's own copy: the problem keeps the other
    well_posedness.refuse_ineffective_conditions(pde)
    return _system_of(pde.with_equations(pde.equations.unguarded))


def system_of(lowered: Lowered, snapshot: Problem) -> System:
    """Discretize a lowered problem. Results will hold the `snapshot` that goes with it."""
    well_posedness.refuse_ineffective_conditions(pde := DiscretePDE.of(lowered, snapshot))
    if not pde.equations.all_algebraic:  # those are checked once they are consistent
        _refuse_ill_posed(pde, lowered.t_span[0], pde.y0)
    return _system_of(pde)


def _refuse_ill_posed(pde: DiscretePDE, t: float, y: Array) -> None:
    if cause := well_posedness.ill_posedness(pde, t, y):
        raise InputError(cause)


def _system_of(pde: DiscretePDE, split: _Split | None = None) -> FiniteVolumeSystem:
    if pde.equations.pure_neumann_fields and (fields := mean_constraint.floating_fields(pde)):
        return PureNeumannSystem(pde, split, fields)
    return FiniteVolumeSystem(pde, split)


def _rebuilt(problem: Problem, split: _Split, y0: Array, is_guarded: bool) -> System:
    """Rebuild a system, or a part of one, that was pickled or copied."""
    pde = DiscretePDE.of(*lowered_snapshot(problem))
    equations = pde.equations if is_guarded else pde.equations.unguarded
    is_whole = split.terms == TERMS and split.implicit is not None
    pde = pde.with_equations(equations if is_whole else equations.only(split.terms))
    system = _system_of(pde, split) if is_whole else FiniteVolumeSystem(pde, split)
    system.y0 = y0
    return system


class FiniteVolumeSystem(System):
    """A System whose right-hand side and Jacobian are compiled kernels."""

    pde: DiscretePDE

    def __init__(self, pde: DiscretePDE, split: _Split | None = None) -> None:
        layout, equations = pde.lowered.layout, pde.equations
        self._describe(pde.y0, pde.lowered.t_span, layout, pde)
        self.discrete, self.problem, self.is_linear = pde.discrete, pde.problem, equations.is_linear
        self._split = split or _Split(TERMS, pde.lowered.structure.implicit)
        self.implicit = self._split.implicit or ()
        # Each thread takes a workspace of its own from these, and puts it back.
        self._spare_rhs: list[Bound[None]] = []
        self._spare_linearizations: list[tuple[Array, Matrix, Array | None, Callable]] = []
        if layout.shape[1:]:
            self.solver = GridSolver("multigrid", pde)
        if equations.stored:
            self.has_storage = True
            self._amounts = FiniteVolumeSystem(pde.with_equations(equations.amounts))
        if algebraic := equations.all_algebraic:
            self._set_mass(layout.repeated(np.isin(range(layout.groups), algebraic, invert=True)))

    def compiled_backend(self) -> Backend | None:
        return CompiledBackend(self.discrete.space)

    def compiled_rhs(
        self, context: RunContext, y: Array, rates: Array
    ) -> Callable[[float], object] | None:
        context = context._replace(window=np.asarray(context.window, float))
        states = self.discrete.space.new(2)
        return _counted_rhs.bound(self.discrete, context, states, y, rates).of_number()

    def _part(self, part: int, implicit: tuple[str, ...] | None) -> System:
        """Return the explicit (0) or the implicit (1) terms, with `implicit` as their own split."""
        terms = self.implicit if part else {*TERMS} - {*self.implicit}
        split = _Split(tuple(term for term in self._split.terms if term in terms), implicit)
        return FiniteVolumeSystem(self.pde.with_equations(self.pde.equations.only(terms)), split)

    @functools.cached_property
    def parts(self) -> tuple[System, System] | None:  # type: ignore[override]
        if self.has_storage or self._split.implicit is None:
            return None
        return self._part(0, None), self._part(1, None)

    def split_by(self, implicit: tuple[str, ...]) -> System:
        if implicit == self._split.implicit:
            return self
        return _system_of(self.pde, self._split._replace(implicit=implicit))

    def alone(self, part: int) -> System:
        return self._part(part, self.pde.lowered.structure.implicit)

    def stored(self, t: float, y: ArrayLike) -> Array:
        return self._amounts.rhs(t, y) if self.has_storage else super().stored(t, y)

    def storage_derivative(self, t: float, y: ArrayLike) -> bordered.Matrix:
        if not self.has_storage:
            return super().storage_derivative(t, y)
        return self._amounts.derivative(t, y)

    @property
    def _is_guarded(self) -> bool:
        return self.pde.equations.unguarded is not self.pde.equations

    def with_guarded_roots(self) -> System:
        whole = self.pde.lowered.structure.equations
        if self._is_guarded or whole.unguarded is whole:
            return self
        twin = _rebuilt(self.problem, self._split, self.y0, is_guarded=True)
        twin.t_span = self.t_span
        return twin

    def why_invalid(self, t: float, y: Array) -> str | None:
        return well_posedness.failure_cause(self.pde, t, y)

    def check(self, probes: Probes) -> None:
        if well_posedness.may_diffuse_backwards(self.pde.equations):
            times, states = probes()
            for t, y in zip(times[::-5][::-1], states[::-5][::-1], strict=True):
                _refuse_ill_posed(self.pde, t, y)

    @property
    def sparsity(self) -> sparse.csc_array:
        return self._columns.ones()

    def _rhs(self, t: float, y: Array) -> Array:
        try:
            evaluate = self._spare_rhs.pop()
        except IndexError:
            evaluate = _rhs_by_cell.bound(self.discrete, self.discrete.space.new(2))
        evaluate.on_vectors(t, y, out := np.empty(self.size))
        if self.size < _MOST_KEPT:
            self._spare_rhs.append(evaluate)
        return out

    def _jacobian(self, t: float, y: Array, rhs: Function) -> bordered.Matrix:
        return self._linearized(t, y, lambda matrix, dfdt: self._columns.filled(matrix))

    def _time_derivative(self, t: float, y: Array, dt: float, rhs: Function) -> Array:
        if self.is_autonomous:
            return np.zeros(self.size)
        return self._linearized(t, y, lambda matrix, dfdt: np.array(dfdt))

    def _linearized(self, t: float, y: Array, read: Callable[[Matrix, Array | None], T]) -> T:
        """Return what `read` makes of the Jacobian and df/dt, whose workspace is then reused."""
        try:
            state, matrix, dfdt, fill = self._spare_linearizations.pop()
        except IndexError:
            state, matrix = np.empty(self.size), self.discrete.new_matrix()
            dfdt = None if self.is_autonomous else np.empty(self.size)
            arguments = self.discrete, self.discrete.space.new(2), state, matrix, dfdt
            fill = _linearize_by_cell.bound(*arguments).of_number()
        state[:] = y
        fill(t)
        result = read(matrix, dfdt)
        self._spare_linearizations.append((state, matrix, dfdt, fill))
        return result

    @functools.cached_property
    def _columns(self) -> Columns:
        return self.discrete.columns()

    def __reduce__(self) -> tuple[Callable[..., System], tuple[object, ...]]:
        # Kernel addresses mean nothing in another process.
        return _rebuilt, (self.problem, self._split, self.y0, self._is_guarded)


class PureNeumannSystem(FiniteVolumeSystem):
    """A system with a `MeanConstraint`, whose full rows only the solvers on arrays can take."""

    def __init__(self, pde: DiscretePDE, split: _Split | None, fields: list[int]) -> None:
        super().__init__(pde, split)
        self._plain = FiniteVolumeSystem(pde)
        self._constraint = mean_constraint.MeanConstraint(pde, fields, self._plain)

    compiled_backend, compiled_rhs = System.compiled_backend, System.compiled_rhs

    @property
    def sparsity(self) -> sparse.csc_array:
        pattern: sparse.csc_array = self._constraint.added_to(self._plain.sparsity)
        pattern.data[:] = 1
        return pattern

    def _rhs(self, t: float, y: Array) -> Array:
        return super()._rhs(t, y) + self._constraint.penalty(y)

    def _jacobian(self, t: float, y: Array, rhs: Function) -> bordered.Matrix:
        return self._constraint.added_to(super()._jacobian(t, y, rhs))

    def check(self, probes: Probes) -> None:
        super().check(probes)
        self._constraint.check(*probes())


@Kernel
def _rhs_by_cell(
    discrete: DiscreteEquations, states: States, t: float, y: Array, out: Array
) -> None:
    discrete.space.pack(y, states[0])
    assembly.right_hand_side(discrete, t, states[0], states[1])
    discrete.space.unpack(states[1], out)


@Kernel
def _counted_rhs(
    discrete: DiscreteEquations, context: RunContext, states: States, y: Array, out: Array, t: float
) -> None:
    context.note(RHS)
    _rhs_by_cell.function(discrete, states, context.clamped(t), y, out)


@Kernel
def _linearize_by_cell(
    discrete: DiscreteEquations,
    states: States,
    y: Array,
    matrix: Matrix,
    dfdt: Array | None,
    t: float,
) -> None:
    discrete.space.pack(y, states[0])
    assembly.linearize(discrete, t, states[0], matrix, None if dfdt is None else states[1])
    if dfdt is not None:
        discrete.space.unpack(states[1], dfdt)
