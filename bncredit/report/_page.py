"""The page of a run's report."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from bncredit._core.checks import counted
from bncredit._core.display import format_level, format_value
from bncredit._core.warnings import collect_warnings
from bncredit.bayesnet import load_network
from bncredit.report import _charts, _tables
from bncredit.report._panel import PanelNetwork, panel, state_flags
from bncredit.scenarios import StressResult
from bncredit.settings import QuerySettings
from bncredit.study import RunResult

MOST_NETWORKS = 6
MOST_CHARTS = 60
_PAIR = ["issuer", "source", "estimator"]


def render(result: RunResult, title: str) -> str:
    """One page that needs no other file."""
    sources, states = _sources(result), result.settings["network"]
    query = QuerySettings(evidence=states["evidence"], event=states["event"])
    networks = [PanelNetwork("published", "model.json", result.network, query)]
    if result.regime_network is not None:
        networks.insert(
            0, PanelNetwork("regime", "regime-model.json", result.regime_network, query)
        )
    run = _run_command(result.inputs.to_numpy()[:, :2]) + _book_flags(result)
    first = _tables.first_screen(result)
    return _template("report.html").render(
        result=result,
        title=title,
        sources=sources,
        most_networks=MOST_NETWORKS,
        most_charts=MOST_CHARTS,
        most_rows=_charts.MOST_ROWS,
        days=result.events.drawups.index[result.events.complete],
        first=first,
        trust=_tables.trust(result),
        cautions=_tables.cautions(result),
        tables=_tables.tables(result, first),
        pictures=_pictures(result, sources[:MOST_NETWORKS], networks),
        panel=panel(networks, query, run + state_flags(query), {}),
    )


def scenario_page(
    model: Path, query: QuerySettings, result: StressResult | None, portfolio: Path | None
) -> str:
    """The scenario panel alone. It opens on the scenario of `result`, which forces no state."""
    network = PanelNetwork("model", str(model), load_network(model), query)
    if result is None:
        values, marks = network.model.baseline(), {}
    else:
        table = result.table.set_index("issuer")
        values, marks = table["probability"], table["state"][table["state"] != ""].to_dict()
    run = _run_command([("portfolio", str(portfolio))] if portfolio else [])
    return _template("scenario.html").render(
        title=model.name,
        issuers=len(values),
        picture=network.picture.draw(values, marks),
        panel=panel([network], query, run, marks),
    )


def _template(name: str) -> Template:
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
    environment.filters |= {"names": _and, "percent": "{:.1%}".format}
    return environment.get_template(name)


def _run_command(inputs: Iterable[tuple[str, str]]) -> list[str]:
    """`run` on these roles and files. Capitals stand for an input that was not a file."""
    files: dict[str, list[str]] = {"spreads": [], "portfolio": []}
    for role, file in inputs:
        files.setdefault(role, []).append(role.upper() if file == "(in memory)" else file)
    words = ["bncredit", "run", *(files.pop("spreads") or ["SPREADS"])]
    for role, paths in files.items():
        for path in paths or [role.upper()]:
            words += [f"--{role.replace('_', '-')}", path]
    return [*words, "--out", "scenario"]


def _book_flags(result: RunResult) -> list[str]:
    """The options without which `run` would take the portfolio for another book."""
    usual = {"sovereign_from": None, "unquoted": "none", "unquoted_beta": "peers"}
    given = result.settings.get("book", usual)
    changed = [name for name in usual if given[name] != usual[name]]
    return [word for name in changed for word in (f"--{name.replace('_', '-')}", str(given[name]))]


def _sources(result: RunResult) -> list[str]:
    """The sovereigns, the one with the most at stake under it first."""
    links = result.contagion[result.contagion["linked"].astype(bool)].drop_duplicates("issuer")
    losses = links["issuer"].map(result.losses.portfolio.issuers["default_loss"]).abs()
    stakes = losses.groupby(links["source"], sort=False).sum()
    return list(stakes.sort_values(ascending=False, kind="stable").index)


def _pictures(
    result: RunResult, sources: list[str], networks: list[PanelNetwork]
) -> dict[str, Any]:
    events, losses = result.events, result.losses
    tails = {model: losses.tail(model) for model in losses.models}
    pictures: dict[str, Any] = {
        "tails": _charts.tails(tails, losses.settings["levels"]),
        "contributions": _charts.contributions(result.contributions.issuers, 15),
    }
    if events.panel is not None:
        held = set(losses.portfolio.issuers.index)
        charted = sorted(events.issuers, key=lambda name: (name not in sources, name not in held))
        quotes = events.panel.quotes[charted[:MOST_CHARTS]]
        pictures["spreads"] = _charts.spreads(quotes, events.drawups)
    else:
        pictures["spreads"] = _charts.drawups(events.drawups.iloc[:, :MOST_CHARTS])
    with collect_warnings(forward=False):  # the run has warned if a network must be sampled
        for one in networks:
            pictures[one.key] = one.given(sources[:1] if one.key == "regime" else sources)
    linked = result.contagion[result.contagion["linked"].astype(bool)]
    if len(linked):
        confidence = result.settings["run"]["confidence"]
        pictures["gammas"] = _charts.gammas(linked, confidence, losses.models)
    if len(result.split) and len(rows := result.split.merge(linked[_PAIR])):
        pictures["split"] = _charts.split(rows[rows["estimator"] == rows["estimator"].iloc[0]])
    return pictures


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _rise(share: float) -> str:
    return f"{share:+,.{int(abs(share) < 0.1)}%}" if math.isfinite(share) else ""
