"""One synthetic panel, and the tools to write it as a vendor or a spreadsheet would."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd

from bncredit._core.warnings import collect_warnings
from bncredit.spreads import read_spreads

NAMES = ["ARDEN", "BOREAL", "CORVO"]
DAYS = pd.bdate_range("2021-02-22", periods=30)
_STEPS = np.random.default_rng(3).normal(0, 0.03, (len(DAYS), 3))
PANEL = pd.DataFrame([85, 240, 1130] * np.exp(_STEPS.cumsum(axis=0)), DAYS, NAMES).round(2)


def wide(date="%Y-%m-%d", cell=float, panel=PANEL):
    """Body rows. `date` is a format or a function."""
    show = date if callable(date) else lambda day: day.strftime(date)
    return [[show(day), *map(cell, row)] for day, *row in panel.itertuples()]


def long(row):
    """Body rows from a function of day, name and quote."""
    return [row(day, name, float(PANEL.at[day, name])) for name in NAMES for day in DAYS]


def one(name, row):
    """One issuer's body rows from a function of day and quote."""
    return [row(day, quote) for day, quote in PANEL[name].items()]


def stamp(day):
    return day.to_pydatetime()


def serial(day):
    return (day - pd.Timestamp("1899-12-30")).days


def comma(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


def text(path, rows, separator=",", encoding="utf-8", **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, **dialect).writerows(rows)
    path.write_bytes(buffer.getvalue().encode(encoding))
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def said(function, *arguments, **options):
    """The result of a call, and its warnings as one text."""
    with collect_warnings(forward=False) as found:
        result = function(*arguments, **options)
    return result, "\n".join(map(str, found))


def check(source, expected=PANEL, names=None, **options):
    """Assert that `source` reads as `expected`, and return the warnings."""
    panel, warnings = said(read_spreads, source, **options)
    names = names or list(expected.columns)
    assert sorted(panel.issuers) == sorted(names)
    assert list(panel.quotes.index) == list(expected.index)
    np.testing.assert_allclose(panel.quotes[names], expected, rtol=1e-9)
    return warnings
