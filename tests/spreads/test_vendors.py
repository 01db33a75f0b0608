"""Invented numbers in the layouts that data vendors export."""

import numpy as np
import pandas as pd
import pytest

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

TICKERS = [f"{name} CDS USD SR 5Y D14 Corp" for name in NAMES]
RAGGED = PANEL.copy()
RAGGED.iloc[:7, 0] = RAGGED.iloc[[4, 11, 12], 1] = RAGGED.iloc[-5:, 2] = np.nan


def blocks(date, gap):
    """Each name's own dates and quotes, side by side and of different lengths."""
    columns = [[[date(d), q, *gap] for d, q in RAGGED[n].dropna().items()] for n in NAMES]
    blank = [None, None, *gap]
    return [sum((c[r] if r < len(c) else blank for c in columns), []) for r in range(27)]


@pytest.mark.parametrize("date", [stamp, serial, lambda day: f"{day:%m/%d/%Y}"])
@pytest.mark.parametrize(
    ("head", "gap"),
    [
        (lambda t: [[t, None, None], ["Date", "PX_LAST", None]], [None]),
        (lambda t: [[None, t], ["Dates", "Last Price"]], []),
        (lambda t: [[t, None]], []),
        (lambda t: [["Date", t]], []),
        (lambda t: [[t, "PX_MID", None]], [None]),
        (
            lambda t: [["Security", t, None], ["Period", "D", None], ["Date", "PX_LAST", None]],
            [None],
        ),
    ],
)
def test_bloomberg_with_a_date_column_for_each_security(tmp_path, head, gap, date):
    top = [sum(parts, []) for parts in zip(*map(head, TICKERS), strict=True)]
    check(workbook(tmp_path / "bdh.xlsx", Sheet1=top + blocks(date, gap)), RAGGED)


def test_bloomberg_with_an_invalid_security_among_the_blocks(tmp_path):
    top = [sum(([t, None] for t in [*TICKERS, "GONE CDS USD SR 5Y D14 Corp"]), [])]
    top.append(["Date", "PX_LAST"] * 4)
    body = blocks(stamp, [])
    body[0] += ["#N/A Invalid Security"]
    assert "GONE" in check(workbook(tmp_path / "bdh.xlsx", Sheet1=top + body), RAGGED)


def test_bloomberg_builder_with_several_fields(tmp_path):
    rows = [["Start Date", stamp(DAYS[0])], ["End Date", stamp(DAYS[-1])], []]
    rows.append([None, *sum(([t, None, None] for t in TICKERS), [])])
    rows.append([None, *["Bid Price", "Ask Price", "Last Price"] * 3])
    rows.append(["Dates", *["PX_BID", "PX_ASK", "PX_LAST"] * 3])
    rows += [[day, *sum(([q - 1, q + 3, q] for q in row), [])] for day, *row in wide(stamp)]
    assert "took the last" in check(workbook(tmp_path / "b.xlsx", Sheet1=rows))


def test_bloomberg_grid_of_one_security(tmp_path):
    rows = [["Security", TICKERS[0]], ["Start Date", stamp(DAYS[0])], ["End Date", stamp(DAYS[-1])]]
    rows += [["Period", "D"], ["Currency", "USD"], ["Pricing Source", "CBIN"], []]
    rows += [["Date", "PX_LAST", "Change", "% Change", "PX_BID"]]
    rows += one("ARDEN", lambda d, q: [stamp(d), q, 0.5, 0.1, q - 2])[::-1]
    check(workbook(tmp_path / "grid1_x8k2.xlsx", Worksheet=rows), PANEL[["ARDEN"]])


def test_bloomberg_query_in_long_form(tmp_path):
    rows = long(lambda d, n, q: [f"{n} CDS USD SR 5Y D14 Corp", f"{d:%F}", "USD", q])
    check(text(tmp_path / "bql.csv", [["ID", "DATE", "CURRENCY", "px_last()"], *rows]))


@pytest.mark.parametrize("suffix", ["SNR CR14 5Y E - CDS PREM. MID", "SEN 5YR CDS - CDS PREM. MID"])
def test_datastream_with_a_failed_series(tmp_path, suffix):
    rows = [["Start", stamp(DAYS[0])], ["End", stamp(DAYS[-1])], ["Frequency", "D"]]
    rows.append(["Name", *(f"{name} {suffix}" for name in NAMES), "#ERROR"])
    rows.append(["Code", *(f"{name[:3]}5EAC(SM)" for name in NAMES), None])
    rows.append(["CURRENCY", "E", "E", "U$", None])
    body = wide(stamp, lambda q: "NA" if np.isnan(q) else q, RAGGED)
    body[0].append("$$ER: E100,INVALID CODE OR EXPRESSION ENTERED")
    path = workbook(tmp_path / "ds.xlsx", REQUEST_TABLE=[["Update", "Y"]], Sheet1=rows + body)
    check(path, RAGGED)
    assert said(read_spreads, path)[0].match(["bor5eac(sm)"]) == {"bor5eac(sm)": "BOREAL"}


def test_datastream_transposed(tmp_path):
    rows = [["Name", "Code", "CURRENCY", *map(stamp, DAYS)]]
    rows += [[f"{n} SNR MM 5Y E - CDS PREM. MID", f"{n[:3]}5EAM", "E", *PANEL[n]] for n in NAMES]
    check(workbook(tmp_path / "ds.xlsx", Sheet1=rows))


@pytest.mark.parametrize("cell", [lambda q: f"{q / 100:.4f}%", lambda q: round(q / 1e4, 8)])
def test_markit_composites_in_a_file_a_day(tmp_path, cell):
    head = "Date Timezone Ticker ShortName RedCode Tier Ccy DocClause Spread1y Spread5y Spread10y"
    for day, quotes in PANEL[:5].iterrows():
        rows = [["Composites by Convention", f"{day:%d-%b-%y}"], [], [*head.split(), "Recovery"]]
        for name, q in quotes.items():
            for tier, ccy, k in [("SNRFOR", "USD", 1), ("SUBLT2", "USD", 2), ("SNRFOR", "EUR", 3)]:
                if ccy == "USD" or day.day % 2:
                    terms = [name, f"{name.title()} Corp", f"8{name[:3]}12", tier, ccy, "XR14"]
                    curve = [cell(k * q / 2), cell(k * q), cell(k * q * 2), cell(4000)]
                    rows.append([f"{day:%d-%b-%y}", "L", *terms, *curve])
        text(tmp_path / f"V5 CDS Composites-{day:%d%b%y}.csv", rows)
    warnings = check(tmp_path, PANEL[:5])
    assert all(f"took the {term}" in warnings for term in ("5Y", "senior", "USD"))
    check(tmp_path, 4 * PANEL[:5], tier="sub", tenor="10y", units="fraction")
    panel = said(read_spreads, tmp_path)[0]
    np.testing.assert_allclose(panel.recovery, 0.4)
    assert panel.match(["Corvo Corp", "8ARD12"]) == {"Corvo Corp": "CORVO", "8ARD12": "ARDEN"}


def test_markit_from_wrds(tmp_path):
    head = (
        "date batch ticker redcode tier currency docclause tenor primarycoupon runningcoupon "
        "parspread convspreard upfront cdsrealrecovery cdsassumedrecovery compositedepth5y"
    )
    rows = [head.split()]
    for tenor, k in [("1Y", 0.5), ("5Y", 1)]:
        rows += long(
            lambda d, n, q, tenor=tenor, k=k: [
                *(f"{d:%Y%m%d}", "EOD", n, "X" + n, "SNRFOR", "USD", "XR14", tenor, "Y", 0.01),
                *(round(k * q / 1e4, 9), round(q / 9e3, 9), -0.02, 0.35, 0.4, 7),
            ]
        )
    path = text(tmp_path / "q1w2e3.csv", rows)
    check(path)
    np.testing.assert_allclose(said(read_spreads, path)[0].recovery, 0.35)


def test_par_and_conventional_spreads_side_by_side(tmp_path):
    rows = long(lambda d, n, q: [f"{d:%F}", n, q + 2, q])
    path = text(tmp_path / "m.csv", [["Date", "Ticker", "ConvSpread", "ParSpread"], *rows])
    assert "`field`" in check(path)
    check(path, PANEL + 2, field="ConvSpread")


def test_a_clause_continues_under_the_2014_definitions(tmp_path):
    rows = long(lambda d, n, q: [f"{d:%F}", n, "CR" if d < DAYS[10] else "CR14", q])
    path = text(tmp_path / "m.csv", [["Date", "Ticker", "DocClause", "Spread5y"], *rows])
    assert "CR14 and CR" in check(path)


def test_refinitiv_data_frame_as_csv(tmp_path):
    rows = long(lambda d, n, q: [f"{n}5YUSAC=R", f"{d:%F}T00:00:00Z", q])
    rows = [[number, *row] for number, row in enumerate(rows)]
    check(text(tmp_path / "r.csv", [["", "Instrument", "Date", "Par Mid Spread"], *rows]))


def test_refinitiv_tick_history(tmp_path):
    rows = long(lambda d, n, q: [f"{n}5YEUAM=R", "Market Price", f"{d:%Y/%m/%d}", q - 2, q + 2])
    path = text(tmp_path / "r.csv", [["#RIC", "Domain", "Trade Date", "Bid", "Ask"], *rows])
    assert "mean of bid and ask" in check(path)


def test_refinitiv_price_history_with_statistics_on_top(tmp_path):
    rows = [["ARDEN5YUSAC=R Price History"], ["Interval: Daily"]]
    rows += [["History Period: 22-Feb-2021 - 02-Apr-2021"], [], ["ARDEN5YUSAC=R Statistics"]]
    rows += [["High", 99.5, stamp(DAYS[3])], ["Low", 70.1, stamp(DAYS[9])], ["Average", 84.2], []]
    rows += [["Exchange Date", "Mid Spread", "Net", "%Chg", "Bid", "Ask"]]
    rows += one("ARDEN", lambda d, q: [stamp(d), q, -0.3, -0.004, q - 2, q + 3])[::-1]
    check(workbook(tmp_path / "Price History_20210405_1012.xlsx", Sheet1=rows), PANEL[["ARDEN"]])


def test_refinitiv_history_with_two_header_rows(tmp_path):
    rows = [["Timestamp", *(f"{name}5YUSAC=R" for name in NAMES)], [None, *["MID_SPREAD"] * 3]]
    check(workbook(tmp_path / "r.xlsx", Sheet1=rows + wide(stamp)[::-1]))


@pytest.mark.parametrize(
    ("file", "head", "date", "cell"),
    [
        ("{} CDS 5 Years USD Historical Data", "Date,Price,Open,High,Low,Change %", "%m/%d/%Y", 0),
        (
            "{} CDS 5 Year USD Bond Yield Historical Data (1)",
            "Date,Price,Open,High,Low,Vol.",
            "%b %d, %Y",
            0,
        ),
        (
            "{} CDS 5 Jahre USD - Historische Daten",
            "Datum,Zuletzt,Eröffn.,Hoch,Tief,+/- %",
            "%d.%m.%Y",
            1,
        ),
        (
            "Datos históricos {} CDS 5 años",
            "Fecha,Último,Apertura,Máximo,Mínimo,% var.",
            "%d.%m.%Y",
            1,
        ),
        (
            "{} - Données Historiques",
            "Date,Dernier,Ouv., Plus Haut,Plus Bas,Variation %",
            "%d/%m/%Y",
            1,
        ),
        ("{} Dados Históricos", "Data,Último,Abertura,Máxima,Mínima,Var%", "%d.%m.%Y", 1),
        (
            "{} CDS 5 Yıllık Geçmiş Verileri",
            "Tarih,Şimdi,Açılış,Yüksek,Düşük,Fark %",
            "%d.%m.%Y",
            1,
        ),
        ("Прошлые данные - {}", "Дата,Цена,Откр.,Макс.,Мин.,Изм. %", "%d.%m.%Y", 1),
        ("{}", "Date,Open,Close,High,Low,Volume", "%Y-%m-%d", 2),
    ],
)
def test_a_websites_file_for_each_name(tmp_path, file, head, date, cell):
    show = comma if cell == 1 else "{:,.2f}".format
    for name in NAMES:
        prices = [1, 0, 2, -2] if cell == 2 else [0, 1, 2, -2]
        rows = [
            [day.strftime(date), *(show(q + step) for step in prices), show(0.5) + "%"]
            for day, q in PANEL[name][::-1].items()
        ]
        rows += [[], [f"Highest:{show(99)}", f"Lowest:{show(70)}", f"Difference:{show(29)}"]]
        path = tmp_path / f"{file.format(name)}.csv"
        text(path, [head.split(","), *rows], encoding="utf-8-sig", quoting=1)
    check(tmp_path)


def test_a_clearing_houses_file(tmp_path):
    rows = long(lambda d, n, q: [f"{d:%m/%d/%Y}", n, "06/20/2026", "SNRFOR", "5Y", 100, 98.2, q])
    head = "Clearing Date,Reference Entity,Maturity Date,Seniority,Tenor,Coupon,Price,Spread (bps)"
    check(text(tmp_path / "ice.txt", [head.split(","), *rows], "|"))


def test_a_statistical_office_with_a_row_for_each_country(tmp_path):
    rows = [
        ["Sovereign CDS, basis points"],
        ["Country", "ISO", *(f"{day:%d/%m/%Y}" for day in DAYS)],
    ]
    rows += [[name, name[:3], *PANEL[name]] for name in NAMES]
    check(text(tmp_path / "s.csv", [*rows, [], ["Source: invented"]]))


def test_columns_px1_to_px10_are_not_guessed(tmp_path):
    rows = long(lambda d, n, q: [f"{d:%F}", n, n + " Inc", q / 2, q])
    path = text(tmp_path / "k.csv", [["Date", "Ticker", "Company", "PX1", "PX5"], *rows])
    with pytest.raises(ValueError, match="`field`"):
        read_spreads(path)
    check(path, field="px5")


def test_pandas_frames_with_several_levels():
    fields = {"PX_LAST": PANEL, "PX_BID": PANEL - 2}
    by_field = pd.concat(fields, axis=1, names=["field", "ticker"])
    for frame in (by_field, by_field.swaplevel(axis=1).sort_index(axis=1)):
        check(frame)
        check(frame.rename_axis(columns=[None, None]))
    stacked = PANEL.rename_axis(index="date", columns="issuer").stack()
    for rows in (stacked, stacked.swaplevel(), stacked.rename_axis([None, None])):
        check(rows)
        check(rows.to_frame("cds"))
        check(rows.reset_index())


def test_a_frame_with_several_levels_saved_by_pandas(tmp_path):
    frame = pd.concat({"5Y": PANEL, "10Y": 2 * PANEL}, axis=1).swaplevel(axis=1).sort_index(axis=1)
    for named in (frame, frame.rename_axis(index="date", columns=["ticker", "tenor"])):
        named.to_csv(tmp_path / "p.csv")
        named.to_excel(tmp_path / "p.xlsx")
        named.to_parquet(tmp_path / "p.parquet")
        for name in ("p.csv", "p.xlsx", "p.parquet"):
            check(tmp_path / name)


@pytest.mark.parametrize("copies", [1, 8])
def test_a_name_without_the_five_year_point_is_named(copies):
    panel = pd.concat([PANEL.add_suffix(f" No{n}") for n in range(copies)], axis=1)
    quotes = panel.rename_axis(index="Date", columns="Ticker").stack()
    curves = pd.DataFrame({"1Y": quotes / 2, "5Y": quotes, "10Y": quotes * 2}).reset_index()
    curves.loc[curves.Ticker == "CORVO No0", "5Y"] = np.nan
    warnings = check(curves, panel.drop(columns="CORVO No0"))
    assert "CORVO No0: left out for having no 5Y" in warnings and "not 1Y, 10Y" in warnings
    with pytest.raises(ValueError, match="set `tenor` to one of 1Y, 10Y"):
        read_spreads(curves.drop(columns="5Y"))


@pytest.mark.parametrize("suffix", ["", " (MID_SPREAD)"])
def test_refinitiv_codes_state_their_tier_and_clause(tmp_path, suffix):
    codes = ("ALDR5YEUSM=R", "ALDR5YEUAM=R", "ALDR5YEUAC=R", "CEDR5YEUAM=R")
    head = ["Timestamp", *(code + suffix for code in codes)]
    path = text(tmp_path / "a.csv", [head, ["2021-01-04", 313.8, 156.9, 160.1, 94.63]])
    for options, quotes in (
        ({}, {"ALDR": 156.9, "CEDR": 94.63}),
        ({"tier": "senior"}, {"ALDR": 156.9, "CEDR": 94.63}),
        ({"tier": "sub"}, {"ALDR": 313.8}),
        ({"clause": "CR"}, {"ALDR": 160.1}),
    ):
        assert said(read_spreads, path, **options)[0].quotes.iloc[0].to_dict() == quotes


@pytest.mark.parametrize("case", [str.upper, str.lower, str.title])
def test_datastream_headers_in_any_case(tmp_path, case):
    names = ("ARDEN SUB MM14 5Y E", "ARDEN SNR MM14 5Y E", "BOREAL SNR CR14 5Y U$")
    head = ["Name", *(case(f"{name} - CDS PREM. MID") for name in names)]
    path = text(tmp_path / "a.csv", [head, ["2021-01-04", 300, 150, 90]])
    quotes = said(read_spreads, path)[0].quotes.iloc[0]
    assert quotes.to_dict() == {case("ARDEN"): 150, case("BOREAL"): 90}
