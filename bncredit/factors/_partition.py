"""From returns to communities: filter the correlations' spectrum, then search by Louvain."""

from __future__ import annotations

import string
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.stats import entropy

from bncredit._core.checks import check_choice, check_count, list_names
from bncredit._core.kernels import kernel
from bncredit._core.seeds import stream
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors._market import LEAST_OWN_PERIODS, LEAST_PERIODS, standardise

COEFFICIENTS = ("pearson", "spearman")
LEAST_ISSUERS = 4
MARKET = "all"
FORMULA = "marchenko-pastur"
NOISE_BOUNDS = (FORMULA, "shuffled", "residual")


@dataclass(frozen=True)
class Search:
    """The settings of a search for communities, as `find_communities` describes them."""

    noise: str = FORMULA
    coefficient: str = "pearson"
    shuffles: int = 20
    restarts: int = 10

    def __post_init__(self) -> None:
        check_choice("noise", self.noise, NOISE_BOUNDS)
        check_choice("coefficient", self.coefficient, COEFFICIENTS)
        for name in ("shuffles", "restarts"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))


@dataclass(frozen=True)
class Split:
    """One search. `labels` count from 0, largest community first; all 0 if it found none."""

    issuers: pd.Index
    scores: np.ndarray
    spectrum: Spectrum
    labels: np.ndarray
    modularity: float

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1 if self.labels.any() else 0


def usable_returns(returns: pd.DataFrame) -> pd.DataFrame | None:
    """The periods with at least half the peak number of quotes, and the issuers usable on them."""
    quoted = returns.count(axis=1)
    returns = returns[quoted >= quoted.max() / 2]
    returns = returns[standardise(returns).columns]
    return returns if returns.shape[1] >= LEAST_ISSUERS and len(returns) >= LEAST_PERIODS else None


def check_returns(returns: pd.DataFrame) -> pd.DataFrame:
    """`usable_returns`, telling the user what was left out or will be filled."""
    usable = usable_returns(returns)
    if usable is None:
        raise InputError(
            f"communities need at least {LEAST_ISSUERS} issuers whose spreads move, over at least "
            f"{LEAST_PERIODS} returns; got {standardise(returns).shape[1]} over {len(returns)}"
        )
    notes = []
    if len(usable) < len(returns):
        thin = len(returns) - len(usable)
        notes.append(f"dates with under half the usual quotes were left out ({thin:,})")
    if usable.shape[1] < returns.shape[1]:
        lost = list_names(returns.columns.difference(usable.columns))
        notes.append(
            f"{lost} have under {LEAST_OWN_PERIODS} returns or none that move, so no label"
        )
    gaps = usable.isna().mean()
    if gaps.any():
        worst = gaps[gaps > 0].sort_values(ascending=False, kind="stable")
        names = list_names((f"{name} {share:.1%}" for name, share in worst.items()), 5)
        notes.append(
            f"{gaps.mean():.1%} of the returns are missing ({names}) and were taken to follow "
            "the market, which weakens those issuers' group correlations"
        )
    if notes:
        warn(DataWarning(f"in the search for communities, {'; '.join(notes)}"))
    return usable


def split_returns(
    returns: pd.DataFrame, search: Search, rng: np.random.Generator, *, both_bounds: bool = False
) -> Split:
    """Maximise modularity on the group part of the correlations of usable returns.

    Shuffling takes most of the time, so the formula does without it unless `both_bounds`.
    """
    ranked = returns.rank() if search.coefficient == "spearman" else returns
    scores = complete_scores(standardise(ranked))
    shuffles = search.shuffles if both_bounds or search.noise != FORMULA else 0
    spectrum = split_spectrum(scores, search.noise, shuffles, rng)
    labels, modularity = np.zeros(len(scores), np.int64), 0.0
    if spectrum.group_modes:
        weights = spectrum.group()
        labels = _largest_first(louvain(weights, rng, search.restarts))
        modularity = within_sum(weights, labels) / max(spectrum.correlation.sum(), 1e-12)
    return Split(returns.columns, scores, spectrum, labels, modularity if labels.any() else 0.0)


def split_hierarchy(
    returns: pd.DataFrame, search: Search, depth: int, root: int
) -> tuple[pd.DataFrame, dict[str, Split]]:
    """Each issuer's label at each level, and the search made within each label.

    A community that does not split keeps its label below; if the market does not, all are blank.
    """
    names = ["community", "subcommunity", *(f"subcommunity_{n}" for n in range(2, depth))]
    table = pd.DataFrame(None, returns.columns.rename("issuer"), names[:depth], dtype=object)
    splits: dict[str, Split] = {}
    pending: list[tuple[tuple[int, ...], pd.DataFrame]] = [((), returns)]
    for path, block in pending:
        split = split_returns(block, search, stream(root, 0, *path), both_bounds=True)
        splits[_label(path)] = split
        for number in range(split.count):
            members, child = block.columns[split.labels == number], (*path, number)
            table.loc[members, table.columns[len(path) :]] = _label(child)
            if len(child) < depth:
                inside = usable_returns(block[members])
                if inside is not None:
                    pending.append((child, inside))
    if search.noise == FORMULA:
        _warn_of_chance(splits)
    return table, splits


def variation_of_information(first: ArrayLike, second: ArrayLike) -> float:
    """1 - mutual information / joint entropy of two partitions.

    Parameters
    ----------
    first, second
        A label for each issuer. Two Series are compared on the issuers that they share, anything
        else by position. Missing labels count as one more group.

    Returns
    -------
    float
        0 if the partitions are equal, and 1 if they are unrelated.

    Examples
    --------
    >>> from bncredit.factors import variation_of_information
    >>> round(variation_of_information([1, 1, 2, 2], ["b", "b", "a", "a"]), 6)
    0.0
    >>> round(variation_of_information([1, 1, 2, 2], ["a", "b", "a", "b"]), 6)
    1.0
    """
    if isinstance(first, pd.Series) and isinstance(second, pd.Series):
        first, second = first.align(second, join="inner")
    a, b = (pd.factorize(pd.Series(labels), use_na_sentinel=False)[0] for labels in (first, second))
    if len(a) != len(b) or not len(a):
        raise InputError(f"partitions must label the same issuers; got {len(a)} and {len(b)}")
    joint = entropy(np.unique(a * len(b) + b, return_counts=True)[1])
    shared = entropy(np.bincount(a)) + entropy(np.bincount(b)) - joint
    return float(np.clip(np.round(1 - shared / joint, 12), 0, 1)) if joint > 0 else 0.0


def _warn_of_chance(splits: dict[str, Split]) -> None:
    doubtful = [
        f"{name} ({least:.3f} against {split.spectrum.by_chance:.3f})"
        for name, split in splits.items()
        if split.count
        and (least := split.spectrum.values[split.spectrum.group_modes]) <= split.spectrum.by_chance
    ]
    if doubtful:
        warn(
            ReliabilityWarning(
                f"within {list_names(doubtful)}, a group eigenvalue passes the Marchenko-Pastur "
                "bound but not what shuffled returns reach, so the split may be chance. Compare "
                "with noise set to shuffled"
            )
        )


def _label(path: tuple[int, ...]) -> str:
    """A, B, ... for communities; A1, A2 within A; A1.1 within A1."""
    if not path:
        return MARKET
    repeats, letter = divmod(path[0], 26)
    return string.ascii_uppercase[letter] * (repeats + 1) + ".".join(str(n + 1) for n in path[1:])


def _largest_first(labels: np.ndarray) -> np.ndarray:
    labels = pd.factorize(labels)[0]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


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


def louvain(weights: np.ndarray, rng: np.random.Generator, restarts: int) -> np.ndarray:
    """Labels from 0 that maximise the sum of `weights` over pairs with the same label.

    Each restart visits the nodes in another order; the best partition is kept.
    """
    weights = np.ascontiguousarray(weights, dtype=np.float64)
    tolerance = 1e-12 * float(np.abs(weights).sum(axis=1).max())
    best, highest = np.zeros(len(weights), np.int64), -np.inf
    for _ in range(restarts):
        labels = _search(weights, rng, tolerance)
        value = within_sum(weights, labels)
        if value > highest + tolerance:
            best, highest = labels, value
    return best


def within_sum(weights: np.ndarray, labels: np.ndarray) -> float:
    """The objective: the sum of the weights inside communities."""
    return float(np.trace(_merge(weights, labels)))


def _search(weights: np.ndarray, rng: np.random.Generator, tolerance: float) -> np.ndarray:
    """Move single nodes, then whole communities, until neither gains."""
    labels = np.arange(len(weights), dtype=np.int64)
    while True:
        _move_nodes(weights, labels, rng.permutation(len(labels)), tolerance)
        labels = _renumber(labels)
        merges = 0
        while True:
            coarse = np.arange(labels.max() + 1, dtype=np.int64)
            order = rng.permutation(len(coarse))
            if not _move_nodes(_merge(weights, labels), coarse, order, tolerance):
                break
            labels = _renumber(coarse[labels])
            merges += 1
        if not merges:
            return labels


def _renumber(labels: np.ndarray) -> np.ndarray:
    return pd.factorize(labels)[0].astype(np.int64)


def _merge(weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
    members = np.equal.outer(labels, np.arange(labels.max() + 1)).astype(float)
    return members.T @ (weights @ members)


@kernel()
def _move_nodes(
    weights: np.ndarray, labels: np.ndarray, order: np.ndarray, tolerance: float
) -> bool:
    """Move nodes, in place, to where they gain most until none can. Say whether any moved."""
    size = len(labels)
    pull = np.empty(size)
    changed, moved = False, True
    while moved:
        moved = False
        for node in order:
            for label in range(size):
                pull[label] = 0.0
            for other in range(size):
                if other != node:
                    pull[labels[other]] += weights[node, other]
            # An unused label pulls with 0, so a node that all repel leaves to be alone.
            best = labels[node]
            for label in range(size):
                if pull[label] > pull[best] + tolerance:
                    best = label
            if best != labels[node]:
                labels[node] = best
                changed = moved = True
    return changed
