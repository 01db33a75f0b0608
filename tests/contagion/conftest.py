import pandas as pd
import pytest


@pytest.fixture(scope="session")
def market(small_market):
    """The market that `events` come from."""
    return small_market


@pytest.fixture(scope="session")
def euro18_queries(market_data):
    return pd.read_csv(market_data / "reference/euro18-queries.csv", index_col="issuer")
