"""Options that several commands share."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, BadParameter, Option


def count_option(text: str, *names: str, **more: Any) -> Any:
    """An option for a large whole number, which may be written 1e6."""
    return Option(*names, help=text, parser=_count, metavar="COUNT", **more)


def is_count(parameter: Parameter) -> bool:
    """Whether an option takes whole numbers, other than the seed."""
    kind = (get_args(parameter.annotation) or [None])[0]
    return parameter.name != "seed" and kind in (int, int | None, list[int] | None)


def with_count_parser(parameter: Parameter) -> Parameter:
    """Let a count be written 1e6."""
    if not is_count(parameter):
        return parameter
    kind, option = get_args(parameter.annotation)
    option = copy(option)
    option.parser, option.metavar = _count, option.metavar or "COUNT"
    return parameter.replace(annotation=Annotated[kind, option])


def _count(text: str) -> int:
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        if (number := float(text)).is_integer():
            return int(number)
    raise BadParameter(f"must be a whole number, such as 1000000 or 1e6; got {text!r}")


ModelArgument = Annotated[
    Path, Argument(metavar="MODEL", help="From `learn` or `run`, or a network file such as BIF.")
]
SeedOption = Annotated[int, Option("--seed", help="The same seed gives the same result.")]
ToOption = Annotated[
    Path | None, Option("--to", help="Write the table to this file: .csv, .tsv, .tex or .md.")
]
OutOption = Annotated[
    Path | None, Option("--out", help="Write every table and plot to this folder.")
]
ScenariosOption = Annotated[int, count_option("Monte Carlo scenarios.", "--scenarios")]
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
    worker_wait: Annotated[
        float | None,
        panel_option("Workers", "How long to wait for a Dask worker.", "SECONDS", "3600"),
    ] = None
