"""The report of a run: its page, and the folder around it."""

from __future__ import annotations

import base64
import io
import json
import math
import os
from functools import partial
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bncredit._core.checks import counted
from bncredit._core.display import format_level, format_value
from bncredit.bayesnet.internal import direct_links, to_json
from bncredit.errors import InputError
from bncredit.report import _tables
from bncredit.report._tables import left_out
from bncredit.study import RunResult
from bncredit.tables import write_folder

RECORD_VERSION = 1
MOST_NETWORKS = 6
MOST_CHARTS = 60
_DPI = 130
_CSS_DPI = 96


def save_report(result: RunResult, folder: str | os.PathLike[str], *, title: str = "") -> None:
    """Write report.html, model.json, run.json and the tables of a run into `folder`: all or none.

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
    """One page that needs no other file and runs no script."""
    environment = Environment(
        loader=PackageLoader("bncredit.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"value": format_value, "level": format_level, "percent": _percent}
    environment.filters["counted"] = counted
    sources = _sources(result)
    return environment.get_template("report.html").render(
        result=result,
        title=title,
        sources=sources,
        most_networks=MOST_NETWORKS,
        most_charts=MOST_CHARTS,
        days=result.events.drawups.index[result.events.complete],
        answers=_tables.answers(result),
        trust=_tables.trust(result),
        cautions=_tables.cautions(result),
        tables=_tables.tables(result),
        pictures=_pictures(result, sources[:MOST_NETWORKS]),
    )


def _sources(result: RunResult) -> list[str]:
    """The sovereigns, the one with the most at stake under it first."""
    links = result.contagion[result.contagion["linked"].astype(bool)].drop_duplicates("issuer")
    losses = links["issuer"].map(result.losses.portfolio.issuers["default_loss"]).abs()
    stakes = losses.groupby(links["source"], sort=False).sum()
    return list(stakes.sort_values(ascending=False, kind="stable").index)


def _pictures(result: RunResult, sources: list[str]) -> dict[Any, dict[str, Any]]:
    events, parts = result.events, result.contributions
    held = set(result.losses.portfolio.issuers.index)
    charted = sorted(events.issuers, key=lambda name: (name not in sources, name not in held))
    draw: dict[Any, Any] = {
        "tails": result.plot,
        "contributions": lambda: parts.plot(most=15),
        "spreads": lambda: events.plot(charted[:MOST_CHARTS]),
    }
    shown: list[str | None] = [name for name in sources if name in result.network.nodes]
    draw |= {("network", name): partial(result.plot_network, name) for name in shown or [None]}
    if result.regime_network is not None:
        draw["links"] = partial(result.plot_links, next(iter(sources), None))
    if len(result.split):
        draw["split"] = result.plot_split
    if sources:
        draw["gammas"] = result.plot_gammas
    return {key: _picture(figure()) for key, figure in draw.items()}


def _picture(figure: Figure) -> dict[str, Any]:
    # Laid out here, since `savefig` would draw the whole figure once more to do it.
    figure.set_dpi(_DPI)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    buffer = io.BytesIO()
    # Without its default metadata, a picture names no web address.
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    width, height = figure.get_size_inches() * _CSS_DPI
    data = base64.b64encode(buffer.getvalue()).decode()
    return {"data": data, "width": round(width), "height": round(height)}


def _percent(share: float, signed: bool = False) -> str:
    return f"{share:{'+' if signed else ''},.1%}" if math.isfinite(share) else ""
