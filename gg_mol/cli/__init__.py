"""The command ``gg-mol``: a thin shell over the library, which it imports only when needed."""

import io
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
import typer.core

from gg_mol import __version__
from gg_mol.cli import listing, running, studying, sweeping
from gg_mol.errors import InputError, IntegrationError
from gg_mol.interrupts import termination_as_interrupt

EXAMPLES: dict[Callable[..., None], str] = {
    running.run: "run periodic --set d=30 --cells 400 --pdf",
    studying.converge: "converge single-jump-ramp --method ars222 --cells 200,400,800",
    studying.compare: "compare burgers --method rkc,rodas5p --error 1e-4",
    sweeping.sweep: "sweep periodic --vary d=0.1:10:9:log --measure speed",
    listing.methods: "methods",
    listing.cases: "cases periodic > mine.toml",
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


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"gg-mol {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Solve reaction-diffusion systems in 1D or 2D, measure orders, compare integrators."""


def main() -> None:
    """Run the command line. Expected failures end in one message and a non-zero status."""
    import os
    import warnings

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
