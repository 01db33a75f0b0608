"""The bivariate normal distribution, with relative accuracy far into the lower tail."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
# Panels shrink toward both ends of the integral, where the integrand can turn sharply.
_HALF = np.concatenate([[0.0], 0.5 * 3.0 ** np.arange(-9, 0), [0.33, 0.5]])
_EDGES = np.concatenate([_HALF, 1 - _HALF[-2::-1]])
_U = (_EDGES[:-1, None] + np.diff(_EDGES)[:, None] * (_NODES + 1) / 2).ravel()
_W = (np.diff(_EDGES)[:, None] * _WEIGHTS / 2).ravel()
_FAR = 38.0
_BATCH = 2048


def bivariate_normal_cdf(a: ArrayLike, b: ArrayLike, rho: ArrayLike) -> NDArray[np.float64]:
    """P(X <= a, Y <= b) for standard normals with correlation `rho`. Arguments broadcast.

    Integrates the density over the correlation (Plackett's identity), from 0 if `rho` is
    positive and from -1 if not, so that every term is positive and nothing cancels.
    """
    arrays = np.broadcast_arrays(np.clip(a, -_FAR, _FAR), np.clip(b, -_FAR, _FAR), rho)
    x, y, r = (np.asarray(array, dtype=float).ravel() for array in arrays)
    result = np.empty(x.size)
    for start in range(0, x.size, _BATCH):
        part = slice(start, start + _BATCH)
        result[part] = _integrate(x[part], y[part], r[part])
    return result.reshape(arrays[0].shape)


def _integrate(a: NDArray, b: NDArray, rho: NDArray) -> NDArray:
    negative = rho < 0
    low, high = np.minimum(a, b), np.maximum(a, b)
    base = np.where(negative, np.maximum(ndtr(low) - ndtr(-high), 0), ndtr(a) * ndtr(b))
    # The angle t is measured from perfect correlation of the same sign: |r| = cos t.
    end = np.arccos(np.minimum(np.abs(rho), 1))
    first, width = np.where(negative, 0, end), np.where(negative, end, np.pi / 2 - end)
    b = np.where(negative, -b, b)
    t = np.maximum(first[:, None] + width[:, None] * _U, 1e-150)
    exponent = ((a - b) ** 2)[:, None] / (2 * np.sin(t) ** 2) + (a * b)[:, None] / (1 + np.cos(t))
    return np.minimum(base + width * (np.exp(-exponent) * _W).sum(axis=1) / (2 * np.pi), ndtr(low))
