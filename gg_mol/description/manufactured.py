"""The method of manufactured solutions: change a problem so that a chosen solution solves it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np
import sympy as sp

from gg_mol.description.algebra import T, X, derivative, printed, symbol, symbolic
from gg_mol.description.boundary import Dirichlet, Neumann, Robin
from gg_mol.description.expressions import Expression, as_text, switch_points
from gg_mol.description.model import Model
from gg_mol.description.parser import parse
from gg_mol.description.problem import Problem
from gg_mol.description.profiles import Formula, constants_in
from gg_mol.description.trees import Tree, evaluate
from gg_mol.errors import InputError

_MOST_PIECES = 50
_SWITCHES = (sp.Piecewise, sp.Abs, sp.sign, sp.Heaviside, sp.Min, sp.Max)


def manufacture(problem: Problem, exact: Mapping[str, Expression]) -> Problem:
    """Return the problem with the sources, boundary data and start that make `exact` solve it.

    Each end keeps its kind; zero flux becomes the gradient of the chosen solution.

    Parameters
    ----------
    problem : Problem
    exact : dict of str to expression
        Every field, in `x`, `t` and the parameters. It may be piecewise in x, as in
        ``"where(x < 0.5, ..., ...)"``, if the value and the flux are continuous.

    Returns
    -------
    Problem
        It carries `exact`, so studies measure against it.
    """
    problem = problem.snapshot()
    texts, model = problem.checked_exact(exact), problem.model
    if missing := [field for field in model.fields if field not in texts]:
        raise InputError(f"exact must give every field, but has no {missing[0]!r}")
    solution = {field: symbolic(text) for field, text in texts.items()}
    knots = _knots(problem, solution)
    pieces = [_Piece(problem, solution, (a + b) / 2) for a, b in itertools.pairwise(knots)]
    for at, (left, right) in zip(knots[1:], itertools.pairwise(pieces), strict=False):
        _check_joint(problem, at, left, right)

    # Each piece's source is weighted by its share of a cell, which stays second order when a
    # break falls inside one.
    parameters, shares = dict(model.parameters), []
    for index, (a, b) in enumerate(itertools.pairwise(knots) if len(pieces) > 1 else ()):
        name = f"piece{index}"
        while name in (*parameters, *model.fields):
            name += "_"
        parameters[name] = Formula(f"where({a!r} <= x <= {b!r}, 1, 0)")
        shares.append(name)
    reaction = {}
    for field, text in model.reaction.items():
        sources = [as_text(piece.source(field)) for piece in pieces]
        if shares:
            weighted = zip(shares, sources, strict=True)
            sources = [f"where({share} > 0, {share}*({source}), 0)" for share, source in weighted]
        reaction[field] = " + ".join(f"({term})" for term in (text, *sources))

    boundary = {}
    for field, (left_end, right_end) in problem.boundary.items():
        at_centre = problem.mesh.power and knots[0] == 0
        boundary[field] = (
            left_end if at_centre else _with_data(left_end, pieces[0].solution[field]),
            _with_data(right_end, pieces[-1].solution[field]),
        )
    return problem.replace(
        model=Model(reaction, model.diffusivity, parameters),
        initial={field: value.subs(T, problem.t_span[0]) for field, value in solution.items()},
        boundary=boundary,
        exact=texts,
    )


def _tree(expression: sp.Basic) -> Tree:
    return parse(printed(expression))


def _knots(problem: Problem, solution: dict[str, sp.Expr]) -> list[float]:
    """Return the ends, and the breaks of the solution and the diffusivities between them."""
    start, stop = problem.mesh.span
    profiles, found = problem.parameter_profiles, set()
    for expression in (*solution.values(), *map(symbolic, problem.model.diffusivity.values())):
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
        self.problem, self.x = problem, x
        self.constants = constants_in(problem.parameter_profiles)
        self.solution = {field: self._smooth(value) for field, value in solution.items()}
        for field, value in self.solution.items():
            if any(switch.has(X) for switch in value.atoms(*_SWITCHES)):
                raise InputError(
                    f"exact.{field} may change formula only at fixed points, written as x < a"
                )
        self.state = {symbol(field): value for field, value in self.solution.items()}
        self.flux = {
            field: self._smooth(symbolic(text)).xreplace(self.state)
            * derivative(self.solution[field], X)
            for field, text in problem.model.diffusivity.items()
        }

    def _smooth(self, node: sp.Basic) -> sp.Expr:
        """Write out the profiles, and choose the branch of each switch that depends on x alone."""
        profile = self.problem.parameter_profiles.get(node.name) if node.is_Symbol else None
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
            not isinstance(node, (sp.Rel, *_SWITCHES[1:]))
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
        reaction = symbolic(self.problem.model.reaction[field]).xreplace(self.state)
        flux = self.flux.get(field, sp.S.Zero)
        spreading = derivative(flux, X) + self.problem.mesh.power * flux / X
        return derivative(self.solution[field], T) - reaction - spreading


def _check_joint(problem: Problem, at: float, left: _Piece, right: _Piece) -> None:
    """Refuse a jump in value or flux: it would need a source concentrated at a point."""
    t = np.linspace(*problem.t_span, 7)
    for field in problem.model.diffusivity:
        for what, a, b in (
            ("value", left.solution[field], right.solution[field]),
            ("flux (diffusivity times gradient)", left.flux[field], right.flux[field]),
        ):
            x = np.array([[at], [left.x], [right.x]])
            values = {**left.constants, "x": x, "t": t}
            sides = [np.broadcast_to(evaluate(_tree(side), values), (3, 7)) for side in (a, b)]
            size = max(np.abs(sides[0][:2]).max(), np.abs(sides[1][::2]).max())
            if (jump := np.abs(sides[0][0] - sides[1][0]).max()) > 1e-9 * size:
                raise InputError(
                    f"exact.{field}: its {what} jumps by {jump:.3g} at x = {at:g}, but must be "
                    "continuous"
                )


def _with_data(end: Robin, value: sp.Expr) -> Robin:
    gradient = derivative(value, X)
    if isinstance(end, Dirichlet):
        return Dirichlet(value)
    if isinstance(end, Neumann):
        return Neumann(gradient)
    return Robin(end.a, end.b, end.a * value + end.b * gradient)
