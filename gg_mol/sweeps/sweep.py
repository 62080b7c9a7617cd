"""Solving a problem for every combination of some values."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from gg_mol import checks
from gg_mol.description.mesh import Domain
from gg_mol.description.model import unknowns_of, unused_name
from gg_mol.description.problem import Problem, lowered
from gg_mol.errors import InputError, Interrupted, warn
from gg_mol.integration.contract import MethodLike
from gg_mol.integration.options import RunOptions, merged
from gg_mol.progress import Progress, tracking
from gg_mol.sweeps.axes import SweepAxis, read_axes, unused_parameters
from gg_mol.sweeps.ensembles import BOOLEAN_ATTRIBUTES, NOTES, SAMPLE, WHOLE_ERROR
from gg_mol.sweeps.members import Index, Job, Measure, Record, run_members
from gg_mol.sweeps.store import Store

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

_NOT_REACHED = Record("failed: the sweep was interrupted", "", {}, {}, is_final=False)


def sweep(
    problem: Problem,
    vary: Mapping[str, object] | pd.DataFrame,
    measure: Mapping[str, Measure] | None = None,
    *,
    method: MethodLike | None = None,
    workers: int = 1,
    client: Client | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Solve a problem for every combination of some values, and measure each solution.

    Each combination is called a *member* of the sweep.

    Parameters
    ----------
    problem : Problem
    vary : dict of str to list, or pandas.DataFrame
        The values to try, for parameters or for "mean", "advection", "cells", "mesh", "method",
        "implicit", "controller", "dt", "rtol", "atol" or "error". A method may be a pair
        (method, options). A dict in place of a list gives each value a label. A DataFrame
        gives one member for each row, and the result then has the one dimension ``sample``.
    measure : dict of str to callable, optional
        Each takes a `Solution` and returns a number, a truth value, an array or a string. By
        default the result has the final state of each field, on a grid over (cell_y, cell_x). On
        a `Domain` that is its averages on 256 equal cells, or 64 by 64.
    method : str or Integrator, optional
        As for `solve`.
    workers : int
        The number of local processes to use.
    client : distributed.Client, optional
        A Dask cluster to run on instead.
    store : path, optional
        A folder in which each member is saved as it finishes. Calling `sweep` again with the same
        store resumes the sweep: it computes only new members, and new or changed measures.
    progress : bool or callable, optional
        As for `solve`, but it follows the whole sweep, and not each member.
    **options
        As for `solve`.

    Returns
    -------
    xarray.Dataset
        It has a dimension for each name in `vary` and a variable for each measure, which is NaN
        where it failed. The variable ``status`` is "ok" or the reason for a failure, and
        ``warning`` holds any warnings. On a `Domain`, ``whole_error`` has each member's estimate.
        ``encoding["reused"]`` counts the members from the store.

    Raises
    ------
    Interrupted
        On Ctrl-C. Its ``result`` has the members that had finished.

    Warns
    -----
    AccuracyWarning
        If no member succeeded, or a varied parameter is in none of the problem's expressions and
        changes no measure.

    Examples
    --------
    >>> model = gg.Model({"u": "-k*u"}, {"u": 1}, {"k": 1})
    >>> problem = gg.Problem(model, gg.Mesh.uniform(0, 1, 20), {"u": 1}, (0, 1))
    >>> result = gg.sweep(problem, {"k": [1, 2]}, {"left": lambda s: s.integral("u")[-1]})
    >>> result["left"].values.round(4)
    array([0.3679, 0.1353])
    """
    checks.instance(problem, Problem, "problem")
    problem, workers = problem.snapshot(), checks.count(workers, "workers")
    if client is not None and (workers > 1 or not hasattr(client, "scheduler_info")):
        raise InputError("client must be a distributed.Client, and cannot be given with workers")
    is_table = isinstance(vary, pd.DataFrame)
    axes, folder = read_axes(problem, vary, is_table), None if store is None else Store(store)
    if not folder or folder.is_new:  # a store must be given the arguments that it was made with
        _refuse_overrides(problem, axes, {"method": method, **options})
    asked, problem = problem, folder.with_stored_choices(problem) if folder else problem
    varied = {axis.name: axis.values for axis in axes if axis.name not in problem.model.parameters}
    regions = varied.get("mesh", [] if "cells" in varied else [problem.mesh])
    if (has_domain := any(isinstance(one, Domain) for one in regions)) and "mean" in varied:
        raise InputError("vary.mean needs a Mesh or a Grid, since a mean has no effect on a Domain")
    taken = [axis.name for axis in axes] + [WHOLE_ERROR] * has_domain + [SAMPLE] * is_table
    job = Job(problem, method, options, _checked_measures(measure, problem, taken), has_domain)
    ranges = [range(len(axis.values)) for axis in axes]
    members = {
        index: {axis.name: axis.values[k] for axis, k in zip(axes, index, strict=True)}
        for index in (zip(*ranges, strict=True) if is_table else itertools.product(*ranges))
    }
    samples = {id(changes.get("method")): changes for changes in members.values()}
    code = {key: job.code_of(changes) for key, changes in samples.items()}
    if folder:
        folder.open(job.identity(), job.measures, dict(code.values()))
        if problem is not asked and (choice := _outdated_choice(asked, problem, axes)):
            warn(
                f"the store {store} was made with {choice}, so all its members keep that. For the "
                "default, which is right at jumps, use a new folder"
            )

    def key_of(index: Index) -> tuple[dict[str, object], str]:
        """Return a member's key in the store, and the label of its method."""
        identities = {axis.name: axis.identities[k] for axis, k in zip(axes, index, strict=True)}
        return identities, code[id(members[index].get("method"))][0]

    records = {index: r for index in members if folder and (r := folder.get(*key_of(index)))}
    missing = {}
    for index, changes in members.items():
        found = records.get(index)
        lacking = [name for name in job.measures if not found or name not in found.values]
        if not found or (lacking and found.status == "ok"):
            missing[index] = changes, lacking

    reused = len(members) - len(missing)
    results = run_members(job, dict(missing), workers, client)
    try:
        with tracking(progress, "sweep") as report, contextlib.closing(results):
            for done, (index, record) in enumerate(results, 1):
                records[index] = record.merged_with(records.get(index))
                del missing[index]
                if folder:
                    folder.put(*key_of(index), records[index])
                    if not missing or done.bit_count() == 1:  # seldom, as it can be slow
                        folder.note_working_state()
                report(1 - len(missing) / len(members))
    except KeyboardInterrupt:
        records |= {index: _NOT_REACHED.merged_with(records.get(index)) for index in missing}
        stop = Interrupted(f"{len(members) - len(missing)} of {len(members)} members had finished")
        stop.result = _dataset(job, axes, [records[index] for index in members], is_table)
        raise stop from None
    ordered = [records[index] for index in members]
    result = _dataset(job, axes, ordered, is_table)
    result.encoding["reused"] = reused  # not in attrs: a resumed result equals an unbroken one
    if all(record.status != "ok" for record in ordered):
        warn(f"no member of the sweep succeeded; the first {ordered[0].status}")
        return result
    for name in unused_parameters(problem, axes):
        if not is_table and _is_same_along(result, name):  # a measure may read the parameter
            warn(f"the problem makes no use of the parameter {name!r}; its values gave one result")
    return result


def _refuse_overrides(problem: Problem, axes: list[SweepAxis], given: Mapping[str, object]) -> None:
    """Refuse an argument that no member would use."""
    given = {name: value for name, value in given.items() if value is not None}
    for axis in (axis for axis in axes if axis.name not in problem.model.parameters):
        name, lost = axis.name, given.keys() - merged(given, {axis.name: axis.values}).keys()
        if name in given and given[name] not in (*axis.values, *axis.labels):
            lost.add(name)
        if lost:
            raise InputError(f"vary.{name} would override {min(lost)}=; give one of them")


def _outdated_choice(asked: Problem, kept: Problem, axes: list[SweepAxis]) -> str:
    """Name a store's mean or advection, if the one asked for could give other results."""
    new, old = lowered(asked).structure, lowered(kept).structure
    varied = (
        value for axis in axes if axis.name in asked.model.parameters for value in axis.values
    )
    if new.means != old.means and (new.splits or not all(isinstance(v, Real) for v in varied)):
        return f"mean={kept.mean}"
    return "no limiter" * (new.advections != old.advections)


def _is_same_along(result: xr.Dataset, dim: str) -> bool:
    first, *others = (result.isel({dim: k}, drop=True) for k in range(result.sizes[dim]))
    return bool(others) and all(first.equals(other) for other in others)


def _checked_measures(
    measure: object, problem: Problem, taken: list[str]
) -> dict[str, Measure] | None:
    measures = None if measure is None else checks.mapping(measure, "measure")
    for name in (*NOTES, *(unknowns_of(problem.model) if measures is None else measures)):
        if not isinstance(name, str) or name in taken:
            raise InputError(
                f"the result cannot have a variable {name!r}: the name is taken, or not text"
            )
        taken.append(name)
    for name, function in (measures or {}).items():
        if not callable(function):
            raise InputError(f"measure.{name} must be a callable of a Solution")
    return measures


def _dataset(job: Job, axes: list[SweepAxis], records: list[Record], is_table: bool) -> xr.Dataset:
    import xarray as xr

    dims, shape = [axis.name for axis in axes], [len(axis.values) for axis in axes]
    coordinates = {axis.name: (SAMPLE if is_table else axis.name, axis.labels) for axis in axes}
    if is_table:
        dims, shape, coordinates[SAMPLE] = [SAMPLE], shape[:1], (SAMPLE, range(shape[0]))
    variables: dict[str, object] = {}
    for name in job.measures:
        values = _stacked(found := [record.values.get(name) for record in records])
        inner = [f"{name}_{k}" for k in range(values.ndim)]
        if job.measure is None and values.ndim > 2:  # in the order of `Solution.to_xarray`
            inner, values = ["cell_y", "cell_x"], values.swapaxes(1, 2)
        elif job.measure is None:
            inner = ["cell"]
        inner = [unused_name(dim, dims, tuple(job.measures)) for dim in inner]
        variables[name] = (
            dims + inner[: values.ndim - 1],
            values.reshape(*shape, *values.shape[1:]),
            BOOLEAN_ATTRIBUTES if {type(one) for one in found} - {type(None)} == {bool} else {},
        )
    warnings = [dict.fromkeys([r.warning, *map(r.notes.get, job.measures)]) for r in records]
    texts = [r.status for r in records], [" ".join(filter(None, found)) for found in warnings]
    for note, text in zip(NOTES, texts, strict=True):
        variables[note] = dims, np.array(text, object).reshape(shape)
    described = job.identity() | {"measures": sorted(job.measure or ())}
    attributes = {key: json.dumps(value) for key, value in described.items()}
    attributes |= {"name": job.problem.name, "varied": json.dumps([axis.name for axis in axes])}
    return xr.Dataset(variables, coordinates, attributes)


def _stacked(values: list[object]) -> np.ndarray:
    """Stack the members' values, padding with NaN what is missing or shorter."""
    if any(isinstance(value, str) for value in values):
        return np.array(["" if value is None else str(value) for value in values], object)
    arrays = {k: np.array(value, float) for k, value in enumerate(values) if value is not None}
    rank = max((array.ndim for array in arrays.values()), default=0)
    arrays = {k: np.array(array, ndmin=rank) for k, array in arrays.items()}
    largest = [max(array.shape[axis] for array in arrays.values()) for axis in range(rank)]
    stacked = np.full((len(values), *largest), np.nan)
    for k, array in arrays.items():
        corner: Any = (k, *map(slice, array.shape))
        stacked[corner] = array
    return stacked
