"""Probabilities along a chain of contagion, by quadrature.

Given the factors and the copula's scale R, issuers' noises are independent, so the chance that the
last of a chain defaults follows link by link. Only the directions that the chain loads on need a
grid: the rest of a follower's loadings acts as noise. Every integrand is smooth and positive, so
the trapezoid rule converges geometrically, with relative accuracy in the tail.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from bncredit._jit import kernel
from bncredit.errors import InputError
from bncredit.losses._merton import MertonModel

_STEP = 0.85  # in widths of the narrowest integrand: an error near exp(-2 pi^2 / step^2)
_NEGLIGIBLE = 1e-11  # a node's weight, relative to the least PD involved
_MOST_NODES = 8_000_000


@dataclass(frozen=True)
class Grid:
    """Follower i falls below d at node n with probability Phi((d, -1...) * slopes[i] @ nodes[n]).

    `hit` and `spared` are the nodes' weights times the chance that the source defaults or not.
    """

    nodes: NDArray[np.float64]
    slopes: NDArray[np.float64]
    hit: NDArray[np.float64]
    spared: NDArray[np.float64]


def chain_grid(
    model: MertonModel, chain: list[int], calm: NDArray, stressed: NDArray, followers: NDArray
) -> Grid:
    """The grid for the followers of the last issuer of `chain`, whose thresholds are all known."""
    steep = model.loadings[chain] / model.noise_scale[chain, None]
    _, sizes, axes = np.linalg.svd(steep, full_matrices=False)
    axes = axes[sizes > 1e-7]
    along = model.loadings[followers] @ axes.T
    scale = np.sqrt(1 - (along**2).sum(axis=1))
    slopes = np.column_stack([np.ones(len(followers)), -along]) / scale[:, None]
    steep = steep @ axes.T
    steps = _STEP / np.sqrt(1 + (steep**2).sum(axis=0) + (slopes[:, 1:] ** 2).max(axis=0))
    pds = model.pds[[*chain, *followers]]
    floor = math.log(_NEGLIGIBLE * max(pds[pds > 0].min(initial=1), 1e-30))
    nodes, logs = _scales(model.dof, floor)
    for step in steps:
        reach = np.floor(np.sqrt(2 * (logs - floor)) / step).astype(int)
        counts = 2 * reach + 1
        if counts.sum() > _MOST_NODES:
            raise InputError(
                f"the chain {' -> '.join(model.names[chain])} spans too many factors to calibrate "
                f"its followers exactly. Link {model.names[followers[0]]} to an issuer higher up, "
                "or use fewer factors"
            )
        z = step * (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - reach - 1, counts))
        nodes = np.column_stack([np.repeat(nodes, counts, axis=0), z])
        logs = np.repeat(logs, counts) - z * z / 2
    weights = np.exp(logs)
    hit, spared = np.zeros(len(weights)), weights / weights.sum()
    for issuer, slope in zip(chain, steep, strict=True):
        shift, unit = nodes[:, 1:] @ slope, nodes[:, 0] / model.noise_scale[issuer]
        high, low = stressed[issuer] * unit - shift, calm[issuer] * unit - shift
        hit, spared = hit * ndtr(high) + spared * ndtr(low), hit * ndtr(-high) + spared * ndtr(-low)
    return Grid(nodes, slopes, hit, spared)


def _scales(dof: float | None, floor: float) -> tuple[NDArray, NDArray]:
    """Nodes for R, evenly spaced in its logarithm, and their log weights relative to the mode."""
    if dof is None:
        return np.ones((1, 1)), np.zeros(1)
    reach = math.sqrt(-floor / dof)
    y = np.arange(floor / dof - reach, reach, _STEP / math.sqrt(2 * dof + 25))
    logs = dof * (y - np.expm1(2 * y) / 2)
    return np.exp(y[logs > floor])[:, None], logs[logs > floor]


@kernel()
def _mass(nodes: NDArray, weights: NDArray, slope: NDArray, d: float) -> tuple[float, float]:
    """The weighted probability of falling below d, and its derivative."""
    mass = density = 0.0
    for n in range(len(weights)):
        unit = slope[0] * nodes[n, 0]
        t = d * unit
        for j in range(1, len(slope)):
            t += slope[j] * nodes[n, j]
        mass += weights[n] * math.erfc(-t * math.sqrt(0.5))
        density += weights[n] * unit * math.exp(-t * t / 2)
    return mass / 2, density / math.sqrt(2 * math.pi)


@kernel()
def masses(nodes: NDArray, weights: NDArray, slopes: NDArray, thresholds: NDArray) -> NDArray:
    """Each follower's weighted probability of falling below its threshold."""
    found = np.empty(len(thresholds))
    for i in range(len(thresholds)):
        found[i] = _mass(nodes, weights, slopes[i], thresholds[i])[0]
    return found


@kernel()
def solve(
    nodes: NDArray,
    weights: NDArray,
    slopes: NDArray,
    targets: NDArray,
    lows: NDArray,
    highs: NDArray,
) -> NDArray:
    """The thresholds, between finite bounds, whose `masses` are the targets.

    Newton's method on the logarithm, which bisects when it leaves the bracket or makes slow
    progress. The last 100 steps all bisect, so it always converges.
    """
    found = np.empty(len(targets))
    for i in range(len(targets)):
        low, high = lows[i], highs[i]
        d = low
        for step in range(130):
            mass, density = _mass(nodes, weights, slopes[i], d)
            if abs(mass - targets[i]) <= 1e-12 * targets[i] or high - low <= 1e-14 * abs(d):
                break
            if mass < targets[i]:
                low = d
            else:
                high = d
            d += math.log(targets[i] / mass) * mass / density
            if step >= 30 or not low < d < high:
                d = math.sinh((math.asinh(low) + math.asinh(high)) / 2)
        found[i] = d
    return found
