"""Delimited text: its separator and its cells."""

import csv
import io
import itertools
import re
from array import array
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bncredit.errors import InputError
from bncredit.tables import _limits
from bncredit.tables._encoding import find_encoding
from bncredit.tables._grid import Grid, WrongTable
from bncredit.tables._options import Options
from bncredit.tables._words import Words

# A comma comes last because it is also a decimal mark and a part of names.
_SEPARATORS = ("\t", ";", "|", ",")
_JOIN = "\x00"
_BATCH_CELLS = 500_000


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
            f"{source} is not valid {encoding} text; name its encoding with --encoding"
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
            _limits.check_limit(source, width, _limits.COLUMNS, "columns")
            _limits.check_limit(source, width * len(lines), _limits.CELLS, "cells or more")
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
