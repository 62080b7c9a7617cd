"""Any expression in the unknowns, as a function of some states. It is evaluated as a term is."""

from __future__ import annotations

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Parsed, of_cells
from gg_mol.description.functions.reconstruction import Reconstruction
from gg_mol.description.lowering.averaging import averaged, compute_averages, varying_in_cells
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.mesh import averages_inside
from gg_mol.description.model import Model, unknowns_of, unused_name
from gg_mol.description.problem import Problem, lowered_snapshot
from gg_mol.description.terms import terms_by_kind
from gg_mol.discretization.coupled import scalars_at
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.expressions.parser import flux_of, reduction_in
from gg_mol.expressions.trees import JUMPING, Node, Tree, evaluate, names_of, renamed, rewritten

ROUNDED_TO_ZERO = 1e-3  # how far below 0 a field under a root may be, relative to its size


class Reductions:
    """Integrals and boundary values, by the kernels: as the rate of one more lumped unknown."""

    def __init__(self, problem: Problem, names: list[str]) -> None:
        model = problem.model
        total = unused_name("total", unknowns_of(model), model.parameters)
        terms = terms_by_kind(model) | {"lumped": model.lumped | {total: " + ".join(names)}}
        model = Model(**terms, parameters=model.parameters, bounds=None)
        pde = DiscretePDE.of(*lowered_snapshot(problem.replace(model=model, initial={total: 0})))
        scalars = [*pde.lowered.structure.scalars]
        self._places = [*map(scalars.index, names)]
        self._state, self._scalars = np.zeros(len(pde.y0)), np.empty(len(scalars))
        self._fill = scalars_at.bound(pde.discrete, pde.discrete.space.new(1))

    def __call__(self, times: Array, states: Array) -> Array:
        """Return a row for each name, and a column for each time."""
        found = np.empty((len(self._places), len(times)))
        for row, t in enumerate(times.tolist()):
            self._state[:-1] = states[row]
            self._fill.on_vectors(t, self._state, self._scalars)
            found[:, row] = self._scalars[self._places]
        return found


class StateFunction:
    """An expression in the cells, with the parts that depend on position averaged over them."""

    def __init__(self, lowered: Lowered, problem: Problem, tree: Tree) -> None:
        mesh, fixed, coordinates = lowered.mesh, lowered.fixed_values(), lowered.centres.keys()
        profiles = varying_in_cells(lowered.profiles, mesh, coordinates)
        tree = averaged(tree, lambda part: names_of(part) <= {*fixed}, coordinates, profiles)
        self._lowered = lowered
        self._tree, self._known = compute_averages(tree, fixed, mesh, profiles)
        self._names = sorted(filter(reduction_in, names_of(tree)))
        self._reductions = Reductions(problem, self._names) if self._names else None

    def _values(self, times: Array, states: Array) -> dict[str, Array | float]:
        values = self._known | self._lowered.changing_values(self._tree, times, states)
        if self._reductions:
            rows = self._reductions(times, states).reshape(-1, *np.shape(values["t"]))
            values |= zip(self._names, rows, strict=True)
        return values

    def __call__(self, times: Array, states: Array, sizes: Array | None = None) -> Array:
        """Return values that broadcast to (times, cells). The fields' `sizes` say what is small."""
        values = self._values(times, states)
        if np.isnan(found := evaluate(self._tree, values)).any():
            layout = self._lowered.layout  # as in the run, a root takes 0 for a field just below 0
            slacks = ROUNDED_TO_ZERO * (layout.largest(states) if sizes is None else sizes)
            for field, slack in zip(layout.fields, slacks, strict=False):
                values[field] = np.where(((y := values[field]) < 0) & (y > -slack), 0, y)
            found = np.where(np.isnan(found), evaluate(self._tree, values), found)
        return found

    def at(self, t: float, y: Array) -> Array:
        """Return the values at one state, flat; or one number if they do not vary in space."""
        found = self(np.array([t]), y[None])
        if np.size(found) == 1:
            return np.ravel(found)[0]
        return np.broadcast_to(found, (1, *self._lowered.layout.shape)).ravel()


class NewValue(StateFunction):
    """What a jump gives an unknown, from one state. A threshold in a field may lie within a cell.

    On the cells' averages it would snap to a face, and nested meshes would agree on that one. So
    within a switch, and only there, each field is a line across its cell.
    """

    def __init__(self, lowered: Lowered, problem: Problem, tree: Tree) -> None:
        super().__init__(lowered, problem, tree)
        fields = lowered.layout.fields
        lines: dict[str, Tree] = {name: f"line of {name}" for name in fields}

        def with_lines(node: Node) -> Tree:
            return renamed(node, lines) if node.operation in JUMPING else node

        self._switched = rewritten(tree, with_lines)
        self._lines = {str(v): k for k, v in lines.items() if v in names_of(self._switched)}
        self._integrals: dict[str, NewValue] = {}  # which must agree on what a threshold removes
        for name, (kind, text) in ((n, found) for n in self._names if (found := reduction_in(n))):
            inner = lowered.structure.definitions.expanded(text)
            if kind == "integral" and names_of(inner).isdisjoint(map(flux_of, fields)):
                one = NewValue(lowered, problem, inner)
                self._integrals |= {name: one} if one._lines else {}

    def _values(self, times: Array, states: Array) -> dict[str, Array | float]:
        values, volumes = super()._values(times, states), self._lowered.mesh.volumes.ravel()
        for name, one in self._integrals.items():
            values[name] = np.where(volumes > 0, one.at(times[0], states[0]), 0) @ volumes
        return values

    def at(self, t: float, y: Array) -> Array:
        if not self._lines:
            return super().at(t, y)
        mesh = self._lowered.mesh
        values, given = self._values(np.array([t]), y[None]), self._lowered.profiles_at(t)
        for name in names_of(self._switched) - {*given, *self._lowered.centres}:
            own = np.broadcast_to(values[self._lines.get(name, name)], (1, *mesh.shape))[0]
            is_line = name in self._lines
            given[name] = Reconstruction(own, mesh, False) if is_line else of_cells(own, mesh)
        averages = averages_inside(Parsed(self._switched, given), mesh).ravel()
        if (is_undefined := np.isnan(averages)).any():  # as is the root of a field just below 0
            return np.where(is_undefined, super().at(t, y), averages)
        return averages
