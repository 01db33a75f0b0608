"""Groups of issuers that move together once the market and the noise are removed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bncredit._checks import check_choice, check_count, list_names, name_key
from bncredit._display import Result
from bncredit._seeds import Seed, root_seed, stream
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors._market import LABELS, Market, join_groups, load_market, read_groups
from bncredit.factors._partition import MARKET, Search, Split, check_returns, split_hierarchy
from bncredit.factors._returns import period_returns
from bncredit.factors._spectrum import FORMULA, marchenko_pastur_bounds, shuffled_eigenvalues
from bncredit.factors._stability import CommunityStability, by_frequency, by_window
from bncredit.spreads._meaning import market_series
from bncredit.tables import read_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNLABELLED = "(not given)"


@dataclass(frozen=True, repr=False, eq=False)
class Communities(Result):
    """A market's communities and the evidence for them.

    Attributes:
        membership: A row for each issuer: `community` (A, B, ... from the largest),
            `subcommunity` (A1, A2, ..., or A if A does not split), `affinity` (its mean group
            correlation with the rest of its community), and any `region` and `sector`. Without
            communities the first three are NaN.
        splits: A row for the whole market, `all`, and for each community searched in turn:
            its size, first two eigenvalues, the Marchenko-Pastur bounds, the largest eigenvalue
            of shuffled returns (`shuffled_upper`), the `noise_bound` used, and what was found.
        spectrum: The market's eigenvalues from the largest, the `part` that each belongs to, and
            the `shuffled` returns' eigenvalue of the same rank.
        correlation: Issuer x issuer. The sum of `market_part`, `group_part` and `noise_part`.
        by_frequency, by_window: Stability, or None where it was not measured.
    """

    membership: pd.DataFrame
    splits: pd.DataFrame
    spectrum: pd.DataFrame
    correlation: pd.DataFrame
    market_part: pd.DataFrame
    group_part: pd.DataFrame
    by_frequency: CommunityStability | None
    by_window: CommunityStability | None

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

    def plot(self) -> "Figure":
        """Heat maps of the correlations and their three parts, ordered by community."""
        from bncredit.factors._plot_communities import plot_parts

        return plot_parts(self)

    def plot_spectrum(self) -> "Figure":
        """The eigenvalues against the Marchenko-Pastur law and against shuffled returns."""
        from bncredit.factors._plot_communities import plot_spectrum

        return plot_spectrum(self)

    def plot_composition(self) -> "Figure":
        """Each community's and subcommunity's make-up by sector and region, or else its size."""
        from bncredit.factors._plot_communities import plot_composition

        return plot_composition(self)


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

    Args:
        spreads: Files, a DataFrame or a Panel. Gaps are allowed.
        groups: A table of `issuer` with `region` or `sector`, used only to describe the result.
        returns: In place of spreads, date x issuer log returns; NaN is missing.
        frequency: "daily", "two-daily", "weekly", "fortnightly" or "monthly" returns.
        depth: Levels to search: 1 for communities, 2 for subcommunities too, and so on.
        noise: Where noise ends. "marchenko-pastur" is the published formula. "shuffled" raises it
            to the largest eigenvalue in `shuffles` shuffles, for returns with extreme jumps.
            "residual" shuffles only what the market leaves, and so finds weaker groups, but also
            more false ones.
        coefficient: Of correlation: "pearson", or "spearman" to blunt jumps and bad quotes.
        restarts: Louvain searches for each split; the best is kept.
        stability: Search again at each frequency and in each window of `months` months.
        control: Shuffle each issuer's returns first. No communities should remain.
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
