"""A correlation matrix split by its eigenvalues into market, group and noise parts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

FORMULA = "marchenko-pastur"
NOISE_BOUNDS = (FORMULA, "shuffled", "residual")


def marchenko_pastur_bounds(issuers: int, periods: int) -> tuple[float, float]:
    """The range of the non-zero correlation eigenvalues of many independent series."""
    root = (issuers / periods) ** 0.5
    return (1 - root) ** 2, (1 + root) ** 2


@dataclass(frozen=True)
class Spectrum:
    """A correlation matrix, its eigenpairs from the largest down, and where its noise ends.

    The first eigenpair is the market's if `has_market`, and the next `group_modes` are the
    groups'. All the rest, also those below the lower Marchenko-Pastur bound, are noise.
    `by_chance` is the largest eigenvalue that shuffled returns reached, or NaN without shuffles.
    """

    correlation: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    bound: float
    by_chance: float
    has_market: bool

    @property
    def group_modes(self) -> int:
        return int(np.sum(self.values[1:] > self.bound)) if self.has_market else 0

    def market(self) -> np.ndarray:
        return self._part(slice(0, int(self.has_market)))

    def group(self) -> np.ndarray:
        return self._part(slice(1, 1 + self.group_modes))

    def _part(self, modes: slice) -> np.ndarray:
        return (self.vectors[:, modes] * self.values[modes]) @ self.vectors[:, modes].T


def split_spectrum(
    scores: np.ndarray, noise: str, shuffles: int, rng: np.random.Generator
) -> Spectrum:
    """Split the correlations of issuer x period `scores`, as `complete_scores` gives them."""
    issuers, periods = scores.shape
    correlation = scores @ scores.T
    np.fill_diagonal(correlation, 1.0)
    values, vectors = linalg.eigh(correlation, driver="evd")
    values, vectors = values[::-1], vectors[:, ::-1]
    bound = marchenko_pastur_bounds(issuers, periods)[1]
    by_chance = _largest_by_chance(_unit_rows(scores), shuffles, rng) if shuffles else np.nan
    if noise != FORMULA:
        # Two issuers whose one huge jump falls on the same day can pass the formula by chance.
        bound = max(bound, by_chance)
    has_market = bool(values[0] > bound)
    if noise == "residual" and has_market:
        residuals = scores - np.outer(vectors[:, 0], vectors[:, 0] @ scores)
        variances = np.maximum(1 - values[0] * vectors[:, 0] ** 2, 0)
        residuals = _unit_rows(residuals) * np.sqrt(variances)[:, np.newaxis]
        # Unshuffled, the same variance is packed into one dimension fewer.
        bound = max(_largest_by_chance(residuals, shuffles, rng) * issuers / (issuers - 1), 1e-9)
    return Spectrum(correlation, values, vectors, bound, by_chance, has_market)


def shuffled_eigenvalues(scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The spectrum, largest first, after each issuer's scores are put in a random order."""
    shuffled = rng.permuted(_unit_rows(scores), axis=1)
    return linalg.eigvalsh(shuffled @ shuffled.T)[::-1]


def _largest_by_chance(scores: np.ndarray, shuffles: int, rng: np.random.Generator) -> float:
    # Single precision halves the time, and a bound needs no more digits.
    shuffled = np.array(scores, dtype=np.float32, order="C")
    largest = 0.0
    for _ in range(shuffles):
        rng.permuted(shuffled, axis=1, out=shuffled)
        side = shuffled if shuffled.shape[0] <= shuffled.shape[1] else shuffled.T
        last = [len(side) - 1] * 2
        largest = max(largest, float(linalg.eigvalsh(side @ side.T, subset_by_index=last)[0]))
    return largest


def _unit_rows(scores: np.ndarray) -> np.ndarray:
    return scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-300)


def complete_scores(returns: pd.DataFrame) -> np.ndarray:
    """Issuer x period scores whose products are correlations, from standardised returns.

    A missing return becomes the issuer's usual share of that period's market move. Zeros or
    pairwise estimates would make a group of any issuers that are quoted at the same time.
    """
    scores = np.array(returns.to_numpy(float).T, order="C")
    missing = np.isnan(scores)
    unseen = np.zeros(len(scores))
    if missing.any():
        seen = (~missing).astype(float)
        scores[missing] = 0.0
        slopes = np.ones(len(scores))
        # Alternating least squares for one factor, on the cells that are there.
        for _ in range(10):
            market = slopes @ scores / np.maximum(slopes**2 @ seen, 1e-12)
            slopes = scores @ market / np.maximum(seen @ market**2, 1e-12)
        expected = np.outer(slopes, market)
        own_variance = np.sum(seen * (scores - expected) ** 2, axis=1) / seen.sum(axis=1)
        unseen = own_variance * missing.sum(axis=1)
        scores[missing] = expected[missing]
    scores -= scores.mean(axis=1, keepdims=True)
    return scores / np.sqrt(np.sum(scores**2, axis=1) + unseen)[:, np.newaxis]
