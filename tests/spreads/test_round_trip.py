"""A panel written in a random ordinary form reads back as the same panel."""

import numpy as np
import pandas as pd
import pytest

from tests.spreads.exports import check, serial, stamp, text, workbook

NAMES = ["Arden", "Boréal SA", "Corvo & Söhne", "Dunmore, Inc.", "ELK", "Fjord_Bank", "G4 Group"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d"]
DATES += ["%Y-%m-%d 17:30:00", "%Y-%m-%dT23:00:00-05:00", "%d%b%Y", "%a %d %b %Y", "serial"]
MISSING = ["", "NA", "#N/A N/A", "n/a", "-", "NaN", "NULL", "#N/A", "."]
UNITS = [("", 1), ("", 100), ("", 10_000), ("%", 100), (" bp", 1)]
LABELS = ["{}", "{} CDS USD SR 5Y D14 Corp", "{} SNR CR14 5Y E - CDS PREM. MID"]


class Form:
    """The choices that one export makes."""

    def __init__(self, rng):
        self.pick = lambda options: options[rng.integers(len(options))]
        self.suffix = self.pick([".csv", ".csv", ".txt", ".xlsx"])
        self.typed = self.suffix == ".xlsx"
        self.dates, self.missing = self.pick(DATES), self.pick(MISSING)
        self.marks = self.pick([",.", ",.", ".,", " ,"])
        self.grouping, self.unit = self.pick(["", ","]), self.pick(UNITS)
        self.case = self.pick([str, str.upper, str.lower])
        self.label, self.step = self.pick(LABELS).format, self.pick([1, -1])

    def day(self, day):
        if self.dates == "serial":
            return serial(day)
        return stamp(day) if self.typed and "b" in self.dates else day.strftime(self.dates)

    def quote(self, quote):
        sign, divisor = self.unit
        if np.isnan(quote):
            return self.missing
        if self.typed and not sign:
            return round(quote / divisor, 6)
        written = f"{quote / divisor:{self.grouping}.{len(str(divisor)) + 1}f}"
        return written.translate(str.maketrans(",.", self.marks)) + sign

    def save(self, path, head, body):
        titles = self.pick([[], [["CDS spreads"], []], [["Exported", "2024-05-17"], ["User", "x"]]])
        footer = self.pick([[], [[], ["Source: synthetic"]]])
        rows = [*titles, head, *body[:: self.step], *footer]
        path = path.with_name(path.name + self.suffix)
        if self.typed:
            return workbook(path, Sheet1=rows)
        encoding = self.pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        dialect = {"lineterminator": self.pick(["\n", "\r\n"]), "quoting": self.pick([0, 1])}
        return text(path, rows, self.pick(",;\t|"), encoding, **dialect)


@pytest.mark.parametrize("seed", range(100))
def test_round_trip(tmp_path, seed):
    rng = np.random.default_rng(seed)
    names = list(rng.choice(NAMES, rng.integers(2, 6), replace=False))
    start = pd.Timestamp("2001-01-01") + pd.Timedelta(days=rng.integers(8000))
    days = pd.bdate_range(start, periods=rng.integers(25, 45))
    levels = np.array([90, 120, 60, 1400, 150])[: len(names)] * (1 if len(names) > 2 else 1.5)
    quotes = levels * np.exp(rng.normal(0, 0.02, (len(days), len(names))).cumsum(axis=0))
    quotes[:, 1:][rng.random((len(days), len(names) - 1)) < 0.15] = np.nan
    panel = pd.DataFrame(quotes.round(2), days, map(str, names))

    form = Form(rng)
    date, layout = form.case("Date"), form.pick(["wide", "long", "files", "across"])
    rows = [[form.day(day), *map(form.quote, row)] for day, *row in panel.itertuples()]
    if layout == "wide":
        source = form.save(tmp_path / "export", [date, *map(form.label, panel)], rows)
    elif layout == "across":
        head, *body = map(list, zip([form.case("Name"), *panel], *rows, strict=True))
        source = form.save(tmp_path / "export", head, body)
    elif layout == "long":
        body = [[form.label(n), row[0], row[c]] for c, n in enumerate(panel, 1) for row in rows]
        source = form.save(tmp_path / "export", [form.case("Issuer"), date, "Spread"], body)
    else:
        for column, name in enumerate(panel, 1):
            body = [[row[0], row[column]] for row in rows]
            form.save(tmp_path / name, [date, form.case("Mid")], body)
        source = tmp_path
    check(source, panel)
