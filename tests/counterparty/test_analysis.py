"""Collateral, the stressed calibration, and the analyses of the thesis's figures."""

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GaussianHMM
from scipy import stats

from bncredit.counterparty import (
    RateModel,
    analyse_exposure,
    fit_rate_model,
    garman_kohlhagen,
    simulate_exposure,
)
from bncredit.datasets import synthetic_rates
from bncredit.errors import InputError

GBM = RateModel.from_parameters(0.2)
FORWARD = pd.DataFrame(
    [{"issuer": "A", "type": "forward", "notional": 100, "strike": 0.9, "maturity": 1}]
)


@pytest.fixture(autouse=True)
def warned(warned):
    return lambda: "\n".join(map(str, warned))


@pytest.fixture(scope="module")
def crisis():
    """Nine years at 8% volatility, but for 30% from 2012 to 2014."""
    dates = pd.bdate_range("2010-01-01", "2018-12-31")
    sigma = np.where((dates.year >= 2012) & (dates.year <= 2014), 0.3, 0.08) / 261**0.5
    walk = (sigma * np.random.default_rng(0).normal(size=len(dates))).cumsum()
    return pd.Series(np.exp(walk - walk[-1]), dates, name="SYN")


def test_full_collateral_with_no_margin_period_leaves_no_exposure(examples):
    trades = pd.read_csv(examples / "fx-trades.csv").assign(threshold=0, margin_period=0)
    result = simulate_exposure(trades, RateModel.from_parameters(0.2, spot=0.7), scenarios=1000)
    assert (result.profiles[["ee", "pfe"]] == 0).all(axis=None)
    assert (result.portfolio["exposure"] == 0).all()


def test_a_threshold_caps_the_exposure_as_a_call_spread():
    profile = simulate_exposure(FORWARD.assign(threshold=15, margin_period="0d"), GBM).profiles
    low, high = (garman_kohlhagen(1, strike, profile["years"], 0.2) for strike in (0.9, 1.05))
    assert (abs(profile["ee"] - 100 * (low - high)) <= 4 * profile["std_error"] + 1e-9).all()


@pytest.mark.parametrize("period", [10, "2w", "14d", None])
def test_two_way_margin_leaves_the_move_over_the_margin_period(period, warned):
    trades = FORWARD.assign(threshold=0, own_threshold=0, MPoR=period)
    profile = simulate_exposure(trades, GBM).profiles
    exact = 100 * (2 * stats.norm.cdf(0.1 * np.minimum(profile["years"], 14 / 365.25) ** 0.5) - 1)
    assert (abs(profile["ee"] - exact) <= 4 * profile["std_error"] + 1e-9).all()
    assert bool(warned()) == (period is None)


def test_collateral_belongs_to_its_netting_set():
    trades = pd.concat([FORWARD] * 3, ignore_index=True).assign(
        netting_set=["x", "x", "y"], threshold=[None, 0, None], margin_period=[0, None, None]
    )
    ead = simulate_exposure(trades, GBM, scenarios=1000).measures["ead"]
    assert ead.tolist() == [
        0,
        simulate_exposure(FORWARD, GBM, scenarios=1000).measures.at[0, "ead"],
    ]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"threshold": [0, 5]}, "one threshold; got several for A"),
        ({"threshold": -1}, "0 or more"),
        ({"threshold": 0, "margin_period": 0.04}, "whole business days"),
        ({"threshold": 0, "margin_period": "2y"}, "up to a year"),
    ],
)
def test_bad_collateral_terms_are_errors(columns, message):
    with pytest.raises(InputError, match=message):
        simulate_exposure(pd.concat([FORWARD] * 2, ignore_index=True).assign(**columns), GBM)


def test_a_margin_period_takes_the_unit_of_its_header():
    columns = {"MPoR (weeks)": 2}, {"margin_period": "2w"}, {"margin_period": 2}
    weeks, same, days = (
        simulate_exposure(FORWARD.assign(threshold=0, **column), GBM, scenarios=500).measures
        for column in columns
    )
    assert weeks.at[0, "ead"] == pytest.approx(same.at[0, "ead"]) != days.at[0, "ead"]


def test_a_low_alpha_and_a_short_window_are_announced(crisis, warned):
    analyse_exposure(crisis, FORWARD, alpha=1.2, scenarios=1000)
    assert not warned()
    analyse_exposure(crisis, FORWARD, alpha=1.1, window="2y", scenarios=1000)
    assert "floor of 1.2" in warned() and "rests on 2.00 years" in warned()


def test_the_stressed_calibration_finds_the_crisis_and_sets_the_rows(crisis, warned):
    trades = FORWARD.assign(strike=1.0, maturity="2019-12-31")
    result = analyse_exposure(crisis, trades, stressed=True, scenarios=5000)
    _, end, highest = result.windows.loc[result.windows["volatility"].idxmax()]
    assert abs(end - pd.Timestamp("2014-12-31")).days < 30
    assert result.stressed.states.at[1, "volatility"] == pytest.approx(highest)
    assert highest == pytest.approx(0.3, rel=0.06) and result.stressed.spot == 1
    ead = result.exposure.measures.set_index("model")["ead"]
    assert (
        ead["gbm"]
        == analyse_exposure(crisis, trades, scenarios=5000).exposure.measures.at[0, "ead"]
    )
    assert result.exposure.portfolio.at[0, "exposure"] == ead["gbm-stressed"] > ead["gbm"]
    assert "rows are those of gbm-stressed" in warned()


@pytest.mark.parametrize("states", [2, 3])
def test_viterbi_agrees_with_hmmlearn(states):
    model = fit_rate_model(synthetic_rates(700), states=states, starts=2)
    drift, sigma = model.states["drift"].to_numpy(), model.states["volatility"].to_numpy()
    peer = GaussianHMM(states)
    peer.startprob_, peer.transmat_ = model.regimes.to_numpy()[0], model.transition.to_numpy()
    peer.means_ = ((drift - sigma**2 / 2) / model.days_per_year)[:, None]
    peer.covars_ = (sigma**2 / model.days_per_year)[:, None]
    expected = peer.decode(np.diff(np.log(model.rates.to_numpy()))[:, None], algorithm="viterbi")[1]
    assert model.likeliest_path()["state"].tolist() == (expected + 1).tolist()
    assert len(set(expected)) > 1


def test_rolling_criteria_are_those_of_each_window_alone(crisis):
    options = {"states": [1, 2], "starts": 1}
    rates = crisis[:"2013"]
    table = analyse_exposure(
        rates, rolling_criteria=True, recalibrate="1y", **options
    ).rolling_criteria
    assert table["end"].dt.year.tolist() == [2012, 2012, 2013, 2013]
    for end, rows in table.groupby("end"):
        alone = fit_rate_model(rates[:end], window="3y", **options).criteria
        np.testing.assert_allclose(rows[alone.columns], alone)


def test_exposure_against_strike_has_the_closed_form(crisis):
    t = np.array([0, 0.25, 0.5, 0.75, 1])
    result = analyse_exposure(crisis, strikes=[1.05, 0.95], volatility=0.05, times=t[1:])
    (drift, sigma, _), table = result.models[0].states.loc[1], result.by_strike
    assert table["type"].tolist() == ["put", "call"]
    for row in table.itertuples():
        spread = np.sqrt(sigma**2 * t + 0.05**2 * (1 - t))
        ee = garman_kohlhagen(np.exp(drift * t), row.strike, 1, spread, kind=row.type)
        exact = 1.4 * np.maximum.accumulate(ee)[1:].mean()
        assert row.ead == pytest.approx(exact, abs=4 * row.std_error + 1e-12)


@pytest.mark.slow
def test_the_command_writes_each_analysis_as_a_table_and_a_plot(cli, examples, tmp_path):
    cli(
        *("exposure", examples / "fx-rates.csv", "--states", 1, "--states", 2, "--starts", 1),
        *("--stressed", "--by-strike", "--rolling-criteria", "--recalibrate", "2y"),
        *("--scenarios", 2000, "--out", tmp_path),
    )
    for name in ("viterbi", "windows", "rolling-criteria", "strikes"):
        assert len(pd.read_csv(tmp_path / f"{name}.csv")) and (tmp_path / f"{name}.png").exists()
    models = pd.read_csv(tmp_path / "strikes.csv")["model"].unique().tolist()
    assert models == ["hmm-2", "gbm", "hmm-2-stressed"]
