"""A sheet of cells before anything is known about its layout."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bncredit.errors import InputError
from bncredit.tables._options import Options
from bncredit.tables._words import Words


class WrongTable(InputError):
    """The sheet is not the kind of table that was asked for, so another sheet may be."""


@dataclass(frozen=True, eq=False)
class Grid:
    """`codes[row, column]` points into `words`; `lines` numbers the rows as the user sees them.

    A text file also has its `separator`, and the `lengths` of its rows as written. A sheet
    of a `workbook` may start after a `margin` of empty columns.
    """

    codes: np.ndarray
    words: Words
    lines: np.ndarray
    source: str
    options: Options
    separator: str = ""
    sheet: str = ""
    turned: bool = False
    lengths: np.ndarray | None = None
    margin: int = 0

    @cached_property
    def kinds(self) -> np.ndarray:
        """BLANK, MISSING, NUMBER, DATE or TEXT for each cell."""
        return self.words.kind[self.codes]

    @property
    def name(self) -> str:
        """The file and sheet, for messages."""
        return f"{self.source}, sheet {self.sheet!r}" if self.sheet else self.source

    def row(self, row: int) -> list[str]:
        """The text of one row."""
        return self.words.take(self.codes[row])

    def cell(self, row: int, column: int) -> str:
        """The text of one cell."""
        return self.words[self.codes[row, column]]

    def where(self, row: int) -> str:
        """The place of a row, for messages."""
        return f"{self.name}, {'column' if self.turned else 'row'} {self.lines[row]}"

    def address(self, row: int, column: int) -> str:
        """A cell's place as a spreadsheet shows it, such as D2, in a sheet that is not turned."""
        letters, rest = "", self.margin + column + 1
        while rest:
            rest, letter = divmod(rest - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.lines[row]}"

    def too_long(self, row: int) -> InputError:
        """The error for a row in which a separator has split a cell."""
        return InputError(
            f"{self.where(row)} has more cells than the header; put quotation marks around a "
            f"name or number that holds {self.separator!r}, or name the extra column"
        )

    def transposed(self) -> "Grid":
        """The same sheet with rows and columns exchanged."""
        lines = np.arange(1, self.codes.shape[1] + 1)
        return replace(self, codes=self.codes.T, lines=lines, turned=not self.turned, lengths=None)
