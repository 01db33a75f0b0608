import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import bncredit
from bncredit import datasets, spreads
from bncredit._core.warnings import collect_warnings
from bncredit.cli import main
from bncredit.errors import BncreditWarning

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def market_data():
    """The folder that holds data/ and reference/: real files that are not ours to ship."""
    folder = os.environ.get("BNCREDIT_MARKET_DATA")
    if not folder:
        pytest.skip("BNCREDIT_MARKET_DATA is not set, so the real market files are not at hand")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def examples():
    """The synthetic example inputs."""
    return Path(__file__).parents[1] / "data"


@pytest.fixture(scope="session")
def panel(examples):
    return bncredit.read_spreads(examples / "spreads.csv")


@pytest.fixture(scope="session")
def model(panel, tmp_path_factory):
    """The file of a network learned from `panel`."""
    path = tmp_path_factory.mktemp("model") / "model.json"
    bncredit.learn(panel, replicates=51).save(path)
    return path


@pytest.fixture(scope="session")
def market():
    """Two sovereigns and a book, for whole runs."""
    return datasets.synthetic_market(issuers=8, days=900, sovereigns=2, seed=3)


@pytest.fixture(scope="session")
def quick_run(market):
    """`run` at small sizes. Its warnings are read from the result."""

    def run(spreads=None, portfolio=None, **options):
        spreads = market.spreads if spreads is None else spreads
        portfolio = market.portfolio if portfolio is None else portfolio
        quick = {"replicates": 20, "refits": 0, "scenarios": 20_000, "importance_sampling": False}
        options = quick | options
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BncreditWarning)
            return bncredit.run(spreads, portfolio, **options)

    return run


@pytest.fixture(scope="session")
def small_market():
    """One sovereign and five issuers, for estimators."""
    return datasets.synthetic_market(issuers=6, days=700, seed=3)


@pytest.fixture(scope="session")
def events(small_market):
    return bncredit.find_drawups(small_market.spreads)


@pytest.fixture(scope="session")
def holed(events):
    """The same drawups, with a late starter and a long gap."""
    drawups = events.drawups.copy()
    drawups.iloc[:150, 1] = drawups.iloc[400:470, 4] = np.nan
    return spreads.Events.from_drawups(drawups)


@pytest.fixture(scope="session")
def euro18(market_data):
    return bncredit.find_drawups(market_data / "data/euro18/spreads.csv")


@pytest.fixture(scope="session")
def planted():
    """Five years that end on a month's last day, so that every monthly return is whole."""
    return datasets.synthetic_communities(36, 1304, seed=1)


@pytest.fixture
def warned():
    """The warnings of a test, which are then not shown."""
    with collect_warnings(forward=False) as found:
        yield found


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run `bncredit ARGUMENTS` in this process and check its exit status."""

    def run(*arguments, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        outcome = Outcome(stop.value.code or 0, *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run
