"""Maximum-likelihood estimates of the regimes behind a series of daily log-returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bncredit._checks import counted, import_extra
from bncredit._seeds import stream
from bncredit.counterparty._regimes import Regimes
from bncredit.errors import ConvergenceError, InputError

RETURNS_PER_PARAMETER = 10
MOST_ITERATIONS = 2000
TOLERANCE = 1e-4
# The likelihood has no maximum once a state sits on one return or on repeated quotes.
# Such a state is known by its few days, or by its deviation as a share of the sample's.
LEAST_DAYS = 2.0
LEAST_DEVIATION = 0.03


@dataclass(frozen=True, eq=False)
class Estimate:
    """`probabilities` are day x state, given the whole sample. States ascend in deviation."""

    regimes: Regimes
    probabilities: NDArray[np.float64]
    log_likelihood: float


def count_parameters(states: int) -> int:
    """Free transition probabilities, means, deviations and starting probabilities."""
    return states**2 + 2 * states - 1


def estimate(returns: NDArray, states: int, starts: int, root: int, where: str) -> Estimate:
    """The best of `starts` fits. `where` describes the sample, for messages."""
    needed = RETURNS_PER_PARAMETER * count_parameters(states)
    if len(returns) < needed:
        raise InputError(
            f"a model with {counted(states, 'state')} needs at least {needed} daily "
            f"returns; got {len(returns)} {where}. Use a longer window or fewer states"
        )
    centre, scale = returns.mean(), returns.std()
    if scale < 1e-10:
        raise InputError(f"the rate has no random movement {where}, so it has no volatility")
    if states == 1:
        regimes = Regimes(np.array([centre]), np.array([scale]), np.ones((1, 1)))
        value = -len(returns) * (np.log(2 * np.pi * scale**2) + 1) / 2
        return Estimate(regimes, np.ones((len(returns), 1)), float(value))

    import_extra("hmmlearn", "hmm")
    # hmmlearn's variance prior is on the scale of 1, which would swamp raw daily returns.
    sample = ((returns - centre) / scale)[:, None]
    climbs = [_climb(sample, states, stream(root, states, start)) for start in range(starts)]
    models = [model for model in climbs if model is not None]
    if not models:
        raise ConvergenceError(
            f"none of {counted(starts, 'start')} converged to {counted(states, 'distinct state')} "
            f"{where}. A state collapses onto one jump or onto repeated quotes when the data "
            "cannot support it: use fewer states, more starts or another window"
        )
    best = max(models, key=lambda model: model.monitor_.history[-1])
    value, probabilities = best.score_samples(sample)
    deviation = np.sqrt(best.covars_.ravel())
    order = np.argsort(deviation)
    regimes = Regimes(
        centre + scale * best.means_.ravel()[order],
        scale * deviation[order],
        best.transmat_[np.ix_(order, order)],
    )
    return Estimate(regimes, probabilities[:, order], float(value - len(returns) * np.log(scale)))


def _climb(sample: NDArray, states: int, rng: np.random.Generator) -> Any:
    """One run of Baum-Welch from a random start, or None if it collapses or does not settle."""
    from hmmlearn.hmm import GaussianHMM

    model = GaussianHMM(states, n_iter=MOST_ITERATIONS, init_params="", implementation="scaling")
    model.n_features = 1
    model.monitor_ = _monitor()
    stay = rng.uniform(0.8, 0.99, states)[:, None]
    model.startprob_ = np.full(states, 1 / states)
    model.transmat_ = np.where(np.eye(states, dtype=bool), stay, (1 - stay) / (states - 1))
    model.means_ = rng.normal(0, 0.1, (states, 1))
    ladder = np.linspace(-1, 1, states) * rng.uniform(0.2, 1.0) + rng.normal(0, 0.1, states)
    model.covars_ = np.exp(2 * ladder)[:, None]
    try:
        with np.errstate(all="ignore"):
            days = model.fit(sample).predict_proba(sample).sum(axis=0)
    except ValueError:
        # The forward pass underflows, or an emptied state leaves no valid parameters.
        return None
    distinct = days.min() >= LEAST_DAYS and model.covars_.min() >= LEAST_DEVIATION**2
    return model if model.monitor_.converged and distinct else None


def _monitor() -> Any:
    """hmmlearn's own monitor calls a fit converged when it runs out of iterations."""
    from hmmlearn.base import ConvergenceMonitor

    class Monitor(ConvergenceMonitor):
        def report(self, log_prob: float) -> None:
            self.history.append(log_prob)

        @property
        def converged(self) -> bool:
            return len(self.history) > 1 and abs(self.history[-1] - self.history[-2]) < TOLERANCE

    return Monitor(TOLERANCE, MOST_ITERATIONS, False)
