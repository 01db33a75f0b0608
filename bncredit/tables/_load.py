"""From a path or DataFrame to its sheets of cells. Content decides the format, not the suffix."""

import gzip
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from bncredit._checks import list_names
from bncredit._warn import collect_warnings, warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables import _limits
from bncredit.tables._grid import Grid, WrongTable
from bncredit.tables._options import Options, options_for
from bncredit.tables._text import read_text
from bncredit.tables._typed import pick_sheets, read_frame, read_parquet, read_workbook
from bncredit.tables._words import BLANK

T = TypeVar("T")
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
_TEXT = (".csv", ".tsv", ".txt")


def load(source: Source, what: str, given: Options) -> list[Grid]:
    """One grid for each sheet with cells. Any source but a workbook has one."""
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return [read_frame(source, f"the {what} table", options_for(None, given))]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{what} must be a path or a DataFrame; got {type(source).__name__}")
    path = Path(source).expanduser()
    if path.is_dir():
        raise InputError(f"{what} must be a file; {path} is a folder")
    options = options_for(path, given)
    try:
        _limits.check_limit(path.name, path.stat().st_size, _limits.FILE_BYTES, "bytes")
        with path.open("rb") as file:
            start = file.read(4)
            if start == b"PAR1":
                return [read_parquet(path, options)]
            if start == b"\xd0\xcf\x11\xe0" or (start == b"PK\x03\x04" and not _is_archive(path)):
                return [_split(grid) for grid in read_workbook(path, options)]
            if start[:2] == b"\x1f\x8b" or start == b"PK\x03\x04":
                data = _unpack(path)
            else:
                data = start + file.read(_limits.FILE_BYTES)
    except FileNotFoundError:
        raise InputError(f"the {what} file {path} does not exist") from None
    except (OSError, EOFError, NotImplementedError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"the {what} file {path} cannot be read: {error}") from error
    return [_split(read_text(data, path.name, options))]


def _split(grid: Grid) -> Grid:
    """A spreadsheet that expects another separator puts each whole line of a CSV in one cell."""
    filled = grid.kinds != BLANK
    used = np.flatnonzero(filled.any(axis=0))
    if len(used) != 1:
        return grid
    lines = grid.words.take(grid.codes[:, used[0]])
    if not any(sum(mark in line for line in lines) > 0.9 * filled.sum() for mark in ",;|"):
        return grid
    data = ("\n" * int(grid.lines[0] - 1) + "\n".join(lines)).encode()
    return replace(read_text(data, grid.source, grid.options), sheet=grid.sheet)


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    files = [entry for entry in archive.infolist() if not entry.is_dir()]
    return [entry for entry in files if not Path(entry.filename).name.startswith(".")]


def _is_archive(path: Path) -> bool:
    """Whether this is a zip of text files rather than a workbook."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(Path(e.filename).suffix.lower() in _TEXT for e in _members(archive))


def _unpack(path: Path) -> bytes:
    limit, unit = _limits.UNPACKED_BYTES, "bytes when unpacked"
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            entry, *others = _members(archive)
            if others:
                raise InputError(f"{path.name} holds several files; unpack it and give the folder")
            _limits.check_limit(path.name, entry.file_size, limit, unit)
            if entry.flag_bits & 1:
                raise InputError(f"{path.name} is password-protected; unpack it first")
            return archive.read(entry)
    with gzip.open(path) as file:
        size = 0
        while block := file.read(1 << 24):
            size += len(block)
            _limits.check_limit(path.name, size, limit, unit)
    return gzip.decompress(path.read_bytes())


def fitting_sheets(grids: list[Grid], recognise: Callable[[Grid], object]) -> list[Grid]:
    """The sheets on which `recognise` does not raise WrongTable."""
    if len(grids) == 1:
        return grids
    fitting, reasons = [], []
    for grid in grids:
        try:
            with collect_warnings(forward=False):
                recognise(grid)
        except WrongTable as error:
            reasons.append(str(error))
            continue
        except InputError:
            pass  # The right kind of table with a bad cell, which is reported if it is chosen.
        fitting.append(grid)
    if not fitting:
        raise WrongTable("; ".join(reasons[:3]))
    return fitting


def one_sheet(grids: list[Grid], what: str, read: Callable[[Grid], T]) -> T:
    """Read the only sheet that holds such a table, or the one that the options name."""
    fitting = fitting_sheets(grids, read)
    names = [grid.sheet for grid in fitting]
    likely = pick_sheets(grids[0].options.likely_sheets, [grid.sheet for grid in grids], [])
    chosen = [grid for grid in fitting if grid.sheet in likely] or fitting
    if len(chosen) > 1:
        raise InputError(
            f"{grids[0].source} has several sheets that could be the {what}: {list_names(names)}. "
            f'Choose one with --sheet "{grids[0].source}={names[0]}"'
        )
    if len(grids) > 1 and chosen[0].sheet not in likely:
        warn(DataWarning(f"the {what} was read from {chosen[0].name}; --sheet chooses another"))
    return read(chosen[0])
