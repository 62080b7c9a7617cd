"""The equations, apart from any domain or start."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from typing import Any

from gg_mol import checks
from gg_mol.description.changes import Changeable
from gg_mol.description.expressions import Expression, checked_name, checked_text
from gg_mol.description.profiles import NOT_OF_TIME, Formula, Profile, as_profile
from gg_mol.errors import InputError, located, warn


class Model(Changeable):
    """The system ``y_t = reaction + (diffusivity * y_x)_x``, one equation a field.

    Parameters
    ----------
    reaction : dict of str to expression
        Its keys are the fields, in order. Expressions are text, numbers or SymPy expressions in
        the fields, the parameters, `x` and `t`.
    diffusivity : dict of str to expression, optional
        A field that is left out does not diffuse.
    parameters : dict of str to profile, optional
        Numbers, or functions of x. An expression may use the parameters that are numbers.
    bounds : dict of str to (low, high), optional
        Where the true solution lives; None leaves a side open. A run that leaves them warns.

    Attributes
    ----------
    fields : tuple of str
    reaction, diffusivity : dict of str to str
        The expressions as text.
    """

    def __init__(
        self,
        reaction: Mapping[str, Expression],
        diffusivity: Mapping[str, Expression] | None = None,
        parameters: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        self.fields = tuple(
            checked_name(key, "field") for key in checks.mapping(reaction, "reaction")
        )
        if not self.fields:
            raise InputError("reaction must have an entry for each field, and at least one")
        self.parameters = self._checked_parameters(parameters)
        self.reaction = self._checked_terms(reaction, "reaction")
        self.diffusivity = self._checked_terms(diffusivity, "diffusivity")
        self.bounds = {
            field: _checked_bounds(pair, f"bounds.{field}")
            for field, pair in checks.mapping(bounds, "bounds", self.fields).items()
        }
        self._note_checked()

    def _rebuilt(self) -> Model:
        return Model(self.reaction, self.diffusivity, self.parameters, self.bounds)

    def _checked_parameters(self, given: Any) -> dict[str, Profile | float]:
        parameters = {}
        for name, value in checks.mapping(given, "parameters").items():
            if checked_name(name, "parameter") in self.fields:
                raise InputError(f"{name!r} is both a field and a parameter; rename one")
            with located(f"parameters.{name}"):
                parameters[name] = as_profile(value)
            if _takes_time(value):
                warn(f"parameters.{name} is a callable of t, but {NOT_OF_TIME}")
        numbers = [name for name, value in parameters.items() if isinstance(value, float)]
        for name, value in parameters.items():
            if isinstance(value, Formula):
                with located(f"parameters.{name}, which may use x and the numeric parameters"):
                    checked_text(value.text, ("x", *numbers))
        return parameters

    def _checked_terms(self, given: Any, what: str) -> dict[str, str]:
        terms = checks.mapping(given, what, self.fields)
        known = (*self.fields, *self.parameters, "x", "t")
        texts = {}
        for field in filter(terms.__contains__, self.fields):
            with located(f"{what}.{field}"):
                texts[field] = checked_text(terms[field], known)
        return texts

    def with_parameters(self, parameters: Mapping[str, Any]) -> Model:
        """Return the same equations with new values for some parameters."""
        for name in checks.mapping(parameters, "parameters"):
            checks.choice(name, self.parameters, "parameter")
        merged = {**self.parameters, **parameters}
        return Model(self.reaction, self.diffusivity, merged, self.bounds)

    def equations(self) -> list[str]:
        """Return each equation as a line of text."""
        return [
            f"{field}_t = {self.reaction[field]}"
            + (f" + (({self.diffusivity[field]})*{field}_x)_x" if field in self.diffusivity else "")
            for field in self.fields
        ]

    def __repr__(self) -> str:
        return f"Model({'; '.join(self.equations())})"


def _takes_time(value: Any) -> bool:
    """Say whether a value is a plain function whose argument is named for the time."""
    return inspect.isfunction(value) and list(inspect.signature(value).parameters)[:1] in (
        ["t"],
        ["time"],
    )


def _checked_bounds(pair: Any, what: str) -> tuple[float, float]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (low, high), not {checks.quoted(pair)}")
    low, high = (
        unbounded if value is None or value == unbounded else checks.number(value, what)
        for value, unbounded in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low >= high:
        raise InputError(f"{what} must have low < high, not {checks.quoted(pair)}")
    return low, high
