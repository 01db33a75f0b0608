import pandas as pd
import pytest

from tests.bayesnet import plain


@pytest.fixture(scope="session")
def bnlearn():
    return pytest.importorskip("pybnlearn")


@pytest.fixture(scope="session")
def euro18(market_data):
    table = pd.read_csv(market_data / "reference/euro18-states.csv", dtype=str).drop(columns="date")
    return table.astype(pd.CategoricalDtype(["0", "0.5", "1"]))


@pytest.fixture(scope="session")
def euro18_arcs(market_data):
    return pd.read_csv(market_data / "reference/euro18-bic-arcs.csv")


@pytest.fixture(scope="session")
def truth():
    return plain.random_network(3, nodes=8)


@pytest.fixture(scope="session")
def data(truth):
    return truth.sample(600, seed=1)
