import warnings

import pytest

import bncredit
from bncredit.datasets import synthetic_market
from bncredit.errors import BncreditWarning


@pytest.fixture(scope="session")
def market():
    return synthetic_market(issuers=8, days=900, sovereigns=2, seed=3)


@pytest.fixture(scope="session")
def quick_run(market):
    """`run` at small sizes. Its warnings are read from the result."""

    def run(spreads=None, portfolio=None, **options):
        spreads = market.spreads if spreads is None else spreads
        portfolio = market.portfolio if portfolio is None else portfolio
        options = {"replicates": 20, "refits": 0, "scenarios": 20_000} | options
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BncreditWarning)
            return bncredit.run(spreads, portfolio, **options)

    return run


@pytest.fixture(scope="session")
def result(quick_run):
    return quick_run(refits=39, scenarios=400_000, excess=True)
