"""Transition matrices and curves in the forms that users keep them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.losses import read_curves, read_portfolio, read_transitions
from bncredit.losses._expiry import years_left

MATRIX = pd.DataFrame(
    [[0.9, 0.08, 0.016, 0.004], [0.05, 0.85, 0.08, 0.02], [0.0, 0.1, 0.7, 0.2]],
    ["A", "BBB", "CCC"],
    ["A", "BBB", "CCC", "D"],
)
CURVES = pd.DataFrame([[0.03, 0.035], [0.045, 0.05]], ["A", "BBB-"], [0.5, 2.0])


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "table.csv").write_text(text.replace("|", "\n"))
        return path

    return write


def said(warned):
    return " ".join(map(str, warned))


@pytest.mark.parametrize(
    "text",
    [
        ",A,BBB,CCC,D|A,.9,.08,.016,.004|BBB,.05,.85,.08,.02|CCC,0,.1,.7,.2|D,0,0,0,1",
        "In %||From,A,Baa,Caa-C,Default|One year|A,90,8,1.6,0.4|Baa,5,85,8,2|Caa-C,-,10,70,20",
        "x;D;CCC/C;BBB;A;Total|CCC/C;20%;70%;10%;;100%|A;0,4%;1,6%;8%;90%;100%|BBB;2%;8%;85%;5%;100%",
        ",A2,A3,Baa2,Caa2,SD,D|A2,90,0,8,1.6,.1,.3|A3,0,0,0,0,0,0|Baa2,5,0,85,8,1,1|Caa2,0,0,10,70,5,15",
    ],
)
def test_a_matrix_reads_the_same_in_every_form(file, text, warned):
    matrix = read_transitions(file(text))
    pd.testing.assert_frame_equal(matrix, MATRIX, check_names=False)
    pd.testing.assert_frame_equal(read_transitions(matrix), matrix)
    assert not warned


def test_withdrawn_ratings_are_spread_in_proportion(warned):
    kept = np.array([0.95, 0.9, 0.8])
    matrix = read_transitions(MATRIX.mul(kept, axis=0).assign(WR=1 - kept, Issuers=[30, 20, 10]))
    pd.testing.assert_frame_equal(matrix, MATRIX, check_names=False)
    assert "withdrawn ratings, up to 20.0%" in said(warned) and "'Issuers'" in said(warned)


def test_rounding_goes_to_the_unchanged_rating(warned):
    rounded = MATRIX.copy()
    rounded.loc["BBB", "BBB"] -= 0.001
    pd.testing.assert_frame_equal(read_transitions(rounded), MATRIX, check_names=False)
    assert "99.90% for BBB" in said(warned)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (MATRIX.replace(0.85, 0.84), "must sum to one.*99.00% for BBB"),
        (MATRIX.replace({0.0: -0.1, 0.7: 0.8}), "row CCC has a negative"),
        (MATRIX.drop(columns="D"), "a column D or Default"),
        (MATRIX.reindex(MATRIX.columns).fillna({"D": 1}).T, "transpose it"),
        (pd.concat([MATRIX, MATRIX]), "A, BBB, CCC twice"),
        (MATRIX.rename(index={"A": "AA"}), "a row but no column for AA"),
        (pd.DataFrame({"B": 0.95, "D": 0.05}, ["B"]), "at least two ratings"),
        (CURVES, "must have ratings"),
    ],
)
def test_a_bad_matrix_is_refused_by_name(table, message):
    with pytest.raises(InputError, match=message):
        read_transitions(table)


def test_the_real_matrices(market_data):
    titled = read_transitions(market_data / "data/ratings/with-title-rows.csv")
    notched = read_transitions(market_data / "data/ratings/with-empty-notches.xlsx")
    assert titled.loc["CCC", ["B", "D"]].tolist() == pytest.approx([0.1569, 0.31215])
    assert notched.columns.tolist() == ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
    assert notched.to_numpy() == pytest.approx(titled.to_numpy(), abs=0.002)  # one study, twice


@pytest.mark.parametrize(
    "text",
    [
        "rating,0.5,2|A,0.03,0.035|BBB-,0.045,0.05",
        "Forward zero rates in per cent|,Year 2,6M|Baa3,5,4.5|A2,3.5,3",
        "Tenor (months),A,BBB-|6,3%,4.5%|24,3.5%,5%",
        "Rates in bp|tenor,A,BBB-|6m,300,450|2y,350,500",
        "rating,tenor,yield (bp)|A,6m,300|A,2y,350|BBB-,6m,450|BBB-,2y,500",
        ",rating,X0.5,X2|0,A,0.03,0.035|1,BBB-,0.045,0.05",
    ],
)
def test_curves_read_the_same_in_every_form(file, text, warned):
    curves = read_curves(file(text))
    pd.testing.assert_frame_equal(curves, CURVES, check_names=False)
    pd.testing.assert_frame_equal(read_curves(curves), curves)
    assert not warned


@pytest.mark.parametrize(
    "text",
    ["rating,rate|A,3%|B,7%", "A,0.03|B,0.07", "A,B|0.03,0.07", "grade,spread_bp|A,300|B,700"],
)
def test_a_curve_may_be_one_number(file, text):
    assert read_curves(file(text))["rate"].to_dict() == pytest.approx({"A": 0.03, "B": 0.07})


def test_no_rate_is_guessed_or_filled_in_silence(file, warned):
    curves = read_curves(file("rating,1,2,3|Swap,1,1,1|A,3,,4|B,7,8,9"))
    assert curves.loc["B"].tolist() == pytest.approx([0.07, 0.08, 0.09])
    for part in ("read as per cent", "interpolated for A", "not being a rating: 'Swap'"):
        assert part in said(warned)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rating,rate|A,120|B,450", "with their unit"),
        ("rating,bid,ask|A,3%,4%|B,7%,8%", "'bid', 'ask'"),
        ("rating,rate|A,3%|A2,4%|B,7%", "two rates at one tenor for A"),
        (",A,B,D|A,.9,.1,0|B,.1,.8,.1", "must have rates by rating"),
    ],
)
def test_bad_curves_are_refused(file, text, message):
    with pytest.raises(InputError, match=message):
        read_curves(file(text))


@pytest.mark.parametrize(("case", "days"), [("thousands-beside-text", 1095), ("end-date", 3684)])
def test_maturities_beside_text_and_under_other_headers(case, days):
    book = read_portfolio(Path(__file__).parents[1] / f"tables/cases/{case}.csv", uses="maturity")
    years = years_left("book", book, pd.Timestamp("2020-01-01"))
    assert years == pytest.approx([np.inf, days / 365.25])
