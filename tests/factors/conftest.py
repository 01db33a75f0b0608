import pytest

from bncredit._core.warnings import collect_warnings
from bncredit.datasets import synthetic_communities


@pytest.fixture(scope="session")
def planted():
    """Five years that end on a month's last day, so that every monthly return is whole."""
    return synthetic_communities(36, 1304, seed=1)


@pytest.fixture(autouse=True)
def warned():
    """A function that gives the text of every warning so far."""
    with collect_warnings(forward=False) as found:
        yield lambda: "\n".join(map(str, found))
