"""The length of a bootstrap's blocks, chosen from the data."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray


def block_from_data(series: NDArray, least: int) -> int:
    """A circular bootstrap's block for the means of day x series: the longest that any needs.

    It is at least `least`, but never over a quarter of the days. With R a series' autocovariances,
    tapered by a flat-top window at twice the lag from which they are negligible::

        length = (3/2 x days x (sum of |k| R(k) / sum of R(k))^2)^(1/3), at most 3 sqrt(days)

    References
    ----------
    Politis and White (2004), Automatic block-length selection for the dependent bootstrap,
    Econometric Reviews 23(1); corrected by Patton, Politis and White (2009), ibid. 28(4).
    """
    days = len(series)
    columns: Iterable[NDArray] = np.reshape(series, (days, -1)).T if days > 4 * least else []
    return max(min(max([least, *map(_length, columns)]), days // 4), 1)


def _length(series: NDArray) -> int:
    days, centred = len(series), series - series.mean()
    run = max(5, int(math.log10(days)))
    most = math.ceil(math.sqrt(days)) + run
    covariances = np.array(
        [(centred[k:] * centred[: max(days - k, 0)]).sum() for k in range(most + 1)]
    )
    small = np.abs(covariances) < 2 * math.sqrt(math.log10(days) / days) * covariances[0]
    quiet = next((k for k in range(1, most + 1 - run) if small[k : k + run].all()), most)
    lags = np.arange(1, min(2 * quiet, most) + 1)
    tapered = 2 * np.minimum(1, 2 - 2 * lags / len(lags)) * covariances[lags]
    variance = covariances[0] + tapered.sum()
    if not variance > 0:
        return 1
    length = (1.5 * days * ((lags * tapered).sum() / variance) ** 2) ** (1 / 3)
    return math.ceil(min(length, 3 * math.sqrt(days)))
