"""Files that are whole or absent, and CSV cells that a spreadsheet will not run."""

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from bncredit.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMULA = re.compile(r"['\s]*[=+@-]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?%?")
_inputs: ContextVar[frozenset[str]] = ContextVar("inputs", default=frozenset())


@contextmanager
def protecting(inputs: Iterable[Path]) -> Iterator[None]:
    """Within the block, an output that would replace one of these files is an error."""
    token = _inputs.set(frozenset(map(os.path.realpath, inputs)))
    try:
        yield
    finally:
        _inputs.reset(token)


def _refuse_input(path: Path) -> None:
    if os.path.realpath(path) in _inputs.get():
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


def write_folder(
    path: str | os.PathLike[str], files: Mapping[str, "pd.DataFrame | str | bytes | Figure"]
) -> None:
    """Write several files into a folder, all or none. Other files there are left alone.

    Everything is written and flushed aside first, so a full disk or a kill during that work leaves
    the earlier result whole. What remains is one rename, or one a file if the folder exists.
    """
    folder = Path(path).expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"the output must be a folder; {path} is a file")
    for name in files:
        if Path(name).name != name or (folder / name).is_dir():
            raise InputError(f"cannot write {name!r} in {path}: it is a folder or a path")
        _refuse_input(Path(path).expanduser() / name)
    existed = folder.exists()
    staging = _beside(folder / "new" if existed else folder)
    with _naming(Path(path)):
        staging.mkdir(parents=True)
        try:
            for name, content in files.items():
                _write(content, staging / name)
                _flush(staging / name)
            if existed:
                _swap_in(staging, folder, list(files))
            else:
                staging.rename(folder)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _swap_in(staging: Path, folder: Path, names: list[str]) -> None:
    """Move the new files in, and the old ones back if one fails, as a file open in Excel does."""
    earlier = _beside(staging / "old")
    earlier.mkdir()
    for name in names:
        if (folder / name).exists():
            try:
                os.link(folder / name, earlier / name)
            except OSError:
                shutil.copy2(folder / name, earlier / name)
    try:
        for name in names:
            _replace(staging / name, folder / name)
    except BaseException:
        for name in names:
            if (staging / name).exists():
                continue
            if (earlier / name).exists():
                os.replace(earlier / name, folder / name)
            else:
                (folder / name).unlink()
        raise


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
        frame = content.reset_index(allow_duplicates=True) if any(content.index.names) else content
        frame = frame.rename(columns=_guard)
        for position, dtype in enumerate(frame.dtypes):
            if dtype.kind not in "biufmM":
                frame.isetitem(position, frame.iloc[:, position].map(_guard))
        frame.to_csv(path, index=False, encoding="utf-8", lineterminator="\n")
    elif isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        content.savefig(path, dpi=150)


def _guard(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    # A bare carriage return would end the row, and let what follows start a cell.
    cell = cell.replace("\r", " ")
    return "'" + cell if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
