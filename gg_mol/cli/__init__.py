"""The command ``gg-mol``: a thin shell over the library, which it imports only when needed."""

import io
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer
import typer.core

import gg_mol as gg
from gg_mol import checks
from gg_mol.cli import run, studies, sweep
from gg_mol.errors import InputError, IntegrationError, termination_as_interrupt


def _print_table(header: list[str], rows: list[list[str]]) -> None:
    import rich.table

    table = rich.table.Table(*header, box=None, pad_edge=False)
    table.columns[0].no_wrap = True
    for row in rows:
        table.add_row(*row)
    rich.print(table)


def methods() -> None:
    """List the integrators."""
    rows = []
    for name, method in gg.methods().items():
        kinds = ["fixed"] * method.takes_fixed_steps + ["adaptive"] * method.is_adaptive
        order = str(method.order or "varies")
        rows.append([name, order, ", ".join(kinds), method.stability, method.jacobian_use])
    _print_table(["method", "order", "steps", "stability", "Jacobian"], rows)
    print("\nThe method 'steady' finds only the state on which a run would settle.")


def cases(
    name: Annotated[str | None, typer.Argument(help="Print this case's file, to copy.")] = None,
) -> None:
    """List the built-in cases, or print one."""
    from gg_mol.storage.case_files import case_path, read_toml

    texts = {case: case_path(case).read_text(encoding="utf-8") for case in gg.case_names()}
    if name is None:
        rows = [[case, read_toml(text)["description"]] for case, text in texts.items()]
        _print_table(["case", "description"], rows)
    else:
        print(texts[checks.word(name, texts, "case")], end="")


EXAMPLES: dict[Callable[..., None], str] = {
    run.run: "run periodic --set d=30 --cells 400 --pdf",
    studies.converge: "converge single-jump-ramp --method ars222 --cells 200,400,800",
    studies.compare: "compare burgers --method rkc,rodas5p --error 1e-4",
    studies.fit: "fit coating.toml release.csv --vary D1=1e-18:1e-10 --vary D2=1e-18:1e-10",
    sweep.sweep: "sweep periodic --vary d=0.1:10:9:log --measure speed",
    methods: "methods",
    cases: "cases periodic > mine.toml",
}


class _Command(typer.core.TyperCommand):
    """A command that refuses a second value of an option, where Typer would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for option in given:
            if given.count(option) > 1 and not option.multiple:
                raise InputError(f"{option.opts[0]} is given twice, and takes one value")
        return super().parse_args(ctx, args)


app = typer.Typer(
    epilog="Example: gg-mol run fisher-wave",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command, example in EXAMPLES.items():
    app.command(cls=_Command, epilog=f"Example: gg-mol {example}")(command)


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Solve reaction-diffusion systems in 1D or 2D, measure orders, compare integrators."""
    if version:
        print(f"gg-mol {gg.__version__}")
        raise typer.Exit


def main() -> None:
    """Run the command line. Expected failures end in one message and a non-zero status."""
    os.environ["MPLBACKEND"] = "Agg"  # figures only ever go to files
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *where, **more: f"Warning: {message}\n"
    try:
        with termination_as_interrupt():
            app(prog_name="gg-mol")
    except (InputError, IntegrationError, OSError, MemoryError) as error:
        print(f"Error: {str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
