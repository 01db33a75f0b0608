import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import minimize
from scipy.special import xlogy

from bncredit.datasets import synthetic_banks
from bncredit.errors import (
    AdjustmentWarning,
    ConvergenceError,
    DataWarning,
    InputError,
    ReliabilityWarning,
)
from bncredit.interbank import analyse_interbank, read_banking_system
from bncredit.interbank._system import maximum_entropy_network, sparse_network

BANKS, LOANS = synthetic_banks()


def totals(claims, debts):
    names = list("ABCD")[: len(claims)]
    columns = {"bank": names, "interbank_assets": claims, "interbank_liabilities": debts}
    return pd.DataFrame(columns).assign(assets=100, capital=5, pd=0.01, lgd=0.5)


@settings(max_examples=60)
@given(
    st.integers(2, 6).flatmap(lambda n: arrays(int, (n, n), elements=st.integers(0, 50))),
    st.sampled_from([0, 1, 5]),
    st.sampled_from([0.07, 1]),
)
def test_both_methods_meet_any_feasible_totals(matrix, attraction, share):
    np.fill_diagonal(matrix, 0)
    claims, debts = matrix.sum(axis=1).astype(float), matrix.sum(axis=0).astype(float)
    sparse = sparse_network(claims, debts, attraction, share, np.random.default_rng(0))
    for found in (sparse, maximum_entropy_network(claims, debts)):
        assert found.min() >= 0 and not np.diag(found).any()
        assert found.sum(axis=1) == pytest.approx(claims, abs=1e-6)
        assert found.sum(axis=0) == pytest.approx(debts, abs=1e-6)


def test_maximum_entropy_equals_a_general_optimiser():
    claims, debts, off = np.array([5.0, 3, 1, 1]), np.array([2.0, 2, 4, 2]), ~np.eye(4, dtype=bool)

    def gaps(cells):
        matrix = np.zeros((4, 4))
        matrix[off] = cells
        return np.append(matrix.sum(axis=1) - claims, (matrix.sum(axis=0) - debts)[1:])

    best = minimize(
        lambda cells: xlogy(cells, cells).sum(),
        np.ones(12),
        bounds=[(1e-9, None)] * 12,
        constraints={"type": "eq", "fun": gaps},
        tol=1e-12,
    )
    system = read_banking_system(totals(claims, debts), reconstruction="maximum-entropy")
    assert system.networks[0].to_numpy()[off] == pytest.approx(best.x, abs=1e-4)


def test_maximum_entropy_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr("bncredit.interbank._system.MOST_SWEEPS", 100)
    with pytest.raises(ConvergenceError, match="party to almost every loan"):
        read_banking_system(
            totals([10, 5, 5.001], [10, 5.001, 5]), reconstruction="maximum-entropy"
        )


def test_a_sparse_ensemble_does_without_a_comparison_that_fails(monkeypatch):
    monkeypatch.setattr("bncredit.interbank._system.MOST_SWEEPS", 100)
    with pytest.warns(ReliabilityWarning, match="left out the comparison"):
        banks = totals([10, 5, 5.001], [10, 5.001, 5])
        result = analyse_interbank(banks, scenarios=500, levels=[0.9])
        titles = [ax.get_title() for ax in result.system.plot().axes]
    assert "maximum_entropy" not in result.summary() and "Maximum entropy" not in titles


@pytest.mark.parametrize(("attraction", "chance"), [(0, 0.5), (1, 0.75), (2, 0.9)])
def test_the_smallest_borrower_picks_lenders_by_a_power_of_their_claims(attraction, chance):
    claims, debts, rng = (
        np.array([30.0, 10, 0, 0]),
        np.array([0.0, 0, 39, 1]),
        np.random.default_rng(0),
    )
    picks = [sparse_network(claims, debts, attraction, 1, rng)[0, 3] for _ in range(1000)]
    assert np.mean(picks) == pytest.approx(chance, abs=0.045)


def test_an_ensemble_is_seeded_varied_and_sparser_with_larger_loans():
    first, again = (read_banking_system(BANKS, networks=2, seed=3).networks for _ in range(2))
    assert first[0].equals(again[0]) and not first[0].equals(first[1])
    coarse = read_banking_system(BANKS, networks=1, loan_share=0.5).networks[0]
    assert np.count_nonzero(coarse > 0) < np.count_nonzero(first[0] > 0) < 12 * 11


@pytest.mark.parametrize(("balance", "lent"), [("shrink", 30), ("grow", 60)])
def test_unbalanced_totals_are_scaled_and_announced(balance, lent):
    with pytest.warns(AdjustmentWarning, match="sum to 30 and .* sum to 60.*difference of 30"):
        summary = read_banking_system(totals([10] * 3, [10, 20, 30]), balance=balance).summary()
    assert summary["lent"].tolist() == pytest.approx([lent / 3] * 3)
    assert summary["borrowed"].tolist() == pytest.approx(lent * np.array([1, 2, 3]) / 6)


def test_both_directions_give_the_same_network_in_any_order():
    lend = read_banking_system(BANKS, LOANS, direction="rows-lend")
    owe = read_banking_system(BANKS, LOANS.T.iloc[::-1], direction="rows-owe")
    assert lend.networks[0].equals(owe.networks[0])
    assert lend.summary()["lent"].tolist() == BANKS["interbank_assets"].tolist()


@pytest.mark.parametrize(
    ("loans", "message"),
    [
        (LOANS.T, "far better as rows-owe"),
        (LOANS / 100, "sums to 1.0%"),
        (LOANS[LOANS > 0], "blank cells"),
    ],
)
def test_a_doubtful_matrix_is_announced(loans, message):
    with pytest.warns(DataWarning, match=message):
        read_banking_system(BANKS, loans, direction="rows-lend")


def test_missing_pds_come_from_the_rating_then_the_default_then_a_warning():
    banks = totals([1] * 3, [1] * 3).assign(pd=[0.02, None, None], rating=["AAA", "BB+", None])
    assert read_banking_system(banks, default_pd=0.3).banks["pd"].tolist() == [0.02, 0.0065, 0.3]
    with pytest.warns(DataWarning, match="no pd is given for C, so 0.001"):
        assert read_banking_system(banks).banks.at["C", "pd"] == 0.001


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"pd": [0.1, 1.2, 0.1]}, {}, "pd must be between 0 and 1.*1.2 for B"),
        ({"lgd": 60}, {}, "lgd must be between 0 and 1"),
        ({"capital": [5, 0, 100]}, {}, "capital must be .*0 for B, 100 for C"),
        ({"assets": [100, None, 100]}, {}, "a blank for B"),
        ({"bank": ["A", "a", "C"]}, {}, "several for a"),
        ({"interbank_assets": [1, 1, 101]}, {}, "from 0 to assets; got 101 for C"),
        ({"interbank_assets": [1, None, 1]}, {}, "every bank needs interbank_assets"),
        ({"interbank_assets": 0}, {}, "no network to reconstruct"),
        (
            {"interbank_assets": [2.5, 0.25, 0.25]},
            {},
            "A lends 2.5, but the other banks borrow only 2",
        ),
        ({"interbank_assets": 2}, {"balance": "error"}, "Make them equal"),
        ({}, {"direction": "rows-owe"}, "none is given"),
    ],
)
def test_bad_balance_sheets_are_errors(changes, options, message):
    with pytest.raises(InputError, match=message):
        read_banking_system(totals([1] * 3, [1] * 3).assign(**changes), **options)


@pytest.mark.parametrize(
    ("loans", "direction", "message"),
    [
        (LOANS, None, "direction must be given"),
        (LOANS, "up", "direction must be one of"),
        (-LOANS, "rows-lend", "at least 0"),
        (LOANS + 1, "rows-lend", "to itself must be 0"),
        (LOANS.iloc[1:, 1:], "rows-lend", "missing are Bank 01"),
        (LOANS * 1000, "rows-lend", "must not exceed its assets"),
    ],
)
def test_bad_matrices_are_errors(loans, direction, message):
    with pytest.raises(InputError, match=message):
        read_banking_system(BANKS.drop(columns="interbank_assets"), loans, direction=direction)
