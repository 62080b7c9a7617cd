"""Results as DataFrames and CSV."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from gg_mol.results.solution import Solution


def to_dataframe(solution: Solution, rows: slice = slice(None)) -> pd.DataFrame:
    """Return some saved times of a solution as a tidy table."""
    t, y = solution.t[rows], solution.y[rows]
    if solution.mesh is None:
        return pd.DataFrame({"t": t} | {f"y[{k}]": column for k, column in enumerate(y.T)})
    along = np.meshgrid(t, *(mesh.centres for mesh in solution.mesh.axes), indexing="ij")
    places = dict(zip("txy", map(np.ravel, along), strict=False))
    columns = {name: solution[name][rows].ravel() for name in solution.fields}
    columns |= {name: solution[name][rows].repeat(solution.mesh.cells) for name in solution.lumped}
    return pd.DataFrame(places | columns)


def as_csv(table: pd.DataFrame) -> bytes:
    """Return a table in full precision. Text that a spreadsheet would run gets an apostrophe."""

    def inert(value: object) -> object:
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    safe = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(inert))
    return safe.rename(columns=inert).to_csv(index=False).encode()
