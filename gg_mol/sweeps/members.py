"""The members of a sweep, and running them: in this process, on local ones, or on Dask."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gg_mol.description.jumps import with_cells
from gg_mol.description.mesh import Domain, Mesh, MeshOrGrid, with_axes
from gg_mol.description.model import unknowns_of
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, IntegrationError, collected_warnings, failure_status
from gg_mol.integration.contract import Integrator, MethodLike
from gg_mol.integration.events import events_in
from gg_mol.integration.methods.tableaux import IMEXTableau
from gg_mol.integration.options import ACCURACIES, Options, default_method, is_on_domain, merged
from gg_mol.integration.registry import as_integrator, is_built_in
from gg_mol.refinement.driver import chosen_method, solve
from gg_mol.results.integrals import rows_of
from gg_mol.results.solution import Solution
from gg_mol.storage.case_data import plain, problem_data
from gg_mol.studies.runs import MethodVariant
from gg_mol.sweeps.ensembles import WHOLE_ERROR

if TYPE_CHECKING:
    from distributed import Client

Measure = Callable[[Solution], object]
Changes = dict[str, Any]  # the value of each name that a sweep varies

_SHARED_CELLS, _SHARED_CELLS_IN_PLANE = 256, 64  # along an axis
_PROBLEM_SETTINGS = ("mean", "advection", "cells", "mesh")
_RUN_SETTINGS = (*ACCURACIES, "implicit", "controller")
SETTINGS = (*_PROBLEM_SETTINGS, "method", *_RUN_SETTINGS)  # what can vary besides parameters


class Record(NamedTuple):
    """The result of a member, in types that JSON holds."""

    status: str
    warning: str  # of the run
    values: dict[str, object]
    notes: dict[str, str]  # the warnings of each measure
    is_final: bool = True  # False for any failure but the integration's: a second try may succeed

    def merged_with(self, earlier: Record | None) -> Record:
        """Return the record, with what was measured of the same member before."""
        if earlier is None:
            return self
        notes = {name: note for name, note in earlier.notes.items() if name in earlier.values}
        return self._replace(
            warning=earlier.warning or self.warning,
            values=earlier.values | self.values,
            notes=notes | self.notes,
        )


Index = tuple[int, ...]  # a member's place along each axis
Tasks = Mapping[Index, tuple[Changes, list[str]]]  # with the measures that each member lacks
Results = Generator[tuple[Index, Record], None, None]  # in the order in which the members end

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
_WORKER_DIED = Record(
    "failed: its worker process died, also on a second try", "", {}, {}, is_final=False
)


def shared_cells(region: MeshOrGrid | Domain) -> MeshOrGrid:
    """Return the cells of a final state. On a Domain they are equal, as each member has its own."""
    if not isinstance(region, Domain):
        return region
    cells = _SHARED_CELLS_IN_PLANE if region.y else _SHARED_CELLS
    return with_axes(region, [Mesh.uniform(*one.span, cells, one.geometry) for one in region.axes])


def whole_error(solution: Solution) -> float:
    """Return the estimate of a member on a Domain. Every sweep with such a member measures it."""
    if solution.error is None or not solution._extrapolation:
        return np.nan
    return max(solution.error.values()) if isinstance(solution.error, dict) else solution.error


@dataclass(frozen=True)
class FinalState:
    """The default measure of a field."""

    field: str

    def __call__(self, solution: Solution) -> object:
        if solution._extrapolation and solution.mesh and self.field in solution.fields:
            solution = rows_of(solution, slice(-1, None)).on(shared_cells(solution.mesh.domain))
        return solution[self.field][-1]


@dataclass(frozen=True)
class Job:
    """All that the members share. A call runs one member, and records any failure."""

    problem: Problem
    method: MethodLike | None
    options: Options
    measure: Mapping[str, Measure] | None
    has_domain: bool = False  # whether any member is solved on one

    @property
    def measures(self) -> Mapping[str, Measure]:
        usual = {name: FinalState(name) for name in unknowns_of(self.problem.model)}
        estimate = {WHOLE_ERROR: whole_error} if self.has_domain else {}
        return {**(usual if self.measure is None else self.measure), **estimate}

    def code_of(self, changes: Changes) -> tuple[str, object]:
        """Return the label of a member's method, and the Python code that goes into its run."""
        method, options = self.method_of(changes)
        variant = changes.get("method")
        label = variant.label if isinstance(variant, MethodVariant) else method.name
        # As attributes they are fingerprinted apart, so a counter in one hides no other change.
        events = {f"event {k}": event for k, event in enumerate(events_in(options.get("events")))}
        return label, SimpleNamespace(method=None if is_built_in(method) else method, **events)

    def method_of(self, changes: Changes) -> tuple[Integrator, dict[str, Any]]:
        settings = {k: v for k, v in changes.items() if k not in self.problem.model.parameters}
        variant = settings.get("method")
        options = merged(self.options, variant.options) if variant else self.options
        options = merged(options, {k: settings[k] for k in _RUN_SETTINGS if k in settings})
        problem, on_domain = self.problem, is_on_domain(self.problem)
        if {"mesh", "cells"} & {*settings} and (on_domain or self.has_domain):  # options differ
            problem = self.problem_of({k: settings[k] for k in {"mesh", "cells"} & {*settings}})
        return chosen_method(problem, variant.method if variant else self.method, options)

    def problem_of(self, changes: Changes) -> Problem:
        parameters = {k: v for k, v in changes.items() if k in self.problem.model.parameters}
        others = {k: changes[k] for k in _PROBLEM_SETTINGS if k in changes.keys() - parameters}
        cells = others.pop("cells", None)
        problem = self.problem.replace(parameters=parameters, **others)
        return problem if cells is None else with_cells(problem, cells)

    def identity(self) -> dict[str, object]:
        """Return what a store must share with this sweep."""
        problem = problem_data(self.problem, with_default_conditions=True)
        del problem["name"], problem["format"]
        method = as_integrator(self.method or self.problem.method or default_method(self.problem))
        options = plain(self.options)
        return {"problem": problem, "method": method_identity(method), "options": options}

    def __call__(self, changes: Changes, measures: list[str]) -> Record:
        with collected_warnings() as warnings:
            try:
                method, options = self.method_of(changes)
                solution = solve(self.problem_of(changes), method, **options)
            except Exception as error:
                is_final = isinstance(error, IntegrationError)
                return Record(failure_status(error), " ".join(warnings), {}, {}, is_final)
        status, values, notes = "ok", dict[str, object](), dict[str, str]()
        for name in measures:
            with collected_warnings() as own:
                try:
                    values[name] = _as_value(self.measures[name](solution), name)
                except Exception as error:
                    status = failure_status(error) if status == "ok" else status
            notes |= {name: " ".join(own)} if own else {}
        return Record(status, " ".join(warnings), values, notes, status == "ok")


def method_identity(method: Integrator) -> object:
    if not isinstance(method, IMEXTableau):
        return method.name
    tableau = method.explicit_a, method.implicit_a, method.explicit_b, method.implicit_b
    return plain([method.name, *tableau])


def _as_value(result: object, name: str) -> object:
    value = np.asarray(result)
    if value.dtype.kind not in "biuf" and (value.dtype.kind != "U" or value.ndim):
        raise TypeError(f"the measure {name!r} must return a number, an array or a string")
    return value.tolist()


def run_members(job: Job, tasks: Tasks, workers: int, client: Client | None) -> Results:
    """Run the members. If a worker dies, those that were under way are tried once more, alone."""
    if not tasks or (client is None and workers == 1):
        yield from ((index, job(*task)) for index, task in tasks.items())
        return
    import cloudpickle

    try:
        cloudpickle.dumps((job, tasks))
    except Exception as error:
        raise InputError(
            f"a measure, profile or method cannot be sent to workers: {error}"
        ) from None

    results = _on_dask(job, tasks, client) if client else _on_pool(job, tasks, workers, 2 * workers)
    to_retry = {}
    with contextlib.closing(results):
        for index, record in results:
            if record is _WORKER_DIED:
                to_retry[index] = tasks[index]
            else:
                yield index, record
    if client:
        for index, task in to_retry.items():
            yield from _on_dask(job, {index: task}, client)
    else:
        yield from _on_pool(job, to_retry, 1, 1)


def _on_pool(job: Job, tasks: Tasks, workers: int, ahead: int) -> Results:
    """Run on local processes, with `ahead` members submitted. Replace a pool that breaks."""
    import loky

    waiting = deque(tasks)
    while waiting:
        # The job goes with each member: loky hangs if a worker dies while reading large `initargs`.
        pool = loky.ProcessPoolExecutor(
            min(workers, len(waiting)),
            initializer=_exit_with_parent,
            initargs=(os.getpid(),),
            env=_ONE_THREAD,
        )
        running: dict[Future[Record], Index] = {}
        is_broken = False
        try:
            while running or (waiting and not is_broken):
                try:
                    while waiting and len(running) < ahead and not is_broken:
                        future = pool.submit(job, *tasks[waiting[0]])
                        running[future] = waiting.popleft()
                except BrokenExecutor:
                    is_broken = True
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    is_lost = isinstance(future.exception(), BrokenExecutor)
                    is_broken |= is_lost
                    yield running.pop(future), _WORKER_DIED if is_lost else future.result()
        finally:
            pool.shutdown(kill_workers=True)


def _exit_with_parent(parent: int) -> None:

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _on_dask(job: Job, tasks: Tasks, client: Client) -> Results:
    """Run on a cluster. If a member kills its workers, Dask also loses those queued with it."""
    from distributed import KilledWorker, as_completed

    # Behind a closure, Dask cannot mistake a callable profile for a task of its own.
    wrapped = [(lambda task=task: task) for task in tasks.values()]
    futures = client.map(lambda member: job(*member()), wrapped, pure=False)
    indices = {future.key: index for future, index in zip(futures, tasks, strict=True)}
    try:
        for future in as_completed(futures, loop=client.loop):
            try:
                record = future.result()
            except KilledWorker:
                record = _WORKER_DIED
            except Exception as error:
                record = Record(failure_status(error), "", {}, {}, is_final=False)
            yield indices[future.key], record
    finally:
        client.cancel(futures)
