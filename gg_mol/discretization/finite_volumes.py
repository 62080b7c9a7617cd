"""The conservative finite-volume system of a Problem."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.kernels import Bound, Kernel
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.problem import Problem, lowered_snapshot
from gg_mol.description.schemes import TERMS
from gg_mol.discretization import assembly, faults, levels
from gg_mol.discretization.assembly import Columns, Discrete, Matrix
from gg_mol.discretization.compiled import CompiledBackend
from gg_mol.discretization.idle_conditions import refuse_idle_conditions
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.discretization.posedness import ill_posedness, may_diffuse_backwards
from gg_mol.errors import InputError
from gg_mol.expressions.switches import Features
from gg_mol.systems.meter import RHS, Meter
from gg_mol.systems.operators import Backend, States
from gg_mol.systems.pde import Probes
from gg_mol.systems.solvers import GridSolver
from gg_mol.systems.system import System

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear import bordered

T = TypeVar("T")
_MOST_KEPT = 50_000  # unknowns; past that, new room for a call costs little, and memory counts


class _Share(NamedTuple):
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
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {checks.quoted(problem)}")
    pde = DiscretePDE.of(*lowered_snapshot(problem))
    pde.y0 = checks.vector(pde.y0, "y0")  # the user's own copy: the problem keeps the other
    refuse_idle_conditions(pde)
    return _system_of(pde.with_equations(pde.equations.as_typed))


def system_of(lowered: Lowered, snapshot: Problem) -> System:
    """Discretize a lowered problem. Results will hold the `snapshot` that goes with it."""
    refuse_idle_conditions(pde := DiscretePDE.of(lowered, snapshot))
    if not pde.equations.all_algebraic:  # those are checked once they are consistent
        _refuse_ill_posed(pde, lowered.t_span[0], pde.y0)
    return _system_of(pde)


def _refuse_ill_posed(pde: DiscretePDE, t: float, y: Array) -> None:
    if cause := ill_posedness(pde, t, y):
        raise InputError(cause)


def _system_of(pde: DiscretePDE) -> FiniteVolumeSystem:
    if pde.equations.without_level and (fields := levels.floating(pde)):
        return LevelledSystem(pde, fields)
    return FiniteVolumeSystem(pde)


def _rebuilt(problem: Problem, share: _Share, y0: Array, is_guarded: bool) -> System:
    """Make again what was pickled or copied: a system, or a part of it."""
    pde = DiscretePDE.of(*lowered_snapshot(problem))
    system = _system_of(pde if is_guarded else pde.with_equations(pde.equations.as_typed))
    system = (
        system if share.terms == TERMS and share.implicit is not None else system.only(share.terms)
    )
    system.y0, system._share = y0, share
    return system


class _Linearization(NamedTuple):
    """Room for a state and its derivatives, and the function of t that fills them in."""

    state: Array
    matrix: Matrix
    dfdt: Array | None
    fill: Callable[[float], object]


class FiniteVolumeSystem(System):
    """A System whose right-hand side and Jacobian are compiled kernels."""

    pde: DiscretePDE
    has_given_derivatives = False

    def __init__(self, pde: DiscretePDE) -> None:
        layout, equations = pde.lowered.layout, pde.equations
        self._begin(pde.y0, pde.lowered.t_span, layout)
        self.pde, self.discrete, self.problem = pde, pde.discrete, pde.problem
        self.fields, self.cells = layout.fields, layout.cells
        self.is_autonomous, self.is_linear = equations.is_autonomous, equations.is_linear
        self.can_be_steep, self.may_oscillate = equations.can_be_steep, equations.may_oscillate
        self._share = _Share(TERMS, pde.lowered.structure.implicit)
        self._spare_rhs: list[Bound[None]] = []
        self._spare_rooms: list[_Linearization] = []
        if layout.shape[1:]:
            self.solver = GridSolver("multigrid", pde)
        if equations.stored:
            self.has_storage = True
            self._amounts = FiniteVolumeSystem(pde.with_equations(equations.amounts))
        if algebraic := equations.all_algebraic:
            self._adopt_mass(layout.repeated(np.isin(range(layout.groups), algebraic, invert=True)))

    def backend(self) -> Backend:
        if self.solver and self.solver.name != "multigrid":  # kernels cannot call the others
            return super().backend()
        return CompiledBackend(self.discrete.space)

    def only(self, terms: Collection[str]) -> FiniteVolumeSystem:
        """Return the part that has some terms. Its work is counted with this system's."""
        part = FiniteVolumeSystem(self.pde.with_equations(self.pde.equations.only(terms)))
        part.counts, part.window, part.origin = self.counts, self.window, self.origin
        part._share = _Share(tuple(term for term in self._share.terms if term in terms), None)
        if self.solver:
            part.solver = self.solver
        return part

    @property
    def implicit(self) -> tuple[str, ...]:
        return self._share.implicit or ()

    @functools.cached_property
    def parts(self) -> tuple[System, System] | None:  # type: ignore[override]
        """The explicit and the implicit terms."""
        if self.has_storage or self._share.implicit is None:
            return None
        return self.only({*TERMS} - {*self.implicit}), self.only(self.implicit)

    def split_by(self, implicit: tuple[str, ...]) -> Self:
        view = self.__copy__()
        view._share = self._share._replace(implicit=implicit)
        vars(view).pop("parts", None)
        return view

    def alone(self, part: int) -> System:
        assert self.parts
        return self.parts[part].split_by(self.pde.lowered.structure.implicit)

    def stored(self, t: float, y: ArrayLike) -> Array:
        if not self.has_storage:
            return super().stored(t, y)
        return self._amounts._rhs(self.clamped(self.origin + t), self._as_state(y))

    def storage_derivative(self, t: float, y: ArrayLike) -> bordered.Matrix:
        if not self.has_storage:
            return super().storage_derivative(t, y)
        return self._amounts._jacobian(self.clamped(self.origin + t), self._as_state(y))

    @property
    def is_bordered(self) -> bool:
        return bool(self.pde.equations.scalars)

    @property
    def _is_guarded(self) -> bool:
        return self.pde.equations.as_typed is not self.pde.equations

    def guarded(self) -> System:
        whole = self.pde.lowered.structure.equations
        if self._is_guarded or whole.as_typed is whole:
            return self
        twin = _rebuilt(self.problem, self._share, self.y0, is_guarded=True)
        twin.t_span = self.t_span
        return twin

    def label(self, index: int) -> str:
        return self.pde.label(*self.layout.place(index))

    def features_in_time(self) -> Features:
        return self.pde.features_in_time(self.t_span)

    def corners(self, only_jumps: bool = False) -> Array:
        return self.pde.corners(only_jumps)

    def fault(self, t: float, y: Array) -> str | None:
        return faults.fault(self.pde, t, y)

    def check(self, probes: Probes) -> None:
        if may_diffuse_backwards(self.pde.equations):
            times, states = probes()
            for t, y in zip(times[::-5][::-1], states[::-5][::-1], strict=True):
                _refuse_ill_posed(self.pde, t, y)

    def oscillation(self, times: Array, states: Array) -> str | None:
        return faults.unresolved_drift(self.pde, times, states)

    def time_derivative(self, t: float, y: ArrayLike, dt: float | None = None) -> Array:
        if self.is_autonomous:
            return np.zeros(self.size)
        return self._linearized(self.clamped(self.origin + t), y, lambda room: np.array(room.dfdt))

    @property
    def sparsity(self) -> sparse.csc_array:
        return self._columns.ones()

    def buffered(self) -> tuple[Array, Array, Callable[[float], object]]:
        (y, rates), window = np.empty((2, self.size)), np.asarray(self.window, float)
        meter, room = Meter(self.origin, window, self.counts), self.discrete.space.new(2)
        return y, rates, _metered_rhs.bound(self.discrete, meter, room, y, rates).of_number()

    def _rhs(self, t: float, y: Array) -> Array:
        try:
            evaluate = self._spare_rhs.pop()  # threads each get their own, with its room
        except IndexError:
            evaluate = _rhs_by_cell.bound(self.discrete, self.discrete.space.new(2))
        evaluate.on_vectors(t, y, out := np.empty(self.size))
        if self.size < _MOST_KEPT:
            self._spare_rhs.append(evaluate)
        return out

    def _jacobian(self, t: float, y: Array) -> bordered.Matrix:
        return self._linearized(t, y, lambda room: self._columns.filled(room.matrix))

    def _linearized(self, t: float, y: ArrayLike, read: Callable[[_Linearization], T]) -> T:
        """Return what `read` makes of the Jacobian and df/dt, whose room is then used again."""
        try:
            room = self._spare_rooms.pop()  # threads each get their own
        except IndexError:
            state, matrix = np.empty(self.size), self.discrete.new_matrix()
            dfdt = None if self.pde.equations.is_autonomous else np.empty(self.size)
            arguments = self.discrete, self.discrete.space.new(2), state, matrix, dfdt
            fill = _linearize_by_cell.bound(*arguments).of_number()
            room = _Linearization(state, matrix, dfdt, fill)
        room.state[:] = self._as_state(y)
        room.fill(t)
        result = read(room)
        self._spare_rooms.append(room)
        return result

    @functools.cached_property
    def _columns(self) -> Columns:
        return self.discrete.columns()

    def __reduce__(self) -> tuple[Callable[..., System], tuple[object, ...]]:
        # Kernel addresses mean nothing in another process.
        return _rebuilt, (self.problem, self._share, self.y0, self._is_guarded)


class LevelledSystem(FiniteVolumeSystem):
    """One with `levels.Levels`, whose full rows only the solvers on NumPy arrays can take."""

    def __init__(self, pde: DiscretePDE, fields: list[int]) -> None:
        super().__init__(pde)
        self._plain = FiniteVolumeSystem(pde)
        self._levels = levels.Levels(pde, fields, self._plain)

    backend, buffered = System.backend, System.buffered

    @property
    def sparsity(self) -> sparse.csc_array:
        pattern: sparse.csc_array = self._levels.added_to(self._plain.sparsity)
        pattern.data[:] = 1
        return pattern

    def _rhs(self, t: float, y: Array) -> Array:
        return super()._rhs(t, y) + self._levels.pull(y)

    def _jacobian(self, t: float, y: Array) -> bordered.Matrix:
        return self._levels.added_to(super()._jacobian(t, y))

    def check(self, probes: Probes) -> None:
        super().check(probes)
        self._levels.check(*probes())


@Kernel
def _rhs_by_cell(discrete: Discrete, room: States, t: float, y: Array, out: Array) -> None:
    discrete.space.pack(y, room[0])
    assembly.right_hand_side(discrete, t, room[0], room[1])
    discrete.space.unpack(room[1], out)


@Kernel
def _metered_rhs(
    discrete: Discrete, meter: Meter, room: States, y: Array, out: Array, t: float
) -> None:
    meter.note(RHS)
    _rhs_by_cell.function(discrete, room, meter.clamped(t), y, out)


@Kernel
def _linearize_by_cell(
    discrete: Discrete, room: States, y: Array, matrix: Matrix, dfdt: Array | None, t: float
) -> None:
    discrete.space.pack(y, room[0])
    assembly.linearize(discrete, t, room[0], matrix, None if dfdt is None else room[1])
    if dfdt is not None:
        discrete.space.unpack(room[1], dfdt)
