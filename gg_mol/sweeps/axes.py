"""The axes of a sweep: reading `vary`, and naming its values."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from gg_mol import checks, limits
from gg_mol.description.boundary import coefficients_of, conditions_in
from gg_mol.description.functions.profiles import Formula, as_parameter
from gg_mol.description.mesh import Domain, Grid, Mesh
from gg_mol.description.model import unknowns_of
from gg_mol.description.problem import Problem
from gg_mol.description.schemes import checked_implicit
from gg_mol.description.terms import texts_of
from gg_mol.errors import InputError, failure_status
from gg_mol.expressions.parser import normalize_names
from gg_mol.expressions.text import as_text, is_symbolic, names_in
from gg_mol.integration.stepping.control import checked_controller
from gg_mol.storage.case_data import mesh_data, plain, profile_data
from gg_mol.studies import runs
from gg_mol.studies.runs import MethodVariant
from gg_mol.sweeps.members import SETTINGS, method_identity


class SweepAxis(NamedTuple):
    """One name that a sweep varies."""

    name: str
    values: list[object]
    labels: Sequence[object]  # the coordinates of the values in the result
    identities: list[object]  # what tells the values apart in a store


def read_axes(problem: Problem, vary: Any, is_table: bool = False) -> list[SweepAxis]:
    """Read `vary`. A dict of values gives their labels too. In a table, values may repeat."""
    axes = []
    if is_table:
        checks.count(len(vary), "the number of samples", 1, limits.SWEEP_MEMBERS)
        if vary.columns.has_duplicates:
            raise InputError("the table of samples has a column twice")
    vary = vary.to_dict("list") if is_table else _within_limit(vary)
    vary = checks.mapping(vary, "vary", (*problem.model.parameters, *SETTINGS))
    for name, given in vary.items():
        kind = "parameter" if name in problem.model.parameters else name
        values = checks.listed(
            given.values() if isinstance(given, Mapping) else given, f"vary.{name}"
        )
        if kind == "method" and is_table:
            values = [runs.method_variants([value])[0] for value in values]
        elif kind == "method":
            values = runs.method_variants(values)
        elif kind == "advection":
            runs.check_advections(problem, values, "vary.advection needs")
        elif kind == "mean":
            for value in values:
                problem.replace(mean=value)
        elif kind in ("implicit", "controller"):
            for value in values:
                (checked_implicit if kind == "implicit" else checked_controller)(value)
        labels = list(given) if isinstance(given, Mapping) else _labels(values, name, is_table)
        identities = [_identity(problem, kind, value, values) for value in values]
        axes.append(SweepAxis(name, values, labels, identities))
    if not axes:
        raise InputError("vary is empty; give at least one name with its values")
    if {"cells", "mesh"} <= vary.keys() - problem.model.parameters.keys():
        raise InputError("vary can have cells or mesh, not both")
    return axes


def _within_limit(vary: object) -> dict[str, object]:
    """Return `vary` with its generators listed. Refuse a huge sweep before listing the rest."""
    given, most = checks.mapping(vary, "vary"), limits.SWEEP_MEMBERS
    for name, values in given.items():
        if isinstance(values, Iterable) and not isinstance(values, Sized):
            given[name] = list(itertools.islice(values, most + 1))
            if len(given[name]) > most:
                raise InputError(f"vary.{name} has more than the limit of {most:,} members")
    sizes = [len(v) for v in given.values() if isinstance(v, Sized) and not isinstance(v, str)]
    if (size := math.prod(sizes)) > most:
        raise InputError(f"the sweep has {size:,} members, over the limit of {most:,}; split it")
    return given


def unused_parameters(problem: Problem, axes: list[SweepAxis]) -> list[str]:
    """Return the varied parameters that no equation, initial or boundary condition uses."""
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
            return {*names_in(normalize_names(as_text(value), known))} & {*known}
    return set()


def _labels(values: list[object], name: str, may_repeat: bool) -> Sequence[object]:
    if all(isinstance(value, numbers.Real) for value in values):
        if len(set(values)) < len(values) and not may_repeat:
            raise InputError(f"vary.{name} has a value twice")
        return values
    labels: list[str] = []
    for value in values:
        if isinstance(value, MethodVariant):
            label = value.label
        elif isinstance(value, Mapping):
            label = runs.settings_label(value)
        elif name in ("implicit", "controller") and isinstance(value, list | tuple | str):
            label = runs.value_label(name, value)
        else:
            is_profile = callable(value) or (name != "cells" and np.asarray(value, object).ndim)
            label = str(as_parameter(value) if is_profile else value)
        labels.append(label if may_repeat else runs.unique_label(label, labels))
    return labels


def _identity(problem: Problem, kind: str, value: object, values: list[Any]) -> object:
    if isinstance(value, MethodVariant):
        return _variant_identity(value, values)
    if isinstance(value, Mesh):
        return [value.geometry, value.edges.tolist()]
    if isinstance(value, Grid | Domain):
        return mesh_data(value)
    if kind == "parameter":
        names = (*unknowns_of(problem.model), *problem.model.parameters)
        try:
            return profile_data(as_parameter(value, names), problem.mesh)
        except Exception as error:  # the member will fail with the same error, and say so
            return failure_status(error)
    return float(value) if isinstance(value, numbers.Real) else plain(value)


def _variant_identity(variant: MethodVariant, variants: list[MethodVariant]) -> list[object]:
    """Return a method's identity, with its label if another method shares that."""
    others = [one for one in variants if one.method is not variant.method]
    own, *rest = ([method_identity(one.method), plain(one.options)] for one in (variant, *others))
    return own + [variant.label] * (own in rest)
