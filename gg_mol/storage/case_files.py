"""Case files: problems written in TOML."""

from __future__ import annotations

import os
import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gg_mol import checks
from gg_mol.errors import InputError, located
from gg_mol.storage.files import decode, read_bytes

if TYPE_CHECKING:
    from gg_mol.description.problem import Problem

_BUILT_IN = Path(__file__).with_name("cases")
_QUOTES = 'text and expressions need straight quotes, as in stop = "2*pi"'
_UNQUOTED = r'^([^"]|"[^"]*")*'
_FIXES = {  # by what the line looks like; the first that fits
    "[\u201c\u201d\u2018\u2019\u00a0]": "retype curly quotes and no-break spaces as plain ones",
    r'"[^"]*\\': "write a path with / or in single quotes",
    r'^[^"]*"[^"]*("[^"]*"[^"]*)*$': "a quote is not closed",
    r"^\s*(%|//|;)": "a comment starts with #",
    r'^\s*"?\w+"?\s*:|\{\s*"?\w+"?\s*:': "write = in place of :",
    r"(^|[{,])\s*\w*[^\W\x00-\x7f]\w*\s*=": "put a name with such letters in quotes",
    r"=\s*[-+]?\d+,\d+\s*(#|$)": "the decimal mark is a point",
    rf"{_UNQUOTED}([=,\[]\s*[-+]?\.\d|\d\.(?!\d))": "a point needs a digit on each side, as 0.5",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in small letters",
    r"=\s*\([^()]*,[^()]*\)\s*(#|$)": "a list has square brackets",
    r"^[^}]*\{[^}]*$": "a table in braces must close on its line",
    r"=\s*(#|$)": "the value is missing",
    r'=\s*(?![\s"\'\[{])(?!(true|false|[-+]?[\d.]+(e[-+]?\d+)?)\s*([,}#]|$))': _QUOTES,
    r'=\s*\[[^"\'\]]*([*/^]|pi)': _QUOTES,
}


def case_names() -> list[str]:
    """Return the names of the built-in cases."""
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def case_path(case: str | os.PathLike[str]) -> Path:
    """Return the file of a built-in case, or the path that was given."""
    if not isinstance(case, str | os.PathLike):
        raise InputError(f"a case must be a name or a path, not {checks.quoted(case)}")
    path = Path(case)
    is_bare = isinstance(case, str) and path.stem == case and not os.path.isfile(path)
    if is_bare or case in case_names():
        return _BUILT_IN / f"{checks.word(case, case_names(), 'case')}.toml"
    return path


def read_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}{_line_and_fix(text, str(error))}") from None


def _line_and_fix(text: str, error: str) -> str:
    lines, place = text.rstrip().split("\n"), re.search(r"at line (\d+)", error)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].strip()[:200]
    if re.search("overwrite|twice", error):
        fix = "a key or a heading may appear only once"
    elif "Unclosed array" in error and not re.search(r"=\s*\[.*\]", line):
        fix = "a list here or above lacks its ] or a comma"
    else:
        fix = next((fix for pattern, fix in _FIXES.items() if re.search(pattern, line)), "")
    printable = "".join(c if c.isprintable() else " " for c in line)
    return f"\n  {number} | {printable}" + (f"\nLikely fix: {fix}" if fix else "")


def load_case(case: str | os.PathLike[str]) -> Problem:
    """Return a built-in problem, or read one from a case file.

    Parameters
    ----------
    case : str or path
        The name of a built-in case (see `case_names`), or the path of a TOML file.

    Returns
    -------
    Problem

    Examples
    --------
    >>> problem = gg.load_case("brusselator")
    >>> problem.model.fields, problem.mesh.cells
    (('u', 'v'), 500)
    """
    from gg_mol.storage.case_data import problem_from

    path = case_path(case)
    with located(os.fspath(case)):
        return problem_from(read_toml(decode(read_bytes(path))), path.parent, path.stem)
