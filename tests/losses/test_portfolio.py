import pandas as pd
import pytest

from bncredit.errors import DataWarning, InputError
from bncredit.losses import rating_pd, read_loadings, read_portfolio


@pytest.fixture
def read(tmp_path):
    def from_text(*lines, reader=read_portfolio):
        path = tmp_path / "table.csv"
        path.write_text("\n".join(lines), encoding="utf-8")
        return reader(path)

    return from_text


@pytest.mark.parametrize(
    ("ratings", "corporate", "sovereign"),
    [
        (["AAA", "Aaa", "AA-", "Aa2"], 0.0003, 0.0003),
        (["A", "a+", "A3", "A (low)"], 0.0006, 0.0003),
        (["BBB-", "BBB\u2212", "Baa3", " bbb + ", "BBB- *-", "(P)Baa1", "BBBu"], 0.0017, 0.0003),
        (["BB", "Ba1"], 0.0065, 0.0049),
        (["B-", "B3"], 0.0344, 0.0282),
        (["CCC+", "Caa2", "CC", "Ca", "C", "CCC/C"], 0.2663, 0.4156),
    ],
)
def test_ratings(ratings, corporate, sovereign):
    assert {rating_pd(rating) for rating in ratings} == {corporate}
    assert {rating_pd(rating, sovereign=True) for rating in ratings} == {sovereign}


def test_a_spreadsheets_portfolio(read):
    book = read(
        "Obligor;EAD;Recovery Rate;Credit Rating;PD;Sovereign;Industry;Desk",
        "Ruritania;1.000.000,00;40%;Ba1;;;Government;Rates",
        "Acme  Bank;300.000,50;25%;BB+;;RURITANIA;Financial;Credit",
        "ACME BANK ;-100.000,50;50%;Ba2;;;;Credit",
        "Widget;50.000,00;40%;NR;1,5%;acme bank;Industrial;Credit",
    )
    issuers = book.issuers
    assert issuers.index.tolist() == ["Ruritania", "Acme Bank", "Widget"]
    assert issuers["pd"].tolist() == [0.0049, 0.0065, 0.015]
    assert issuers["exposure"].tolist() == [1_000_000, 200_000, 50_000]
    assert issuers.at["Acme Bank", "default_loss"] == 0.75 * 300_000.5 - 0.5 * 100_000.5
    assert book.sources == ["Ruritania", "Acme Bank"] and len(book.positions) == 4
    assert issuers["Desk"].tolist() == ["Rates", "Credit", "Credit"]

    renamed = book.rename({"Acme Bank": "ACME"})
    assert (
        renamed.issuers.at["Widget", "sovereign"] == renamed.positions["issuer"].iloc[2] == "ACME"
    )
    with pytest.raises(InputError, match="Acme Bank, Widget would share a name"):
        book.rename({"Acme Bank": "Widget"})


def test_an_american_spreadsheets_numbers(read):
    book = read("Name,Notional,LGD,PD (%)", 'A,"1,000,000",45%,0.3', 'B,"(250,000)",60 %,1.2')
    assert book.issuers["default_loss"].tolist() == [450_000, -150_000]
    assert book.issuers["pd"].tolist() == pytest.approx([0.003, 0.012])


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("soverign", ("", "A"), "'soverign' is not used; rename it if it is the sovereign"),
        ("recovery", ("0.4", "0.6"), "do not add up to 1 for B, so lgd is used"),
        ("Parent", ("", "A"), "unless `parent_from` names it, as an option of `run`"),
        ("Currency", ("EUR", "USD"), "'Currency' has EUR, USD"),
    ],
)
def test_columns_that_may_mislead_are_named(read, header, cells, message):
    rows = (f"{name},1,0.6,0.01,{cell}" for name, cell in zip("AB", cells, strict=True))
    with pytest.warns(DataWarning, match=message):
        read(f"issuer,exposure,lgd,pd,{header}", *rows)


def test_a_missing_column_is_named(read):
    with pytest.raises(InputError, match="a column pd or rating; got issuer, exposure, lgd"):
        read("issuer,exposure,lgd", "A,1,0.6")


def test_guesses_are_announced(read):
    with pytest.warns(DataWarning) as caught:
        book = read("issuer,exposure,lgd,rating,sovereign", "S,1,0.6,BB,S", "A,1,0.6,BB,S")
    assert book.issuers["pd"].tolist() == [0.0049, 0.0065]
    own, scale = (str(warning.message) for warning in caught)
    assert "read as blank for S" in own and "S: rating read on the sovereign scale" in scale


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["A,1,0.6,3.44,,"], r"pd must be between 0 and 1.*got 3.44 for A \(row 2\)"),
        (["A,1,0.6,-0.1,,"], "pd must be between 0 and 1"),
        (["A,1,60,0.01,,"], "lgd must be between 0 and 1"),
        (["A,1,,0.01,,"], "needs an lgd or a recovery"),
        (["A,,0.6,0.01,,", "B,1,0.6,0.01,,"], "exposure must be a number; got a blank for A"),
        (["A,1,0.6,0.01,,", ",1,0.6,0.01,,"], "issuer must not be blank; got a blank for row 3"),
        (["A,1,0.6,,,"], "needs a pd or a rating; got a blank for A"),
        (["A,1,0.6,,Z9,"], r"A \(row 2\): rating must be like BBB- or Baa3; got 'Z9'"),
        (["A,1,0.6,,SD,"], "is a default"),
        (["A,1,0.6,0.01,,", "a,1,0.6,0.02,,"], "one pd; got 0.01, 0.02 for A"),
        (["A,1,0.6,,BB,", "A,1,0.6,,B,"], "one letter grade"),
        (["A,1,0.6,0.01,,Narnia"], "'Narnia'.*add a row for it with exposure 0"),
        (["ITALY,1,0.6,0.01,,", "A,1,0.6,0.01,,ITALLY"], "did you mean 'ITALY'"),
        (["C,1,1,0.1,,A", "A,1,1,0.1,,B", "B,1,1,0.1,,A"], "cycle; got A -> B -> A"),
    ],
)
def test_bad_portfolios(read, rows, message):
    with pytest.raises(InputError, match=message):
        read("issuer,exposure,lgd,pd,rating,sovereign", *rows)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("beta", 1, "below 1"), ("gamma", 1.5, "between 0 and 1"), ("lgd_std", 0.5, "below sqrt")],
)
def test_bad_optional_columns(column, value, message):
    table = pd.DataFrame({"issuer": ["A"], "exposure": 1, "lgd": 0.6, "pd": 0.01, column: value})
    with pytest.raises(InputError, match=f"{column} must be {message}"):
        read_portfolio(table)


def test_loadings(read):
    model = read("Name,world,banks", "A,0.3,0.4", "B,0.6,0", reader=read_loadings)
    assert model.correlation().at["A", "B"] == pytest.approx(0.18)
    with pytest.raises(InputError, match="not so for B"):
        read("Name,world,banks", "A,0.3,0.4", "B,0.6,", reader=read_loadings)


_FOUR = ("A,100,0.6,0.01", "B,250,0.6,0.01", "C,300,0.6,0.01", "D,50,0.6,0.01")


@pytest.mark.parametrize("label", ["Portfolio", "TOTAL (4 names)", "All issuers", ""])
def test_a_last_row_that_adds_up_is_a_total(read, label):
    with pytest.warns(DataWarning, match="skipped as a total"):
        book = read("issuer,exposure,lgd,pd", *_FOUR, f"{label},700,0.6,0.01")
    assert list(book.issuers.index) == list("ABCD")


@pytest.mark.parametrize("name", ["Total", "Total SA"])
def test_a_company_called_total_stays_beside_a_column_of_zeros(read, name):
    rows = [f"{row},0" for row in (*_FOUR, f"{name},90,0.6,0.01")]
    assert name in read("issuer,exposure,lgd,pd,collateral", *rows).issuers.index


def test_a_subtotal_among_the_rows_is_pointed_out(read):
    with pytest.warns(DataWarning, match="Banks Total: read as an issuer"):
        read("issuer,exposure,lgd,pd", *_FOUR[:2], "Banks Total,350,0.6,0.01", *_FOUR[2:])


def test_headers_of_a_risk_system(read):
    head = "Counterparty Name,EAD EUR m,LGD in %,Default Prob,Parent Sovereign"
    book = read(head, "A,2,60,0.01,", "B,3,45,0.02,A")
    assert list(book.issuers.loc["B", ["exposure", "lgd", "pd", "sovereign"]]) == [
        3,
        0.45,
        0.02,
        "A",
    ]


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [
        ("Home Sovereign", "A", "if it is the sovereign"),
        ("Long/Short", "Short", "B counts as long"),
    ],
)
def test_an_unused_column_that_would_change_the_losses(read, header, cell, message):
    with pytest.warns(DataWarning, match=message):
        read(f"issuer,exposure,lgd,pd,{header}", f"{_FOUR[0]},", f"{_FOUR[1]},{cell}")
