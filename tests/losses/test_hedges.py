"""Each hedge's fall in ES, against a rerun of the hedged book."""

import numpy as np
import pandas as pd
import pytest

from bncredit.errors import DataWarning, InputError
from bncredit.losses import simulate
from bncredit.rivals import DavisLo
from tests.losses import plain

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")

BOOK, FACTORS = plain.mixed_book(30, 3)
BOOK.loc[0, "exposure"] = 0.0


def hedged(row):
    short = BOOK[BOOK["issuer"] == row.issuer].assign(exposure=-row.size)
    return pd.concat([BOOK, short], ignore_index=True)


@pytest.fixture(scope="module")
def result():
    return simulate(BOOK, FACTORS, scenarios=20_000, levels=[0.99])


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (None, {}),
        (5000, {}),
        (200, {"dof": 5, "lgd_concentration": 2, "scenarios": 150_000}),
        (100, {"defaults": ["N4"]}),
        (100, {"mechanisms": {"pool": DavisLo(0.05)}}),
    ],
    ids=["usual", "huge", "random", "given", "rival"],
)
def test_a_rerun_on_the_same_seed_gives_the_same_es(size, options):
    options = {"scenarios": 10_000, "levels": [0.99], **options}
    table = simulate(BOOK, FACTORS, **options).hedges(size=size, largest=3)
    for row in table.iloc[[0, 3, -1]].itertuples():
        rerun = simulate(hedged(row), FACTORS, **options)
        assert row.es_hedged == pytest.approx(rerun.value(row.model, "es", 0.99), rel=1e-9)


def test_the_best_hedge_under_importance_sampling_agrees_with_fresh_scenarios():
    options = {"scenarios": 40_000, "levels": [0.999], "importance_sampling": True}
    result = simulate(BOOK, FACTORS, **options)
    best = next(result.hedges(size=150).itertuples())
    rerun = simulate(hedged(best), FACTORS, seed=1, **options)
    before, after = (own.risk.iloc[-1] for own in (result, rerun))
    error = np.hypot(before["std_error"], after["std_error"])
    assert abs(best.fall - (before["value"] - after["value"])) < 4 * error < 0.2 * best.fall


@pytest.mark.slow
def test_errors_match_the_spread_over_seeds():
    runs = (simulate(BOOK, FACTORS, {}, scenarios=8000, levels=[0.97], seed=n) for n in range(60))
    found = pd.concat(run.hedges(size=100, largest=3) for run in runs).groupby("issuer")
    assert (found["fall"].std() / found["std_error"].mean()).between(0.7, 1.3).all()


def test_a_lone_bond_in_closed_form():
    book = pd.DataFrame({"issuer": ["A"], "exposure": 100, "lgd": 0.6, "pd": 0.05, "beta": 0.2})
    result = simulate(book, scenarios=10_000, levels=[0.99])
    # Protection beyond the bond gains nothing more, since the worst case is then no default.
    assert [result.hedges(size=size)["fall"][0] for size in (10, 100, 500)] == [6, 60, 60]
    assert result.hedges(largest=0).empty


def test_candidates_are_the_sovereigns_and_the_largest_longs(result):
    table = result.hedges(largest=4).set_index("issuer")
    sovereigns = ["N0", "N1", "N2", "N4"]
    amounts = result.portfolio.issuers["default_loss"].drop(sovereigns)
    assert sorted(table.index[table["kind"] == "sovereign"]) == sovereigns
    assert set(table.index[table["kind"] == "name"]) == set(amounts.nlargest(4).index)
    assert table.loc["N0", "exposure"] == 0 < table.loc["N0", "fall"]
    assert table["fall"].is_monotonic_decreasing
    assert table.loc["N0", "fall"] > result.hedges("standard").set_index("issuer")["fall"]["N0"]


def test_costs_decide_the_rank(result):
    spreads = pd.Series({"n0": 5000, "N1": 10, "N2": np.nan, "not held": 30})
    table = result.hedges(spreads=spreads, size=50)
    assert table["issuer"][:2].tolist() == ["N1", "N0"]
    assert table["cost"][:2].tolist() == pytest.approx([0.05, 25])
    assert table["fall_per_cost"][0] == pytest.approx(table["fall"][0] / 0.05)
    assert table["cost"][2:].isna().all()
    assert table["fall"][2:].is_monotonic_decreasing
    with pytest.warns(DataWarning, match="no spread for any of N0"):
        result.hedges(spreads={"not held": 30})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "contagoin"}, "did you mean 'contagion'"),
        ({"size": 0}, "size"),
        ({"largest": -1}, "largest"),
        ({"level": 0.9}, "one of the simulated levels"),
        ({"spreads": [100]}, "Series of basis points by issuer"),
        ({"spreads": {"N0": -5}}, "above 0; got -5 for N0"),
        ({"spreads": {"N0": "wide"}}, "got wide for N0"),
        ({"spreads": {"N0": 5, "n0": 6}}, "each issuer once"),
    ],
)
def test_bad_options(result, options, message):
    with pytest.raises(InputError, match=message):
        result.hedges(**options)
