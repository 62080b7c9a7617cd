"""`DiscretePDE`: a lowered problem with its tables, through which a run reaches the kernels."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array, Indices, Mask
from gg_mol.compiler.operands import Number
from gg_mol.description.functions.series import Series, jumps_of, pieces_of
from gg_mol.description.lowering import symbols
from gg_mol.description.lowering.equations import Equations
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import TIME, Quantity, Symbol
from gg_mol.description.mesh import place_of_cell
from gg_mol.description.problem import Problem
from gg_mol.discretization import lagged
from gg_mol.discretization.cell import Balance, blocks_of, unknowns
from gg_mol.discretization.coupled import scalars_at
from gg_mol.discretization.detector import SwitchDetector, watches_of
from gg_mol.discretization.matrices import ordering_for
from gg_mol.discretization.sampling import Samples
from gg_mol.discretization.sweep import DiscreteEquations
from gg_mol.discretization.tables import AxisTable, Entries, PackedTable, Spline
from gg_mol.discretization.tabulation import tabulate
from gg_mol.expressions.switches import Features, features_of
from gg_mol.expressions.trees import Tree, evaluate, names_of, quotient
from gg_mol.linear.orderings.ordering import widest
from gg_mol.systems.memory import check_memory
from gg_mol.systems.operators import RunContext, new_counts
from gg_mol.systems.pde import RESOLUTION, LaggedStep, Margins
from gg_mol.systems.view import SystemView

if TYPE_CHECKING:
    from scipy import sparse


@dataclasses.dataclass(eq=False, repr=False)
class DiscretePDE:
    """A discretized problem, and what a run may ask about it. It has a table for each axis."""

    lowered: Lowered
    problem: Problem  # a snapshot, for results to hold
    tables: tuple[AxisTable, ...]
    discrete: DiscreteEquations
    y0: Array

    def __post_init__(self) -> None:
        self.equations = self.discrete.equations  # of the problem, or of one part of it

    @classmethod
    def of(cls, lowered: Lowered, problem: Problem, with_ends: bool = False) -> DiscretePDE:
        """Work out the numbers of a problem; `with_ends` to sample it on no-flux boundaries."""
        layout, equations = lowered.layout, lowered.structure.equations
        if layout.shape[1:]:  # on a grid, even the tables may not fit
            check_memory(layout)

        def numbers() -> tuple[tuple[AxisTable, ...], DiscreteEquations, Array]:
            tables, y0 = tabulate(lowered, with_ends)
            ordering = ordering_for(equations, layout.shape)
            packed = PackedTable.of(tables, ordering)
            return tables, DiscreteEquations(equations, ordering, packed), y0

        inputs = lowered.profiles, widest(), with_ends
        tables, discrete, y0 = lowered.reused("numbers", inputs, numbers)
        return cls(lowered, problem, tables, discrete, y0)

    def with_equations(self, equations: Equations) -> DiscretePDE:
        """Return the PDE with other equations in the same symbols."""
        discrete = self.discrete.with_equations(equations)
        return DiscretePDE(self.lowered, self.problem, self.tables, discrete, self.y0)

    def label(self, field: int, cell: int) -> str:
        if (name := self.lowered.layout.names[field]) in self.lowered.layout.lumped:
            return f"lumped unknown {name!r}"
        return f"field {name!r} near {place_of_cell(self.lowered.mesh, cell)}"

    def with_reductions(self, times: Array, states: Array) -> Array:
        """Return some states, each followed by its reductions, as `Samples` needs them."""
        layout, whole = self.lowered.layout, self.lowered.structure.equations
        if not whole.reductions:
            return states
        discrete = self.discrete.with_equations(whole)
        scalars = np.empty((len(times), len(whole.scalars)))
        fill = scalars_at.bound(discrete, discrete.space.new(1))
        for t, y, out in zip(times, np.ascontiguousarray(states, float), scalars, strict=True):
            fill.on_vectors(t, y, out)
        return np.hstack([states[:, : layout.in_cells], scalars])

    def samples(self, times: Array, states: Array, axis: int = 0) -> Samples:
        """Return the discretization along an axis at some states, on NumPy arrays."""
        states = self.with_reductions(times, states)
        return Samples(self.equations.along[axis], self.lowered, self.tables[axis], times, states)

    @property
    def series(self) -> dict[Symbol, Series | Spline]:
        return self.tables[0].series

    def terms(self, using: str | None = None) -> list[tuple[Tree, Entries]]:
        """Return every term and condition, or those `using` a symbol, with their numbers, flat."""
        places, equations = [], self.equations
        for along, (inside, at_ends, _) in zip(equations.along, self.tables, strict=True):
            lumped = equations.lumped.expressions if equations.lumped else []
            shared = [*lumped, *equations.reduced_at(0, None), *equations.wall_trees]
            places.append(([*along.expressions, *shared], inside))
            for side, numbers in enumerate(at_ends):
                ends = ((one, one.ends[side]) for one in along.transports)
                trees = [tree for one, end in ends if end for tree in one.trees + end.trees]
                places.append(([*trees, *equations.reduced_at(along.axis, side)], inside | numbers))
        found = ((tree, known) for trees, known in places for tree in trees if tree)
        return [(t, _flat(t, known)) for t, known in found if not using or using in names_of(t)]

    def features_in_time(self, t_span: tuple[float, float]) -> Features:
        """Search every term and boundary condition for switches and sudden rises in t."""
        terms = [] if self.equations.is_autonomous else self.terms(TIME)
        has_unknowns = any(names_of(tree) - known.keys() != {TIME} for tree, known in terms)
        typical = self._typical([tree for tree, _ in terms]) if has_unknowns else {}
        return Features.joined(
            features_of(tree, TIME, t_span, known, typical) for tree, known in terms
        )

    def _typical(self, trees: list[Tree]) -> dict[str, float]:
        """Return a number to stand for each symbol of some trees that changes in a run."""
        sloped, axes = symbols.slopes_in(trees), range(len(self.tables))
        layout = self.lowered.layout
        typical: dict[str, float] = {symbols.slope(f, axis): 0.0 for f in sloped for axis in axes}
        for field, mean in enumerate(layout.by_field(self.y0).mean(axis=1)):
            typical |= {symbols.value(field): mean, symbols.flux(field): 0.0}
        start = self.with_reductions(np.array(self.lowered.t_span[:1]), self.y0[None])
        typical |= zip(self.equations.scalars, start[0, layout.in_cells :], strict=False)
        return typical | {symbol: series.values.mean() for symbol, series in self.series.items()}

    def held_sizes(self, times: Array) -> Array:
        """Return by field and time the largest size at which a boundary holds it, or else 0."""
        sizes = np.zeros((self.lowered.layout.groups, len(times)))
        for one in self.equations.transports:
            inside, at_ends, _ = self.tables[one.axis]
            for end, numbers in zip(one.ends, at_ends, strict=True):
                if end and end.kind == "value":
                    known = inside | numbers | {TIME: times[:, None]}
                    if names_of(value := quotient(end.g, end.a or 1)) <= known.keys():
                        held = np.abs(evaluate(value, known | _flat(value, inside | numbers)))
                        sizes[one.field] = np.fmax(sizes[one.field], np.atleast_2d(held).max(1))
        return sizes

    def corners(self, only_jumps: bool) -> Array:
        """Return the times in order at which a Series bends or jumps."""
        every = [one for one in self.series.values() if isinstance(one, Series)]
        found = [jumps_of(one) if only_jumps else pieces_of(one)[0, 1:] for one in every]
        return np.unique(np.concatenate(found)) if found else np.empty(0)

    def reaction_slopes(self, times: Array, states: Array, cells: Indices | slice) -> Array:
        """Return the reactions' Jacobian, with 0 for NaN, by time, cell, field and field."""
        samples, layout = self.samples(times, states), self.lowered.layout

        def chosen(values: Number) -> Array:
            return np.broadcast_to(values, samples.shape).reshape(len(times), -1)[:, cells]

        numbers = {name: chosen(v) if np.ndim(v) else v for name, v in samples.in_cells().items()}
        by_field = [*map(chosen, samples.state)]
        with np.errstate(all="ignore"):
            rates = Balance(numbers, unknowns(by_field, ()), {}).rates(self.equations)
        slopes = np.zeros((*by_field[0].shape, layout.groups, layout.groups))
        for (f, g), entry in blocks_of(rates, layout.count)[()].entries.items():
            slopes[..., f, g] = 0 if f in self.equations.algebraic else entry
        return np.where(np.isfinite(slopes), slopes, 0)

    @property
    def needs_detector(self) -> bool:
        return bool(watches_of(self.equations))

    @property
    def has_switches(self) -> bool:
        """Whether a term has a switch or a sharp transition, which a step may enter and leave."""
        return any(w.watch.switches or w.watch.transitions for w in watches_of(self.equations))

    @property
    def watched(self) -> list[int]:
        """The fields that the terms use which the detector watches."""
        terms = [one.watch.term for one in watches_of(self.equations)]
        return [symbol.number for symbol in symbols.unknowns_in(terms)]

    def switch_detector(self, system: SystemView, margins: Margins) -> SwitchDetector:
        return SwitchDetector(self.discrete, system.context, margins)

    def first_pole(self, system: SystemView, t: float, y: Array, y_new: Array) -> float:
        """Return the part of the way between two states at which a term is infinite, or inf."""
        if not any(one.watch.poles for one in watches_of(self.equations)):
            return np.inf
        peaks = self.lowered.layout.largest(np.array([y, y_new]))
        margins = Margins(1.0, peaks, peaks, 0.0, peaks, 0.0, RESOLUTION)
        search = self.switch_detector(system, margins).on_arrays(2)
        return search(float(t), float(t), (y, y_new)).pole

    def _masses(self, volumes: Array) -> Array:
        """Return for each cell and field its volume, times any capacity that stays the same."""
        layout = self.lowered.layout
        capacities = (Symbol(Quantity.CAPACITY, f) for f in range(layout.count))
        weights = layout.joined([volumes * self.tables[0].inside.get(c, 1.0) for c in capacities])
        return weights.reshape(layout.cells, layout.count)

    def row_weights(self) -> Array:
        """Return by cell and field the positive weights that make diffusion symmetric."""
        volumes = self.lowered.mesh.volumes
        weights = self._masses(np.where(volumes > 0, volumes, 1e-12 * volumes.max()))
        for wall in (wall for wall in self.equations.walls if wall.is_held):
            weights[:, wall.field] /= np.ravel(self.tables[0].inside["pace"])
        return weights

    def mass_weights(self) -> Array:
        """Return what a unit of each unknown adds to the mass of its field."""
        layout = self.lowered.layout
        is_stored = np.isin(range(layout.groups), self.equations.all_algebraic, invert=True)
        masses = self._masses(self.lowered.mesh.volumes)
        return np.append(masses, [1] * len(layout.lumped)) * layout.repeated(is_stored)

    def lagged_step(
        self, system: SystemView, copy_ends: bool, linear_solver: object
    ) -> tuple[LaggedStep, Callable[[float, Array], bool] | None]:
        """Return the paper's step, and any function of (dt, y_new) that must finish it.

        That function runs in Python, for a solver that kernels cannot call. It says if it failed.
        """
        return lagged.lagged_step(self, system, copy_ends, linear_solver)

    def lagged_matrix(self, t: float, y: Array) -> tuple[sparse.csr_array, Mask]:
        """Return the matrix that the paper's step takes implicitly, and which unknowns it lags."""
        layout, context = self.lowered.layout, RunContext(0.0, self.lowered.t_span, new_counts())
        step = lagged.LaggedAssembly.new(self.discrete, context)
        is_lagged = np.isin(range(layout.count), lagged.diffusing_fields(self.equations))
        return step.jacobian_at(t, y).tocsr(), np.tile(is_lagged, layout.cells)


def _flat(tree: Tree, known: Entries) -> Entries:
    """Return the numbers that a tree uses, with all arrays flat and of one length."""
    used = {name: known[name] for name in names_of(tree) & known.keys()}
    if not any(isinstance(value, np.ndarray) for value in used.values()):
        return used
    shape = np.broadcast_shapes(*map(np.shape, used.values()))
    return {n: np.broadcast_to(v, shape).ravel() if np.ndim(v) else v for n, v in used.items()}
