import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from bncredit import workers
from bncredit.datasets import synthetic_banks
from bncredit.errors import InputError
from bncredit.interbank import (
    PDModel,
    analyse_interbank,
    read_banking_system,
    sweep_interbank,
    two_bank_chain,
)
from tests.interbank.plain import merton_pd, small_system

PD, LOANS = 0.01, [[0, 2], [2, 0]]
SMALL = {"scenarios": 3000, "levels": [0.99]}


def both(capital, correlation):
    chain = two_bank_chain(assets=200, capital=capital, pd=PD, impact=1, correlation=correlation)
    return chain.at[7, "both"]


@pytest.mark.parametrize(
    ("capital", "regime", "words"),
    [(1.1, "strong", "would leave it above"), (3, "ordinary", "would enter it below")],
)
def test_two_banks_follow_the_chain_on_both_sides_of_the_regime(capital, regime, words):
    sweep = sweep_interbank(
        small_system(LOANS, capital, pd_=PD),
        sweep_correlation=[0.9, 0.1, 0.5],
        sweep_capital=[0.5, 1, 2],
        discount_rate=0.1,
        scenarios=60_000,
    )
    rows = sweep.risk.query("model == 'contagion' and measure == 'collapse'")
    exact = [both(capital * row.capital, row.correlation) for row in rows.itertuples()]
    assert len(rows) == 9 and (abs(rows["value"] - exact) < 3.5 * rows["std_error"]).all()
    assert sweep.regime == regime and words in sweep.verdict

    edge = optimize.brentq(lambda e: both(e, 0.9) - both(e, 0.1), 1.01, 10) / capital
    value, lower, upper = sweep.critical_capital
    assert lower < value < upper < 1.2 * lower
    assert abs(value - edge) < 0.9 * (upper - lower)  # 3.5 standard errors


@pytest.mark.parametrize("update", ["merton", "linear"])
def test_each_case_is_a_single_run_on_the_same_random_numbers(update):
    banks, _ = synthetic_banks(5)
    banks["pd"] *= 20
    options = {"update": update, "years": 4, "discount_rate": 0.03, "seed": 3}
    sweep = sweep_interbank(banks, sweep_capital=[0.5], **options, **SMALL)
    thin = banks.assign(capital=banks["capital"] / 2)
    alone = analyse_interbank(thin, correlation=0.3, rank=False, **options, **SMALL).risk
    found = sweep.risk.query("correlation == 0.3 and measure != 'collapse'").iloc[:, 2:]
    pd.testing.assert_frame_equal(found.reset_index(drop=True), alone.iloc[:6, :5])


def test_the_error_of_the_change_is_that_of_paired_scenarios():
    system = small_system(LOANS, 2, pd_=0.05)
    low, high = (
        1.0 * (PDModel(system, correlation=rho, scenarios=3000).losses()["contagion"] > 150)
        for rho in (0.1, 0.9)
    )
    row = sweep_interbank(system, **SMALL).regimes.loc[1]
    assert [row["change"], row["std_error"]] == pytest.approx(
        [(high - low).mean(), (high - low).sem()]
    )


def test_workers_change_nothing():
    system, found = small_system(LOANS, 2, pd_=PD), []
    for jobs in (1, 3):
        with workers(jobs):
            found.append(sweep_interbank(system, years=30, scenarios=9000, levels=[0.99]))
    pd.testing.assert_frame_equal(found[0].risk, found[1].risk, check_exact=True)
    pd.testing.assert_frame_equal(found[0].regimes, found[1].regimes, check_exact=True)


def test_without_loans_no_capital_is_strong_even_beside_a_giant():
    sweep = sweep_interbank(small_system([[0, 0], [0, 0]], 2, assets=[900, 100], pd_=PD), **SMALL)
    collapses = sweep.risk.query("measure == 'collapse' and correlation == 0.1")
    assert (abs(collapses["value"] - both(1e2, 0.1)) < 0.005).all()
    assert set(sweep.regimes["regime"]) == {"ordinary"} and "at no capital" in sweep.verdict
    assert np.isnan(sweep.critical_capital).all() and sweep.plot_regimes().axes


def test_no_collapse_gives_no_verdict():
    sweep = sweep_interbank(small_system(LOANS, 2, pd_=1e-9), **SMALL)
    assert sweep.regime == "undecided" and "cannot tell" in sweep.verdict


def test_a_system_that_no_capital_rescues():
    sweep = sweep_interbank(small_system([[0, 190], [190, 0]], 2, pd_=0.05), **SMALL)
    assert sweep.regime == "strong" and "none larger, up to 16" in sweep.verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweep_correlation": [0.3, 0.3]}, "two or more different values"),
        ({"sweep_correlation": [0.3, 50]}, "sweep_correlation must be at least -1 and at most 1"),
        ({"sweep_capital": [0]}, "sweep_capital must be above 0"),
        ({"sweep_capital": []}, "must have a value"),
        ({"sweep_capital": [100]}, "capital of A equals its assets"),
        ({"collapse_share": 50}, "collapse_share must be"),
    ],
)
def test_bad_sweeps_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        sweep_interbank(small_system(LOANS, 2), **options)


@pytest.fixture(scope="module")
def result():
    banks = synthetic_banks(3)[0].assign(pd=[0.01, 0.05, 0.2], interbank_assets=50)
    system = read_banking_system(banks.assign(interbank_liabilities=50), networks=1)
    names = system.banks.index
    matrix = pd.DataFrame([[1, 0.6, -0.2], [0.6, 1, 0], [-0.2, 0, 1]], names, names)
    return analyse_interbank(system, correlation=matrix, **SMALL)


def test_default_correlations_are_equation_19(result):
    found = result.default_correlations.to_numpy()
    for other, p, rho in ((1, 0.05, 0.6), (2, 0.2, -0.2)):
        joint = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(stats.norm.ppf([0.01, p]))
        exact = (joint - 0.01 * p) / np.sqrt(0.01 * 0.99 * p * (1 - p))
        assert found[0, other] == found[other, 0] == pytest.approx(exact, abs=1e-3)
    assert np.diag(found) == pytest.approx(1) and found[1, 2] == pytest.approx(0, abs=1e-12)


def test_the_updates_are_equations_6_and_7(result):
    rows = result.pd_updates.join(result.system.banks, on="bank")
    start, end, inside = (rows.query(f"impact {rule}") for rule in ("== 0", "== 1", "< 1"))
    assets, capital = inside["assets"], inside["capital"]
    plain = merton_pd(assets - inside["impact"] * capital, assets - capital, inside["volatility"])
    assert np.allclose(inside["merton"], plain, rtol=1e-9, atol=0)
    for update in ("merton", "linear"):
        assert np.allclose(start[update], start["pd"]) and np.allclose(end[update], 1)
    assert rows.query("impact == 0.5")["linear"].tolist() == pytest.approx([0.505, 0.525, 0.6])


def test_the_line_through_pd_rank_is_least_squares(result):
    table, banks = result.rank_against_size, result.system.banks
    size = (banks["assets"] * banks["pd"])[table.index]
    line = np.polyval(np.polyfit(size, result.ranking["pd_rank"], 1), size)
    assert np.allclose(table["fitted"], line) and np.allclose(table["assets_x_pd"], size)


def test_like_banks_get_a_level_line():
    table = analyse_interbank(small_system(LOANS, 2, pd_=PD), **SMALL).rank_against_size
    assert np.allclose(table["fitted"], table["pd_rank"].mean())
