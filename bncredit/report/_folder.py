"""The folder of a run: its page, workbook, models, tables and record."""

from __future__ import annotations

import json
import os
from typing import Any

from bncredit.bayesnet.internal import direct_links, to_json
from bncredit.errors import InputError
from bncredit.report._page import render
from bncredit.report._tables import left_out
from bncredit.report._workbook import results_workbook
from bncredit.study import RunResult
from bncredit.tables import write_folder

RECORD_VERSION = 1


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
