"""The command ``gg-mol``: a thin shell over the library, which it imports only when needed."""

import io
import sys

import typer

from gg_mol.cli import listing, running, studying, sweeping
from gg_mol.errors import InputError, IntegrationError

app = typer.Typer(
    help="Solve 1D reaction-diffusion systems, measure orders of convergence, compare integrators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    *(running.run, studying.converge, studying.compare, sweeping.sweep),
    *(listing.methods, listing.cases),
):
    app.command()(command)


def main() -> None:
    """Run the command line. Expected failures end in one message and a non-zero status."""
    import os
    import warnings

    os.environ["MPLBACKEND"] = "Agg"  # figures only ever go to files
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *where, **more: f"Warning: {message}\n"
    try:
        app(prog_name="gg-mol")
    except (InputError, IntegrationError, OSError, MemoryError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
