"""The test of change, the no-change band, and a user's own events."""

import numpy as np
import pandas as pd
import pytest

import bncredit
from bncredit.bayesnet import cross_validated_likelihood
from bncredit.contagion import ESTIMATORS, NetworkEstimator
from bncredit.contagion._change import change_tests
from bncredit.errors import DataWarning, InputError
from bncredit.spreads import Events
from tests.contagion.plain import QUICK, outcomes

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
FAST = {"replicates": 0, "permutations": 19}


def market(seed, *periods, days=500):
    """B takes A's jumps, and D takes C's. A period is (rate of shocks, chance for B, for D)."""
    rng, parts = np.random.default_rng(seed), []
    for rate, *chances in periods:
        jumps = rng.random((days, 4)) < np.array([1, 1 - chances[0], 1, 1 - chances[1]]) * rate
        jumps[:, 1::2] |= jumps[:, ::2] & (rng.random((days, 2)) < chances)
        parts.append(jumps * 1)
    dates = pd.bdate_range("2020-01-06", periods=days * len(periods))
    return Events.from_drawups(pd.DataFrame(np.vstack(parts), dates, list("ABCD")))


@pytest.fixture(scope="module")
def ended():
    events = market(0, (0.1, 0.8, 0.8), (0.1, 0.8, 0))
    return events, bncredit.experiment(events, breaks=events.drawups.index[500], **FAST)


def test_a_link_that_ends_is_found_in_both_networks(ended):
    events, result = ended
    assert list(result.change) == ["statistic", "value", "p_value"]
    assert result.change.iloc[0, [0, 2]].tolist() == ["links", 0.05]
    assert result.cells["days"].tolist() == [500, 500]
    changed = result.link_changes.query("p_value <= 0.05")
    assert changed["estimator"].tolist() == ["bayesian-network", "regime-network"]
    assert set(changed["from"]) | set(changed["to"]) == {"C", "D"}
    assert changed["status"].iloc[-1] == "lost"

    row = result.gamma_changes.query("estimator == 'pairwise' and source == 'C' and issuer == 'D'")
    for side, days in (("before", range(500)), ("after", range(500, 1000))):
        gamma, usual = (np.mean(outcomes(events, given, "D", days)) for given in (["C"], []))
        expected = [gamma, (gamma - usual) / (1 - usual)]
        assert row[[f"gamma_{side}", f"excess_{side}"]].iloc[0].tolist() == pytest.approx(expected)
    values = result.change.set_index("statistic")["value"]
    before, after = (events.drawups.to_numpy()[rows].sum() for rows in np.split(np.arange(1000), 2))
    assert values["jump_rate"] == pytest.approx(after / before, rel=0.01)
    assert values["bayesian-network_shd"] == result.cells.at[1, "shd"]


def test_workers_and_the_order_of_columns_change_no_p_value(ended):
    events, networks = ended[0], {"network": NetworkEstimator(replicates=3)}
    with bncredit.workers(1):
        expected = change_tests(events, [400], networks, 19, None, 3).tests
    with bncredit.workers(3):
        assert change_tests(events, [400], networks, 19, None, 3).tests.equals(expected)
    turned = change_tests(events.select(list("DBCA")), [400], {}, 19, None, 3).tests
    pd.testing.assert_frame_equal(turned, expected.iloc[:4])


def test_several_breaks_are_corrected_for_their_number():
    events = market(1, (0.1, 0.8, 0.8), (0.1, 0.8, 0.8), (0.1, 0, 0))
    p_values = change_tests(events, [500, 1000], {}, 99, None, 0).tests.set_index("statistic")
    first, second = (f"links at {day:%Y-%m-%d}" for day in events.drawups.index[[500, 1000]])
    assert p_values.index[0] == "links" and p_values.at[first, "p_value"] > 0.05
    assert p_values.loc[["links", second], "p_value"].tolist() == [0.02, 0.01]


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "least"), [(0.06, 2), (0.15, 0)])
def test_the_size_holds_also_in_a_busier_market(rate, least):
    markets = (market(seed, (0.06, 0.6, 0.6), (rate, 0.6, 0.6)) for seed in range(80))
    tests = [change_tests(m, [500], {}, 19, None, k).tests for k, m in enumerate(markets)]
    rejected = (pd.concat(tests).set_index("statistic")["p_value"] <= 0.1).groupby(level=0).sum()
    assert least <= rejected["links"] <= 16  # 8 are expected, with a standard error of 2.7
    assert rejected["jump_rate"] > 76 if rate > 0.06 else rejected["jump_rate"] <= 16


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": "2020-02-03"}, "period before the break at 2020-02-03 has 20 days.*needs 60"),
        ({"breaks": "2031-01-01"}, "period after the break at 2031-01-01 has 0 days"),
        ({"breaks": ["2021-06-08", "2021-06-01"]}, "after the break at 2021-06-01 has 5 days"),
        ({"breaks": "01/06/2021"}, "YYYY-MM-DD"),
        ({"breaks": "2021-06-01", "permutations": 0}, "at least 19"),
        ({"breaks": ["2021-06-01", "2022-06-01"], "permutations": 19}, "at least 39"),
        ({"permutations": 99}, "needs a break"),
        ({"windows": [10, 20]}, "windows cannot apply to events already found"),
        ({"multiples": 2, "multiple": 3}, "got both"),
    ],
)
def test_bad_options_are_named(options, message, ended):
    with pytest.raises(InputError, match=message):
        bncredit.experiment(ended[0], **options)


@pytest.mark.slow
def test_the_band_holds_a_steady_market_and_not_a_break():
    def outside(result):
        band = result.no_change.query("measure == 'countryrank'").merge(result.cells, on="cell")
        return ~band["countryrank"].between(band["lower"], band["upper"])

    steady = market(2, (0.1, 0.8, 0.8), days=3000)
    assert outside(bncredit.experiment(steady, rolling=300, replicates=0)).mean() < 0.2
    broken = market(2, *[(0.1, 0.9, 0.9)] * 4, (0.1, 0, 0), days=800)
    result = bncredit.experiment(broken, rolling=800, replicates=0)
    assert outside(result).iloc[-1]
    shade = result.plot().axes[3].collections[0].get_paths()[0].vertices[:, 1]
    band = result.no_change.query("measure == 'countryrank'").iloc[0]
    assert (shade.min(), shade.max()) == (band["lower"], band["upper"])
    assert "95% band" in result.plot_edges().get_suptitle()
    assert len(result.plot_gammas().axes[0].lines[0].get_xdata()) >= 4


def test_size_is_an_axis_and_cells_get_a_held_out_likelihood(small_market):
    result = bncredit.experiment(small_market.spreads, multiples=[1, 3], folds=2, replicates=0)
    assert list(result.gammas) == ["multiple 1", "multiple 3", "range"]
    assert list(result.table)[-3:] == ["countryrank", "multiple", "min_size"]
    large = bncredit.find_drawups(small_market.spreads, multiple=3)
    assert (
        result.cells.at[1, "drawups"] == large.drawups.sum().sum() < result.cells.at[0, "drawups"]
    )
    expected = cross_validated_likelihood(large.states(), folds=2, gap=14).sum()
    assert result.cells.at[1, "held_out_likelihood"] == pytest.approx(expected)


def test_one_size_leaves_the_default_grid(small_market):
    cells = bncredit.experiment(small_market.spreads, multiples=[2], replicates=0).cells
    assert cells["window"].tolist() == [10, 15, 20] * 2 and set(cells["multiple"]) == {2}


def test_a_rule_on_returns_keeps_missing_quotes_unknown(small_market):
    quotes = small_market.spreads.copy()
    quotes.iloc[:350, 1] = np.nan
    returns = np.log(quotes).diff()
    expected = (returns > 0.05).astype(float).where(returns.notna())
    events = Events.from_drawups(returns > 0.05, returns=returns.iloc[::-1, ::-1])
    np.testing.assert_array_equal(events.drawups, expected)
    np.testing.assert_array_equal(events.returns, returns)
    assert Events.from_drawups((returns > 0.05) * 1, returns=returns).drawups.count().iloc[1] == 350
    with pytest.warns(DataWarning, match="^Brillig Bank: a long run of False"):
        Events.from_drawups(returns > 0.03)
    with pytest.raises(InputError, match="returns lack Ruritania"):
        Events.from_drawups(expected, returns=returns.iloc[:, 1:])


@pytest.mark.slow
def test_a_users_own_events_reach_every_job(small_market, quick_run):
    rises = np.log(small_market.spreads).diff() > 0.04
    events = Events.from_drawups(rises, spreads=small_market.spreads)
    scores = bncredit.compare(events, folds=2, sizes=1, settings=QUICK).scores
    assert set(scores["estimator"]) == {*ESTIMATORS, "constant"}
    result = bncredit.experiment(events, lags=[3, 1], replicates=0)
    shorter = Events.from_drawups(events.drawups, 1)
    assert result.dags[2] == bncredit.learn(shorter, replicates=0).dag
    assert quick_run(events, small_market.portfolio).events.drawups.equals(events.drawups)
    assert len(bncredit.study.extremes(events, "Ruritania").table)


@pytest.mark.slow
def test_the_command_writes_the_tests(cli, small_market, tmp_path):
    small_market.spreads.to_csv(tmp_path / "s.csv")
    options = (
        "--replicates",
        0,
        "--permutations",
        19,
        "--out",
        tmp_path / "out",
        "--format",
        "tex",
    )
    said = cli("experiment", tmp_path / "s.csv", "--break", "2016-05-02", *options).out
    direct = bncredit.experiment(tmp_path / "s.csv", breaks="2016-05-02", **FAST).change
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/change.csv"), direct)
    assert f"(p = {direct.at[0, 'p_value']:.3f})" in said and (tmp_path / "out/change.tex").exists()
    assert "jump_rate: how often spreads jump after a break" in said
    assert (
        "too few days"
        in cli("experiment", tmp_path / "s.csv", "--break", "2015-02-02", status=2).err
    )
