"""The method of manufactured solutions: change a problem so that a chosen solution solves it."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from gg_mol.checks import Array
from gg_mol.description import boundary
from gg_mol.description.boundary import Coefficient, Condition, Dirichlet, Flux, Neumann, Robin
from gg_mol.description.functions.profiles import (
    Flat,
    Formula,
    Profile,
    constants_in,
    swapped_names,
)
from gg_mol.description.functions.series import Series
from gg_mol.description.functions.shapes import Ramp, Sinusoid
from gg_mol.description.mesh import distinct_knots, inside_of, stand_in
from gg_mol.description.model import Model, definitions_of, unknowns_of, unused_name
from gg_mol.description.problem import ForAllParameters, Problem, lowered
from gg_mol.description.terms import TRANSPORT, Role, terms_by_kind, terms_of, texts_of, transported
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import (
    COORDINATES,
    REDUCTIONS,
    flux_of,
    parse,
    reduction_in,
    slope_of,
)
from gg_mol.expressions.switches import features_of, switch_points
from gg_mol.expressions.symbolic import T, derivative, integral, printed, symbol, symbolic_tree
from gg_mol.expressions.text import Expression, as_text
from gg_mol.expressions.trees import Tree, evaluate, renamed

_MOST_PIECES = 50
_AXES = tuple(map(symbol, COORDINATES))
_ACROSS = np.array([0.1372, 0.4609, 0.8147])  # the fractions of a face at which it is sampled
_SWITCHES = (sp.Piecewise, sp.Abs, sp.sign, sp.Heaviside, sp.Min, sp.Max, sp.floor, sp.Mod)


def manufacture(problem: Problem, exact: Mapping[str, Expression]) -> Problem:
    """Make a chosen solution exact, by the method of manufactured solutions.

    This adds sources to the equations, and sets the initial condition and the boundary data. Each
    boundary condition keeps its kind, and its dependence on the fields. A boundary with no flux
    gets the gradient of the chosen solution, or its `Flux` if the field has a velocity or a flux.

    Parameters
    ----------
    problem : Problem
    exact : dict of str to expression
        The solution for every field and lumped unknown, in the coordinates, ``t`` and the
        parameters. If the model has integrals, SymPy must be able to do them. It may be piecewise,
        as in ``"where(x < 0.5, ..., ...)"``, if its value and its flux are continuous, across a
        periodic boundary too.

    Returns
    -------
    Problem
        It holds `exact`, so `studies.space_order` measures errors against that.
    """
    problem = problem.snapshot()
    texts, model = problem.checked_exact(exact), problem.model
    if inside_of(problem.mesh):
        raise InputError(
            "manufacture needs a whole rectangle. With inside, give the problem exact="
        )
    if problem.jumps or lowered(problem).structure.discontinuous:
        raise InputError(
            "manufacture takes no jumps, partition or membranes: they break a solution"
        )
    if missing := [field for field in unknowns_of(model) if field not in texts]:
        raise InputError(f"exact must give every field, but has no {missing[0]!r}")
    solution = {field: _written_out(model, text) for field, text in texts.items()}
    for field, value in solution.items():
        if used := [name for name in lowered(problem).series if value.has(symbol(name))]:
            raise InputError(
                f"exact.{field} must be differentiated, so it cannot use the Series {used[0]!r}"
            )
    axes = range(len(problem.mesh.axes))
    spans = [[*itertools.pairwise(_knots(problem, solution, axis))] for axis in axes]
    if (count := np.prod([*map(len, spans)])) > _MOST_PIECES:
        raise InputError(f"the problem has {count} pieces, over the limit of {_MOST_PIECES}")
    pieces = np.array([_Piece(problem, solution, box) for box in itertools.product(*spans)])
    pieces = pieces.reshape([*map(len, spans)])
    _insert_reductions(problem, pieces)
    periodic = boundary.periodic_axes(problem.boundary, stand_in(problem.mesh))
    for axis in axes:
        for line in np.moveaxis(pieces, axis, -1).reshape(-1, len(spans[axis])):
            for left, right in itertools.pairwise([*line, *line[: periodic[axis]]]):
                _refuse_jumps_in_space(problem, axis, left, right)
    for piece in pieces.flat:
        _refuse_jumps_in_time(problem, piece)

    # Each piece's source is weighted by its share of a cell, which stays second order when a
    # break falls inside one.
    parameters, shares = dict(model.parameters), []

    def named(wanted: str, value: Profile | Series) -> str:
        parameters[name := unused_name(wanted, parameters, unknowns_of(model))] = value
        return name

    for index, piece in enumerate(pieces.flat if pieces.size > 1 else ()):
        sides = (f"{a!r} <= {COORDINATES[k]} <= {b!r}" for k, (a, b) in enumerate(piece.box))
        shares.append(named(f"piece{index}", Formula(f"where({' and '.join(sides)}, 1, 0)")))
    reaction = {}
    for field, text in model.reaction.items():
        sources = [as_text(piece.source(field)) for piece in pieces.flat]
        if shares:
            weighted = zip(shares, sources, strict=True)
            sources = [f"where({share} > 0, {share}*({source}), 0)" for share, source in weighted]
        reaction[field] = " + ".join(f"({term})" for term in (text, *sources))

    conditions: dict[str, Any] = {}
    for axis, mesh in enumerate(problem.mesh.axes):
        for field, pair in (ends := boundary.ends_along(problem.boundary, axis)).items():
            new = list(pair)
            for side, end in enumerate(pair):
                is_centre = side == 0 and boundary.has_centre(mesh)
                if not (is_centre or boundary.is_free(model, ends, field, side)):
                    along = _joined([*np.take(pieces, [-side], axis).flat], axis)
                    new[side] = along.condition(field, end, axis, 1 - 2 * side, named)
            conditions.setdefault(field, {})[COORDINATES[axis]] = tuple(new)
    if len(axes) == 1:
        conditions = {field: pairs["x"] for field, pairs in conditions.items()}
    forcing = {name: as_text(pieces.flat[0].source(name)) for name in model.lumped}
    lumped = {name: f"({text}) + ({forcing[name]})" for name, text in model.lumped.items()}
    terms = terms_by_kind(model) | {"reaction": reaction, "lumped": lumped}
    return problem.replace(
        model=Model(**terms, parameters=parameters, bounds=None),
        initial={field: value.subs(T, problem.t_span[0]) for field, value in solution.items()},
        boundary=conditions or problem.boundary,
        # Pieces fit together only for the present parameters.
        exact=texts if shares else {field: ForAllParameters(text) for field, text in texts.items()},
    )


def _written_out(model: Model, text: str) -> sp.Expr:
    return symbolic_tree(definitions_of(model).expanded(text), text)


def _tree(expression: sp.Basic) -> Tree:
    return parse(printed(expression))


def _switch_points(expression: sp.Basic, constants: Mapping[str, float], axis: int) -> list[float]:
    return switch_points(renamed(_tree(expression), swapped_names(axis)), constants)


def _knots(problem: Problem, solution: dict[str, sp.Expr], axis: int) -> list[float]:
    """Return the ends of an axis, and the breaks of the solution and the transport between them."""
    start, stop = problem.mesh.axes[axis].span
    profiles, found = problem.parameter_profiles, set()
    texts = [text for _, text in texts_of(problem.model, TRANSPORT)]
    for expression in (*solution.values(), *(_written_out(problem.model, t) for t in texts)):
        found.update(_switch_points(expression, constants_in(profiles), axis))
        for name in expression.free_symbols & set(map(symbol, profiles)):
            found.update(profiles[name.name].transposed(axis).breaks(start, stop).tolist())
    return distinct_knots(found, start, stop)


class _Piece:
    """The smooth formulas that hold in a `box`: between two breaks along each axis."""

    def __init__(
        self, problem: Problem, solution: dict[str, sp.Expr], box: tuple[tuple[float, float], ...]
    ) -> None:
        self.problem, self.box, self.terms = problem, box, terms_of(problem.model)
        self.profiles, self.axes = problem.parameter_profiles, _AXES[: len(box)]
        self.constants = constants_in(self.profiles)
        self.middle = {x.name: (a + b) / 2 for x, (a, b) in zip(self.axes, box, strict=True)}
        self.solution = {field: self._smooth(value) for field, value in solution.items()}
        for field, value in self.solution.items():
            if any(switch.has(*self.axes) for switch in value.atoms(*_SWITCHES)):
                raise InputError(
                    f"exact.{field} may change formula only at fixed points, written as x < a"
                )
        self.state = {symbol(field): value for field, value in self.solution.items()}
        for (axis, x), (f, value) in itertools.product(enumerate(self.axes), self.solution.items()):
            self.state[symbol(slope_of(f, axis))] = derivative(value, x)
        places = itertools.product(transported(self.terms), range(len(box)))
        self.flux = {place: self._flux(*place) for place in places}
        for _ in self.solution:  # one flux may use another
            self.flux = {(f, a): F.xreplace(self.fluxes(a)) for (f, a), F in self.flux.items()}

    def fluxes(self, axis: int) -> dict[sp.Symbol, sp.Expr]:
        """Return what ``flux(field)`` stands for along an axis."""
        return {symbol(flux_of(f)): flux for (f, a), flux in self.flux.items() if a == axis}

    def _flux(self, field: str, axis: int) -> sp.Expr:
        value, flux, model = self.solution[field], sp.S.Zero, self.problem.model
        factors = {"y_x": derivative(value, self.axes[axis]), "y": value, "1": 1}
        factors["y_across"] = derivative(value, _AXES[1 - axis])
        for role, (sign, times) in TRANSPORT.items():
            term = self._smooth(_written_out(model, terms_of(model, axis)[role].get(field, "0")))
            for jump in term.atoms(sp.Rel, sp.sign, sp.Heaviside, sp.floor):
                names = {name.name for name in jump.free_symbols} - {*self.constants}
                if len(names) > 1 and names <= self.middle.keys():
                    raise InputError(f"{role}.{field} may jump only along lines of constant x or y")
            flux += sign * term.xreplace(self.state) * factors[times]
        return flux

    def _on_solution(self, text: str, axis: int = 0) -> sp.Expr:
        return _written_out(self.problem.model, text).xreplace(self.state | self.fluxes(axis))

    def reduction(self, function: str, text: str) -> sp.Expr:
        """Return this piece's part of an integral, or of a mean over a side that it touches."""
        (axis, side), meshes = REDUCTIONS[function], self.problem.mesh.axes
        found = self._smooth(self._on_solution(text, axis))
        for number, (x, mesh, span) in enumerate(zip(self.axes, meshes, self.box, strict=True)):
            if side is not None and number == axis:
                found = found.subs(x, _as_fraction(span[side]))
                continue
            found = integral(found * x**mesh.power, x, *map(_as_fraction, span))
            found /= 1 if side is None else _as_fraction(mesh.volumes.sum())
        return found

    def _smooth(self, node: sp.Basic) -> sp.Expr:
        """Write out the profiles, and choose the branch of each switch in one coordinate."""
        profile = self.profiles.get(node.name) if node.is_Symbol else None
        if profile and node.name not in self.constants:
            return self._smooth(_formula_near(self.middle["x"], node.name, profile))
        if node.is_Atom:
            return node
        node = node.func(*map(self._smooth, node.args))
        if not isinstance(node, (sp.Rel, *_SWITCHES[1:6])):
            return node
        if not any(_switch_points(node, self.constants, axis) for axis in range(len(self.box))):
            return node
        if len({name.name for name in node.free_symbols} - {*self.constants}) > 1:
            return node
        here = {**self.constants, **self.middle}
        value = evaluate(_tree(node), here)
        if isinstance(node, sp.Rel):
            return sp.true if value else sp.false
        if isinstance(node, sp.Abs):
            return node.args[0] * int(np.sign(evaluate(_tree(node.args[0]), here)))
        if isinstance(node, sp.Min | sp.Max):
            return next(part for part in node.args if evaluate(_tree(part), here) == value)
        return sp.Float(float(value))

    def source(self, field: str) -> sp.Expr:
        leaving = sp.S.Zero
        for axis, (x, mesh) in enumerate(zip(self.axes, self.problem.mesh.axes, strict=True)):
            flux = self.flux.get((field, axis), sp.S.Zero)
            leaving += derivative(flux, x) + mesh.power * flux / x
        capacity = self.terms[Role.CAPACITY].get(field, "1")
        stored = self._on_solution(capacity) * derivative(self.solution[field], T)
        if storage := self.terms[Role.STORAGE].get(field):
            stored = derivative(self._on_solution(storage), T)
        rates = self.terms[Role.REACTION] | self.terms[Role.LUMPED]
        return stored - self._on_solution(rates[field]) + leaving

    def condition(
        self,
        field: str,
        end: Condition,
        axis: int,
        inward: int,
        named: Callable[[str, Series], str],
    ) -> Condition:
        """Return the condition of the same kind that the solution meets."""
        value, model = self.solution[field], self.problem.model
        there = functools.partial(self._on_solution, axis=axis)

        def datum(old: Coefficient, wanted: sp.Expr) -> Coefficient:
            if not isinstance(old, str) or there(old) == _written_out(model, old):
                return wanted
            return f"({old}) + ({as_text(wanted - there(old))})"

        if isinstance(end, Flux):
            return Flux(datum(end.value, inward * self.flux[field, axis]))
        a, b = (named("factor", f) if isinstance(f, Series) else f for f in (end.a, end.b))
        of_value, of_slope = (there(f) if isinstance(f, str) else f for f in (a, b))
        g = datum(end.g, of_value * value + of_slope * derivative(value, self.axes[axis]))
        return type(end)(g) if type(end) in (Dirichlet, Neumann) else Robin(a, b, g)  # type: ignore[call-arg]


def _formula_near(x: float, name: str, profile: Profile) -> sp.Expr:
    match profile:
        case Formula():
            return symbolic_tree(profile.tree, profile.text)
        case Sinusoid(low, high, omega):
            return (high + low) / 2 + (high - low) / 2 * sp.sin(omega * _AXES[0])
        case Ramp(left, right, start, stop) if start < x < stop:
            return left + (right - left) / (stop - start) * (_AXES[0] - start)
        case Ramp() | Flat():
            return sp.Float(float(profile(x)))
    raise InputError(
        f"parameters.{name} must be differentiated, so it needs a formula or a built-in shape, "
        f"not {profile!r}"
    )


def _as_fraction(number: float) -> sp.Expr:
    """Return a number as a fraction if it is a simple one, so that sin(pi x) vanishes at 1."""
    fraction = sp.Rational(number).limit_denominator(1000)
    return fraction if float(fraction) == number else sp.Float(number)


def _insert_reductions(problem: Problem, pieces: np.ndarray) -> None:
    """Work out the integrals and boundary values of the solution, and put them into the pieces."""
    found = {}
    for name in lowered(problem).structure.scalars:
        if parts := reduction_in(name):
            axis, side = REDUCTIONS[parts[0]]
            own = pieces if side is None else np.take(pieces, [-side], axis)
            with located(name):
                found[symbol(name)] = sp.Add(*(piece.reduction(*parts) for piece in own.flat))
    if any(value.has(*found) for value in found.values()):  # through a flux, or one in another
        solved = sp.solve([name - value for name, value in found.items()], [*found], dict=True)
        if len(solved) != 1 or solved[0].keys() != found.keys():
            raise InputError(f"{', '.join(map(str, found))} use each other, and have no one value")
        found = solved[0]
    for piece in pieces.flat:
        piece.state |= found
        piece.flux = {place: flux.xreplace(found) for place, flux in piece.flux.items()}


def _joined(pieces: list[_Piece], axis: int) -> _Piece:
    """Join the formulas of the pieces that touch one side, whose normal is along an axis."""
    if not pieces[1:]:
        return pieces[0]
    whole, last = copy.copy(pieces[0]), pieces[-1].box
    tests = [
        sp.And(*(_AXES[k] < b for k, (_, b) in enumerate(p.box) if k != axis and b < last[k][1]))
        for p in pieces
    ]
    for name in ("solution", "state", "flux"):
        parts = {key: [getattr(p, name)[key] for p in pieces] for key in getattr(whole, name)}
        chosen = {k: sp.Piecewise(*zip(v, tests, strict=True)) for k, v in parts.items()}
        setattr(whole, name, chosen)
    return whole


def _refuse_jumps_in_time(problem: Problem, piece: _Piece) -> None:
    """Refuse a jump in t: it would need a source concentrated at an instant."""
    (start, end), parts = problem.t_span, np.linspace(0, 1, 9)[1:-1, None] + 1 / 31
    points = {
        x.name: a + (b - a) * np.roll(parts, 2 * k)
        for k, (x, (a, b)) in enumerate(zip(piece.axes, piece.box, strict=True))
    }

    def samples(tree: Tree, t: Array) -> Array:
        values = evaluate(tree, {**piece.constants, **points, "t": np.clip(t, start, end)})
        return np.broadcast_to(values, (len(parts), len(t)))

    for field, value in piece.solution.items():
        tree = _tree(value)
        first, last = features_of(tree, "t", (start, end), piece.constants, {}).switches.T
        margin = 4 * np.spacing(max(abs(start), abs(end)))
        before, after = first - margin, last + margin
        with np.errstate(all="ignore"):
            jumps = np.abs(samples(tree, after) - samples(tree, before)).max(axis=0)
            size = np.nanmax(np.abs(samples(tree, np.r_[np.linspace(start, end, 9), after])))
        if (found := np.flatnonzero(jumps > 1e-6 * size)).size:
            raise InputError(
                f"exact.{field} jumps by {jumps[found[0]]:.3g} at t = {first[found[0]]:g}, but "
                "must be continuous"
            )


def _refuse_jumps_in_space(problem: Problem, axis: int, left: _Piece, right: _Piece) -> None:
    """Refuse a jump in value or flux: it would need a source concentrated at a point."""
    t = np.linspace(*problem.t_span, 7)
    of_time = {name: series(t) for name, series in lowered(problem).series.items()}
    known = {**left.constants, **of_time, "t": t}

    name, at = COORDINATES[axis], (left.box[axis][1], right.box[axis][0])
    where = f"at {name} = {at[0]:g}" if at[0] == at[1] else "across the periodic boundary"
    for other, span in zip(COORDINATES, left.box, strict=False):
        known[other] = np.interp(_ACROSS, (0, 1), span)[:, None]

    def samples(expression: sp.Expr, x: float, piece: _Piece) -> Array:
        # A wave may vanish at the ends and in the middle.
        points = np.interp([0, 1, 0.382], (0, 1), (x, piece.middle[name]))
        values = evaluate(_tree(expression), known | {name: points[:, None, None]})
        return np.broadcast_to(values, (len(points), len(_ACROSS), len(t)))

    for field in transported(left.terms):
        for what, a, b in (
            ("value", left.solution[field], right.solution[field]),
            ("flux", left.flux[field, axis], right.flux[field, axis]),
        ):
            before, after = samples(a, at[0], left), samples(b, at[1], right)
            if (jump := np.abs(before[0] - after[0]).max()) > 1e-9 * np.abs([before, after]).max():
                raise InputError(
                    f"exact.{field}: its {what} jumps by {jump:.3g} {where}, but must be continuous"
                )
