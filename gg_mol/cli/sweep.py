"""The command that runs a sweep."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Exit, Option

import gg_mol as gg
from gg_mol import checks, limits
from gg_mol.cli import common
from gg_mol.cli.common import Texts
from gg_mol.errors import InputError, Interrupted, deferred_interrupts, located
from gg_mol.storage.files import as_csv, check_writable, write_atomically

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MAX_ROWS = 40


def sweep(
    case: common.Case,
    vary: Annotated[
        list[str],
        Option(
            metavar="NAME=VALUES",
            help="A list, as d=0.5,1.5 or mean=arithmetic,harmonic; or start:stop:count, as "
            "d=1:60:20, and in equal ratios d=1e-3:1:7:log.",
        ),
    ],
    measures: Annotated[
        Texts,
        Option(
            "--measure",
            help="speed, gap, regime; integral, min, max, position as max:u; "
            "or value:B for a lumped unknown.",
        ),
    ] = None,
    sets: common.Sets = None,
    cells: common.Cells = None,
    means: common.Means = None,
    advections: common.Advections = None,
    method: common.Method = None,
    dt: common.Dt = None,
    rtol: common.Rtol = None,
    atol: common.Atol = None,
    error: common.Error = None,
    end: common.End = None,
    extra: common.OptionFlags = None,
    workers: Annotated[int, Option(help="The number of local processes.")] = 1,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    store: Annotated[Path | None, Option(help="A folder that lets a rerun resume.")] = None,
    out: common.Out = common.DEFAULT_OUT,
    over: Annotated[
        str | None, Option(help="A varied name whose values the report takes as an ensemble.")
    ] = None,
) -> None:
    """Solve a case for every combination of some values, and report the final measures."""
    from gg_mol.presentation import tables

    schemes = {"mean": means, "advection": advections}
    problem = common.load_problem(case, sets, cells, end, **schemes)
    varied = {name: _values(name, text) for name, text in common.pairs(vary, "--vary").items()}
    flags = {"cells": cells, "method": method, "dt": dt, "rtol": rtol, "atol": atol, "error": error}
    settings = {name: f"--{name}" for name, value in flags.items() if value is not None}
    settings |= {name: f"--option {name}" for name in common.pairs(extra, "--option")}
    for name, values in varied.items():
        if name in problem.model.parameters:
            ignored = [f"--set {name}"] * (name in common.pairs(sets, "--set"))
        else:
            ignored = _overridden(name, values, settings, schemes)
        if ignored:
            raise InputError(f"--vary {name} would override {ignored[0]}; give one of them")
    stepping = {"dt": dt if "dt" not in varied else varied["dt"][0], "rtol": rtol, "atol": atol}
    options = common.solve_options(problem, method, extra, error=error, **stepping)
    if "method" in varied:  # each method gets the kind of step that it can take
        varied["method"] = [
            _with_stepping(problem, name, options, "dt" in varied) for name in varied["method"]
        ]
        options = {k: v for k, v in options.items() if k not in stepping}
    names = common.items(measures) or _default_measures(problem)
    measure = {name: _measure(problem, name) for name in names}
    over = over and checks.choice(over, varied, "varied name for --over")
    check_writable(out, "sweep.nc", "sweep.csv", "report.html")
    cluster: Any = contextlib.nullcontext()
    if scheduler:
        dask = checks.optional_module("distributed", "--scheduler", 'pip install ".[dask]"')
        try:
            cluster = dask.Client(scheduler)
        except ValueError as error:
            raise InputError(f"--scheduler: {error}") from None

    def save_unfinished(error: Any) -> list[str]:
        part: Any = error.result if isinstance(error, Interrupted) else None
        if part is None or not (ended := int((part.status == "ok").sum())):
            return []
        kept = f"{ended} of {part.status.size} members as {_save(part, out / 'sweep-partial')}"
        return [kept] + [f"the store {store} (repeat this command to resume)"] * bool(store)

    with common.interruptible(save_unfinished) as saved:
        with cluster as client:
            places = {"workers": workers, "client": client, "store": store, "progress": True}
            result = gg.sweep(problem, varied, measure, method=method, **places, **options)
            with deferred_interrupts():
                saved.append(files := _save(result, out / "sweep"))
        table = _table(result)
        print(tables.formatted(table.head(_MAX_ROWS), formats=dict.fromkeys(varied, ".10g")))
        if len(table) > _MAX_ROWS:
            print("...")
        failed = int((table.status != "ok").sum())
        reused = f", {result.encoding['reused']} taken from the store" * bool(store)
        members = f"{len(table)} member{'s' * (len(table) > 1)}"
        print(f"{members}, {failed} failed{reused}. Wrote {files}")
        latex, page = (gg.report(result, out / n, over=over) for n in ("sweep.tex", "report.html"))
    print(f"For a paper: {latex}. Report: {page}")
    common.print_leftovers(out, ["sweep-partial"])
    if failed == len(table):
        raise Exit(1)


def _overridden(
    name: str, values: list[Any], settings: dict[str, str], schemes: dict[str, Texts]
) -> list[str]:
    """Return the options that members would ignore if the setting `name` took these values."""
    from gg_mol.integration.options import merged

    if name in schemes:
        given = {text: common.choice_of(text, f"--{name}") for text in common.items(schemes[name])}
        return [
            f"--{name} {t}" for t in given if any(common.overrides(v, given[t]) for v in values)
        ]
    effective = merged(settings, {name: values})
    return [flag for setting, flag in settings.items() if effective.get(setting) != flag]


def _values(name: str, text: str) -> list[Any]:
    from gg_mol.storage.case_data import profile_from

    with located(f"--vary {name}"):
        if re.match(r"[-+.\deE ]+:", text):
            return _range(name, text)
        if text.startswith(("[", "{")):
            values = common.value_of(text if text.startswith("[") else f"[{text}]")
        else:
            values = [common.value_of(item) for item in common.items([text])]
        if name == "cells":
            return [common.cell_counts(v) if isinstance(v, str) else v for v in values]
        if name in ("mean", "advection"):
            return [common.choice_of(v, "--vary") if isinstance(v, str) else v for v in values]
        if name in ("implicit", "controller"):
            return list(values)
        return [profile_from(value) for value in values]


def _range(name: str, text: str) -> list[float]:
    """Read start:stop:count. Print the result, since MATLAB users may mean start:step:stop."""
    parts = [part.strip() for part in text.split(":")]
    is_log = parts[-1].lower() == "log"
    if len(parts) != 3 + is_log:
        raise InputError(f"a range is start:stop:count or start:stop:count:log, not {text!r}")
    numbers = common.numbers(parts[:3], "a range") or []
    start, stop, count = (checks.number(number, "a range") for number in numbers)
    steps = (count - start) / stop if stop and not is_log else 0
    hint = ""
    if 2 <= steps < limits.SWEEP_MEMBERS and np.isclose(steps, round(steps)):
        corrected = f"{parts[0]}:{parts[2]}:{round(steps) + 1}"
        hint = f" For steps of {parts[1]} up to {parts[2]}, write {corrected}."
    if count < 1 or not count.is_integer():
        raise InputError(f"a range is start:stop:count, and {parts[2]} is no count.{hint}")
    count = checks.count(count, "the number of members", 1, limits.SWEEP_MEMBERS)
    if is_log and np.sign(start) * np.sign(stop) != 1:
        raise InputError("a logarithmic range cannot reach or cross 0")
    values = np.linspace(start, stop, count).tolist()
    if is_log:  # rounded, so that 0.01 can be looked up
        values = [float(f"{value:.14g}") for value in np.geomspace(start, stop, count)]
    ends = f"{count:,} values from {start:g} to {stop:g}" if count > 1 else f"the value {start:g}"
    print(f"{name} takes {ends}{', in equal ratios' * is_log}.{hint}", flush=True)
    return values


def _table(result: xr.Dataset) -> pd.DataFrame:
    return result.to_dataframe(dim_order=result.status.dims).reset_index()


def _save(result: xr.Dataset, stem: Path) -> str:
    from gg_mol.storage import netcdf

    whole = netcdf.write_dataset(result, stem.with_suffix(".nc"))
    table = as_csv(_table(result))
    return common.file_names([whole, write_atomically(stem.with_suffix(".csv"), table)])


def _with_stepping(problem: gg.Problem, name: str, options: dict[str, Any], varies_dt: bool) -> Any:
    from gg_mol.integration.registry import as_integrator

    method = as_integrator(name)
    tolerances = {key: options[key] for key in ("rtol", "atol") if key in options}
    if varies_dt:
        return name
    if method.is_adaptive and (tolerances or "dt" not in options or not method.takes_fixed_steps):
        return name, tolerances
    return name, common.solve_options(problem, name, None, dt=options.get("dt"))


def _default_measures(problem: gg.Problem) -> list[str]:
    from gg_mol.studies.fronts.measures import is_invasion

    if is_invasion(problem):
        return ["speed", "gap"]
    integrals = [f"integral:{field}" for field in problem.model.fields]
    return integrals + [f"value:{name}" for name in problem.model.lumped]


def _extreme(solution: gg.Solution, field: str, side: int) -> float:
    from gg_mol.presentation.accuracy import final_range  # in a closure, it would change the stores

    return final_range(solution, field)[side]


def _measure(problem: gg.Problem, text: str) -> Callable[[gg.Solution], object]:

    kind, _, field = text.partition(":")
    measures: dict[str, Callable[[gg.Solution], object]] = {
        "speed": lambda solution: gg.fronts.speed(solution, field)[-1],
        "position": lambda solution: gg.fronts.position(solution, field)[-1],
        "gap": lambda solution: gg.fronts.gap(solution)[-1],
        "regime": gg.fronts.regime,
        "integral": lambda solution: solution.integral(field)[-1],
        "min": lambda solution: _extreme(solution, field, 0),
        "max": lambda solution: _extreme(solution, field, 1),
        "value": lambda solution: solution[field][-1],
    }
    fields = problem.model.fields
    with located(f"--measure {text}"):
        kind = checks.word(kind, measures, "measure")
        if kind == "value":
            field = checks.choice(field, problem.model.lumped, "lumped unknown")
        else:
            field = checks.choice(field or ("v" if "v" in fields else fields[0]), fields, "field")
    return measures[kind]
