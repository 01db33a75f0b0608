"""A header's unit is honoured by every reader, and a column that matters is used or named."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bncredit import read_portfolio
from bncredit.counterparty import RateModel
from bncredit.counterparty._trades import read_trades
from bncredit.errors import InputError
from bncredit.rivals._default_counts import read_counts
from bncredit.tables import reading
from bncredit.tables.internal import read_header, read_years
from tests.spreads.exports import said

CASES = Path(__file__).parent / "cases"
TODAY = pd.Timestamp("2030-01-01")
BOOK = "issuer,exposure,lgd,pd"


@pytest.fixture
def table(tmp_path):
    def write(*lines):
        path = tmp_path / "book.csv"
        path.write_text("\n".join(lines), encoding="utf-8")
        return path

    return write


def trades(source):
    found, warnings = said(read_trades, source, RateModel.from_parameters(0.1, spot=0.7), 0.1)
    return found.iloc[0], warnings


def years(path):
    rows = said(read_portfolio, path)[0].positions
    header = rows.columns[4]
    return read_years(rows[header], header, TODAY, "rule")["years"].tolist()


@pytest.mark.parametrize(
    ("header", "name", "unit"),
    [
        ("Threshold (EUR m)", "threshold", {"multiple": 1e6, "currency": "eur"}),
        ("TEUR Exposure", "exposure", {"multiple": 1e3}),
        ("Notional ($'000)", "notional", {"multiple": 1e3, "currency": "usd"}),
        ("EAD_EURbn", "ead", {"multiple": 1e9}),
        ("MaturityInMonths", "maturity", {"period": "months"}),
        ("DaysToExpiry", "time to expiry", {"period": "days"}),
        ("MPOR [business days]", "mpor", {"period": "business days"}),
        ("PD (12 months)", "pd", {"period": "", "divisor": 1}),
        ("PD (%) 1y", "pd 1y", {"divisor": 100}),
        ("PD (bps p.a.)", "pd", {"divisor": 10_000}),
        ("PD (‰)", "pd", {"divisor": 1000}),
        ("BP PLC (BP/ LN)", "bp plc", {"divisor": 1}),
    ],
)
def test_headers(header, name, unit):
    assert vars(read_header(header)).items() >= {"name": name, **unit}.items()


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Maturity (months)", "6"),
        ("maturity_months", "6"),
        ("Tenor (M)", "6"),
        ("TTM (days)", "182.625"),
        ("Months to maturity", "6"),
        ("Maturity (days)", "6m"),
        ("Maturity", "6 months"),
        ("Expiry", "0.5Y"),
    ],
)
def test_a_trades_maturity_is_in_its_unit(table, header, cell):
    path = table(f"issuer,type,notional,strike,{header}", f"A,forward,1,0.7,{cell}")
    assert trades(path)[0]["maturity"] == pytest.approx(0.5)


def test_a_row_of_units_counts_as_the_headers(table):
    head, units = "issuer,type,notional,strike,maturity,threshold", ",,EUR k,,months,EUR m"
    trade = trades(table(head, units, "A,forward,10000,0.7,6,1"))[0]
    assert (trade["maturity"], trade["threshold"]) == (0.5, 1000)


@pytest.mark.parametrize("case", ["threshold-in-millions", "minimum-transfer"])
def test_a_million_goes_without_collateral(case):
    assert trades(CASES / f"{case}.csv")[0]["threshold"] == 1e6


def test_amounts_that_cannot_be_compared_are_refused(table):
    for notional, threshold, message in (
        ("Notional (m)", "Threshold", "one unit"),
        ("Notional", "Threshold (% of notional)", "is a ratio"),
    ):
        path = table(f"issuer,type,{notional},strike,maturity,{threshold}", "A,call,10,0.7,1,5")
        with pytest.raises(InputError, match=message):
            trades(path)


@pytest.mark.parametrize("header", ["Term", "Parent", "Guarantor", "Independent amount", "IM"])
def test_unused_terms_of_a_trade_are_named(table, header):
    path = table(f"issuer,type,notional,strike,maturity,{header}", "A,call,10,0.7,1,5")
    assert f"{header!r} is not used" in trades(path)[1]


@pytest.mark.parametrize(
    "header", ["End date", "Term", "TTM", "Restlaufzeit", "parent", "Ultimate Parent", "Guarantor"]
)
def test_unused_columns_of_a_book_are_named_unless_the_job_takes_them(table, header):
    path = table(f"{BOOK},{header}", "A,1,0.5,0.01,", "B,1,0.5,0.01,A")
    assert f"{header!r} is not used" in said(read_portfolio, path)[1]
    assert said(read_portfolio, path, uses=[None, header.upper()])[1] == ""


def test_a_pd_over_another_horizon_is_named(table):
    for header, named in (("PD (5y)", True), ("PD (monthly)", True), ("PD (12 months)", False)):
        warnings = said(read_portfolio, table(f"issuer,exposure,lgd,{header}", "A,1,0.5,0.1"))[1]
        assert ("over one year" in warnings) == named


def test_numbers_beside_text_keep_the_files_decimal_mark(table):
    assert years(CASES / "thousands-beside-text.csv") == [np.inf, 1095 / 365.25]
    head = "issuer;exposure;lgd;pd;Maturity"
    assert years(table(head, "A;1;0,5;0,01;perp", "B;1;0,5;0,01;1,095")) == [np.inf, 1.095]
    assert years(table(head + " (days)", "A;1;0,5;0,01;1y 6m", "B;1;0,5;0,01;1.461")) == [1.5, 4]
    with pytest.raises(InputError, match=r"row 3: '1,095' may be 1.095 or 1095"):
        years(table(head, "A;1;1;1;perp", "B;1;1;1;1,095"))


def test_the_order_of_a_files_dates_reaches_its_maturities(table):
    path = table(f"{BOOK},Maturity", "A,1,0.5,0.01,01/02/2030")
    with pytest.raises(InputError, match="date_order"):
        years(path)
    for order, days in (("dmy", 31), ("mdy", 1)):
        with reading("book.csv", date_order=order):
            assert years(path) == [days / 365.25]


def test_counts_in_thousands(table):
    counts = read_counts(
        table("Year,Obligors (000s),Defaults", "2001,1.25,3", "2002,2,4", "2003,1,0")
    )
    assert counts["obligors"].tolist() == [1250, 2000, 1000]
