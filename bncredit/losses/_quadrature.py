"""Integrals over the factors of a follower's default in each joint state of its sources.

Only the directions that the sources and their ancestors load on need nodes: the rest of a
follower's loadings acts as noise. In few dimensions the nodes are a grid, on which the trapezoid
rule converges geometrically. In more they are Sobol' points, shifted toward the defaults.

Two exact figures serve as control variates. The weights are raked to the sources' PDs, and the
state in which no source defaults is the follower's own distribution function less the other states.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bncredit._core.kernels import kernel
from bncredit.losses._events import Ancestry, Parents, ancestors
from bncredit.losses._kernels import CDF, EDGE, FAST, LAST, STEPS
from bncredit.losses._mechanisms import CascadeRule, source_groups
from bncredit.losses._merton import MertonModel

_STEP = 1.0  # in widths of the narrowest integrand: an error near exp(-2 pi^2 / step^2)
_NEGLIGIBLE = 1e-8  # a node's weight, relative to the least PD involved
_MOST_GRID, _SOBOL_POINTS = 4096, 1024
_ROWS, _PARTICLES = 1 << 15, 32


@dataclass(frozen=True, eq=False)
class SourceStates:
    """The joint law of the factors and of some sources' defaults, as weighted points.

    `states` is states x sources, and no source defaults in the first. `nodes` has a column for each
    node: R, then the factors along `axes`. Point r is node at_nodes[r] in state at_states[r].
    """

    model: MertonModel
    states: NDArray[np.float64]
    axes: NDArray[np.float64]
    nodes: NDArray[np.float64]
    at_nodes: NDArray[np.uint32]
    at_states: NDArray[np.uint32]
    weights: NDArray[np.float64]

    @classmethod
    def of(
        cls,
        model: MertonModel,
        calm: NDArray,
        parents: Parents,
        sources: Sequence[int],
        followers: NDArray,
        pds: NDArray | None = None,
        coarse: bool = False,
    ) -> SourceStates:
        """For `followers` of these `sources`, whose own `calm` and `parents` are solved.

        `pds` are the PDs under those thresholds, if they are not the model's. `coarse` takes an
        eighth of the points.
        """
        pds = model.pds if pds is None else pds
        above = ancestors(parents, sources)
        axes, nodes, weights = _nodes(model, pds, above, list(sources), followers, coarse)
        common = np.column_stack([nodes[:, 0], nodes[:, 1:] @ axes])
        ancestry = Ancestry(model, calm, parents, above, kept=sources)
        particles = _PARTICLES // 2 if coarse else max(_ROWS // len(nodes), _PARTICLES)
        particles = min(particles, 2 ** len(above))
        at_nodes, bits, chances = ancestry.joint_states(common, particles)
        weights = weights[at_nodes] * chances
        kept = (bits > 0) & (weights > 1e-12 * pds[list(sources)].min())
        at_nodes, weights = at_nodes[kept], weights[kept]
        at_states, patterns = pd.factorize(bits[kept])
        states = (patterns[:, None] >> np.arange(len(sources))) & 1
        weights *= _raking(states, np.bincount(at_states, weights), pds[list(sources)])[at_states]
        some = np.bincount(at_nodes, weights)
        used = np.flatnonzero(some)
        return cls(
            model,
            np.vstack([np.zeros(len(sources)), states]),
            axes,
            np.ascontiguousarray(nodes.T),
            np.concatenate([used, at_nodes]).astype(np.uint32),
            np.concatenate([0 * used, at_states + 1]).astype(np.uint32),
            np.concatenate([-some[used], weights]),
        )

    def masses(self, followers: NDArray, thresholds: NDArray) -> tuple[NDArray, NDArray]:
        """P(state, X < threshold) and its derivative, all three followers x states."""
        along = self.model.loadings[followers] @ self.axes.T
        slopes = np.column_stack([np.ones(len(along)), -along])
        slopes /= np.sqrt(1 - (along**2).sum(axis=1, keepdims=True))
        points = self.nodes, self.at_nodes, self.at_states, self.weights
        mass, density = _masses(*points, slopes, np.ascontiguousarray(thresholds), CDF)
        below, at = _marginal(self.model.dof, thresholds[:, 0])
        mass[:, 0] += below
        density[:, 0] = np.maximum(density[:, 0] + at, 0)
        return mass, density

    def cuts(self, followers: NDArray, shifts: NDArray, probabilities: NDArray) -> NDArray:
        """For each follower, the cut at which P(X < cut + sum of shift x default) = probability.

        `shifts` is followers x sources. A follower may be listed several times. A probability of
        0 or 1 has an infinite cut.
        """
        cuts = self.model.quantile(probabilities)
        inner = np.flatnonzero(np.isfinite(cuts))
        offsets = shifts[inner] @ self.states.T

        def totals(at: NDArray, cut: NDArray) -> tuple[NDArray, NDArray]:
            mass, density = self.masses(followers[inner[at]], cut + offsets[at])
            return mass.sum(axis=1, keepdims=True), density.sum(axis=1, keepdims=True)

        highs = cuts[inner, None]
        lows = highs - shifts[inner].sum(axis=1, keepdims=True)
        cuts[inner] = roots(totals, probabilities[inner, None], 1.0, highs, lows, highs)[:, 0]
        return cuts


def calm_cuts(rule: CascadeRule, probabilities: NDArray) -> NDArray:
    """Issuers x k cuts, such that P(X < cut + the shifts of its defaulted sources) = probability.

    The rule must be one that keeps the model's PDs.
    """
    cuts, active = rule.model.quantile(probabilities), rule.shifts > 0
    sources, issuers, shifts = rule.sources[active], rule.issuers[active], rule.shifts[active]
    for group in source_groups(rule.model, sources, issuers):
        followers, count = issuers[group[:, 0]], probabilities.shape[1]
        shared = sources[group[0]].tolist()
        law = SourceStates.of(rule.model, rule.calm, rule.parents, shared, followers)
        each = followers.repeat(count), shifts[group].repeat(count, axis=0)
        cuts[followers] = law.cuts(*each, probabilities[followers].ravel()).reshape(-1, count)
    return cuts


def roots(
    masses: Callable[[NDArray, NDArray], tuple[NDArray, NDArray]],
    targets: NDArray,
    whole: NDArray | float,
    start: NDArray,
    lows: NDArray,
    highs: NDArray,
) -> NDArray:
    """The thresholds within bounds at which masses, rising from 0 to `whole`, reach `targets`.

    `masses(rows, thresholds)` gives those rows' masses and derivatives. This is Newton's method on
    the probit, which is nearly linear, with bisection where it leaves the bracket or is slow.
    """
    values, lows, highs = np.clip(start, lows, highs), lows.copy(), highs.copy()
    rows = np.arange(len(values))
    for step in range(120):
        if not len(rows):
            break
        x, target = values[rows], targets[rows]
        mass, density = masses(rows, x)
        low = lows[rows] = np.where(mass < target, x, lows[rows])
        high = highs[rows] = np.where(mass < target, highs[rows], x)
        with np.errstate(all="ignore"):
            probit = special.ndtri(mass / whole)
            gap = special.ndtri(target / whole) - probit
            new = x + gap * whole * np.exp(-(probit**2) / 2) / (math.sqrt(2 * math.pi) * density)
        inside = (low <= new) & (new <= high) & (step < 30)
        values[rows] = np.where(inside, new, np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2))
        # After a Newton step the error is about the square of the gap.
        done = (inside & (np.abs(gap) < 1e-4)) | (high - low <= 1e-10 * (1 + np.abs(x)))
        rows = rows[~done.all(axis=1)]
    return values


def trapezoid_nodes(
    steps: NDArray, scale_step: float, dof: float | None, floor: float, most: int
) -> tuple[NDArray, NDArray] | None:
    """A grid of R and factors, with weights down to exp(floor), or None if over `most` nodes.

    R is evenly spaced in its logarithm.
    """
    nodes, logs = np.ones((1, 1)), np.zeros(1)
    if dof is not None:
        span = math.sqrt(-floor / dof)
        y = np.arange(floor / dof - span, span, scale_step / math.sqrt(2 * dof + 25))
        logs = dof * (y - np.expm1(2 * y) / 2)
        nodes, logs = np.exp(y[logs > floor])[:, None], logs[logs > floor]
    for step in steps:
        reach = np.floor(np.sqrt(2 * (logs - floor)) / step).astype(int)
        counts = 2 * reach + 1
        if counts.sum() > most:
            return None
        z = step * (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - reach - 1, counts))
        nodes = np.column_stack([np.repeat(nodes, counts, axis=0), z])
        logs = np.repeat(logs, counts) - z * z / 2
    weights = np.exp(logs)
    return nodes, weights / weights.sum()


def _nodes(
    model: MertonModel,
    pds: NDArray,
    above: list[int],
    sources: list[int],
    followers: NDArray,
    coarse: bool,
) -> tuple[NDArray, NDArray, NDArray]:
    """The axes that the issuers `above` span, and nodes and weights along them."""
    steep = model.loadings[above] / model.noise_scale[above, None]
    emphasis = np.where(np.isin(above, sources), 3.0, 1.0)[:, None]  # Sobol's first axes are best
    _, sizes, axes = np.linalg.svd(steep * emphasis, full_matrices=False)
    axes = axes[sizes > 1e-7]
    along = model.loadings[followers] @ axes.T
    steepest = (along**2 / (1 - (along**2).sum(axis=1, keepdims=True))).max(axis=0)
    steps = _STEP / np.sqrt(1 + ((steep @ axes.T) ** 2).sum(axis=0) + steepest)
    involved = pds[[*sources, *followers]]
    floor = math.log(_NEGLIGIBLE * max(involved[involved > 0].min(initial=1), 1e-30))
    grid = trapezoid_nodes(steps, _STEP, model.dof, floor, _MOST_GRID)
    if grid is not None:
        return axes, *grid
    groups = sources, above, followers
    shares = np.concatenate([np.full(len(group), 1 / len(group) / 3) for group in groups])
    issuers = np.concatenate(groups)
    count = _SOBOL_POINTS * (4 if model.dof is not None else 2 if len(axes) > 5 else 1)
    loadings = model.loadings[issuers] @ axes.T
    return axes, *_shifted_points(model, pds[issuers], loadings, shares, count >> 2 * coarse)


def _shifted_points(
    model: MertonModel, pds: NDArray, loadings: NDArray, shares: NDArray, count: int
) -> tuple[NDArray, NDArray]:
    """Importance sampling on Sobol' points, from a normal law that covers the factors given each
    issuer's default. The logarithm of R is logistic, since its own lower tail is exponential.
    """
    dof, pds = model.dof, np.clip(pds, 1e-30, 1 - 1e-9)
    depth = model.quantile(0.4 * pds)  # a typical latent value in default
    scales = np.ones(len(pds)) if dof is None else np.sqrt((dof + 1) / (dof + depth**2))
    centres = loadings * (depth * scales)[:, None]
    mean, middle = shares @ centres, shares @ np.log(scales)
    spread = (centres - mean).T * shares @ (centres - mean)
    root = np.linalg.cholesky(1.2 * np.eye(len(mean)) + spread)
    normal = _sobol_normals(len(mean) + (dof is not None), count)
    y, logs = np.zeros(len(normal)), np.full(len(normal), np.log(root.diagonal()).sum())
    if dof is not None:
        u, normal = special.ndtr(normal[:, 0]), normal[:, 1:]
        width = max(0.7 * math.sqrt(0.5 / dof + shares @ (np.log(scales) - middle) ** 2), 1 / dof)
        y = middle + width * special.logit(u)
        logs += dof * (y - np.exp(2 * y) / 2) + np.log(2 * width / (u * (1 - u)))
        logs += dof / 2 * math.log(dof / 2) - math.lgamma(dof / 2)
    # At a larger R, a default takes worse factors.
    z = np.outer(0.3 + 0.7 * np.exp(y - middle), mean) + normal @ root.T
    logs += ((normal**2).sum(axis=1) - (z**2).sum(axis=1)) / 2
    return np.column_stack([np.exp(y), z]), np.exp(logs) / len(logs)


@cache
def _sobol_normals(dimensions: int, count: int) -> NDArray:
    from scipy.stats import qmc  # slow to load

    return special.ndtri(qmc.Sobol(dimensions, scramble=False).random(count) + 0.5 / count)


def _raking(states: NDArray, chances: NDArray, pds: NDArray) -> NDArray:
    """A factor for each state, by iterative proportional fitting to the sources' PDs."""
    factors = np.ones(len(states))
    for _ in range(1 if len(pds) == 1 else 4):
        for defaults, target in zip(states.T > 0, pds, strict=True):
            factors[defaults] *= target / max(factors[defaults] @ chances[defaults], 1e-300)
    return factors


def _marginal(dof: float | None, x: NDArray) -> tuple[NDArray, NDArray]:
    """The distribution function and the density of a latent value."""
    if dof is None:
        return special.ndtr(x), np.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    log_density = -(dof + 1) / 2 * np.log1p(x * x / dof) - special.betaln(dof / 2, 0.5)
    return special.stdtr(dof, x), np.exp(log_density) / math.sqrt(dof)


@kernel(fastmath=FAST)
def _masses(
    nodes: NDArray,
    at_nodes: NDArray,
    at_states: NDArray,
    weights: NDArray,
    slopes: NDArray,
    thresholds: NDArray,
    cdf: NDArray,
) -> tuple[NDArray, NDArray]:
    """Sums over each state's points of weight x Phi(probit), and of its derivative."""
    mass, density = np.zeros(thresholds.shape), np.zeros(thresholds.shape)
    systematic = np.empty(nodes.shape[1])
    for i in range(len(slopes)):
        for n in range(len(systematic)):
            systematic[n] = 0.0
        for j in range(1, len(nodes)):
            for n in range(len(systematic)):
                systematic[n] += slopes[i, j] * nodes[j, n]
        for r in range(len(weights)):
            node, state = at_nodes[r], at_states[r]
            unit = slopes[i, 0] * nodes[0, node]
            place = (thresholds[i, state] * unit + systematic[node] + EDGE) * STEPS
            place = min(max(place, 0.0), LAST)
            piece, x = np.uint64(np.int64(place)), place - np.int64(place)
            a, b, c = cdf[piece, 0], cdf[piece, 1], cdf[piece, 2]
            mass[i, state] += weights[r] * (((a * x + b) * x + c) * x + cdf[piece, 3])
            density[i, state] += weights[r] * unit * STEPS * ((3 * a * x + 2 * b) * x + c)
    return mass, density
