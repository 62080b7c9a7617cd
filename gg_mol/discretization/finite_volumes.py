"""The conservative finite-volume system of a Problem."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array
from gg_mol.compiler.kernels import Kernel
from gg_mol.description.functions.series import Series, jumps_of, pieces_of
from gg_mol.description.problem import Problem, series_of
from gg_mol.discretization import assembly, faults
from gg_mol.discretization.assembly import Grid
from gg_mol.discretization.boundary import at_end
from gg_mol.discretization.hoisting import equations_of
from gg_mol.discretization.sampling import Samples
from gg_mol.discretization.table import PackedTable, Table, build_table, cell_values
from gg_mol.errors import InputError
from gg_mol.expressions.switches import Features, features_of
from gg_mol.linear.blocks import Pattern, Tridiagonal
from gg_mol.linear.segments import Segments, pack, unpack
from gg_mol.systems.system import RHS, Meter, System

if TYPE_CHECKING:
    from scipy import sparse

    from gg_mol.linear.csc import CompressedColumns


def discretize(problem: Problem) -> FiniteVolumeSystem:
    """Return the system of ODEs for the cell averages of a problem.

    Unknowns are ordered cell by cell, so the Jacobian is block tridiagonal, with two corner blocks
    for periodic ends. It is exact, except that an infinite slope counts as 0, and its pattern is
    the same at every state. Each rate is divided by its capacity; an algebraic field has instead
    a zero on the diagonal of ``mass``, and its guess in ``y0``.

    Parameters
    ----------
    problem : Problem

    Returns
    -------
    System
        With ``y0``, ``t_span``, ``rhs(t, y)`` and ``jacobian(t, y)``. Its ``parts`` are the
        reactions and the transport.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {checks.quoted(problem)}")
    return system_of(problem.snapshot())


def system_of(problem: Problem, with_ends: bool = False) -> FiniteVolumeSystem:
    """Discretize a snapshot of a problem; `with_ends` to sample it at ends that are shut."""
    (equations, coefficients), values = equations_of(problem), cell_values(problem)
    table = build_table(problem, equations, coefficients, values, with_ends)
    fields, series = (
        problem.model.fields,
        [series_of(problem)[name] for name in coefficients.series],
    )
    y0 = np.array([values[field] for field in fields]).T.ravel()
    y0.flags.writeable = False
    segments = Segments.of(problem.mesh.cells, len(fields))
    grid = Grid(equations, segments, PackedTable.of(table, series, segments))
    return FiniteVolumeSystem(problem, grid, table, series, y0)


class FiniteVolumeSystem(System):
    """A System whose right-hand side and Jacobian are compiled kernels."""

    has_given_derivatives = _is_part = False

    def __init__(
        self, problem: Problem, grid: Grid, table: Table, series: list[Series], y0: Array
    ) -> None:
        self._begin(y0, problem.t_span)
        self.problem, self.grid, self.table, self.series = problem, grid, table, series
        self.fields, self.cells = problem.model.fields, problem.mesh.cells
        self.is_autonomous = grid.equations.is_autonomous
        self.is_linear = grid.equations.is_linear
        self.can_be_steep = grid.equations.can_be_steep
        self.may_oscillate = any(motion.is_central for motion in grid.equations.motions)
        self._compiled_rhs = _rhs_by_cell.bound(grid)
        self._spare_rooms: list[Any] = []
        if algebraic := grid.equations.algebraic:
            self._adopt_mass(
                np.tile([f not in algebraic for f in range(len(self.fields))], self.cells)
            )

    @functools.cached_property
    def parts(self) -> tuple[System, System] | None:  # type: ignore[override]
        """The reactions and the transport."""
        if self._is_part:
            return None
        reaction, transport = (
            FiniteVolumeSystem(
                self.problem, self.grid._replace(equations=part), self.table, self.series, self.y0
            )
            for part in self.grid.equations.parts
        )
        for part in (reaction, transport):
            part.counts, part.window, part.origin = self.counts, self.window, self.origin
            part._is_part = True
        return reaction, transport

    def alone(self, part: int) -> System:
        """Return the reactions (0) or the transport (1) as a system whose other part is zero."""
        assert self.parts
        twin = copy.copy(self.parts[part])
        vars(twin).update(_is_part=False)
        vars(twin).pop("parts", None)
        return twin

    @functools.cached_property
    def pattern(self) -> Pattern:
        """The entries that the blocks of the Jacobian can have."""
        return assembly.pattern_of(self.grid.equations, tuple(self.table))

    def label(self, index: int) -> str:
        """Name an unknown by its field and position."""
        cell, field = divmod(index, len(self.fields))
        return f"field {self.fields[field]!r} near x = {self.problem.mesh.centres[cell]:g}"

    def features_in_time(self) -> Features:
        """Search every term and end for switches and sudden rises."""
        if self.is_autonomous:
            return Features()
        equations, means = self.grid.equations, self.y0.reshape(self.cells, -1).mean(axis=0)
        places = [(equations.expressions, self.table)]
        for side in (0, 1):
            trees = [t for m in equations.motions if (e := m.ends[side]) for t in m.trees + e.trees]
            places.append((trees, at_end(side, self.table)))
        typical = {f"y{field}": mean for field, mean in enumerate(means)}
        typical |= {f"s{k}": series.values.mean() for k, series in enumerate(self.series)}
        typical |= {f"g{field}": 0.0 for field in equations.sloped}
        return Features.joined(
            features_of(tree, "t", self.t_span, known, typical)
            for trees, known in places
            for tree in trees
            if tree is not None
        )

    def corners(self, only_jumps: bool = False) -> Array:
        """Return the times in order at which a Series bends or jumps."""
        found = [jumps_of(one) if only_jumps else pieces_of(one)[0, 1:] for one in self.series]
        return np.unique(np.concatenate(found)) if found else np.empty(0)

    def samples(self, times: Array, states: Array) -> Samples:
        """Return the discretization at some states, on NumPy arrays."""
        mesh = self.problem.mesh
        return Samples(self.grid.equations, mesh, self.table, self.series, times, states)

    def fault(self, t: float, y: Array) -> str | None:
        """Name a diffusivity or a capacity of the wrong sign, or an end that cannot be met."""
        finders = faults.negative_diffusivity, faults.spent_capacity, faults.unmet_condition
        return next(filter(None, (find(self, t, y) for find in finders)), None)

    def oscillation(self, times: Array, states: Array) -> str | None:
        """Describe a drift that is too fast for central differences."""
        return faults.unresolved_drift(self, times, states)

    def time_derivative(self, t: float, y: Array, dt: float) -> Array:
        """Return the exact df/dt."""
        if self.is_autonomous:
            return np.zeros(self.size)
        return self._linearized(self.clamped(self.origin + t), y, lambda _, dfdt: dfdt.copy())

    def reaction_rates(self, t: float, y: Array) -> Any:
        """Return the eigenvalues of the reactions' Jacobian in every cell."""
        return np.linalg.eigvals(self.reaction_slopes(np.array([t]), y[None], slice(None))).ravel()

    def reaction_slopes(self, times: Array, states: Array, cells: Any) -> Array:
        """Return the reactions' Jacobian, with 0 for NaN, by time, cell, field and field."""
        equations, samples, fields = (
            self.grid.equations,
            self.samples(times, states),
            len(self.fields),
        )
        shape = len(times), self.cells
        numbers = {
            name: np.broadcast_to(value, shape)[:, cells] if np.ndim(value) else value
            for name, value in samples.in_cells.items()
        }
        by_field = [values[:, cells] for values in samples.state]
        with np.errstate(all="ignore"):
            rates = assembly.rates_in_cell(equations, numbers, assembly.unknowns(by_field), {})
        slopes = np.zeros((*by_field[0].shape, fields, fields))
        for (f, g), slope in assembly.blocks_of(list(rates))[1].entries.items():
            slopes[..., f, g] = 0 if f in equations.algebraic else slope
        return np.where(np.isfinite(slopes), slopes, 0)

    @property
    def sparsity(self) -> sparse.csc_array:
        """Ones on the fixed pattern of the Jacobian."""
        return self._columns.ones()

    def buffered(self) -> tuple[Array, Array, Callable[[float], object]]:
        """Return a state, room for its derivative, and a function of t that works that out."""
        (y, rates), window = np.empty((2, self.size)), np.asarray(self.window, float)
        meter, room = Meter(self.origin, window, self.counts), self.grid.segments.new(2)
        return y, rates, _metered_rhs.bound(self.grid, meter, room, y, rates).of_number()

    def _rhs(self, t: float, y: Array) -> Array:
        self._compiled_rhs.on_vectors(t, y, out := np.empty(self.size))
        return out

    def _jacobian(self, t: float, y: Array) -> sparse.csc_array:
        return self._linearized(t, y, lambda matrix, dfdt: self._columns.filled(matrix))

    def _linearized(self, t: float, y: Array, read: Callable[[Tridiagonal, Any], Any]) -> Any:
        """Return what `read` makes of the Jacobian and df/dt, whose room is then used again."""
        try:
            room = self._spare_rooms.pop()  # threads each get their own
        except IndexError:
            segments, state = self.grid.segments, np.empty(self.size)
            matrix = self.pattern.matrix(segments.rows, segments.width)
            dfdt = None if self.is_autonomous else np.empty(self.size)
            fill = _linearize_by_cell.bound(self.grid, state, matrix, dfdt).of_number()
            room = state, fill, matrix, dfdt
        state, fill, matrix, dfdt = room
        state[:] = self._as_state(y)
        fill(t)
        result = read(matrix, dfdt)
        self._spare_rooms.append(room)
        return result

    @functools.cached_property
    def _columns(self) -> CompressedColumns:
        from gg_mol.linear.csc import compressed_columns

        return compressed_columns(self.pattern, self.grid.segments)

    def __reduce__(self) -> tuple[Any, ...]:
        return discretize, (self.problem,)  # kernel addresses mean nothing in another process

    def __copy__(self) -> FiniteVolumeSystem:
        twin = object.__new__(FiniteVolumeSystem)
        vars(twin).update(vars(self))
        return twin


@Kernel
def _rhs_by_cell(grid: Grid, t: float, y: Array, out: Array) -> None:
    with grid.segments.allocated() as state, grid.segments.allocated() as derivative:
        pack(grid.segments, y, state)
        assembly.right_hand_side(grid, t, state, derivative)
        unpack(grid.segments, derivative, out)


@Kernel
def _metered_rhs(grid: Grid, meter: Meter, room: Any, y: Array, out: Array, t: float) -> None:
    meter.note(RHS)
    pack(grid.segments, y, room[0])
    assembly.right_hand_side(grid, meter.clamped(t), room[0], room[1])
    unpack(grid.segments, room[1], out)


@Kernel
def _linearize_by_cell(grid: Grid, y: Array, matrix: Tridiagonal, dfdt: Any, t: float) -> None:
    with grid.segments.allocated() as state, grid.segments.allocated() as drift:
        pack(grid.segments, y, state)
        assembly.linearize(grid, t, state, matrix, None if dfdt is None else drift)
        if dfdt is not None:
            unpack(grid.segments, drift, dfdt)
