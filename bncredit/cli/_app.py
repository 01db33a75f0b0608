"""The list of commands. Each imports the library only when it runs, so `--help` is instant."""

import gc
import importlib
from collections.abc import Sequence
from typing import Annotated

import typer

from bncredit._version import __version__
from bncredit.cli._command import as_command

COMMANDS = {
    "From spreads to losses": ("demo", "run", "inspect", "drawups", "learn", "simulate"),
    "Stress and research": ("stress", "convert", "experiment", "compare", "sensitivity"),
    "Other models": (
        "fit-defaults",
        "fit-structural",
        "interbank",
        "communities",
        "drc",
        "exposure",
    ),
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bncredit {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Credit contagion from CDS spreads: who follows a default, and what it does to tail loss."""


def build_app() -> typer.Typer:
    """Command `some-name` is the function `some_name` of the module `_some_name`."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_top)
    for panel, names in COMMANDS.items():
        for name in names:
            word = name.replace("-", "_")
            module = importlib.import_module(f"bncredit.cli._{word}")
            app.command(name, rich_help_panel=panel)(as_command(getattr(module, word)))
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit with its status."""
    # Importing the libraries makes so many objects that the default spends a second on them.
    gc.set_threshold(50_000, 20)
    build_app()(arguments, prog_name="bncredit")
