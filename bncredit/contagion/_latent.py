"""The `latent-regime` estimator: a hidden market state, and a correction for single pairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, logit

from bncredit._checks import check_count, check_number, counted
from bncredit._seeds import Seed, root_seed, stream
from bncredit._warn import warn
from bncredit.contagion._latent_choice import (
    EDGE,
    PARTS,
    SIZE_RUNS,
    TIMING_PRIORS,
    InnerFolds,
    Sizes,
    pair_estimates,
)
from bncredit.contagion._protocol import Estimator
from bncredit.contagion._regimes import MOST_STEPS, fit_regimes, indicators
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.spreads import Events


class LatentRegime(Estimator):
    """A network in which a hidden market state is every issuer's parent, fitted by EM.

    Models with several numbers of states are averaged. A hidden state cannot hold every direct
    link, so each pair's one-source gamma is then blended with the pair's own frequency, smoothed
    and raw. The blend's shifts in log-odds also correct a query on several sources.

    A setting left at None is chosen by cross-validation within the events given to `fit`.

    Args:
        states: The numbers of hidden states to average over.
        timing_prior: The weight, in days, that pulls an issuer's chance of moving on the day
            itself, not later within the lag, toward that of the other issuers in the same state.
        blend: Weights of the regimes, the smoothed and the raw frequency. (1, 0, 0) is the
            hidden state alone.
        starts: Random starts of EM for each number of states, all of them averaged.

    Attributes:
        states_, timing_prior_, blend_: The settings used.
        converged_: Whether EM met its tolerance, at a local optimum, in every averaged model.
    """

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
        days, sizes = indicators(drawups, follows), self.states_ * starts
        self._models = [fit_regimes(days, size, stream(root, 0, k)) for k, size in enumerate(sizes)]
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
        inner = InnerFolds(drawups, follows, lag + 1, {k for run in runs for k in run}, root)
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
