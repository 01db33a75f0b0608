"""The second stage of a run: networks, gammas and factors, estimated from the spreads."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit._core.warnings import warn
from bncredit.bayesnet import BayesianNetwork
from bncredit.contagion import (
    ContagionEstimator,
    CountryRank,
    NetworkEstimator,
    PlaceboResult,
    RegimeNetwork,
    TCopula,
    gamma_intervals,
    placebo,
)
from bncredit.contagion.internal import (
    check_sources,
    drawup_counts,
    fitted_copy,
    gamma_rows,
    held_out,
)
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.factors import FactorModel, fit_factor_model
from bncredit.losses import Portfolio
from bncredit.spreads import Events, Panel
from bncredit.study._learn import described
from bncredit.study._run_inputs import Prepared
from bncredit.study._specification import Specification

PAIR = ["source", "issuer"]
_ESTIMATED = ["issuer", "source", "estimator", "gamma", "lower", "upper", "baseline", "p_value"]
_ESTIMATED += ["excess"]
_COLUMNS = [*_ESTIMATED, "linked", "gamma_used", "adjustment", "path"]


@dataclass(frozen=True, eq=False)
class Estimates:
    """All that pricing a book needs, as tables. None of it has to be estimated again.

    `names` has every issuer of the spreads, and `quotes` the last `spread` of those with usable
    ones and the day it was `quoted_on`. `gammas` has a row for each estimator and pair, and
    `refits`, by estimator, their values on resampled days.
    """

    names: Panel
    quotes: pd.DataFrame
    gammas: pd.DataFrame
    factor_model: FactorModel
    network: BayesianNetwork
    regime_network: BayesianNetwork | None
    split: pd.DataFrame
    held_out: pd.DataFrame
    verdict: str
    refits: dict[str, pd.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Fits:
    """The objects behind the estimates, which a folder does not keep."""

    estimators: dict[str, ContagionEstimator]
    placebos: dict[str, PlaceboResult]
    published: NetworkEstimator
    regime: RegimeNetwork | None


def estimate(spec: Specification, prepared: Prepared) -> tuple[Estimates, Fits]:
    """Fit the factor model and every estimator, with its intervals, baseline and held-out score."""
    book, events, every = prepared.book.portfolio, prepared.events, prepared.every
    published, chosen = prepared.published, dict(prepared.estimators)
    factor_model = _factor_model(spec, events, book)
    samples = {name: prepared.sample(estimator) for name, estimator in chosen.items()}
    for sample, links in samples.values():
        if len(links):
            check_sources(links.unique(), sample.issuers, drawup_counts(sample))
    published.fit(events)
    regimes = [name for name, estimator in chosen.items() if isinstance(estimator, RegimeNetwork)]
    chosen |= {name: fitted_copy(chosen[name], every) for name in regimes}
    at_pds = _copulas_at_pds(chosen, book, events)

    fitted, placebos, refits, tables = {}, {}, {}, []
    for name, (sample, links) in samples.items():
        if not (sources := [source for source in book.sources if source in set(links)]):
            continue
        fitted[name] = estimator = fitted_copy(at_pds.get(name, chosen[name]), sample)
        table = _gamma_table(estimator, sources, sample.issuers)
        if spec.refits:
            options: dict[str, Any] = {"refits": spec.refits, "seed": spec.seed}
            placebos[name] = placebo(estimator, sample, sources, **options)
            intervals = gamma_intervals(
                estimator, sample, sources, confidence=spec.confidence, **options
            )
            refits[name] = intervals.refits
            table = table.merge(intervals.table[[*PAIR, "lower", "upper"]], on=PAIR)
            table = table.merge(placebos[name].table.drop(columns="gamma"), on=PAIR)
        tables.append(table.assign(estimator=name))
        _warn_of_unjoined(name, estimator, links)
    # Held-out days hold drawups and no defaults, so a copula is scored at their size.
    scored = {name: chosen[name] if name in at_pds else fitted[name] for name in fitted}
    scores, verdict = held_out(scored, events, spec.seed)

    gammas = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    gammas = gammas.reindex(columns=[*_ESTIMATED, "path"])
    regime: Any = chosen[regimes[0]] if regimes else None
    estimates = Estimates(
        names=prepared.names,
        quotes=_last_quotes(every),
        gammas=gammas,
        factor_model=factor_model,
        network=described(
            published.network_, events, spec.seed, published.lag_encoding, published.search_options
        ),
        regime_network=None if regime is None else described(regime.network_, every, regime.seed),
        split=_split_table(fitted, gammas),
        held_out=scores,
        verdict=verdict,
        refits=refits,
    )
    return estimates, Fits(fitted, placebos, published, regime)


def _gamma_table(
    fitted: ContagionEstimator, sources: list[str], issuers: list[str]
) -> pd.DataFrame:
    """A row for each source and every other issuer."""
    table = pd.MultiIndex.from_product([sources, issuers], names=PAIR).to_frame(index=False)
    table["gamma"] = gamma_rows(fitted, [[source] for source in sources], issuers).ravel()
    if isinstance(fitted, CountryRank):
        table["path"] = [" > ".join(p) for source in sources for p in fitted.paths(source)["path"]]
    return table[table["source"] != table["issuer"]]


def _last_quotes(events: Events) -> pd.DataFrame:
    table = pd.DataFrame({"spread": np.nan, "quoted_on": pd.NaT}, events.issuers)
    if events.panel is not None:
        quotes = events.panel.quotes.where(events.panel.quotes > 0)
        table["spread"] = quotes.ffill().iloc[-1]
        table["quoted_on"] = quotes.notna()[::-1].idxmax().where(quotes.notna().any())
    return table


def _factor_model(spec: Specification, events: Events, book: Portfolio) -> FactorModel:
    if isinstance(spec.factor_model, FactorModel):
        if spec.factors is not None or spec.factor_settings._changed():
            unused = list_names(spec.factor_settings._changed() or ["factors"])
            raise InputError(f"{unused} cannot apply to a factor_model that is already fitted")
        return spec.factor_model
    if events.panel is None:
        raise InputError("these events have no spreads to fit factors to; pass a FactorModel")
    return fit_factor_model(
        events.panel,
        book.issuers,
        kind=spec.factor_model,
        factors=spec.factors,
        factor_settings=spec.factor_settings,
        seed=spec.seed,
    )


def _copulas_at_pds(
    chosen: dict[str, ContagionEstimator], book: Portfolio, events: Events
) -> dict[str, ContagionEstimator]:
    """Each t copula without tails of its own, with every issuer's tail as rare as its default."""
    pds = book.issuers["pd"][book.issuers.index.isin(events.issuers)]
    copulas: dict[str, ContagionEstimator] = {
        name: TCopula(**estimator.get_params() | {"default_probability": pds})
        for name, estimator in chosen.items()
        if type(estimator) is TCopula and estimator.default_probability is None
    }
    if copulas:
        warn(
            ReliabilityWarning(
                f"{list_names(copulas)}: gamma is the chance of a rise as rare as the issuer's PD, "
                "given one as rare as its sovereign's PD. That extrapolates from the spreads to "
                "defaults. Its held-out score is for drawups; bncredit extremes shows how it fits "
                "rarer shocks"
            )
        )
    return copulas


def _warn_of_unjoined(name: str, fitted: ContagionEstimator, links: pd.Series) -> None:
    """A network's gamma for an issuer that is independent of its sovereign says nothing of it."""
    if not isinstance(fitted, NetworkEstimator):
        return
    graph = fitted.network_.dag.to_networkx()
    # Two nodes are dependent only if one is the other's ancestor, or they share one.
    above = {node: {node, *nx.ancestors(graph, node)} for node in {*links.index, *links}}
    if apart := [issuer for issuer, source in links.items() if not above[issuer] & above[source]]:
        warn(
            ReliabilityWarning(
                f"{name}: {len(apart)} of {counted(len(links), 'linked issuer')} are independent "
                "of their sovereign in the network, so their gamma is only their usual rate of "
                f"drawups: {list_names(apart, 12)}. A sparse network understates co-movement; set "
                "it beside regime-network"
            )
        )


def _split_table(fitted: dict[str, ContagionEstimator], gammas: pd.DataFrame) -> pd.DataFrame:
    """Each regime network's gammas, as their baseline, market and direct parts."""
    parts = [
        estimator.split(source).reset_index().assign(source=source, estimator=name)
        for name, estimator in fitted.items()
        if isinstance(estimator, RegimeNetwork)
        for source in gammas.loc[gammas["estimator"] == name, "source"].unique()
    ]
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    return table.reindex(columns=[*_COLUMNS[:4], "baseline", "market", "direct"])


def contagion_table(
    gammas: pd.DataFrame, book: Portfolio, calibration: pd.DataFrame
) -> pd.DataFrame:
    """The gammas under the book's sovereigns, its own links first, with what the losses used."""
    linked = gammas["source"] == gammas["issuer"].map(book.issuers["sovereign"])
    if not linked.any():
        return pd.DataFrame(columns=_COLUMNS)
    table = gammas.assign(linked=linked)
    table = table[table.groupby(["estimator", "source"])["linked"].transform("any")]
    used = calibration.rename(columns={"model": "estimator"})
    used = used.reindex(columns=["estimator", *PAIR, "gamma_used", "adjustment"])
    table = table.merge(used.astype({"source": object}), "left", ["estimator", *PAIR])
    first = np.argsort(~table["linked"].to_numpy(), kind="stable")
    return table.iloc[first].reset_index(drop=True).reindex(columns=_COLUMNS)
