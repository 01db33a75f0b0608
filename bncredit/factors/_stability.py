"""How communities change with the sampling frequency and over time."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bncredit._checks import list_names
from bncredit._display import Result
from bncredit._parallel import map_tasks
from bncredit._seeds import stream
from bncredit._warn import warn
from bncredit.errors import DataWarning
from bncredit.factors._partition import (
    LEAST_ISSUERS,
    Search,
    Split,
    split_returns,
    usable_returns,
    variation_of_information,
)
from bncredit.factors._returns import FREQUENCIES, LEAST_PERIODS, period_returns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FULL = "full sample"


@dataclass(frozen=True, repr=False, eq=False)
class CommunityStability(Result):
    """Top-level communities found again on several samples of the same market.

    Attributes:
        samples: A row for each sample: its `issuers`, `periods`, `group_modes`, `communities`,
            and its variation of information from the full sample's partition (`variation`) and
            from the first row's (`variation_from_first`). A sample without communities counts as
            one group, which is at distance 1 from any that has some.
        labels: Issuer x sample community numbers from 1, with 0 where the sample has no
            communities and NaN where the issuer is not in it.
        variation: Variation of information between every two samples and the full one; NaN for
            two that share no issuer.
        co_occurrence: Issuer x issuer, the share of samples that put a pair together, among
            those that have communities and both issuers. NaN if there are none.
    """

    samples: pd.DataFrame
    labels: pd.DataFrame
    variation: pd.DataFrame
    co_occurrence: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """`samples`."""
        return self.samples

    def plot(self) -> "Figure":
        """The drift from the first sample, all distances, and the co-occurrence heat map."""
        from bncredit.factors._plot_stability import plot_stability

        return plot_stability(self)


def by_frequency(
    levels: pd.DataFrame, frequency: str, full: Split, search: Search, root: int
) -> CommunityStability | None:
    """Search again on returns of each frequency; `full` is the search at `frequency`."""
    samples = {name: period_returns(levels[full.issuers], name) for name in FREQUENCIES}
    return _compare(samples, "frequency", full, search, (root, 1), reuse=frequency)


def by_window(
    returns: pd.DataFrame, months: int, full: Split, search: Search, root: int
) -> CommunityStability | None:
    """Search again on each run of `months` calendar months from January of the first year."""
    dates = pd.DatetimeIndex(returns.index)
    first = pd.Period(year=dates[0].year, month=1, freq="M")
    elapsed = 12 * (dates.year - first.year) + dates.month - 1
    samples = {}
    for number, block in returns.groupby(elapsed // months):
        samples[str(first + number * months)] = block.loc[:, block.count() >= len(block) / 2]
    return _compare(samples, "window", full, search, (root, 2))


def _compare(
    samples: dict[str, pd.DataFrame],
    axis: str,
    full: Split,
    search: Search,
    key: tuple[int, int],
    reuse: str | None = None,
) -> CommunityStability | None:
    usable = {name: usable_returns(returns) for name, returns in samples.items()}
    kept = {name: returns for name, returns in usable.items() if returns is not None}
    if len(kept) < len(samples) or len(kept) < 2:
        lost = list_names(name for name in samples if name not in kept)
        outcome = f"left out {lost}" if len(kept) >= 2 else "was not measured"
        warn(
            DataWarning(
                f"stability by {axis} {outcome}: it needs two or more samples, each with "
                f"{LEAST_PERIODS} returns for {LEAST_ISSUERS} issuers"
            )
        )
    if len(kept) < 2:
        return None
    tasks = [(n, returns) for n, (name, returns) in enumerate(kept.items()) if name != reuse]
    found = list(map_tasks(partial(_search, search, key), tasks, f"Stability by {axis}"))
    if reuse in kept:
        found.insert(list(kept).index(reuse), _outline(full))
    names = pd.Index(list(kept), name=axis)
    labels = pd.DataFrame(dict(zip(names, (labels for labels, _ in found), strict=True)))
    labels = labels.reindex(full.issuers).rename_axis("issuer")
    variation = _distances(labels.assign(**{FULL: full.labels})).rename_axis(axis)
    table = pd.DataFrame([row for _, row in found], names)
    table["variation"] = variation[FULL]
    table["variation_from_first"] = variation[names[0]]
    return CommunityStability(table, labels, variation, _co_occurrence(labels))


def _search(
    search: Search, key: tuple[int, int], task: tuple[int, pd.DataFrame]
) -> tuple[pd.Series, dict[str, int]]:
    number, returns = task
    return _outline(split_returns(returns, search, stream(*key, number)))


def _outline(split: Split) -> tuple[pd.Series, dict[str, int]]:
    return pd.Series(split.labels + bool(split.count), split.issuers), {
        "issuers": len(split.issuers),
        "periods": split.scores.shape[1],
        "group_modes": split.spectrum.group_modes,
        "communities": split.count,
    }


def _distances(labels: pd.DataFrame) -> pd.DataFrame:
    values = labels.to_numpy(float).T
    matrix = np.zeros((len(values), len(values)))
    for i, j in combinations(range(len(values)), 2):
        both = ~np.isnan(values[i] + values[j])
        distance = variation_of_information(*values[[i, j]][:, both]) if both.any() else np.nan
        matrix[i, j] = matrix[j, i] = distance
    return pd.DataFrame(matrix, labels.columns, labels.columns)


def _co_occurrence(labels: pd.DataFrame) -> pd.DataFrame:
    values = labels.where(labels > 0).to_numpy(float)
    together = sum(np.equal.outer(column, column) for column in values.T)
    present = (~np.isnan(values)).astype(float)
    both = present @ present.T
    share = together / np.where(both > 0, both, np.nan)
    return pd.DataFrame(share, labels.index, labels.index.rename(None))
