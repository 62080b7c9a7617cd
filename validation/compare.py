"""Race all methods on the standard cases, and against the paper's scheme on its own model."""

from __future__ import annotations

import shutil

import numpy as np
import pandas as pd

import gg_mol as gg
from validation import pages

CASES = (
    *("periodic", "brusselator", "fisher-wave", "barenblatt"),
    *("allen-cahn", "gray-scott", "burgers", "keller-segel"),
)
RIVALS = (
    *("paper-imex", "lie", "strang", "ars222", "cnab2", "sbdf2", "sbdf3", "ark436"),
    *("crank-nicolson", "sdirk4", "rodas4p", "rodas5p", "rkc", "cvode"),
)
_TIE = 1.33  # timings move by this much between runs


def _name(row: pd.Series) -> str:
    return f"`{row.method}`" + "\\*" * bool(row.wrapped)


def _ratio(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.1f}" if value < 9.95 else f"{value:.0f}"


def winners(table: pd.DataFrame) -> str:
    """Tabulate the quickest method, its time, and how many are too close to tell from it."""

    def cell(rows: pd.DataFrame) -> str:
        best, ties = rows.loc[rows.seconds.idxmin()], (rows.ratio < _TIE).sum() - 1
        return f"{_name(best)}, {1e3 * best.seconds:.2g} ms" + f" (+{ties})" * bool(ties)

    rows = [
        [f"`{case}`", *(cell(rows) for _, rows in of_case.groupby("target", sort=False))]
        for case, of_case in table.groupby("case", sort=False)
    ]
    return pages.table(["Case", *(f"To {error:.0e}" for error in table.target.unique())], rows)


def ratios(table: pd.DataFrame) -> str:
    """Tabulate each method's time over that of the quickest, for one error."""
    rows = [
        [_name(rows.iloc[0]), *map(_ratio, rows.ratio)]
        for _, rows in table.groupby("method", sort=False)
    ]
    return pages.table(["Method", *(f"`{case}`" for case in table.case.unique())], rows)


def against_the_paper() -> str:
    """Tabulate errors at the paper's step, and speed over that of its scheme at equal errors."""
    problem = gg.load_case("periodic")
    errors = (1e-2, 1e-3, 1e-4, 1e-5)
    table = gg.studies.performance_profile(problem, RIVALS, errors, repeats=5, max_seconds=6).table
    paper = table.seconds[table.method == "paper-imex"].to_numpy()
    fixed = [name for name in RIVALS if gg.methods()[name].takes_fixed_steps]
    at_its_step = gg.studies.time_order(problem, fixed, [0.01]).table.groupby("method").error.max()
    rows = [
        [
            _name(rows.iloc[0]),
            f"{at_its_step[method]:.0e}" if method in fixed else "",
            *(f"{gain:.2g}" if gain < 1 else _ratio(gain) for gain in paper / rows.seconds),
        ]
        for method, rows in table.groupby("method", sort=False)
    ]
    rows[0][2:] = [f"{1e3 * seconds:,.1f} ms" for seconds in paper]
    return pages.table(["Method", "Error at dt = 0.01", *(f"To {e:.0e}" for e in errors)], rows)


def main() -> None:
    """Write the tables and the profile."""
    options = pages.arguments(__doc__, "compare")
    methods = [name for name in gg.methods() if not name.endswith("-odes")]
    study = gg.studies.performance_profile(
        [gg.load_case(name) for name in CASES], methods, at="all", repeats=5, max_seconds=0.5
    )
    study.save(options.out)
    blocks = {
        "hardware": pages.hardware(),
        "winners": winners(study.table),
        "ratios": ratios(study.table[study.table.target == 1e-5]),
        "paper": against_the_paper(),
    }
    pages.write(options.out, blocks)
    if options.update_docs:
        pages.fill("numerics/comparison.md", blocks)
        shutil.copy(options.out / "performance_profile.png", pages.DOCS / "images")


if __name__ == "__main__":
    main()
