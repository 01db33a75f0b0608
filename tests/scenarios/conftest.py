import pytest

from bncredit import learn, read_spreads
from bncredit._core.warnings import collect_warnings


@pytest.fixture
def warned():
    """The warnings of a test, which are then not shown."""
    with collect_warnings(forward=False) as found:
        yield found


@pytest.fixture(scope="session")
def panel(examples):
    return read_spreads(examples / "spreads.csv")


@pytest.fixture(scope="session")
def model(panel, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    learn(panel, replicates=51).save(path)
    return path
