"""The boundary value of a field without transport, as the solution of an ODE in time.

In a wave equation, u_t = v and v_t = u_xx, a given v at the boundary acts only through u there,
which is its integral over time. That is worked out once, and then serves as a given value of u.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.polynomial import Polynomial

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import CellValues
from gg_mol.description.functions.series import Series, pieces_of
from gg_mol.description.lowering.lowered import Lowered
from gg_mol.description.lowering.symbols import TIME, value
from gg_mol.description.mesh import axes_of
from gg_mol.discretization import fluxes
from gg_mol.discretization.tables import AxisTable, Entries, Spline
from gg_mol.errors import InputError
from gg_mol.expressions.parser import SIDES
from gg_mol.expressions.switches import features_of

_RTOL = 1e-12
_PIECES_A_STEP = 16  # cubics, for a step of a method of order 8
_FEWEST_STEPS = 64
_AGREEMENT = 1e-6
_CHECKED_FACES = 4  # of a side


def with_driven_ends(lowered: Lowered, tables: tuple[AxisTable, ...]) -> tuple[AxisTable, ...]:
    """Return tables with the series of the driven ends; refuse values that contradict them."""
    series, shape = dict(tables[0].series), lowered.layout.shape
    for (field, axis, side), (_, symbol) in lowered.structure.driven_ends.items():
        faces = math.prod(shape) // shape[axis]
        for face in np.unique(np.linspace(0, faces - 1, _CHECKED_FACES).astype(int)):
            ode = _BoundaryODE(lowered, tables[axis], (field, axis, side), face)
            if not symbol:
                ode.check_given()
            elif shape[1:]:
                raise InputError(
                    f"{ode.message}. On a Grid, give the value of that field there instead"
                )
            else:
                series[symbol] = ode.integrated(ode.first_value())
    series = dict(sorted(series.items(), key=lambda item: item[0].number))
    return tuple(table._replace(series=series) for table in tables)


class _BoundaryODE:
    """The reaction of a field on one boundary face, where the `drivers` have given values."""

    def __init__(
        self, lowered: Lowered, table: AxisTable, place: tuple[int, int, int], face: int
    ) -> None:
        field, axis, side = place
        self.lowered, self.table, self.axis = lowered, table, axes_of(lowered.mesh)[axis]
        self.equations, self.field, self.side = lowered.structure.equations.along[axis], field, side
        self.name = lowered.layout.fields[field]
        self.drivers = lowered.structure.driven_ends[place].drivers
        self.message = (
            f"boundary.{lowered.layout.fields[self.drivers[0]]}.{SIDES[axis][side]}: this value "
            f"decides {self.name!r} there, through its reaction"
        )
        on_side = {name: self.axis.at(side, v) for name, v in table.inside.items()}
        self.numbers: Entries = {
            name: np.ravel(v)[min(face, np.size(v) - 1)]
            for name, v in (on_side | table.ends[side]).items()
        }
        self.conditions = {m.field: end for m in self.equations.transports if (end := m.ends[side])}

    def _at(self, t: Array) -> Entries:
        return {**self.numbers, TIME: t, **{s: one(t) for s, one in self.table.series.items()}}

    def given(self, field: int, t: Array) -> Array:
        end, numbers = self.conditions[field], self._at(t)
        return np.asarray(fluxes.expression(end.g, numbers)) / numbers[str(end.a)] + 0 * t

    def rate(self, t: Array, y: Array) -> Array:
        numbers = self._at(t) | {value(f): self.given(f, t) for f in self.drivers}
        numbers[value(self.field)] = y
        terms = (fluxes.reaction, fluxes.per_capacity)
        gain, factor = (np.asarray(term(self.equations, self.field, numbers, ())) for term in terms)
        return gain * factor + 0 * y

    def first_value(self) -> float:
        """Return the initial value. Cell values, as on resuming, are extrapolated."""
        profile, inward = self.lowered.initial[self.name], 1 - 2 * self.side
        if not isinstance(profile, CellValues):
            return float(profile(self.axis.just_inside(self.side)))
        widths = self.axis.mesh.widths[::inward][:3]
        edges, totals = (np.cumsum([0, *widths * y]) for y in (1, profile.values[::inward][:3]))
        return float(Polynomial.fit(edges, totals, len(widths)).deriv()(0))

    def _breakpoints(self) -> Array:
        span = self.lowered.t_span
        trees = [self.equations.reaction[self.field] or 0]
        trees += [self.conditions[f].g for f in self.drivers]
        found = [features_of(tree, TIME, span, self.numbers, {}) for tree in trees]
        times = [np.append(one.switches[:, 1], one.rises) for one in found]
        times += [pieces_of(s)[0] for s in self.table.series.values() if isinstance(s, Series)]
        return np.unique(np.concatenate([span, *times]).clip(*span))

    def integrated(self, start: float) -> Spline:
        from scipy.integrate import solve_ivp
        from scipy.interpolate import CubicHermiteSpline

        span, pieces = np.ptp(self.lowered.t_span), []
        typical = self.rate(t := np.linspace(*self.lowered.t_span, 257), np.full(len(t), start))
        atol = _RTOL * (abs(start) + 1e-3 * span * np.nan_to_num(np.abs(typical)).max()) + 1e-300
        for first, last in itertools.pairwise(self._breakpoints()):
            margin = min(16 * np.spacing(max(abs(first), abs(last))), (last - first) / 2)

            def rate(since: Array, y: Array) -> Array:  # on this side of each switch
                return self.rate(np.clip(first + since, first + margin, last - margin), y)

            options = {"rtol": _RTOL, "atol": atol, "max_step": span / _FEWEST_STEPS}
            run = solve_ivp(rate, (0, last - first), [start], "DOP853", None, True, **options)
            if not run.success:
                raise InputError(f"{self.message}, but that fails at t = {first + run.t[-1]:g}")
            t = np.unique(np.linspace(run.t[:-1], run.t[1:], _PIECES_A_STEP + 1))
            y = run.sol(t)[0]
            cubics = CubicHermiteSpline(t, y, rate(t, y))
            pieces.append(np.vstack([first + t[:-1], cubics.c[::-1]]))
            start = y[-1]
        return Spline(np.ascontiguousarray(np.hstack(pieces)))

    def check_given(self) -> None:
        start = float(self.given(self.field, np.array(self.lowered.t_span[0])))
        t, found = self.integrated(start).rows[:2]
        differences = np.abs(self.given(self.field, t) - found)
        # Against the field's scale, a given value such as sin(pi) is round-off.
        cells, span = self.lowered.initial_state()[0][self.name], np.ptp(self.lowered.t_span)
        scale = np.abs(cells).max() * max(span, 1)
        if differences.max() > _AGREEMENT * np.abs(found).max() + 1e-14 * scale:
            raise InputError(
                f"{self.message}, and at t = {t[differences.argmax()]:g} that differs by "
                f"{differences.max():.3g} from its own condition. Give only one of the two"
            )
