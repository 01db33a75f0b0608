"""Delimited text: its encoding, its separator and its cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables import _limits
from bncredit.tables._grid import Grid
from bncredit.tables._options import Options
from bncredit.tables._words import Words

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A comma comes last because it is also a decimal mark and a part of names.
_SEPARATORS = ("\t", ";", "|", ",")
_JOIN = "\x00"
_BATCH_CELLS = 500_000


def read_text(data: bytes, source: str, options: Options) -> Grid:
    """The cells of a CSV, TSV or space-aligned file."""
    encoding = _encoding(data, source, options.encoding)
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
            f"{source} is not valid {encoding} text; name its encoding with --encoding"
        ) from error


def _encoding(data: bytes, source: str, given: str | None) -> str:
    for mark, name in _BOMS:
        if data.startswith(mark):
            return name
    sample = data[:4000]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    if re.search(rb"[\x00-\x08]", sample):
        raise InputError(f"{source} is not a table; give a CSV, TSV, Excel or Parquet file")
    if data.isascii() or _decodes(data, "utf-8"):
        return "utf-8"
    if given:
        return given
    words = list(dict.fromkeys(re.findall(rb"[^,;\t\r\n]{0,30}[\x80-\xff][^,;\t\r\n]*", sample)))
    words = words or [found[0] for found in [re.search(rb"[\x80-\xff]+\w*", data)] if found]
    guess = _code_page(data, b"\n".join(words))
    shown = [word.decode(guess, "replace") for word in words]
    doubtful = [word for word in shown if any(c.isalpha() and not c.isascii() for c in word)]
    if doubtful:
        warn(
            DataWarning(
                f"{source} is not UTF-8 and was read as {guess}, giving {doubtful[0][:40]!r}; "
                "if that is misspelt, set --encoding"
            )
        )
    return guess


def _code_page(data: bytes, sample: bytes) -> str:
    """Western text has lone accents, on which detectors do badly; other scripts come in runs."""
    if re.search(rb"[\x80-\xff]{4}", sample) or not _decodes(data, "cp1252"):
        from charset_normalizer import from_bytes

        pages = ["cp1251", "cp1253", "cp1250", "cp932", "gb18030", "cp949", "mac_roman", "cp850"]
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


def _check_is_table(head: list[str], source: str) -> None:
    start = "".join(head[:20]).lstrip()[:200].lower()
    if not any(line.strip() for line in head):
        raise InputError(f"{source} is empty")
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
    lines, batch, cells, width = [], [], 0, 1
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
            _limits.check_limit(source, width, _limits.COLUMNS, "columns")
            _limits.check_limit(source, width * len(lines), _limits.CELLS, "cells or more")
            batch, cells = [], 0
    encoded = pc.dictionary_encode(pa.chunked_array(chunks)).chunks
    del chunks
    codes = np.zeros((len(lines), width), np.int32)
    filled = np.arange(width) < np.concatenate(sizes)[:, None]
    codes[filled] = np.concatenate([chunk.indices.to_numpy() for chunk in encoded[1:]])
    return Grid(codes, Words(encoded[-1].dictionary), np.array(lines), source, options, separator)
