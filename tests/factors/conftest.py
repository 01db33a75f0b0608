import pytest


@pytest.fixture(autouse=True)
def warned(warned):
    """A function that gives the text of every warning so far."""
    return lambda: "\n".join(map(str, warned))
