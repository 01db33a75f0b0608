import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bncredit.counterparty import (
    RateModel,
    analyse_exposure,
    fit_rate_model,
    garman_kohlhagen,
    read_rates,
    simulate_exposure,
)
from bncredit.datasets import ecb_rates, synthetic_rates
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.losses import read_portfolio

GBM = RateModel.from_parameters(0.25, drift=0.04)
STILL = RateModel.from_parameters(0.001)


def book(*rows, **columns):
    table = pd.DataFrame(rows, columns=["issuer", "type", "notional", "strike", "maturity"])
    return table.assign(**columns)


CALL = book(("A", "call", 1000, 1.1, 1))


@pytest.mark.parametrize(("kind", "sign"), [("call", 1), ("put", -1)])
def test_garman_kohlhagen_is_the_discounted_expected_payoff(kind, sign):
    rate = stats.lognorm(0.12 * 0.5**0.5, scale=1.56 * np.exp((0.06 - 0.08 - 0.12**2 / 2) * 0.5))
    bounds = {"lb": 1.6, "ub": 5} if kind == "call" else {"lb": 0.5, "ub": 1.6}
    exact = np.exp(-0.03) * rate.expect(lambda s: sign * (s - 1.6), **bounds)
    found = garman_kohlhagen(1.56, 1.6, 0.5, 0.12, kind=kind, domestic_rate=0.06, foreign_rate=0.08)
    assert found == pytest.approx(exact)


def test_parity_holds_down_to_expiry_and_no_volatility():
    terms = ([0.8, 1, 1.3], 1, [[0], [2], [2]], [[0.2], [0], [0.2]])
    call, put, forward = (
        garman_kohlhagen(*terms, kind=kind, domestic_rate=0.03)
        for kind in ("call", "put", "forward")
    )
    assert call - put == pytest.approx(forward)
    assert call[0] == pytest.approx([0, 0, 0.3])
    with pytest.raises(InputError, match="maturity must be finite and at least 0"):
        garman_kohlhagen(1, 1, -1, 0.1)


def test_a_call_under_gbm_has_the_closed_form_profile():
    result = simulate_exposure(CALL, GBM)
    profile, (measures,) = result.profiles, result.measures.itertuples()
    t = profile["years"].to_numpy()
    # The value at t, averaged over the rate at t, is a call with the two variances added.
    exact = 1000 * garman_kohlhagen(
        np.exp(0.04 * t), 1.1, 1, np.sqrt(0.25**2 * t + 0.15**2 * (1 - t))
    )
    assert len(t) == 10
    assert (abs(profile["ee"] - exact) <= 3.5 * profile["std_error"] + 1e-9).all()
    assert measures.ead == pytest.approx(1.4 * np.diff(t) @ exact[1:], abs=3 * measures.std_error)
    top = stats.lognorm.ppf(0.95, 0.25, scale=np.exp(0.04 - 0.25**2 / 2))
    assert profile["pfe"].iloc[-1] == pytest.approx(1000 * (top - 1.1), rel=0.02)


def test_the_standard_error_is_the_spread_between_seeds():
    runs = pd.concat(
        simulate_exposure(CALL, GBM, scenarios=2000, seed=n).measures for n in range(40)
    )
    assert runs["ead"].std() == pytest.approx(runs["std_error"].mean(), rel=0.3)


def test_effective_ee_holds_its_peak_for_the_first_year_only():
    trades = book(("A", "forward", 100, 0.5, "6m"), ("A", "forward", 20, 0.5, "2y"))
    result = simulate_exposure(trades, STILL, alpha=1.2, scenarios=100)
    profile = result.profiles.set_index("years")
    assert profile.loc[[0.5, 0.75, 1.25, 2], "ee"].tolist() == pytest.approx(
        [60, 10, 10, 10], rel=1e-3
    )
    assert profile.loc[[1, 1.25], "effective_ee"].tolist() == pytest.approx([60, 10], rel=1e-3)
    found = result.measures.loc[0, ["current", "epe", "effective_epe", "ead"]].tolist()
    assert found == pytest.approx([60, 35, 60, 72], rel=1e-3)


def test_a_short_trade_is_averaged_over_its_own_life():
    measures = simulate_exposure(
        book(("A", "forward", 100, 0.5, 0.1)), STILL, scenarios=100
    ).measures
    assert measures.at[0, "epe"] == pytest.approx(50, rel=1e-3)


def test_trades_offset_only_within_a_netting_set():
    trades = book(
        ("A", "forward", 100, 0.5, 1), ("a ", "forward", -60, 0.5, 1), ("B", "call", -5, 1, 1)
    )
    for sets, exposure in ((None, 20), (["x", "y", "x"], 50)):
        result = simulate_exposure(trades.assign(netting_set=sets), STILL, alpha=1, scenarios=100)
        assert result.portfolio["issuer"].tolist() == ["A", "B"]
        assert result.portfolio["exposure"].tolist() == pytest.approx([exposure, 0], rel=1e-3)


def test_a_side_column_sets_the_sign():
    trades = book(("A", "forward", 100, 0.5, 1), ("A", "forward", 60, 0.5, 1), side=["Buy", "Sell"])
    assert simulate_exposure(trades, STILL, scenarios=100).measures.at[0, "current"] == 20


def test_named_models_share_their_random_numbers():
    ead = simulate_exposure(CALL, {"a": GBM, "b": GBM}, scenarios=1000).measures.set_index("model")[
        "ead"
    ]
    assert ead["a"] == ead["b"] > 0
    with pytest.raises(InputError, match="mapping from name to model; got gbm, gbm"):
        simulate_exposure(CALL, [GBM, GBM])


def test_a_maturity_can_be_a_date():
    model = fit_rate_model(synthetic_rates(366)[:"2015-12-31"])
    result = simulate_exposure(book(("A", "call", 1, 0.9, "2016-07-01")), model, scenarios=1000)
    assert result.profiles["years"].max() == pytest.approx(183 / 365.25)


def test_doubtful_results_are_announced():
    with pytest.warns(DataWarning, match="in GBP, but the rate is SYN"):
        simulate_exposure(CALL.assign(currency="GBP"), fit_rate_model(synthetic_rates(100)))
    with pytest.warns(DataWarning, match="may need inverting"):
        simulate_exposure(CALL.assign(strike=0.014), GBM, scenarios=100)
    with pytest.warns(ReliabilityWarning, match="exceeds 10% for A"):
        simulate_exposure(CALL.assign(strike=1.6), GBM, scenarios=200)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"type": ["call", "swap"]}, "type must be one of call, put, forward; got swap in row"),
        ({"strike": [1, 0]}, "strike must be above 0"),
        ({"notional": [1, None]}, "got a blank"),
        ({"maturity": ["1y", "soon"]}, "maturity must lie ahead.*got soon"),
        ({"maturity": [1, -1]}, "maturity must lie ahead"),
        ({"maturity": [1, 90]}, "such as 90d"),
        ({"side": ["buy", "hold"]}, "side must be buy or sell"),
        ({"volatility": 15}, "not 15"),
        ({"currency": ["USD", "GBP"]}, "one modelled rate"),
        ({"pd": [0.1, 0.2]}, "must have one pd; got several for A"),
    ],
)
def test_bad_trades_are_errors(changes, message):
    with pytest.raises(InputError, match=message):
        simulate_exposure(pd.concat([CALL, CALL], ignore_index=True).assign(**changes), GBM)


def test_rouble_calls_on_the_ecb_rates():
    pytest.importorskip("currency_converter")
    rates = read_rates(
        ecb_rates(), currency="RUB", invert=True, start="2013-01-01", end="2015-12-31"
    )
    models = [replace(fit_rate_model(rates, states=n), spot=0.01263) for n in (1, 2)]
    trades = book(("near", "call", 1e8, 0.014, 1), ("far", "call", 1e8, 0.020, 1))
    found = simulate_exposure(trades, models).measures.set_index(["model", "issuer"])
    # An independent calculation on these rates gave 29,108 and 202. The thesis has 29,508 and 286.
    assert found.at[("gbm", "near"), "effective_epe"] == pytest.approx(29_108, abs=1)
    far = found.loc[("gbm", "far")]
    assert far["ead"] == pytest.approx(1.4 * 202, abs=3 * far["std_error"])
    assert found.at[("hmm-2", "far"), "ead"] > 2 * far["ead"]


def test_the_command_writes_rows_that_simulate_takes(cli, examples, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hmmlearn", None)
    rates, trades, to = examples / "fx-rates.csv", examples / "fx-trades.csv", tmp_path / "ead.csv"
    cli("exposure", rates, "--trades", trades, "--scenarios", 20_000, "--seed", 1, "--to", to)
    expected = analyse_exposure(rates, trades, scenarios=20_000, seed=1).exposure.measures
    assert read_portfolio(to).issuers["exposure"].tolist() == pytest.approx(
        expected["ead"].tolist()
    )
    cli("simulate", to, "--scenarios", 200_000, "--to", tmp_path / "risk.csv")
    mean = pd.read_csv(tmp_path / "risk.csv").query("measure == 'mean'").iloc[0]
    exact = expected["ead"] @ (0.6 * np.array([0.01, 0.004, 0.02]))
    assert mean["value"] == pytest.approx(exact, abs=4 * mean["std_error"])
    assert "hmm extra" in cli("exposure", rates, "--states", 2, status=2).err
    assert "needs --trades" in cli("exposure", rates, "--to", to, status=2).err


def test_the_command_sets_a_hidden_markov_model_beside_gbm(cli, examples, tmp_path):
    cli(
        *("exposure", examples / "fx-rates.csv", "--trades", examples / "fx-trades.csv"),
        *("--states", 1, "--states", 2, "--starts", 2, "--scenarios", 2000, "--out", tmp_path),
        *("--backtest", "--horizon", "1m", "--recalibrate", "2y", "--replicates", 200),
    )
    for name in ("states", "cone", "backtest", "transforms", "measures", "profiles"):
        assert pd.read_csv(tmp_path / f"{name}.csv")["model"].unique().tolist() == ["hmm-2", "gbm"]
    rows, measures = (pd.read_csv(tmp_path / f"{n}.csv") for n in ("portfolio-rows", "measures"))
    assert rows["exposure"].tolist() == measures["ead"].tolist()[:3]
    assert len(list(tmp_path.glob("*.png"))) == 6
    paths, cone = (pd.read_csv(tmp_path / f"{n}.csv", index_col="years") for n in ("paths", "cone"))
    assert paths.shape[1] == 100
    assert paths.iloc[-1].median() == pytest.approx(cone["50%"].iloc[-1], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("volatility", [0.1, [0.06, 0.18]])
def test_a_fully_collateralised_ead_is_unbiased_at_few_paths(volatility):
    chain = {"transition": [[0.98, 0.02], [0.04, 0.96]]} if np.ndim(volatility) else {}
    model = RateModel.from_parameters(volatility, spot=0.7, **chain)
    trade = book(("A", "forward", 1e7, 0.7, "1y")).assign(threshold=0, own_threshold=0)
    trade["margin_period"] = 10
    # The plain way: on paths, with enough of them that the running maximum finds little noise.
    dates, period = np.array([7 / 365.25, 14 / 365.25, 0.5]), 14 / 365.25
    paths = model.simulate([*dates[:2], 0.5 - period, 0.5], scenarios=400_000, seed=99).to_numpy()
    moves = (paths[:, 0] - 0.7, paths[:, 3] - paths[:, 2])
    first, later = (1e7 * np.maximum(move, 0).mean() for move in moves)
    expected = 1.4 * (dates[0] * first + (1 - dates[0]) * later)
    runs = [simulate_exposure(trade, model, scenarios=2000, seed=n).measures for n in range(60)]
    errors = pd.concat([(run["ead"] - expected) / run["std_error"] for run in runs])
    assert abs(errors.mean()) < 0.45 and 0.75 < errors.std() < 1.25
