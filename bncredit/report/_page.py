"""The page of a run's report."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from bncredit._core.checks import counted
from bncredit._core.display import format_level, format_value
from bncredit._core.warnings import collect_warnings
from bncredit.bayesnet import load_network
from bncredit.losses import MertonModel
from bncredit.report import _charts, _tables
from bncredit.report._panel import PanelNetwork, Thresholds, embedded_book, panel, state_flags
from bncredit.scenarios import StressResult
from bncredit.settings import QuerySettings
from bncredit.study import RunResult

MOST_NETWORKS = 6
MOST_CHARTS = 60
_PAIR = ["issuer", "source", "estimator"]


def render(result: RunResult, title: str, *, book: bool = True) -> str:
    """One page that needs no other file.

    Without the `book` it has the networks, the spreads and the totals of the whole book. It leaves
    out whatever tells which names are held, or how much: even the warnings and the settings.
    """
    sources, states = _sources(result) if book else [], result.settings["network"]
    names = _tables.book_names(result) if book else {}
    query = QuerySettings(evidence=states["evidence"], event=states["event"])
    networks = [PanelNetwork("published", "model.json", result.network, query, names)]
    if (regime := result.regime_network) is not None:
        networks.insert(0, PanelNetwork("regime", "regime-model.json", regime, query, names))
    first, quoted = _tables.first_screen(result), networks[0].model.issuers
    opening = {name: "default" for name in first.named if book or name in quoted}
    pictures = _market_pictures(result, sources[:MOST_NETWORKS], networks, names, book)
    tables = _tables.market_tables(result)
    if book:
        pictures |= _book_pictures(result, names)
        tables |= _tables.book_tables(result, first)
    else:
        named = [name if name in opening else "an obligor without quotes" for name in first.named]
        first = first._replace(named=named, sovereigns=[], hedges=[])
    held = embedded_book(*_thresholds(result, first), names) if book else None
    return _template("report.html", names).render(
        result=result,
        title=title,
        book=book,
        sources=sources,
        most_networks=MOST_NETWORKS,
        most_charts=MOST_CHARTS,
        most_rows=_charts.MOST_ROWS,
        first=first,
        trust=_tables.trust(result),
        cautions=_tables.cautions(result) if book else [],
        tables=tables,
        pictures=pictures,
        panel=panel(networks, state_flags(query), opening, book=held, in_folder=True),
        **_sample(result),
    )


def scenario_page(
    model: Path, query: QuerySettings, result: StressResult | None, portfolio: Path | None
) -> str:
    """The scenario panel alone. It opens on the scenario of `result`, which forces no state."""
    network = PanelNetwork("model", str(model.absolute()), load_network(model), query, {})
    if result is None:
        values, marks = network.model.baseline(), {}
    else:
        table = result.table.set_index("issuer")
        values, marks = table["probability"], table["state"][table["state"] != ""].to_dict()
    options = state_flags(query) + (["--portfolio", str(portfolio.absolute())] if portfolio else [])
    return _template("scenario.html", {}).render(
        title=model.name,
        issuers=len(values),
        picture=network.picture.draw(values, marks),
        panel=panel([network], options, marks),
    )


def _template(name: str, book_names: Mapping[str, str]) -> Template:
    environment = Environment(
        loader=PackageLoader("bncredit.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # folding constants costs more than it saves in one rendering
    )
    environment.filters |= {"value": format_value, "level": format_level, "rise": _rise}
    environment.filters |= {"counted": counted, "amount": _charts.amount, "chance": _tables.chance}
    environment.filters |= {"names": _and, "percent": "{:.1%}".format, "span": _charts.amount_range}
    environment.filters["book_name"] = lambda name: book_names.get(name, name)
    return environment.get_template(name)


def _sample(result: RunResult) -> dict[str, Any]:
    """The issuers and the days that the lead network learned from."""
    events, regime = result.events, result.regime_network
    if regime is None:
        days = events.drawups.index[events.complete]
        return {"quoted": len(events.issuers), "days": len(days), "dates": days[[0, -1]]}
    quoted, days = len(regime.nodes) - len(regime.hidden), regime.metadata["learning"]["rows"]
    return {"quoted": quoted, "days": days, "dates": events.drawups.index[[0, -1]]}


def _thresholds(
    result: RunResult, first: _tables.FirstScreen
) -> tuple[MertonModel, list[Thresholds]]:
    """The models that the panel simulates: the lead, and no contagion."""
    model = result.losses._plan.sampler.model
    rules = [Thresholds("standard", model.thresholds)]
    if first.lead:
        links = result.losses.calibration.query("model == @first.widest")
        issuers, calm = model.names.get_indexer(links["issuer"]), model.thresholds.copy()
        calm[issuers] = links["threshold_calm"].clip(-40, 40)
        shifts = links["threshold_stressed"].clip(-40, 40) - calm[issuers]
        rules.insert(0, Thresholds(first.widest, calm, model.sources[issuers], issuers, shifts))
    return model, rules


def _sources(result: RunResult) -> list[str]:
    """The sovereigns, the one with the most at stake under it first."""
    links = result.contagion[result.contagion["linked"].astype(bool)].drop_duplicates("issuer")
    losses = links["issuer"].map(result.losses.portfolio.issuers["default_loss"]).abs()
    stakes = losses.groupby(links["source"], sort=False).sum()
    return list(stakes.sort_values(ascending=False, kind="stable").index)


def _market_pictures(
    result: RunResult,
    sources: list[str],
    networks: list[PanelNetwork],
    names: Mapping[str, str],
    held_first: bool,
) -> dict[str, Any]:
    events, pictures = result.events, dict[str, Any]()
    held = set(result.losses.portfolio.issuers.index if held_first else ())
    charted = sorted(events.issuers, key=lambda name: (name not in sources, name not in held))
    drawups = events.drawups[charted[:MOST_CHARTS]].rename(columns=names)
    if events.panel is not None:
        quotes = events.panel.quotes[charted[:MOST_CHARTS]].rename(columns=names)
        pictures["spreads"] = _charts.spreads(quotes, drawups)
    else:
        pictures["spreads"] = _charts.drawups(drawups)
    with collect_warnings(forward=False):  # the run has warned if a network must be sampled
        for one in networks:
            pictures[one.key] = one.given(sources[:1] if one.key == "regime" else sources)
    return pictures


def _book_pictures(result: RunResult, names: Mapping[str, str]) -> dict[str, Any]:
    losses = result.losses
    tails = {model: losses.tail(model) for model in losses.models}
    pictures: dict[str, Any] = {
        "tails": _charts.tails(tails, losses.settings["levels"]),
        "contributions": _charts.contributions(_renamed(result.contributions.issuers, names), 15),
    }
    linked = result.contagion[result.contagion["linked"].astype(bool)]
    if len(linked):
        confidence = result.settings["run"]["confidence"]
        pictures["gammas"] = _charts.gammas(_renamed(linked, names), confidence, losses.models)
    if len(result.split) and len(rows := result.split.merge(linked[_PAIR])):
        rows = rows[rows["estimator"] == rows["estimator"].iloc[0]]
        pictures["split"] = _charts.split(_renamed(rows, names))
    return pictures


def _renamed(table: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    columns = table.columns.intersection(["issuer", "source"])
    return table.assign(**{c: table[c].map(lambda name: names.get(name, name)) for c in columns})


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _rise(share: float) -> str:
    return f"{share:+,.{int(abs(share) < 0.1)}%}" if math.isfinite(share) else ""
