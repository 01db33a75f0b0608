"""The `latent-regime` estimator: a hidden market state, and a correction for single pairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import expit, logit

from bncredit._checks import check_count, check_number
from bncredit._seeds import Seed, root_seed, stream
from bncredit._warn import warn
from bncredit.contagion._frequency import follow_counts, known_share
from bncredit.contagion._protocol import Estimator
from bncredit.contagion._regimes import Regimes, fit_regimes, indicators
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import Events

_PARTS = ("regimes", "smoothed", "pairwise")
_INNER_FOLDS = 4
_EDGE = 1e-4


class LatentRegime(Estimator):
    """A network in which a hidden market state is every issuer's parent, fitted by EM.

    Models with several numbers of states are averaged. A hidden state cannot hold every direct
    link, so each pair's one-source gamma is then blended with the pair's own frequency, raw and
    smoothed. The blend's shift in log-odds, averaged over the sources, corrects any query.

    Args:
        states: The numbers of hidden states to average over.
        restarts: Random starts of EM for each, all of them averaged.
        blend: Weights of the regimes, the smoothed and the raw frequency. (1, 0, 0) is the
            hidden state alone. The default is cross-validated within the events given to `fit`.

    Attributes:
        blend_: The weights used.
        converged_: Whether every run of EM met its tolerance.
    """

    def __init__(
        self,
        *,
        states: int | Sequence[int] = (8, 16, 32, 64),
        restarts: int = 3,
        blend: Sequence[float] | None = None,
        seed: Seed = 0,
    ) -> None:
        self.states = states
        self.restarts = restarts
        self.blend = blend
        self.seed = seed

    def _fit(self, events: Events) -> None:
        sizes = [check_count("states", size) for size in np.atleast_1d(self.states).tolist()]
        if not sizes:
            raise InputError("states must hold at least one number; got none")
        restarts, root = check_count("restarts", self.restarts), root_seed(self.seed)
        drawups, follows = events.drawups.to_numpy(float), events.follows.to_numpy(float)
        if self.blend is None:
            blend = _choose_blend(drawups, follows, events.lag + 1, sizes, root)
        else:
            blend = _checked_blend(self.blend)
        self._models = _fit_all(drawups, follows, sizes * restarts, root, 0)
        parts = _pair_estimates(self._models, drawups, follows)
        self._shift = logit(parts @ blend) - logit(parts[..., 0])
        self.blend_ = pd.Series(blend, _PARTS, name="weight")
        self.converged_ = all(model.converged for model in self._models)
        if not self.converged_:
            warn(
                ReliabilityWarning("latent-regime: EM stopped at its step limit; use fewer states")
            )

    def _gamma(self, sources: list[int]) -> NDArray:
        gamma = np.mean([model.given(sources) for model in self._models], axis=0)
        return expit(logit(np.clip(gamma, _EDGE, 1 - _EDGE)) + self._shift[sources].mean(axis=0))

    def _refit_settings(self) -> dict[str, Any]:
        return {"restarts": 1, "blend": tuple(self.blend_)}


def _checked_blend(blend: Sequence[float]) -> NDArray:
    weights = np.array([check_number("blend", w, 0) for w in np.atleast_1d(blend).tolist()])
    if len(weights) != len(_PARTS) or not weights.any():
        raise InputError(f"blend must be three weights, not all 0; got {blend}")
    return weights / weights.sum()


def _fit_all(
    drawups: NDArray, follows: NDArray, sizes: list[int], root: int, key: int
) -> list[Regimes]:
    days = indicators(drawups, follows)
    return [fit_regimes(days, size, stream(root, key, k)) for k, size in enumerate(sizes)]


def _pair_estimates(models: list[Regimes], drawups: NDArray, follows: NDArray) -> NDArray:
    """Source x issuer x the three estimates of a one-source gamma."""
    hits, chances = follow_counts(drawups, follows)
    regimes = np.mean([model.pairs() for model in models], axis=0)
    raw = np.where(chances > 0, hits / np.maximum(chances, 1), regimes)
    np.fill_diagonal(chances, 0)
    # The correlation of two issuers' windows draws on about four times as many days as a
    # frequency does. One regression over all pairs turns it into a gamma.
    rate = known_share(follows)
    centred, known = np.nan_to_num(follows - rate), 1.0 - np.isnan(follows)
    scale = np.sqrt(np.maximum(rate * (1 - rate), _EDGE))
    correlation = centred.T @ centred / (known.T @ known + 1) / np.outer(scale, scale)
    columns = np.broadcast_arrays(1.0, rate, known_share(drawups)[:, None], correlation)
    design, weight = np.stack(columns, axis=-1), np.sqrt(chances)
    slopes = np.linalg.lstsq((design * weight[..., None]).reshape(-1, 4), (raw * weight).ravel())[0]
    smoothed = np.where(chances > 0, design @ slopes, regimes)
    return np.clip(np.stack([regimes, smoothed, raw], axis=-1), _EDGE, 1 - _EDGE)


def _choose_blend(
    drawups: NDArray, follows: NDArray, gap: int, sizes: list[int], root: int
) -> NDArray:
    """Halfway between equal weights and those with the best cross-validated Brier score."""
    rows, errors = np.arange(len(drawups)), []
    for fold, test in enumerate(np.array_split(rows, min(_INNER_FOLDS, len(rows))), start=1):
        train = (rows < test[0] - gap) | (rows > test[-1] + gap)
        if not train.any():
            continue
        models = _fit_all(drawups[train], follows[train], sizes, root, fold)
        parts = _pair_estimates(models, drawups[train], follows[train])
        hits, chances = follow_counts(drawups[test], follows[test])
        np.fill_diagonal(chances, 0)
        seen = chances > 0
        miss = parts[seen] - (hits[seen] / chances[seen])[:, None]
        errors.append(miss * np.sqrt(chances[seen])[:, None])
    equal = np.full(len(_PARTS), 1 / len(_PARTS))
    if not sum(map(len, errors)):
        return equal
    # The last row fixes the scale, so that the solution is proportional to the best mixture.
    system = np.vstack([*errors, np.ones(len(_PARTS))])
    best = nnls(system, np.append(np.zeros(len(system) - 1), 1))[0]
    return (equal + best / best.sum()) / 2
