"""The second stage of a run: networks, gammas and factors, estimated from the spreads."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit._core.warnings import collect_warnings, warn
from bncredit.bayesnet import BayesianNetwork
from bncredit.contagion import (
    ContagionEstimator,
    CountryRank,
    GammaIntervals,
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
from bncredit.errors import BncreditWarning, InputError, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses import Portfolio
from bncredit.spreads import Events, Panel
from bncredit.study._learn import described
from bncredit.study._run_factors import GROUPS, fit_factors, unheld_covariances
from bncredit.study._run_inputs import Prepared
from bncredit.study._specification import Specification

PAIR = ["source", "issuer"]
_ESTIMATED = ["issuer", "source", "estimator", "gamma", "lower", "upper", "baseline", "p_value"]
_ESTIMATED += ["excess"]
_COLUMNS = [*_ESTIMATED, "linked", "gamma_used", "adjustment", "path"]
# Shifted fits for the cascade's baseline. A fixed number keeps the headline apart from `refits`.
_BASELINE_FITS = 10
# Up to this many issuers, gammas are kept for every pair, whichever a later book may link.
_MOST_FOR_ALL_PAIRS = 100


@dataclass(frozen=True, eq=False)
class Estimates:
    """All that pricing a book needs, as tables. None of it has to be estimated again.

    Attributes
    ----------
    names
        Every issuer of the spreads, with its other spellings.
    quotes
        By issuer with usable spreads: the last `spread`, the day it was `quoted_on`, the `median`.
    gammas
        A row for each estimator and pair. Only those under a sovereign have intervals.
    pairs
        The regime network's `gamma`, `baseline`, `lower` and `upper` for the cascade, and the
        `scatter` of a gamma among shifted histories. `learned` marks both directions of each direct
        link.
    factor_model, unheld, groups
        As `extended` takes them.
    settings, inputs, warnings
        The record of the estimation.
    refits, pair_refits
        `gammas`, by estimator, and `pairs` on resampled days. A folder does not keep these.
    """

    names: Panel
    quotes: pd.DataFrame
    gammas: pd.DataFrame
    pairs: pd.DataFrame
    factor_model: FactorModel
    unheld: pd.DataFrame
    groups: pd.DataFrame
    network: BayesianNetwork
    regime_network: BayesianNetwork | None
    split: pd.DataFrame
    held_out: pd.DataFrame
    verdict: str
    settings: dict[str, Any] = field(default_factory=dict)
    inputs: pd.DataFrame = field(default_factory=pd.DataFrame)
    warnings: tuple[BncreditWarning, ...] = ()
    refits: dict[str, pd.DataFrame] = field(default_factory=dict)
    pair_refits: pd.DataFrame | None = None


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
    factor_model = fit_factors(spec, events, book)
    samples = {name: prepared.sample(estimator) for name, estimator in chosen.items()}
    for sample, links in samples.values():
        if len(links):
            check_sources(links.unique(), sample.issuers, drawup_counts(sample))
    published.fit(events)
    regimes = [name for name, estimator in chosen.items() if isinstance(estimator, RegimeNetwork)]
    chosen |= {name: fitted_copy(chosen[name], every) for name in regimes}
    regime: Any = chosen[regimes[0]] if regimes else None
    pairs, pair_intervals = _cascade_pairs(spec, regime, every, book)
    at_pds = _copulas_at_pds(chosen, book, events)

    fitted, placebos, refits, tables, further = {}, {}, {}, [], []
    for name, (sample, links) in samples.items():
        if not (sources := [source for source in book.sources if source in set(links)]):
            continue
        fitted[name] = estimator = fitted_copy(at_pds.get(name, chosen[name]), sample)
        table = _gamma_table(estimator, sources, sample.issuers)
        if spec.refits:
            options: dict[str, Any] = {"refits": spec.refits, "seed": spec.seed}
            placebos[name] = placebo(estimator, sample, sources, **options)
            options["confidence"] = spec.confidence
            intervals = pair_intervals if estimator is regime else None
            intervals = intervals or gamma_intervals(estimator, sample, sources, **options)
            refits[name] = intervals.refits
            table = table.merge(intervals.table[[*PAIR, "lower", "upper"]], on=PAIR)
            table = table.merge(placebos[name].table.drop(columns="gamma"), on=PAIR)
        tables.append(table.assign(estimator=name))
        # This run does not use them, so what is wrong with them must not stop it.
        with suppress(InputError), collect_warnings(forward=False):
            if others := [source for source in _all_sources(sample) if source not in sources]:
                table = _gamma_table(estimator, others, sample.issuers, paths=False)
                further.append(table.assign(estimator=name))
        _warn_of_unjoined(name, estimator, links)
    # Held-out days hold drawups and no defaults, so a copula is scored at their size.
    scored = {name: chosen[name] if name in at_pds else fitted[name] for name in fitted}
    scores, verdict = held_out(scored, events, spec.seed)

    gammas = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_ESTIMATED)
    split = _split_table(fitted, gammas)
    gammas = pd.concat([gammas, *further], ignore_index=True).reindex(columns=[*_ESTIMATED, "path"])
    estimates = Estimates(
        names=prepared.names,
        quotes=prepared.quotes,
        gammas=gammas,
        pairs=pairs,
        factor_model=factor_model,
        unheld=unheld_covariances(factor_model),
        groups=book.issuers.reindex(columns=GROUPS),
        network=described(
            published.network_, events, spec.seed, published.lag_encoding, published.search_options
        ),
        regime_network=None if regime is None else described(regime.network_, every, regime.seed),
        split=split,
        held_out=scores,
        verdict=verdict,
        refits=refits,
        pair_refits=None if pair_intervals is None else pair_intervals.refits,
    )
    return estimates, Fits(fitted, placebos, published, regime)


def _cascade_pairs(
    spec: Specification, regime: RegimeNetwork | None, events: Events, book: Portfolio
) -> tuple[pd.DataFrame, GammaIntervals | None]:
    """`Estimates.pairs`, and the refits of those that this book's cascade may use."""
    if regime is None:
        regime = RegimeNetwork(replicates=0, **spec.query_options, seed=spec.seed).fit(events)
    active = set(_sources_with_drawups(events))
    arcs = [arc for arc in regime.links_[["from", "to"]].to_numpy().tolist() if active >= {*arc}]
    learned = pd.DataFrame(arcs + [arc[::-1] for arc in arcs], columns=PAIR)
    sovereigns = [source for source in book.sources if source in active]
    used = pd.concat([_every_pair(sovereigns, events.issuers), learned]).drop_duplicates()
    kept = pd.concat([used, _every_pair(_all_sources(events), events.issuers)]).drop_duplicates()
    table, intervals = kept, None
    if len(kept):
        chance = placebo(regime, events, kept, refits=_BASELINE_FITS, seed=spec.seed)
        # The median over pairs, since a shift now and then leaves two issuers in step.
        table = chance.table.assign(scatter=chance.refits.std().median())
    if len(used) and spec.refits:
        options: dict[str, Any] = {"refits": spec.refits, "confidence": spec.confidence}
        intervals = gamma_intervals(regime, events, used, **options, seed=spec.seed)
        table = table.merge(intervals.table[[*PAIR, "lower", "upper"]], "left", PAIR)
    table = table.reindex(columns=[*PAIR, "gamma", "baseline", "scatter", "lower", "upper"])
    table["learned"] = pair_index(table).isin(pair_index(learned))
    return table, intervals


def pair_index(table: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([table["source"], table["issuer"]], names=PAIR)


def _sources_with_drawups(events: Events) -> list[str]:
    return [
        name for name, count in zip(events.issuers, drawup_counts(events), strict=True) if count
    ]


def _all_sources(events: Events) -> list[str]:
    return _sources_with_drawups(events) if len(events.issuers) <= _MOST_FOR_ALL_PAIRS else []


def _every_pair(sources: list[str], issuers: list[str]) -> pd.DataFrame:
    return pd.DataFrame([(a, b) for a in sources for b in issuers if a != b], columns=PAIR)


def _gamma_table(
    fitted: ContagionEstimator, sources: list[str], issuers: list[str], paths: bool = True
) -> pd.DataFrame:
    """A row for each source and every other issuer."""
    table = pd.MultiIndex.from_product([sources, issuers], names=PAIR).to_frame(index=False)
    table["gamma"] = gamma_rows(fitted, [[source] for source in sources], issuers).ravel()
    if paths and isinstance(fitted, CountryRank):
        table["path"] = [" > ".join(p) for source in sources for p in fitted.paths(source)["path"]]
    return table[table["source"] != table["issuer"]]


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
    network = fitted.network_
    # Two nodes are dependent only if one is the other's ancestor, or they share one.
    above = {
        node: set(network._model.ancestors([network.nodes.index(node)]))
        for node in {*links.index, *links}
    }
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
