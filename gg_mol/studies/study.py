"""What every study returns."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from gg_mol import checks
from gg_mol.description.problem import Problem
from gg_mol.errors import InputError
from gg_mol.systems.system import System

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from gg_mol.presentation.figures import AxesLike

Row = dict[str, Any]  # of a table: a value for each column
Fields = str | Sequence[str] | None

IN_TIME = "in time alone"


def rows_of(table: pd.DataFrame, fields: list[str]) -> pd.DataFrame:
    return table[table.field.isin(fields)].reset_index(drop=True)


def is_in_time(study: Study) -> bool:
    """Say whether the errors of a study leave out those of the mesh."""
    return str(study.settings.get("errors")).startswith(IN_TIME)


def failure_notes(table: pd.DataFrame) -> list[str]:
    """Say which methods of a study's table have runs that failed, or that warned."""
    rows = {"failed": table.status.str.startswith("failed"), "gave a warning": table.warning != ""}
    return [
        f"Some runs of {', '.join(table.method[found].unique())} {what}; see the table's notes."
        for what, found in rows.items()
        if found.any()
    ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """The result of a study: a table of runs, and what they show.

    It prints as a table, in a terminal and in a notebook.

    Attributes
    ----------
    name : str
        The default name of its files, without a suffix.
    title : str
        Its heading in a report.
    problem : Problem or System
        A copy of what was studied.
    settings : dict
        How it was studied, such as the norm.
    table : pandas.DataFrame
        A row for each run and field. The ``status`` is "ok", "floor: cause" for an error that is
        too small to be measured, or "failed: reason".
    findings : list of str
        The conclusions and caveats, in words.
    """

    name: str
    title: str
    problem: Problem | System
    settings: Row
    table: pd.DataFrame
    findings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if isinstance(self.problem, Problem):  # so that what is saved is what was studied
            object.__setattr__(self, "problem", self.problem.snapshot())

    @property
    def problems(self) -> list[Problem | System]:
        """All the problems that were studied, of which `problem` is the first."""
        return [self.problem]

    @property
    def conclusions(self) -> list[str]:
        """The main results in words, with which a report opens."""
        return self.findings

    def only(self, fields: Fields) -> Self:
        """Return the same study with just some of its fields, as for a report. None keeps all."""
        if fields is None:
            return self
        if "field" not in self.table:
            raise InputError(f"a study of {self.title.lower()} has no results by field to choose")
        known = self.table.field.unique().tolist()
        return self._only(
            [checks.choice(f, known, "field") for f in checks.listed(fields, "fields")]
        )

    def _only(self, fields: list[str]) -> Self:
        return dataclasses.replace(self, table=rows_of(self.table, fields))

    def plot(self, *, fields: Fields = None, ax: AxesLike = None, style: str = "screen") -> Figure:
        """Draw the study.

        Parameters
        ----------
        fields : str or list of str, optional
            By default all.
        ax : Axes or list of Axes, optional
            Where to draw: one for each panel, or a single one for a summary.
        style : {"screen", "print", "wide"}
            The last two are for one and for two columns of a journal.
        """
        from gg_mol.presentation.study_plots import draw

        return draw(self.only(fields), ax, style)

    def save(
        self, folder: str | os.PathLike[str], name: str | None = None, *, fields: Fields = None
    ) -> list[Path]:
        """Write the study as CSV, PNG and HTML, and for print as LaTeX and PDF.

        Parameters
        ----------
        folder : str or path
        name : str, optional
            The stem of the files; by default the study's `name`.
        fields : str or list of str, optional
            By default all.

        Returns
        -------
        list of Path
        """
        from gg_mol.presentation.report import save_study

        return save_study(self.only(fields), Path(folder), name or self.name)

    def __repr__(self) -> str:
        from gg_mol.presentation.tables import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from gg_mol.presentation.pages import notebook_html

        return notebook_html(self)
