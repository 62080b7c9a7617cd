"""Solutions as xarray datasets and NetCDF files.

The names of the variables that are not fields have a hyphen, which no field's name can have.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from gg_mol.description.exact import ForAllParameters
from gg_mol.description.functions.profiles import CellValues
from gg_mol.description.grid import Domain, Grid
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.mesh import Mesh
from gg_mol.description.problem import Problem, lowered_snapshot
from gg_mol.errors import InputError, located
from gg_mol.expressions.parser import COORDINATES
from gg_mol.interrupts import deferred_interrupts
from gg_mol.results.history import as_frame
from gg_mol.results.solution import Solution, Stats, origin_of
from gg_mol.storage.case_data import Data, format_of, plain, problem_data, problem_from
from gg_mol.storage.datasets import write_dataset
from gg_mol.versions import versions

SOLUTION_FORMAT = 2  # a solution that needs nothing new is still written in format 1
_KIND = "gg_mol solution"
_GUARDED = (
    *("method", "status", "fields", "options", "stats", "warnings", "error", "geometry"),
    *("problem", "problem_is_complete", "exact_is_general"),
)


def to_dataset(solution: Solution) -> xr.Dataset:
    """Return the states as variables, and all else as attributes that hold JSON."""
    coordinates: dict[str, object] = {"t": solution.t}
    axes = dict(zip(COORDINATES, solution.mesh.axes if solution.mesh else (), strict=False))
    variables: dict[str, object] = {
        name: (("t", *axes), solution[name]) for name in solution.fields
    }
    variables |= {name: ("t", solution[name]) for name in solution.lumped}
    is_new = (
        "y" in axes or solution.lumped or (solution.problem and format_of(solution.problem) > 1)
    )
    is_new = is_new or "implicit" in solution.options or "controller" in solution.options
    attributes = {"format": _KIND, "format_version": SOLUTION_FORMAT if is_new else 1}
    stats = dataclasses.asdict(solution.stats)
    if isinstance(solution.mesh, Grid):
        attributes["periodic"] = " ".join(solution.mesh.periodic)
    else:
        del stats["iterations"]  # there are none, and a reader of format 1 knows no such count
    attributes |= {"method": solution.method, "status": solution.status}
    if origin_of(solution).is_users_method:
        attributes["is_users_method"] = 1
    described = {
        "fields": solution.fields,
        "options": plain(solution.options),
        "stats": stats,
        "warnings": solution.warnings,
        "versions": versions(),
    }
    if solution.lumped:
        described["lumped"] = solution.lumped
    if solution.error is not None:
        described["error"] = solution.error
    if solution.mesh:
        for name, mesh in axes.items():
            coordinates |= {name: mesh.centres, f"{name}-edges": mesh.edges}
        attributes["geometry"] = solution.mesh.geometry
    else:
        variables["y"] = (("t", "unknown"), solution.y)
    if solution.problem:
        described["problem"] = data = problem_data(solution.problem)
        attributes["problem_is_complete"] = int(_is_complete(solution.problem, data))
        if any(isinstance(text, ForAllParameters) for text in solution.problem.exact.values()):
            attributes["exact_is_general"] = 1
    for index, (times, states) in enumerate(zip(solution.t_events, solution.y_events, strict=True)):
        coordinates[f"event-{index}-t"] = times
        variables[f"event-{index}-y"] = ((f"event-{index}-t", "event-unknown"), states)
    if solution.history is not None:
        for name, column in solution.history.items():
            variables[f"history-{name}"] = ("history-attempt", column.to_numpy(float))
    attributes |= {key: json.dumps(value) for key, value in described.items()}
    return xr.Dataset(variables, coordinates, attributes | {"checksum": _checksum(attributes)})


def _is_complete(problem: Problem, data: Data) -> bool:
    """Say whether cell averages can stand in for the problem's Python callables."""
    if not any(
        isinstance(data["parameters"][name], list) and not isinstance(profile, CellValues)
        for name, profile in problem.model.parameters.items()
    ):
        return True
    from gg_mol.discretization.pde import DiscretePDE

    solved, stored = (
        DiscretePDE.of(*lowered_snapshot(p)).tables for p in (problem, problem_from(data))
    )
    parts = ([part for t in tables for part in (t.inside, *t.ends)] for tables in (solved, stored))
    pairs = zip(*parts, strict=True)
    return all(np.array_equal(a[name], b[name], equal_nan=True) for a, b in pairs for name in a)


def _checksum(attributes: Mapping[str, object]) -> str:
    """Return that of our own attributes, which HDF5 does not guard. A user may add others."""
    texts = [str(attributes.get(name)) for name in _GUARDED]
    if attributes["format_version"] != 1:
        texts.append(str(attributes.get("periodic")))
    texts += [str(attributes["lumped"])] if "lumped" in attributes else []
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()


def save(solution: Solution, path: str | os.PathLike[str]) -> Path:
    """Write a solution, and return the path."""
    with deferred_interrupts():
        return write_dataset(to_dataset(solution), path)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a solution that `Solution.save` wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Solution
        Its `problem` has cell averages in place of Python callables. Where that would change the
        equations, as with the integral mean, `problem` is None.
    """
    with located(str(path)):
        if not os.path.isfile(path):
            raise InputError("there is no such file")
        try:
            with open(path, "rb") as stream:  # given a path, HDF5 keeps a damaged file open
                return _from_dataset(xr.load_dataset(stream, engine="h5netcdf", decode_cf=False))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            raise InputError(
                f"the file is truncated, damaged or not a NetCDF-4 solution ({error})"
            ) from None


def _from_dataset(dataset: xr.Dataset) -> Solution:
    attributes = dataset.attrs
    if attributes.get("format") != _KIND:
        raise InputError("this NetCDF file is not a gg_mol solution")
    if (version := int(attributes["format_version"])) > SOLUTION_FORMAT:
        raise InputError(
            f"it has format version {version}, newer than {SOLUTION_FORMAT}; upgrade gg_mol"
        )
    if attributes.get("checksum", found := _checksum(attributes)) != found:  # older files have none
        raise InputError("the file is damaged: its attributes do not match their checksum")
    t, fields = dataset["t"].values, tuple(json.loads(attributes["fields"]))
    lumped = tuple(json.loads(attributes.get("lumped", "[]")))
    mesh: Domain | None = None
    problem = None
    if fields:
        mesh = Mesh(dataset["x-edges"].values, attributes["geometry"])
        if "y-edges" in dataset.coords:
            mesh = Grid(mesh, Mesh(dataset["y-edges"].values), attributes["periodic"].split())
        layout = Layout(fields, *mesh.shape, lumped=lumped)
        y = layout.joined([dataset[name].values for name in layout.names])
    else:
        y = dataset["y"].values
    if attributes.get("problem_is_complete"):
        data = json.loads(attributes["problem"])
        if attributes.get("exact_is_general"):
            data["exact"] = {field: ForAllParameters(text) for field, text in data["exact"].items()}
        problem = problem_from(data)
    events = range(sum(str(name).startswith("event-") for name in dataset.data_vars))
    history = None
    if "history-t" in dataset:
        history = as_frame(*(dataset[f"history-{name}"].values for name in ("t", "dt", "accepted")))
    solution = Solution(
        t=t,
        y=y,
        stats=Stats(**json.loads(attributes["stats"])),
        method=attributes["method"],
        options=json.loads(attributes["options"]),
        fields=fields,
        mesh=problem.mesh if problem else mesh,
        problem=problem,
        t_events=[dataset[f"event-{index}-t"].values for index in events],
        y_events=[dataset[f"event-{index}-y"].values for index in events],
        warnings=tuple(json.loads(attributes["warnings"])),
        status=attributes["status"],
        error=json.loads(attributes.get("error", "null")),
        history=history,
        lumped=lumped,
    )
    origin_of(solution).is_users_method = "is_users_method" in attributes
    return solution
