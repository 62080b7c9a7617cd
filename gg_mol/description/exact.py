"""Telling whether a known solution still holds for a problem that has been changed."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from gg_mol.description.changes import detached
from gg_mol.description.model import definitions_of
from gg_mol.description.terms import terms_by_kind
from gg_mol.expressions.text import names_in

if TYPE_CHECKING:
    from gg_mol.description.problem import Problem


class ForAllParameters(str):
    """An exact solution that holds whatever the numeric parameters are, as a manufactured one."""


class Solved(NamedTuple):
    """An `exact` solution, and the `setting` and the `parameters` for which it was given."""

    exact: dict[str, str]
    setting: list[object]
    parameters: dict[str, object]

    @classmethod
    def of(cls, problem: Problem) -> Solved:
        """Return that of a problem as it stands."""
        mesh, model = problem.mesh.snapshot(), problem.model.snapshot()
        equations = [terms_by_kind(model), problem.initial, problem.boundary]
        domain = [along.span for along in mesh.axes], mesh.geometry, getattr(mesh, "periodic", ())
        setting = detached([*equations, problem.t_span[0], domain])
        return cls(dict(problem.exact), setting, dict(model.parameters))

    def holds_for(self, other: Problem) -> bool:
        """Say whether it carries over, being written in x, t and the numeric parameters."""
        _, setting, new = Solved.of(other)
        if setting != self.setting or new.keys() != (old := self.parameters).keys():
            return False
        changed = {name for name in old if old[name] is not new[name]}
        if any(not type(old[n]) is type(new[n]) is float for n in changed):
            return False
        named = set().union(*map(names_in, self.exact.values()))
        definitions = definitions_of(other.model.snapshot())
        for name in reversed(definitions.order):
            named |= names_in(definitions.texts[name]) if name in named else set()
        is_general = all(isinstance(text, ForAllParameters) for text in self.exact.values())
        return is_general or all(name in named or old[name] == new[name] for name in changed)
