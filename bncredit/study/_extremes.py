"""`extremes`: who follows a shock as it gets rarer, and whether any estimator saw it coming."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri
from sklearn.base import clone

from bncredit._core.checks import (
    as_list,
    check_count,
    check_number,
    counted,
    list_names,
    resolve_names,
)
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.contagion import ContagionEstimator, RegimeNetwork, TCopula, placebo
from bncredit.contagion.internal import (
    LEAST_SHARED,
    Estimators,
    Fold,
    block_length,
    check_events,
    drawup_counts,
    fit_all,
    fitted_copy,
    fold_gammas,
    given_one,
    make_folds,
    named_estimators,
    resample_weights,
    rises,
)
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.settings import DrawupSettings
from bncredit.spreads import Events
from bncredit.spreads.internal import Spreads, with_every_issuer
from bncredit.study._learn import events_of
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ["source", "issuer", "rarity", "observed", "lower", "upper", "days", "fitted"]
_SHOCK_COLUMNS = ["date", "source", "issuer", "rise", "percentile", "hit"]
_BACKTESTED = ("t-copula", "gaussian", "regime-network", "bayesian-network", "countryrank")
_LEAST_DAYS = 10
_LEAST_ISSUERS = 4
_RESAMPLES = 999
_FOLDS = 5
_BASELINE_FITS = 10  # as for the cascade of a run


@fields_as_keywords(drawup_settings=DrawupSettings)
def extremes(
    spreads: Spreads | Events,
    sources: str | Iterable[str] | None = None,
    *,
    horizon: int = 4,
    rarities: float | Iterable[float] = (0.1, 0.025, 0.01, 0.001),
    confidence: float = 0.95,
    backtest: bool = False,
    estimators: Estimators | None = None,
    drawup_settings: DrawupSettings = DrawupSettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> Extremes:
    """How often each issuer's rise is among its largest, on the days when the source's is.

    Each pair uses all the days that it shares. A Student-t copula's fit stands beside each
    frequency, and carries on to rarities that the sample is too short to show.

    Both of a pair's thresholds come from its shared days. Intervals are from 999 circular block
    resamples, each with its own thresholds. A block is 5 x the horizon or 5 x (lag + 1), whichever
    is longer. An interval is at least as wide as Wilson's, so a frequency of 0 has one too.

    In the backtest, the whole sample says what counts as a shock. Only the issuers that cleaning
    keeps for the networks take part, and a shock needs four of them besides its source.

    Parameters
    ----------
    spreads
        Whatever `find_drawups` takes, or the events that it returned.
    sources
        Each is a separate case. The default is every issuer.
    horizon
        The days over which a rise, the change in the log spread, is measured.
    rarities
        Shares of days, from 1e-12 to 0.5. At 0.01 a shock is one of the largest 1% of rises.
    confidence
        Of the block-bootstrap intervals.
    backtest
        Also score forecasts of who is hit, made from earlier days alone, at the smallest of
        `rarities` that the sample can show. This tests what the cascade assumes: a regime network
        is also scored by its excess gamma, (gamma - baseline) / (1 - baseline) over the placebo's
        baseline, and the pairs that it links directly are set against all others.
    estimators
        For the backtest, as `compare` takes them. The default is `t-copula`, `gaussian`,
        `regime-network`, `bayesian-network` and `countryrank`.
    drawup_settings
        From `bncredit.settings`. Each field can also be given as a keyword. Those of drawups
        matter only to the backtest.
    seed
        For the resamples and the estimators.

    Examples
    --------
    >>> import bncredit
    >>> result = bncredit.extremes("data/spreads.csv", "Ruritania", rarities=[0.1, 0.001])
    >>> result.summary()[["observed", "fitted"]].round(2).to_numpy().tolist()
    [[0.24, 0.24], [nan, 0.04]]
    """
    root, horizon = root_seed(seed), check_count("horizon", horizon)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    shares = _check_rarities(rarities)
    if estimators is not None and not backtest:
        raise InputError("estimators are scored only in a backtest, so set `backtest` too")
    wanted = None if sources is None else as_list(sources)
    common = _events(spreads, wanted or [], bool(backtest), drawup_settings)
    events = with_every_issuer(common)
    check_events(events)
    names = events.issuers if wanted is None else events.select(wanted).issuers
    if not names:
        raise InputError("sources must name at least one issuer; got none")

    copula, moves = TCopula(horizon=horizon).fit(events), rises(events, horizon)
    block = block_length(None, len(moves), max(horizon - 1, events.lag))
    weights = _resample_weights(len(moves), block, root)
    table = _pair_table(moves, names, shares, weights, confidence, copula)
    _warn_of_blanks(table, len(moves))

    scores = shocks = None
    if backtest:
        rarity = _rarest_seen(table)
        options = {"seed": root, "horizon": horizon, "default_probability": rarity}
        chosen = named_estimators(_BACKTESTED if estimators is None else estimators, options)
        shocks = _shocks(common, names, chosen, horizon, rarity, estimators is None, root)
        scores = _score(shocks, moves.index, weights[:, 1:].T, confidence)
        scores.insert(1, "rarity", rarity)
        if (episodes := _episodes(shocks, moves.index, horizon)) < _LEAST_DAYS:
            scores[["lower", "upper", "gap_lower", "gap_upper"]] = np.nan
            warn(
                ReliabilityWarning(
                    f"the backtest's shocks make only {counted(episodes, 'separate episode')}, too "
                    "few for an interval or to rank estimators. Use more sources or a larger rarity"
                )
            )
    settings = {"horizon": horizon, "rarities": shares, "confidence": confidence}
    return Extremes(table, copula, scores, shocks, settings | {"block": block, "seed": root})


@dataclass(frozen=True, repr=False, eq=False)
class Extremes(Saved):
    """Who follows a source's shocks, by their rarity.

    Attributes
    ----------
    table
        `source`, `issuer`, `rarity`, the `observed` frequency with its interval `lower` to
        `upper`, the source's shock `days` that it rests on, and the copula's `fitted` probability.
        With fewer than 10 days, the frequency and its interval are NaN.
    copula
        The fitted `TCopula`, with its `dof_`, `correlation_` and `tail_dependence_`.
    backtest
        If asked for: `estimator`, `rarity`, the `shocks` scored, the mean `rank_correlation` of
        forecast and outcome with `lower` and `upper`, the share hit of the quarter of issuers that
        it ranked highest (`top_hit`) and of all (`all_hit`), and the `brier` score. Then the
        forecasts made for directly linked pairs (`linked_cases`), the share hit of those and of
        others (`linked_hit`, `other_hit`) with an interval for their difference (`gap_lower`,
        `gap_upper`), and on each kind the mean forecast and the Brier score (`linked_forecast`,
        `other_forecast`, `linked_brier`, `other_brier`). Rows of excess gammas come last.
    shocks
        If asked for: `date`, `source`, `issuer`, the issuer's `rise` from that date, its
        `percentile` among the issuer's own, whether it is a `hit`, each estimator's forecast, and
        whether the regime network of the earlier days `linked` the pair.
    settings
        The options used.

    Examples
    --------
    >>> import bncredit
    >>> bncredit.extremes("data/spreads.csv", "Ruritania", rarities=0.05).table.shape
    (17, 8)
    """

    table: pd.DataFrame
    copula: TCopula
    backtest: pd.DataFrame | None
    shocks: pd.DataFrame | None
    settings: dict[str, Any]

    _kind = "extremes"

    def summary(self) -> pd.DataFrame:
        """For each source and rarity: the most `days` of any pair, and the means over issuers."""
        groups = self.table.groupby(["source", "rarity"], sort=False)
        return groups.agg({"days": "max", "observed": "mean", "fitted": "mean"}).reset_index()

    def plot(self, source: str | None = None) -> Figure:
        """Frequency and fit against rarity, for a source's 24 closest followers at most.

        The default is the first source.
        """
        from bncredit.study._plots import plot_extremes

        known = self.table["source"].unique()
        source = known[0] if source is None else resolve_names(source, known, "source")[0]
        rows, shares = self.table[self.table["source"] == source], self.settings["rarities"]
        rho = self.copula.correlation_[source][rows.dropna(subset="fitted")["issuer"].unique()]
        if rho.empty:
            raise InputError(f"{source} shares too few days with every other issuer to plot")
        grid = np.geomspace(min(1.5 * shares[0], 0.5), shares[-1] / 1.5, 40)
        rho = rho.sort_values(ascending=False, kind="stable")
        curves = pd.DataFrame(
            [given_one(q, q, rho, self.copula.dof_) for q in grid], grid, rho.index
        )
        return plot_extremes(rows, curves, source, self.copula.dof_, self.settings)

    def _files(self) -> dict[str, Any]:
        fitted = self.table.dropna(subset="fitted")
        pairs = fitted[["source", "issuer"]].drop_duplicates().reset_index(drop=True)
        cells = tuple(self.copula.issuers_.get_indexer(pairs[side]) for side in pairs)
        files: dict[str, Any] = {
            "extremes.csv": self.table,
            "copula.csv": pairs.assign(
                correlation=self.copula.correlation_.to_numpy()[cells],
                dof=self.copula.dof_,
                tail_dependence=self.copula.tail_dependence_.to_numpy()[cells],
            ),
        }
        if len(pairs):
            files["extremes.png"] = self.plot(pairs["source"].iloc[0])
        if self.backtest is not None:
            files |= {"backtest.csv": self.backtest, "shocks.csv": self.shocks}
        return files


def _check_rarities(rarities: float | Iterable[float]) -> list[float]:
    """From the commonest to the rarest."""
    if not (listed := as_list(rarities)):
        raise InputError("rarities must hold at least one share of days; got none")
    try:
        return sorted({check_number("rarity", one, 1e-12, 0.5) for one in listed}, reverse=True)
    except InputError as error:
        raise InputError(f"{error}. It is a share of days: 0.01 for the largest 1%") from None


def _events(
    spreads: Spreads | Events, sources: list[str], backtest: bool, settings: DrawupSettings
) -> Events:
    """Only the backtest's networks need days that all issuers share."""
    if not isinstance(spreads, Events):
        if backtest:
            settings = replace(settings, keep=[*as_list(settings.keep), *sources])
        else:
            settings = replace(settings, min_coverage=0.0)
    return events_of(spreads, settings)


def _resample_weights(days: int, block: int, root: int) -> NDArray:
    """Day x resample: how often the day is drawn. The first column is the sample itself."""
    drawn = resample_weights(days, block, root, _RESAMPLES)
    return np.ascontiguousarray(np.insert(drawn, 0, 1, axis=1))


def _pair_table(
    moves: pd.DataFrame,
    sources: list[str],
    shares: list[float],
    weights: NDArray,
    confidence: float,
    copula: TCopula,
) -> pd.DataFrame:
    series, rows = {name: column.to_numpy() for name, column in moves.items()}, []

    @lru_cache(maxsize=1024)  # many pairs share the same days
    def edges(name: str, days: bytes) -> NDArray:
        shared = np.frombuffer(days, bool)
        return _edges(np.where(shared, series[name], -np.inf), weights, shares)

    for source, issuer in product(sources, moves.columns):
        if issuer == source:
            continue
        x, y = series[source], series[issuer]
        shared = ~np.isnan(x + y)
        fits = shared.sum() >= LEAST_SHARED and np.ptp(x[shared]) > 0 and np.ptp(y[shared]) > 0
        rho = copula.correlation_.at[source, issuer] if fits else np.nan
        both = edges(source, shared.tobytes()), edges(issuer, shared.tobytes())
        for share, x_edge, y_edge in zip(shares, *both, strict=True):
            near = np.flatnonzero(shared & (x > x_edge.min()))
            shocks = weights[near] * (x[near, None] > x_edge)
            days, hits = shocks.sum(axis=0), (shocks * (y[near, None] > y_edge)).sum(axis=0)
            frequency = _frequency(hits.astype(float), days.astype(float), confidence)
            fitted = float(given_one(share, share, rho, copula.dof_))
            rows.append((source, issuer, share, *frequency, int(days[0]), fitted))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _tail_size(share: float, days: NDArray) -> NDArray:
    return np.floor(share * days.astype(float) + 1e-9)


def _edges(values: NDArray, weights: NDArray, shares: list[float]) -> NDArray:
    """Share x resample: the value that at most that share of the days with one exceed.

    It is at least 0, since a fall is no shock.
    """
    order, totals = np.argsort(-values), np.isfinite(values).astype(np.float32) @ weights
    sizes = np.array([_tail_size(share, totals) for share in shares], np.float32)
    counts, places = np.zeros_like(totals), np.zeros(sizes.shape, np.int32)
    # From the largest value down, and only until every resample's tail is full
    for day in order[:-1]:
        counts += weights[day]
        if not (inside := counts <= sizes).any():
            break
        places += inside
    return np.maximum(values[order[places]], 0)


def _frequency(hits: NDArray, days: NDArray, confidence: float) -> tuple[float, float, float]:
    """The sample's frequency, and the resamples' percentiles.

    No resample has a hit that the sample lacks, so few hits would give an interval of no width.
    It is therefore at least Wilson's, which would hold if the days were independent.
    """
    if days[0] < _LEAST_DAYS:
        return np.nan, np.nan, np.nan
    tail, shares = (1 - confidence) / 2, hits[days > 0] / days[days > 0]
    lower, upper = np.quantile(shares[1:], [tail, 1 - tail], method="weibull")
    seen, pull = shares[0], ndtri(tail) ** 2 / days[0]
    centre = (seen + pull / 2) / (1 + pull)
    half = np.sqrt(pull * seen * (1 - seen) + pull**2 / 4) / (1 + pull)
    return seen, max(min(lower, centre - half, seen), 0), min(max(upper, centre + half, seen), 1)


def _warn_of_blanks(table: pd.DataFrame, days: int) -> None:
    def pairs(rows: pd.DataFrame) -> str:
        return list_names((rows["source"] + " > " + rows["issuer"]).unique(), 5)

    for share, rows in table.groupby("rarity", sort=False):
        if len(blank := rows[rows["observed"].isna()]):
            which = "every pair" if len(blank) == len(rows) else pairs(blank)
            warn(
                DataWarning(
                    f"rarity {share:g} has too few days for {which}: the source has at most "
                    f"{counted(blank['days'].max(), 'such rise')} on the days that a pair shares "
                    f"(the sample has {days:,}), and a frequency needs {_LEAST_DAYS}. There, "
                    "observed is blank, and fitted is the copula's extrapolation"
                )
            )
    if len(blank := table[table["fitted"].isna()]):
        warn(
            DataWarning(
                f"fitted is blank for {pairs(blank)}: a pair needs {LEAST_SHARED} shared days, on "
                "which both spreads move"
            )
        )


def _rarest_seen(table: pd.DataFrame) -> float:
    seen = table.dropna(subset="observed")["rarity"]
    if seen.empty:
        raise InputError(
            f"too few days for a backtest: at rarity {table['rarity'].max():g} a source has at "
            f"most {counted(table['days'].max(), 'shock')}, and it needs {_LEAST_DAYS}. Add a "
            "larger rarity"
        )
    return float(seen.min())


def _shocks(
    events: Events,
    sources: list[str],
    chosen: dict[str, ContagionEstimator],
    horizon: int,
    rarity: float,
    lenient: bool,
    root: int,
) -> pd.DataFrame:
    """Every shock after the first period, with each issuer's outcome and its forecasts.

    The whole sample says what counts as a shock or a hit. Only earlier periods make a forecast.
    """
    regimes = {f"{name}-excess": name for name in chosen if isinstance(chosen[name], RegimeNetwork)}
    if taken := [name for name in chosen if name in (*_SHOCK_COLUMNS, *regimes, "linked")]:
        raise InputError(f"{list_names(taken)} names a column of the shocks; use another label")
    sources = [name for name in sources if name in events.issuers]
    moves, folds = rises(events, horizon), make_folds(events, _FOLDS, None, True)
    forecasts = fold_gammas(
        fit_all(chosen, events, folds, [(name,) for name in sources], lenient, False)
    )
    direct = None
    for label, name in regimes.items():
        if name in forecasts:
            parts = [_links_and_excess(chosen[name], events, fold, sources, root) for fold in folds]
            direct, forecasts[label] = direct or [p[0] for p in parts], [p[1] for p in parts]
    regime = RegimeNetwork()
    direct = direct or [_links_and_excess(regime, events, fold, sources, None)[0] for fold in folds]
    values, percentiles = moves.to_numpy(), (moves.rank() / (moves.count() + 1)).to_numpy()
    sizes = _tail_size(rarity, moves.count().to_numpy())
    hit = (moves.rank(method="max", ascending=False).to_numpy() <= sizes) & (values > 0)
    issuers, tables = moves.columns, []
    for period, fold in enumerate(folds):
        for case, source in enumerate(sources):
            days = fold.test[hit[fold.test, issuers.get_loc(source)]]
            said = {name: by_fold[period][case] for name, by_fold in forecasts.items()}
            asked = (issuers != source) & ~np.isnan(list(said.values())).any(axis=0)
            known = asked & ~np.isnan(values[days])
            row, column = np.nonzero(known & (known.sum(axis=1, keepdims=True) >= _LEAST_ISSUERS))
            cells = days[row], column
            facts = [moves.index[cells[0]], source, issuers[column]]
            facts += [np.expm1(values[cells]), percentiles[cells], hit[cells]]
            table = dict(zip(_SHOCK_COLUMNS, facts, strict=True))
            table |= {name: forecast[column] for name, forecast in said.items()}
            if len(row):
                tables.append(pd.DataFrame(table | {"linked": direct[period][case, column]}))
    if not tables:
        raise InputError(
            f"nothing to backtest: after the first sixth of the days, which is only for training, "
            f"no shock at rarity {rarity:g} has forecasts and quotes for {_LEAST_ISSUERS} other "
            "issuers. Use a larger rarity, more sources or more issuers"
        )
    return pd.concat(tables).sort_values("date", kind="stable").reset_index(drop=True)


def _links_and_excess(
    regime: Any, events: Events, fold: Fold, sources: list[str], root: int | None
) -> tuple[NDArray, NDArray]:
    """Source x issuer, from a fold's training days: whether the regime network links the pair
    either way and, given a seed, the excess gamma."""
    linked = pd.DataFrame(False, sources, events.issuers)
    excess = np.full(linked.shape, np.nan)
    sample = replace(events.take(fold.train), panel=None)
    sample = sample.select(sample.follows.columns[sample.follows.notna().any()])
    active = sample.drawups.columns[drawup_counts(sample) > 0].intersection(sources)
    if len(sample.issuers) < 2 or active.empty:
        return linked.to_numpy(), excess
    with collect_warnings(forward=False):  # the scored fits have given them
        fitted: Any = fitted_copy(clone(regime).set_params(replicates=0), sample)
        if root is not None:
            table = placebo(fitted, sample, active, refits=_BASELINE_FITS, seed=root).table
            by_pair = table.pivot(index="source", columns="issuer", values="excess")
            excess = by_pair.reindex_like(linked).to_numpy()
    for one, other in fitted.links_[["from", "to"]].to_numpy():
        for source, issuer in ((one, other), (other, one)):
            if source in sources:
                linked.at[source, issuer] = True
    return linked.to_numpy(), excess


def _episodes(shocks: pd.DataFrame, dates: pd.Index, horizon: int) -> int:
    """The runs of shocks whose rises overlap."""
    return 1 + int((np.diff(dates.get_indexer(shocks["date"].unique())) >= horizon).sum())


def _score(
    shocks: pd.DataFrame, dates: pd.Index, weights: NDArray, confidence: float
) -> pd.DataFrame:
    """Whole blocks of days are resampled, since shocks overlap and strike many sources at once."""
    shock = shocks.groupby(["date", "source"], sort=False).ngroup().to_numpy()
    size, hit = np.bincount(shock), shocks["hit"].to_numpy(float)
    drawn = weights[:, dates.get_indexer(shocks["date"].groupby(shock).first())].astype(float)
    drawn = drawn[drawn.any(axis=1)]

    def ranks(values: pd.Series, method: Any = "average") -> NDArray:
        return values.groupby(shock).rank(method=method, ascending=False).to_numpy()

    tails, linked = [(1 - confidence) / 2, (1 + confidence) / 2], shocks["linked"].to_numpy()

    def by_kind(values: Any, weights: NDArray) -> NDArray:
        """The means over linked pairs and over others, with these weights on the shocks."""
        with np.errstate(invalid="ignore"):
            return np.array(
                [
                    weights
                    @ np.bincount(shock, values * kind)
                    / (weights @ np.bincount(shock, kind))
                    for kind in (linked, ~linked)
                ]
            )

    once, gaps = np.ones(len(size)), np.subtract(*by_kind(hit, drawn))
    gap = np.nanquantile(gaps, tails) if linked.any() and not linked.all() else (np.nan, np.nan)
    pairs = linked.sum(), *by_kind(hit, once), *gap
    middle = (size[shock] + 1) / 2
    outcome, rows = ranks(shocks["percentile"]) - middle, []
    for name in shocks.columns[len(_SHOCK_COLUMNS) : -1]:
        # Rounding noise must not rank issuers that an estimator holds equal.
        said = shocks[name].round(12)
        forecast = ranks(said) - middle
        spread = np.sqrt(np.bincount(shock, forecast**2) * np.bincount(shock, outcome**2))
        rho = np.bincount(shock, forecast * outcome) / np.where(spread > 0, spread, 1)
        lower, upper = np.quantile(drawn @ rho / drawn.sum(axis=1), tails)
        # Issuers tied at the edge of the top quarter share its remaining places.
        first, last = ranks(said, "min") - 1, ranks(said, "max")
        top = np.clip((size[shock] / 4 - first) / (last - first), 0, 1)
        hits = top @ hit / top.sum(), hit.mean(), np.mean((shocks[name] - hit) ** 2)
        means, errors = (by_kind(x, once) for x in (shocks[name], (shocks[name] - hit) ** 2))
        rows.append((name, len(size), rho.mean(), lower, upper, *hits, *pairs, *means, *errors))
    columns = ["shocks", "rank_correlation", "lower", "upper", "top_hit", "all_hit", "brier"]
    columns += ["linked_cases", "linked_hit", "other_hit", "gap_lower", "gap_upper"]
    columns += ["linked_forecast", "other_forecast", "linked_brier", "other_brier"]
    return pd.DataFrame(rows, columns=["estimator", *columns])
