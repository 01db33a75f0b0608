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
from bncredit.report import _charts, _tables
from bncredit.report._headline import FirstScreen, first_screen, trust
from bncredit.report._panel import PanelNetwork, embedded_book, panel, state_flags
from bncredit.scenarios import StressResult
from bncredit.settings import QuerySettings
from bncredit.study import Pricing, RunResult

MOST_NETWORKS = 6
MOST_CHARTS = 60
_PAIR = ["issuer", "source", "estimator"]


def render(result: Pricing, title: str, *, book: bool = True) -> str:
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
    first, quoted = first_screen(result), networks[0].model.issuers
    opening = {name: "default" for name in first.named if book or name in quoted}
    pictures = _market_pictures(result, sources[:MOST_NETWORKS], networks, names, book)
    tables = _tables.market_tables(result)
    if book:
        pictures |= _book_pictures(result, first, names)
        tables |= _tables.book_tables(result, first)
    else:
        named = [name if name in opening else "an obligor without quotes" for name in first.named]
        first = first._replace(named=named, shocked={}, links=[], sovereigns=[], hedges=[])
    held = embedded_book(result._plain, result.lead, names) if book else None
    return _template("report.html", names).render(
        result=result,
        title=title,
        book=book,
        sources=sources,
        most_networks=MOST_NETWORKS,
        most_charts=MOST_CHARTS,
        most_rows=_charts.MOST_ROWS,
        first=first,
        trust=trust(result),
        cautions=_tables.cautions(result) if book else [],
        tables=tables,
        pictures=pictures,
        panel=panel(networks, state_flags(query), opening, book=held, in_folder=True),
        events=result.events if isinstance(result, RunResult) else None,
        lead_network=networks[0].model.network,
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
    environment.filters["share"] = lambda share: f"{share:z.0%}" if math.isfinite(share) else ""
    environment.filters["book_name"] = lambda name: book_names.get(name, name)
    return environment.get_template(name)


def _sources(result: Pricing) -> list[str]:
    """The sovereigns, the one with the most at stake under it first."""
    links = result.contagion[result.contagion["linked"].astype(bool)].drop_duplicates("issuer")
    losses = links["issuer"].map(result.losses.portfolio.issuers["default_loss"]).abs()
    stakes = losses.groupby(links["source"], sort=False).sum()
    return list(stakes.sort_values(ascending=False, kind="stable").index)


def _market_pictures(
    result: Pricing,
    sources: list[str],
    networks: list[PanelNetwork],
    names: Mapping[str, str],
    held_first: bool,
) -> dict[str, Any]:
    with collect_warnings(forward=False):  # the run has warned if a network must be sampled
        pictures: dict[str, Any] = {
            one.key: one.given(sources[:1] if one.key == "regime" else sources) for one in networks
        }
    if not isinstance(result, RunResult):
        return pictures
    events = result.events
    held = set(result.losses.portfolio.issuers.index if held_first else ())
    charted = sorted(events.issuers, key=lambda name: (name not in sources, name not in held))
    drawups = events.drawups[charted[:MOST_CHARTS]].rename(columns=names)
    if events.panel is not None:
        quotes = events.panel.quotes[charted[:MOST_CHARTS]].rename(columns=names)
        pictures["spreads"] = _charts.spreads(quotes, drawups)
    else:
        pictures["spreads"] = _charts.drawups(drawups)
    return pictures


def _book_pictures(result: Pricing, first: FirstScreen, names: Mapping[str, str]) -> dict[str, Any]:
    losses, models = result.losses, result._display_order
    tails = {model: losses.tail(model) for model in models}
    compared = [row["model"] for row in first.compared]
    parts = _renamed(result.contributions.issuers, names)
    pictures: dict[str, Any] = {
        "tails": _charts.tails(tails, losses.settings["levels"]),
        "contributions": _charts.contributions(parts, 15, compared, models),
    }
    linked = result.contagion[result.contagion["linked"].astype(bool)]
    if len(linked):
        confidence = result.settings["run"]["confidence"]
        pictures["gammas"] = _charts.gammas(_renamed(linked, names), confidence, models)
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
