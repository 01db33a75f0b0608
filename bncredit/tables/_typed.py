"""Sources whose cells have types: workbooks, Parquet files and DataFrames."""

import io
import numbers
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from bncredit._checks import list_names, name_key
from bncredit.errors import InputError
from bncredit.tables import _limits
from bncredit.tables._error_cells import errors_as_text, xls_errors
from bncredit.tables._grid import Grid, WrongTable
from bncredit.tables._options import Options
from bncredit.tables._words import Words

ALL_SHEETS = "all"
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, LookupError, RuntimeError)


class _Cells:
    """Collects typed cells. Text gets codes from 0 up, and numbers are placed after it."""

    def __init__(self, rows: int, columns: int) -> None:
        self.codes = np.zeros((rows, columns), np.int32)
        self.numbers = np.full((rows, columns), np.nan)
        self.words = {"": 0}

    def put(self, row: int, column: int, value: object) -> None:
        # An identifier may have more digits than a float holds.
        long = isinstance(value, numbers.Integral) and abs(int(value)) >= 2**53
        if isinstance(value, numbers.Real | Decimal) and not (long or isinstance(value, bool)):
            self.numbers[row, column] = float(value)
        else:
            self.codes[row, column] = self.code(value)

    def code(self, value: object) -> int:
        if value is None or value is pd.NaT or value is pd.NA:
            return 0
        if isinstance(value, date):
            value = value.isoformat()[:10]
        return self.words.setdefault(str(value), len(self.words))

    def grid(self, lines: np.ndarray, source: str, options: Options, sheet: str = "") -> Grid:
        held = ~np.isnan(self.numbers)
        codes, typed = pd.factorize(self.numbers[held])
        self.codes[held] = codes + len(self.words)
        words = Words(pa.array(list(self.words)), typed)
        return Grid(self.codes, words, lines, source, options, sheet=sheet)


def read_frame(frame: pd.DataFrame, source: str, options: Options) -> Grid:
    """A DataFrame as it would be saved: headers on top, and the index if it holds anything."""
    _limits.check_limit(source, frame.size, _limits.CELLS, "cells")
    depth = frame.columns.nlevels
    columns = [(name if depth > 1 else (name,), values) for name, values in frame.items()]
    if any(frame.index.names) or not _counts_rows(frame.index):
        columns[:0] = [
            (("",) * (depth - 1) + (name,), frame.index.get_level_values(level))
            for level, name in enumerate(frame.index.names)
            if name not in list(frame.columns)
        ]
    cells = _Cells(depth + len(frame), max(len(columns), 1))
    for column, (header, values) in enumerate(columns):
        for row, part in enumerate(header):
            cells.put(row, column, part)
        if values.dtype == np.float32:
            values = values.astype(str).astype(float)
        if values.dtype.kind == "f" or (values.dtype.kind in "iu" and _fits_float(values)):
            cells.numbers[depth:, column] = values.to_numpy(float, na_value=np.nan)
            continue
        try:
            codes, distinct = pd.factorize(values)
        except TypeError:
            codes, distinct = pd.factorize(values.map(str))
        one_each = _Cells(len(distinct) + 1, 1)
        one_each.words = cells.words
        for row, value in enumerate(distinct):
            one_each.put(row, 0, value)
        cells.codes[depth:, column] = one_each.codes[codes, 0]
        cells.numbers[depth:, column] = one_each.numbers[codes, 0]
    return cells.grid(np.arange(1, len(cells.codes) + 1), source, options)


def _counts_rows(index: pd.Index) -> bool:
    """Whether an index is row numbers rather than labels or dates such as 45296 or 20240105."""
    if not len(index) or isinstance(index, pd.RangeIndex):
        return True
    return index.dtype.kind in "iu" and index.min() < 10_000


def _fits_float(values: pd.Series | pd.Index) -> bool:
    return not (np.abs(values.to_numpy(float, na_value=0)) >= 2**53).any()


def read_parquet(path: Path, options: Options) -> Grid:
    """A Parquet file, with its index if pandas saved one."""
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            size = file.metadata.num_rows * file.metadata.num_columns
            _limits.check_limit(path.name, size, _limits.CELLS, "cells")
            frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path.name} is a damaged Parquet file ({error})") from error
    return read_frame(frame, path.name, options)


def read_workbook(path: Path, options: Options) -> list[Grid]:
    """The sheets asked for, or else every visible sheet that has cells."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    grids = []
    try:
        data = path.read_bytes()
        if zipped := data.startswith(b"PK"):
            _check_unpacked(path)
            data = errors_as_text(data)
        # Read from memory, so that the content decides the format and not the suffix.
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        errors = {} if zipped else dict(zip(book.sheet_names, xls_errors(data), strict=False))
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        names = pick_sheets(options.sheets, book.sheet_names, shown)
        if None in names:
            raise InputError(
                f"{path.name} has no sheet {options.sheets[names.index(None)]!r}; "
                f"--sheet must be one of {list_names(book.sheet_names)}"
            )
        for name in dict.fromkeys(filter(None, names or shown)):
            sheet = book.get_sheet_by_name(name)
            _limits.check_limit(path.name, sheet.height * sheet.width, _limits.CELLS, "cells")
            if sheet.start is not None:
                cells = _sheet_cells(sheet.to_python())
                for (row, column), text in errors.get(name, {}).items():
                    cells.put(row - sheet.start[0], column - sheet.start[1], text)
                lines = np.arange(len(cells.codes)) + sheet.start[0] + 1
                label = name if len(book.sheet_names) > 1 else ""
                grid = cells.grid(lines, path.name, options, label)
                grids.append(replace(grid, margin=sheet.start[1]))
    except (CalamineError, *_DAMAGE) as error:
        raise InputError(
            f"{path.name} is damaged, password-protected or not a workbook ({error}); "
            "save it again as xlsx or CSV"
        ) from error
    if not grids:
        raise WrongTable(f"{path.name} is empty")
    return grids


def pick_sheets(
    wanted: Iterable[str | int], names: Sequence[str], shown: Sequence[str]
) -> list[str | None]:
    """The sheet for each name or number from 1, or None; "all" is every sheet shown."""
    by_key = {str(number): name for number, name in enumerate(names, 1)}
    by_key |= {name_key(name): name for name in names}
    keys = [name_key(sheet) for sheet in wanted]
    if ALL_SHEETS in keys and ALL_SHEETS not in by_key:
        return list(shown)
    return [by_key.get(key) for key in keys]


def _sheet_cells(rows: Sequence[Sequence[object]]) -> _Cells:
    cells = _Cells(len(rows), len(rows[0]))
    for number, row in enumerate(rows):
        cells.numbers[number] = [v if type(v) in (float, int) else np.nan for v in row]
        cells.codes[number] = [0 if type(v) in (float, int) else cells.code(v) for v in row]
    return cells


def _check_unpacked(path: Path) -> None:
    """Refuse before unpacking. One stray cell far from the rest makes a sheet huge, too."""
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        _limits.check_limit(path.name, size, _limits.UNPACKED_BYTES, "bytes when unpacked")
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                _limits.check_limit(path.name, _extent(archive, name), _limits.CELLS, "cells")


def _extent(archive: zipfile.ZipFile, name: str) -> int:
    """Rows times columns up to a sheet's farthest cell that has a value."""
    rows, letters = 0, b"A"
    with archive.open(name) as sheet:
        block = sheet.read(1 << 22)
        declared = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', block[:4096])
        size = _area(declared[1], int(declared[2])) if declared else _limits.CELLS + 1
        # Scanning a large sheet would take as long as reading it, so its own word is taken.
        if len(block) == 1 << 22 and size <= _limits.CELLS:
            return size
        while block:
            if found := re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*>', block):
                rows = max(rows, int(found[-1][1]))
                letters = max([letters, *{c for c, _ in found}], key=lambda c: (len(c), c))
            block = sheet.read(1 << 22)
    return _area(letters, rows)


def _area(letters: bytes, rows: int) -> int:
    return rows * sum(26**place * (c - 64) for place, c in enumerate(reversed(letters)))
