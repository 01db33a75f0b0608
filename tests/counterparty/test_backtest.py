import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from bncredit._core.tasks import workers
from bncredit.counterparty import RateModel, backtest_rate_model, fit_rate_model, read_rates
from bncredit.counterparty._backtest import distances
from bncredit.counterparty._rate_model import to_regimes
from bncredit.datasets import ecb_rates, synthetic_rates
from bncredit.errors import ConvergenceError, InputError, ReliabilityWarning

GBM = RateModel.from_parameters(0.12, drift=0.03)
SWITCHING = RateModel.from_parameters([0.05, 0.3], transition=[[0.98, 0.02], [0.04, 0.96]])
SHORT = {"horizons": ["1w"], "window": "1y", "recalibrate": "6m"}


def test_distances_equal_scipy_and_the_integral():
    u = np.sort(np.random.default_rng(0).beta(1.3, 1, 12))
    edges = [0, *u, 1]
    anderson = sum(
        integrate.quad(lambda x, k=k: (k / 12 - x) ** 2 / (x * (1 - x)), *edges[k : k + 2])[0]
        for k in range(13)
    )
    cramer, kolmogorov = stats.cramervonmises(u, "uniform"), stats.kstest(u, "uniform")
    assert distances(u[::-1]) == pytest.approx(
        [anderson, cramer.statistic / 12, kolmogorov.statistic]
    )


def test_bands_with_known_parameters_are_the_textbook_ones():
    result = backtest_rate_model(synthetic_rates(800, model=GBM), GBM, **SHORT)
    scores, u = result.scores.set_index("metric"), result.transforms["transform"]
    assert scores.at["anderson-darling", "yellow"] * len(u) == pytest.approx(2.492, rel=0.03)
    tests = (stats.cramervonmises(u, "uniform"), stats.kstest(u, "uniform"))
    assert scores["probability"].tolist()[1:] == pytest.approx(
        [1 - t.pvalue for t in tests], abs=0.01
    )


def test_gbm_transforms_use_only_the_last_calibration_before_them():
    rates = synthetic_rates(700, model=GBM)
    found = backtest_rate_model(rates, replicates=100, **SHORT).transforms.set_index("date")
    returns = np.diff(np.log(rates["2015-07-01":"2016-07-01"]))
    change = np.log(rates["2016-09-09"] / rates["2016-09-02"])
    exact = stats.norm.cdf(change, 5 * returns.mean(), 5**0.5 * returns.std())
    assert found.at["2016-09-02", "transform"] == pytest.approx(exact)
    assert found.index[0] == pd.Timestamp("2016-01-01")
    assert (np.diff(found.index) == pd.Timedelta(days=7)).all()


@pytest.mark.parametrize("initial_state", ["filtered", "most-probable"])
def test_hidden_markov_forecasts_start_from_the_chosen_state(initial_state):
    rates = synthetic_rates(340, model=SWITCHING)
    options = {"replicates": 100, "initial_state": initial_state, **SHORT}
    found = backtest_rate_model(rates, 2, **options).transforms.set_index("date")["transform"]
    model = fit_rate_model(rates[:"2016-01-01"], states=2)
    daily, state = to_regimes(model), model.states["probability"].to_numpy()
    if initial_state == "filtered":
        state = daily.filter(np.diff(np.log(rates["2016-01-01":"2016-03-04"])), state)[-1]
    else:
        state = state.round()
    change = np.log(rates["2016-03-11"] / rates["2016-03-04"])
    assert found["2016-03-04"] == pytest.approx(daily.probability_below(change, state, 5))


@pytest.mark.filterwarnings("ignore::bncredit.errors.ReliabilityWarning")
@pytest.mark.parametrize(("truth", "tested"), [(GBM, 1), (SWITCHING, SWITCHING)])
def test_a_correct_model_has_uniform_probabilities_and_is_mostly_green(truth, tested):
    options = {"horizons": ["1m"], "window": "6m", "recalibrate": "2m", "replicates": 100}
    scores = pd.concat(
        backtest_rate_model(
            synthetic_rates(700, model=truth, seed=n), tested, seed=n, **options
        ).scores
        for n in range(60)
    )
    assert 0.87 <= (scores["band"] == "green").mean() < 1
    assert scores["probability"].mean() == pytest.approx(0.5, abs=0.1)


def test_a_wrong_model_is_red_and_the_right_one_green():
    rates = synthetic_rates(2600, model=SWITCHING)
    result = backtest_rate_model(rates, [1, SWITCHING], replicates=10_000, **SHORT)
    bands = result.scores.groupby("model")["band"].agg(set)
    assert bands.to_dict() == {"gbm": {"red"}, "hmm-2-fixed": {"green"}}
    assert (
        (result.scores["distance"] > result.scores["red"]) == (result.scores["band"] == "red")
    ).all()
    with pytest.warns(ReliabilityWarning, match="yellow may be red"):
        assert set(backtest_rate_model(rates, replicates=200, **SHORT).scores["band"]) == {"yellow"}


def test_a_failed_calibration_keeps_the_one_before():
    rates = synthetic_rates(650, model=SWITCHING)
    stale = rates.where(np.arange(len(rates)) % 3 == 0).ffill()
    options = {**SHORT, "recalibrate": "1y", "starts": 2, "replicates": 100}
    mixed = rates.where(rates.index < "2016-01-02", stale)
    with pytest.warns(ReliabilityWarning) as caught:
        kept = backtest_rate_model(mixed, 2, **options)
        once = backtest_rate_model(mixed, 2, **options | {"recalibrate": "5y"})
    assert "in 1 of 2 calibrations (2016-12-30)" in str(caught[0].message)
    pd.testing.assert_frame_equal(kept.transforms, once.transforms)
    with pytest.raises(ConvergenceError, match="to 2016-01-01"):
        backtest_rate_model(stale, 2, **options)


def test_results_do_not_depend_on_the_workers():
    rates, tables = synthetic_rates(600, model=SWITCHING), []
    for jobs in (1, 3):
        with workers(jobs):
            tables.append(backtest_rate_model(rates, 2, starts=2, replicates=600, **SHORT).scores)
    assert tables[0].equals(tables[1])


def test_the_dollar_is_green_at_the_long_horizons_as_in_the_thesis():
    pytest.importorskip("currency_converter")
    rates = read_rates(
        ecb_rates(), currency="USD", invert=True, start="2004-01-01", end="2016-12-31"
    )
    scores = backtest_rate_model(rates, horizons=["1m", "3m"], replicates=500).scores
    assert set(scores["band_no_refit"]) == {"green"}
    assert scores["forecasts"].unique().tolist() == [119, 39]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "3y"}, "a backtest needs quotes for the window"),
        ({"horizons": ["1y"]}, "4 horizons of 1y"),
        ({"horizons": []}, "at least one period"),
        ({"recalibrate": "0m"}, "recalibrate must be a period"),
        ({"models": [1, 1]}, "different kinds"),
        ({"window": "1w"}, "at least 20 daily returns"),
    ],
)
def test_bad_designs_are_errors(options, message):
    with pytest.raises(InputError, match=message):
        backtest_rate_model(
            synthetic_rates(500, model=GBM), **{**SHORT, "replicates": 100, **options}
        )
