import numpy as np
import pytest
from scipy.signal import lfilter

from bncredit._core.blocks import block_from_data


@pytest.mark.parametrize("rho", [0.5, 0.8])
def test_the_block_is_near_the_best_one_for_an_autoregression(rho):
    days = 5000
    series = lfilter([1], [1, -rho], np.random.default_rng(0).standard_normal((15, days)))
    best = (1.5 * days * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3)
    assert np.median([block_from_data(row, 1) for row in series]) == pytest.approx(best, rel=0.15)


def test_the_block_keeps_its_bounds():
    noise = np.random.default_rng(0).standard_normal(1000)
    assert block_from_data(np.column_stack([noise, 0 * noise]), 20) == 20
    assert block_from_data(np.column_stack([noise, noise.cumsum()]), 20) > 50
    assert [block_from_data(noise[:days], 20) for days in (2, 40)] == [1, 10]
