"""Files that are whole or absent, in the format that their name promises."""

from __future__ import annotations

import io
import math
import numbers
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date, datetime
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._core.checks import as_list, check_choice, check_count, file_key, resolve_names
from bncredit._core.display import format_table, format_value
from bncredit.errors import InputError
from bncredit.tables._latex import FIGURE, latex_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMULA = re.compile(r"['\s]*[=+@-]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?%?")
_inputs: ContextVar[frozenset[object]] = ContextVar("inputs", default=frozenset())
# Other programs take these for another format. Any other name, such as .txt or none, holds CSV.
_OTHER_FORMATS = """
    xls xlsm xlsb xlt xltx ods numbers doc docx odt rtf ppt pptx pdf ps eps
    parquet pq feather arrow ipc orc avro h5 hdf hdf5 nc pkl pickle npy npz mat rds rda rdata
    dta sav sas7bdat xpt dbf db sqlite sqlite3 duckdb sql psv
    json jsonl ndjson xml yaml yml toml html htm xhtml rst adoc org typ ipynb
    png jpg jpeg gif svg tif tiff bmp webp gz tgz bz2 xz zst lz4 zip 7z rar tar
    bif xmlbif xdsl net dot gv graphml gml gexf
"""
_UNDATED = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_COPIES = {"tex": ".csv", "md": ".csv", "pdf": ".png", "svg": ".png"}
_MARKDOWN = re.compile(r"[\\`*\[\]|~$^]|(?<![^\W_])_|_(?![^\W_])")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
# What Excel holds, and the widest column in characters. Longer text wraps.
_MOST_ROWS, _MOST_COLUMNS, _MOST_LETTERS, _WIDEST = 1_048_575, 16_384, 32_767, 90
_PER_CENT = ("level", "share", "coverage", "skill")
_HEADER = {"bold": True, "font_color": "white", "bg_color": "#12344D"}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")


@contextmanager
def protecting(inputs: Iterable[Path]) -> Iterator[None]:
    """Within the block, an output that would replace one of these files is an error."""
    token = _inputs.set(frozenset(map(file_key, inputs)))
    try:
        yield
    finally:
        _inputs.reset(token)


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that replaces `path` if the block succeeds.

    Parameters
    ----------
    path
        The file to write. It stays as it was if the block fails.

    Examples
    --------
    >>> from pathlib import Path
    >>> from bncredit.tables import atomic_file
    >>> with atomic_file("note.txt") as temporary:
    ...     _ = temporary.write_text("whole")
    >>> Path("note.txt").read_text()
    'whole'
    """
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

    Parameters
    ----------
    frame
        The table.
    path
        The file to write or replace.

    Examples
    --------
    >>> import pandas as pd
    >>> from pathlib import Path
    >>> from bncredit.tables import write_csv
    >>> write_csv(pd.DataFrame({"issuer": ["=Acme"], "pd": [0.01]}), "book.csv")
    >>> Path("book.csv").read_text(encoding="utf-8-sig").splitlines()
    ['issuer,pd', "'=Acme,0.01"]
    """
    with atomic_file(path) as temporary:
        _write(frame, temporary)


def write_table(
    frame: pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    columns: str | Iterable[str] | None = None,
    decimals: int | None = None,
) -> None:
    """Write any table atomically, in the format of its suffix: .tex, .md, .xlsx, .tsv or CSV.

    LaTeX needs the package booktabs, and fits the line of a plain article. A wide table gets
    smaller type, and is then cut into panels that repeat its first columns. One of over 40 lines
    breaks across pages, for which it needs longtable and must stand outside a float. Text is
    escaped, and Greek letters and common signs become mathematics.

    Parameters
    ----------
    frame
        The table. An index that is named, or that holds labels, gives its first columns.
    path
        The file to write or replace.
    columns
        Those to write, in this order. The default is all.
    decimals
        Of every real number in LaTeX and Markdown. By default they are rounded as when printed.

    Examples
    --------
    >>> import pandas as pd
    >>> from pathlib import Path
    >>> from bncredit.tables import write_table
    >>> write_table(pd.DataFrame({"model": ["λ = 10"], "brier": [0.2371]}), "t.tex", decimals=2)
    >>> print(Path("t.tex").read_text().splitlines()[5])
    $\\lambda$ = 10 & 0.24 \\\\
    """
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame must be a DataFrame; got {type(frame).__name__}")
    check_table_name(Path(path), "write_table")
    table = with_columns(frame, columns).copy(deep=False)
    if not any(table.index.names) and not pd.api.types.is_integer_dtype(table.index):
        table = table.reset_index(names=[" " * k for k in range(table.index.nlevels)])
    if decimals is not None:
        table.attrs["decimals"] = check_count("decimals", decimals, 0)
    with atomic_file(path) as temporary:
        _write(as_named(table, Path(path)), temporary)


def with_columns(table: pd.DataFrame, columns: str | Iterable[str] | None) -> pd.DataFrame:
    """The chosen columns, or all."""
    if columns is None:
        return table
    if not (wanted := as_list(columns)):
        raise InputError("columns must name at least one column; got none")
    return table[resolve_names(wanted, table.columns, "column")]


def _is_input(path: Path) -> bool:
    return file_key(path) in _inputs.get()


def _refuse_input(path: Path) -> None:
    if _is_input(path):
        raise InputError(f"the output would replace the input {path}; write it somewhere else")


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


def _write(content: pd.DataFrame | str | bytes | Figure, path: Path) -> None:
    if isinstance(content, pd.DataFrame):
        spreadsheet_safe(content).to_csv(path, index=False, encoding="utf-8", lineterminator="\n")
    elif isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    elif path.suffix in _UNDATED:
        from matplotlib import rc_context

        # No date or random id, so that a rerun gives the same file. Journals refuse Type 3 fonts.
        with rc_context({"svg.hashsalt": "bncredit", "pdf.fonttype": 42}):
            content.savefig(path, dpi=150, metadata=_UNDATED[path.suffix])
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


def check_table_name(path: Path, option: str) -> None:
    """Refuse a suffix that names a format which is not written."""
    if path.suffix.lower()[1:] in _OTHER_FORMATS.split():
        raise InputError(
            f"{option} writes CSV, tab-separated text, Excel, LaTeX or Markdown, so name the file "
            f".csv, .tsv, .xlsx, .tex or .md; got {path}"
        )


def as_named(table: pd.DataFrame | str, path: Path) -> pd.DataFrame | str | bytes:
    """The content that `path` promises. Text, and a table that is to be CSV, pass through.

    LaTeX and Markdown are for reading, so their numbers are rounded as when printed.
    """
    if isinstance(table, str):
        return table
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        return workbook({"Table": table})
    if suffix in (".tex", ".latex", ".ltx"):
        return _for_reading(table, latex=True)
    if suffix in (".md", ".markdown", ".qmd", ".rmd"):
        return _for_reading(table, latex=False)
    if suffix in (".tsv", ".tab"):
        return spreadsheet_safe(table).to_csv(sep="\t", index=False, lineterminator="\n")
    return table


def in_formats(files: Mapping[str, Any], formats: str | Iterable[str]) -> dict[str, Any]:
    """`files`, with a copy of each table as tex or md, and of each figure as pdf or svg."""
    every = dict(files)
    for kind in as_list(formats):
        original = _COPIES[check_choice("format", kind, _COPIES)]
        for name, content in files.items():
            if name.endswith(original):
                path = Path(name).with_suffix(f".{kind}")
                every[path.name] = as_named(content, path)
    return every


class Share(float):
    """A number that a workbook shows in per cent, whatever its column."""


def workbook(sheets: Mapping[str, pd.DataFrame], *, opening: str | None = None) -> bytes:
    """An .xlsx file with each table on a sheet, under a frozen header. No cell is a formula.

    Numbers keep 16 digits, and the same tables give the same bytes. The file opens on the sheet
    `opening`, or else the first.
    """
    from xlsxwriter import Workbook

    buffer = io.BytesIO()
    with Workbook(buffer, {"in_memory": True, "remove_timezone": True}) as book:
        book.set_properties({"created": datetime(2000, 1, 1)})
        style = cache(lambda **properties: book.add_format({"valign": "top", **properties}))
        for name, table in sheets.items():
            frame = table.reset_index(allow_duplicates=True) if any(table.index.names) else table
            if len(frame) > _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
                raise InputError(
                    f"a sheet holds {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns; got "
                    f"{len(frame):,} and {frame.shape[1]:,}. Write CSV instead"
                )
            sheet = book.add_worksheet(name)
            if name == opening:
                sheet.activate()
            for place, (header, column) in enumerate(frame.items()):
                _write_column(sheet, place, str(header), column.tolist(), style)
            sheet.freeze_panes(1, 0)
            sheet.repeat_rows(0)
            sheet.set_landscape()
            sheet.fit_to_pages(1, 0)
            if frame.size:
                sheet.autofilter(0, 0, len(frame), frame.shape[1] - 1)
    return buffer.getvalue()


def _write_column(sheet: Any, place: int, header: str, cells: list[Any], style: Any) -> None:
    def text(row: int, words: str, **look: Any) -> None:
        if len(words) > _MOST_LETTERS:
            raise InputError(
                f"a cell holds {_MOST_LETTERS:,} characters; got {len(words):,} under {header:.40}"
            )
        # With the prefix, a name stays text even after its cell is edited.
        look = style(
            quote_prefix=bool(_FORMULA.match(words)), text_wrap=len(words) > _WIDEST, **look
        )
        if words.startswith("<r>"):  # which XlsxWriter would take for its own markup
            sheet.write_rich_string(row, place, words[:1], style(), words[1:], look)
        else:
            sheet.write_string(row, place, words, look)

    sizes = [abs(cell) for cell in cells if isinstance(cell, float) and math.isfinite(cell)]
    money, width = max(sizes, default=0) >= 1000, len(header) + 2  # with the filter's button
    text(0, header, **_HEADER)
    layout = cache(lambda num_format: style(num_format=num_format))
    for row, cell in enumerate(cells, 1):
        if type(cell) is float and math.isfinite(cell):  # most cells of a large sheet
            sheet.write_number(row, place, cell, layout(_layout(cell, header, money)))
        elif isinstance(cell, str):
            text(row, cell)
        elif pd.isna(cell) is True:
            continue
        elif isinstance(cell, bool | np.bool_):
            sheet.write_boolean(row, place, bool(cell), style())
        elif isinstance(cell, date) and cell.year >= 1900:
            sheet.write_datetime(row, place, cell, layout("yyyy-mm-dd"))
        elif isinstance(cell, numbers.Real) and abs(float(cell)) < math.inf and _is_exact(cell):
            sheet.write_number(row, place, cell, layout(_layout(cell, header, money)))
        else:
            text(row, str(cell))
    longest = max((cell for cell in cells if isinstance(cell, str)), key=len, default="")
    for cell in [*cells[:200], longest, max(sizes, default=0)] if cells else ():
        width = max(width, len(format_value(cell)), 8)
    sheet.set_column(place, place, min(width + 2, _WIDEST))


def _is_exact(number: Any) -> bool:
    """Excel would round a long whole number, such as a seed, to 15 digits."""
    return not isinstance(number, numbers.Integral) or abs(int(number)) < 10**15


def _layout(number: Any, header: str, money: bool) -> str:
    if isinstance(number, Share) or header in _PER_CENT:
        return "0.0#%" if header == "level" else "0.0%"
    if not isinstance(number, float) and isinstance(number, numbers.Integral):
        return "0" if header == "year" else "#,##0"
    if money and not 0 < abs(number) < 100:
        return "#,##0"
    return "0.00E+00" if 0 < abs(number) < 0.001 else "0.0000"


def _for_reading(table: pd.DataFrame, latex: bool) -> str:
    """LaTeX or Markdown. `attrs` may hold a `note`, and `bold` cells as (row's label, column)."""
    text = format_table(table)
    labels = text.shape[1] - table.shape[1]
    rows = [text.columns, *text.itertuples(index=False, name=None)]
    rows = [[_CONTROL.sub(" ", cell) for cell in row] for row in rows]
    numeric = [False] * labels + [
        dtype.kind in "iuf" or all(FIGURE.fullmatch(row[k]) for row in rows[1:])
        for k, dtype in enumerate(table.dtypes, labels)
    ]
    bold = {
        (1 + table.index.get_loc(row), labels + table.columns.get_loc(column))
        for row, column in table.attrs.get("bold", ())
        if row in table.index and column in table.columns
    }
    note = table.attrs.get("note", "")
    if latex:
        # The columns before the first measurement say what a row is about.
        measured = [k for k, dtype in enumerate(table.dtypes, labels) if dtype.kind == "f"]
        keys = min(
            [*measured, *(k for k in range(2, len(numeric)) if numeric[k]), len(numeric) - 1]
        )
        return latex_table(rows, numeric, max(keys, 0), bold, note)
    cells = [[_markdown(cell) for cell in row] for row in rows]
    for row, column in bold:
        cells[row][column] = f"**{cells[row][column]}**"
    cells.insert(1, ["---:" if right else "---" for right in numeric])
    lines = [f"| {' | '.join(row)} |\n" for row in cells]
    return "".join(lines) + (f"\n{_markdown(note)}\n" if note else "")


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text).translate(_ENTITIES)
