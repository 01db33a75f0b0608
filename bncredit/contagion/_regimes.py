"""EM for a hidden market state that is the one parent of every issuer's own-drawup state."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, softmax

# Prior weights, in days. Whether an issuer moves is its own affair, and mostly left to its data.
# Whether the move is today or within the lag depends on the state far more than on the issuer.
_FOLLOW_PRIOR = 2.0
_TIMING_PRIOR = 50.0
_TOLERANCE = 1e-5
_MOST_STEPS = 500


@dataclass(frozen=True)
class Regimes:
    """One fitted model. Arrays are by hidden state, then by issuer."""

    shares: NDArray
    drawup: NDArray
    follow: NDArray
    converged: bool

    def given(self, sources: list[int]) -> NDArray:
        """Each issuer's chance of following, given a drawup today at all of `sources`."""
        evidence = np.log(self.drawup[:, sources]).sum(axis=1)
        return softmax(np.log(self.shares) + evidence) @ self.follow

    def pairs(self) -> NDArray:
        """`given` for every single source, as source x issuer."""
        weights = self.shares[:, None] * self.drawup
        return (weights / weights.sum(axis=0)).T @ self.follow


def indicators(drawups: NDArray, follows: NDArray) -> NDArray:
    """Day x (calm, later, today) x issuer. An unknown day is in no state, so it drops out."""
    states = [follows == 0, (follows == 1) & (drawups == 0), drawups == 1]
    return np.stack(states, axis=1).astype(np.float32)


def fit_regimes(days: NDArray, states: int, rng: np.random.Generator) -> Regimes:
    """Run EM from a random start until the log-likelihood per quote stops moving."""
    flat = days.reshape(len(days), -1)
    quotes = max(float(flat.sum()), 1)
    membership = rng.dirichlet(np.ones(states), len(days)).T.astype(np.float32)
    last, settled, converged = -np.inf, 0, False
    for _ in range(_MOST_STEPS):
        counts = (membership @ flat).reshape(states, 3, -1).astype(float)
        moves = counts[:, 1] + counts[:, 2]
        follow = _shrunk(moves, moves + counts[:, 0], _FOLLOW_PRIOR)
        # The strong timing prior waits until the end, so that it does not blur the states.
        today = _shrunk(counts[:, 2], moves, _FOLLOW_PRIOR)
        shares = (membership.sum(axis=1, dtype=float) + 0.01) / (len(days) + 0.01 * states)
        if converged:
            break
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
        last, converged = likelihood, settled == 2
    today = _shrunk(counts[:, 2], moves, _TIMING_PRIOR)
    return Regimes(shares, follow * today, follow, converged)


def _shrunk(hits: NDArray, trials: NDArray, weight: float) -> NDArray:
    """State x issuer frequencies, pulled toward a state effect plus an issuer effect in logits."""

    def effect(axis: int | None) -> NDArray:
        return logit((hits.sum(axis, keepdims=True) + 0.5) / (trials.sum(axis, keepdims=True) + 1))

    return (hits + weight * expit(effect(0) + effect(1) - effect(None))) / (trials + weight)
