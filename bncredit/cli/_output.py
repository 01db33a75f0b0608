"""Printing and writing. Users' text is never read as markup or as a terminal control code."""

import re
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bncredit._core.checks import counted, file_key

if TYPE_CHECKING:
    import pandas as pd

    from bncredit.tables.internal import Saved

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_NUMBER = re.compile(r"[-+]?[\d.,]*(e[-+]\d+)?%?")
_WIDE = 1000
PAGES = (".html", ".htm")  # what `stress` also writes
# The command's name, which is the kind of result that its folder records.
running: ContextVar[str] = ContextVar("command")
flags: ContextVar[tuple[str, ...]] = ContextVar("flags", default=())


def as_flags(message: str) -> str:
    """A library's message in the command's words.

    `decimal="comma"` in backticks becomes --decimal comma. So does a bare min_group become
    --min-group, if this command has that option.
    """

    def marked(match: re.Match[str]) -> str:
        name = "issuer" if match[1] == "issuers" else match[1]
        if name not in flags.get() and not match[2]:
            return match[0]
        value = match[2] or ""
        plain = re.fullmatch(r'"[a-z0-9-]+"', value)
        return f"--{name.replace('_', '-')} {value[1:-1] if plain else value}".strip()

    def bare(word: re.Match[str]) -> str:
        return "--" + word[0].replace("_", "-") if word[0] in flags.get() else word[0]

    message = re.sub(r'`reading\("(.*?)", sheet="(.*?)"\)`', r'--sheet "\1=\2"', message)
    message = re.sub(r'`([a-z_]+)(?:=(".*?"))?`', marked, message)
    return re.sub(r"(?<![^\s(])[a-z]+(?:_[a-z]+)+(?=[\s,;:)]|\.(?:\s|$)|$)", bare, message)


def say(text: str) -> None:
    """Print a line of the result."""
    print(_visible(text))


def note(text: str) -> None:
    """Print a line about the run, on standard error."""
    print(_visible(text), file=sys.stderr)


def show(table: "pd.DataFrame", title: str = "", most: int | None = 60) -> None:
    """Print a table, and say how many rows lie beyond `most`. Numbers are never cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from bncredit._core.display import format_table

    text = format_table(table if most is None else table.head(most))
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, cells in text.items():
        numeric = all(_NUMBER.fullmatch(cell) for cell in cells)
        justify = "right" if numeric else "left"
        grid.add_column(Text(_visible(name)), justify=justify, max_width=70, overflow="fold")  # type: ignore[arg-type]
    for row in text.itertuples(index=False):
        grid.add_row(*(Text(_visible(cell)) for cell in row))
    console = Console(width=_WIDE, highlight=False)
    if title:
        console.print(Text(_visible(title), style="bold"))
    console.print(grid)
    if len(table) > len(text):
        say(f"... and {counted(len(table) - len(text), 'more row')}")
    say("")


def write_together(
    files: "Mapping[Path | None, str | pd.DataFrame]",
    out: Path | None = None,
    result: "Saved | Mapping[str, Any] | None" = None,
) -> list[str]:
    """Write `files`, and `result` into `out`, and return the lines that say so.

    No file takes its place until all are written. A path of None is an output nobody asked for.
    """
    from bncredit.tables import atomic_file, write_csv
    from bncredit.tables.internal import Saved, as_named, write_result

    folder = (result._files() if out else None) if isinstance(result, Saved) else result
    wanted = {path: as_named(content, path) for path, content in files.items() if path}
    # A file in the folder moves in with the rest, so that it is of the same run.
    inside = {path for path in wanted if out and folder and _lies_in(path, out)}
    with ExitStack() as stack:
        for path, content in wanted.items():
            if path in inside:
                continue
            temporary = stack.enter_context(atomic_file(path))
            if isinstance(content, str | bytes):
                temporary.write_bytes(content.encode() if isinstance(content, str) else content)
            else:
                write_csv(content, temporary)
        if out and folder:
            write_result(out, folder, running.get(), {path.name: wanted[path] for path in inside})
    return [f"Wrote {path}" for path in (*wanted, out) if path]


def _lies_in(path: Path, folder: Path) -> bool:
    path = path.expanduser()
    ordinary = not path.is_symlink() and (path.is_file() or not path.exists())
    return ordinary and file_key(path.parent) == file_key(folder.expanduser())


def _visible(text: str) -> str:
    text = _CONTROL.sub(lambda match: repr(match.group())[1:-1], text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
