"""`compare`: contagion estimators side by side, on days that they have not seen."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import (
    as_list,
    check_choice,
    check_count,
    check_number,
    list_names,
    resolve_names,
    rolling_spans,
)
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.limits import check_limits, check_product
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import warn
from bncredit.contagion import ESTIMATORS, BaseRate
from bncredit.contagion.internal import (
    BASE,
    Case,
    Estimators,
    Fold,
    Record,
    by_size,
    check_events,
    default_gap,
    fit_all,
    make_folds,
    named_estimators,
    recalibrated,
    score_folds,
    source_sets,
)
from bncredit.datasets import SyntheticMarket
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel, fit_factor_model
from bncredit.losses import Portfolio, TwoThreshold, simulate
from bncredit.losses.internal import PortfolioLike, check_scenarios
from bncredit.settings import DrawupSettings
from bncredit.spreads import Events
from bncredit.spreads.internal import Spreads
from bncredit.study._book import linked_gammas, match_portfolio
from bncredit.study._learn import events_of
from bncredit.tables import read_table, write_folder
from bncredit.tables.internal import Saved, in_formats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_ROLLING = 20


@fields_as_keywords(drawup_settings=DrawupSettings)
def compare(
    spreads: Spreads | Events | SyntheticMarket,
    estimators: Estimators | None = None,
    *,
    folds: int = 5,
    gap: int | None = None,
    walk_forward: bool = False,
    sizes: int | Iterable[int] = (1, 3),
    sets: int = 60,
    confidence: float = 0.95,
    recalibrate: bool = False,
    rolling: int | None = None,
    step: int | None = None,
    settings: Mapping[str, Any] | None = None,
    portfolio: PortfolioLike | None = None,
    scenarios: int = 1_000_000,
    truth: Any = None,
    drawup_settings: DrawupSettings = DrawupSettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> Comparison:
    """Score estimators out of sample, and set their gammas and tail losses side by side.

    On each test day when all of a set of sources have a drawup, each estimator gives every other
    issuer's probability of one within the lag. An unknown outcome is not scored.

    Parameters
    ----------
    spreads
        Files, a DataFrame, a Panel, Events, or a synthetic market, which is its own truth.
    estimators
        Names, "module:Class", classes or objects, or a dict of them by label. The default is all of
        `ESTIMATORS`. `base-rate` always joins.
    folds
        Contiguous test periods. Each is predicted from the days outside it.
    gap
        Days left out on each side of a test fold. The default is window + lag + 1, and any other
        day whose state depends on the fold's quotes.
    walk_forward
        Cut the days into `folds` + 1 periods, and train only on earlier ones.
    sizes
        The numbers of sources. Every issuer is tried alone.
    sets
        How many random sets of sources to try at each larger size.
    confidence
        Of the intervals on differences, and of the model confidence set.
    recalibrate
        Pass every estimator's gammas, `base-rate`'s too, through a logistic curve that is learned
        in three folds of its training days. It takes four times as many fits.
    rolling
        Also score the same forecasts in windows of this many test days.
    step
        Days between the windows' starts; by default a tenth of a window.
    settings
        For `make_estimator`, such as `{"score": "bds"}`.
    portfolio
        Also simulate its losses with each estimator's gammas.
    truth
        A synthetic market, or a table of `source`, `issuer` and true `gamma`.
    drawup_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Examples
    --------
    >>> import bncredit
    >>> result = bncredit.compare("data/spreads.csv", "countryrank", sizes=1)
    >>> result.scores.sort_values("brier")["estimator"].tolist()
    ['countryrank', 'base-rate']
    """
    root, scenarios = root_seed(seed), check_scenarios(scenarios)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    check_limits({k: v for k, v in (settings or {}).items() if k != "states"})
    sets = check_count("sets", sets)
    sizes = sorted({check_count("sizes", size) for size in as_list(sizes)})
    wanted = ESTIMATORS if estimators is None else estimators
    chosen = {BASE: BaseRate(), **named_estimators(wanted, {"seed": root, **(settings or {})})}
    if len(chosen) < 2:
        raise InputError(f"estimators must name at least one besides {BASE}; got none")
    if isinstance(spreads, SyntheticMarket):
        spreads, truth = spreads.spreads, spreads if truth is None else truth
    events = events_of(spreads, drawup_settings)
    check_events(events)
    issuers = list(events.issuers)
    splits = make_folds(events, folds, gap, bool(walk_forward))
    check_product(sets=sets, sizes=len(sizes), issuers=len(issuers), folds=len(splits))
    cases = source_sets(issuers, sizes, sets, root)
    known = None if truth is None else true_gammas(truth, events, cases)
    losses = None if portfolio is None else _prepare_losses(portfolio, events, root)
    days = events.drawups.index[np.concatenate([fold.test for fold in splits])]
    spans = rolling_spans(
        len(days), rolling, step, least=_LEAST_ROLLING, steps=10, what="test days"
    )
    gap, lenient = default_gap(events) if gap is None else gap, estimators is None

    held_out, full = fit_all(chosen, events, splits, cases, lenient)
    if recalibrate:
        samples = [np.arange(len(events.drawups)), *(fold.train for fold in splits)]
        fits = {name: [full[name], *held_out[name]] for name in full}
        fits = recalibrated(fits, chosen, events, samples, cases, gap, lenient)
        held_out = {name: tables[1:] for name, tables in fits.items()}
        full = {name: tables[0] for name, tables in fits.items()}
    records = score_folds(held_out, events, splits, cases, sizes, root)
    gammas = gamma_table(full, cases, issuers)
    return Comparison(
        scores=by_size(records, lambda record: record.all_scores(confidence)),
        differences=by_size(records, lambda record: record.differences(confidence)),
        reliability=by_size(records, Record.reliability),
        rolling=by_size(records, lambda record: record.rolling(days, spans)) if spans else None,
        gammas=gammas,
        agreement=rank_agreement(gammas),
        folds=_fold_table(events, splits),
        risk=None if losses is None else _risk(*losses, gammas, scenarios, root),
        errors=None if known is None else error_table(full, known, cases),
        settings={
            "folds": len(splits),
            "gap": gap,
            "walk_forward": bool(walk_forward),
            "sizes": sizes,
            "sets": sets,
            "confidence": confidence,
            "recalibrate": bool(recalibrate),
            "rolling": rolling,
            "seed": root,
        },
    )


def _fold_table(events: Events, splits: list[Fold]) -> pd.DataFrame:
    days = events.drawups.index
    return pd.DataFrame(
        [(days[f.test[0]], days[f.test[-1]], len(f.test), len(f.train)) for f in splits],
        pd.RangeIndex(1, len(splits) + 1, name="fold"),
        ["start", "end", "test_days", "train_days"],
    )


def _prepare_losses(
    portfolio: PortfolioLike, events: Events, root: int
) -> tuple[Portfolio, pd.Series, FactorModel | None]:
    """The portfolio under the spreads' names, its links, and any spreads' factor model."""
    book, links = match_portfolio(portfolio, events)
    if links.empty:
        raise InputError(
            "the portfolio must have an issuer that, like its sovereign, has spreads; "
            f"its sovereigns are {list_names(book.sources)}"
        )
    if events.panel is None:
        return book, links, None
    return book, links, fit_factor_model(events.panel, book.issuers, seed=root)


def _risk(
    book: Portfolio,
    links: pd.Series,
    model: FactorModel | None,
    gammas: pd.DataFrame,
    scenarios: int,
    root: int,
) -> pd.DataFrame:
    mechanisms = {
        str(name): TwoThreshold(linked_gammas(book, links, own))
        for name, own in gammas.groupby("estimator", sort=False)
    }
    return simulate(book, model, mechanisms, scenarios=scenarios, seed=root).risk


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Saved):
    """Estimators side by side. A `sources` column holds the number of sources.

    Attributes
    ----------
    scores
        Out of sample: `estimator`, `sources`, `brier`, `log_loss`, `predictions`, and the Brier
        score's `difference` from the base rate's, with its interval `lower` to `upper`. Then
        `auc`; the Brier score as `reliability` - `resolution` + `uncertainty`; and the model
        confidence set, as `mcs_p_value` and `in_mcs`.
    differences
        Every two estimators: `estimator`, `sources`, `reference`, `measure` (brier, log_loss),
        `difference`, `lower`, `upper`. Below 0, `estimator` is the better.
    reliability
        By `estimator`, `sources` and tenth of forecast: the mean `probability`, the observed
        `frequency` and the number of `predictions`.
    gammas
        Fitted on all days: `estimator`, `source`, `issuer`, `gamma`.
    agreement
        Spearman correlations of those gammas. NaN if an estimator's are all equal.
    folds
        Each fold's `start`, `end`, `test_days` and `train_days`.
    risk
        With a portfolio, the risk table of the standard model and of each estimator.
    errors
        With a known truth: `estimator`, `sources`, `bias`, `mean_absolute_error` and
        `root_mean_square_error` of the gammas fitted on all days.
    settings
        The options used.
    rolling
        If asked for: `estimator`, `sources`, `start`, `end`, `brier`, `log_loss`, `predictions`,
        and `skill`, the share of the base rate's Brier score that is saved.

    Examples
    --------
    >>> import bncredit
    >>> result = bncredit.compare("data/spreads.csv", "countryrank", sizes=1)
    >>> result.folds["test_days"].tolist()
    [260, 260, 260, 260, 260]
    """

    scores: pd.DataFrame
    differences: pd.DataFrame
    reliability: pd.DataFrame
    gammas: pd.DataFrame
    agreement: pd.DataFrame
    folds: pd.DataFrame
    risk: pd.DataFrame | None
    errors: pd.DataFrame | None
    settings: dict[str, Any]
    rolling: pd.DataFrame | None = None

    _kind = "compare"

    def summary(self) -> pd.DataFrame:
        """The scores."""
        return self.scores

    def plot(self, reference: str = "base-rate", *, measure: str = "brier") -> Figure:
        """Each estimator's `brier` or `log_loss` less the reference's, with intervals."""
        from bncredit.study._plots import plot_differences

        check_choice("measure", measure, ("brier", "log_loss"))
        name = resolve_names(reference, self.scores["estimator"], "estimator")[0]
        return plot_differences(self.differences, self.settings["confidence"], name, measure)

    def plot_reliability(self) -> Figure:
        """Observed frequency against forecast, a panel for each estimator."""
        from bncredit.study._plots import plot_reliability

        return plot_reliability(self.reliability)

    def plot_agreement(self) -> Figure:
        """The rank correlations between estimators."""
        from bncredit.study._plots import plot_agreement

        return plot_agreement(self.agreement)

    def plot_rolling(self) -> Figure:
        """Each estimator's gain on the base rate, window by window."""
        from bncredit.study._plots import plot_rolling

        if self.rolling is None:
            raise InputError("there are no windows to plot; give `rolling` to compare")
        return plot_rolling(self.rolling[self.rolling["estimator"] != BASE])

    def save(self, folder: str | os.PathLike[str], *, formats: str | Iterable[str] = ()) -> None:
        """Write CSV tables and PNG plots, and copies in any `formats`: tex, md, pdf or svg."""
        write_folder(folder, in_formats(self._files(), formats), result=self._kind)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            name: table for name, table in vars(self).items() if isinstance(table, pd.DataFrame)
        }

    def _files(self) -> dict[str, Any]:
        files: dict[str, Any] = {f"{name}.csv": table for name, table in self._tables().items()}
        if self.rolling is not None:
            files["rolling.png"] = self.plot_rolling()
        return files | {
            "scores.png": self.plot(),
            "reliability.png": self.plot_reliability(),
            "agreement.png": self.plot_agreement(),
        }


def gamma_table(gammas: dict[str, NDArray], cases: list[Case], issuers: list[str]) -> pd.DataFrame:
    """The one-source gammas, a row for each estimator and pair."""
    rows = [
        (name, case[0], issuer, gamma)
        for name, table in gammas.items()
        for case, row in zip(cases, table, strict=True)
        if len(case) == 1 and not np.isnan(row).all()
        for issuer, gamma in zip(issuers, row.tolist(), strict=True)
        if issuer != case[0]
    ]
    return pd.DataFrame(rows, columns=["estimator", "source", "issuer", "gamma"])


def rank_agreement(table: pd.DataFrame) -> pd.DataFrame:
    wide = table.pivot(index=["source", "issuer"], columns="estimator", values="gamma")
    # Rounding keeps equal gammas tied.
    ranks = wide[table["estimator"].unique()].round(9).corr(method="spearman")
    return ranks.rename_axis(index="estimator", columns=None)


def true_gammas(truth: Any, events: Events, cases: list[Case]) -> NDArray:
    """Case x issuer, from a synthetic market or a table; NaN for a source or if not known."""
    issuers = list(events.issuers)
    known = np.full((len(cases), len(issuers)), np.nan)
    if isinstance(truth, SyntheticMarket):
        planted = truth.drawups.reindex(index=events.drawups.index, columns=issuers)
        if (planted.to_numpy() != events.drawups.to_numpy()).mean() > 0.005:
            warn(DataWarning("these drawups are not the planted ones that the true gammas are for"))
        for row, case in zip(known, cases, strict=True):
            with suppress(InputError):  # Too rare a set to have a counted truth.
                row[:] = truth.true_gamma(case, lag=events.lag).reindex(issuers)
    else:
        table = _read_truth(truth, issuers)
        for row, case in zip(known, cases, strict=True):
            if len(case) == 1:
                row[:] = table.loc[case[0]]
    for row, case in zip(known, cases, strict=True):
        row[[issuers.index(name) for name in case]] = np.nan
    if np.isnan(known).all():
        raise InputError("truth must give a gamma for a pair of these issuers; got none")
    return known


def error_table(gammas: dict[str, NDArray], known: NDArray, cases: list[Case]) -> pd.DataFrame:
    sizes, rows = np.array([len(case) for case in cases]), []
    for size in np.unique(sizes):
        for name, table in gammas.items():
            error = (table - known)[sizes == size]
            if len(error := error[~np.isnan(error)]):
                rows.append((name, size, error.mean(), abs(error).mean(), (error**2).mean() ** 0.5))
    columns = ["estimator", "sources", "bias", "mean_absolute_error", "root_mean_square_error"]
    return pd.DataFrame(rows, columns=columns)


def _read_truth(source: Any, issuers: list[str]) -> pd.DataFrame:
    table = read_table(
        source, required=("source", "issuer", "gamma"), numbers=("gamma",), what="truth"
    )
    if len(bad := table.index[~table["gamma"].between(0, 1)]):
        raise InputError(f"a true gamma must be from 0 to 1; not so in row {list_names(bad)}")
    spelling = {}
    for name in pd.unique(table[["source", "issuer"]].to_numpy().ravel()):
        try:
            spelling[name] = resolve_names(str(name), issuers, "issuer")[0]
        except InputError:
            spelling[name] = ""
    if unknown := [name for name, found in spelling.items() if not found]:
        warn(DataWarning(f"the truth for {list_names(unknown)} is not used: no such spreads"))
    table[["source", "issuer"]] = table[["source", "issuer"]].map(spelling.get)
    table = table[(table["source"] != "") & (table["issuer"] != "")]
    if len(twice := table.index[table.duplicated(["source", "issuer"])]):
        raise InputError(f"truth must give each pair once; row {list_names(twice)} repeats one")
    wide = table.pivot(index="source", columns="issuer", values="gamma")
    return wide.reindex(index=issuers, columns=issuers)
