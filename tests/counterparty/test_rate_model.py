import itertools
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bncredit._core.tasks import workers
from bncredit.counterparty import RateModel, fit_rate_model, read_rates
from bncredit.counterparty._rate_model import to_regimes
from bncredit.datasets import synthetic_rates
from bncredit.errors import (
    ConvergenceError,
    DataWarning,
    InputError,
    MissingExtraError,
    ReliabilityWarning,
)

THREE = RateModel.from_parameters(
    [0.05, 0.2, 0.9],
    drift=[0.1, 0, -2],
    transition=[[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0.3, 0.1, 0.6]],
    probability=[0.2, 0.3, 0.5],
    spot=2,
)


@pytest.fixture(scope="module")
def rates():
    return synthetic_rates(800)


def test_a_known_two_state_model_is_recovered():
    model = fit_rate_model(synthetic_rates(10_000), states=2, starts=2)
    assert model.states["volatility"].tolist() == pytest.approx([0.08, 0.25], rel=0.05)
    assert model.states.at[1, "drift"] == pytest.approx(0.02, abs=0.045)
    assert [model.transition.at[1, 2], model.transition.at[2, 1]] == pytest.approx(
        [0.01, 0.04], rel=0.3
    )


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_criterion_finds_the_number_of_states(rates, criterion):
    model = fit_rate_model(rates, states=[1, 2], criterion=criterion, starts=2)
    assert model.name == "hmm-2" and model.criteria["parameters"].tolist() == [2, 7]
    fit = model.criteria.loc[2]
    assert fit["bic"] - fit["aic"] == pytest.approx(7 * (np.log(799) - 2))
    walk = synthetic_rates(800, model=RateModel.from_parameters(0.1))
    assert fit_rate_model(walk, states=[1, 2], criterion=criterion, starts=2).name == "gbm"


def test_the_fit_agrees_with_statsmodels(rates):
    switching = pytest.importorskip("statsmodels.tsa.regime_switching.markov_regression")
    returns = 100 * np.diff(np.log(rates))
    peer = switching.MarkovRegression(returns, 2, switching_variance=True).fit()
    model = fit_rate_model(rates, states=2)
    daily = to_regimes(model)
    assert 100 * daily.deviation == pytest.approx(np.sort(peer.params[-2:]) ** 0.5, rel=0.01)
    # The peer starts from the long-run shares, and we estimate the first state.
    gain = model.criteria.at[2, "log_likelihood"] - len(returns) * np.log(100) - peer.llf
    assert 0 <= gain < -np.log(daily.stationary().min())
    filtered = daily.filter(returns / 100, daily.stationary())
    assert filtered[-1] == pytest.approx(model.states["probability"].to_numpy())


def test_gbm_is_the_normal_fit_and_needs_no_hmmlearn(rates, monkeypatch):
    monkeypatch.setitem(sys.modules, "hmmlearn", None)
    model, returns = fit_rate_model(rates), np.diff(np.log(rates))
    mean, deviation = stats.norm.fit(returns)
    drift, volatility, _ = model.states.loc[1]
    assert model.days_per_year == pytest.approx(261, abs=0.5)
    assert volatility == pytest.approx(deviation * model.days_per_year**0.5)
    assert drift - volatility**2 / 2 == pytest.approx(mean * model.days_per_year)
    likelihood = stats.norm.logpdf(returns, mean, deviation).sum()
    assert model.criteria.at[1, "log_likelihood"] == pytest.approx(likelihood)
    with pytest.raises(
        MissingExtraError, match=r"hmmlearn is not installed.*pip install .*\[hmm\]"
    ):
        fit_rate_model(rates, states=2)


@pytest.mark.parametrize("change", [-5, -0.4, -0.05, 0, 0.01, 0.2, 5])
def test_the_forecast_is_the_mixture_over_all_state_paths(change):
    daily, today = to_regimes(THREE), THREE.states["probability"].to_numpy()
    paths = np.array(list(itertools.product(range(3), repeat=6)))
    chance = today[paths[:, 0]] * daily.transition[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    mean, variance = (each[paths[:, 1:]].sum(axis=1) for each in (daily.mean, daily.deviation**2))
    exact = chance @ stats.norm.cdf(change, mean, variance**0.5)
    assert daily.probability_below(change, today, 5) == pytest.approx(exact, abs=1e-13)


def test_the_gbm_cone_is_lognormal():
    cone = RateModel.from_parameters(0.2, drift=0.05, spot=3).cone("7y", levels=[0.05, 0.95])
    exact = stats.lognorm.ppf([0.05, 0.95], 0.2 * 7**0.5, scale=3 * np.exp(0.03 * 7))
    assert cone.loc[7].to_numpy() == pytest.approx(exact)
    assert cone.loc[0].tolist() == [3, 3]


def test_paths_follow_the_cone_on_any_number_of_workers():
    times = [1 / 252, 2.5 / 252, "1m"]
    with workers(1):
        paths = THREE.simulate(times, scenarios=40_000)
    with workers(3):
        assert THREE.simulate(times, scenarios=40_000).equals(paths)
    cone = THREE.cone("1m", levels=[0.05, 0.5, 0.95])
    for place in (0, -1):
        below = (paths.to_numpy()[:, [place]] < cone.iloc[1:].to_numpy()[place]).mean(axis=0)
        assert below == pytest.approx([0.05, 0.5, 0.95], abs=0.007)


def test_repeated_quotes_collapse_a_state_which_is_an_error(rates):
    stale = rates.where(np.arange(len(rates)) % 3 == 0).ffill()
    with pytest.raises(ConvergenceError, match="repeated quotes"):
        fit_rate_model(stale, states=2, starts=2)
    with pytest.warns(ReliabilityWarning, match="no start converged with 2 states"):
        assert fit_rate_model(stale, states=[1, 2], starts=2).name == "gbm"


def test_running_out_of_iterations_is_not_convergence(rates, monkeypatch):
    monkeypatch.setattr("bncredit.counterparty._fit.MOST_ITERATIONS", 3)
    with pytest.raises(ConvergenceError):
        fit_rate_model(rates, states=2)


def test_reading_picks_inverts_and_cuts(rates):
    table = pd.DataFrame({"AAA": rates, "BBB": 2 * rates}).iloc[::-1]
    found = read_rates(table, currency="bbb", invert=True, start="2015-02-02", end="2015-06-30")
    assert found.to_numpy() == pytest.approx(0.5 / rates["2015-02-02":"2015-06-30"].to_numpy())
    assert len(read_rates(rates, start="2015-12", end="2016")) == 23 + 261
    with pytest.raises(InputError, match="one of the columns AAA, BBB"):
        read_rates(table)


def test_gaps_and_short_histories_are_announced(rates):
    with pytest.warns(DataWarning, match="no quote in the 29 days"):
        read_rates(rates.drop(rates.index[100:120]))
    with pytest.warns(DataWarning, match="left out 1 weekday "):
        read_rates(pd.DataFrame({"A": rates.drop(rates.index[5]), "B": rates}), currency="A")
    with pytest.warns(DataWarning, match="the window is 5y"):
        fit_rate_model(rates, window="5y")
    assert len(fit_rate_model(rates, window="52w").rates) == 261


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r.diff(), {}, "not their returns"),
        (lambda r: r[::5], {}, "must be daily"),
        (lambda r: r * 0 + 1.95583, {}, "no random movement"),
        (lambda r: r[:50], {"states": 2}, "at least 70 daily returns; got 49"),
        (lambda r: r, {"states": 0}, "states must be"),
        (lambda r: r, {"window": "3 years"}, "window must be a period"),
        (lambda r: r, {"criterion": "hqc"}, "criterion must be"),
    ],
)
def test_bad_histories_are_errors(rates, change, options, message):
    with pytest.raises(InputError, match=message):
        fit_rate_model(change(rates), **options)


@pytest.mark.parametrize("transition", [None, [[0.9, 0.2], [0.5, 0.5]], [[1.1, -0.1], [0, 1]], "x"])
def test_a_bad_transition_matrix_is_an_error(transition):
    with pytest.raises(InputError, match="transition must be 2 by 2 probabilities"):
        RateModel.from_parameters([0.1, 0.2], transition=transition)


def test_the_cone_plot_shows_the_realised_rate(rates):
    figure = fit_rate_model(rates[:500]).plot_cone("1y", realised=rates, beside=[THREE])
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["gbm", "hmm-3", "realised"]
