"""Running members on local processes or on Dask. Each yields (key, record) as members end."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import TYPE_CHECKING

from gg_mol.errors import InputError, failure_status
from gg_mol.sweeps.members import Job, Record, Task

if TYPE_CHECKING:
    from distributed import Client

Key = tuple[int, ...]  # a member's place along each axis
Members = Mapping[Key, Task]
Results = Generator[tuple[Key, Record], None, None]

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
_LOST = Record("failed: its worker process died, also on a second try", "", {}, {}, is_final=False)


def serially(job: Job, members: Members) -> Results:
    """Run in this process."""
    for key, task in members.items():
        yield key, job(task)


def on_processes(job: Job, members: Members, workers: int) -> Results:
    """Run on a pool. If a worker dies, the members under way are tried once more, alone."""
    _check_portable(job, members)
    waiting, suspects = deque(members), deque[Key]()
    while waiting:
        yield from _until_broken(job, members, waiting, workers, 2 * workers, suspects)
    while suspects:
        lost = deque[Key]()
        yield from _until_broken(job, members, suspects, 1, 1, lost)
        yield from ((key, _LOST) for key in lost)


def _until_broken(
    job: Job, members: Members, waiting: deque[Key], workers: int, ahead: int, lost: deque[Key]
) -> Results:
    """Work through `waiting`, `ahead` at a time. If the pool breaks, move those to `lost`."""
    import loky

    # The job goes with each member: loky hangs if a worker dies while reading large `initargs`.
    pool = loky.ProcessPoolExecutor(
        min(workers, len(waiting)), initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    running: dict[Future[Record], Key] = {}
    is_broken = False
    try:
        while running or (waiting and not is_broken):
            try:
                while waiting and len(running) < ahead and not is_broken:
                    future = pool.submit(job, members[waiting[0]])
                    running[future] = waiting.popleft()
            except BrokenExecutor:
                is_broken = True
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key = running.pop(future)
                if isinstance(future.exception(), BrokenExecutor):
                    is_broken = True
                    lost.append(key)
                else:
                    yield key, future.result()
    finally:
        pool.shutdown(kill_workers=True)


def _follow(parent: int) -> None:
    """End this worker when the process that runs the sweep is gone."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def on_dask(job: Job, members: Members, client: Client) -> Results:
    """Run on a Dask cluster.

    When a member keeps killing workers, Dask also gives up on those that were queued with it. So
    each of them is tried once more, alone.
    """
    _check_portable(job, members)
    suspects = []
    for key, record in _submitted(job, members, client):
        if record is _LOST:
            suspects.append(key)
        else:
            yield key, record
    for key in suspects:
        yield from _submitted(job, {key: members[key]}, client)


def _submitted(job: Job, members: Members, client: Client) -> Results:
    from distributed import KilledWorker, as_completed

    # Behind a closure, Dask cannot mistake a callable profile for a task of its own.
    wrapped = [(lambda task=task: task) for task in members.values()]
    futures = client.map(lambda member: job(member()), wrapped, pure=False)
    keys = {future.key: key for future, key in zip(futures, members, strict=True)}
    try:
        for future in as_completed(futures, loop=client.loop):
            try:
                record = future.result()
            except KilledWorker:
                record = _LOST
            except Exception as error:
                record = Record(failure_status(error), "", {}, {}, is_final=False)
            yield keys[future.key], record
    finally:
        client.cancel(futures)


def _check_portable(job: Job, members: Members) -> None:
    import cloudpickle

    try:
        cloudpickle.dumps((job, members))
    except Exception as error:
        raise InputError(
            f"a measure, profile or method cannot be sent to workers: {error}"
        ) from None
