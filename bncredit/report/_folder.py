"""The folder of a run: its page, workbook, models, tables and record."""

from __future__ import annotations

import json
import os
from typing import Any

import pandas as pd

from bncredit._core.warnings import kind_of
from bncredit.bayesnet.internal import direct_links, to_json
from bncredit.errors import InputError
from bncredit.report._page import render
from bncredit.report._tables import left_out, with_book_names
from bncredit.report._workbook import results_workbook
from bncredit.study import Pricing, RunResult
from bncredit.study.internal import saved_files
from bncredit.tables import write_folder

RECORD_VERSION = 1


def save_report(
    result: Pricing, folder: str | os.PathLike[str], *, title: str = "", book: bool = True
) -> None:
    """Write report.html, results.xlsx, the models and the tables into `folder`: all or none.

    Other files in the folder are left alone. A table that names issuers ends with their
    `book_name`, if the book spells any otherwise than the spreads do.

    Parameters
    ----------
    result
        From `run`, `replay` or `reprice`.
    folder
        It is made if it does not exist.
    title
        A line under the report's heading.
    book
        Without it the page has the whole book's totals, but no obligor or position, and so can go
        to readers who must not see those. The other files still hold the book.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> result = bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick)
    >>> bncredit.save_report(result, "out")
    >>> bncredit.load_network("out/regime-model.json").hidden
    ('market_state',)
    """
    if not isinstance(result, Pricing):
        raise InputError(f"result must come from bncredit.run; got {type(result).__name__}")
    if os.fspath(folder).lower().endswith(".html"):
        raise InputError(f"folder must be a folder, which gets report.html; got {folder}")
    files = {
        "report.html": render(result, title, book=book),
        "results.xlsx": results_workbook(result, title),
        "model.json": to_json(result.network),
        "edges.csv": result.network.edges,
        "contagion.csv": result.contagion,
        "held-out.csv": result.held_out,
        "risk.csv": result.risk,
        "capital.csv": result.losses.capital,
        "default-rates.csv": result.losses.default_rates,
        **result.contributions._files(),
        **result.losses._scenario_files(),
        "run.json": json.dumps(_record(result), indent=2, ensure_ascii=False) + "\n",
    }
    if isinstance(result, RunResult):
        files["left-out.csv"] = left_out(result)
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
    if result.losses.portfolio.countries is not None:
        answers["countries.csv"] = result.losses.portfolio.countries
    if result.cascade is not None:
        answers["links.csv"] = result.cascade.links
        answers["add-on.csv"] = result.cascade.parts
        answers["cascade-hedges.csv"] = result.cascade.hedges
        answers["absent-links.csv"] = result.cascade.absent
    files |= {name: table for name, table in answers.items() if len(table)}
    files |= saved_files(result, folder)
    # In loadings.csv, which has `issuer` as its index, every column is a factor.
    tables = {name: table for name, table in files.items() if isinstance(table, pd.DataFrame)}
    files |= {name: with_book_names(table, result) for name, table in tables.items()}
    write_folder(folder, files, result="run")


def _record(result: Pricing) -> dict[str, Any]:
    return {
        "format": "bncredit-run",
        "version": RECORD_VERSION,
        "settings": result.settings,
        "versions": result.versions,
        "inputs": result.inputs.to_dict("records"),
        "warnings": [{"kind": kind_of(w).__name__, "message": str(w)} for w in result.warnings],
        "sha256": result._run_file.sha256,
    }
