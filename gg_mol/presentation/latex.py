"""Tables and figures for pdflatex, with captions that say what was solved. Names stay text."""

from __future__ import annotations

import re
import unicodedata
import zlib
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from pylatexenc.latexencode import unicode_to_latex

from gg_mol.description.functions.profiles import Formula
from gg_mol.description.jumps import Jumps, jumps_of, with_cells
from gg_mol.description.mesh import Domain, Mesh, MeshOrGrid, axes_of, size_of, stand_in
from gg_mol.description.problem import Problem, lowered, on_cells
from gg_mol.expressions.text import names_in
from gg_mol.integration.options import is_on_domain
from gg_mol.presentation import tables
from gg_mol.presentation.accuracy import cells_text, error_text
from gg_mol.presentation.labels import jump_lines, membrane_lines
from gg_mol.presentation.tables import NumericCell, SweepStudy
from gg_mol.results.solution import Solution
from gg_mol.studies.convergence.error_bars import ErrorEstimate
from gg_mol.studies.convergence.orders import OrderStudy
from gg_mol.studies.study import IN_TIME, Study, is_in_time
from gg_mol.studies.time_errors import COLUMN_NOTES

_MAX_ROWS = 42  # to a float, which cannot break across pages
_MAX_COLUMNS, _MAX_LETTERS = 8, 64  # a table of more spans a page of two columns
_LABELLED_COLUMNS = ("method", "mean", "advection", "field", "cells")
_SHRUNK_TO_FIT = r"\ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi"
_LABEL_ONCE = (
    r"\providecommand{\labelonce}[1]"
    r"{\ifcsname once #1\endcsname\else\expandafter\gdef\csname once #1\endcsname{}\label{#1}\fi}"
)
# pylatexenc knows many more characters than these, but their macros need packages.
_NEEDS_NO_PACKAGE = re.compile(
    "[ -~ßæøØłŁ±≤≥∞≈\u0131\u2013\u2014\u2018\u2019\u201c\u201d\u0391-\u03a1\u03a3-Ω\u03b1-ω]"
)
# After \\, LaTeX would take [ or * as an argument. The other signs stay in the standard fonts.
_SIGNS = {"[": "{[}", "]": "{]}", "*": "{*}", "|": r"\textbar{}", "°": r"$^\circ$"}
_SIGNS |= {"<": r"\textless{}", ">": r"\textgreater{}", "\u2212": "$-$"}
_SIGNS |= {"·": r"$\cdot$", "\u00d7": r"$\times$", "→": r"$\to$"}
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING, "`'^~=u.\"rHvc", strict=True))
_POWER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?)e([-+]\d+)(?!\w)")
_RAISED = re.compile(  # in escaped text: an exponent in brackets, or one whole number or name
    r"\\textasciicircum\{\}(?:\(([^()]*)\)|((?:\$-\$|-)?\w+(?:\.\d+)?))(?![\w(]|[-.]\d|\\[_t])"
)
_NORMS = {"max": "maximum", "l1": "$L^1$", "l2": "$L^2$"}
_MAX_JUMPS, _MAX_PARAMETERS, _MAX_FORMULA = 3, 12, 100
_GRADING_TOLERANCE = 0.2  # of the logarithms of a graded mesh's widths, about a straight line
_PROFILE_TEXTS = {
    "Step": "{left} up to x = {at} and {right} beyond",
    "Ramp": "a ramp from {left} at x = {start} to {right} at x = {stop}",
    "Sinusoid": "a sine between {low} and {high}, of wavenumber {omega}",
    "SquareWave": "{high} for the first {duty} of each period of {period}, and {low} for the rest",
    "RandomLayers": "random from {low} to {high}, in {layers} layers (seed {seed})",
    "RandomField": "log-normal with median {median}, \u03c3 = {sigma} and correlation length "
    "{length} (seed {seed})",
    "Point": "a point source of {amount} at {at}",
    "Table": "taken from {source}",
    "Series": "a series in time",
    "Raster": "taken from a raster",
    "CellValues": "given cell by cell",
}


def escaped(text: str) -> str:
    """Return text that pdflatex sets with no package. A character that it lacks shows its code."""
    return "".join(map(_glyph, unicodedata.normalize("NFC", " ".join(text.split()))))


def _glyph(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    if _NEEDS_NO_PACKAGE.match(character):
        return unicode_to_latex(character, replacement_latex_protection="braces-after-macro")
    base, *marks = list(unicodedata.normalize("NFKD", character))
    if base != character and set(marks) <= _ACCENTS.keys():
        kind = unicodedata.decomposition(character).partition(" ")[0]
        wrappers = [_ACCENTS[mark] for mark in marks]
        wrappers += {"<super>": ["textsuperscript"], "<sub>": ["textsubscript"]}.get(kind, [])
        glyph = _glyph(base)
        for wrapper in wrappers:
            glyph = f"\\{wrapper}{{{glyph}}}"
        return glyph
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _prose(text: str) -> str:
    """Escape a sentence, raise its exponents, and write its numbers with powers of ten."""
    return _POWER.sub(_power, _RAISED.sub(r"\\textsuperscript{\1\2}", escaped(text)))


def _power(match: re.Match[str]) -> str:
    factor = "" if match[1] == "1" else rf"{match[1]}{{\times}}"
    return f"${factor}10^{{{int(match[2])}}}$" if float(match[1]) else "$0$"


def _cell(text: str, is_numeric: bool) -> str:
    if not is_numeric:
        return escaped(text)
    if re.fullmatch(r"0\.000\d+", text):
        text = np.format_float_scientific(float(text), trim="-")
    if re.fullmatch(r"-[\d.]+", text):
        return f"${text}$"
    return {"inf": r"$\infty$"}.get(text) or _prose(text)


def _with_fits(study: OrderStudy, table: pd.DataFrame) -> pd.DataFrame:
    """End each series with a row of its fitted orders."""
    keys = [name for name in study.fits if name in table and name != "order"]
    parts = []
    for key, rows in table.groupby(keys, sort=False) if keys else [((), table)]:
        fits = study.fits[(study.fits[keys] == list(key)).all(axis=1)]
        orders = {
            "order" if "field" in table else f"order {fit.field}": fit.order
            for fit in fits.itertuples()
        }
        first = table.columns.drop("kind", errors="ignore")[0]
        last = {first: NumericCell("fitted"), "status": "ok", "warning": "", "is_fit": True}
        parts += [*rows.astype(object).to_dict("records"), last | orders]
    return pd.DataFrame(parts, dtype=object).drop(columns="kind", errors="ignore")


def _short_status(table: pd.DataFrame) -> pd.DataFrame:
    """Move the cause of each floor from the status to the notes, to keep the column narrow."""
    if "status" not in table or "warning" not in table:
        return table
    is_floor = table.status.str.startswith("floor")
    notes = (table.status + ". " + table.warning).str.strip()
    return table.assign(
        status=table.status.mask(is_floor, "floor"), warning=table.warning.mask(is_floor, notes)
    )


def _notes(notes: list[str]) -> list[str]:
    return [rf"\par\smallskip\footnotesize\raggedright {_prose(note)}" for note in notes if note]


def _labels(name: str, result: Study | Solution) -> str:
    """Return a label with a checksum of what was solved, and `name` itself if that is free."""
    choices: list[object] = [*_setup_sentences(result)]
    if isinstance(result, Study):
        choices += [*result.table, result.settings.get("norm"), result.settings.get("measured at")]
        choices += [
            sorted({*map(str, result.table[key])})
            for key in _LABELLED_COLUMNS
            if key in result.table
        ]
    if isinstance(problem := result.problem, Problem):
        choices += [problem.model.equations(), problem.boundary, problem.initial, problem.mean]
        choices += [one for one in problem.model.parameters.values() if not isinstance(one, float)]
        choices += [mesh.edges.astype(np.float32).tobytes() for mesh in problem.mesh.axes]
    code = zlib.crc32(repr(choices).encode(errors="replace"))
    return rf"\label{{{name}-{code:08x}}}{_LABEL_ONCE}\labelonce{{{name}}}"


def figure_float(result: Study | Solution, name: str, caption: str, is_wide: bool) -> str:
    """Return the float of the figure ``name.pdf``, which lies beside the file that it is put in."""
    kind, setup = "figure*" if is_wide else "figure", _setup_sentences(result)
    findings = result.findings if isinstance(result, SweepStudy | ErrorEstimate) else []
    labels = _labels(f"fig:{name}", result)
    lines = [
        rf"\begin{{{kind}}}\centering",
        r"\providecommand{\CurrentFilePath}{.}\graphicspath{{\CurrentFilePath/}}",
        rf"\sbox0{{\includegraphics{{{name}.pdf}}}}",
        _SHRUNK_TO_FIT,
        rf"\caption[{escaped(caption)}]{{{_prose(' '.join([caption, *setup[:1]]))}}}{labels}",
        *_notes([" ".join(findings), " ".join(setup[1:])]),
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"


def _table_for_print(study: Study) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return a narrow table, and the choices that all its rows share, which go to the caption."""
    table, shared = tables.main_table(study).copy(), {}
    if not isinstance(study, SweepStudy):
        table = _short_status(table.drop(columns=list(COLUMN_NOTES), errors="ignore"))
        for name in ("method", "mean", "advection"):
            if name in table and table[name].nunique() == 1 < len(table):
                shared[name] = table.pop(name).iloc[0]
    if "method" in study.settings:
        shared["method"] = study.settings["method"]
    return _with_fits(study, table) if isinstance(study, OrderStudy) else table, shared


def _table_caption(study: Study, setup: list[str], shared: dict[str, str]) -> str:
    sentences = [escaped(tables.heading(study)) + ".", *map(_prose, setup[:1])]
    sentences += [escaped(f"{name.title()}: {value}.") for name, value in shared.items() if value]
    if "norm" in study.settings:
        norm, when = _NORMS[study.settings["norm"]], _prose(study.settings["measured at"])
        sentences.append(
            f"Errors{f' {IN_TIME},' * is_in_time(study)} in the {norm} norm, at {when}."
        )
    return " ".join(sentences)


def table_floats(study: Study, name: str, case: str) -> str:
    """Return a table environment with the label ``tab:name-case``; several, if it is long."""
    (frame, shared), setup = _table_for_print(study), _setup_sentences(study)
    ends_series = frame.pop("is_fit").notna().tolist() if "is_fit" in frame else []
    header, is_numeric, rows, notes = table = tables.formatted(frame)
    for row in rows if header[-1] == "status" else ():
        row[-1] = row[-1].removeprefix("ok")
    kind = "table*" if len(header) > _MAX_COLUMNS or sum(table.widths()) > _MAX_LETTERS else "table"
    title, label = escaped(tables.heading(study)), re.sub(r"[^A-Za-z0-9]+", "-", f"{name} {case}")
    caption = rf"\caption[{title}]{{{_table_caption(study, setup, shared)}}}"
    caption += _labels(f"tab:{label.strip('-')}", study)
    findings = [finding for finding in study.findings if finding not in COLUMN_NOTES.values()]
    details = [" ".join(findings), " ".join(setup[1:])]
    lines = ["% Best with \\usepackage{booktabs,graphicx}, for its rules and to fit the column."]
    for start in range(0, len(rows), _MAX_ROWS):
        part = rows[start : start + _MAX_ROWS]
        body = [" & ".join(map(_cell, row, is_numeric)) + r" \\" for row in part]
        for index in np.flatnonzero(ends_series[start : start + len(part) - 1]):
            body[index] += r" \midrule"
        cited = [n for n in notes if any(n.partition(" ")[0] in c for row in part for c in row)]
        lines += [
            rf"\begin{{{kind}}}",
            caption,
            r"\medskip\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            "".join(rf"\providecommand{{\{at}rule}}{{\hline}}" for at in ("top", "mid", "bottom")),
            r"\providecommand{\resizebox}[3]{\makebox[#1]{#3}}",
            r"\sbox0{%",
            r"\begin{tabular}{@{}" + "".join("lr"[right] for right in is_numeric) + "@{}}",
            r"\toprule",
            " & ".join(map(escaped, header)) + r" \\",
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            _SHRUNK_TO_FIT,
            *_notes(cited + details),
            rf"\end{{{kind}}}",
        ]
        caption, details = rf"\caption[]{{{title}, continued.}}", []
    return "\n".join(lines) + "\n"


def _setup_sentences(result: Study | Solution) -> list[str]:
    """Say on which meshes, up to when and with which parameters a result was computed."""
    problem = result.problem
    if isinstance(result, Solution):
        run = [f"Method: {result.method}.", *_accuracy_sentences(result), *result.warnings]
        if not isinstance(problem, Problem):
            return run
        when = _time_span(problem, result.method == "steady", result.t[-1])
        return _problem_sentences(problem, when, [], []) + run
    if len(result.problems) != 1 or not isinstance(problem, Problem):
        return []
    varied = [*filter(None, str(result.settings.get("varied", "")).split(", "))]
    counts = [] if isinstance(result, SweepStudy) else sorted({*result.table.get("cells", ())})
    meshes = (
        [] if is_on_domain(problem) else [lowered(with_cells(problem, int(n))).mesh for n in counts]
    )
    end = result.settings.get("last saved time", problem.t_span[1])
    event = ", or to an event," if "events" in result.settings else ""
    when = _time_span(problem, tables.is_steady(result), end) + event
    return _problem_sentences(problem, when, meshes, varied)


def _accuracy_sentences(solution: Solution) -> list[str]:
    """Say which cells `solve` chose, if it did, and what the estimate of the error covers."""
    sentences = [f"The {error.replace(':', ' is')}."] if (error := error_text(solution)) else []
    if (cells := cells_text(solution)) and solution.mesh and (problem := solution.problem):
        cells = cells.replace("extrapolated", "combined by Richardson extrapolation")
        ratio = max(mesh.widths.max() / mesh.widths.min() for mesh in solution.mesh.axes)
        used = lowered(on_cells(problem, solution.mesh)).structure.advections
        sentences[:0] = [
            f"Finite volumes on {cells}.",
            *[f"The widest cell is {ratio:.2g} times the narrowest."] * (f"{ratio:.2g}" != "1"),
            *(f"Advection of {field}: {scheme}." for field, scheme in used.items()),
        ]
    return sentences


def _problem_sentences(
    problem: Problem, when: str, meshes: Sequence[MeshOrGrid], varied: Collection[str]
) -> list[str]:
    changed = {"cells", "mesh"}.intersection(varied).difference(problem.model.parameters)
    if "mesh" in changed:
        return [f"Solved {when.rstrip(',')}.", *_parameter_sentences(problem, varied)]
    axes = axes_of(domain := stand_in(problem.mesh))
    spans = " and ".join("{} from {:g} to {:g}".format(a.name, *a.mesh.span) for a in axes)
    shape = "rectangle" if axes[1:] and domain.geometry == "slab" else domain.geometry
    if isinstance(problem.mesh, Domain) and not (meshes or changed):
        first = f"Solved {when} in a {shape} with {spans}, on cells fitted to the solution."
        return [first, *_parameter_sentences(problem, varied)]
    gradings = [
        f"{grading}{f' along {axis.name}' * bool(axes[1:])}"
        for axis in axes
        if (grading := _grading(axis.mesh))
    ]
    cells = "cells" if meshes or changed else f"{size_of(domain)} cells"
    cells = f"{cells} that are {' and '.join(gradings)}" if gradings else f"{cells} of equal size"
    cells = "one cell" if domain.cells == 1 and not (meshes or changed) else cells
    jumps = [
        _jump_sentence(one, meshes or [domain])
        for one in jumps_of(problem)
        if not (changed or _may_move(problem, one, varied))
    ]
    first = f"Solved {when} in a {shape} with {spans}, on {cells}."
    return [first, *_parameter_sentences(problem, varied), *jumps]


def _may_move(problem: Problem, jumps: Jumps, varied: Collection[str]) -> bool:
    """Say whether the quantity that jumps is varied, or may depend on something that is."""
    name = jumps.name.removeprefix("the initial ")
    given = {**problem.model.parameters, **problem.initial}.get(name)
    if given is None:  # a term, which may use any parameter
        return bool(varied)
    used = names_in(given.text) if isinstance(given, Formula) else ()
    return not {jumps.name, *used}.isdisjoint(varied)


def _time_span(problem: Problem, is_steady: bool, end: float) -> str:
    if is_steady:
        is_held = not lowered(problem).structure.equations.is_autonomous
        return "for the steady state" + f", with t held at {problem.t_span[1]:g}," * is_held
    start = problem.t_span[0]
    return f"from t = {start:g} to {end:g}" if start else f"up to t = {end:g}"


def _grading(mesh: Mesh) -> str:
    if mesh.is_uniform:
        return ""
    logs, cells = np.log(mesh.widths), np.arange(mesh.cells)
    line = np.polynomial.Polynomial.fit(cells, logs, 1)(cells)
    if np.abs(logs - line).max() > _GRADING_TOLERANCE:
        return f"unequal (the widest {np.exp(np.ptp(logs)):.2g} times the narrowest)"
    if np.ptp(logs) < _GRADING_TOLERANCE:
        return "nearly equal"
    return f"graded (the last {np.exp(line[-1] - line[0]):.2g} times the first)"


def _parameter_sentences(problem: Problem, varied: Collection[str]) -> list[str]:
    given = {name: one for name, one in problem.model.parameters.items() if name not in varied}
    others = [f"Membrane for {line}." for line in membrane_lines(problem)]
    others += [f"Jump {line}." for line in jump_lines(problem)]
    if len(given) > _MAX_PARAMETERS:
        return others
    texts = {name: _formula(value) for name, value in given.items()}
    each = [f"{name} = {text}" for name, text in texts.items() if text]
    profiles = [
        f"{name} is {_profile_text(given[name])}." for name, text in texts.items() if not text
    ]
    return [f"Parameters: {', '.join(each)}."] * bool(each) + profiles + others


def _formula(value: object) -> str:
    """Return a number or a short expression with typographic signs; for all else, ''."""
    if isinstance(value, float):
        return f"{value:g}"
    if not isinstance(value, str | Formula) or len(text := str(value)) > _MAX_FORMULA:
        return ""
    text = re.sub(r"(?<![\d.][eE])-", "\u2212", text.replace("**", "^"))
    return text.replace("*", "\u00b7").replace("<=", "\u2264").replace(">=", "\u2265")


def _profile_text(value: object) -> str:
    form = _PROFILE_TEXTS.get(type(value).__name__, "a given function")
    numbers = getattr(value, "__dict__", {}).items()
    return form.format_map({k: f"{v:g}" if isinstance(v, float) else v for k, v in numbers})


def _jump_sentence(jumps: Jumps, meshes: Sequence[MeshOrGrid]) -> str:
    on_faces = np.array([jumps.are_on_faces(mesh) for mesh in meshes])
    at = f"at {jumps.axis.name} = {', '.join(f'{x:g}' for x in jumps.positions)}"
    at = at if len(jumps.positions) <= _MAX_JUMPS else f"at {len(jumps.positions)} places"
    face, cell = ("a face", "a cell") if len(jumps.positions) == 1 else ("faces", "cells")
    where = f"on {face}" if on_faces.all() else f"inside {cell}"
    if on_faces.any() != on_faces.all():
        where = f"not always on {face}"
    return f"{re.sub('^the ', 'The ', jumps.name)} jumps {at}, {where}."
