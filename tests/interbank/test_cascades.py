import numpy as np
import pytest

from bncredit.errors import ConvergenceError, InputError
from bncredit.interbank import analyse_interbank, debt_rank, furfine_cascade
from tests.interbank.plain import small_system

# B lends to A, C to B and D to C. At an LGD of a half they lose 15, 12 and 10.
LINE = [[0, 0, 0, 0], [30, 0, 0, 0], [0, 24, 0, 0], [0, 0, 20, 0]]


def test_furfine_stops_at_the_bank_whose_capital_just_holds():
    cascade = furfine_cascade(small_system(LINE, 10), "a")
    assert cascade.banks["defaulted"].tolist() == [1, 1, 1, 0]
    assert cascade.loss == 300


def test_furfine_ignores_a_shock_short_of_default_but_adds_it_to_losses():
    system = small_system(LINE, 10)
    assert furfine_cascade(system, {"A": 0.99}).loss == 0
    assert furfine_cascade(system, {"C": 1, "D": 0.01}).loss == 200


def test_debt_rank_of_a_stable_network_solves_the_linear_system():
    loans = np.random.default_rng(0).uniform(0, 4, (5, 5)) * (1 - np.eye(5))
    capital, lgd = np.array([8, 9, 10, 11, 12]), np.array([0.3, 0.4, 0.5, 0.6, 0.7])
    system = small_system(loans, capital, lgd=lgd)
    exact = np.linalg.solve(np.eye(5) - loans * lgd / capital[:, None], np.full(5, 0.05))
    cascade = debt_rank(system, 0.05)
    assert system.leverage < 1
    assert cascade.banks["distress"].to_numpy() == pytest.approx(exact, rel=1e-10)
    assert cascade.loss == pytest.approx(exact @ capital)


def test_debt_rank_of_an_unstable_pair_turns_any_shock_into_defaults():
    system = small_system([[0, 22], [22, 0]], 10)
    assert system.leverage == pytest.approx(1.1)
    assert debt_rank(system, {"A": 1e-18}).banks["defaulted"].tolist() == [1, 1]


def test_debt_rank_that_never_settles_is_an_error(monkeypatch):
    monkeypatch.setattr("bncredit.interbank._cascades.MOST_ROUNDS", 500)
    with pytest.raises(ConvergenceError, match="did not settle"):
        debt_rank(small_system([[0, 20], [20, 0]], 10), {"A": 1e-9})


def test_the_ranking_counts_only_the_other_banks():
    result = analyse_interbank(small_system(LINE, [10, 10, 10, 20]), scenarios=2000, levels=[0.9])
    ranking = result.ranking.sort_index()
    assert ranking["furfine_defaults"].tolist() == [2, 1, 0, 0]
    assert ranking["furfine_loss"].tolist() == [200, 100, 0, 0]
    assert ranking["debt_rank"].tolist() == [30, 20, 10, 0]


def test_the_plot_has_a_bar_for_each_shock_and_distress():
    assert len(debt_rank(small_system(LINE, 10), "B").plot().axes[0].patches) == 8


@pytest.mark.parametrize("shock", [1.5, {"A": -0.1}, "Z", None])
def test_bad_shocks_are_errors(shock):
    with pytest.raises(InputError, match="shock|unknown bank"):
        debt_rank(small_system(LINE, 10), shock)
