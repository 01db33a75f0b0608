"""`compare_markets`: the same comparison on several markets, and its league table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names
from bncredit._core.display import format_level
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.contagion.internal import BASE, Estimators, check_events, is_about
from bncredit.errors import InputError
from bncredit.settings import DrawupSettings
from bncredit.spreads import Events
from bncredit.spreads.internal import Spreads
from bncredit.study._compare import compare
from bncredit.study._comparison import Comparison, SavedScores, settings_json
from bncredit.study._learn import events_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OWN_COLUMNS = ("sources", "estimator", "mean_rank")


def compare_markets(
    markets: Mapping[str, Spreads | Events],
    estimators: Estimators | None = None,
    *,
    drawup_settings: DrawupSettings = DrawupSettings(),
    seed: Seed = 0,
    **options: Any,
) -> League:
    """`compare` on each of several markets, with one league table.

    Parameters
    ----------
    markets
        Spreads or events, by the market's name.
    estimators, drawup_settings, seed, options
        As for `compare`, but for `portfolio` and `truth`, which belong to one market.

    Examples
    --------
    >>> markets = {"one": "data/spreads.csv", "other": "data/community-spreads.csv"}
    >>> league = compare_markets(markets, "countryrank", sizes=1, folds=2)
    >>> league.summary()[["estimator", "mean_rank"]].values.tolist()
    [['countryrank', 1.0], ['base-rate', 2.0], ['constant', nan]]
    """
    if not isinstance(markets, Mapping) or not markets:
        raise InputError("markets must be a dict of spreads by name, with at least one")
    if taken := [name for name in markets if name in _OWN_COLUMNS]:
        raise InputError(f"a market cannot be called {list_names(taken)}, a column of the table")
    for name in ("portfolio", "truth"):
        if options.get(name) is not None:
            raise InputError(f"`{name}` belongs to one market, so compare that market alone")
    rule = {key: options.pop(key) for key in vars(drawup_settings) if key in options}
    drawup_settings = replace(drawup_settings, **rule)
    root, events, comparisons = root_seed(seed), {}, {}
    if isinstance(estimators, Iterator):
        estimators = list(estimators)
    # A fault in the last file should not wait for the fits on the others.
    for name, spreads in markets.items():
        with _in_market(name):
            events[str(name)] = events_of(spreads, drawup_settings)
            check_events(events[str(name)])
    for name, market in events.items():
        with _in_market(name):
            comparisons[name] = compare(market, estimators, seed=root, **options)
    return League(comparisons)


@dataclass(frozen=True, repr=False, eq=False)
class League(SavedScores):
    """Estimators side by side on several markets.

    Attributes
    ----------
    comparisons
        Each market's `Comparison`, by name.

    Examples
    --------
    >>> league = compare_markets({"one": "data/spreads.csv"}, "countryrank", sizes=1, folds=2)
    >>> league.scores[["market", "estimator", "in_mcs"]].values.tolist()[:2]
    [['one', 'base-rate', False], ['one', 'countryrank', True]]
    """

    comparisons: dict[str, Comparison]

    @property
    def scores(self) -> pd.DataFrame:
        """Every market's scores, after a column `market`."""
        return self._stacked("scores.csv")

    def summary(self) -> pd.DataFrame:
        """The league table: `sources`, `estimator`, a column for each market, and `mean_rank`.

        A cell is text: the Brier score, with a star if it is in the model confidence set. The mean
        is over the markets on which the estimator has a score. The constant forecast is not ranked.
        """
        scores, keys = self.scores, ["sources", "estimator"]
        stars = scores["in_mcs"].map({True: "*", False: ""})
        brier, contests = scores["brier"].round(12), [scores["market"], scores["sources"]]
        scores = scores.assign(
            cell=scores["brier"].map("{:.4f}".format) + stars,
            rank=brier.mask(is_about(scores, self._first._constant)).groupby(contests).rank(),
        )
        table = scores.pivot(index=keys, columns="market", values="cell")[list(self.comparisons)]
        table = table.fillna("").assign(mean_rank=scores.groupby(keys)["rank"].mean())
        table = table.reset_index().rename_axis(columns=None)
        table = table.sort_values(["sources", "mean_rank"], kind="stable")
        table = self._constant_last(table)
        best = scores[brier.groupby(contests).rank(method="min") == 1]
        best = best.merge(table[keys].reset_index(names="row"))
        level = format_level(self._first.settings["confidence"])
        table.attrs = {
            "decimals": 1,
            "bold": list(zip(best["row"].tolist(), best["market"], strict=True)),
            "note": "Out-of-sample Brier score, each market's lowest in bold. "
            f"* In its {level} model confidence set.",
        }
        return table

    def plot(self) -> Figure:
        """Each estimator's gain on the base rate in each market."""
        from bncredit.study._plots import plot_league

        scores = self.scores[lambda table: table["estimator"] != BASE]
        skill = -scores["difference"] / (scores["brier"] - scores["difference"])
        ranks = self.summary().groupby("estimator")["mean_rank"].mean().drop(BASE, errors="ignore")
        order = ranks.sort_values(kind="stable").index.tolist()
        return plot_league(scores.assign(skill=skill), order, self._first.settings["confidence"])

    @property
    def _first(self) -> Comparison:
        return next(iter(self.comparisons.values()))

    def _constant_last(self, table: pd.DataFrame) -> pd.DataFrame:
        order = np.argsort(is_about(table, self._first._constant), kind="stable")
        return table.iloc[order].reset_index(drop=True)

    def _stacked(self, file: str) -> pd.DataFrame:
        tables = {market: result._tables()[file] for market, result in self.comparisons.items()}
        stacked = pd.concat(tables, names=["market"])
        return self._constant_last(stacked.reset_index([n for n in stacked.index.names if n]))

    def _files(self) -> dict[str, Any]:
        from bncredit.study._plots import plot_rolling

        files = {"league.csv": self.summary(), "league.png": self.plot()}
        files |= {file: self._stacked(file) for file in self._first._tables()}
        settings = {market: result.settings for market, result in self.comparisons.items()}
        files["settings.json"] = settings_json(settings)
        for number, (market, result) in enumerate(self.comparisons.items(), 1):
            files[f"league-{number}.csv"] = result.league(result._constant)
            if result.rolling is not None:
                rivals = result.rolling[result.rolling["estimator"] != BASE]
                files[f"rolling-{number}.png"] = plot_rolling(rivals, market)
        return files


@contextmanager
def _in_market(name: str) -> Iterator[None]:
    """Name the market in every error and warning."""
    try:
        with collect_warnings(forward=False) as warnings:
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    finally:
        for warning in warnings:
            warn(type(warning)(f"{name}: {warning}"))
