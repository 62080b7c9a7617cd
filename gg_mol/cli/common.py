"""What the commands share: their options, reading those, and saying which files were saved."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import gg_mol as gg
from gg_mol import checks
from gg_mol.errors import InputError, deferred_interrupts, located

Texts = list[str] | None  # the values of an option that may be repeated

Case = Annotated[str, Argument(help="A built-in case (see gg-mol cases) or a TOML file.")]
Sets = Annotated[
    Texts,
    Option("--set", metavar="NAME=VALUE", help="Change a parameter, as in d=30 or 'A=1+x'."),
]
Cells = Annotated[
    str | None, Option(help="A number; on a grid, along x, or as 256x128; or auto, for the PDE.")
]
_MEANS = "arithmetic, harmonic, geometric, integral or '(a1 + a2)/2'; or as w=harmonic."
Means = Annotated[Texts, Option("--mean", help=_MEANS)]
_SCHEMES = "exponential, central, upwind, or a limiter such as koren; for one field, n=upwind."
Advections = Annotated[Texts, Option("--advection", help=_SCHEMES)]
Method = Annotated[str | None, Option(help="The integrator (see gg-mol methods).")]
Dt = Annotated[float | None, Option(help="Take fixed steps of this size.")]
Rtol = Annotated[float | None, Option(help="Relative tolerance of adaptive steps.")]
Atol = Annotated[float | None, Option(help="Absolute tolerance of adaptive steps.")]
Error = Annotated[
    float | None, Option(help="A bound on the error: in time, or on a domain the whole error.")
]
End = Annotated[float | None, Option("--t-end", help="The final time.")]
OptionFlags = Annotated[
    Texts, Option("--option", metavar="NAME=VALUE", help="Any option of solve, as copy_ends=true.")
]
Out = Annotated[Path, Option(help="The folder to write to.")]

DEFAULT_OUT = Path("out")
_INTERRUPTED = 130  # the status that shells give to Ctrl-C
_DEFAULT_STEPS = 2000
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.I | re.A)  # TOML has no .5 or 5.


def items(given: Texts) -> list[str]:
    """Split repeated options at the commas outside brackets."""
    found: list[str] = []
    for text in given or ():
        depth = 0
        for piece in text.split(","):
            found.append(f"{found.pop()},{piece}" if depth > 0 else piece)
            depth += piece.count("(") - piece.count(")")
    return [item.strip() for item in found]


def numbers(given: Texts, flag: str) -> list[float] | None:
    try:
        return [float(item) for item in items(given)] or None
    except ValueError:
        raise InputError(f"{flag} takes numbers, not {' '.join(given or ())!r}") from None


def _pair(text: str, flag: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (sign and name.strip() and value.strip()):
        raise InputError(f"{flag} takes NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def pairs(given: Texts, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, value in (_pair(text, flag) for text in given or ()):
        if name in found:
            raise InputError(f"{flag} has a name twice: {name}. Give it once")
        found[name] = value
    return found


def value_of(text: str) -> Any:
    """Read a value as a case file would; what is not TOML stays text."""
    from gg_mol.storage.case_files import read_toml

    try:
        return read_toml(f"value = {text}")["value"]
    except InputError as error:
        if text.startswith(("{", "[")):
            cause, *shown = str(error).splitlines()  # the line itself was just typed
            raise InputError(". ".join([re.sub(r" \(at .*\)$", "", cause), *shown[1:]])) from None
        return float(text) if _NUMBER.fullmatch(text) else text


def choice_of(text: str, flag: str) -> str | dict[str, str]:
    """Read a mean or a scheme, as ``harmonic`` or ``w=harmonic``."""
    return dict([_pair(text, flag)]) if re.match(r"[^()<>]*=", text) else text


def overrides(later: object, earlier: object) -> bool:
    """Say whether a mean or a scheme replaces an earlier one for all its fields."""
    return not isinstance(later, dict) or (isinstance(earlier, dict) and {*earlier} <= {*later})


def cell_counts(text: str, axes: int = 2) -> Any:
    try:
        counts = tuple(int(count) for count in text.lower().split("x"))
    except ValueError:
        counts = ()
    if not 0 < len(counts) <= axes:
        raise InputError(f"--cells takes a whole number, or on a grid two as 256x128, not {text!r}")
    return counts if counts[1:] else counts[0]


def load_problem(
    case: str, sets: Texts, cells: object, end: float | None, **schemes: Texts
) -> gg.Problem:
    """Load a case, and apply the options that change it. The `schemes` are mean and advection."""
    from gg_mol.description.jumps import with_cells
    from gg_mol.storage.case_data import profile_from

    problem, parameters = gg.load_case(case), {}
    for name, text in pairs(sets, "--set").items():
        with located(f"--set {name}"):
            parameters[name] = profile_from(value_of(text))
    span = problem.t_span if end is None else (problem.t_span[0], end)
    problem = problem.replace(parameters=parameters, t_span=span)
    if str(cells).lower() == "auto":
        problem = problem.replace(mesh=problem.mesh.domain)
    elif cells is not None:
        problem = with_cells(problem, cell_counts(str(cells), len(problem.mesh.axes)))
    for name, given in schemes.items():
        choices = [choice_of(text, f"--{name}") for text in items(given)]
        if choices and name == "mean" and isinstance(problem.mesh, gg.Domain):
            raise InputError("--mean has no effect on a domain, so give --cells a number too")
        for k, choice in enumerate(choices):
            if any(overrides(choice, earlier) for earlier in choices[:k]):
                raise InputError(
                    f"--{name} {items(given)[k]} would override an earlier --{name}. Give one for "
                    "all fields first, and then at most one for each field"
                )
            problem = problem.replace(**{name: choice})
    return problem


def solve_options(
    problem: gg.Problem, method: str | None, extra: Texts, **given: float | None
) -> dict[str, Any]:
    """Gather the options of `solve`. A method that needs a step and has none gets 2,000 steps."""
    from gg_mol.integration.options import check_name, default_method, names_for
    from gg_mol.integration.registry import as_integrator

    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    for name, text in pairs(extra, "--option").items():
        if name in options:
            raise InputError(f"--option {name} sets what another option sets; give one of them")
        options[name] = value_of(text)
    usual = problem.method or default_method(problem)
    integrator = as_integrator(method or usual)
    own = problem.options if integrator.name == checks.folded(usual) else {}
    takes_python = ("events", "progress")
    known = [name for name in names_for(integrator, problem) if name not in takes_python]
    for name in options:
        check_name(integrator, name, known)
    has_steps = integrator.is_adaptive or {"dt", "rtol", "atol"} & {*options, *own}
    if not (has_steps or isinstance(problem.mesh, gg.Domain)):
        options["dt"] = (problem.t_span[1] - problem.t_span[0]) / _DEFAULT_STEPS
        print(f"No --dt was given, so {integrator.name} takes steps of {options['dt']:g}.")
    return options


def file_names(paths: list[Path]) -> str:
    return f"{', '.join(path.name for path in paths)} in {paths[0].parent}"


@contextmanager
def interruptible(save_unfinished: Callable[[Any], list[str]]) -> Iterator[list[str]]:
    """Give a list for descriptions of saved files. Ctrl-C prints it, and ends the command.

    `save_unfinished` takes any exception, saves the results that it holds, and describes them.
    """
    saved: list[str] = []
    try:
        try:
            yield saved
        except (KeyboardInterrupt, Exception) as error:
            with deferred_interrupts():
                saved += (unfinished := save_unfinished(error))
            if unfinished and not isinstance(error, KeyboardInterrupt):
                print(f"Saved {'; '.join(unfinished)}")
            raise
    except KeyboardInterrupt:
        message = f"Kept {'; '.join(saved)}." if saved else "Nothing was saved."
        print(f"Interrupted. {message}", file=sys.stderr)
        raise Exit(_INTERRUPTED) from None


def print_leftovers(folder: Path, stems: Collection[str]) -> None:
    """Point out results that this command did not write, so that they are not taken for its own."""
    if found := sorted({f"{path.stem}.*" for path in folder.iterdir() if path.stem in stems}):
        print(f"Left in {folder} by an earlier command: {', '.join(found)}")
