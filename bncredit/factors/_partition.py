"""From returns to communities, and to the communities within each."""

import string
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import entropy

from bncredit._checks import check_choice, check_count, list_names
from bncredit._seeds import stream
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors._louvain import louvain, within_sum
from bncredit.factors._returns import LEAST_OWN_PERIODS, LEAST_PERIODS, standardise
from bncredit.factors._spectrum import (
    FORMULA,
    NOISE_BOUNDS,
    Spectrum,
    complete_scores,
    split_spectrum,
)

COEFFICIENTS = ("pearson", "spearman")
LEAST_ISSUERS = 4
MARKET = "all"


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


def variation_of_information(first: ArrayLike, second: ArrayLike) -> float:
    """1 - mutual information / joint entropy of two partitions: 0 if equal, 1 if unrelated.

    Two Series are compared on the issuers that they share, anything else by position.
    Missing labels count as one more group.
    """
    if isinstance(first, pd.Series) and isinstance(second, pd.Series):
        first, second = first.align(second, join="inner")
    a, b = (pd.factorize(pd.Series(labels), use_na_sentinel=False)[0] for labels in (first, second))
    if len(a) != len(b) or not len(a):
        raise InputError(f"partitions must label the same issuers; got {len(a)} and {len(b)}")
    joint = entropy(np.unique(a * len(b) + b, return_counts=True)[1])
    shared = entropy(np.bincount(a)) + entropy(np.bincount(b)) - joint
    return float(np.clip(np.round(1 - shared / joint, 12), 0, 1)) if joint > 0 else 0.0
