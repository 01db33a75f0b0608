"""EM for a hidden market state that is the one parent of every issuer's own-drawup state."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, softmax

# In days, as in Laplace's rule of succession.
_PRIOR = 2.0
_TOLERANCE = 1e-5
MOST_STEPS = 500


@dataclass(frozen=True)
class Regimes:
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


def indicators(drawups: NDArray, follows: NDArray) -> NDArray:
    """Day x (calm, later, today) x issuer. An unknown day is in no state, so it drops out."""
    states = [follows == 0, (follows == 1) & (drawups == 0), drawups == 1]
    return np.stack(states, axis=1).astype(np.float32)


def fit_regimes(days: NDArray, states: int, rng: np.random.Generator) -> Regimes:
    """Run EM from a random start until the log-likelihood per quote stops moving."""
    flat = days.reshape(len(days), -1)
    quotes = max(float(flat.sum()), 1)
    membership = rng.dirichlet(np.ones(states), len(days)).T.astype(np.float32)
    last, settled = -np.inf, 0
    for step in range(MOST_STEPS + 1):
        counts = (membership @ flat).reshape(states, 3, -1).astype(float)
        shares = (membership.sum(axis=1, dtype=float) + 0.01) / (len(days) + 0.01 * states)
        if settled == 2 or step == MOST_STEPS:
            break
        follow, today = _tables(counts, _PRIOR)
        tables = np.log(np.hstack([1 - follow, follow * (1 - today), follow * today]))
        joint = tables.astype(np.float32) @ flat.T
        joint += np.log(shares).astype(np.float32)[:, None]
        top = joint.max(axis=0)
        # The floor keeps denormal numbers, which are very slow, out of the products.
        membership = np.exp(np.maximum(joint - top, -40))
        total = membership.sum(axis=0)
        membership /= total
        likelihood = (top + np.log(total)).sum(dtype=float) / quotes
        # The priors move with the fit, so one still step may be a turning point.
        settled = settled + 1 if abs(likelihood - last) < _TOLERANCE else 0
        last = likelihood
    return Regimes(shares, counts, settled == 2)


def _tables(counts: NDArray, timing_prior: float) -> tuple[NDArray, NDArray]:
    """State x issuer: the chance of a move within the lag, and that such a move is today."""
    moves = counts[:, 1] + counts[:, 2]
    return _shrunk(moves, moves + counts[:, 0], _PRIOR), _shrunk(counts[:, 2], moves, timing_prior)


def _shrunk(hits: NDArray, trials: NDArray, weight: float) -> NDArray:
    """State x issuer frequencies, pulled toward a state effect plus an issuer effect in logits."""

    def effect(axis: int | None) -> NDArray:
        return logit((hits.sum(axis, keepdims=True) + 0.5) / (trials.sum(axis, keepdims=True) + 1))

    return (hits + weight * expit(effect(0) + effect(1) - effect(None))) / (trials + weight)
