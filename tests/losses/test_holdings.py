"""Books as funds and lenders keep them: totals, one issuer under several names, no LGD or PD."""

from pathlib import Path

import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.losses import read_portfolio
from bncredit.losses.internal import notch
from bncredit.tables import reading
from tests.spreads.exports import said

CASES = Path(__file__).parents[1] / "tables" / "cases"
DEFAULTS = {"default_lgd": 0.5, "default_pd": 0.004}


def read(rows, **options):
    table = pd.DataFrame(rows, columns=["issuer", "exposure"])
    book, warnings = said(read_portfolio, table, **DEFAULTS, **options)
    return book.issuers["exposure"].to_dict(), warnings


def mean_loss(book):
    return book.issuers["default_loss"] @ book.issuers["pd"]


def test_a_total_above_its_parts_is_skipped_and_named():
    book, warnings = said(read_portfolio, CASES / "total-first.csv")
    assert mean_loss(book) == pytest.approx(5)
    assert "row 2 ('Total')" in warnings


@pytest.mark.parametrize(
    "rows",
    [
        "Portfolio 100|A 10|B 20|C 30|D 40",
        "A 10|B 20|Gesamtsumme 100|C 30|D 40",
        "Total 100|Total banks 30|A 10|B 20|Total firms 70|C 30|D 40",
        "A 10|B 20|Subtotal 30|C 30|D 40|Subtotal 70|Grand total 100",
        "A 10|Banks Total 10|B 20|C 30|D 40|Firms Total 90",
        "All countries 1000.1|A 100.1|B 199.9|C 300|D 400",  # the parts are rounded
    ],
)
def test_totals_anywhere(rows):
    rows = [(name, float(size)) for name, size in (r.rsplit(" ", 1) for r in rows.split("|"))]
    exposures, warnings = read(rows)
    assert list(exposures) == list("ABCD") and "skipped as a total" in warnings


def test_what_may_be_a_total_is_kept_and_named():
    for name in ("Total SA", "Euro area"):
        exposures, warnings = read([(name, 60), ("A", 10), ("B", 20), ("C", 30)])
        assert name in exposures and f"{name}: read as an issuer" in warnings
    assert read([("Total", 55), ("A", 10), ("B", 20), ("C", 30)])[1] == ""


def test_a_funds_holdings():
    path = CASES / "fund-holdings.csv"
    book, warnings = said(read_portfolio, path, **DEFAULTS)
    assert len(book.issuers) == 5 and "USD CASH: looks like cash" in warnings
    assert "[ALDER BANK CORP; ALDER BANK CORP MTN; ALDER BANK CORP (FXD-FRN) MTN]" in warnings
    with reading(decimal="point"):
        book = said(read_portfolio, path, merge_issuers=True, **DEFAULTS)[0]
    assert book.issuers.loc["ALDER BANK CORP", ["default_loss", "pd"]].tolist() == [1350, 0.004]
    assert book.positions["book_name"].iloc[1] == "ALDER BANK CORP MTN"
    assert (book._file, book._reading) == (path, ({"decimal": "point"},))
    assert book._options == DEFAULTS | {"merge_issuers": True}
    with pytest.raises(InputError, match="Or set `default_lgd`"):
        said(read_portfolio, path)


@pytest.mark.parametrize(
    "other",
    [
        *("X Corporation", "X CORP.", "X Corp 144A", "X CORP RegS", "X CORP/THE", "The X Corp"),
        *("X CORP 4.25% 2031", "X Corp 4 1/4 03/15/31", "X CORP SR UNSECURED 144A", "X, Corp."),
    ],
)
def test_likely_duplicates_merge_in_any_order(other):
    rows = [("X Corp", 1), ("Y Corp", 5), (other, 2)]
    assert "probably one issuer" in read(rows)[1]
    for ordered in (rows, rows[::-1]):
        assert read(ordered, merge_issuers=True)[0] == {"X Corp": 3, "Y Corp": 5}


def test_different_issuers_stay_apart():
    names = ["Rio plc", "Rio Ltd", "Loan 1", "Loan 2", "1.5", "15", "Cash America", "Alder Bank"]
    names += ["Alder Senior Living", "Alder Holdings", "Fund 2030", "Fund 2031", "A-1", "A1"]
    assert read([(name, 1) for name in names], merge_issuers=True) == (dict.fromkeys(names, 1), "")


def test_defaults_fill_only_the_gaps():
    table = pd.DataFrame({"issuer": list("ABCC"), "exposure": 1, "rating": ["BB", "NR", "B", None]})
    book, warnings = said(read_portfolio, table.assign(recovery=[0.3, None, 0.2, 0.2]), **DEFAULTS)
    assert book.issuers["pd"].tolist() == [0.0065, 0.004, 0.0344]
    assert book.issuers["lgd"].tolist() == pytest.approx([0.7, 0.5, 0.8])
    assert "lgd of 0.5 to B" in warnings and "pd of 0.004 to B" in warnings
    with pytest.raises(InputError, match="default_lgd must be at least 0 and at most 1; got 45"):
        read_portfolio(table, default_lgd=45)


def test_a_loan_tape():
    for source in (CASES / "loan-tape.csv", pd.read_csv(CASES / "loan-tape.csv")):
        book, warnings = said(read_portfolio, source)
        assert mean_loss(book) == 25 and "each row is an obligor of its own" in warnings
    both = pd.DataFrame({"Loan ID": [7, 8], "Borrower": "A", "Principal": 9, "EAD EUR m": 1})
    assert said(read_portfolio, both, **DEFAULTS)[0].issuers["exposure"].to_dict() == {"A": 2}


def test_names_in_a_last_column_without_a_header(tmp_path):
    (tmp_path / "book.csv").write_text("exposure,lgd,pd,\n1,0.5,0.01,A\n2,0.5,0.01,B\n")
    assert list(read_portfolio(tmp_path / "book.csv").issuers.index) == ["A", "B"]


@pytest.mark.parametrize(
    ("rating", "given", "named"),
    [
        ("CCC", 0.0003, True),
        ("AA-", 0.03, True),
        ("BBB", 0.17, True),
        ("BB", 0.65, True),
        ("D", 0.01, True),
    ]
    + [("BBB-", 0.004, False), ("B", 0.01, False), ("AAA", 0.0, False), ("7", 0.5, False)],
)
def test_a_pd_is_set_beside_its_rating(rating, given, named):
    table = pd.DataFrame({"issuer": ["A"], "exposure": 1, "lgd": 1, "pd": given, "rating": rating})
    assert (f"({rating} beside {100 * given:g}%)" in said(read_portfolio, table)[1]) == named


def test_ratings_with_an_outlook_a_watch_or_a_suffix():
    pds = read_portfolio(CASES / "rating-outlook.csv").issuers["pd"]
    assert pds.tolist() == [0.0006, 0.0017, 0.0017, 0.0003]
    for rating in (
        *("BBB- (Stable)", "BBB-/Watch Neg/A-3", "Baa3 Negative", "BBB- RWN", "Baa3 (sf)", "BBB-."),
        *(
            "BBB-(EXP)",
            "BBB-, outlook positive",
            "BBB (low) Stb",
            "Baa3 /*-",
            "BBB-/A-3",
            "Baa3-PD",
        ),
        *("BBB- CreditWatch Negative", "Baa3 on review for downgrade", "BBB-e", "BBB- / F3"),
    ):
        assert notch(rating) == "BBB-", rating
    assert [notch(r) for r in ("BB.", "Caa-C", "Ca-C", "Aa1")] == ["BB", "CCC", "CC", "AA+"]
    for rating in ("BBB/BB", "A-1+", "Stable", "ABC", "BB/B"):
        with pytest.raises(InputError, match="rating must be like"):
            notch(rating)


@pytest.mark.parametrize("at", [0, 1, 2])
@pytest.mark.parametrize("name", ["Total", "All Saints"])
def test_a_pd_that_is_the_sum_of_the_others_makes_no_total(name, at):
    rows = [("A", 10, 0.3, 0.01), ("B", 20, 0.3, 0.01)]
    rows.insert(at, (name, 70, 0.6, 0.02))
    table = pd.DataFrame(rows, columns=["issuer", "exposure", "lgd", "pd"])
    assert name in read_portfolio(table).issuers.index
