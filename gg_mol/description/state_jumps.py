"""Sudden changes of the state, such as doses: `Jump`.

A run from `start` to `end` applies the timed jumps at both ends, since a saved time holds the state
after them. So a run that goes on from another must be given only the `jumps_after` its start.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gg_mol import checks
from gg_mol.checks import Array, Mask
from gg_mol.description.functions.profiles import constants_in
from gg_mol.description.model import Model, checked_term, names_of_the_plane, unknowns_of
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import condition_in, flux_of, parse, reduction_in
from gg_mol.expressions.text import Expression, as_text, checked_text, is_symbolic, names_in
from gg_mol.expressions.trees import JUMPING, Tree, names_of, nodes_of

if TYPE_CHECKING:
    from gg_mol.description.lowering.lowered import Lowered


@dataclasses.dataclass(frozen=True, init=False)
class Jump:
    """A sudden change of the state, such as a dose. Give it either `at` or `when`.

    Parameters
    ----------
    changes : dict of str to expression
        The new values of some fields and lumped unknowns, all worked out from the old ones.
    at : float, expression, or a list of them, optional
        The times, which may be expressions of the parameters. Those at the two ends of the time
        span count, and those outside it do not.
    when : str, optional
        A condition, such as ``"integral(n) < 0.5"``. The jump happens each time that it turns true,
        and so not if it already holds at the start. It may use t, lumped unknowns, integrals and
        boundary values.

    Notes
    -----
    A saved time on a jump holds the state after it. Jumps at one time act in the order of the
    problem's list. Algebraic unknowns are then solved for again.

    Examples
    --------
    >>> model, doses = gg.Model({"P": 0}), gg.Jump({"P": "P + 1"}, at=[0, 1, 2])
    >>> problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 1), {"P": 0}, (0, 3), jumps=[doses])
    >>> gg.solve(problem, t_eval=[0, 0.5, 1, 3])["P"].ravel()
    array([1., 1., 2., 3.])
    """

    changes: dict[str, str]
    at: tuple[float | str, ...]
    when: str | None

    def __init__(
        self,
        changes: Mapping[str, Expression],
        at: Expression | Sequence[Expression] | None = None,
        when: str | None = None,
    ) -> None:
        if (at is None) == (when is None):
            raise InputError("a Jump needs either times, as at=, or a condition, as when=")
        if not (when is None or (isinstance(when, str) and condition_in(parse(when)))):
            raise InputError(f"when must be a comparison, as 'z < 1' is, not {checks.quoted(when)}")
        with located("a Jump's changes"):
            texts = {name: as_text(new) for name, new in checks.mapping(changes, "they").items()}
        times = tuple(
            as_text(t) if isinstance(t, str) or is_symbolic(t) else checks.number(t, "at")
            for t in (() if when else checks.listed(at, "at"))
        )
        vars(self).update(changes=texts, at=times, when=when)


def checked_jumps(given: Jump | Sequence[Jump], model: Model) -> tuple[Jump, ...]:
    """Return jumps that use only the names of a model."""
    jumps = []
    for index, jump in enumerate(given if isinstance(given, Sequence) else [given]):
        with located(f"jumps[{index}]"):
            changes = checks.instance(jump, Jump, "it").changes
            for name in changes.keys() & model.parameters:
                raise InputError(
                    f"{name!r} is a parameter. To jump, it must be a lumped unknown of rate 0"
                )
            changes = checks.mapping(changes, "changes", unknowns_of(model))
            changes = {name: checked_term(model, text) for name, text in changes.items()}
            at = [checked_text(t, model.parameters) if isinstance(t, str) else t for t in jump.at]
            jumps.append(Jump(changes, at or None, jump.when and checked_term(model, jump.when)))
    return tuple(jumps)


def tree_of(text: str, model: Model, found: Lowered, is_number: bool) -> Tree:
    """Parse a function of the state. It has a value in each cell, unless it `is_number`."""
    tree = found.structure.definitions.expanded(text := checked_term(model, text))
    if not found.mesh.axes[1:] and (of_the_plane := names_in(text) & names_of_the_plane(model)):
        raise InputError(f"it uses {min(of_the_plane)}, so it needs a Grid")
    uniform = {"t", *found.layout.lumped, *found.series, *constants_in(found.profiles)}
    for name in sorted(name for name in names_of(tree) - uniform if not reduction_in(name)):
        if is_number or name in map(flux_of, model.fields):
            raise InputError(
                f"{name} varies in space, and one number is needed here. Use integral({name}), "
                f"left({name}) or right({name})"
            )
    return tree


def check_trees(model: Model, found: Lowered) -> None:
    for index, jump in enumerate(found.structure.jumps):
        with located(f"jumps[{index}]"):
            for name, text in [*jump.changes.items(), ("", jump.when or "0")]:
                tree_of(text, model, found, is_number=name not in model.fields)
            for t in jump.at:
                found.number(t)


def round_off(t: float) -> float:
    """Return the distance within which two times count as one, as 0.3 and 3*0.1 do."""
    return 16 * math.ulp(t)


def is_timed_at(jump: Jump, found: Lowered, t: float) -> bool:
    return any(abs(found.number(own) - t) <= round_off(t) for own in jump.at)


def are_on_cuts(times: Array, found: Lowered) -> Mask:
    """Say at which times a jump may leave a step in a field, which no mesh could resolve."""
    varying, cuts = found.profiles.keys() - constants_in(found.profiles), np.zeros(len(times), bool)
    for jump in found.structure.jumps:
        for text in (text for name, text in jump.changes.items() if name in found.layout.fields):
            tree = found.written_out(found.structure.definitions.expanded(text))
            if names_of(tree) & varying or any(n.operation in JUMPING for n in nodes_of(tree)):
                for t in map(found.number, jump.at):
                    cuts |= np.abs(times - t) <= round_off(t)
    return cuts


def jumps_after(t: float, found: Lowered, done: Lowered | None = None) -> list[Jump]:
    """Return the jumps for a run that goes on from the state which an earlier one had at `t`.

    If that was a run of another problem, `done`, then only its own jumps at t are left out.
    """
    done, jumps = done or found, []
    applied = [one.changes for one in done.structure.jumps if is_timed_at(one, done, t)]
    for jump in found.structure.jumps:
        is_applied = jump.changes in applied
        at = [own for own in jump.at if not is_applied or abs(found.number(own) - t) > round_off(t)]
        jumps += [Jump(jump.changes, at or None, jump.when)] if at or jump.when else []
    return jumps
