"""Invented numbers as databases, statistics programs and websites export them."""

import numpy as np
import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.spreads import read_spreads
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


@pytest.mark.parametrize("form", ["%d%m%Y", "%m%d%Y", "%d%m%y", "%m%d%y", "%y%m%d", "%Y%m%d170000"])
@pytest.mark.parametrize("start", ["2005-02-21", "2021-02-22"])
def test_dates_without_separators(tmp_path, form, start):
    panel = PANEL.set_axis(pd.bdate_range(start, periods=len(PANEL)))
    check(text(tmp_path / "a.csv", [HEAD, *wide(form, panel=panel)]), panel)
    rows = wide(lambda day: int(day.strftime(form)), panel=panel)
    check(workbook(tmp_path / "a.xlsx", Sheet1=[HEAD, *rows]), panel)


def test_dates_without_separators_may_need_their_order(tmp_path):
    panel = PANEL.loc["2021-03-01":"2021-03-12"]
    path = text(tmp_path / "a.csv", [HEAD, *wide("%d%m%Y", panel=panel)])
    with pytest.raises(InputError, match="date_order=.dmy"):
        read_spreads(path)
    check(path, panel, date_order="dmy")


@pytest.mark.parametrize("first", [40101, 40110, 41001, 41201])
def test_serials_that_also_spell_a_date_stay_serials(tmp_path, first):
    days = pd.date_range(pd.Timestamp("1899-12-30") + pd.Timedelta(days=first), periods=20)
    panel = PANEL[:20].set_axis(days)
    check(text(tmp_path / "a.csv", [HEAD, *wide(serial, panel=panel)]), panel)


@pytest.mark.parametrize(("year", "program"), [("1960", "Stata"), ("1970", "in R")])
def test_days_counted_by_a_statistics_program(tmp_path, year, program):
    rows = wide(lambda day: (day - pd.Timestamp(year)).days)
    assert program in check(text(tmp_path / "a.csv", [HEAD, *rows]))


def test_a_time_with_points_and_basis_points_in_french(tmp_path):
    rows = wide("%d/%m/%Y 17.30", lambda quote: f"{comma(quote)} pb")
    check(text(tmp_path / "a.csv", [HEAD, *rows], ";"))


def test_repeated_yyyymmdd_under_an_unknown_header(tmp_path):
    rows = long(lambda day, name, quote: [name, f"{day:%Y%m%d}", quote])
    check(text(tmp_path / "a.csv", [["name", "eod", "cds5y"], *rows]))


def test_a_series_that_datastream_lacks_does_not_turn_names_into_codes(tmp_path):
    head = [["Name", *NAMES, "#ERROR"], ["Code", "A5EAC", "B5EAC", "C5EAC", "D5EAC"]]
    rows = wide(stamp)
    rows[0].append("$$ER: E100,NO DATA")
    check(workbook(tmp_path / "a.xlsx", Sheet1=head + rows))


@pytest.mark.parametrize(
    ("header", "usual", "other", "option"),
    [
        ("tenor_months", 60, 12, {"tenor": "1Y"}),
        ("Tenor (years)", 5, 10, {"tenor": "10Y"}),
        ("Term", "P5Y", "P6M", {"tenor": "6M"}),
        ("Plazo", 5, 1, {"tenor": "1Y"}),
        ("Debt Type", "Senior Unsecured", "Subordinated", {"tier": "sub"}),
        ("Devise", "USD", "EUR", {"currency": "EUR"}),
        ("Terms", "MM14", "CR14", {"clause": "CR14"}),
    ],
)
def test_contracts_under_other_headers(tmp_path, header, usual, other, option):
    rows = long(lambda day, name, quote: [day.date(), name, usual, quote])
    rows += long(lambda day, name, quote: [day.date(), name, other, 2 * quote])
    path = text(tmp_path / "a.csv", [["date", "name", header, "spread"], *rows])
    check(path)
    check(path, 2 * PANEL, **option)


def test_a_statistical_office_in_per_cent(tmp_path):
    rows = long(lambda day, name, quote: [name, day.date(), quote / 50, "PCT", 0])
    head = ["REF_AREA", "TIME_PERIOD", "OBS_VALUE", "UNIT_MEASURE", "UNIT_MULT"]
    check(text(tmp_path / "a.csv", [head, *rows]), 2 * PANEL)


def test_a_file_for_each_name_and_side(tmp_path):
    for name in NAMES:
        for side, step in (("bid", -2), ("ask", 2)):
            rows = one(name, lambda day, quote, step=step: [day.date(), quote + step])
            text(tmp_path / f"{name}-{side}.csv", [["date", "value"], *rows])
    check(tmp_path)
    check(tmp_path, PANEL - 2, field="bid")


def _range(path, head):
    rows = one("BOREAL", lambda day, q: [day.date(), q, q + 1, q + 2, q - 2, "0.1%"])
    return text(path, [head.split(","), *rows])


@pytest.mark.parametrize(
    "head",
    [
        "Data,Ostatnio,Otwarcie,Max.,Min.,Zmiana%",
        "Tanggal,Terakhir,Pembukaan,Tertinggi,Terendah,Perubahan%",
        "日期,收盘,开盘,高,低,涨跌幅",
        "날짜,종가,시가,고가,저가,변동 %",
    ],
)
def test_price_open_high_and_low_in_other_languages(tmp_path, head):
    check(_range(tmp_path / "BOREAL.csv", head), PANEL[["BOREAL"]])


def test_price_open_high_and_low_in_an_unknown_language_are_pointed_out(tmp_path):
    _, warnings = said(read_spreads, _range(tmp_path / "a.csv", "Pvm,Viim,Avaus,Ylin,Alin,Muutos"))
    assert "open, high and low" in warnings
    peers = pd.DataFrame(np.outer(PANEL["ARDEN"], [1, 2, 3, 4]), DAYS, [*NAMES, "DUNE"])
    assert not check(peers, peers)


def test_two_levels_of_headers_that_pandas_flattened(tmp_path):
    head = [str((name, field)) for field in ("PX_LAST", "PX_BID") for name in NAMES]
    rows = [[day, *quotes, *(quote - 2 for quote in quotes)] for day, *quotes in wide()]
    check(text(tmp_path / "a.csv", [["date", *head], *rows]))
