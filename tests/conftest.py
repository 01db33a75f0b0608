import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from bncredit.cli import main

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
