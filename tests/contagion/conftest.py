import numpy as np
import pandas as pd
import pytest

from bncredit import find_drawups
from bncredit.datasets import synthetic_market
from bncredit.spreads import Events


@pytest.fixture(scope="session")
def market():
    return synthetic_market(issuers=6, days=700, seed=3)


@pytest.fixture(scope="session")
def events(market):
    return find_drawups(market.spreads)


@pytest.fixture(scope="session")
def holed(events):
    """The same drawups, with a late starter and a long gap."""
    drawups = events.drawups.copy()
    drawups.iloc[:150, 1] = drawups.iloc[400:470, 4] = np.nan
    return Events.from_drawups(drawups)


@pytest.fixture(scope="session")
def euro18(market_data):
    return find_drawups(market_data / "data/euro18/spreads.csv")


@pytest.fixture(scope="session")
def euro18_queries(market_data):
    return pd.read_csv(market_data / "reference/euro18-queries.csv", index_col="issuer")
