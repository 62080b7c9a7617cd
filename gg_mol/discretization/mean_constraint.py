"""The pure Neumann problem: an algebraic field that only diffuses, as in Poisson's equation.

Its equations leave a constant open, and have a solution only if its sources sum to 0. The first
cell gets one more source, a *penalty* in proportion to how far the field's mean is from that of the
guess. Where the sources do sum to 0, the penalty must vanish too, which fixes the mean.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gg_mol.checks import Array
from gg_mol.description.lowering.equations import Transport
from gg_mol.description.mesh import axes_of
from gg_mol.discretization.fluxes import reaction
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.errors import InputError
from gg_mol.systems.system import System

if TYPE_CHECKING:
    from gg_mol.linear.arrays.bordered import Matrix

_BALANCED = 1e-5  # of the sources' sizes
_ROUND_OFF = 1e-12


def floating_fields(pde: DiscretePDE) -> list[int]:
    """Return the fields whose constant neither an equation nor a boundary condition fixes."""

    def fixes(one: Transport) -> bool:
        inside, ends, _ = pde.tables[one.axis]
        factors = ((end.a, inside | at) for end, at in zip(one.ends, ends, strict=True) if end)
        return any(a is not None and np.any(numbers.get(str(a), 1)) for a, numbers in factors)

    fixed = {one.field for one in pde.equations.moving if fixes(one)}
    numbers = pde.tables[0].inside
    fixed |= {w.field for w in pde.equations.walls if np.any(numbers.get(str(w.condition.a), 0))}
    return [field for field in pde.equations.pure_neumann_fields if field not in fixed]


class MeanConstraint:
    """The penalties that fix the means of some `fields`, for the `plain` system without them."""

    def __init__(self, pde: DiscretePDE, fields: list[int], plain: System) -> None:
        from scipy import sparse

        self.pde, self.fields, self.plain = pde, fields, plain
        layout, volumes = plain.layout, pde.lowered.mesh.volumes.ravel()
        stiffness = np.abs(plain.derivative(plain.t_span[0], pde.y0).diagonal())
        columns = np.array([np.arange(layout.size)[layout.unknowns(field)] for field in fields])
        # So weak a penalty is never taken as a pivot, which would fill the factors.
        rows = columns[:, (volumes > 0).argmax()]  # of the first cell inside any outline
        weights = np.where(stiffness[rows] > 0, stiffness[rows], 1) / layout.cells
        entries = -np.outer(weights, volumes / volumes.sum()).ravel()
        places = np.repeat(rows, layout.cells), columns.ravel()
        self._matrix = sparse.coo_array((entries, places), (layout.size,) * 2)

    def penalty(self, y: Array) -> Array:
        return np.ravel(self._matrix @ (y - self.pde.y0))

    def added_to(self, jacobian: Matrix) -> Matrix:
        """Return a Jacobian with that of the penalties added. Its zeros stay in the pattern."""
        from scipy import sparse

        from gg_mol.linear.arrays.bordered import Bordered

        if isinstance(jacobian, Bordered):
            return jacobian + self._matrix
        both = jacobian.tocoo(), self._matrix
        places = np.hstack([matrix.coords for matrix in both])
        return sparse.csc_array((np.hstack([m.data for m in both]), tuple(places)), jacobian.shape)

    def check(self, times: Array, states: Array) -> None:
        """Raise InputError if the sources of a field do not sum to 0."""
        mesh = self.pde.lowered.mesh
        layout, volumes = self.plain.layout, mesh.volumes.ravel()
        samples = self.pde.samples(times, states)
        gains = layout.by_field(np.array([*map(self.plain.rhs, times, states)])) @ volumes
        terms = abs(self.plain.derivative(times[-1], states[-1])) @ np.abs(states[-1])
        for field in self.fields:
            sources = reaction(self.pde.equations, field, samples.in_cells(), [*samples.state])
            sizes = (np.abs(sources) + np.zeros(samples.shape)).reshape(len(times), -1)
            size = (sizes @ volumes).max()
            for axis in axes_of(mesh):
                fluxes = self.pde.samples(times, states, axis.number).fluxes(field)
                breadth = volumes.sum() / axis.mesh.volumes.sum()
                size += breadth * max(np.abs(axis.at(side, fluxes)).max() for side in (0, 1))
            if self.pde.equations.walls:  # a flat field gains only by its sources and inflows
                (flat := states[-1].copy())[layout.unknowns(field)] = 0
                size += np.abs(self.plain.rhs(times[-1], flat)[layout.unknowns(field)]) @ volumes
            noise = _ROUND_OFF * terms[layout.unknowns(field)] @ volumes
            if (is_off := np.abs(gains[:, field]) > _BALANCED * size + noise).any():
                row = int(is_off.argmax())
                raise InputError(
                    f"the algebraic equations are singular: field {layout.fields[field]!r} "
                    "only diffuses, so its sources and inflows must sum to 0, but at "
                    f"t = {times[row]:g} they sum to {gains[row, field]:.3g}. Balance them, or fix "
                    "its level by a Dirichlet condition or a reaction"
                )
