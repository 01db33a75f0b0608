"""Groups of issuers that move together once the market and the noise are removed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bncredit._core.checks import check_choice, check_count, list_names, name_key
from bncredit._core.display import Result
from bncredit._core.seeds import Seed, root_seed, stream
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors._market import (
    FREQUENCIES,
    LABELS,
    LEAST_PERIODS,
    Market,
    join_groups,
    load_market,
    period_returns,
    read_groups,
)
from bncredit.factors._partition import (
    FORMULA,
    LEAST_ISSUERS,
    MARKET,
    Search,
    Split,
    check_returns,
    marchenko_pastur_bounds,
    shuffled_eigenvalues,
    split_hierarchy,
    split_returns,
    usable_returns,
    variation_of_information,
)
from bncredit.spreads.internal import market_series
from bncredit.tables import read_series
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNLABELLED = "(not given)"
FULL = "full sample"


@dataclass(frozen=True, repr=False, eq=False)
class Communities(Saved):
    """A market's communities and the evidence for them.

    Attributes
    ----------
    membership
        A row for each issuer: `community` (A, B, ... from the largest), `subcommunity` (A1, A2,
        ..., or A if A does not split), `affinity` (its mean group correlation with the rest of its
        community), and any `region` and `sector`. Without communities the first three are NaN.
    splits
        A row for the whole market, `all`, and for each community searched in turn: its size, first
        two eigenvalues, the Marchenko-Pastur bounds, the largest eigenvalue of shuffled returns
        (`shuffled_upper`), the `noise_bound` used, and what was found.
    spectrum
        The market's eigenvalues from the largest, the `part` that each belongs to, and the
        `shuffled` returns' eigenvalue of the same rank.
    correlation
        Issuer x issuer. The sum of `market_part`, `group_part` and `noise_part`.
    by_frequency, by_window
        Stability, or None where it was not measured.

    Examples
    --------
    >>> from bncredit.factors import find_communities
    >>> found = find_communities("data/community-spreads.csv", stability=False)
    >>> found.membership["community"].value_counts().sort_index().to_dict()
    {'A': 14, 'B': 14, 'C': 14}
    """

    membership: pd.DataFrame
    splits: pd.DataFrame
    spectrum: pd.DataFrame
    correlation: pd.DataFrame
    market_part: pd.DataFrame
    group_part: pd.DataFrame
    by_frequency: CommunityStability | None
    by_window: CommunityStability | None

    _kind = "communities"

    @property
    def count(self) -> int:
        """The number of top-level communities: 0 if the market has no group structure."""
        return int(self.splits["communities"].iloc[0])

    @property
    def noise_part(self) -> pd.DataFrame:
        """What is left of `correlation`."""
        return self.correlation - self.market_part - self.group_part

    def composition(self, by: str, *, within: str = "community") -> pd.DataFrame:
        """Issuer counts by `by` (region or sector), a row for each label of column `within`."""
        check_choice("by", by, LABELS)
        check_choice("within", within, list(self.membership.filter(like="community")))
        if by not in self.membership:
            raise InputError(f"a composition by {by} needs groups with a {by} column")
        counts = pd.crosstab(self.membership[within], self.membership[by].fillna(UNLABELLED))
        return counts.rename_axis(columns=None)

    def summary(self) -> pd.DataFrame:
        """`splits`."""
        return self.splits

    def plot(self) -> Figure:
        """Heat maps of the correlations and their three parts, ordered by community."""
        from bncredit.factors._plots import plot_parts

        parts = {
            "Correlation": self.correlation,
            "Market part": self.market_part,
            "Group part" if self.count else "Group part: no communities": self.group_part,
            "Noise part": self.noise_part,
        }
        return plot_parts(self.membership, parts)

    def plot_spectrum(self) -> Figure:
        """The eigenvalues against the Marchenko-Pastur law and against shuffled returns."""
        from bncredit.factors._plots import plot_spectrum

        return plot_spectrum(self.spectrum, self.splits.iloc[0])

    def plot_composition(self) -> Figure:
        """Each community's and subcommunity's make-up by sector and region, or else its size."""
        from bncredit.factors._plots import plot_composition

        table = self.membership
        levels = [level for level in ("community", "subcommunity") if level in table]
        counts = {
            label: pd.concat([self.composition(label, within=level) for level in levels])
            for label in reversed(LABELS)
            if label in table and self.count
        }
        return plot_composition(table, counts)

    def _files(self) -> dict[str, Any]:
        files: dict[str, Any] = {
            "communities.csv": self.membership,
            "splits.csv": self.splits,
            "spectrum.csv": self.spectrum,
            "group-correlation.csv": self.group_part.round(6),
            "spectrum.png": self.plot_spectrum(),
            "correlations.png": self.plot(),
            "composition.png": self.plot_composition(),
        }
        for by, stable in (("frequency", self.by_frequency), ("window", self.by_window)):
            if stable is not None:
                files[f"stability-{by}.csv"] = stable.samples
                files[f"variation-{by}.csv"] = stable.variation
                files[f"co-occurrence-{by}.csv"] = stable.co_occurrence.round(4)
                files[f"stability-{by}.png"] = stable.plot()
        return files


def find_communities(
    spreads: Any = None,
    groups: Any = None,
    *,
    returns: Any = None,
    frequency: str = "daily",
    depth: int = 2,
    noise: str = FORMULA,
    coefficient: str = "pearson",
    shuffles: int = 20,
    restarts: int = 10,
    stability: bool = True,
    months: int = 6,
    control: bool = False,
    seed: Seed = 0,
) -> Communities:
    """Find communities by random matrix filtering and a Louvain search.

    Parameters
    ----------
    spreads
        Files, a DataFrame or a Panel. Gaps are allowed.
    groups
        A table of `issuer` with `region` or `sector`, used only to describe the result.
    returns
        In place of spreads, date x issuer log returns; NaN is missing.
    frequency
        "daily", "two-daily", "weekly", "fortnightly" or "monthly" returns.
    depth
        Levels to search: 1 for communities, 2 for subcommunities too, and so on.
    noise
        Where noise ends. "marchenko-pastur" is the published formula. "shuffled" raises it to the
        largest eigenvalue in `shuffles` shuffles, for returns with extreme jumps. "residual"
        shuffles only what the market leaves, and so finds weaker groups, but also more false ones.
    coefficient
        Of correlation: "pearson", or "spearman" to blunt jumps and bad quotes.
    restarts
        Louvain searches for each split; the best is kept.
    stability
        Search again at each frequency and in each window of `months` months.
    control
        Shuffle each issuer's returns first. No communities should remain.

    Returns
    -------
    Communities
        Each issuer's community, and the evidence for it.

    Notes
    -----
    Eigenvalues up to the noise bound are noise, also those below the Marchenko-Pastur law's lower
    bound. The published bound is (1 + sqrt(issuers / returns))^2, and tails like those of real
    spreads do not fool it. Two issuers that jump on one day by chance give an eigenvalue near 2,
    which "shuffled" allows for. A warning is given if a split rests on an eigenvalue between the
    two bounds.

    Modularity is the sum of the group part within communities, over the sum of all correlations.
    The weights are signed, and the market and the noise are already out, so no further null model
    is subtracted. Each community is then searched alone, with its own largest eigenvalue as its
    market.

    Dates with under half the peak number of quotes are left out. Any other missing return is taken
    to follow the market, since zeros or pairwise correlations would make a community of issuers
    that are merely quoted at the same time. That weakens a short history's group correlations, and
    a warning gives the shares.

    Partitions are compared by variation of information, 1 - mutual information / joint entropy. A
    sample without communities counts as one group.

    Examples
    --------
    >>> from bncredit.factors import find_communities
    >>> found = find_communities("data/community-spreads.csv", stability=False)
    >>> found.count, found.membership["subcommunity"].nunique()
    (3, 6)
    """
    search = Search(noise, coefficient, shuffles, restarts)
    depth, months = check_count("depth", depth), check_count("months", months)
    root = root_seed(seed)
    market = _load(spreads, returns, read_groups(groups))
    levels = _shuffle(market.levels, stream(root, 3)) if control else market.levels
    usable = check_returns(period_returns(levels, frequency))
    with threadpool_limits(1):
        membership, splits = split_hierarchy(usable, search, depth, root)
        full = splits[MARKET]
        chance = shuffled_eigenvalues(full.scores, stream(root, 4))
        frequencies = by_frequency(levels, frequency, full, search, root) if stability else None
        windows = by_window(usable, months, full, search, root) if stability else None
    _warn_if_no_market_mode(full)
    spectrum, names = full.spectrum, membership.index
    part = np.full(len(names), "noise", dtype=object)
    part[: int(spectrum.has_market)] = "market"
    part[1 : 1 + spectrum.group_modes] = "group"
    ranks = pd.RangeIndex(1, len(names) + 1, name="rank")
    matrices = (spectrum.correlation, spectrum.market(), spectrum.group())
    whole, common, group = (pd.DataFrame(m, names, names.rename(None)) for m in matrices)
    return Communities(
        membership.assign(affinity=_affinity(full)).join(_labels(market, names, groups)),
        pd.DataFrame([_describe(s) for s in splits.values()], pd.Index(splits, name="within")),
        pd.DataFrame({"eigenvalue": spectrum.values, "part": part, "shuffled": chance}, ranks),
        whole,
        common,
        group,
        frequencies,
        windows,
    )


@dataclass(frozen=True, repr=False, eq=False)
class CommunityStability(Result):
    """Top-level communities found again on several samples of the same market.

    Attributes
    ----------
    samples
        A row for each sample: its `issuers`, `periods`, `group_modes`, `communities`, and its
        variation of information from the full sample's partition (`variation`) and from the first
        row's (`variation_from_first`). A sample without communities counts as one group, which is
        at distance 1 from any that has some.
    labels
        Issuer x sample community numbers from 1, with 0 where the sample has no communities and NaN
        where the issuer is not in it.
    variation
        Variation of information between every two samples and the full one; NaN for two that share
        no issuer.
    co_occurrence
        Issuer x issuer, the share of samples that put a pair together, among those that have
        communities and both issuers. NaN if there are none.

    Examples
    --------
    >>> from bncredit.factors import find_communities
    >>> found = find_communities("data/community-spreads.csv", depth=1, restarts=2, months=24)
    >>> found.by_frequency.samples["communities"].to_dict()
    {'daily': 3, 'two-daily': 3, 'weekly': 3, 'fortnightly': 3, 'monthly': 2}
    """

    samples: pd.DataFrame
    labels: pd.DataFrame
    variation: pd.DataFrame
    co_occurrence: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """`samples`."""
        return self.samples

    def plot(self) -> Figure:
        """The drift from the first sample, all distances, and the co-occurrence heat map."""
        from bncredit.factors._plots import plot_stability

        return plot_stability(self.samples, self.variation, self.co_occurrence)


def _load(spreads: Any, returns: Any, groups: pd.DataFrame | None) -> Market:
    if (spreads is None) == (returns is None):
        raise InputError("give either spreads or returns, and not both")
    if returns is None:
        return load_market(spreads, groups)
    table = read_series(returns, what="returns")
    if not (table < 0).any(axis=None):
        raise InputError("returns must hold falls as well as rises; pass levels as spreads")
    if odd := market_series(table):
        warn(
            DataWarning(
                f"{list_names(odd)}: read as an issuer's returns. Delete the column if it is an "
                "interest rate or an index"
            )
        )
    start = pd.DataFrame(0.0, table.index[:1] - pd.Timedelta(days=1), table.columns)
    columns = {name_key(name): name for name in table}
    wanted = [] if groups is None else groups.index
    matches = {name: columns[name_key(name)] for name in wanted if name_key(name) in columns}
    return join_groups(pd.concat([start, table]).cumsum(), groups, matches)


def _shuffle(levels: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The same changes and the same gaps, with each issuer's changes in a random order."""
    changes = levels.diff().to_numpy(copy=True)
    for column in changes.T:
        there = ~np.isnan(column)
        column[there] = rng.permutation(column[there])
    walk = pd.DataFrame(np.nancumsum(changes, axis=0), levels.index, levels.columns)
    return walk.where(levels.notna())


def _labels(market: Market, issuers: pd.Index, groups: Any) -> pd.DataFrame:
    labels = market.groups.loc[issuers, list(LABELS)].dropna(axis=1, how="all")
    blank = issuers[labels.isna().any(axis=1) | labels.empty]
    if groups is not None and len(blank):
        warn(DataWarning(f"the groups give no region or no sector for {list_names(blank)}"))
    return labels


def _affinity(split: Split) -> np.ndarray:
    fellows = np.equal.outer(split.labels, split.labels) & ~np.eye(len(split.labels), dtype=bool)
    mean = (split.spectrum.group() * fellows).sum(axis=1) / np.maximum(fellows.sum(axis=1), 1)
    return mean if split.count else np.full(len(mean), np.nan)


def _describe(split: Split) -> dict[str, float]:
    issuers, periods = split.scores.shape
    lower, upper = marchenko_pastur_bounds(issuers, periods)
    return {
        "issuers": issuers,
        "periods": periods,
        "first_eigenvalue": split.spectrum.values[0],
        "second_eigenvalue": split.spectrum.values[1],
        "mp_lower": lower,
        "mp_upper": upper,
        "shuffled_upper": split.spectrum.by_chance,
        "noise_bound": split.spectrum.bound,
        "group_modes": split.spectrum.group_modes,
        "communities": split.count,
        "modularity": split.modularity,
    }


def _warn_if_no_market_mode(split: Split) -> None:
    first = split.spectrum.vectors[:, 0]
    if split.spectrum.has_market and first.sum() ** 2 < 0.5 * len(first):
        warn(
            ReliabilityWarning(
                "the largest eigenvector was removed as the market, but far from all issuers "
                "follow it. It may be a group, which the communities then miss"
            )
        )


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
