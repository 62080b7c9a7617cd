"""Reports of studies, sweeps and solutions, as HTML or LaTeX; and all the files of a study."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from gg_mol import checks
from gg_mol.errors import InputError
from gg_mol.results.solution import Solution
from gg_mol.storage.atomic import write_atomically
from gg_mol.studies.study import Study

if TYPE_CHECKING:
    import xarray as xr


def report(
    studies: Study | xr.Dataset | Solution | Iterable[Study | xr.Dataset | Solution],
    path: str | os.PathLike[str],
    title: str | None = None,
    *,
    over: str | Sequence[str] | None = None,
) -> Path:
    r"""Write studies, sweeps and solutions as one HTML page, or as LaTeX for a paper.

    The page needs no other file. It opens with the conclusions and a picture of the solution, for
    which a problem is solved once more unless its solution is given. The equations, each figure and
    table, and the versions follow.

    Parameters
    ----------
    studies : Study, xarray.Dataset or Solution, or a list of them
        A dataset is the result of `sweep`.
    path : str or path
        If it ends in ``.tex``, the file has the tables and figures as floats, with captions and
        labels, for ``\input``. The figures are PDF files beside it.
    title : str, optional
        Of the page.
    over : str or list of str, optional
        The sweeps that have this axis are shown as ensembles, as by `plots.sweep`.

    Returns
    -------
    Path
    """
    from gg_mol.presentation.report_pages import page

    results = _results(studies, [] if over is None else checks.listed(over, "over"))
    path = Path(path)
    content = _floats(results, path) if path.suffix.lower() == ".tex" else page(results, title)
    return write_atomically(path, content)


def _results(given: object, over: list[str]) -> list[Study | Solution]:
    from gg_mol.presentation.sweep_tables import as_study

    results, used = list[Study | Solution](), set[str]()
    dataset = getattr(sys.modules.get("xarray"), "Dataset", ())
    for result in checks.listed(given, "studies"):
        if isinstance(result, dataset):
            used.update(own := [axis for axis in over if axis in result.sizes])
            result = as_study(result, own or None)
        elif not isinstance(result, Study | Solution):
            raise InputError(
                "studies must be solutions, sweeps or the results of functions in gg_mol.studies, "
                f"not {checks.quoted(result)}"
            )
        results.append(result)
    if unused := [axis for axis in over if axis not in used]:
        raise InputError(f"over names {unused[0]!r}, but no sweep here has such an axis")
    return results


def _floats(results: list[Study | Solution], path: Path) -> bytes:
    """Write the figures beside a LaTeX file, and return its content."""
    from gg_mol.presentation import latex, pictures
    from gg_mol.presentation.figures import rendered

    stem, floats, names = re.sub(r"[^A-Za-z0-9]+", "-", path.stem), list[str](), list[str]()
    for result in results:
        names.append(kind := result.name if isinstance(result, Study) else "solution")
        number = names.count(kind)
        name = f"{stem}-{kind}".replace("_", "-") + f"-{number}" * (number > 1)
        for part, caption, figure in pictures.of(result, for_print=True):
            is_wide = bool(figure and figure.get_figwidth() > 4)
            if figure:
                write_atomically(path.with_name(f"{name}{part}.pdf"), rendered(figure, "pdf"))
                floats.append(latex.figure(result, name + part, caption, is_wide))
            else:
                floats.append(f"% {latex.escaped(caption)}\n")
        floats += [latex.as_latex(result, name, case="")] if isinstance(result, Study) else []
    return "\n".join(floats).encode()


def save_study(study: Study, folder: Path, name: str) -> list[Path]:
    """Write the files of one study; the numbers first, so that no later failure loses them."""
    from gg_mol.presentation.figures import rendered
    from gg_mol.presentation.latex import as_latex
    from gg_mol.presentation.report_pages import page
    from gg_mol.storage.frames import as_csv

    def written(kind: str, content: bytes) -> Path:
        return write_atomically(folder / f"{name}.{kind}", content)

    case = getattr(study.problem, "name", "") if len(study.problems) == 1 else ""
    return [
        written("csv", as_csv(study.table)),
        written("tex", as_latex(study, name, case).encode()),
        written("png", png := rendered(study.plot(), "png")),
        written("pdf", rendered(study.plot(style="print"), "pdf")),
        written("html", page([study], None, {study: png})),
    ]
