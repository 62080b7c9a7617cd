"""A sweep as a study, so that it is tabulated and reported like one."""

from __future__ import annotations

import contextlib
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gg_mol.description.problem import Problem
from gg_mol.errors import InputError, collected_warnings
from gg_mol.presentation.labels import Label, enumerated, in_brief
from gg_mol.storage.case_data import problem_from
from gg_mol.studies.study import Study
from gg_mol.sweeps.ensembles import (
    BAND,
    INTERVAL,
    NOTES,
    Kind,
    Outcomes,
    checked_over,
    outcomes_of,
    spreads,
    varied_axes,
)

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 500


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SweepStudy(Study):
    """The `result` of a sweep, perhaps summed up `over` some axes. Its table is ready to show."""

    result: xr.Dataset
    over: list[str]

    @property
    def problems(self) -> list[Problem]:  # type: ignore[override]
        """Its problem, if the dataset still tells it."""
        return [self.problem] if isinstance(self.problem, Problem) else []


def problem_of(result: xr.Dataset) -> Problem | None:
    """Return the problem that a sweep changed, unless the dataset has lost its attributes."""
    with contextlib.suppress(KeyError, ValueError, InputError), collected_warnings():
        return problem_from(json.loads(result.attrs["problem"]), name=result.attrs.get("name", ""))
    return None


def as_study(result: xr.Dataset, over: object) -> SweepStudy:
    """Return the study of a sweep's result."""
    over, measures = checked_over(result, over), outcomes_of(result)
    if not measures:
        raise InputError("this dataset has no measures to report")
    axes = varied_axes(result)
    kept = [axis for axis in axes if axis not in over]
    columns = {name: c for one in measures for name, c in _columns(one, axes, over).items()}
    findings = _findings(result, measures, axes, over)
    for one in measures if over else ():
        if (is_there := _is_there(one, axes)).any() != is_there.all():
            columns[f"members with {one.name}"] = is_there.sum(over)
    if not over:
        columns |= {note: result[note] for note in NOTES if note in result}
    table = _flat(result, kept, columns)
    if len(table) > _MOST_ROWS:
        findings.append(f"The table has the first {_MOST_ROWS} of {len(table):,} rows.")
    fixed = {str(name): one.item() for name, one in result.coords.items() if not one.ndim}
    varied = json.loads(result.attrs.get("varied", "[]"))  # which renaming an axis leaves as it was
    settings = {"varied": ", ".join(dict.fromkeys([*varied, *axes, *fixed])), **fixed}
    with contextlib.suppress(KeyError, ValueError, TypeError):
        method, options = (json.loads(result.attrs[key]) for key in ("method", "options"))
        settings |= (
            {"method": np.ravel(np.array(method, object))[0]} if "method" not in axes else {}
        )
        settings |= {name: one for name, one in options.items() if not isinstance(one, list)}
        settings |= (
            {"last saved time": float(np.max(options["t_eval"]))} if options.get("t_eval") else {}
        )
        settings |= {"events": "given"} if options.get("events") else {}
    by = "at each" if over else "over"
    return SweepStudy(
        name="ensemble" if over else "sweep",
        title=("Ensemble" if over else "Sweep") + f" {by} {enumerated(kept)}" * bool(kept),
        problem=problem_of(result),  # type: ignore[arg-type]
        settings=settings,
        table=table.head(_MOST_ROWS),
        findings=[f"Here {name} is {in_brief([value])[0]}." for name, value in fixed.items()]
        + findings,
        result=result,
        over=over,
    )


def _is_there(found: Outcomes, axes: list[str]) -> xr.DataArray:
    return found.values.notnull().any([dim for dim in found.values.dims if dim not in axes])


def _digits(values: xr.DataArray, least: int) -> int:
    """Return how many show what differs between some numbers, unless that is round-off."""
    known = values.values[np.isfinite(values.values)]
    if not known.size or (spread := np.ptp(known)) <= 1e-9 * (size := np.abs(known).max()):
        return least
    return max(least, int(np.log10(size / spread)) + 3)


def _columns(found: Outcomes, axes: list[str], over: list[str]) -> dict[str, xr.DataArray]:
    """Return what the table has of a measure. Of an array, that is its range."""
    values = found.values
    if inner := [dim for dim in values.dims if dim not in axes]:
        ends = {"min": np.fmin.reduce, "max": np.fmax.reduce}
        parts = [
            Outcomes(f"{end} {found.name}", Kind.NUMBER, values.reduce(of, inner), [])
            for end, of in ends.items()
        ]
        return {name: one for part in parts for name, one in _columns(part, axes, over).items()}
    if over:
        form = "{:" + (f".{_digits(values, 3)}g" if found.kind is Kind.NUMBER else ".2f") + "}"
        prefix = f"{found.name}: " * (found.kind is Kind.CATEGORY)
        return {
            prefix + one.name: _cells(f"{form} ({form} to {form})", one.middle, one.low, one.high)
            for one in spreads(found, over)
        }
    if found.kind is Kind.NUMBER:
        return {found.name: _cells("{:" + f".{_digits(values, 4)}g" + "}", values)}
    words = np.array([*found.categories, None], object)
    return {found.name: values.copy(data=words[values.fillna(-1).values.astype(int), ...])}


def _cells(form: str, *numbers: xr.DataArray) -> xr.DataArray:
    """Return the text of each cell of a column; None where its first number is NaN."""
    cell = np.frompyfunc(
        lambda *v: None if np.isnan(v[0]) else Label(form.format(*v)), len(numbers), 1
    )
    return numbers[0].copy(data=np.array(cell(*(one.values for one in numbers)), object))


def _flat(result: xr.Dataset, axes: list[str], columns: dict[str, xr.DataArray]) -> pd.DataFrame:
    import xarray as xr

    whole = {name: column.reset_coords(drop=True) for name, column in columns.items()}
    if not axes:
        return pd.DataFrame([{name: column.item() for name, column in whole.items()}])
    table = xr.Dataset(whole, {axis: result[axis].values for axis in axes}).to_dataframe(axes)
    table = table.reset_index()
    for axis in axes:
        texts = in_brief(table[axis].tolist())
        table[axis] = [*map(Label, texts)] if table[axis].dtype.kind in "iuf" else texts
    return table


def _findings(
    result: xr.Dataset, measures: list[Outcomes], axes: list[str], over: list[str]
) -> list[str]:
    findings = []
    if over:
        size = np.prod([result.sizes[axis] for axis in over])
        findings.append(f"Each ensemble varies {enumerated(over)}, and its size is {size}.")
        if any(one.kind is Kind.NUMBER for one in measures):
            findings.append(f"A number is their median, with a {BAND}.")
        if any(one.kind is not Kind.NUMBER for one in measures):
            findings.append(f"A fraction of them comes with its {INTERVAL}.")
    for note, sound, what in (("status", "ok", "failed"), ("warning", "", "gave a warning")):
        texts = result[note].values.ravel() if note in result else np.empty(0)
        if (bad := texts[texts != sound]).size:
            said = f"Of {texts.size:,} members, {bad.size:,} {what}."
            first = str(bad[0]).removeprefix("failed: ").rstrip(".")
            findings.append(said + f" The first said: {first}." * bool(over))
    if over and (holed := [one.name for one in measures if not _is_there(one, axes).all()]):
        findings.append(
            f"Members with no value of {enumerated(holed)} are left out, which may bias it."
        )
    return findings
