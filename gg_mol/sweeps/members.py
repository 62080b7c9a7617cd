"""The members of a sweep: what each changes, and running one."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.description.mesh import Mesh
from gg_mol.description.problem import Problem
from gg_mol.description.profiles import as_parameter
from gg_mol.description.reading.case_data import plain, problem_data, profile_data
from gg_mol.errors import InputError, IntegrationError, collected_warnings, failure_status
from gg_mol.integration.driver import chosen_method, solve
from gg_mol.integration.entrants import Entrant, entrants, settings_label, unique
from gg_mol.integration.methods.imex import IMEXTableau
from gg_mol.integration.options import merged
from gg_mol.integration.solution import Solution

_SETTINGS = ("mean", "advection", "cells", "mesh", "method", "dt", "rtol", "atol")


class Record(NamedTuple):
    """What a member came to, in types that JSON holds.

    `is_final` is False for a failure that a second try might not repeat, such as a lost worker.
    """

    status: str
    warning: str
    values: dict[str, Any]
    is_final: bool = True


@dataclass(frozen=True)
class Axis:
    """One name that a sweep varies.

    Attributes
    ----------
    name : str
    values, labels, identities : list
        The values; their coordinates in the result; and what tells them apart in a store.
    """

    name: str
    values: list[Any]
    labels: list[Any]
    identities: list[Any]


def axes_of(problem: Problem, vary: Any) -> list[Axis]:
    """Read `vary`. A dict of values gives their labels too."""
    axes = []
    for name, given in checks.mapping(
        vary, "vary", (*problem.model.parameters, *_SETTINGS)
    ).items():
        kind = "parameter" if name in problem.model.parameters else name
        values = checks.listed(
            given.values() if isinstance(given, Mapping) else given, f"vary.{name}"
        )
        if kind == "method":
            values = entrants(values)
        elif kind in ("mean", "advection"):
            if kind == "advection" and not problem.model.velocity:
                raise InputError("vary.advection needs a model with a velocity")
            for value in values:
                problem.replace(**{kind: value})
        labels = list(given) if isinstance(given, Mapping) else _labels(values, name)
        axes.append(Axis(name, values, labels, [_identity(problem, kind, v) for v in values]))
    if not axes:
        raise InputError("vary is empty; give at least one name with its values")
    if {"cells", "mesh"} <= vary.keys() - problem.model.parameters.keys():
        raise InputError("vary can have cells or mesh, not both")
    return axes


def _labels(values: list[Any], name: str) -> list[Any]:
    if all(isinstance(value, numbers.Real) for value in values):
        if len(set(values)) < len(values):
            raise InputError(f"vary.{name} has a value twice")
        return values
    labels: list[str] = []
    for value in values:
        if isinstance(value, Entrant):
            label = value.label
        elif isinstance(value, Mapping):
            label = settings_label(value)
        else:
            label = str(as_parameter(value) if callable(value) or np.ndim(value) else value)
        labels.append(unique(label, labels))
    return labels


def _identity(problem: Problem, kind: str, value: Any) -> Any:
    if isinstance(value, Entrant):
        return [method_identity(value.method), plain(value.options)]
    if isinstance(value, Mesh):
        return [value.geometry, value.edges.tolist()]
    if kind == "parameter":
        try:
            return profile_data(as_parameter(value), problem.mesh)
        except Exception as error:  # the member will fail with the same error, and say so
            return failure_status(error)
    return float(value) if isinstance(value, numbers.Real) else plain(value)


def method_identity(method: Any) -> Any:
    """Return a method's name, with its coefficients if it is a tableau."""
    if isinstance(method, IMEXTableau):
        return plain(
            [
                method.name,
                method.explicit_a,
                method.implicit_a,
                method.explicit_b,
                method.implicit_b,
            ]
        )
    return method.name


@dataclass(frozen=True)
class Job:
    """All that the members share. Called with one member's changes, it runs that member."""

    problem: Problem
    method: Any
    options: dict[str, Any]
    measure: Mapping[str, Callable[[Solution], Any]] | None

    def method_of(self, changes: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Return a member's integrator and options."""
        settings = {k: v for k, v in changes.items() if k not in self.problem.model.parameters}
        entrant = settings.get("method")
        options = merged(self.options, entrant.options) if entrant else self.options
        options = merged(options, {k: settings[k] for k in ("dt", "rtol", "atol") if k in settings})
        return chosen_method(self.problem, entrant.method if entrant else self.method, options)

    def problem_of(self, changes: Mapping[str, Any]) -> Problem:
        """Return a member's problem."""
        parameters = {k: v for k, v in changes.items() if k in self.problem.model.parameters}
        others = {
            k: changes[k]
            for k in ("mean", "advection", "mesh", "cells")
            if k in changes.keys() - parameters
        }
        if "cells" in others:
            others["mesh"] = self.problem.mesh.resized(others.pop("cells"))
        return self.problem.replace(parameters=parameters, **others)

    def identity(self) -> dict[str, Any]:
        """Return what a store must share with this sweep. Measures are known by name alone."""
        problem = problem_data(self.problem)
        del problem["name"], problem["format"]
        (entrant,) = entrants([self.method or self.problem.method or "rodas5p"])
        return {
            "problem": problem,
            "method": method_identity(entrant.method),
            "options": plain(self.options),
            "measures": sorted(self.measure or ()),
        }

    def __call__(self, changes: Mapping[str, Any]) -> Record:
        """Run a member, and turn any failure into its record."""
        with collected_warnings() as warnings:
            try:
                method, options = self.method_of(changes)
                values = self._measured(solve(self.problem_of(changes), method, **options))
            except Exception as error:
                is_final = isinstance(error, InputError | IntegrationError)
                return Record(failure_status(error), " ".join(warnings), {}, is_final)
        return Record("ok", " ".join(warnings), values)

    def _measured(self, solution: Solution) -> dict[str, Any]:
        if self.measure is None:
            return {field: solution[field][-1].tolist() for field in solution.fields}
        values = {}
        for name, function in self.measure.items():
            value = np.asarray(function(solution))
            if value.dtype.kind not in "biuf" and (value.dtype.kind != "U" or value.ndim):
                raise TypeError(f"the measure {name!r} must return a number, an array or a string")
            values[name] = value.tolist()
        return values
