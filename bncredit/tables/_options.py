"""The options that settle what a file leaves open."""

import codecs
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bncredit._core.checks import check_choice, file_key
from bncredit.errors import InputError

Sheets = str | int | Sequence[str | int] | None
_MARKS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


@dataclass(frozen=True)
class Options:
    """`sheets` must exist in a workbook; `likely_sheets` only break a tie between sheets."""

    sheets: tuple[str | int, ...] = ()
    likely_sheets: tuple[str | int, ...] = ()
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None

    def over(self, other: "Options") -> "Options":
        """These options, with `other` filling in those that are not set."""
        return replace(other, **{name: value for name, value in vars(self).items() if value})


_active: ContextVar[tuple[tuple[Path | None, Options], ...]] = ContextVar("reading", default=())


def make_options(
    sheet: Sheets = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Options:
    """Check the user's values."""
    if decimal is not None and decimal not in _MARKS:
        raise InputError(f"decimal must be point or comma; got {decimal!r}")
    if date_order is not None:
        date_order = check_choice("date_order", str(date_order).lower(), ("dmy", "mdy", "ymd"))
    if encoding is not None:
        try:
            "".encode(codecs.lookup(encoding).name)
        except LookupError:
            raise InputError(
                f"encoding must be a name such as utf-8, cp1252 or cp1251; got {encoding!r}"
            ) from None
    sheets = () if sheet is None else (sheet,) if isinstance(sheet, str | int) else tuple(sheet)
    return Options(sheets, (), _MARKS.get(decimal or ""), encoding, date_order)


@contextmanager
def reading(
    file: str | os.PathLike[str] | None = None,
    *,
    sheet: Sheets = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Iterator[None]:
    r"""Settle what the files read in this block leave open, whichever function reads them.

    Parameters
    ----------
    file
        Limits the options to the file of this name or path.
    sheet
        A name, or a number from 1.
    decimal
        "point" or "comma".
    encoding
        Of a text file, such as "cp1252".
    date_order
        "dmy", "mdy" or "ymd".

    Examples
    --------
    >>> from pathlib import Path
    >>> from bncredit.tables import read_series, reading
    >>> _ = Path("rate.csv").write_text("date,rate\n01/02/2024,1.1\n")
    >>> with reading("rate.csv", date_order="dmy"):
    ...     print(read_series("rate.csv").index[0].date())
    2024-02-01
    """
    options = make_options(sheet, decimal, encoding, date_order)
    if file is None:
        options = replace(options, sheets=(), likely_sheets=options.sheets)
    token = _active.set((*_active.get(), (None if file is None else Path(file), options)))
    try:
        yield
    finally:
        _active.reset(token)


def options_for(path: Path | None, given: Options) -> Options:
    """Options that name the file come first, then the call's own, then the general ones."""
    general, named = Options(), Options()
    for file, options in _active.get():
        if file is None:
            general = options.over(general)
        elif path is not None and (str(file) == path.name or file_key(file) == file_key(path)):
            named = options.over(named)
    return named.over(given).over(general)


def options_in_force() -> list[dict[str, Any]]:
    """The keywords of each `reading` block that is open, outermost first, as plain values."""
    blocks = []
    for file, options in _active.get():
        keywords = {
            "sheet": list(options.sheets or options.likely_sheets),
            "decimal": {".": "point", ",": "comma"}.get(options.decimal or ""),
            "encoding": options.encoding,
            "date_order": options.date_order,
        }
        if given := {name: value for name, value in keywords.items() if value}:
            blocks.append(given if file is None else {"file": str(file), **given})
    return blocks
