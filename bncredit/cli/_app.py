"""The `bncredit` command, and what each subcommand gets: options, workers and plain errors."""

import atexit
import functools
import gc
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand

from bncredit._core.keywords import Settings
from bncredit._core.limits import check_limits
from bncredit._core.tasks import workers
from bncredit._core.warnings import before_compiling, collect_warnings
from bncredit._version import __version__
from bncredit.cli._compare import compare
from bncredit.cli._explain import explain
from bncredit.cli._exposure import exposure
from bncredit.cli._extremes import extremes
from bncredit.cli._factors import communities, drc
from bncredit.cli._interbank import interbank
from bncredit.cli._losses import sensitivity, simulate
from bncredit.cli._networks import convert, experiment, learn
from bncredit.cli._options import (
    WorkerOptions,
    is_count,
    settings_flags,
    settings_from,
    with_count_parser,
)
from bncredit.cli._output import PAGES, as_flags, flags, note, running
from bncredit.cli._rivals import fit_defaults, fit_structural
from bncredit.cli._run import demo, run, typed
from bncredit.cli._spreads import drawups
from bncredit.cli._spreads import inspect as inspect_command
from bncredit.cli._stress import stress
from bncredit.errors import BncreditError

COMMANDS: dict[str, tuple[Callable[..., None], ...]] = {
    "Start here": (demo, run, stress, explain),
    "The steps of a run, one at a time": (inspect_command, drawups, learn, simulate, convert),
    "How far to trust it": (compare, extremes, experiment, sensitivity),
    "Other models": (fit_defaults, fit_structural, interbank, communities, drc, exposure),
}
BAD_INPUT = 2
_COMPILING = "Compiling kernels that have not run on this machine yet. This is done once."
_OUTPUTS = ("to", "edges", "out")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bncredit {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Credit contagion from CDS spreads: who follows a default, and what it does to tail loss.

    New here? `bncredit demo` writes a report from synthetic data. `bncredit run` does the same
    with your spreads and portfolio.
    """


class _Command(TyperCommand):
    """Reads `--sweep-capital 0.5 1` as `--sweep-capital 0.5 --sweep-capital 1`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            if len(words) > 1 and words[-2].startswith("--sweep-") and "=" not in words[-2]:
                with suppress(ValueError):
                    float(word)
                    words.append(words[-2])
            words.append(word)
        rest = super().parse_args(ctx, words)
        sources = {name: ctx.get_parameter_source(name).name for name in ctx.params}
        typed.set(frozenset(name for name, source in sources.items() if source == "COMMANDLINE"))
        return rest


def build_app() -> typer.Typer:
    """Command `some-name` is the function `some_name`."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_top)
    for panel, functions in COMMANDS.items():
        for function in functions:
            app.command(cls=_Command, rich_help_panel=panel)(as_command(function))
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit with its status.

    Examples
    --------
    >>> from contextlib import suppress
    >>> with suppress(SystemExit):
    ...     main(["--version"])
    bncredit ...
    """
    # Importing the libraries makes so many objects that the default spends a second on them.
    gc.set_threshold(50_000, 20)
    atexit.register(gc.freeze)  # and a last sweep of them, on the way out, frees nothing of use
    # A thread that returns from a short kernel would wait 5 ms for the interpreter.
    sys.setswitchinterval(2e-4)
    build_app()(arguments, prog_name="bncredit")


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command. A parameter that is a dataclass becomes one option per field.

    `Annotated[SomeSettings, "name"]` leaves the named fields out.
    """
    parameters: list[inspect.Parameter] = []
    groups: dict[str, tuple[Any, list[inspect.Parameter]]] = {}
    for parameter in inspect.signature(function).parameters.values():
        kind, *without = get_args(parameter.annotation) or [parameter.annotation]
        own = [parameter]
        if hasattr(kind, "__dataclass_fields__"):
            own = (
                settings_flags(kind, without)
                if issubclass(kind, Settings)
                else [*inspect.signature(kind).parameters.values()]
            )
            groups[parameter.name] = kind, own
        parameters += own

    @functools.wraps(function)
    def command(**values: Any) -> None:
        from bncredit.tables.internal import protecting

        running.set(function.__name__.replace("_", "-"))
        given = dict(values)
        flags.set(tuple(given))
        with _reporting():
            check_limits({p.name: given[p.name] for p in parameters if is_count(p)})
            for name, (kind, members) in groups.items():
                part = {parameter.name: values.pop(parameter.name) for parameter in members}
                is_settings = issubclass(kind, Settings)
                values[name] = settings_from(kind, part) if is_settings else kind(**part)
            groups_of_workers = (v for v in values.values() if isinstance(v, WorkerOptions))
            chosen = next(groups_of_workers, WorkerOptions())
            mend_folders(given)
            with protecting(inputs := input_files(given)):
                check_outputs(given)
            with (
                protecting(inputs),
                before_compiling(lambda: note(_COMPILING)),
                workers(
                    chosen.jobs,
                    scheduler=chosen.scheduler,
                    progress=True,
                    worker_wait=chosen.worker_wait,
                ),
            ):
                function(**values)

    flat = [with_count_parser(p).replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in parameters]
    command.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return command


@contextmanager
def _reporting() -> Iterator[None]:
    problem = None
    with collect_warnings(forward=False) as found:
        try:
            yield
        except BncreditError as error:
            problem = str(error)
        except BrokenPipeError:
            raise
        except OSError as error:
            problem = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        except EOFError as error:  # Typer would take it for the user's Ctrl-D
            problem = f"a file ends too early, so it is empty or was cut short: {error}"
        except MemoryError:
            problem = "out of memory; ask for fewer issuers, replicates or scenarios"
    sys.stdout.flush()
    for warning in found:
        note(f"warning: {as_flags(str(warning))}")
    if problem is not None:
        note(f"error: {as_flags(problem)}")
        raise typer.Exit(BAD_INPUT)


def input_files(values: Mapping[str, Any]) -> list[Path]:
    """The files that the other arguments name, and those in the folders that they name."""
    found: list[Path] = []
    for name, value in values.items():
        for path in () if name in _OUTPUTS else _paths(value):
            full = os.path.expanduser(path)
            if os.path.isfile(full):
                found.append(Path(full))
            elif isinstance(path, Path) and os.path.isdir(full):
                found += Path(full).iterdir()
    return found


def mend_folders(values: Mapping[str, Any]) -> None:
    """Mend each unfinished folder that an argument names, or names a file in."""
    from bncredit.tables.internal import mend_folder

    for value in values.values():
        for path in _paths(value):
            if isinstance(path, Path):
                full = Path(os.path.expanduser(path))
                mend_folder(full if os.path.isdir(full) else full.parent)


def check_outputs(values: Mapping[str, Any]) -> None:
    """Refuse at once what could only fail after the work is done."""
    from bncredit.tables.internal import check_table_name, check_writable

    for name in _OUTPUTS:
        for path in map(Path, _paths(values.get(name))):
            path = path.expanduser()
            # Only the commands that write models take several paths, and they check the suffixes.
            table = name != "out" and not isinstance(values[name], list)
            if table and not (running.get() == "stress" and path.suffix.lower() in PAGES):
                check_table_name(path, f"--{name}")
            check_writable(path, is_folder=name == "out")


def _paths(value: Any) -> Iterator[str | Path]:
    for one in value if isinstance(value, list | tuple) else [value]:
        if isinstance(one, str | Path):
            yield one
