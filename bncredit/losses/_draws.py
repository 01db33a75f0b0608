"""Blocks of scenarios: the random numbers that every model of a run shares."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from bncredit._core.kernels import kernel
from bncredit._core.seeds import stream
from bncredit.errors import InputError
from bncredit.losses import _kernels
from bncredit.losses._kernels import CDF, HAZARD
from bncredit.losses._merton import MertonModel
from bncredit.losses._thinning import Buckets, draw_defaults, make_buckets

FactorDraws: TypeAlias = Callable[[np.random.Generator, int], ArrayLike]
_FARTHEST = 1000


class Defaults(NamedTuple):
    """A scenario and an issuer for each default, with the scenarios ascending."""

    rows: NDArray[np.uint32]
    issuers: NDArray[np.uint32]


@dataclass(frozen=True)
class Draw:
    """One block. `keys` seed the noise, the random LGDs, the mechanisms and the defaults."""

    common: NDArray[np.float64]
    weights: NDArray[np.float64]
    defaults: Defaults
    keys: NDArray[np.uint64]


@dataclass(frozen=True)
class Sampler:
    """Draws the factors, and the defaults that follow without contagion."""

    model: MertonModel
    slopes: NDArray[np.float64]
    buckets: Buckets
    factor_draws: FactorDraws | None = None
    proposal: Proposal | None = None

    @classmethod
    def of(cls, model: MertonModel, factor_draws: FactorDraws | None = None) -> Sampler:
        slopes = np.column_stack([model.thresholds, -model.loadings]) / model.noise_scale[:, None]
        slopes = np.ascontiguousarray(slopes)
        return cls(model, slopes, make_buckets(model, slopes), factor_draws)

    def draw(self, rng: np.random.Generator, count: int) -> Draw:
        keys = rng.integers(2**64, size=4, dtype=np.uint64)
        common, forced = self.common(rng, count), np.full(count, -1)
        if self.proposal is not None:
            forced = self.proposal.tilt(rng, common)
        room = int(1.25 * count * (self.model.pds.sum() + 1))
        defaults = Defaults(*draw_defaults(keys[3], common, forced, *self.buckets, HAZARD, room))
        if self.proposal is None:
            return Draw(common, np.ones(count), defaults, keys)
        return Draw(common, self.proposal.weights(common, defaults), defaults, keys)

    def common(self, rng: np.random.Generator, count: int) -> NDArray[np.float64]:
        """Scenarios x (R, then the factors), from the model's own law."""
        factors, dof = self.model.loadings.shape[1], self.model.dof
        common = np.empty((count, factors + 1))
        if self.factor_draws is None:
            common[:, 1:] = rng.standard_normal((count, factors))
        else:
            given = np.asarray(self.factor_draws(rng, count), dtype=float)
            if given.shape != (count, factors):
                raise InputError(
                    f"factor_draws must return shape ({count}, {factors}), scenarios by factors; "
                    f"got {given.shape}"
                )
            if not (usable := np.abs(given) <= _FARTHEST).all():
                raise InputError(
                    f"factor_draws must return standard deviations, within {_FARTHEST} of 0; "
                    f"got {given[~usable][0]}"
                )
            common[:, 1:] = given
        common[:, 0] = 1 if dof is None else np.sqrt(rng.chisquare(dof, count) / dof + 1e-300)
        return common


class ScenarioBlock:
    """Some scenarios, as a mechanism sees them. Arrays are read-only and computed on first use.

    Arrays are scenarios x issuers, in the order of the portfolio's issuers, unless stated.
    Every mechanism of a run gets the same values.

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> class Slump:  # all default once the factor falls below -2
    ...     preserves_pd = False
    ...     def calibrate(self, model):
    ...         return lambda block: block.defaults | (block.factors[:, :1] < -2)
    >>> result = simulate("data/portfolio.csv", None, {"slump": Slump()}, scenarios=10_000)
    >>> round(result.value("slump", "var", 0.99))
    9377500
    """

    def __init__(self, sampler: Sampler, draw: Draw, rows: range) -> None:
        self._sampler, self._draw, self._rows = sampler, draw, rows
        self._common = draw.common[rows.start : rows.stop]

    def __len__(self) -> int:
        return len(self._rows)

    def generator(self) -> np.random.Generator:
        """A seeded generator for further draws. Each call starts the block's stream afresh."""
        return stream(int(self._draw.keys[2]), self._rows.start)

    @property
    def factors(self) -> NDArray[np.float64]:
        """Scenarios x factors: the independent standard normal factors."""
        return _frozen(self._common[:, 1:])

    @property
    def scale(self) -> NDArray[np.float64]:
        """Scenarios x 1: the Student-t copula's sqrt(chi-squared / dof), or ones."""
        return _frozen(self._common[:, :1])

    @cached_property
    def defaults(self) -> NDArray[np.bool_]:
        """Who defaults without contagion. Far cheaper than `latent`."""
        rows, issuers = self._draw.defaults
        start, stop = rows.searchsorted(np.array([self._rows.start, self._rows.stop], np.uint32))
        dense = np.zeros((len(self), len(self._sampler.slopes)), dtype=bool)
        dense[rows[start:stop] - self._rows.start, issuers[start:stop]] = True
        return _frozen(dense)

    @cached_property
    def noise(self) -> NDArray[np.float64]:
        """The issuers' own standard normals."""
        key, slopes = self._draw.keys[0], self._sampler.slopes
        ranks = _kernels.noise_ranks(
            key, self._rows.start, self._common, slopes, self.defaults, CDF
        )
        return _frozen(ndtri(ranks, out=ranks))

    @cached_property
    def latent(self) -> NDArray[np.float64]:
        """The asset returns. Without contagion, those below the model's thresholds default."""
        model = self._sampler.model
        systematic = np.einsum("sk,ik->si", self.factors, model.loadings)
        return _frozen((systematic + model.noise_scale * self.noise) / self.scale)


def _frozen(array: NDArray) -> NDArray:
    array.flags.writeable = False
    return array


@dataclass(frozen=True)
class Proposal:
    """A defensive mixture. Part 0 is the model itself, so no weight exceeds 1 / shares[0].

    Attributes
    ----------
    shares
        The probability of each part.
    shifts
        Parts x factors, the mean of the factors.
    squeezes
        What each part multiplies the Student-t copula's scale R by.
    forced
        The issuer that each part makes default, or -1.
    slopes
        The sampler's slopes.
    dof
        The copula's degrees of freedom, or None.
    """

    shares: NDArray[np.float64]
    shifts: NDArray[np.float64]
    squeezes: NDArray[np.float64]
    forced: NDArray[np.int64]
    slopes: NDArray[np.float64]
    dof: float | None

    def diluted(self, share: float, body: Proposal | None) -> Proposal:
        """With only this share of the scenarios from the mixture.

        The rest come from the model itself, or from `body`, whose parts must be the first.
        """
        shares, rest = self.shares * share, np.ones(1) if body is None else body.shares
        shares[: len(rest)] += (1 - share) * rest
        return replace(self, shares=shares)

    def tilt(self, rng: np.random.Generator, common: NDArray) -> NDArray[np.int64]:
        """Move the model's draws in place, and return each scenario's forced default or -1."""
        ends, moves = self.shares.cumsum(), (self._parts[1], self.squeezes.astype(float))
        return _tilt(rng.random(len(common)), ends / ends[-1], *moves, self.forced, common)

    def weights(self, common: NDArray, defaults: Defaults) -> NDArray[np.float64]:
        """Each scenario's likelihood ratio: the model's density over the mixture's."""
        return 1 / _ratios(common, *defaults, *self._parts, np.empty((0, 0)))

    def ratios(self, common: NDArray, defaults: Defaults) -> NDArray[np.float64]:
        """Scenarios x parts: share x the part's density / the model's. A weight is 1 / row sum."""
        ratios = np.zeros((len(common), len(self.shares)))
        _ratios(common, *defaults, *self._parts, ratios)
        return ratios

    @cached_property
    def _parts(self) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
        """The kernels' arrays. A part's log ratio is a constant + curve x R^2 + shifts @ Z."""
        dof, forced = self.dof or 0.0, self.forced
        constants = np.log(self.shares) - (self.shifts**2).sum(axis=1) / 2
        terms = [constants - dof * np.log(self.squeezes), dof * (1 - self.squeezes**-2.0) / 2]
        order = np.argsort(forced, kind="stable")
        starts = np.searchsorted(forced[order], np.arange(-1, len(self.slopes) + 1))
        shifts = np.array(self.shifts, float, order="C")
        return np.column_stack(terms), shifts, order, starts, self.slopes


@kernel()
def _tilt(
    uniforms: NDArray,
    ends: NDArray,
    shifts: NDArray,
    squeezes: NDArray,
    forced: NDArray,
    common: NDArray,
) -> NDArray:
    chosen = np.empty(len(common), np.int64)
    for s in range(len(common)):
        part = 0
        while ends[part] <= uniforms[s]:
            part += 1
        common[s, 0] *= squeezes[part]
        for j in range(shifts.shape[1]):
            common[s, j + 1] += shifts[part, j]
        chosen[s] = forced[part]
    return chosen


@kernel()
def _ratios(
    common: NDArray,
    rows: NDArray,
    issuers: NDArray,
    terms: NDArray,
    shifts: NDArray,
    order: NDArray,
    starts: NDArray,
    slopes: NDArray,
    ratios: NDArray,
) -> NDArray:
    """Each scenario's sum of the parts' density ratios, which go in `ratios` if it has rows.

    Issuer i is forced by the parts order[starts[i + 1]:starts[i + 2]], which have no density where
    it survives.
    """
    sums = np.zeros(len(common))
    for at in range(-len(common), len(rows)):  # every scenario, and then every default
        s, issuer = (
            (at + len(common), -1) if at < 0 else (np.int64(rows[at]), np.int64(issuers[at]))
        )
        if starts[issuer + 1] == starts[issuer + 2]:
            continue
        log_chance = 0.0
        if issuer >= 0:
            t = 0.0
            for j in range(common.shape[1]):
                t += slopes[issuer, j] * common[s, j]
            if t > -30:
                log_chance = math.log(math.erfc(-t * math.sqrt(0.5)) / 2)
            else:
                log_chance = -t * t / 2 - math.log(-t * math.sqrt(2 * math.pi)) - 1 / (t * t)
        for k in range(starts[issuer + 1], starts[issuer + 2]):
            part = order[k]
            log_ratio = terms[part, 0] + terms[part, 1] * common[s, 0] ** 2 - log_chance
            for j in range(shifts.shape[1]):
                log_ratio += shifts[part, j] * common[s, j + 1]
            ratio = math.exp(min(log_ratio, 300.0))
            sums[s] += ratio
            if len(ratios):
                ratios[s, part] = ratio
    return sums
