"""Problems that strain a linear solver, a quadrature or the compiler, each beside an easy twin."""

from __future__ import annotations

import itertools
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import gg_mol as gg
from validation.bench.timing import best_times, shown, versus
from validation.pages import table

_BUMP = "exp(-50*((x - 0.3)^2 + (y - 0.4)^2))"
_PRESSED = (0.1, 0.3, 0.5, 0.7, 0.85)  # of a first solve


def _square(cells: int, ratio: float = 1) -> gg.Grid:
    mesh = gg.Mesh.graded(0, 1, cells, ratio)
    return gg.Grid(mesh, mesh)


def _heat(cells: int, ratio: float) -> gg.Problem:
    model, boundary = gg.Model(diffusivity={"u": 1}), {"u": {"left": gg.Dirichlet(1)}}
    return gg.Problem(model, _square(cells, ratio), {"u": 0}, (0, 1), boundary=boundary)


def langmuir(cells: int, has_storage: bool = True) -> gg.Problem:
    """Return two fields that trade, of which the quick one may be adsorbed."""
    storage = {"u": "u + 10*u/(1 + u)"} if has_storage else None
    model = gg.Model({"u": "v - u", "v": "u - v"}, {"u": 100, "v": 0.1}, storage=storage)
    return gg.Problem(model, _square(cells), {"u": _BUMP, "v": 0}, (0, 1))


def _drug(cells: int, start: float) -> gg.Problem:
    model = gg.Model({"u": "0.05*u*(1 - u) - 0.5*P*u"}, {"u": 1e-3}, lumped={"P": "-P"})
    return gg.Problem(model, _square(cells), {"u": _BUMP, "P": start}, (0, 1))


_seeds = itertools.count()  # or a medium would be drawn only once


def _in_random_medium(cells: int, length: float) -> None:
    medium = gg.profiles.RandomField(length=length, seed=next(_seeds))
    model = gg.Model(diffusivity={"u": "A"}, parameters={"A": medium})
    gg.solve(gg.Problem(model, _square(cells), {"u": "x"}, (0, 0.01)))


def rod(reaction: str, lumped: dict[str, str] | None = None) -> gg.Problem:
    """Return a small problem with this reaction."""
    start = {"u": "0.5 + 0.1*cos(pi*x)"} | dict.fromkeys(lumped or (), 1)
    model = gg.Model({"u": reaction}, {"u": 0.1}, lumped=lumped)
    return gg.Problem(model, gg.Mesh.uniform(0, 1, 50), start, (0, 0.01))


def _chain(count: int) -> gg.Problem:
    rates = {"z1": "integral(u) - z1"} | {f"z{k + 1}": f"z{k} - z{k + 1}" for k in range(1, count)}
    return rod(f"u*(1 - u) - 0.1*z{count}*u", rates)


def _sum(term: str, count: int) -> gg.Problem:
    return rod(f"({' + '.join(term.format(k=k + 2) for k in range(count))})/1000 - u")


MANY = {  # the problem with a given number of them, and two such numbers
    "lumped unknowns": (_chain, 25, 100),
    "integrals": (partial(_sum, "integral(u*cos({k}*x))"), 15, 60),
    "sines": (partial(_sum, "sin({k}*u)"), 25, 100),
    "rational terms": (partial(_sum, "u/({k} + u*u)"), 125, 500),
}


def _first_solve(kind: str, count: int, pressed_after: float | None = None) -> float:
    """Return the time of a first solve, or else how long it goes on after Ctrl-C."""
    gg.solve(rod("-u"))  # loads all that is not the problem's own
    problem, start = MANY[kind][0](count), time.perf_counter()
    if pressed_after is None:
        gg.solve(problem)
        return time.perf_counter() - start
    threading.Timer(pressed_after, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        gg.solve(problem)
        time.sleep(pressed_after + 1)  # a quicker solve than the timed one counts as no delay
    except KeyboardInterrupt:
        return time.perf_counter() - start - pressed_after
    raise RuntimeError("Ctrl-C was lost")


def _in_new_process(*arguments: object) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_first_solve, *arguments).result()


def _times(hard: Callable[[], object], easy: Callable[[], object]) -> list[float]:
    return [*best_times({"hard": hard, "easy": easy}, least_turns=2).values()]


def strains(shrink: int = 1) -> str:
    """Time each against its twin. For a quick try, `shrink` divides the sizes."""
    rows, cells = [], 128 // shrink

    def add(name: str, twin: str, hard: float, easy: float) -> None:
        rows.append([name, versus(hard, easy), twin, shown(easy)])

    pairs = {
        (f"A step on {cells} x {cells} cells, graded 100 to 1 along both axes", "Uniform"): (
            partial(_heat, cells),
            (100, 1),
        ),
        (f"A step on {cells // 4} x {cells // 4} cells, with Langmuir's storage", "No storage"): (
            partial(langmuir, cells // 4),
            (True, False),
        ),
        ("A step with a lumped unknown that starts at 0", "At 1e-30"): (
            partial(_drug, cells),
            (0, 1e-30),
        ),
    }
    for names, (make, choices) in pairs.items():
        calls = [partial(gg.solve, make(choice)) for choice in choices]
        steps = [call().stats.steps for call in calls]
        add(*names, *(seconds / n for seconds, n in zip(_times(*calls), steps, strict=True)))
    short, long = 0.001 * shrink**2, 0.05
    media = (partial(_in_random_medium, cells // 2, length) for length in (short, long))
    add(f"A solve in a `RandomField` of length {short:g}", f"Of {long:g}", *_times(*media))
    for kind, (_, *counts) in MANY.items():
        few, many = (max(count // shrink**2, 1) for count in counts)
        seconds = _in_new_process(kind, many)
        add(
            f"The first solve with {many} {kind}",
            f"With {few}",
            seconds,
            _in_new_process(kind, few),
        )
    delay = max(_in_new_process(kind, many, part * seconds) for part in _PRESSED)
    add(
        f"The longest of {len(_PRESSED)} waits after Ctrl-C in that one",
        "All of it",
        delay,
        seconds,
    )
    return table(["Case", "Time", "Beside", "Its time"], rows)
