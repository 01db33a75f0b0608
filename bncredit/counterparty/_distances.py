"""Distances from the uniform distribution, and how large they are when the model is right."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from bncredit._parallel import chunks, map_tasks
from bncredit._seeds import stream

METRICS = ("anderson-darling", "cramer-von-mises", "kolmogorov-smirnov")
# Anderson-Darling takes logarithms, and the hidden Markov transform is exact to about 1e-15.
_EDGE = 1e-13
_BLOCK = 250


@dataclass(frozen=True, eq=False)
class Forecasts:
    """One horizon's forecasts, as rows of the quotes, and the calibration that each uses."""

    origin: NDArray[np.intp]
    target: NDArray[np.intp]
    calibration: NDArray[np.intp]


def distances(transforms: NDArray) -> NDArray[np.float64]:
    """The three metrics of samples on the last axis, which the metrics replace.

    The first two are the integrals themselves: the usual test statistics over the sample size.
    """
    u = np.sort(transforms, axis=-1).clip(_EDGE, 1 - _EDGE)
    n = u.shape[-1]
    middle = (np.arange(n) + 0.5) / n
    anderson = -1 - 2 * (middle * np.log(u) + (1 - middle) * np.log1p(-u)).mean(axis=-1)
    cramer = 1 / (12 * n**2) + ((u - middle) ** 2).mean(axis=-1)
    kolmogorov = np.abs(u - middle).max(axis=-1) + 0.5 / n
    return np.stack([anderson, cramer, kolmogorov], axis=-1)


def simulate_distances(
    horizons: Sequence[Forecasts], windows: NDArray | None, replicates: int, root: int
) -> NDArray[np.float64]:
    """Replicate x horizon x metric distances of a correct model.

    Without `windows` the parameters are known, and the transforms are independent and uniform.
    With them (first and last row of each calibration), each replicate is a random walk whose
    drift and volatility are estimated again on every window. The walk's own drift and
    volatility cancel from its transforms, so one standard walk serves for every GBM.
    """
    task = partial(_simulate_block, horizons, windows, root)
    return np.concatenate(list(map_tasks(task, chunks(replicates, _BLOCK), "Backtest bands")))


def _simulate_block(
    horizons: Sequence[Forecasts], windows: NDArray | None, root: int, block: range
) -> NDArray[np.float64]:
    # The leading 0 keeps these streams apart from those of the fits, which begin with the states.
    rng = stream(root, 0, int(windows is None), block.start)
    if windows is None:
        samples = [rng.random((len(block), len(each.origin))) for each in horizons]
    else:
        rows = max(windows.max(), *(each.target[-1] for each in horizons)) + 1
        steps = rng.standard_normal((len(block), rows))
        walk, squares = steps.cumsum(axis=1), (steps**2).cumsum(axis=1)
        first, last = windows.T
        mean = (walk[:, last] - walk[:, first]) / (last - first)
        variance = (squares[:, last] - squares[:, first]) / (last - first) - mean**2
        samples = []
        for each in horizons:
            days = each.target - each.origin
            error = walk[:, each.target] - walk[:, each.origin] - days * mean[:, each.calibration]
            samples.append(ndtr(error / np.sqrt(days * variance[:, each.calibration])))
    return np.stack([distances(sample) for sample in samples], axis=1)
