"""Tables as people and programs arrange them, and those that leave something open."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlwt

from bncredit.errors import InputError
from bncredit.spreads import inspect_spreads, read_spreads
from tests.spreads.exports import (
    DAYS,
    NAMES,
    PANEL,
    check,
    comma,
    long,
    one,
    said,
    serial,
    stamp,
    text,
    wide,
    workbook,
)

HEAD = ["Date", *NAMES]


@pytest.mark.parametrize(
    "rows",
    [
        [["CDS spreads"], ["Exported", "2021-04-05 10:15"], ["Rows", 30], [], HEAD, *wide()],
        [["As of", "2021-04-05", "Names", 3], HEAD, *wide()],
        [["", "Sovereigns", "Banks", ""], HEAD, *wide()],
        [["Region", "North", "South", "East"], HEAD, *wide()],
        [["Rating", "AA", "BBB", "B"], HEAD, *wide()],
        [HEAD, ["Sector", "Banks", "Energy", "Retail"], *wide()],
        [HEAD, ["", "Banks", "Energy", "Retail"], *wide()],
        [HEAD, ["", "bp", "bp", "bp"], *wide()],
        [HEAD, ["dd/mm/yyyy", "(bps)", "(bps)", "(bps)"], *wide("%d/%m/%Y")],
        [HEAD, ["", "%", "%", "%"], *wide(cell=lambda q: round(q / 100, 6))],
        [HEAD, *wide(), ["Average", 85, 240, 1130], ["Max", 90, 250, 1200], ["Source: invented"]],
        [HEAD, *wide(), [], ["Downloaded on", "2021-04-05"], ["2021-04-05"]],
        [HEAD, *wide()[:15], [], HEAD, *wide()[15:]],
        [HEAD, *wide(), *wide()[10:20]],
        [[], *(["", "", *row] for row in [HEAD, *wide()])],
        [[*row[1:], row[0]] for row in [HEAD, *wide()]],
        [NAMES, *wide()],
        [["", *HEAD], *([n + 1, *row] for n, row in enumerate(wide()))],
        [HEAD, *([n + 1, *row] for n, row in enumerate(wide()))],
        [["Day", *HEAD], *([f"{d:%a}", *row] for d, row in zip(DAYS, wide(), strict=True))],
        [["Year", "Month", *HEAD], *([2021, row[0][5:7], *row] for row in wide())],
        [["Year", "Month", "Day", *NAMES], *([*row[0].split("-"), *row[1:]] for row in wide())],
        [["Date", "Time", *NAMES], *([row[0], "17:30:00", *row[1:]] for row in wide())],
        [["Date", *(f"{name}_5Y" for name in NAMES)], *wide()],
        [["Date", *(f"CDS_{name}" for name in NAMES)], *wide()],
        [["Date", *(f"{name} (bp)" for name in NAMES)], *wide()],
        [["Date", *(f"{name}.CDS.USD.SR.5Y.D14.Corp" for name in NAMES)], *wide()],
        [["Date", *(f"{name} CDS EUR SR 5Y D14 Corp - Last Price" for name in NAMES)], *wide()],
        [HEAD, *wide(cell="{:.2f} bps".format)],
        [HEAD, *wide(cell=lambda q: round(q / 100, 6))],
        [HEAD, *wide(cell=lambda q: f"{q / 10_000:.5E}")],
        [["date", "variable", "value"], *long(lambda d, n, q: [f"{d:%F}", n, q])],
        [["Land", "Stichtag", "Prämie"], *long(lambda d, n, q: [n, f"{d:%d.%m.%Y}", comma(q)])],
        [["gvkey", "date", "name", "cds5y"], *long(lambda d, n, q: [len(n), f"{d:%d%b%Y}", n, q])],
        [["Name", "Date", "Mid"], *long(lambda d, n, q: [n * (d == DAYS[0]), f"{d:%F}", q])],
        [["Name", "Date", "Mid"], *long(lambda d, n, q: [n.lower() if d.day == 1 else n, d, q])],
        [["date", "issuer", "spread_bp", "year"], *long(lambda d, n, q: [d, n, q, d.year])],
        [["as_of", "loaded", "issuer", "spread"], *long(lambda d, n, q: [d, DAYS[-1], n, q])],
        [["snapshot", "date", "issuer", "spread"], *long(lambda d, n, q: [DAYS[-1], d, n, q])],
        [["date", "issuer", "spread", "last_trade"], *long(lambda d, n, q: [d, n, q, DAYS[0]])],
        [["start", "issuer", "date", "spread"], *long(lambda d, n, q: [DAYS[0], n, d, q])],
        long(lambda d, n, q: [f"{d:%F}", n, q]),
    ],
    ids=lambda rows: "|".join(map(str, sum(rows[:2], [])))[:50],
)  # fmt: skip
def test_arrangements(tmp_path, rows):
    check(text(tmp_path / "quotes.csv", rows))


def beside(headers, cells):
    """A wide table with several columns for each name."""
    top = ["Date", *(header.format(name) for name in NAMES for header in headers)]
    return [top, *([day, *(cell for q in row for cell in cells(q))] for day, *row in wide())]


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        (beside(["{}_bid", "{}_ask"], lambda q: [q - 1, q + 1]), "mean of bid and ask"),
        (beside(["bid_{}", "ask_{}"], lambda q: [q - 1, q + 1]), "mean of bid and ask"),
        (beside(["{} Sub", "{} Senior"], lambda q: [2 * q, q]), "senior quotes, not sub"),
        (beside(["{}10Y", "{}5Y"], lambda q: [2 * q, q]), "5Y quotes, not 10Y"),
        ([[*HEAD, "Average"], *([*row, 400.5] for row in wide())], "a summary: Average"),
        ([HEAD, ["Recovery", 0.4, 0.25, 0.4], *wide()], "row 2 ('Recovery')"),
    ],
)
def test_what_was_chosen_is_said(tmp_path, rows, note):
    assert note in check(text(tmp_path / "quotes.csv", rows))


@pytest.mark.parametrize(
    ("head", "cells"),
    [
        (["Last", "%"], lambda q: [q, "0.5%"]),
        (["Close", "Adj Close", "Volume"], lambda q: [q, q + 1, 0]),
        (["Bid", "Ask", "Spread"], lambda q: [q - 20, q + 20, 40]),
        (["1", "3", "5", "10"], lambda q: [31, 33, q, 310]),
        (["Price", "CDS 5Y"], lambda q: [21.5, q]),
    ],
)
def test_the_quote_among_other_numbers(tmp_path, head, cells):
    rows = [["Date", *head], *one("ARDEN", lambda d, q: [d, *cells(q)])]
    check(text(tmp_path / "ARDEN.csv", rows), PANEL[["ARDEN"]])
    rows = [["Date", "Firm", *head], *long(lambda d, n, q: [d, n, *cells(q)])]
    check(text(tmp_path / "all.csv", rows))


def test_recovery_columns_of_a_wide_table(tmp_path):
    shared = [[*HEAD, "Recovery"], *([*row, "25%"] for row in wide())]
    for rows in (shared, beside(["{} Spread", "{} Recovery"], lambda q: [q, 25])):
        path = text(tmp_path / "quotes.csv", rows)
        check(path)
        np.testing.assert_array_equal(read_spreads(path).recovery, np.full(PANEL.shape, 0.25))


def test_a_vendors_own_word_for_no_quote(tmp_path):
    late = PANEL.assign(ARDEN=PANEL.ARDEN[20:])
    rows = wide(cell=lambda q: "No trade" if np.isnan(q) else q, panel=late)
    assert "'No trade'" in check(text(tmp_path / "a.csv", [HEAD, *rows]), late)


def test_tables_below_each_other_are_refused(tmp_path):
    rows = [[[name], ["Date", "Last"], *one(name, lambda d, q: [d, q]), []] for name in NAMES]
    with pytest.raises(InputError, match="row 34 starts a second table"):
        read_spreads(text(tmp_path / "a.csv", sum(rows, [])))


@pytest.mark.parametrize(
    "names",
    [
        ["LOW", "PX", "IBM"],
        ["NA", "SUB", "CLOSE BROTHERS"],
        ["3M", "3i Group", "1&1"],
        ["T Rowe Price", "Marks & Spencer", "Premium Brands"],
        ["Total", "May", "Target"],
        ["10045", "10078", "20311"],
        ["Côte d'Ivoire", "中国", "Türkiye"],
        ["Bank, The", 'The "Firm"', "A;B"],
        ["DB", "BP", "SAN"],
        ["Bank", "Country", "Sovereign"],
        ["Mid America", "DAY", "Week"],
    ],
    ids=str,
)
def test_names_that_look_like_something_else(tmp_path, names):
    check(text(tmp_path / "wide.csv", [["Date", *names], *wide()]), names=names)
    rows = long(lambda d, n, q: [f"{d:%F}", names[NAMES.index(n)], q])
    check(text(tmp_path / "long.csv", [["Date", "Issuer", "Spread"], *rows]), names=names)
    check(PANEL.set_axis(names, axis=1), names=names)


@pytest.mark.parametrize(
    "index",
    [
        DAYS.tz_localize("Asia/Tokyo"),
        (DAYS + pd.Timedelta(hours=22)).tz_localize("America/New_York"),
        DAYS.to_period("D"),
        DAYS.date,
        DAYS.strftime("%d %b %Y"),
        DAYS.strftime("%Y%m%d").astype(int),
        DAYS.map(serial),
        DAYS.as_unit("s"),
    ],
    ids=lambda index: str(index[0]),
)
def test_frames_keep_the_local_day(tmp_path, index):
    frame = PANEL.set_axis(index)
    check(frame)
    check(frame.T)
    check(frame.reset_index())
    frame.to_csv(tmp_path / "f.csv")
    frame.to_parquet(tmp_path / "f.parquet")
    check(tmp_path / "f.csv")
    check(tmp_path / "f.parquet")


@pytest.mark.parametrize("dtype", ["float32", "Float64", "object", "string", "double[pyarrow]"])
def test_frames_of_any_type(dtype):
    check(PANEL.astype(dtype))


def test_local_midnight_written_in_utc_is_named(tmp_path):
    frame = PANEL.set_axis(DAYS.tz_localize("Asia/Tokyo").tz_convert("UTC"))
    assert "time zone" in said(read_spreads, frame)[1]


def test_xls_and_packed_files(tmp_path):
    book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    sheet = book.add_sheet("CDS")
    for r, row in enumerate([HEAD, *wide(stamp)]):
        for c, cell in enumerate(row):
            sheet.write(r, c, cell, *([] if c else [style]))
    book.save(tmp_path / "old.xls")
    check(tmp_path / "old.xls")
    data = text(tmp_path / "really-text.xls", [HEAD, *wide()], "\t").read_bytes()
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(data))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.tsv", data)
        archive.writestr("__MACOSX/._a.tsv", b"\0")
    for name in ("really-text.xls", "a.csv.gz", "a.zip"):
        check(tmp_path / name)


def test_csv_that_a_spreadsheet_of_another_locale_saved_again(tmp_path):
    def swapped(day):
        return (
            stamp(day.replace(month=day.day, day=day.month)) if day.day < 13 else f"{day:%d/%m/%Y}"
        )

    assert "swapped back" in check(workbook(tmp_path / "a.xlsx", S=[HEAD, *wide(swapped)]))
    in_one_column = [[",".join(map(str, row))] for row in [HEAD, *wide()]]
    check(workbook(tmp_path / "b.xlsx", S=in_one_column))
    check(text(tmp_path / "c.csv", in_one_column))


def test_sheets_for_names_tenors_fields_or_periods(tmp_path):
    def table(panel):
        return [HEAD, *wide(stamp, panel=panel)]

    path = tmp_path / "book.xlsx"
    sheets = {n: [["Date", "Last"], *one(n, lambda d, q: [stamp(d), q])] for n in NAMES}
    check(workbook(path, Notes=[["Read me"]], **sheets))
    check(workbook(path, **{"1Y": table(PANEL / 2), "5Y": table(PANEL)}))
    check(workbook(path, Bid=table(PANEL - 1), Ask=table(PANEL + 1)))
    check(workbook(path, Senior=table(PANEL), Sub=table(PANEL * 2)))
    check(workbook(path, Early=table(PANEL[:9]), Late=table(PANEL[9:])))
    check(workbook(path, Equity=table(PANEL / 7), CDS=table(PANEL)))
    check(workbook(path, Spreads=table(PANEL), Recovery=table(PANEL * 0 + 0.25)))
    np.testing.assert_allclose(said(read_spreads, path)[0].recovery, 0.25)
    workbook(path, Raw=table(PANEL), Adjusted=table(PANEL + 1))
    with pytest.raises(InputError, match="Raw, Adjusted.*`sheet`"):
        read_spreads(path)
    check(path, sheet="raw")
    check(path, PANEL + 1, sheet=2)
    with pytest.raises(InputError, match="no sheet 'Other'"):
        read_spreads(path, sheet="Other")


def test_two_sheets_of_different_issuers_are_not_narrowed_by_a_word(tmp_path):
    banks = [["Date", "ARDEN"], *wide(stamp, panel=PANEL[["ARDEN"]])]
    others = [["Date", *NAMES[1:]], *wide(stamp, panel=PANEL[NAMES[1:]])]
    path = workbook(tmp_path / "b.xlsx", **{"Bank CDS": banks, "Sovereigns": others})
    with pytest.raises(InputError, match='`sheet="all"`'):
        read_spreads(path)
    check(path, sheet="all")


def test_a_folder_joins_by_date_and_skips_other_tables(tmp_path):
    text(tmp_path / "ARDEN.csv", one("ARDEN", lambda d, q: [f"{d:%F}", q]))
    text(tmp_path / "BOREAL_2021.csv", [["d", "v"], *one("BOREAL", lambda d, q: [serial(d), q])])
    rows = one("CORVO", lambda d, q: [f"{d:%d.%m.%y}", comma(q)])
    text(tmp_path / "cds_CORVO.csv", [["Datum", "Kurs"], *rows], ";")
    text(tmp_path / "portfolio.csv", [["issuer", "exposure"], ["ARDEN", 5]])
    (tmp_path / "README.txt").write_text('Quotes are "mid.\n')
    (tmp_path / "empty.csv").touch()
    assert "portfolio.csv" in check(tmp_path, names=["ARDEN", "v", "CORVO"])


def test_files_that_share_one_header_are_named_after_the_files(tmp_path):
    for name in NAMES:
        text(tmp_path / f"{name}.csv", [["Date", "Prima"], *one(name, lambda d, q: [d, q])])
    check(tmp_path)


def test_files_in_different_units(tmp_path):
    for name, unit in zip(NAMES, [1, 1, 10_000], strict=True):
        text(tmp_path / f"{name}.csv", one(name, lambda d, q, u=unit: [d, round(q / u, 8)]))
    assert list(said(inspect_spreads, tmp_path)[0].issuers.odd_scale) == [False, False, True]


def test_day_and_month_are_not_guessed(tmp_path):
    part = PANEL["2021-03-01":"2021-03-12"]
    path = text(tmp_path / "a.csv", [HEAD, *wide("%d/%m/%Y", panel=part)])
    with pytest.raises(InputError, match="2021-03-01 or 2021-01-03.*date_order=.dmy"):
        read_spreads(path)
    check(path, part, date_order="dmy")


@pytest.mark.parametrize("level", [0.1, 4.0])
def test_an_unclear_unit_is_not_guessed(level):
    frame = PANEL / PANEL.median() * level
    with pytest.raises(InputError, match="units=.percent"):
        read_spreads(frame)
    check(frame, frame * 100, units="percent")
    check(frame, frame, units="bp")


def test_two_quotes_for_a_day_are_not_guessed(tmp_path):
    path = text(tmp_path / "a.csv", [HEAD, *wide(), *wide(panel=PANEL + 2)])
    with pytest.raises(InputError, match="ARDEN has two different.*2021-02-22.*`duplicates`"):
        read_spreads(path)
    for rule, more in {"first": 0, "mean": 1, "last": 2}.items():
        check(path, PANEL + more, duplicates=rule)


@pytest.mark.parametrize(
    ("row", "column", "cell", "message"),
    [
        (0, 1, "about 85", "row 2: ARDEN 'about 85' is not a number"),
        (9, 2, "240,5", "row 11: BOREAL '240,5' has another decimal mark"),
        (0, 0, "2021-02-30", "row 2: '2021-02-30' is not a date"),
        (0, 0, "", "row 2: there is no date"),
        (9, 0, "", "row 11: there is no date"),
        (29, 0, "2021-04-31", "row 31: '2021-04-31' is not a date"),
        (5, 3, "11.3%", "has no unit"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, row, column, cell, message):
    rows = wide()
    rows[row][column] = cell
    with pytest.raises(InputError, match=message):
        read_spreads(text(tmp_path / "a.csv", [HEAD, *rows]))


def test_decimal_commas_without_quotes_are_refused(tmp_path):
    lines = [",".join(map(str, row)).replace(".", ",") for row in [HEAD, *wide()]]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match="more cells than the header"):
        read_spreads(tmp_path / "a.csv")


def test_a_cut_off_download_is_named(tmp_path):
    path = text(tmp_path / "a.csv", [HEAD, *wide()])
    path.write_bytes(path.read_bytes()[:-13])
    assert "cut off" in said(read_spreads, path)[1]


def test_period_and_issuers(tmp_path):
    path = text(tmp_path / "a.csv", [["Date", *(f"{n} CDS USD SR 5Y" for n in NAMES)], *wide()])
    wanted = ["corvo", "ARDEN CDS USD SR 5Y"]
    check(
        path,
        PANEL.loc["2021-03", ["CORVO", "ARDEN"]],
        issuers=wanted,
        start="2021-03",
        end="2021-03",
    )
    with pytest.raises(InputError, match="did you mean 'BOREAL'"):
        read_spreads(path, issuers="BOREL")
    with pytest.raises(InputError, match="within 2021-02-22 to 2021-04-02"):
        read_spreads(path, start="2022")
