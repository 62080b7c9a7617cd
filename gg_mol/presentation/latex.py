"""Tables and figures for pdflatex. Users' names stay text."""

from __future__ import annotations

import itertools
import re
import unicodedata
import zlib

import numpy as np
import pandas as pd

from gg_mol.description.problem import Problem
from gg_mol.presentation import setups, tables
from gg_mol.presentation.labels import Label
from gg_mol.presentation.sweep_tables import SweepStudy
from gg_mol.results.solution import Solution
from gg_mol.studies.convergence.error_bars import ErrorEstimate
from gg_mol.studies.convergence.orders import OrderStudy
from gg_mol.studies.study import Study
from gg_mol.studies.time_errors import MEANINGS

_MOST_ROWS = 42  # to a float, which cannot break across pages
_MOST_TO_A_COLUMN, _MOST_LETTERS = 8, 64  # a table of more spans a page of two columns
_CHOICES = ("method", "mean", "advection", "field", "cells")
_SHRUNK_TO_FIT = r"\ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi"
_LABEL_ONCE = (
    r"\providecommand{\labelonce}[1]"
    r"{\ifcsname once #1\endcsname\else\expandafter\gdef\csname once #1\endcsname{}\label{#1}\fi}"
)
_SIGNS = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"*": "{*}", '"': "''", "\u2013": "--", "\u2014": "---", "\u2018": "`", "\u2019": "'"}
    | {"\u201c": "``", "\u201d": "''", "\u00df": r"\ss{}", "\u00f8": r"\o{}", "\u0142": r"\l{}"}
    | {"\u00d8": r"\O{}", "\u0141": r"\L{}", "\u00e6": r"\ae{}", "\u0131": r"\i{}"}
    | {"\u00b1": r"$\pm$", "\u00d7": r"$\times$", "\u00b7": r"$\cdot$", "\u2212": "$-$"}
    | {"\u00b0": r"$^\circ$", "\u2264": r"$\le$", "\u2265": r"$\ge$", "\u221e": r"$\infty$"}
    | {"\u03c2": r"$\varsigma$", "\u03bf": "$o$", "\u2192": r"$\to$", "\u2248": r"$\approx$"}
)
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_AS_LATIN = dict(
    zip(
        "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7",
        "ABEZHIKMNOPTX",
        strict=True,
    )
)
_POWER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?)e([-+]\d+)(?!\w)")
_RAISED = re.compile(  # in escaped text: an exponent in brackets, or one whole number or name
    r"\\textasciicircum\{\}(?:\(([^()]*)\)|((?:\$-\$|-)?\w+(?:\.\d+)?))(?![\w(]|[-.]\d|\\[_t])"
)
_NORMS = {"max": "maximum", "l1": "$L^1$", "l2": "$L^2$"}


def escaped(text: str) -> str:
    """Return text that pdflatex sets with no package. What it has no glyph for shows its code."""
    return "".join(map(_glyph, unicodedata.normalize("NFC", " ".join(text.split()))))


def _glyph(character: str) -> str:
    if character in _SIGNS or (character.isascii() and character.isprintable()):
        return _SIGNS.get(character, character)
    if character in _AS_LATIN:
        return _AS_LATIN[character]
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    if "\u0391" <= character <= "\u03a9" or "\u03b1" <= character <= "\u03c9":
        letter = name.rpartition(" ")[2]
        return f"$\\{letter.title() if 'CAPITAL' in name else letter.lower()}$" if letter else "?"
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
        last = {first: Label("fitted"), "status": "ok", "warning": "", "is_fit": True}
        last |= orders
        parts += [*rows.astype(object).to_dict("records"), last]
    return pd.DataFrame(parts, dtype=object).drop(columns="kind", errors="ignore")


def _short_status(table: pd.DataFrame) -> pd.DataFrame:
    """Move what a status says of floors to the notes, as a column of print is narrow."""
    if "status" not in table or "warning" not in table:
        return table
    is_floor = table.status.str.startswith("floor")
    notes = (table.status + ". " + table.warning).str.strip()
    return table.assign(
        status=table.status.mask(is_floor, "floor"), warning=table.warning.mask(is_floor, notes)
    )


def _shared(table: pd.DataFrame) -> dict[str, str]:
    """Return the choices that all rows have in common. The caption has them, to save columns."""
    choices = [name for name in ("method", "mean", "advection") if name in table]
    return {name: table[name].iloc[0] for name in choices if table[name].nunique() == 1}


def _setup(result: Study | Solution) -> list[str]:
    if isinstance(result, Study):
        return setups.of_study(result)
    return [*setups.of_solution(result), f"Method: {result.method}.", *result.warnings]


def _caption(study: Study, shared: dict[str, str]) -> str:
    """Say what a table shows. The details go below it, in smaller type."""
    sentences = [escaped(tables.heading(study)) + ".", *map(_prose, _setup(study)[:1])]
    sentences += [escaped(f"{name.title()}: {value}.") for name, value in shared.items() if value]
    if "norm" in study.settings:
        norm, when = _NORMS[study.settings["norm"]], _prose(study.settings["measured at"])
        sentences.append(f"Errors in the {norm} norm, at {when}.")
    return " ".join(sentences)


def _notes(notes: list[str]) -> list[str]:
    return [rf"\par\smallskip\footnotesize\raggedright {_prose(note)}" for note in notes if note]


def _labels(name: str, result: Study | Solution) -> str:
    """Return a label that tells what was solved from all else, and `name` alone if that is free."""
    choices: list[object] = [*_setup(result)]
    if isinstance(result, Study):
        choices += [*result.table, result.settings.get("norm"), result.settings.get("measured at")]
        choices += [
            sorted({*map(str, result.table[key])}) for key in _CHOICES if key in result.table
        ]
    if isinstance(problem := result.problem, Problem):
        choices += [problem.model.equations(), problem.boundary, problem.initial, problem.mean]
        choices += [one for one in problem.model.parameters.values() if not isinstance(one, float)]
        choices += [mesh.edges.astype(np.float32).tobytes() for mesh in problem.mesh.axes]
    code = zlib.crc32(repr(choices).encode(errors="replace"))
    return rf"\label{{{name}-{code:08x}}}{_LABEL_ONCE}\labelonce{{{name}}}"


def figure(result: Study | Solution, name: str, caption: str, is_wide: bool) -> str:
    """Return the float of the figure ``name.pdf``, which lies beside the file that it is put in."""
    kind, setup = "figure*" if is_wide else "figure", _setup(result)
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


def as_latex(study: Study, name: str, case: str) -> str:
    """Return a table environment with the label ``tab:name-case``; several, if it is long."""
    table, shared = tables.main_table(study).copy(), {}
    if not isinstance(study, SweepStudy):
        table = _short_status(table.drop(columns=list(MEANINGS), errors="ignore"))
        shared = _shared(table) if len(table) > 1 else {}
        table = table.drop(columns=list(shared))
    shared |= {"method": study.settings["method"]} if "method" in study.settings else {}
    if isinstance(study, OrderStudy):
        table = _with_fits(study, table)
    ends = table.pop("is_fit").notna().tolist() if "is_fit" in table else [False] * len(table)
    header, is_numeric, rows, notes = tables.readable(table)
    for row in rows if header[-1] == "status" else ():
        row[-1] = row[-1].removeprefix("ok")
    lines = [" & ".join(map(_cell, row, is_numeric)) + r" \\" for row in rows]
    head = [
        r"\begin{tabular}{@{}" + "".join("lr"[right] for right in is_numeric) + "@{}}",
        r"\toprule",
    ]
    head += [" & ".join(map(escaped, header)) + r" \\", r"\midrule"]
    label = re.sub(r"[^A-Za-z0-9]+", "-", f"{name} {case}").strip("-")
    title = escaped(tables.heading(study))
    captions = itertools.chain(
        [rf"\caption[{title}]{{{_caption(study, shared)}}}{_labels(f'tab:{label}', study)}"],
        itertools.repeat(rf"\caption[]{{{title}, continued.}}"),
    )
    letters = sum(max(map(len, column)) for column in zip(header, *rows, strict=True))
    kind = "table" if len(header) <= _MOST_TO_A_COLUMN and letters <= _MOST_LETTERS else "table*"
    floats = ["% Best with \\usepackage{booktabs,graphicx}, for its rules and to fit the column."]
    findings = [finding for finding in study.findings if finding not in MEANINGS.values()]
    details = [" ".join(findings), " ".join(_setup(study)[1:])]
    for start, caption in zip(range(0, len(lines), _MOST_ROWS), captions, strict=False):
        stop = min(start + _MOST_ROWS, len(lines))
        body = [lines[k] + r" \midrule" * (ends[k] and k + 1 < stop) for k in range(start, stop)]
        cited = [
            n for n in notes if any(n.partition(" ")[0] in c for r in rows[start:stop] for c in r)
        ]
        floats += _float(kind, caption, [*head, *body], cited + details * (start == 0))
    return "\n".join(floats) + "\n"


def _float(kind: str, caption: str, tabular: list[str], notes: list[str]) -> list[str]:
    return [
        rf"\begin{{{kind}}}",
        caption,
        r"\medskip\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        "".join(rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom")),
        r"\providecommand{\resizebox}[3]{\makebox[#1]{#3}}",
        r"\sbox0{%",
        *tabular,
        r"\bottomrule",
        r"\end{tabular}}",
        _SHRUNK_TO_FIT,
        *_notes(notes),
        rf"\end{{{kind}}}",
    ]
