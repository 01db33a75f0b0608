"""What every command gets: option groups, workers, warnings and errors without a traceback."""

import dataclasses
import functools
import inspect
import re
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from bncredit._limits import check_limits
from bncredit._parallel import workers
from bncredit._warn import collect_warnings
from bncredit.cli._options import WorkerOptions, is_count, with_count_parser
from bncredit.cli._output import note, running
from bncredit.cli._paths import check_outputs, input_files, mend_folders
from bncredit.errors import BncreditError

BAD_INPUT = 2


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command. A parameter annotated with a dataclass becomes one option per field."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for parameter in inspect.signature(function).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(groups[parameter.name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(function)
    def command(**values: Any) -> None:
        from bncredit.tables._write import protecting

        running.set(function.__name__.replace("_", "-"))
        given = dict(values)
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        chosen = next((v for v in values.values() if isinstance(v, WorkerOptions)), WorkerOptions())
        counts = {p.name: given[p.name] for p in parameters if is_count(p)}
        with _reporting(given):
            check_limits(counts)
            check_outputs(given)
            mend_folders(given)
            with (
                protecting(input_files(given)),
                _compile_notice(),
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
def _reporting(options: Collection[str]) -> Iterator[None]:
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
        note(f"warning: {_as_flags(str(warning), options)}")
    if problem is not None:
        note(f"error: {_as_flags(problem, options)}")
        raise typer.Exit(BAD_INPUT)


def _as_flags(message: str, options: Collection[str]) -> str:
    """The library's min_group is this command's --min-group."""

    def flag(word: re.Match[str]) -> str:
        return "--" + word[0].replace("_", "-") if word[0] in options else word[0]

    return re.sub(r"(?<![^\s(])[a-z]+(?:_[a-z]+)+(?=[\s,;:)]|\.(?:\s|$)|$)", flag, message)


@contextmanager
def _compile_notice() -> Iterator[None]:
    """Say so once if Numba has to compile, which a load from its cache does not."""
    from numba.core import event

    class Notice(event.Listener):
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                note("Compiling kernels that have not run on this machine yet. This is done once.")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield
