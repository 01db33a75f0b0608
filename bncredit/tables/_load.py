"""From a path or DataFrame to sheets of cells. Content decides the format, not the suffix."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
import os
import re
import zipfile
import zlib
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bncredit._core import limits
from bncredit._core.checks import counted, list_names
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._cells import BLANK, Grid, Words, WrongTable
from bncredit.tables._options import Options, options_for
from bncredit.tables._workbooks import pick_sheets, read_frame, read_parquet, read_workbook

T = TypeVar("T")
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
_TEXT = (".csv", ".tsv", ".txt")
# A comma comes last because it is also a decimal mark and a part of names.
_SEPARATORS = ("\t", ";", "|", ",")
_JOIN = "\x00"
_BATCH_CELLS = 500_000
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 20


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
        limits.check_size(path.name, path.stat().st_size, limits.FILE_BYTES, "bytes")
        with path.open("rb") as file:
            start = file.read(4)
            if start == b"PAR1":
                return [read_parquet(path, options)]
            if start == b"\xd0\xcf\x11\xe0" or (start == b"PK\x03\x04" and not _is_archive(path)):
                return [_split(grid) for grid in read_workbook(path, options)]
            if start[:2] == b"\x1f\x8b" or start == b"PK\x03\x04":
                data = _unpack(path)
            else:
                data = _read_rest(file, start, path.name)
    except FileNotFoundError:
        raise InputError(f"the {what} file {path} does not exist") from None
    except (OSError, EOFError, NotImplementedError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"the {what} file {path} cannot be read: {error}") from error
    return [_split(read_text(data, path.name, options))]


def _read_rest(file: BinaryIO, start: bytes, name: str) -> bytes:
    """In blocks, since a pipe has no size and `read(limit)` would reserve the whole limit."""
    data = io.BytesIO(start)
    data.seek(len(start))
    while block := file.read(1 << 22):
        data.write(block)
        limits.check_size(name, data.tell(), limits.FILE_BYTES, "bytes or more")
    return data.getvalue()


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
    limit, unit = limits.UNPACKED_BYTES, "bytes when unpacked"
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            entry, *others = _members(archive)
            if others:
                raise InputError(f"{path.name} holds several files; unpack it and give the folder")
            limits.check_size(path.name, entry.file_size, limit, unit)
            if entry.flag_bits & 1:
                raise InputError(f"{path.name} is password-protected; unpack it first")
            return archive.read(entry)
    with gzip.open(path) as file:
        size = 0
        while block := file.read(1 << 24):
            size += len(block)
            limits.check_size(path.name, size, limit, unit)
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
            f'Choose one with `reading("{grids[0].source}", sheet="{names[0]}")`'
        )
    if len(grids) > 1 and chosen[0].sheet not in likely:
        warn(DataWarning(f"the {what} was read from {chosen[0].name}; `sheet` chooses another"))
    return read(chosen[0])


def read_text(data: bytes, source: str, options: Options) -> Grid:
    """The cells of a CSV, TSV or space-aligned file."""
    data, encoding = find_encoding(data, source, options.encoding)
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline=None)
    try:
        head = list(itertools.islice(stream, 300))
        _check_is_table(head, source)
        declared = re.fullmatch(r'\ufeff?"?sep=(.)"?[,;\t]*\n', head[0], re.IGNORECASE)
        if declared:
            head[0] = "\n"
        separator = declared[1] if declared else _separator(head)
        lines: Iterable[str] = itertools.chain(head, stream)
        if separator == " " and _is_aligned(head):
            lines, separator = (re.sub(" {2,}", "\t", line.strip(" ")) for line in lines), "\t"
        return _build(_rows(lines, separator, source), source, options, separator)
    except UnicodeError as error:
        raise InputError(
            f"{source} is not valid {encoding} text; name its encoding with `encoding`"
        ) from error


def _check_is_table(head: list[str], source: str) -> None:
    start = "".join(head[:20]).lstrip()[:200].lower()
    if not any(line.strip() for line in head):
        raise WrongTable(f"{source} is empty")
    if start.startswith("version https://git-lfs"):
        raise InputError(f"{source} is a Git LFS pointer, not the data; run git lfs pull")
    if re.match(r'<(!doctype|html|\?xml|table|head|meta)|%pdf|\{\s*"|\[\s*[\[{]', start):
        raise InputError(
            f"{source} is a web page, XML, JSON or PDF, not a table; save it as CSV or xlsx"
        )


def _separator(head: list[str]) -> str:
    bare = re.sub(r'"[^"]*"', "x", "".join(head)).splitlines()
    lines = [re.sub(r"\t*([,;])\t+(?=\S)", r"\1", line.strip(" ")) for line in bare]
    lines = [line for line in lines if line and not line.startswith("#")]
    counts = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS}
    best = max(counts.values())
    if best < len(lines) / 4 and sum(" " in line for line in lines) > 0.9 * len(lines):
        return " "
    return next((mark for mark, count in counts.items() if count > 0.7 * best), ",")


def _is_aligned(head: list[str]) -> bool:
    """Whether columns are two or more spaces apart, so that names may hold single spaces."""
    lines = [line.strip() for line in head if line.strip()]
    return all("  " in line for line in lines[-5:]) and not re.search(r"\d \d+\.", lines[-1])


def _rows(lines: Iterable[str], separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if reader.line_num > start and any(
                "\n" in cell and (cell.count("\n") > 20 or _swallowed(cell, separator, len(row)))
                for cell in row
            ):
                raise csv.Error
            yield start, row
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{source}, row {start}: a quotation mark (") is never closed, or a cell is too long'
        ) from None


def _swallowed(cell: str, separator: str, width: int) -> bool:
    """Whether a cell of several lines is really rows that an unclosed quote ran into."""
    return all(line.count(separator) >= max(width - 1, 1) for line in cell.splitlines()[1:])


def _build(
    rows: Iterator[tuple[int, list[str]]], source: str, options: Options, separator: str
) -> Grid:
    """Move cells to Arrow in batches, so that a large file is never held as Python strings."""
    chunks, sizes = [pa.array([""], pa.large_string())], []
    lines, batch, cells, width = array("q"), [], 0, 1
    for line, row in itertools.chain(rows, [(0, [])]):
        if line:
            lines.append(line)
            batch.append(_JOIN.join(row))
            cells += len(row) + 1
        if cells > _BATCH_CELLS or (batch and not line):
            split = pc.split_pattern(pa.array(batch, pa.large_string()), _JOIN)
            chunks.append(split.flatten())
            sizes.append(pc.list_value_length(split).to_numpy())
            width = max(width, int(sizes[-1].max()))
            limits.check_size(source, width, limits.COLUMNS, "columns")
            limits.check_size(source, width * len(lines), limits.CELLS, "cells or more")
            batch, cells = [], 0
    encoded = pc.dictionary_encode(pa.chunked_array(chunks)).chunks
    del chunks
    codes = np.zeros((len(lines), width), np.int32)
    lengths = np.concatenate(sizes)
    filled = np.arange(width) < lengths[:, None]
    codes[filled] = np.concatenate([chunk.indices.to_numpy() for chunk in encoded[1:]])
    words = Words(encoded[-1].dictionary)
    # R writes row numbers without a header cell above them.
    short = len(lengths) > 2 and lengths[0] == width - 1 and (lengths[1:] == width).all()
    if short and codes[1:, -1].any() and _counts_up(words.point[codes[1:, 0]]):
        codes[0], lengths[0] = np.roll(codes[0], 1), width
    return Grid(codes, words, np.array(lines), source, options, separator, lengths=lengths)


def _counts_up(values: np.ndarray) -> bool:
    return bool((values == np.arange(1, len(values) + 1)).all())


def find_encoding(data: bytes, source: str, given: str | None) -> tuple[bytes, str]:
    """The bytes to decode, and their encoding. What the file itself shows comes before `given`."""
    for mark, name in _BOMS:
        if data.startswith(mark) and (name != "utf-8-sig" or _decodes(data, name)):
            return data, name
    sample = data[:4000]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 20:
        return data, "utf-16-le" if odd > even else "utf-16-be"
    if re.search(rb"[\x01-\x08]", sample):
        raise InputError(f"{source} is not a table; give a CSV, TSV, Excel or Parquet file")
    # Exports of fixed width pad their text with NULs.
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"")
    if data.isascii() or _decodes(data, "utf-8"):
        return data, "utf-8"
    if given:
        return data, given

    start = re.search(rb"[\x80-\xff]", data)
    at = max(start.start() - 30, 0) if start else 0
    found = re.findall(rb"[^,;\t\r\n]+", data[at : at + _SAMPLE])
    words = list(dict.fromkeys(word for word in found if not word.isascii()))
    text = b"\n".join(words).decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", text))
    guess = _two_byte_page(data, words[:200])
    if not guess and len(re.findall("[^\0-\x7f]", text)) > 3 * strays:
        return _mend(data, source), "utf-8"
    guess = guess or _code_page(data, b"\n".join(words[:200]))
    shown = [word.decode(guess, "replace") for word in words]
    doubtful = [word for word in shown if any(c.isalpha() and not c.isascii() for c in word)]
    if doubtful:
        warn(
            DataWarning(
                f"{source} is not UTF-8 and was read as {guess}, giving {doubtful[0][:40]!r}; "
                "if that is misspelt, set `encoding`"
            )
        )
    return data, guess


def _mend(data: bytes, source: str) -> bytes:
    """UTF-8 into which another program has written a few letters of its own code page."""
    text, count = re.subn(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
        data.decode("utf-8", "surrogateescape"),
    )
    warn(
        DataWarning(
            f"{source} mixes UTF-8 with another encoding; read as cp1252: {counted(count, 'byte')}"
        )
    )
    return text.encode()


def _two_byte_page(data: bytes, words: list[bytes]) -> str:
    """Chinese or Korean, which a detector cannot tell from a few names, or "".

    The common characters of GBK have a first byte from B0 to D7, and Hangul from B0 to C8.
    """
    runs = [run for word in words for run in re.findall(rb"[\x80-\xff]+", word)]
    leads = np.frombuffer(b"".join(run[::2] for run in runs), np.uint8)
    leads = leads[leads > 0xA3]  # Those below are punctuation.
    paired = np.mean([len(run) % 2 == 0 and min(run) > 0xA0 for run in runs] or [0])
    if len(leads) < 2 or paired < 0.9 or ((leads >= 0xB0) & (leads <= 0xD7)).mean() < 0.7:
        return ""
    # Cyrillic and Greek capitals, and pairs of Western accents, have such bytes too.
    if all(min(run) >= 0xC0 for run in runs) and (
        max(map(len, runs)) < 4 or all(max(run[1:]) < 0xE0 or min(run[1:]) >= 0xE0 for run in runs)
    ):
        return ""
    page = "cp949" if leads.max() <= 0xC8 and len(leads) > 4 else "gb18030"
    return page if _decodes(data, page) else ""


def _code_page(data: bytes, sample: bytes) -> str:
    """Western text has lone accents, on which detectors do badly; other scripts come in runs."""
    if re.search(rb"[\x80-\xff]{4}", sample) or not _decodes(data, "cp1252"):
        from charset_normalizer import from_bytes

        pages = ["cp1251", "cp1253", "cp1250", "cp932", "gb18030", "cp949", "mac_roman", "cp850"]
        # Cyrillic and Greek letters all lie from C0 up, which six two-byte characters hardly do.
        if len(high := re.findall(rb"[\x80-\xff]", sample)) >= 12 and min(high) >= b"\xc0":
            pages = pages[:3]
        for match in from_bytes(sample, cp_isolation=pages):
            if _decodes(data, match.encoding):
                return match.encoding
    return "cp1252" if _decodes(data, "cp1252") else "latin-1"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
