"""The members of a sweep: what each changes, and running one."""

from __future__ import annotations

import contextlib
import functools
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks
from gg_mol.description.boundary import coefficients_of, conditions_in
from gg_mol.description.functions.profiles import Formula, as_parameter
from gg_mol.description.grid import Grid
from gg_mol.description.jumps import with_cells
from gg_mol.description.mesh import Mesh
from gg_mol.description.model import unknowns_of
from gg_mol.description.problem import Problem
from gg_mol.description.schemes import checked_implicit
from gg_mol.description.terms import texts_of
from gg_mol.errors import InputError, IntegrationError, collected_warnings, failure_status
from gg_mol.expressions.spellings import respelt
from gg_mol.expressions.text import as_text, is_symbolic, names_in
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.driver import chosen_method, solve
from gg_mol.integration.events import events_in
from gg_mol.integration.methods.imex import IMEXTableau
from gg_mol.integration.options import ACCURACIES, default_method, merged
from gg_mol.integration.registry import is_built_in
from gg_mol.integration.stepping.control import checked_controller
from gg_mol.results.solution import Solution
from gg_mol.storage.case_data import mesh_data, plain, problem_data, profile_data
from gg_mol.studies.runs import check_advections
from gg_mol.studies.variants import Entrant, entrants, settings_label, unique, value_label

Measure = Callable[[Solution], object]
Changes = dict[str, Any]  # the value of each name that a sweep varies

_OF_PROBLEM, _OF_RUN = (
    ("mean", "advection", "cells", "mesh"),
    (*ACCURACIES, "implicit", "controller"),
)
_SETTINGS = (*_OF_PROBLEM, "method", *_OF_RUN)


class Record(NamedTuple):
    """What a member came to, in types that JSON holds.

    `warning` is that of the run, and `notes` has the warnings of each measure. `is_final` is False
    for a failure that a second try might not repeat: any but that of the integration.
    """

    status: str
    warning: str
    values: dict[str, object]
    notes: dict[str, str]
    is_final: bool = True

    def after(self, earlier: Record | None) -> Record:
        """Return the record, with what was measured of the same member before."""
        if earlier is None:
            return self
        notes = {name: note for name, note in earlier.notes.items() if name in earlier.values}
        return self._replace(
            warning=earlier.warning or self.warning,
            values=earlier.values | self.values,
            notes=notes | self.notes,
        )


class Task(NamedTuple):
    """What a member changes, and the measures that it lacks."""

    changes: Changes
    measures: list[str]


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
    values: list[object]
    labels: Sequence[object]
    identities: list[object]


def axes_of(problem: Problem, vary: Mapping[str, object]) -> list[Axis]:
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
        elif kind == "advection":
            check_advections(problem, values, "vary.advection needs")
        elif kind == "mean":
            for value in values:
                problem.replace(mean=value)
        elif kind in ("implicit", "controller"):
            for value in values:
                (checked_implicit if kind == "implicit" else checked_controller)(value)
        labels = list(given) if isinstance(given, Mapping) else _labels(values, name)
        identities = [_identity(problem, kind, value, values) for value in values]
        axes.append(Axis(name, values, labels, identities))
    if not axes:
        raise InputError("vary is empty; give at least one name with its values")
    if {"cells", "mesh"} <= vary.keys() - problem.model.parameters.keys():
        raise InputError("vary can have cells or mesh, not both")
    return axes


def idle_parameters(problem: Problem, axes: list[Axis]) -> list[str]:
    """Return the varied parameters that no equation, start or end of any member depends on."""
    model, varied = problem.model, {axis.name: axis.values for axis in axes}
    ends = [end for *_, end in conditions_in(problem.boundary)]
    waiting: list[object] = [text for _, text in texts_of(model)]
    waiting += [value for end in ends for value in coefficients_of(end).values()]
    waiting += problem.initial.values()
    used: set[str] = set()
    while waiting:
        for name in _names_among(waiting.pop(), model.parameters) - used:
            used.add(name)
            waiting += varied.get(name, [model.parameters[name]])
    return [name for name in varied if name in model.parameters and name not in used]


def _names_among(value: object, known: Collection[str]) -> set[str]:
    value = value.text if isinstance(value, Formula) else value
    if isinstance(value, str) or is_symbolic(value):
        with contextlib.suppress(InputError):  # its members will fail, and say why
            return {*names_in(respelt(as_text(value), known))} & {*known}
    return set()


def _labels(values: list[object], name: str) -> Sequence[object]:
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
        elif name in ("implicit", "controller") and isinstance(value, list | tuple | str):
            label = value_label(name, value)
        else:
            is_profile = callable(value) or (name != "cells" and np.asarray(value, object).ndim)
            label = str(as_parameter(value) if is_profile else value)
        labels.append(unique(label, labels))
    return labels


def _identity(problem: Problem, kind: str, value: object, values: list[Any]) -> object:
    if isinstance(value, Entrant):
        return _told_apart(value, values)
    if isinstance(value, Mesh):
        return [value.geometry, value.edges.tolist()]
    if isinstance(value, Grid):
        return mesh_data(value)
    if kind == "parameter":
        names = (*unknowns_of(problem.model), *problem.model.parameters)
        try:
            return profile_data(as_parameter(value, names), problem.mesh)
        except Exception as error:  # the member will fail with the same error, and say so
            return failure_status(error)
    return float(value) if isinstance(value, numbers.Real) else plain(value)


def _told_apart(entrant: Entrant, entered: list[Entrant]) -> list[object]:
    """Return a method's identity, with its label if another method shares that."""

    def identity(one: Entrant) -> list[object]:
        return [method_identity(one.method), plain(one.options)]

    own = identity(entrant)
    is_shared = any(
        other.method is not entrant.method and identity(other) == own for other in entered
    )
    return own + [entrant.label] * is_shared


def method_identity(method: Integrator) -> object:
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
    """All that the members share. Called with a task, it runs that member."""

    problem: Problem
    method: MethodLike | None
    options: dict[str, object]
    measure: Mapping[str, Measure] | None

    @property
    def measures(self) -> Mapping[str, Measure]:
        """The measures; by default, the final state of each field."""
        if self.measure is not None:
            return self.measure
        return {n: functools.partial(final_state, n) for n in unknowns_of(self.problem.model)}

    def solver_of(self, changes: Changes) -> tuple[str, object]:
        """Return the label of a member's method, and the Python code that goes into its run."""
        method, options = self.method_of(changes)
        entrant = changes.get("method")
        label = entrant.label if isinstance(entrant, Entrant) else method.name
        return label, (None if is_built_in(method) else method, events_in(options.get("events")))

    def method_of(self, changes: Changes) -> tuple[Integrator, dict[str, object]]:
        """Return a member's integrator and options."""
        settings = {k: v for k, v in changes.items() if k not in self.problem.model.parameters}
        entrant = settings.get("method")
        options = merged(self.options, entrant.options) if entrant else self.options
        options = merged(options, {k: settings[k] for k in _OF_RUN if k in settings})
        return chosen_method(self.problem, entrant.method if entrant else self.method, options)

    def problem_of(self, changes: Changes) -> Problem:
        """Return a member's problem."""
        parameters = {k: v for k, v in changes.items() if k in self.problem.model.parameters}
        others = {k: changes[k] for k in _OF_PROBLEM if k in changes.keys() - parameters}
        cells = others.pop("cells", None)
        problem = self.problem.replace(parameters=parameters, **others)
        return problem if cells is None else with_cells(problem, cells)

    def identity(self) -> dict[str, object]:
        """Return what a store must share with this sweep."""
        problem = problem_data(self.problem, spells_closed=True)
        del problem["name"], problem["format"]
        (entrant,) = entrants([self.method or self.problem.method or default_method(self.problem)])
        return {
            "problem": problem,
            "method": method_identity(entrant.method),
            "options": plain(self.options),
        }

    def __call__(self, task: Task) -> Record:
        """Run a member, and turn any failure into its record."""
        with collected_warnings() as warnings:
            try:
                method, options = self.method_of(task.changes)
                solution = solve(self.problem_of(task.changes), method, **options)
            except Exception as error:
                is_final = isinstance(error, IntegrationError)
                return Record(failure_status(error), " ".join(warnings), {}, {}, is_final)
        status, values, notes = "ok", dict[str, object](), dict[str, str]()
        for name in task.measures:
            with collected_warnings() as own:
                try:
                    values[name] = _as_value(self.measures[name](solution), name)
                except Exception as error:
                    status = failure_status(error) if status == "ok" else status
            notes |= {name: " ".join(own)} if own else {}
        return Record(status, " ".join(warnings), values, notes, status == "ok")


def final_state(field: str, solution: Solution) -> object:
    """Return the default measure of a field."""
    return solution[field][-1]


def _as_value(result: object, name: str) -> object:
    value = np.asarray(result)
    if value.dtype.kind not in "biuf" and (value.dtype.kind != "U" or value.ndim):
        raise TypeError(f"the measure {name!r} must return a number, an array or a string")
    return value.tolist()
