"""Square tables with the same names along both sides."""

import numpy as np
import pandas as pd

from bncredit._checks import list_names, name_key
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._error_cells import refuse_errors
from bncredit.tables._grid import Grid, WrongTable
from bncredit.tables._load import Source, load, one_sheet
from bncredit.tables._numbers import read_numbers
from bncredit.tables._options import Sheets, make_options
from bncredit.tables._records import TOTAL, body_rows
from bncredit.tables._words import BLANK, NUMBER


def read_matrix(
    source: Source,
    *,
    what: str = "matrix",
    sheet: Sheets = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a square matrix with names in its first row and first column.

    Columns are put in the order and spelling of the rows. Names are text as written, blanks are
    NaN, and totals are left out. A matrix of bare numbers gets the names "1", "2" and so on.
    """
    if isinstance(source, pd.DataFrame) and source.index.equals(source.columns):
        source = source.rename(index=str, columns=str)
    grids = load(source, what, make_options(sheet, decimal, encoding))
    return one_sheet(grids, what, lambda grid: _read(grid, what))


def _read(grid: Grid, what: str) -> pd.DataFrame:
    filled = grid.kinds != BLANK
    rows, columns = np.flatnonzero(filled.any(axis=1)), np.flatnonzero(filled.any(axis=0))
    if len(rows) < 2 or len(columns) < 2:
        raise WrongTable(f"{grid.name} is too small to be the {what}")
    block = np.ix_(rows, columns)
    bare = (grid.kinds[block] == NUMBER) | (grid.words.error[grid.codes[block]] > 0)
    if bare.all() and len(rows) == len(columns):
        names = [str(number + 1) for number in range(len(rows))]
        return _frame(grid, rows, columns.tolist(), names)

    widths = filled[:, columns[1:]].sum(axis=1)
    top = int(np.argmax(widths >= 0.75 * widths.max()))
    rows = body_rows(grid, top, what)
    side, *others = np.flatnonzero(filled[[top, *rows]].any(axis=0)).tolist()
    wordy = [column for column in others if (grid.kinds[rows, column] > NUMBER).all()]
    if wordy and not grid.cell(top, side) and wordy[0] == others[0]:
        side, *others = others  # Row numbers stand before the names.
    elif wordy and (grid.kinds[rows, side] <= NUMBER).all() and wordy[-1] == others[-1]:
        side, others = others[-1], [side, *others[:-1]]
    names_down = {name_key(grid.cell(row, side)) for row in rows.tolist()}
    if remarks := [c for c in wordy if c != side and name_key(grid.cell(top, c)) not in names_down]:
        headers = list_names(grid.cell(top, column) for column in remarks)
        warn(DataWarning(f"{grid.name}: left out for holding no numbers: {headers}"))
        others = [column for column in others if column not in remarks]
    refuse_errors(grid, np.array([top]), dict.fromkeys(others, "a name"))
    refuse_errors(grid, rows, {side: "a name"})
    across = _positions(grid, {column: (top, column) for column in others})
    down = _positions(grid, {row: (row, side) for row in rows.tolist()})
    for one, other in ((across, down), (down, across)):
        for key in [key for key in one if key not in other and TOTAL.fullmatch(key)]:
            del one[key]
    only_down = [grid.cell(row, side) for key, row in down.items() if key not in across]
    only_across = [grid.cell(top, column) for key, column in across.items() if key not in down]
    if only_down or only_across:
        raise WrongTable(
            f"{grid.name} must have the same names in its first row and first column to be the "
            f"{what}; only rows have {list_names(only_down, 5)}, "
            f"and only columns have {list_names(only_across, 5)}"
        )
    names = [grid.cell(row, side) for row in down.values()]
    return _frame(grid, np.array(list(down.values())), [across[key] for key in down], names)


def _positions(grid: Grid, cells: dict[int, tuple[int, int]]) -> dict[str, int]:
    """The position of each name, by a key under which 1 and 1.00 are equal."""
    found: dict[str, int] = {}
    for position, cell in cells.items():
        text = grid.cell(*cell)
        number = grid.words.point[grid.codes[cell]]
        key = name_key(text) if np.isnan(number) else repr(float(number))
        if not text:
            raise WrongTable(f"{grid.where(cell[0])} lacks a name in column {cell[1] + 1}")
        if key in found:
            raise InputError(f"{grid.where(cell[0])}: the name {text!r} occurs twice; keep one")
        found[key] = position
    return found


def _frame(grid: Grid, rows: np.ndarray, columns: list[int], names: list[str]) -> pd.DataFrame:
    headers = [f"column {name}" for name in names]
    refuse_errors(grid, rows, dict(zip(columns, headers, strict=True)))
    values, scales = read_numbers(grid, rows, columns, headers)
    return pd.DataFrame(values / scales, index=names, columns=names)
