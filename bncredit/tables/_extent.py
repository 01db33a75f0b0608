"""The size of a zipped workbook's sheets, known before one is laid out in memory.

A sheet is held as the whole rectangle around its cells, so one stray cell can ask for gigabytes.
"""

from __future__ import annotations

import re
import struct
import zipfile
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bncredit._core import limits
from bncredit._core.checks import counted
from bncredit.errors import InputError
from bncredit.tables._cells import column_letters

_BLOCK = 1 << 22
# A rectangle is refused if it is this large, and this many times the cells that have a value.
_LARGE, _SPARSE = 1_000_000, 200
_XLSX_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>]*(?<!/)>""")
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(\s[^>]*|/?)>")
_ODS_REPEAT = re.compile(rb'number-(?:rows|columns)-repeated="(\d{1,9})"')
_XLSB_ROW, _XLSB_VALUES = 0, range(2, 12)


def check_extent(path: Path) -> None:
    """Refuse a workbook that is too large when unpacked, or that has a stray far cell."""
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        limits.check_size(path.name, size, limits.UNPACKED_BYTES, "bytes when unpacked")
        for name in archive.namelist():
            if name == "content.xml":
                for number, cells in enumerate(_ods_cells(archive.read(name)), 1):
                    _check(path.name, f"sheet {number}", cells)
            elif sheet := re.fullmatch(r"(?i)xl/worksheets/([^/]+)\.(xml|bin)", name):
                binary = sheet[2].lower() == "bin"
                cells = _xlsb_cells(archive.read(name)) if binary else _xlsx_cells(archive, name)
                _check(path.name, sheet[1].replace("sheet", "sheet "), cells)


def _check(file: str, sheet: str, cells: array[int]) -> None:
    """`cells` holds the row and then the column, from 1, of each cell that has a value."""
    if not cells:
        return
    places = np.asarray(cells).reshape(-1, 2)
    height, width = (np.ptp(places, axis=0) + 1).tolist()
    if height * width > max(_LARGE, _SPARSE * len(places)):
        away = places - places.min(axis=0) + 1
        row, column = places[away.prod(axis=1).argmax()].tolist()
        raise InputError(
            f"{file} is too large: in {sheet}, the stray cell {column_letters(column)}{row} "
            f"stretches {counted(len(places), 'value')} over {counted(height * width, 'cell')}. "
            "Clear that cell, or copy the table to a new sheet"
        )
    limits.check_size(file, height * width, limits.CELLS, "cells")


def _xlsx_cells(archive: zipfile.ZipFile, name: str) -> array[int]:
    cells = array("q")
    with archive.open(name) as sheet:
        block = sheet.read(_BLOCK)
        # Scanning a large sheet would take as long as reading it, so its own word is taken, if it
        # has the bytes to fill what it declares.
        if declared := re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d+)"', block[:4096]):
            area = int(declared[2]) * _number(declared[1])
            if len(block) == _BLOCK and area <= min(archive.getinfo(name).file_size, limits.CELLS):
                return cells
        numbers: dict[bytes, int] = {}
        while block:
            for letters, row in _XLSX_CELL.findall(block):
                if letters not in numbers:
                    numbers[letters] = _number(letters)
                cells.extend((int(row), numbers[letters]))
            rest = sheet.read(_BLOCK)
            block = rest and block[block.rfind(b">") + 1 :][-1000:] + rest
    return cells


def _number(letters: bytes) -> int:
    return sum(26**place * (letter - 64) for place, letter in enumerate(reversed(letters)))


def _ods_cells(content: bytes) -> list[array[int]]:
    """A run of equal cells counts by its two corners."""
    sheets = [array("q")]
    row = last_row = column = 0
    for tag in _ODS_TAG.finditer(content):
        repeat = int(count[1]) if (count := _ODS_REPEAT.search(tag[2])) else 1
        if tag[1] == b"table":
            sheets.append(array("q"))
            last_row = 0
        elif tag[1] == b"table-row":
            row, last_row, column = last_row + 1, last_row + repeat, 0
        else:
            if b"value-type" in tag[2]:
                for corner in {(row, column + 1), (last_row, column + repeat)}:
                    sheets[-1].extend(corner)
            column += repeat
    return sheets[1:]


def _xlsb_cells(sheet: bytes) -> array[int]:
    cells, row = array("q"), 0
    for kind, _, body, _ in xlsb_records(sheet):
        if kind == _XLSB_ROW:
            (row,) = struct.unpack_from("<I", sheet, body)
        elif kind in _XLSB_VALUES:
            cells.extend((row + 1, struct.unpack_from("<I", sheet, body)[0] + 1))
    return cells


def xlsb_records(sheet: bytes) -> Iterator[tuple[int, int, int, int]]:
    """Each record's type, where it starts, where its body starts, and the body's size."""
    at = 0
    while at < len(sheet):
        kind, after = _varint(sheet, at)
        size, body = _varint(sheet, after)
        yield kind, at, body, size
        at = body + size


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for place in range(4):
        value |= (data[at + place] & 127) << 7 * place
        if data[at + place] < 128:
            break
    return value, at + place + 1
