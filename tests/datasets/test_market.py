import numpy as np
import pandas as pd
import pytest

from bncredit.datasets._market import synthetic_market
from bncredit.errors import InputError
from bncredit.losses import simulate
from bncredit.spreads import find_drawups


@pytest.fixture(scope="module")
def market():
    return synthetic_market()


@pytest.mark.parametrize(
    "options", [{}, {"links": False, "seed": 1}, {"sovereigns": 3, "market_shock": 0.5, "seed": 2}]
)
def test_the_drawups_found_are_the_planted_ones(options):
    market = synthetic_market(**options)
    found = find_drawups(market.spreads).drawups
    np.testing.assert_array_equal(found.to_numpy(), market.drawups.to_numpy())


def test_the_seed_fixes_the_market(market):
    pd.testing.assert_frame_equal(synthetic_market().spreads, market.spreads)
    assert not synthetic_market(seed=1).spreads.equals(market.spreads)


def test_true_gamma_without_links_has_a_closed_form():
    # A day is hit with chance p, and is a drawup if the day before was not. So four days are calm
    # if, with the day before them, they are some hits followed by none.
    p = 0.09
    expected = 1 - sum(p**hits * (1 - p) ** (5 - hits) for hits in range(6))
    gamma = synthetic_market(4, 100, links=False).true_gamma("Ruritania")
    assert gamma.iloc[0] == 1
    np.testing.assert_allclose(gamma.iloc[1:], expected, atol=0.006)


def test_true_gamma_matches_a_count_on_the_sample():
    market = synthetic_market(8, 12_000, seed=3)
    follows = market.drawups[::-1].rolling(4, min_periods=1).max()[::-1]
    for sources in (["Ruritania"], ["Brillig Bank", "Snark Oil"]):
        days = market.drawups[sources].all(axis=1)
        error = 0.5 / np.sqrt(days.sum())
        np.testing.assert_allclose(follows[days].mean(), market.true_gamma(sources), atol=3 * error)


def test_companies_are_linked_within_their_own_country():
    market = synthetic_market(60, 100, sovereigns=4)
    home = market.portfolio.set_index("issuer")["sovereign"]
    assert home.index.is_unique and home.isna().sum() == 4
    arcs = market.arcs[market.arcs["to"].map(home).notna()]
    assert (arcs["from"].map(home).fillna(arcs["from"]) == arcs["to"].map(home)).all()


def test_spreads_move_against_their_equity_indices(market):
    changes = np.log(market.spreads).diff()
    for issuer, sector in market.portfolio[["issuer", "sector"]].to_numpy():
        assert changes[issuer].corr(market.factors[sector]) < -0.15


def test_contagion_fattens_the_tail_of_the_example(examples):
    result = simulate(examples / "portfolio-gamma.csv", scenarios=200_000, levels=[0.999])
    assert result.value("contagion", "es", 0.999) > 1.3 * result.value("standard", "es", 0.999)


@pytest.mark.parametrize(
    ("options", "text"),
    [({"issuers": 1}, "issuers"), ({"days": 5}, "days"), ({"sovereigns": 19}, "sovereigns")],
)
def test_bad_sizes_are_named(options, text):
    with pytest.raises(InputError, match=f"{text} must be"):
        synthetic_market(**options)


def test_a_set_too_rare_to_count_is_refused():
    market = synthetic_market(7, 100, links=False)
    with pytest.raises(InputError, match="too few to count"):
        market.true_gamma(market.spreads.columns[:6])
