"""From a measure of links that is no probability to a probability of following."""

from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, gammaln, logit, ndtri, softmax

from bncredit._core.checks import counted
from bncredit._core.seeds import stream
from bncredit._core.warnings import warn
from bncredit.contagion._frequency import follow_counts, known_share
from bncredit.contagion._protocol import Estimator
from bncredit.errors import ConvergenceError, InputError, ReliabilityWarning
from bncredit.spreads import Events

_SETS = 2000
_LEAST_DAYS = 10
_MOST_STEPS = 100


class Calibrated(Estimator):
    """An estimator whose method ranks links, and leaves their scale to the training days.

    Its gammas are::

        logit gamma_j = a + b logit(base rate of j) + c (mean strength of the sources' links to j)

    A strength is the normal score of the link's rank among all pairs, so the method's unit does not
    matter. Each number of sources has its own three coefficients, since more drawups at once mean a
    worse day for everyone. They are fitted on every drawup for one source, and for more on 2,000
    sets that had a drawup together. c may be negative.
    """

    _name: ClassVar[str]

    def _links(self, events: Events) -> NDArray:
        """Fit the method. Return source x issuer: higher for a stronger link, NaN if unknown."""
        raise NotImplementedError

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self._name} cannot be fitted: {cause}")

    def _fit(self, events: Events) -> None:
        links = np.where(np.eye(len(self._issuers)), np.nan, self._links(events))
        # Rounding keeps equal links tied.
        ranks = pd.Series(links.ravel()).round(10).rank()
        self._strengths = ndtri(ranks / (ranks.count() + 1)).fillna(0).to_numpy()
        self._strengths = self._strengths.reshape(links.shape)
        self._leads, self._follows = events.drawups.to_numpy() == 1, events.follows.to_numpy(float)
        self._rates = known_share(self._follows)
        # An issuer that never follows, or always, has no log-odds and keeps its rate.
        self._varies = (self._rates > 0) & (self._rates < 1)
        self._most_sources = max(int(np.sort(self._leads.sum(axis=1))[-_LEAST_DAYS:][0]), 1)
        self._coefficients: dict[int, NDArray] = {}

    def _gamma(self, sources: list[int]) -> NDArray:
        if len(sources) == len(self._issuers):
            return self._rates
        size = min(len(sources), self._most_sources)
        if size < len(sources):
            warn(
                ReliabilityWarning(
                    f"fewer than {_LEAST_DAYS} days have drawups at "
                    f"{counted(len(sources), 'issuer')}, so the calibration for "
                    f"{counted(size, 'source')} stands in"
                )
            )
        if size not in self._coefficients:
            self._coefficients[size] = self._calibrate(size)
        intercept, *slopes = self._coefficients[size]
        log_odds = intercept + self._features(np.array([sources]))[0] @ slopes
        return np.where(self._varies, expit(log_odds), self._rates)

    def _features(self, sets: NDArray) -> NDArray:
        """Set x issuer x (log-odds of the base rate, mean strength)."""
        strength = self._strengths[sets].mean(axis=1)
        usual = logit(np.where(self._varies, self._rates, 0.5))
        return np.stack(np.broadcast_arrays(usual, strength), axis=-1)

    def _calibrate(self, size: int) -> NDArray:
        if size == 1:
            sets = np.arange(len(self._issuers))[:, None]
            hits, trials = follow_counts(self._leads, self._follows)
        else:
            days, sets = _joint_drawups(self._leads, size)
            hits, trials = self._follows[days] == 1, ~np.isnan(self._follows[days])
        asked = (trials > 0) & self._varies
        np.put_along_axis(asked, sets, False, axis=1)
        if not asked.any():
            raise self._refusal("no day with a drawup shows what another issuer did")
        return fit_logistic(self._features(sets)[asked], hits[asked], trials[asked])


def fit_logistic(features: NDArray, hits: NDArray, trials: NDArray) -> NDArray:
    """The intercept and slopes of a logistic regression on counts.

    Half an imaginary case of each outcome, and a unit ridge on the slopes, keep them finite.
    Scikit-learn's resets the process's warning filters as it runs, so threads cannot share it.
    """
    design = np.column_stack([np.ones(len(features)), features])
    hits, trials = hits + 0.5 / len(hits), trials + 1 / len(hits)
    ridge, coefficients = np.diag([0.0, *[1.0] * features.shape[1]]), np.zeros(design.shape[1])

    def loss(at: NDArray) -> float:
        log_odds = design @ at
        return trials @ np.logaddexp(0, log_odds) - hits @ log_odds + at @ ridge @ at / 2

    before = loss(coefficients)
    for _ in range(_MOST_STEPS):
        chance = expit(design @ coefficients)
        gradient = (trials * chance - hits) @ design + ridge @ coefficients
        step = np.linalg.solve(
            design.T * (trials * chance * (1 - chance)) @ design + ridge, gradient
        )
        if gradient @ step < 1e-12 * trials.sum():
            return coefficients - step
        while (after := loss(coefficients - step)) > before:
            step /= 2
        coefficients, before = coefficients - step, after
    raise ConvergenceError("the logistic regression of a calibration did not converge")


def _joint_drawups(leads: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """An even sample of all (day, set of `size` issuers with a drawup that day)."""
    counts = leads.sum(axis=1)
    days = np.flatnonzero(counts >= size)
    shares = softmax(gammaln(counts[days] + 1) - gammaln(counts[days] - size + 1))
    days = days[np.searchsorted(np.cumsum(shares), (np.arange(_SETS) + 0.5) / _SETS)]
    # The draws are an integration rule, the same for every fit.
    order = np.where(leads[days], stream(0, size).random((_SETS, leads.shape[1])), 2)
    return days, np.argsort(order, axis=1)[:, :size]
