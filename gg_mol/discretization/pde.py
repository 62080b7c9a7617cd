"""A lowered problem with the numbers of its discretization, and what follows from those."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Indices, Mask
from gg_mol.description.functions.series import Series, jumps_of, pieces_of
from gg_mol.description.lowering.equations import (
    TIME,
    Equations,
    Quantity,
    Symbol,
    fields_in,
    slope,
)
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.problem import Problem
from gg_mol.discretization import assembly, lagged
from gg_mol.discretization.assembly import Discrete
from gg_mol.discretization.doubts.diffusivities import blocked_fronts, skipped_peaks
from gg_mol.discretization.doubts.idle_conditions import idle_conditions
from gg_mol.discretization.doubts.narrow_terms import lost_in_parameters, unresolved_terms
from gg_mol.discretization.lookout import CompiledLookout, watches_of
from gg_mol.discretization.sampling import Samples
from gg_mol.discretization.table import PackedTable, Table
from gg_mol.discretization.tabulation import tabulate
from gg_mol.expressions.switches import Features, features_of
from gg_mol.linear.segments import Segments
from gg_mol.systems.meter import Meter, new_counts
from gg_mol.systems.pde import LaggedStep, Lookout, Margins, Probes
from gg_mol.systems.system import System

if TYPE_CHECKING:
    from scipy import sparse


class DiscretePDE:
    """The `systems.pde.PDE` of finite volumes on an interval."""

    def __init__(
        self, lowered: Lowered, problem: Problem, table: Table, discrete: Discrete, y0: Array
    ) -> None:
        self.lowered, self.problem, self.table, self.y0 = lowered, problem, table, y0
        self.discrete, self.equations = discrete, discrete.equations

    @classmethod
    def of(cls, lowered: Lowered, problem: Problem, with_ends: bool = False) -> DiscretePDE:
        """Work out the numbers of a problem; `with_ends` to sample it at ends that are closed."""
        segments = Segments.of(lowered.layout.cells, lowered.layout.count)

        def numbers() -> tuple[Table, Discrete, Array]:
            values, (initial, y0) = lowered.parameter_averages(), lowered.initial_state()
            table = tabulate(lowered, {"x": lowered.mesh.centres, **values, **initial}, with_ends)
            cells = lowered.reused("cells", (segments,), segments.cells)
            packed = PackedTable.of(table, segments, cells)
            return table, Discrete(lowered.structure.equations, segments, packed), y0

        inputs = lowered.profiles, segments, with_ends
        return cls(lowered, problem, *lowered.reused("numbers", inputs, numbers))

    def parts(self) -> Iterator[DiscretePDE]:
        """Return the reactions alone, and the transport alone."""
        return map(self.with_equations, self.equations.parts)

    def with_equations(self, equations: Equations) -> DiscretePDE:
        """Return it with other equations in the same symbols."""
        discrete = Discrete(equations, self.discrete.segments, self.discrete.table)
        return DiscretePDE(self.lowered, self.problem, self.table, discrete, self.y0)

    def label(self, field: int, cell: int) -> str:
        """Name an unknown by its field and position."""
        name, x = self.lowered.layout.fields[field], self.lowered.mesh.centres[cell]
        return f"field {name!r} near x = {x:g}"

    def samples(self, times: Array, states: Array) -> Samples:
        """Return the discretization at some states, on NumPy arrays."""
        return Samples(self.equations, self.lowered, self.table, times, states)

    def features_in_time(self) -> Features:
        """Search every term and boundary condition for switches and sudden rises."""
        if (equations := self.equations).is_autonomous:
            return Features()
        places = [(equations.expressions, self.table.inside)]
        for side, numbers in enumerate(self.table.ends):
            ends = ((one, one.ends[side]) for one in equations.transports)
            trees = [tree for one, end in ends if end for tree in one.trees + end.trees]
            places.append((trees, self.table.inside | numbers))
        typical: dict[str, float] = {slope(field): 0.0 for field in equations.sloped}
        for field, mean in enumerate(self.lowered.layout.by_field(self.y0).mean(axis=1)):
            typical[Symbol(Quantity.VALUE, field)] = mean
        typical |= {symbol: series.values.mean() for symbol, series in self.table.series.items()}
        return Features.joined(
            features_of(tree, TIME, self.lowered.t_span, known, typical)
            for trees, known in places
            for tree in trees
            if tree is not None
        )

    def corners(self, only_jumps: bool) -> Array:
        """Return the times in order at which a Series bends or jumps."""
        every = [one for one in self.table.series.values() if isinstance(one, Series)]
        found = [jumps_of(one) if only_jumps else pieces_of(one)[0, 1:] for one in every]
        return np.unique(np.concatenate(found)) if found else np.empty(0)

    def reaction_slopes(self, times: Array, states: Array, cells: Indices | slice) -> Array:
        samples, layout = self.samples(times, states), self.lowered.layout
        numbers = {
            name: np.broadcast_to(value, samples.shape)[:, cells] if np.ndim(value) else value
            for name, value in samples.in_cells().items()
        }
        by_field = [values[:, cells] for values in samples.state]
        with np.errstate(all="ignore"):
            rates = assembly.rates_in_cell(self.equations, numbers, assembly.unknowns(by_field), {})
        slopes = np.zeros((*by_field[0].shape, layout.count, layout.count))
        for (f, g), entry in assembly.blocks_of(list(rates))[1].entries.items():
            slopes[..., f, g] = 0 if f in self.equations.algebraic else entry
        return np.where(np.isfinite(slopes), slopes, 0)

    @property
    def is_watched(self) -> bool:
        return bool(watches_of(self.equations))

    @property
    def watched(self) -> list[int]:
        return sorted(fields_in(one.watch.term for one in watches_of(self.equations)))

    def lookout(self, system: System, margins: Margins) -> Lookout:
        return CompiledLookout(self.discrete, Meter.of(system), margins)

    def doubts(self, probes: Probes, moments: list[float]) -> list[str]:
        found = (
            *idle_conditions(self.lowered, self.table, probes),
            *unresolved_terms(self.lowered, probes, moments),
            *lost_in_parameters(self.lowered),
            *skipped_peaks(self.lowered, probes),
            *blocked_fronts(self.lowered, self.table, probes),
        )
        return list(found)

    def mass_weights(self) -> Array:
        layout, volumes = self.lowered.layout, self.lowered.mesh.volumes
        capacities = [
            self.table.inside.get(Symbol(Quantity.CAPACITY, f), 1.0) for f in range(layout.count)
        ]
        is_stored = [f not in self.equations.algebraic for f in range(layout.count)]
        return layout.joined([volumes * c * s for c, s in zip(capacities, is_stored, strict=True)])

    def lagged_step(
        self, system: System, copy_ends: bool, linear_solver: object
    ) -> tuple[LaggedStep, Callable[[float, Array], bool] | None]:
        solver = "thomas" if linear_solver is None else linear_solver
        solver = checks.word(solver, ("thomas", "cholmod"), "linear_solver")
        discrete, meter = self.discrete, Meter.of(system)
        if copy_ends:
            discrete = lagged.without_end_faces(discrete, self.table, self.lowered)
        if solver == "thomas":
            return lagged.SolvingStep.of(discrete, meter, copy_ends), None
        step = lagged.AssemblingStep.of(discrete, meter, copy_ends)
        return step, step.by_cholmod(self.lowered)

    def lagged_matrix(self, t: float, y: Array) -> tuple[sparse.csr_array, Mask]:
        meter = Meter(0.0, self.lowered.t_span, new_counts())
        step = lagged.AssemblingStep.of(self.discrete, meter, False)
        return step.matrix(self.lowered.layout, t, y)
