"""Sources whose cells have types: workbooks, with their error cells, Parquet and DataFrames.

An error cell, such as #REF!, is refused in a record and is missing among dated values. calamine
would give it as a blank. So in the zipped formats errors are rewritten as text before it reads
them, and in xls they are looked up.
"""

from __future__ import annotations

import io
import numbers
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from bncredit._core import limits
from bncredit._core.checks import list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._cells import BROKEN, NOT_FOUND, Grid, Words, WrongTable
from bncredit.tables._extent import check_extent, xlsb_records
from bncredit.tables._options import Options

ALL_SHEETS = "all"
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, LookupError, RuntimeError)
# The text given to a formula that was saved without its result, as scripts save them.
_UNCALCULATED = "#UNCALCULATED!"
_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_CODES |= {42: "#N/A", 43: "#GETTING_DATA"}
_XLSX_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=["'])e(["'])""")
_XLSX_FORMULA = re.compile(
    rb'<c( r="\w+")(?: s="\d+"| t="n")*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_ODS_ERROR = re.compile(
    rb"<table:table-cell\b([^>]*)(?<!/)>(?=\s*<text:p>(?:#[^<#]+|\w+:\d{3})</text:p>)"
)
_ODS_VALUE = re.compile(rb'\s(?:office|calcext):[a-z-]*value(-type)?="[^"]*"')
_XLSB_ERRORS, _XLSB_TEXT = (3, 11), 6
_XLS_SHEET, _XLS_END, _XLS_CONSTANT, _XLS_FORMULA = 0x85, 0x0A, 0x205, 0x06
_LAST_SECTOR = 0xFFFFFFFA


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
    limits.check_size(source, frame.size, limits.CELLS, "cells")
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
            limits.check_size(path.name, size, limits.CELLS, "cells")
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
            check_extent(path)
            data = errors_as_text(data)
        # Read from memory, so that the content decides the format and not the suffix.
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        errors = {} if zipped else dict(zip(book.sheet_names, xls_errors(data), strict=False))
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        names = pick_sheets(options.sheets, book.sheet_names, shown)
        if None in names:
            raise InputError(
                f"{path.name} has no sheet {options.sheets[names.index(None)]!r}; "
                f"`sheet` must be one of {list_names(book.sheet_names)}"
            )
        for name in dict.fromkeys(filter(None, names or shown)):
            sheet = book.get_sheet_by_name(name)
            limits.check_size(path.name, sheet.height * sheet.width, limits.CELLS, "cells")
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


def refuse_errors(grid: Grid, rows: np.ndarray, columns: Mapping[int, str]) -> None:
    """Refuse an error in any of `columns`, which gives each one's name."""
    used = sorted(columns)
    errors = grid.words.error[grid.codes[np.ix_(rows, np.array(used, int))]]

    def cells(mask: np.ndarray) -> str:
        places = [(rows[row], used[column]) for row, column in np.argwhere(mask)[:5]]
        listed = ", ".join(
            f"{grid.cell(row, c)} in cell {grid.address(row, c)} ({columns[c]})"
            for row, c in places
        )
        return listed + (f" and {mask.sum() - 5:,} more" if mask.sum() > 5 else "")

    if (refused := errors >= NOT_FOUND).any():
        found = cells(refused)
        remedy = "Mend the formula, or clear the cell if it has no value"
        if _UNCALCULATED in found:
            remedy = "A formula was saved without its result: open the workbook and save it again"
        raise InputError(f"{grid.name} has the spreadsheet error {found}. {remedy}")


def warn_of_errors(
    grid: Grid, rows: np.ndarray, columns: Sequence[int], names: Sequence[str]
) -> None:
    """Count the broken cells among dated values. #N/A is the usual mark of a day without one."""
    codes = grid.codes[np.ix_(rows, np.array(columns, int))]
    broken = (grid.words.error == BROKEN)[codes]
    if broken.any():
        errors = list_names(grid.words.take(np.unique(codes[broken])), 5)
        counts = broken.sum(axis=0)
        where = (f"{name} ({n:,})" for name, n in zip(names, counts, strict=True) if n)
        warn(
            DataWarning(
                f"{grid.name}: cells with the spreadsheet error {errors} were read as missing: "
                + list_names(where, 10)
            )
        )


def errors_as_text(data: bytes) -> bytes:
    """An xlsx, xlsb or ods file in which each error cell holds the error's name."""
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        changed = {}
        for name in book.namelist():
            if rewrite := _rewriter(name):
                part = book.read(name)
                if (new := rewrite(part)) != part:
                    changed[name] = new
        if not changed:
            return data
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w") as target:
            for name in dict.fromkeys(book.namelist()):
                target.writestr(name, changed.get(name) or book.read(name))
    return copy.getvalue()


def _rewriter(name: str) -> Callable[[bytes], bytes] | None:
    if sheet := re.fullmatch(r"(?i)xl/worksheets/[^/]+\.(xml|bin)", name):
        return _xlsx if sheet[1].lower() == "xml" else _xlsb
    return _ods if name == "content.xml" else None


def _xlsx(sheet: bytes) -> bytes:
    if b't="e"' in sheet or b"t='e'" in sheet:
        sheet = _XLSX_ERROR.sub(rb"\1str\2", sheet)
    if b"<f" in sheet:
        sheet = _XLSX_FORMULA.sub(rb'<c\1 t="str"><v>%s</v></c>' % _UNCALCULATED.encode(), sheet)
    return sheet


def _ods(content: bytes) -> bytes:
    """An error's stored value is 0 or empty, and only the text that is shown names it."""
    start = b'<table:table-cell office:value-type="string"'
    return _ODS_ERROR.sub(lambda cell: start + _ODS_VALUE.sub(b"", cell[1]) + b">", content)


def _xlsb(sheet: bytes) -> bytes:
    """A cell's record starts with 8 bytes of place."""
    pieces, copied = [], 0
    for kind, at, body, size in xlsb_records(sheet):
        if kind in _XLSB_ERRORS:
            text = _error_name(sheet[body + 8])
            cell = sheet[body : body + 8] + struct.pack("<I", len(text)) + text.encode("utf-16-le")
            pieces += [sheet[copied:at], bytes([_XLSB_TEXT, len(cell)]), cell]
            copied = body + size
    return b"".join([*pieces, sheet[copied:]])


def _error_name(code: int) -> str:
    return _CODES.get(code, "#ERROR!")


def xls_errors(data: bytes) -> list[dict[tuple[int, int], str]]:
    """For each sheet of an xls file, the error at each row and column that has one."""
    stream = _workbook_stream(data)
    starts = [body[:4] for kind, body in _records(stream, 0) if kind == _XLS_SHEET]
    sheets = []
    for start in starts:
        errors = {}
        for kind, body in _records(stream, int.from_bytes(start, "little")):
            if kind == _XLS_CONSTANT and body[7]:
                errors[struct.unpack_from("<HH", body)] = _error_name(body[6])
            elif kind == _XLS_FORMULA and body[6] == 2 and body[12:14] == b"\xff\xff":
                errors[struct.unpack_from("<HH", body)] = _error_name(body[8])
        sheets.append(errors)
    return sheets


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        if kind == _XLS_END:
            return
        yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _workbook_stream(data: bytes) -> bytes:
    """An xls file is a small file system, whose table chains the sectors of each stream."""
    size = 1 << data[30]
    count, directory, _, cutoff, small_table, _, more = struct.unpack_from("<7I", data, 44)
    sectors = data[size:]

    def chain(store: bytes, step: int, table: bytes, at: int) -> bytes:
        following, pieces = np.frombuffer(table, "<u4"), list[bytes]()
        while at < _LAST_SECTOR and len(pieces) <= len(store) // step:
            pieces.append(store[at * step : (at + 1) * step])
            at = int(following[at])
        return b"".join(pieces)

    listed = list(struct.unpack_from("<109I", data, 76))
    while more < _LAST_SECTOR and len(listed) < min(count, len(data) // size):
        *further, more = struct.unpack_from(f"<{size // 4}I", sectors, more * size)
        listed += further
    table = b"".join(sectors[at * size : (at + 1) * size] for at in listed[:count])
    entries = chain(sectors, size, table, directory)
    streams = {}
    for at in reversed(range(0, len(entries), 128)):
        name = entries[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0]
        streams[name.lower()] = struct.unpack_from("<II", entries, at + 116)
    first, length = streams.get("workbook") or streams["book"]
    if length >= cutoff:
        return chain(sectors, size, table, first)
    small = chain(sectors, size, table, struct.unpack_from("<I", entries, 116)[0])
    return chain(small, 64, chain(sectors, size, table, small_table), first)
