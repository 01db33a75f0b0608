"""A spreadsheet's error cells, such as #REF!: a record is refused, and a dated value is missing.

calamine would give them as blanks. So in the zipped formats they are rewritten as text before it
reads them, and in xls they are looked up.
"""

import io
import re
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from bncredit._checks import list_names
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._grid import Grid
from bncredit.tables._words import BROKEN, NOT_FOUND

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
    """A record is its type, its size and its body, a cell's starting with 8 bytes of place."""
    pieces, copied, at = [], 0, 0
    while at < len(sheet):
        kind, after = _varint(sheet, at)
        size, body = _varint(sheet, after)
        if kind in _XLSB_ERRORS:
            text = _error_name(sheet[body + 8])
            cell = sheet[body : body + 8] + struct.pack("<I", len(text)) + text.encode("utf-16-le")
            pieces += [sheet[copied:at], bytes([_XLSB_TEXT, len(cell)]), cell]
            copied = body + size
        at = body + size
    return b"".join([*pieces, sheet[copied:]])


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for place in range(4):
        value |= (data[at + place] & 127) << 7 * place
        if data[at + place] < 128:
            break
    return value, at + place + 1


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
