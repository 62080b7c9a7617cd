"""A Problem as plain dicts and lists: the content of a case file, and of stored results."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gg_mol import checks
from gg_mol.description import boundary, models, schemes
from gg_mol.description.boundary import Condition, Dirichlet, Flux, Neumann, Robin
from gg_mol.description.functions import profiles, shapes
from gg_mol.description.functions.reconstruction import Reconstruction
from gg_mol.description.functions.sampled import reconstructed
from gg_mol.description.functions.series import Series
from gg_mol.description.lowering.media import is_hollow
from gg_mol.description.membranes import Membrane
from gg_mol.description.mesh import (
    Domain,
    Grid,
    Mesh,
    MeshOrGrid,
    averages_inside,
    inside_of,
    is_planar,
)
from gg_mol.description.model import Model
from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import DEFAULT_ADVECTION
from gg_mol.description.state_jumps import Jump
from gg_mol.description.terms import KINDS, terms_by_kind
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import COORDINATES, SIDES
from gg_mol.expressions.text import constant
from gg_mol.storage.measured_tables import from_table

CASE_FORMAT = 3

Data = dict[str, Any]  # a table of a TOML or a JSON file, which may hold anything


def _reconstruction(
    values: Any, mesh: object, is_smooth: bool, source: str, slack: float
) -> Reconstruction:
    cells, slack = mesh_from(checks.mapping(mesh, "mesh"), {}), checks.number(slack, "slack")
    return Reconstruction(values, cells, checks.flag(is_smooth, "is_smooth"), str(source), slack)


_SHAPES: Data = {
    "step": shapes.Step,
    "ramp": shapes.Ramp,
    "sinusoid": shapes.Sinusoid,
    "square-wave": shapes.SquareWave,
    "random-layers": shapes.RandomLayers,
    "random-field": shapes.RandomField,
    "raster": shapes.Raster,
    "pixels": profiles.Pixels,
    "table": shapes.Table,
    "point": profiles.Point,
    "series": Series,
    "reconstruction": _reconstruction,
}
_KIND_OF = {shape: kind for kind, shape in _SHAPES.items()}
_READERS = {"table": from_table, "series": Series.from_table, "raster": shapes.Raster.from_file}
_CONDITIONS = {"dirichlet": Dirichlet, "neumann": Neumann, "robin": Robin, "flux": Flux}
_MODELS = ("gatenby_gawlinski", "fisher_kpp", "porous_medium", "brusselator")
_KEYS = (
    *("format", "name", "description", "t_span", "model", "parameters", "domain", "mesh"),
    *("initial", "mean", "advection", "implicit", "boundary", "membranes", "jumps"),
    *("exact", "solve"),
)
_TEXTS = {"kind", "path", "columns", "decimal", "sheet", "source"}  # of a profile
_TEXTS |= {"geometry", "fit", "periodic", "inside"}  # of a mesh
_NUMERIC_OPTIONS = {
    *("dt", "rtol", "atol", "error", "max_step", "max_steps", "max_order", "t_eval", "restarts")
}


def problem_from(data: Data, folder: Path = Path(), name: str = "") -> Problem:
    """Build a problem. Paths of tables are relative to `folder`."""
    version = checks.count(data.get("format", CASE_FORMAT), "format")
    if version > CASE_FORMAT:
        raise InputError(f"format {version} is newer than {CASE_FORMAT}, which this gg_mol reads")
    checks.mapping(data, "the case", _KEYS)
    either = "give [domain] to let gg_mol choose the cells, or [mesh] to choose them yourself"
    if {"domain", "mesh"} <= data.keys():
        raise InputError(f"{either}, but not both")
    for key in ("model", region := "domain" if "domain" in data else "mesh", "initial", "t_span"):
        if key not in data:
            _refuse_misplaced(data, key)
            raise InputError(f"the key {key!r} is missing" + f"; {either}" * (key == region))
    for key in ("mean", "advection", "boundary", "model", "name"):
        _refuse_misplaced({k: data[k] for k in (region, "solve") if k in data}, key)
    _refuse_misplaced({region: data[region]}, "implicit")
    parameters, initial = (_profiles(data, key, folder) for key in ("parameters", "initial"))
    model = _model(data["model"], parameters)
    with located(region):
        table = numbers_in(checks.mapping(data[region], region))
        named = {**model.parameters, **initial}
        if isinstance(inside := table.get("inside"), str | Mapping):  # it may name a parameter
            table["inside"] = named.get(str(inside)) or profile_from(inside, folder)
        mesh = mesh_from(table, named) if region == "mesh" else _call_with_keys(Domain, table)
    if not isinstance(conditions := data.get("boundary"), str):
        conditions = {
            field: _conditions(ends, f"boundary.{field}", folder, mesh)
            for field, ends in checks.mapping(conditions, "boundary").items()
        }
    options = checks.mapping(data.get("solve"), "solve")
    for key in options.keys() & _NUMERIC_OPTIONS:
        with located(f"solve.{key}"):
            options[key] = numbers_in(options[key])
    with located("t_span"):
        t_span = numbers_in(data["t_span"])
    given: Data = {"name": name, "method": options.pop("method", None)}
    given |= {k: data[k] for k in ("name", "mean", "advection", "implicit", "exact") if k in data}
    given["membranes"] = {
        field: _records(tables, Membrane, f"membranes.{field}")
        for field, tables in checks.mapping(data.get("membranes"), "membranes").items()
    }
    given["jumps"] = _records(data.get("jumps"), Jump, "jumps")
    if "mean" in given and version < 3:
        given["mean"] = upgraded_means(given["mean"], mesh)
    return Problem(model, mesh, initial, t_span, boundary=conditions, options=options, **given)


def _refuse_misplaced(data: Mapping[str, object], key: str, above: str = "") -> None:
    """Refuse a key of the top level that was typed under a table's heading."""
    for name, table in data.items():
        if isinstance(table, Mapping) and above.count(".") < 2:
            if key in table:
                raise InputError(
                    f"{key!r} appears under [{above}{name}], so it belongs to that table. Move it "
                    "to the top, above the first heading in square brackets"
                )
            _refuse_misplaced(table, key, f"{above}{name}.")


def numbers_in(value: Any) -> Any:
    """Evaluate the constant expressions in a value, and leave other text as it is."""
    if isinstance(value, Mapping):
        return {key: item if key in _TEXTS else numbers_in(item) for key, item in value.items()}
    if isinstance(value, list):
        return [item if type(item) is float else numbers_in(item) for item in value]
    if isinstance(value, str) and (number := constant(value)) is not None:
        return number
    return value


def _call_with_keys(function: Callable[..., Any], arguments: Data) -> Any:
    """Call with a table's keys as arguments, naming any that is unknown or missing."""
    known = inspect.signature(function).parameters
    for key in arguments:
        checks.choice(key, known, "key")
    for key, parameter in known.items():
        if parameter.default is parameter.empty and key not in arguments:
            raise InputError(f"the key {key!r} is missing")
    return function(**arguments)


def _records(tables: object, kind: Callable[..., Any], what: str) -> list[Any]:
    """Read one table or a list of them, each with the arguments of a `kind`."""
    with located(what):
        listed = checks.listed(tables, "it") if tables else []
        return [_call_with_keys(kind, checks.mapping(table, "each")) for table in listed]


def _of_kind(table: Data, kinds: Data) -> Any:
    arguments = dict(table)
    if "kind" not in arguments:
        raise InputError(f"the key 'kind' is missing; it is one of {', '.join(kinds)}")
    return _call_with_keys(kinds[checks.word(arguments.pop("kind"), kinds, "kind")], arguments)


def profile_from(value: Any, folder: Path = Path()) -> Any:
    """Turn a table with a `kind` into its profile or series; other values stand for themselves."""
    if not isinstance(value, Mapping | list):
        return value
    if isinstance(value := numbers_in(value), list):
        return value
    if "path" not in value:
        return _of_kind(value, _SHAPES)
    if not isinstance(value["path"], str):
        raise InputError(f"path must be text, not {checks.quoted(value['path'])}")
    return _of_kind({"kind": "table", **value, "path": folder / value["path"]}, _READERS)


def _profiles(data: Data, key: str, folder: Path) -> Data:
    result = {}
    for name, value in checks.mapping(data.get(key), key).items():
        with located(f"{key}.{name}"):
            result[name] = profile_from(value, folder)
    return result


def _model(given: object, parameters: Data) -> Model:
    if isinstance(given, str):
        ready = getattr(models, checks.word(given, _MODELS, "model"))
        return ready().with_parameters(parameters)
    parts = checks.mapping(given, "model", (*(kind.name for kind in KINDS), "bounds"))
    with located("model.bounds"):
        bounds = numbers_in(parts.pop("bounds", None))
    return Model(**parts, parameters=parameters, bounds=bounds)


def mesh_from(table: Data, named: Data) -> MeshOrGrid:
    if table.keys().isdisjoint(COORDINATES):
        return _mesh(table, named)
    checks.mapping(table, "the mesh of a grid", (*COORDINATES, "periodic", "inside"))
    if "inside" in table:
        table["inside"] = profile_from(table["inside"])
    for name in table.keys() & COORDINATES:
        with located(name):
            table[name] = _mesh(checks.mapping(table[name], "an axis"), named, name)
    return _call_with_keys(Grid, table)


def _mesh(table: Data, named: Data, along: str = "x") -> Mesh:
    known = ("start", "stop", "cells", "geometry", "ratio", "fit", "edges", "pinned")
    checks.mapping(table, "mesh", known)
    if "edges" in table:
        return _call_with_keys(Mesh, table)
    if "fit" in table:
        items = checks.listed(table.pop("fit"), "fit")
        table["to"] = [
            named[checks.choice(item, named, "name to fit")] if isinstance(item, str) else item
            for item in (one if str(one) in named else numbers_in(one) for one in items)
        ]
        for index, item in enumerate(table["to"] if along == "y" else ()):
            if isinstance(profile := profiles.as_profile(item), profiles.Profile):
                table["to"][index] = profile.transposed()
        return _call_with_keys(Mesh.fitted, table)
    return _call_with_keys(Mesh.graded if "ratio" in table else Mesh.uniform, table)


def _conditions(given: object, what: str, folder: Path, mesh: MeshOrGrid | Domain) -> Any:
    """Read one condition for the whole boundary, or one for each side or axis that has any."""
    if isinstance(given, str):
        return given  # for Problem to explain
    if "kind" in checks.mapping(given, what):
        return _condition(given, what, folder)
    known = (*SIDES[0], *SIDES[1], *COORDINATES, boundary.WALL) if is_planar(mesh) else SIDES[0]
    table = checks.mapping(given, what, known)
    ends = {side: _condition(end, f"{what}.{side}", folder) for side, end in table.items()}
    return ends if is_planar(mesh) else [ends.get(side) for side in SIDES[0]]


def _condition(given: object, what: str, folder: Path) -> Condition:
    with located(what):
        table = {key: profile_from(v, folder) for key, v in checks.mapping(given, "an end").items()}
        return _of_kind(table, _CONDITIONS)


def problem_data(problem: Problem, with_default_conditions: bool = False) -> Data:
    """Return what `problem_from` reads. A profile that needs Python becomes cell averages.

    Sweep stores know a problem by these data with its no-flux boundaries spelt out as conditions.
    Read back, such a boundary would open if the field were given a velocity.
    """
    model, mesh = problem.model, problem.mesh
    bounds = {
        field: [bound if np.isfinite(bound) else None for bound in pair]
        for field, pair in model.bounds.items()
    }
    # A sweep store is known by these data, so what a problem does not use adds no key.
    terms = {kind: texts for kind, texts in terms_by_kind(model).items() if texts}
    conditions: Any = problem.boundary
    if not isinstance(conditions, str):
        conditions = {field: {} for field in conditions}
        for field, side, end in boundary.conditions_in(problem.boundary):
            if with_default_conditions or not boundary.is_default(end):
                conditions[field][side] = _condition_data(end, mesh)
    advection, chosen = problem.advection, lowered(problem).structure.advections
    limited = {field: scheme for field, scheme in chosen.items() if scheme not in schemes.UNLIMITED}
    if isinstance(advection, dict):  # a limiter that is there by default is written out
        advection = limited | advection
    elif advection == DEFAULT_ADVECTION:
        advection = limited or advection
    is_usual_split = problem.implicit == schemes.USUAL_IMPLICIT
    return {
        "format": CASE_FORMAT,
        "name": problem.name,
        "t_span": list(problem.t_span),
        "model": {"diffusivity": {}, **plain(terms), "bounds": bounds},
        "parameters": {name: profile_data(p, mesh) for name, p in model.parameters.items()},
        "domain" if isinstance(mesh, Domain) else "mesh": mesh_data(mesh),
        "initial": {field: profile_data(p, mesh) for field, p in problem.initial.items()},
        "mean": problem.mean,
        **({} if advection == DEFAULT_ADVECTION else {"advection": advection}),
        **({} if is_usual_split else {"implicit": list(problem.implicit)}),
        "boundary": conditions,
        **{key: plain(own) for key in ("membranes", "jumps") if (own := getattr(problem, key))},
        "exact": problem.exact,
        "solve": ({"method": problem.method} if problem.method else {}) | plain(problem.options),
    }


def with_explicit_advection(data: Data) -> Data:
    """Spell out the advection of some `problem_data`, so that no later default changes it."""
    advection, terms = data.get("advection", str(DEFAULT_ADVECTION)), data["model"]
    if isinstance(advection, dict):
        usual = dict.fromkeys(terms.get("velocity", ()), str(DEFAULT_ADVECTION))
        advection = dict.fromkeys(terms.get("flux", ()), "central") | usual | advection
    return data | {"advection": advection}


def upgraded_means(means: Any, mesh: MeshOrGrid | Domain) -> Any:
    """Return the current names of the means in a case file of version 1 or 2."""
    if isinstance(means, Mapping):
        return {field: upgraded_means(mean, mesh) for field, mean in means.items()}
    return schemes.SLAB_INTEGRAL if means == "integral" and is_hollow(mesh.axes[0]) else means


def mesh_data(mesh: MeshOrGrid | Domain) -> Data:
    outline = {"inside": profile_data(inside, mesh)} if (inside := inside_of(mesh)) else {}
    if isinstance(mesh, Domain):
        plane = {"y": list(mesh.y), "periodic": list(mesh.periodic)} if mesh.y else {}
        return {"x": list(mesh.x), "geometry": mesh.geometry} | plane | outline
    if isinstance(mesh, Grid):
        axes = {"x": mesh_data(mesh.x), "y": mesh_data(mesh.y)}
        return axes | {"periodic": list(mesh.periodic)} | outline
    start, stop = mesh.span
    layout: Data = {"start": start, "stop": stop, "cells": mesh.cells}
    if mesh.pinned or not np.array_equal(mesh.edges, np.linspace(start, stop, mesh.cells + 1)):
        layout = {"edges": mesh.edges.tolist(), "pinned": list(mesh.pinned)}
    return layout | {"geometry": mesh.geometry}


def profile_data(profile: object, mesh: MeshOrGrid | Domain) -> Any:
    if isinstance(profile, profiles.Formula):
        return profile.text
    if kind := _KIND_OF.get(Series if isinstance(profile, Series) else type(profile)):
        names = [f.name for f in dataclasses.fields(_SHAPES[kind]) if f.name != "source"]
        names = [name for name in names if name != "extend" or getattr(profile, name)]
        return {"kind": kind} | {name: plain(getattr(profile, name)) for name in names}
    if isinstance(profile, Reconstruction):
        parts = {"values": profile.values.tolist(), "mesh": mesh_data(profile.mesh)}
        return {"kind": "reconstruction", **vars(profile), **parts}
    if not isinstance(profile, profiles.Profile):
        return profile
    if isinstance(mesh, Domain):
        return profile_data(reconstructed(profile, mesh), mesh)
    if isinstance(profile, profiles.CellValues):
        return profile.filled(mesh).tolist()
    return averages_inside(profile, mesh).tolist()


def _condition_data(end: Condition, mesh: MeshOrGrid | Domain) -> Data:
    data = {
        name: profile_data(value, mesh) for name, value in boundary.coefficients_of(end).items()
    }
    if isinstance(end, Dirichlet):
        return {"kind": "dirichlet", "value": data["g"]}
    if isinstance(end, Neumann):
        return {"kind": "neumann", "gradient": data["g"]}
    return {"kind": "flux" if isinstance(end, Flux) else "robin", **data}


def plain(value: object) -> Any:
    """Return `value` in the types of JSON. Any other object becomes the name of its class.

    An event that is an expression is kept too.
    """
    if isinstance(value, Jump | Membrane) or isinstance(getattr(value, "function", None), str):
        return {name: plain(item) for name, item in vars(value).items() if item not in (None, ())}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else type(value).__name__
