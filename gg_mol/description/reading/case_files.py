"""Case files: problems written in TOML."""

from __future__ import annotations

import os
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gg_mol import checks
from gg_mol.description.reading.text_files import read_text
from gg_mol.errors import InputError, located

if TYPE_CHECKING:
    from gg_mol.description.problem import Problem

_BUILT_IN = Path(__file__).with_name("cases")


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
        return _BUILT_IN / f"{checks.choice(case, case_names(), 'case')}.toml"
    return path


def read_toml(text: str) -> dict[str, Any]:
    """Parse TOML, with an InputError for every way in which that can fail."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    except ValueError as error:
        curly = set(text) & set("\u201c\u201d\u2018\u2019\u00a0")
        hint = (
            ". It has curly quotes or no-break spaces; retype them as plain ones" if curly else ""
        )
        raise InputError(f"not valid TOML: {error}{hint}") from None


def load_case(case: str | os.PathLike[str]) -> Problem:
    """Read a problem from a case file.

    Parameters
    ----------
    case : str or path
        The name of a built-in case (see `case_names`), or the path of a TOML file.

    Returns
    -------
    Problem
    """
    from gg_mol.description.reading.case_data import problem_from

    path = case_path(case)
    with located(os.fspath(case)):
        return problem_from(read_toml(read_text(path)), path.parent, path.stem)
