"""The discretization on NumPy arrays, for many states at once: values, fluxes and checks."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from gg_mol.checks import Array
from gg_mol.compiler.duals import Dual
from gg_mol.compiler.operands import mapped
from gg_mol.description.functions.series import Series
from gg_mol.description.mesh import Mesh
from gg_mol.discretization.boundary import End
from gg_mol.discretization.equations import Equations, Motion
from gg_mol.discretization.fluxes import Face, Site, expression, interpolated
from gg_mol.discretization.table import Table, slopes_of


class Samples:
    """Some states of a problem. Arrays have a row for each time. Use it with NumPy's warnings off.

    Attributes
    ----------
    state : list of ndarray
        By field.
    """

    def __init__(
        self,
        equations: Equations,
        mesh: Mesh,
        table: Table,
        series: Sequence[Series],
        times: Array,
        states: Array,
    ) -> None:
        self._equations, self._mesh, self._shape = equations, mesh, (len(times), mesh.cells)
        self.state = list(states.reshape(*self._shape, -1).transpose(2, 0, 1))
        self._numbers = table | {"t": times[:, None]}
        self._numbers |= {f"s{k}": one(times[:, None]) for k, one in enumerate(series)}

    @functools.cached_property
    def in_cells(self) -> dict[str, Any]:
        """The numbers of the cells, with rough slopes."""
        equations, centres = self._equations, self._mesh.centres
        sloped = {*equations.sloped_in_cells, *equations.sloped_in_diffusivities}
        return self._numbers | {f"g{f}": slopes_of(self.state[f], centres) for f in sloped}

    def _each(self, function: Any, numbers: Any) -> Any:
        return mapped(lambda values: function(np.broadcast_to(values, self._shape)), numbers)

    @functools.cached_property
    def _site(self) -> Site:
        return Site.of(self._equations, self._numbers, self.state)

    @functools.cached_property
    def _faces(self) -> Face:
        """The right face of each cell, going round."""
        following = self._each(lambda values: np.roll(values, -1, axis=1), self._site)
        return Face(self._equations, self._site, following, self._numbers)

    def end(self, side: int, *wanted: int) -> End:
        """Return the left (0) or the right (1) end."""
        beside = min(1, self._mesh.cells - 1)
        site = self._each(lambda values: values[:, [-side]], self._site)
        next_in = [values[:, [-1 - beside if side else beside]] for values in self.state]
        return End(self._equations, side, self._numbers, site, next_in, wanted)

    def _motion(self, field: int) -> Motion | None:
        return next((motion for motion in self._equations.motions if motion.field == field), None)

    def _with_ends(self, on_right_faces: Array, at_end: Any) -> Array:
        values = np.concatenate([on_right_faces[:, -1:], on_right_faces], axis=1)
        for side in () if self._equations.is_periodic else (0, 1):
            values[:, [-side]] = at_end(side)
        return values

    def fluxes(self, field: int) -> Array:
        """Return F on every face."""
        if not (motion := self._motion(field)):
            return np.zeros((self._shape[0], self._mesh.cells + 1))
        inner = self._faces.flux(motion) / self._mesh.edges[1:] ** self._mesh.power
        return self._with_ends(inner, lambda s: self.end(s).flux(motion) if motion.ends[s] else 0)

    def on_faces(self, field: int, diffusivities: Any = None) -> Array:
        """Return a field on every face. Given its `diffusivities`, its flux is continuous there."""
        values, resistances = self.state[field], np.broadcast_to(self._mesh.widths, self._shape)
        share = resistances / (resistances + np.roll(resistances, -1, axis=1))
        if diffusivities is not None:
            resistances = resistances / diffusivities
            by_flux = 1 / (1 + np.roll(resistances, -1, axis=1) / resistances)
            share = np.where((by_flux >= 0) & (by_flux <= 1), by_flux, share)
        inner = interpolated(values, np.roll(values, -1, axis=1), share)
        return self._with_ends(inner, lambda side: self.end(side, field).state[field])

    def peclet_numbers(self, motion: Motion) -> Array:
        """Return, for each right face, that of what carries a field centrally; 0 at an end."""
        face, f, area = self._faces, motion.field, self._numbers["area"]
        flow, conductance = 0.0, face.conductance(motion)
        if motion.velocity is not None and motion.advection == "central":
            flow = area * expression(motion.velocity, face.numbers, face.state)
        if motion.flux is not None:  # it may hold a diffusion, which is no drift
            state = [Dual.variable(y, "y") if g == f else y for g, y in enumerate(face.state)]
            level = expression(motion.flux, face.numbers | {f"g{f}": np.float64(0)}, state)
            flow = flow + area * Dual.of(level).slopes.get("y", 0)
            if f in self._equations.sloped:
                slope = {f"g{f}": Dual.variable(face.numbers[f"g{f}"], "g")}
                sloping = Dual.of(expression(motion.flux, face.numbers | slope, face.state))
                conductance = conductance - area * self._numbers[
                    "per_distance"
                ] * sloping.slopes.get("g", 0)
        numbers = np.nan_to_num(np.abs(flow) / np.abs(conductance), posinf=np.inf) + np.zeros(
            self._shape
        )
        if not self._equations.is_periodic:
            numbers[:, -1] = 0
        return numbers
