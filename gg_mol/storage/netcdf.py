"""Solutions as xarray datasets and NetCDF files.

The names of the variables that are not fields have a hyphen, which no field's name can have.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import io
import itertools
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import h5netcdf
import numpy as np
import xarray as xr

from gg_mol.checks import Array
from gg_mol.description.functions.profiles import Profile, is_users_code
from gg_mol.description.functions.sampled import reconstructed, sampled
from gg_mol.description.lowering.layout import Layout
from gg_mol.description.mesh import Domain, Grid, Mesh, MeshOrGrid, stand_in
from gg_mol.description.problem import ForAllParameters, Problem, lowered_snapshot
from gg_mol.discretization.pde import DiscretePDE
from gg_mol.discretization.tables import Entries
from gg_mol.errors import InputError, deferred_interrupts, warn
from gg_mol.expressions.parser import COORDINATES
from gg_mol.results.extrapolation import Extrapolation
from gg_mol.results.solution import Solution, Stats, history_frame, origin_of
from gg_mol.storage import case_data
from gg_mol.storage.case_data import Data
from gg_mol.storage.files import reading, replacing
from gg_mol.versions import versions

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

SOLUTION_FORMAT = 3
_KIND = "gg_mol solution"
_CHECKSUMMED = (
    *("method", "status", "fields", "options", "stats", "warnings", "error", "geometry"),
    *("problem", "problem_is_complete", "exact_is_general"),
)
_SLAB = 2**20  # numbers that are written at once
_HEADROOM = 64 * 2**20  # bytes; more than HDF5 needs for that


def to_dataset(solution: Solution, with_runs: bool = False) -> xr.Dataset:
    """Return the states as variables, and all else as attributes that hold JSON.

    The runs behind a solution on a Domain have other cells, so they would only clutter a table.
    """
    coordinates: dict[str, object] = {"t": solution.t}
    axes = dict(zip(COORDINATES, solution.mesh.axes if solution.mesh else (), strict=False))
    variables: dict[str, object] = {  # x comes last, as CF recommends and plots expect
        name: (("t", *reversed(axes)), solution[name].swapaxes(1, -1)) for name in solution.fields
    }
    variables |= {name: ("t", solution[name]) for name in solution.lumped}
    attributes = {"format": _KIND, "format_version": SOLUTION_FORMAT}
    if isinstance(solution.mesh, Grid):
        attributes["periodic"] = " ".join(solution.mesh.periodic)
    attributes |= {"method": solution.method, "status": solution.status}
    if origin_of(solution).is_users_method:
        attributes["is_users_method"] = 1
    described = {
        "fields": solution.fields,
        "options": case_data.plain(solution.options),
        "stats": dataclasses.asdict(solution.stats),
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
    if (runs := solution._extrapolation) and solution.mesh:
        cells = case_data.mesh_data(solution.mesh)
        described["runs"] = {"mesh": cells, "weights": runs.weights, "is_smooth": runs.is_smooth}
        for index, states in enumerate(runs.states if with_runs else ()):
            variables[f"run-{index}-y"] = (("t", f"run-{index}-unknown"), states)
    if solution.problem and solution.mesh:
        problem = _without_callables(solution.problem, solution.mesh)
        described["problem"] = case_data.problem_data(problem)
        attributes["problem_is_complete"] = 1
        if any(isinstance(text, ForAllParameters) for text in solution.problem.exact.values()):
            attributes["exact_is_general"] = 1
    for index, (times, states) in enumerate(zip(solution.t_events, solution.y_events, strict=True)):
        coordinates[f"event-{index}-t"] = times
        variables[f"event-{index}-y"] = ((f"event-{index}-t", "event-unknown"), states)
    if solution.history is not None:
        for name, column in solution.history.items():
            variables[f"history-{name}"] = ("history-attempt", column.to_numpy(float))
    attributes |= {key: json.dumps(value) for key, value in described.items()}
    dataset = xr.Dataset(variables, coordinates, attributes | {"checksum": _checksum(attributes)})
    numbered = dataset.sizes.keys() - coordinates.keys()  # so that a change of order shows
    return dataset.assign_coords({n: dataset[n].values for n in dataset.sizes if n in numbered})


def _callables(given: Mapping[str, object]) -> list[tuple[str, Profile]]:
    return [(n, one) for n, one in given.items() if isinstance(one, Profile) and is_users_code(one)]


def _without_callables(problem: Problem, mesh: MeshOrGrid) -> Problem:
    """Replace each callable for which cell averages will not do, as on a Domain they never will."""
    if isinstance(problem.mesh, Domain):
        parameters, initial = (
            {name: reconstructed(one, mesh) for name, one in _callables(given)}
            for given in (problem.model.parameters, problem.initial)
        )
        return problem.replace(parameters=parameters, initial=initial, exact=problem.exact)

    def coefficients(parameters: Mapping[str, object]) -> list[Entries]:
        tables = DiscretePDE.of(*lowered_snapshot(problem.replace(parameters=parameters))).tables
        return [part for table in tables for part in (table.inside, *table.ends)]

    steps = {}
    for name, profile in _callables(problem.model.parameters):
        pairs = zip(coefficients({}), coefficients({name: profile.averages(mesh)}), strict=True)
        if not all(np.array_equal(a[key], b.get(key, ())) for a, b in pairs for key in a):
            steps[name] = sampled(profile, mesh)
    return problem.replace(parameters=steps, exact=problem.exact) if steps else problem


def _checksum(attributes: Mapping[str, object]) -> str:
    """Hash our own attributes, for which HDF5 has no checksum. A user may add others."""
    texts = [str(attributes.get(name)) for name in _CHECKSUMMED]
    if attributes["format_version"] != 1:
        texts.append(str(attributes.get("periodic")))
    texts += [str(attributes[name]) for name in ("lumped", "runs") if name in attributes]
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()


def save(solution: Solution, path: str | os.PathLike[str]) -> Path:
    with deferred_interrupts():
        return write_dataset(to_dataset(solution, with_runs=True), path)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a solution that `Solution.save` wrote.

    xarray may have transposed, sorted or packed it since, or kept only some of its times.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Solution
        Its `problem` has cell averages in place of Python callables. Where those would change
        the equations, as in a diffusivity or on a `Domain`, it has them on much finer cells.
    """
    with reading(path):
        if not os.path.isfile(path):
            raise InputError("there is no such file")
        try:
            with open(path, "rb") as stream:  # given a path, HDF5 keeps a damaged file open
                as_numbers: Data = {"decode_times": False, "decode_timedelta": False}
                return _from_dataset(xr.load_dataset(stream, engine="h5netcdf", **as_numbers))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            raise InputError(
                f"the file is truncated, damaged or not a NetCDF-4 solution ({error})"
            ) from None


def _check_format(attributes: Data) -> None:
    if attributes.get("format") != _KIND:
        raise InputError("this NetCDF file is not a gg_mol solution, or has lost its attributes")
    if (version := int(attributes["format_version"])) > SOLUTION_FORMAT:
        raise InputError(
            f"it has format version {version}, newer than {SOLUTION_FORMAT}; upgrade gg_mol"
        )
    if attributes.get("checksum", found := _checksum(attributes)) != found:  # older files have none
        raise InputError("the file is damaged: its attributes do not match their checksum")


def _values(dataset: xr.Dataset, name: str, *dimensions: str) -> Array:
    """Return a variable, sorted along its `dimensions`. A coordinate is its own dimension."""
    dimensions = dimensions or (name,)
    if name not in dataset.variables:
        raise InputError(f"the variable {name!r} has been dropped or renamed")
    variable = dataset[name]
    if "t" in dimensions and not dataset["t"].ndim:  # one time was selected
        variable = variable.expand_dims("t")
    if set(variable.dims) != set(dimensions):
        raise InputError(f"{name!r} has the dimensions {variable.dims}, and needs {dimensions}")
    for dimension, index in dict(variable.indexes).items():
        if not index.is_monotonic_increasing:
            variable = variable.sortby(dimension)
    return np.asarray(variable.transpose(*dimensions), float)


def _states(dataset: xr.Dataset, name: str, times: str, unknowns: str, size: int = 0) -> Array:
    """Return a variable that has a row of all unknowns for each time: `size` of them, if known."""
    states = _values(dataset, name, times, unknowns)
    if not np.array_equal(np.sort(dataset[unknowns], None), np.arange(size or states.shape[1])):
        raise InputError(f"it has been sliced along {unknowns!r}, so only xarray can open it")
    return np.ascontiguousarray(states)


def _extrapolation(dataset: xr.Dataset, y: Array, mesh: MeshOrGrid, count: int) -> Extrapolation:
    """Return the runs behind the states `y` of `count` fields on a Domain."""
    stored = json.loads(dataset.attrs["runs"])
    runs = Extrapolation((), tuple(stored["weights"]), stored["is_smooth"])
    if "run-0-y" not in dataset:
        warn(
            "this file lacks the runs that `save` keeps with a solution on a Domain, so fluxes "
            "and integrals of expressions are only of second order in its cells."
        )
        return Extrapolation((y,), (1.0,), runs.is_smooth)
    sizes = enumerate(y.shape[1] - count * (mesh.cells - one.cells) for one in runs.meshes(mesh))
    states = (_states(dataset, f"run-{k}-y", "t", f"run-{k}-unknown", size) for k, size in sizes)
    return runs._replace(states=tuple(states))


def _mesh(dataset: xr.Dataset, problem: Problem | None) -> MeshOrGrid:
    """Return the mesh, if the file still has each of its cells."""
    if "runs" in (attributes := dataset.attrs):
        found = case_data.mesh_from(json.loads(attributes["runs"])["mesh"], {})
    elif problem:
        found = stand_in(problem.mesh)
    else:
        found = Mesh(_values(dataset, "x-edges"), attributes["geometry"])
        if "periodic" in attributes:
            found = Grid(found, Mesh(_values(dataset, "y-edges")), attributes["periodic"].split())
    for name, mesh in zip(COORDINATES, found.axes, strict=False):
        centres, left, right = _values(dataset, name), mesh.edges[:-1], mesh.edges[1:]
        if len(centres) != mesh.cells or not all((left <= centres) & (centres <= right)):
            raise InputError(
                f"its {len(centres):,} values of {name} do not lie one in each of the "
                f"{mesh.cells:,} cells of its mesh. It has been sliced, resampled or rescaled "
                f"along {name}, so only xarray can open it"
            )
    return found


def _from_dataset(dataset: xr.Dataset) -> Solution:
    _check_format(attributes := dataset.attrs)
    fields = tuple(json.loads(attributes["fields"]))
    lumped = tuple(json.loads(attributes.get("lumped", "[]")))
    t, problem, mesh, history = _values(dataset, "t"), None, None, None
    if attributes.get("problem_is_complete"):
        data = json.loads(attributes["problem"])
        if attributes.get("exact_is_general"):
            data["exact"] = {field: ForAllParameters(text) for field, text in data["exact"].items()}
        problem = case_data.problem_from(case_data.with_explicit_advection(data))
    if fields:
        mesh = _mesh(dataset, problem)
        values = [_values(dataset, name, "t", *COORDINATES[: len(mesh.axes)]) for name in fields]
        values += [_values(dataset, name, "t") for name in lumped]
        y = Layout(fields, *mesh.shape, lumped=lumped).joined(values)
    else:
        y = _states(dataset, "y", "t", "unknown")
    if not len(t):
        raise InputError("none of its saved times is left")
    runs = _extrapolation(dataset, y, mesh, len(fields)) if mesh and "runs" in attributes else None
    events = [f"event-{k}" for k in range(sum(str(n).startswith("event-") for n in dataset))]
    if "history-t" in dataset:
        columns = (f"history-{name}" for name in ("t", "dt", "accepted"))
        history = history_frame(*(_values(dataset, name, "history-attempt") for name in columns))
    solution = Solution(
        t=t,
        y=np.ascontiguousarray(y),
        stats=Stats(**json.loads(attributes["stats"])),
        method=attributes["method"],
        options=json.loads(attributes["options"]),
        fields=fields,
        mesh=mesh,
        problem=problem,
        t_events=[_values(dataset, f"{event}-t") for event in events],
        y_events=[
            _states(dataset, f"{e}-y", f"{e}-t", "event-unknown", y.shape[1]) for e in events
        ],
        warnings=tuple(json.loads(attributes["warnings"])),
        status=attributes["status"],
        error=json.loads(attributes.get("error", "null")),
        history=history,
        lumped=lumped,
        _extrapolation=runs,
    )
    origin_of(solution).is_users_method = "is_users_method" in attributes
    return solution


class _DeferredErrorFile(io.RawIOBase):
    """A file that HDF5 never sees fail, since it can crash then. The `error` is kept for later.

    After one, what is written stays in memory, so that HDF5 can read it back and close the file.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._file = io.FileIO(stream.fileno(), "r+", closefd=False)
        self._position = self._size = 0
        self._unwritten: list[tuple[int, bytes]] = []
        self.error: OSError | None = None

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: WriteableBuffer) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        self._file.seek(start)
        view[:] = self._file.read(len(view)).ljust(len(view), b"\0")
        for at, data in self._unwritten:
            if (first := max(at, start)) < (last := min(at + len(data), start + len(view))):
                view[first - start : last - start] = data[first - at : last - at]
        count = max(min(len(view), self._size - start), 0)
        self._position += count
        return count

    def write(self, buffer: ReadableBuffer) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        try:
            self._file.seek(self._position)
            while not self.error and done < len(view):
                done += self._file.write(view[done:])
        except OSError as error:
            self.error = error
        if self.error:
            self._unwritten.append((self._position, bytes(view)))
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self.error = self.error or error
        return self._size


def write_dataset(dataset: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    """Write NetCDF atomically, with no second copy in memory, and checksums on the floats."""
    floats = [n for n, v in dataset.variables.items() if v.dtype.kind == "f" and v.size and v.ndim]
    large = [n for n in floats if n in dataset.data_vars and dataset[n].size > _SLAB]
    encoding = {name: {"fletcher32": True} for name in floats if name not in large}
    dask = sys.modules.get("dask")  # with a client open, xarray would ask its cluster for a lock
    locally = dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext()
    with replacing(path) as stream, locally:
        np.empty(_HEADROOM, np.uint8)  # short of memory, this raises where HDF5 would crash
        target = _DeferredErrorFile(stream)
        dataset.drop_vars(large).to_netcdf(target, engine="h5netcdf", encoding=encoding)
        for name in large:
            with h5netcdf.File(target, "a") as file:
                _write_by_slabs(file, str(name), dataset[name].variable, target)
        if target.error:
            raise target.error
    return Path(path)


def _write_by_slabs(
    file: h5netcdf.File, name: str, variable: xr.Variable, target: _DeferredErrorFile
) -> None:
    chunks, remaining = list[int](), _SLAB
    for length in variable.shape[::-1]:
        chunks.insert(0, min(length, remaining))
        remaining //= chunks[0]
    for dimension in variable.sizes.keys() - file.dimensions.keys():
        file.dimensions[dimension] = variable.sizes[dimension]
    options = {"fillvalue": np.nan, "chunks": tuple(chunks), "fletcher32": True}
    stored = file.create_variable(name, variable.dims, variable.dtype, **options)
    stored.attrs.update(variable.attrs)
    for corner in itertools.product(*map(range, itertools.repeat(0), variable.shape, chunks)):
        if target.error:
            return
        slab = tuple(map(slice, corner, np.add(corner, chunks).tolist()))
        stored[slab] = variable.values[slab]
