"""The method of manufactured solutions: change a problem so that a chosen solution solves it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping

import numpy as np
import sympy as sp

from gg_mol.checks import Array
from gg_mol.description.boundary import (
    PERIODIC,
    Coefficient,
    Condition,
    Dirichlet,
    Flux,
    Neumann,
    Robin,
    has_centre,
    is_free,
    pairs_in,
)
from gg_mol.description.exact import ForAllParameters
from gg_mol.description.functions.profiles import Formula, Profile, constants_in
from gg_mol.description.functions.series import Series
from gg_mol.description.model import Model, definitions_of, unused_name
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.terms import TRANSPORT, Role, terms_by_kind, terms_of, transported
from gg_mol.errors import InputError
from gg_mol.expressions.parser import parse, slope_of
from gg_mol.expressions.switches import features_of
from gg_mol.expressions.symbolic import T, X, derivative, printed, symbol, symbolic, symbolic_tree
from gg_mol.expressions.text import Expression, as_text, switch_points
from gg_mol.expressions.trees import Tree, evaluate

_MOST_PIECES = 50
_SWITCHES = (sp.Piecewise, sp.Abs, sp.sign, sp.Heaviside, sp.Min, sp.Max, sp.floor, sp.Mod)


def manufacture(problem: Problem, exact: Mapping[str, Expression]) -> Problem:
    """Return the problem with the sources, boundary data and start that make `exact` solve it.

    Each end keeps its kind, and its dependence on the fields. A closed end gets the gradient of
    the chosen solution; or its `Flux`, if the field has a velocity or a flux.

    Parameters
    ----------
    problem : Problem
    exact : dict of str to expression
        Every field, in `x`, `t` and the parameters. It may be piecewise in x, as in
        ``"where(x < 0.5, ..., ...)"``, if the value and the flux are continuous. With periodic
        ends, they must be so across those too.

    Returns
    -------
    Problem
        It carries `exact`, so studies measure against it.
    """
    problem = problem.snapshot()
    texts, model = problem.checked_exact(exact), problem.model
    if missing := [field for field in model.fields if field not in texts]:
        raise InputError(f"exact must give every field, but has no {missing[0]!r}")
    solution = {field: _written_out(model, text) for field, text in texts.items()}
    for field, value in solution.items():
        if used := [name for name in lowered(problem).series if value.has(symbol(name))]:
            raise InputError(
                f"exact.{field} must be differentiated, so it cannot use the Series {used[0]!r}"
            )
    knots = _knots(problem, solution)
    pieces = [_Piece(problem, solution, (a + b) / 2) for a, b in itertools.pairwise(knots)]
    for at, (left, right) in zip(knots[1:], itertools.pairwise(pieces), strict=False):
        _check_joint(problem, (at, at), left, right)
    for piece, ends in zip(pieces, itertools.pairwise(knots), strict=True):
        _refuse_jumps_in_time(problem, piece, ends)
    if problem.boundary == PERIODIC:
        _check_joint(problem, (knots[-1], knots[0]), pieces[-1], pieces[0])

    # Each piece's source is weighted by its share of a cell, which stays second order when a
    # break falls inside one.
    parameters, shares = dict(model.parameters), []

    def named(wanted: str, value: Profile | Series) -> str:
        parameters[name := unused_name(wanted, parameters, model.fields)] = value
        return name

    for index, (a, b) in enumerate(itertools.pairwise(knots) if len(pieces) > 1 else ()):
        shares.append(named(f"piece{index}", Formula(f"where({a!r} <= x <= {b!r}, 1, 0)")))
    reaction = {}
    for field, text in model.reaction.items():
        sources = [as_text(piece.source(field)) for piece in pieces]
        if shares:
            weighted = zip(shares, sources, strict=True)
            sources = [f"where({share} > 0, {share}*({source}), 0)" for share, source in weighted]
        reaction[field] = " + ".join(f"({term})" for term in (text, *sources))

    def with_data(field: str, side: int) -> Condition:
        end = (pairs := dict(pairs_in(problem.boundary)))[field][side]
        if is_free(model, pairs, field, side) or (side == 0 and has_centre(problem.mesh)):
            return end
        return pieces[-side].with_data(field, end, 1 - 2 * side, named)

    boundary = {f: (with_data(f, 0), with_data(f, 1)) for f in pairs_in(problem.boundary)}
    terms = terms_by_kind(model) | {"reaction": reaction}
    return problem.replace(
        model=Model(**terms, parameters=parameters, bounds=None),
        initial={field: value.subs(T, problem.t_span[0]) for field, value in solution.items()},
        boundary=boundary or problem.boundary,
        # Pieces fit together only for the present parameters.
        exact=texts if shares else {field: ForAllParameters(text) for field, text in texts.items()},
    )


def _written_out(model: Model, text: str) -> sp.Expr:
    return symbolic_tree(definitions_of(model).expanded(text), text)


def _tree(expression: sp.Basic) -> Tree:
    return parse(printed(expression))


def _knots(problem: Problem, solution: dict[str, sp.Expr]) -> list[float]:
    """Return the ends, and the breaks of the solution and the transport between them."""
    start, stop = problem.mesh.span
    profiles, found = problem.parameter_profiles, set()
    texts = [text for role in TRANSPORT for text in terms_of(problem.model)[role].values()]
    for expression in (*solution.values(), *(_written_out(problem.model, t) for t in texts)):
        found.update(switch_points(_tree(expression), constants_in(profiles)))
        for name in expression.free_symbols & set(map(symbol, profiles)):
            found.update(profiles[name.name].breaks(start, stop).tolist())
    knots, sliver = [start], 1e-12 * (stop - start)
    for point in sorted(found):
        if knots[-1] + sliver < point < stop - sliver:
            knots.append(point)
    if len(knots) > _MOST_PIECES:
        raise InputError(
            f"the problem has {len(knots)} pieces in x, over the limit of {_MOST_PIECES}"
        )
    return [*knots, stop]


class _Piece:
    """The smooth formulas that hold between two breaks, around the point `x`."""

    def __init__(self, problem: Problem, solution: dict[str, sp.Expr], x: float) -> None:
        self.problem, self.x, self.terms = problem, x, terms_of(problem.model)
        self.profiles = problem.parameter_profiles
        self.constants = constants_in(self.profiles)
        self.solution = {field: self._smooth(value) for field, value in solution.items()}
        for field, value in self.solution.items():
            if any(switch.has(X) for switch in value.atoms(*_SWITCHES)):
                raise InputError(
                    f"exact.{field} may change formula only at fixed points, written as x < a"
                )
        self.state = {symbol(field): value for field, value in self.solution.items()}
        self.state |= {symbol(slope_of(f)): derivative(y, X) for f, y in self.solution.items()}
        self.flux = {field: self._flux(field) for field in transported(self.terms)}

    def _flux(self, field: str) -> sp.Expr:
        value, flux = self.solution[field], sp.S.Zero
        factors = {"y_x": derivative(value, X), "y": value, "1": 1}
        for role, (sign, times) in TRANSPORT.items():
            term = self._smooth(_written_out(self.problem.model, self.terms[role].get(field, "0")))
            flux += sign * term.xreplace(self.state) * factors[times]
        return flux

    def _on_solution(self, text: str) -> sp.Expr:
        return _written_out(self.problem.model, text).xreplace(self.state)

    def _smooth(self, node: sp.Basic) -> sp.Expr:
        """Write out the profiles, and choose the branch of each switch that depends on x alone."""
        profile = self.profiles.get(node.name) if node.is_Symbol else None
        if profile and node.name not in self.constants:
            branch = (
                symbolic(profile.text) if isinstance(profile, Formula) else profile.branch(self.x)
            )
            if branch is None:
                raise InputError(
                    f"parameters.{node.name} must be differentiated, so it needs a formula or a "
                    f"built-in shape, not {profile!r}"
                )
            return self._smooth(branch)
        if node.is_Atom:
            return node
        node = node.func(*map(self._smooth, node.args))
        if (
            not isinstance(node, (sp.Rel, *_SWITCHES[1:6]))
            or len(switch_points(_tree(node), self.constants)) == 0
        ):
            return node
        if {name.name for name in node.free_symbols} - {"x", *self.constants}:
            return node
        here = {**self.constants, "x": self.x}
        value = evaluate(_tree(node), here)
        if isinstance(node, sp.Rel):
            return sp.true if value else sp.false
        if isinstance(node, sp.Abs):
            return node.args[0] * int(np.sign(evaluate(_tree(node.args[0]), here)))
        if isinstance(node, sp.Min | sp.Max):
            return next(part for part in node.args if evaluate(_tree(part), here) == value)
        return sp.Float(float(value))

    def source(self, field: str) -> sp.Expr:
        """Return what the equation of a field lacks."""
        flux = self.flux.get(field, sp.S.Zero)
        leaving = derivative(flux, X) + self.problem.mesh.power * flux / X
        capacity = self.terms[Role.CAPACITY].get(field, "1")
        stored = self._on_solution(capacity) * derivative(self.solution[field], T)
        if storage := self.terms[Role.STORAGE].get(field):
            stored = derivative(self._on_solution(storage), T)
        return stored - self._on_solution(self.terms[Role.REACTION][field]) + leaving

    def with_data(
        self, field: str, end: Condition, inward: int, named: Callable[[str, Series], str]
    ) -> Condition:
        """Return the condition of the same kind that the solution meets."""
        value, model = self.solution[field], self.problem.model

        def datum(old: Coefficient, wanted: sp.Expr) -> Coefficient:
            if not isinstance(old, str) or self._on_solution(old) == _written_out(model, old):
                return wanted
            return f"({old}) + ({as_text(wanted - self._on_solution(old))})"

        if isinstance(end, Flux):
            return Flux(datum(end.value, inward * self.flux[field]))
        a, b = (named("factor", f) if isinstance(f, Series) else f for f in (end.a, end.b))
        of_value, of_slope = (self._on_solution(f) if isinstance(f, str) else f for f in (a, b))
        g = datum(end.g, of_value * value + of_slope * derivative(value, X))
        return type(end)(g) if type(end) in (Dirichlet, Neumann) else Robin(a, b, g)  # type: ignore[call-arg]


def _refuse_jumps_in_time(problem: Problem, piece: _Piece, ends: tuple[float, float]) -> None:
    """Refuse a jump in t: it would need a source concentrated at an instant."""
    (start, end), x = problem.t_span, np.linspace(*ends, 9)[1:-1, None] + np.ptp(ends) / 31

    def samples(tree: Tree, t: Array) -> Array:
        values = evaluate(tree, {**piece.constants, "x": x, "t": np.clip(t, start, end)})
        return np.broadcast_to(values, (len(x), len(t)))

    for field, value in piece.solution.items():
        tree = _tree(value)
        first, last = features_of(tree, "t", (start, end), piece.constants, {}).switches.T
        hair = 4 * np.spacing(max(abs(start), abs(end)))
        with np.errstate(all="ignore"):
            jumps = np.abs(samples(tree, last + hair) - samples(tree, first - hair)).max(axis=0)
            size = np.nanmax(np.abs(samples(tree, np.r_[np.linspace(start, end, 9), last + hair])))
        if (found := np.flatnonzero(jumps > 1e-6 * size)).size:
            raise InputError(
                f"exact.{field} jumps by {jumps[found[0]]:.3g} at t = {first[found[0]]:g}, but "
                "must be continuous"
            )


def _check_joint(problem: Problem, at: tuple[float, float], left: _Piece, right: _Piece) -> None:
    """Refuse a jump in value or flux: it would need a source concentrated at a point."""
    t = np.linspace(*problem.t_span, 7)
    of_time = {name: series(t) for name, series in lowered(problem).series.items()}
    known = {**left.constants, **of_time, "t": t}

    def samples(expression: sp.Expr, *points: float) -> Array:
        values = known | {"x": np.array(points)[:, None]}
        return np.broadcast_to(evaluate(_tree(expression), values), (len(points), len(t)))

    for field in left.flux:
        for what, a, b in (
            ("value", left.solution[field], right.solution[field]),
            ("flux", left.flux[field], right.flux[field]),
        ):
            # A wave may vanish at the ends and in the middle.
            before, after = (
                samples(side, x, piece.x, x + 0.382 * (piece.x - x))
                for side, x, piece in ((a, at[0], left), (b, at[1], right))
            )
            if (jump := np.abs(before[0] - after[0]).max()) > 1e-9 * np.abs([before, after]).max():
                where = f"at x = {at[0]:g}" if at[0] == at[1] else "across the periodic ends"
                raise InputError(
                    f"exact.{field}: its {what} jumps by {jump:.3g} {where}, but must be continuous"
                )
