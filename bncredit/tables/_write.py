"""Files that are whole or absent, and CSV cells that a spreadsheet will not run."""

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bncredit._checks import file_key
from bncredit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMULA = re.compile(r"['\s]*[=+@-]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?%?")
_inputs: ContextVar[frozenset[object]] = ContextVar("inputs", default=frozenset())


@contextmanager
def protecting(inputs: Iterable[Path]) -> Iterator[None]:
    """Within the block, an output that would replace one of these files is an error."""
    token = _inputs.set(frozenset(map(file_key, inputs)))
    try:
        yield
    finally:
        _inputs.reset(token)


def _is_input(path: Path) -> bool:
    return file_key(path) in _inputs.get()


def _refuse_input(path: Path) -> None:
    if _is_input(path):
        raise InputError(f"the output would replace the input {path}; write it somewhere else")


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that replaces `path` if the block succeeds."""
    given = Path(path).expanduser()
    if given.is_dir():
        raise InputError(f"the output must be a file; {given} is a folder")
    if given.exists() and not given.is_file():
        yield given  # A pipe or a device, such as /dev/stdout, must not be replaced.
        return
    _refuse_input(given)
    target = given.resolve()
    temporary = _beside(target)
    with _naming(given):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            _flush(temporary)
            _replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 CSV atomically, with the index only if it is named, and NaN as a blank.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which the readers
    of this package take off again.
    """
    with atomic_file(path) as temporary:
        _write(frame, temporary)


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.stem[:100]}.{secrets.token_hex(4)}.tmp{path.suffix}")


def _replace(new: Path, target: Path) -> None:
    if target.exists():
        shutil.copymode(target, new)
    os.replace(new, target)


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Report a failure under the user's path rather than the temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error


def _write(content: "pd.DataFrame | str | bytes | Figure", path: Path) -> None:
    if isinstance(content, pd.DataFrame):
        spreadsheet_safe(content).to_csv(path, index=False, encoding="utf-8", lineterminator="\n")
    elif isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        content.savefig(path, dpi=150)


def spreadsheet_safe(table: pd.DataFrame) -> pd.DataFrame:
    """A named index as columns, and no text that would run as a formula."""
    frame = table.reset_index(allow_duplicates=True) if any(table.index.names) else table
    frame = frame.rename(columns=_guard)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            frame.isetitem(position, frame.iloc[:, position].map(_guard))
    return frame


def _guard(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    # A bare carriage return would end the row, and let what follows start a cell.
    cell = cell.replace("\r", " ")
    return "'" + cell if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
