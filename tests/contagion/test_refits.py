"""What must not matter to a refit: the path that it takes, the columns' order, the pairs asked."""

import numpy as np
import pandas as pd
import pytest

from bncredit.contagion import (
    CountryRank,
    NetworkEstimator,
    PooledNetworks,
    RegimeNetwork,
    _networks,
    gamma_intervals,
    make_estimator,
    placebo,
)
from bncredit.datasets import synthetic_market
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import Events
from tests.contagion import plain

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
ON_CODES = [
    (RegimeNetwork, {"replicates": 0}),
    (NetworkEstimator, {"replicates": 5}),
    (CountryRank, {}),
]


@pytest.fixture(scope="module")
def gappy():
    """With two issuers that are the same, so that ties are exact."""
    drawups = synthetic_market(7, 500, market_shock=0.5, seed=3).drawups.astype(float)
    drawups.iloc[:60, 1] = drawups.iloc[430:, 4] = np.nan
    return Events.from_drawups(drawups.assign(Twin=drawups.iloc[:, 2]))


@pytest.mark.parametrize("job", [placebo, gamma_intervals])
@pytest.mark.parametrize(("kind", "options"), ON_CODES)
def test_refits_on_arrays_equal_those_on_tables(gappy, job, kind, options):
    events = gappy.select(gappy.issuers[:-1])
    on_tables = type("Subclass", (kind,), {"__module__": __name__})
    one, other = (job(made(**options), events, refits=3).refits for made in (kind, on_tables))
    pd.testing.assert_frame_equal(one, other, atol=1e-9)


def test_the_published_networks_gammas_equal_its_general_queries():
    events = Events.from_drawups(synthetic_market(14, 800, market_shock=0.8).drawups)
    fitted = NetworkEstimator(score="aic", replicates=0, evidence=(0.5, 1), event=1).fit(events)
    assert len(fitted.network_.dag.arcs) > 20
    expected = fitted.network_.pairwise((0.5, 1), 1).probabilities.to_numpy(copy=True)
    np.fill_diagonal(expected, 1)
    np.testing.assert_allclose([*map(fitted.predict, events.issuers)], expected, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    ["regime-network", "latent-regime", "pooled-network", "countryrank", "debtrank", "pairwise"],
)
def test_no_result_depends_on_the_order_of_the_columns(gappy, name):
    shuffled = gappy.select(np.random.default_rng(0).permutation(gappy.issuers).tolist())
    results = []
    for events in (gappy, shuffled):
        fitted = make_estimator(name, **plain.QUICK).fit(events)
        tables = [fitted.predict(gappy.issuers[:2]).to_frame()]
        tables += [job(fitted, events, refits=2).refits.T for job in (placebo, gamma_intervals)]
        if name == "countryrank":
            tables += [fitted.paths(gappy.issuers[0]), fitted.spanning_tree()]
        results.append([table.sort_index() for table in tables])
    for one, other in zip(*results, strict=True):
        pd.testing.assert_frame_equal(one, other, atol=1e-9)


@pytest.mark.parametrize("job", [placebo, gamma_intervals])
@pytest.mark.parametrize(("kind", "options"), ON_CODES)
def test_some_pairs_and_fewer_refits_are_part_of_the_whole(gappy, job, kind, options):
    whole = job(kind(**options), gappy, refits=4).refits
    pairs = whole.columns[1::5]
    part = job(kind(**options), gappy, pairs.to_frame(index=False), refits=2).refits
    pd.testing.assert_frame_equal(part, whole.loc[:1, pairs], atol=1e-12)


def test_bad_pairs_are_named(gappy):
    for issuer, message in (("Twin", "cannot follow itself"), ("Twins", "unknown issuer 'Twins'")):
        with pytest.raises(InputError, match=message):
            placebo("pairwise", gappy, pd.DataFrame({"source": ["Twin"], "issuer": [issuer]}))


def test_blocks_grow_when_co_movement_comes_in_long_spells():
    rng = np.random.default_rng(0)
    own, common = rng.random((2400, 8)) < 0.08, rng.random((2400, 1)) < 0.08
    spells, scattered = np.arange(2400) // 200 % 2 == 1, rng.random(2400) < 0.5
    long, short = (
        gamma_intervals(
            "pairwise",
            Events.from_drawups(pd.DataFrame(np.where(when[:, None], common, own) * 1)),
            refits=2,
        ).settings["block"]
        for when in (spells, scattered)
    )
    assert short == 20 and long > 60


@pytest.mark.slow
def test_pooled_networks_that_are_sampled_agree_with_exact_ones(monkeypatch):
    events = Events.from_drawups(synthetic_market(14, 800, market_shock=0.8).drawups)
    fitted = PooledNetworks(networks=10).fit(events)
    cases = [events.issuers[:1], events.issuers[3:5], events.issuers[-3:]]
    exact = fitted._predict_many(cases)
    monkeypatch.setattr(_networks, "_POOLED_CELLS", 1)
    with pytest.warns(ReliabilityWarning, match="noise of up to about 0.02"):
        np.testing.assert_allclose(fitted._predict_many(cases), exact, atol=0.02)
