"""A run's gammas: each estimator's fit with its intervals and baseline, and their tables."""

from __future__ import annotations

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit._core.warnings import warn
from bncredit.contagion import (
    ContagionEstimator,
    CountryRank,
    GammaIntervals,
    NetworkEstimator,
    PlaceboResult,
    RegimeNetwork,
    gamma_intervals,
    placebo,
)
from bncredit.contagion.internal import fitted_copy, gamma_rows
from bncredit.errors import ReliabilityWarning
from bncredit.spreads import Events

PAIR = ["source", "issuer"]
COLUMNS = [
    *("issuer", "source", "estimator", "gamma", "lower", "upper", "baseline", "p_value", "excess"),
    *("linked", "gamma_used", "adjustment", "path"),
]


@dataclass(frozen=True)
class Estimate:
    """`table` has a row for each source and every other issuer."""

    fitted: ContagionEstimator
    table: pd.DataFrame
    intervals: GammaIntervals | None
    placebo: PlaceboResult | None


def estimate(
    estimator: ContagionEstimator,
    events: Events,
    sources: list[str],
    refits: int,
    confidence: float,
    root: int,
) -> Estimate:
    fitted, issuers = fitted_copy(estimator, events), events.issuers
    table = pd.MultiIndex.from_product([sources, issuers], names=PAIR).to_frame(index=False)
    table["gamma"] = gamma_rows(fitted, [[source] for source in sources], issuers).ravel()
    if isinstance(fitted, CountryRank):
        table["path"] = [" > ".join(p) for source in sources for p in fitted.paths(source)["path"]]
    table = table[table["source"] != table["issuer"]]
    if not refits:
        return Estimate(fitted, table, None, None)
    chance = placebo(fitted, events, sources, refits=refits, seed=root)
    intervals = gamma_intervals(
        fitted, events, sources, refits=refits, confidence=confidence, seed=root
    )
    table = table.merge(intervals.table[[*PAIR, "lower", "upper"]], on=PAIR)
    table = table.merge(chance.table[[*PAIR, "baseline", "p_value", "excess"]], on=PAIR)
    return Estimate(fitted, table, intervals, chance)


def warn_of_unjoined(name: str, fitted: ContagionEstimator, links: pd.Series) -> None:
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


def split_table(estimates: dict[str, Estimate]) -> pd.DataFrame:
    """Each regime network's gammas, as their baseline, market and direct parts."""
    parts = [
        one.fitted.split(source).reset_index().assign(source=source, estimator=name)
        for name, one in estimates.items()
        if isinstance(one.fitted, RegimeNetwork)
        for source in one.table["source"].unique()
    ]
    columns = [*COLUMNS[:4], "baseline", "market", "direct"]
    return (pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()).reindex(
        columns=columns
    )


def contagion_table(
    estimates: dict[str, Estimate], links: pd.Series, calibration: pd.DataFrame
) -> pd.DataFrame:
    """Every estimate in one table, the portfolio's own links first, with what the losses used."""
    if not estimates:
        return pd.DataFrame(columns=COLUMNS)
    table = pd.concat([one.table.assign(estimator=name) for name, one in estimates.items()])
    table["linked"] = table["source"] == table["issuer"].map(links)
    used = calibration.rename(columns={"model": "estimator"})
    used = used.reindex(columns=["estimator", *PAIR, "gamma_used", "adjustment"])
    table = table.merge(used.astype({"source": object}), "left", ["estimator", *PAIR])
    first = np.argsort(~table["linked"].to_numpy(), kind="stable")
    return table.iloc[first].reset_index(drop=True).reindex(columns=COLUMNS)
