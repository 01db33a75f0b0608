"""Options that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

ModelArgument = Annotated[
    Path, Argument(metavar="MODEL", help="From `learn` or `run`, or a BIF, XMLBIF or NET file.")
]
SeedOption = Annotated[int, Option("--seed", help="The same seed gives the same result.")]
ToOption = Annotated[Path | None, Option("--to", help="Write the table to this CSV file.")]
OutOption = Annotated[
    Path | None, Option("--out", help="Write every table and plot to this folder.")
]
ScenariosOption = Annotated[int, Option("--scenarios", help="Monte Carlo scenarios.")]
ReplicatesOption = Annotated[
    int, Option("--replicates", help="Bootstrap replicates; 0 is one search on all rows.")
]


def panel_option(
    panel: str, text: str, metavar: str | None = None, default: str | bool = True
) -> Any:
    """An option that `--help` lists under the heading `panel`."""
    return Option(help=text, metavar=metavar, show_default=default, rich_help_panel=panel)


@dataclass(frozen=True)
class WorkerOptions:
    """A command that declares this group runs on the workers that it names."""

    jobs: Annotated[
        int | None,
        Option(help="Threads.", show_default="one per core", rich_help_panel="Workers"),
    ] = None
    scheduler: Annotated[
        str | None,
        Option(
            metavar="ADDRESS",
            help="A Dask scheduler to use in place of threads.",
            rich_help_panel="Workers",
        ),
    ] = None
