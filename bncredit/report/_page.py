"""The report of a run: its page, and the folder around it."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from bncredit._core.checks import counted
from bncredit._core.display import format_level, format_value
from bncredit._core.warnings import collect_warnings
from bncredit.bayesnet import load_network
from bncredit.bayesnet.internal import direct_links, to_json
from bncredit.errors import InputError
from bncredit.report import _charts, _tables
from bncredit.report._panel import PanelNetwork, panel, state_flags
from bncredit.report._tables import left_out
from bncredit.report._workbook import results_workbook
from bncredit.scenarios import StressResult
from bncredit.settings import QuerySettings
from bncredit.study import RunResult
from bncredit.tables import write_folder

RECORD_VERSION = 1
MOST_NETWORKS = 6
MOST_CHARTS = 60
_PAIR = ["issuer", "source", "estimator"]


def save_report(result: RunResult, folder: str | os.PathLike[str], *, title: str = "") -> None:
    """Write report.html, results.xlsx, the models and the tables into `folder`: all or none.

    Other files in the folder are left alone. `title` is a line under the report's heading.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> result = bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick)
    >>> bncredit.save_report(result, "out")
    >>> bncredit.load_network("out/regime-model.json").hidden
    ('market_state',)
    """
    if not isinstance(result, RunResult):
        raise InputError(f"result must come from bncredit.run; got {type(result).__name__}")
    if os.fspath(folder).lower().endswith(".html"):
        raise InputError(f"folder must be a folder, which gets report.html; got {folder}")
    files = {
        "report.html": render(result, title),
        "results.xlsx": results_workbook(result, title),
        "model.json": to_json(result.network),
        "edges.csv": result.network.edges,
        "contagion.csv": result.contagion,
        "held-out.csv": result.held_out,
        "risk.csv": result.risk,
        "capital.csv": result.losses.capital,
        "default-rates.csv": result.losses.default_rates,
        "contributions-issuer.csv": result.contributions.issuers,
        "contributions-sector.csv": result.contributions.sectors,
        "contributions-sovereign.csv": result.contributions.sovereigns,
        "run.json": json.dumps(_record(result), indent=2, ensure_ascii=False) + "\n",
        "left-out.csv": left_out(result),
    }
    if result.regime_network is not None:
        files["regime-model.json"] = to_json(result.regime_network)
        files["regime-edges.csv"] = direct_links(result.regime_network)
        files["gamma-split.csv"] = result.split
    answers = {
        "coverage.csv": result.coverage.reset_index(),
        "scenario.csv": result.losses.scenario,
        "sovereign-losses.csv": result.sovereign_losses,
        "hedges.csv": result.hedges,
        "unmatched.csv": result.unmatched,
        "unquoted-betas.csv": result.unquoted_betas,
    }
    if result.proxies is not None:
        answers["proxies.csv"] = result.proxies.table
        answers["proxies-left-out.csv"] = result.proxies.left_out
    files |= {name: table for name, table in answers.items() if len(table)}
    write_folder(folder, files, result="run")


def _record(result: RunResult) -> dict[str, Any]:
    return {
        "format": "bncredit-run",
        "version": RECORD_VERSION,
        "settings": result.settings,
        "versions": result.versions,
        "inputs": result.inputs.to_dict("records"),
        "warnings": [{"kind": type(w).__name__, "message": str(w)} for w in result.warnings],
    }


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
