"""The `latent-regime` estimator: a hidden market state, and a correction for single pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, combinations, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import expit, logit, softmax

from bncredit._core.checks import check_count, check_number, counted
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.warnings import warn
from bncredit.contagion._codes import MISSING, canonical_order, day_codes
from bncredit.contagion._frequency import follow_counts, known_share
from bncredit.contagion._mixtures import MOST_STEPS, Priors, find_cells, fit_mixtures
from bncredit.contagion._protocol import Estimator
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import Events

Sizes = tuple[int, ...]

_SIZES = (2, 4, 8, 16, 32, 64)
# Every run of at least three neighbouring sizes.
SIZE_RUNS = [_SIZES[a : b + 1] for a, b in combinations(range(len(_SIZES)), 2) if b - a >= 2]
TIMING_PRIORS = [2.0, 8.0, 32.0, 128.0, 512.0]
PARTS = ("regimes", "smoothed", "pairwise")
EDGE = 1e-4
_FOLDS = 4
_TRIPLES_PER_ISSUER = 10
# In days, as in Laplace's rule of succession.
_PRIOR = 2.0
_TOLERANCE = 1e-5


class LatentRegime(Estimator):
    """A network in which a hidden market state is every issuer's parent: a latent class model.

    EM fits models with several numbers of states, which are averaged. A hidden state cannot hold
    every direct link, so each pair's one-source gamma is then blended with the pair's own
    frequency, smoothed and raw. The blend's shifts in log-odds also correct several sources'.

    Without the blend, with H the hidden state::

        gamma(j) = sum over k of P(H = k | sources have a drawup today) P(j follows | H = k)

    A setting left at None is chosen by cross-validation within the events given to `fit`.

    Parameters
    ----------
    states
        The numbers of hidden states to average over.
    timing_prior
        The weight, in days, that pulls an issuer's chance of moving on the day itself, not later
        within the lag, toward that of the other issuers in the same state.
    blend
        Weights of the regimes, the smoothed and the raw frequency. (1, 0, 0) is the hidden state
        alone.
    starts
        Random starts of EM for each number of states, all of them averaged.
    seed
        For those starts.

    Attributes
    ----------
    states_, timing_prior_, blend_
        The settings used.
    converged_
        Whether EM met its tolerance, at a local optimum, in every averaged model.

    Notes
    -----
    Each probability is pulled toward a state effect plus an issuer effect, with the weight of 2
    days. The smoothed frequency is one regression, over all pairs, on the two issuers' rates and
    the correlation of their windows. For several sources the blend's shifts are summed and divided
    by the root of their number.

    Settings are chosen by Brier score in four contiguous folds: `states` from any run of three or
    more of 2, 4, ..., 64 and `timing_prior` from 2, 8, 32, 128 and 512, on one and three sources,
    and `blend` on one. EM stops when the log-likelihood per quote moves by less than 1e-5 twice
    running, or with a warning at 500 steps. The states mean nothing one by one.

    References
    ----------
    Dempster, Laird and Rubin (1977), Maximum likelihood from incomplete data via the EM algorithm,
    Journal of the Royal Statistical Society B 39.

    Examples
    --------
    >>> from bncredit.contagion import LatentRegime
    >>> from bncredit.spreads import find_drawups, read_spreads
    >>> events = find_drawups(read_spreads("data/spreads.csv"))
    >>> model = LatentRegime(states=4, timing_prior=10, blend=(1, 0, 0)).fit(events)
    >>> round(float(model.predict("Ruritania")["Brillig Bank"]), 2)
    0.74
    """

    _hidden_state = True

    def __init__(
        self,
        *,
        states: int | Sequence[int] | None = None,
        timing_prior: float | None = None,
        blend: Sequence[float] | None = None,
        starts: int = 3,
        seed: Seed = 0,
    ) -> None:
        self.states = states
        self.timing_prior = timing_prior
        self.blend = blend
        self.starts = starts
        self.seed = seed

    def _fit(self, events: Events) -> None:
        starts, root = check_count("starts", self.starts), root_seed(self.seed)
        drawups, follows = events.drawups.to_numpy(float), events.follows.to_numpy(float)
        self.states_, self.timing_prior_, blend = self._choose(drawups, follows, events.lag, root)
        self.blend_ = pd.Series(blend, PARTS, name="weight")
        days, sizes = day_codes(drawups, follows), self.states_ * starts
        self._models = [
            _fit_regimes(days, size, stream(root, 0, k)) for k, size in enumerate(sizes)
        ]
        parts = pair_estimates(self._models, self.timing_prior_, drawups, follows)
        self._shift = logit(parts @ blend) - logit(parts[..., 0])
        stopped = sum(not model.converged for model in self._models)
        self.converged_ = not stopped
        if stopped:
            warn(
                ReliabilityWarning(
                    f"EM did not converge within {MOST_STEPS} steps in {stopped} of "
                    f"{counted(len(sizes), 'hidden-state model')}, which are used as they stood. "
                    "Try fewer states"
                )
            )

    def _choose(
        self, drawups: NDArray, follows: NDArray, lag: int, root: int
    ) -> tuple[Sizes, float, NDArray]:
        runs = SIZE_RUNS if self.states is None else [_checked_sizes(self.states)]
        priors = TIMING_PRIORS
        if self.timing_prior is not None:
            priors = [check_number("timing_prior", self.timing_prior, 0, strict=True)]
        blend = None if self.blend is None else _checked_blend(self.blend)
        if blend is not None and len(runs) == len(priors) == 1:
            return runs[0], priors[0], blend
        inner = InnerFolds(self._issuers, drawups, follows, lag + 1, {*chain(*runs)}, root)
        sizes, prior = inner.best_regimes(runs, priors)
        return sizes, prior, inner.best_blend(sizes, prior) if blend is None else blend

    def _gammas(self, cases: list[list[int]]) -> NDArray:
        members = np.zeros((len(cases), len(self.issuers_)))
        for row, sources in zip(members, cases, strict=True):
            row[sources] = 1
        gamma = np.mean([model.given(members, self.timing_prior_) for model in self._models], 0)
        # Summed, the shifts' noise would grow with the number of sources. The root holds it level.
        shift = members @ self._shift / np.sqrt(members.sum(axis=1, keepdims=True))
        return expit(logit(np.clip(gamma, EDGE, 1 - EDGE)) + shift)

    def _refit_settings(self) -> dict[str, Any]:
        return {
            "states": self.states_,
            "timing_prior": self.timing_prior_,
            "blend": tuple(self.blend_.tolist()),
            "starts": 1,
        }


def _checked_sizes(states: int | Sequence[int]) -> Sizes:
    sizes = tuple(
        check_count("states", size, kind="latent states") for size in np.atleast_1d(states).tolist()
    )
    if not sizes or max(sizes) > 1000:
        raise InputError(f"states must be one or more numbers up to 1,000; got {states}")
    return sizes


def _checked_blend(blend: Sequence[float]) -> NDArray:
    weights = np.array([check_number("blend", w, 0) for w in np.atleast_1d(blend).tolist()])
    if len(weights) != len(PARTS) or not weights.any():
        raise InputError(f"blend must be three weights, not all 0; got {blend}")
    return weights / weights.sum()


@dataclass(frozen=True)
class _Regimes:
    """One fitted model. `counts` is hidden state x (calm, later, today) x issuer."""

    shares: NDArray
    counts: NDArray
    converged: bool

    def given(self, members: NDArray, timing_prior: float) -> NDArray:
        """Set x issuer: the chance of following a drawup today at all `members` of the set.

        `timing_prior` pulls an issuer's chance that a move is today, not later within the lag,
        toward that of the others in the same state.
        """
        follow, today = _tables(self.counts, timing_prior)
        return softmax(np.log(self.shares) + members @ np.log(follow * today).T, axis=1) @ follow


def _fit_regimes(codes: NDArray, states: int, rng: np.random.Generator) -> _Regimes:
    issuers, days = codes.shape
    start, priors = rng.dirichlet(np.ones(states), days), Priors((_PRIOR, _PRIOR))
    # The priors move with the fit, so one still step may be a turning point.
    fitted = fit_mixtures(find_cells(codes), np.ones(days), [states], start, priors, _TOLERANCE, 2)
    counts = fitted.counts.reshape(issuers, 4, -1)[:, :MISSING, :states]
    # A view would be laid out anew by pickling, and then be summed in another order.
    return _Regimes(fitted.shares[:states], counts.T.copy(), fitted.converged)


def _tables(counts: NDArray, timing_prior: float) -> tuple[NDArray, NDArray]:
    """State x issuer: the chance of a move within the lag, and that such a move is today."""
    moves = counts[:, 1] + counts[:, 2]
    return _shrunk(moves, moves + counts[:, 0], _PRIOR), _shrunk(counts[:, 2], moves, timing_prior)


def _shrunk(hits: NDArray, trials: NDArray, weight: float) -> NDArray:
    """State x issuer frequencies, pulled toward a state effect plus an issuer effect in logits."""

    def effect(axis: int | None) -> NDArray:
        return logit((hits.sum(axis, keepdims=True) + 0.5) / (trials.sum(axis, keepdims=True) + 1))

    return (hits + weight * expit(effect(0) + effect(1) - effect(None))) / (trials + weight)


@dataclass(frozen=True)
class _Fold:
    """An inner fold's training days, their models by size, and what the held-out days showed."""

    drawups: NDArray
    follows: NDArray
    models: dict[int, _Regimes]
    hits: NDArray  # set of sources x issuer, the single sources first
    chances: NDArray


class InnerFolds:
    """Contiguous folds of the days given to `fit`, each with one model of each size."""

    def __init__(
        self,
        issuers: Sequence[str],
        drawups: NDArray,
        follows: NDArray,
        gap: int,
        sizes: set[int],
        root: int,
    ) -> None:
        rows, self.issuers = np.arange(len(drawups)), drawups.shape[1]
        triples = np.tile(np.arange(self.issuers) < 3, (_TRIPLES_PER_ISSUER * self.issuers, 1))
        place = np.argsort(canonical_order(day_codes(drawups, follows), issuers))
        triples = stream(root, 1).permuted(triples, axis=1)[:, place]
        self.members = np.vstack([np.eye(self.issuers), triples])
        self.folds = []
        for number, test in enumerate(np.array_split(rows, min(_FOLDS, len(rows)))):
            train = (rows < test[0] - gap) | (rows > test[-1] + gap)
            if not train.any():
                continue
            days = day_codes(drawups[train], follows[train])
            models = {k: _fit_regimes(days, k, stream(root, 2, number, k)) for k in sizes}
            fired = (drawups[test] == 1) @ self.members.T == self.members.sum(axis=1)
            hits, chances = (1 - self.members) * np.array(follow_counts(fired, follows[test]))
            self.folds.append(_Fold(drawups[train], follows[train], models, hits, chances))

    def best_regimes(self, runs: list[Sizes], priors: list[float]) -> tuple[Sizes, float]:
        """The sizes and timing prior with the lowest Brier score, on one and on three sources."""
        losses = dict.fromkeys(product(runs, priors), 0.0)
        for fold, prior in product(self.folds, priors):
            given = {k: model.given(self.members, prior) for k, model in fold.models.items()}
            for run in runs:
                gamma = np.mean([given[k] for k in run], axis=0)
                losses[run, prior] += (gamma * (gamma * fold.chances - 2 * fold.hits)).sum()
        return min(losses, key=losses.__getitem__)

    def best_blend(self, sizes: Sizes, prior: float) -> NDArray:
        """The weights of `PARTS` with the lowest one-source Brier score; equal if nothing tells."""
        errors = []
        for fold in self.folds:
            models = [fold.models[k] for k in sizes]
            parts = pair_estimates(models, prior, fold.drawups, fold.follows)
            hits, chances = fold.hits[: self.issuers], fold.chances[: self.issuers]
            seen = chances > 0
            miss = parts[seen] - (hits[seen] / chances[seen])[:, None]
            errors.append(miss * np.sqrt(chances[seen])[:, None])
        if not sum(map(len, errors)):
            return np.full(len(PARTS), 1 / len(PARTS))
        # The last row fixes the scale, so that the solution is proportional to the best mixture.
        system = np.vstack([*errors, np.ones(len(PARTS))])
        best = nnls(system, np.append(np.zeros(len(system) - 1), 1))[0]
        return best / best.sum()


def pair_estimates(
    models: Sequence[_Regimes], prior: float, drawups: NDArray, follows: NDArray
) -> NDArray:
    """Source x issuer x the three estimates of a one-source gamma."""
    hits, chances = follow_counts(drawups, follows)
    regimes = np.mean([model.given(np.eye(len(hits)), prior) for model in models], axis=0)
    raw = np.where(chances > 0, hits / np.maximum(chances, 1), regimes)
    np.fill_diagonal(chances, 0)
    # The correlation of two issuers' windows draws on about four times as many days as a
    # frequency does. One regression over all pairs turns it into a gamma.
    rate = known_share(follows)
    centred, known = np.nan_to_num(follows - rate), 1.0 - np.isnan(follows)
    scale = np.sqrt(np.maximum(rate * (1 - rate), EDGE))
    correlation = centred.T @ centred / (known.T @ known + 1) / np.outer(scale, scale)
    columns = np.broadcast_arrays(1.0, rate, known_share(drawups)[:, None], correlation)
    design, weight = np.stack(columns, axis=-1), np.sqrt(chances)
    slopes = np.linalg.lstsq((design * weight[..., None]).reshape(-1, 4), (raw * weight).ravel())[0]
    smoothed = np.where(chances > 0, design @ slopes, regimes)
    return np.clip(np.stack([regimes, smoothed, raw], axis=-1), EDGE, 1 - EDGE)
