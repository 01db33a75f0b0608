"""What a run's folder keeps of its estimates, so that another book can be priced on them.

estimates.json holds them exactly, with the book. The tables beside it are for people and for
`simulate`, and editing them changes no later run.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit import errors
from bncredit._core.warnings import collect_warnings, kind_of
from bncredit.bayesnet import load_network
from bncredit.errors import BncreditWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses.internal import portfolio_of
from bncredit.spreads import Panel
from bncredit.study import _run_file
from bncredit.study._run_gammas import Estimates
from bncredit.study._run_inputs import Book
from bncredit.tables.internal import mend_folder

if TYPE_CHECKING:
    from bncredit.study._run_result import Pricing

NAME = "estimates.json"
VERSION = 1
_TABLES = ("quotes", "gammas", "pairs", "unheld", "groups", "split", "held_out", "inputs")


@dataclass(frozen=True, eq=False)
class SavedRun:
    """A folder's estimates, and the book that was priced on them."""

    estimates: Estimates
    book: Book


def saved_files(result: Pricing, folder: str | os.PathLike[str]) -> dict[str, Any]:
    """The run file, the estimates, and the tables that `simulate` reads."""
    portfolio, model = result._book.portfolio, result.factor_model
    names = portfolio.issuers.index
    betas = model.beta.to_frame() if model.calibration is None else model.summary()
    files = {
        _run_file.NAME: result._run_file.text(Path(folder).expanduser()),
        NAME: _text(SavedRun(replace(result._estimates, inputs=result.inputs), result._book)),
        "linked-book.csv": portfolio.positions.dropna(axis=1, how="all").reset_index(drop=True),
        "loadings.csv": model.independent_loadings.reindex(names).rename_axis("issuer"),
        "betas.csv": betas.reindex(names).rename_axis("issuer").reset_index(),
    }
    calibration = result.losses.calibration
    for identity in result._models:
        if identity.family == "estimator" and re.fullmatch(r"[a-z0-9-]{1,80}", identity.label):
            rows = calibration[calibration["model"] == identity.label]
            columns = ["source", "issuer", "gamma", "gamma_used", "adjustment"]
            files[f"links-{identity.label}.csv"] = rows.reindex(columns=columns)
    return files


def load_run(folder: str | os.PathLike[str]) -> SavedRun:
    """Open a run's folder, or say what would make it one that can be priced on."""
    path = Path(folder).expanduser()
    mend_folder(path)
    if not (path / NAME).is_file() or not (path / _run_file.NAME).is_file():
        raise InputError(_lacking(path))
    try:
        document = json.loads((path / NAME).read_text(encoding="utf-8"))
        if (version := document["version"]) != VERSION:
            raise InputError(
                f"{path / NAME} has version {version!r}, and this bncredit reads version "
                f"{VERSION}; upgrade it"
            )
        return SavedRun(_estimates(document, path), _book(document["book"]))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path / NAME} is damaged ({error!r}). Write it again with: bncredit run --config "
            f"{path / _run_file.NAME} --out NEW"
        ) from None


def _lacking(path: Path) -> str:
    if (path / _run_file.NAME).is_file():
        config = path / _run_file.NAME
        return f"{path} lacks {NAME}. Write it with: bncredit run --config {config} --out NEW"
    if not (path / "run.json").is_file():
        what = "is not a folder that `bncredit run` wrote" if path.exists() else "does not exist"
        return f"{path} {what}"
    words = {"spreads": "SPREADS", "portfolio": "BOOK"}
    try:
        for row in json.loads((path / "run.json").read_text(encoding="utf-8"))["inputs"][::-1]:
            if row["file"] != _run_file.IN_MEMORY:
                words[row["role"]] = row["file"]
    except (ValueError, LookupError, TypeError):
        pass  # the placeholders stand
    return (
        f"{path} lacks {_run_file.NAME} and {NAME}, which releases before 1.2 did not write. Run "
        f"it once more, with the settings in its run.json: bncredit run {words['spreads']} "
        f"--portfolio {words['portfolio']} --out {path}"
    )


def _text(saved: SavedRun) -> str:
    estimates, book = saved.estimates, saved.book
    names, model = estimates.names, estimates.factor_model
    document = {
        "format": "bncredit-estimates",
        "version": VERSION,
        "names": {
            name: [names.labels.get(name, name), *names.aliases.get(name, ())]
            for name in names.issuers
        },
        **{name: _columns(getattr(estimates, name)) for name in _TABLES},
        "factor_model": {"kind": model.kind}
        | {
            name: _columns(getattr(model, name))
            for name in ("loadings", "covariance", "calibration")
        },
        "regime_network": estimates.regime_network is not None,
        "verdict": estimates.verdict,
        "settings": estimates.settings,
        "warnings": [[kind_of(warning).__name__, str(warning)] for warning in estimates.warnings],
        "book": {
            "positions": _columns(book.portfolio.positions),
            "headers": book.portfolio.positions.attrs.get("headers", {}),
            "typed_pds": book.portfolio._typed_pds.tolist(),
            "countries": _columns(book.portfolio.countries),
            "spellings": book.spellings,
            "alias": book.alias,
            "links": _columns(book.links),
        },
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _estimates(document: Mapping[str, Any], folder: Path) -> Estimates:
    names, model = document["names"], document["factor_model"]
    tables: dict[str, Any] = {name: _frame(document[name]) for name in _TABLES}
    tables["quotes"]["quoted_on"] = pd.to_datetime(tables["quotes"]["quoted_on"])
    warnings = [(getattr(errors, kind), text) for kind, text in document["warnings"]]
    return Estimates(
        names=Panel(
            pd.DataFrame(columns=list(names), dtype=float),
            labels={name: spellings[0] for name, spellings in names.items()},
            aliases={name: tuple(spellings[1:]) for name, spellings in names.items()},
        ),
        **tables,
        factor_model=FactorModel(
            _frame(model["loadings"]),
            _frame(model["covariance"]),
            model["kind"],
            _frame(model["calibration"]),
        ),
        network=load_network(folder / "model.json"),
        regime_network=load_network(folder / "regime-model.json")
        if document["regime_network"]
        else None,
        verdict=document["verdict"],
        settings=document["settings"],
        warnings=tuple(kind(text) for kind, text in warnings if issubclass(kind, BncreditWarning)),
    )


def _book(section: Mapping[str, Any]) -> Book:
    positions = _frame(section["positions"])
    positions.attrs = {"headers": section["headers"], "origin": {"_options": {}}}
    with collect_warnings(forward=False):  # the run said them
        portfolio = portfolio_of(positions)
    typed = portfolio.positions["issuer"].map(
        pd.Series(section["typed_pds"], portfolio.issuers.index)
    )
    filled = portfolio.positions["pd"].mask(typed)
    portfolio = replace(portfolio, countries=_frame(section["countries"]), _filled_pds=filled)
    return Book(portfolio, section["spellings"], section["alias"], _frame(section["links"]))


def _columns(table: pd.DataFrame | None) -> dict[str, Any] | None:
    """A table as JSON, in which every float keeps its bits."""
    if table is None:
        return None
    cells = table.astype(object).where(table.notna(), None)
    plain = table.index.equals(pd.RangeIndex(len(table)))
    return {
        "index": None if plain else [table.index.name, table.index.tolist()],
        "columns": {str(name): list(map(_cell, column)) for name, column in cells.items()},
    }


def _cell(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, date):
        return f"{value:%Y-%m-%d}"
    plain = isinstance(value, str | int | None) or (isinstance(value, float) and np.isfinite(value))
    return value if plain else str(value)


def _frame(table: Mapping[str, Any] | None) -> Any:
    if table is None:
        return None
    index = table["index"] and pd.Index(table["index"][1], name=table["index"][0])
    columns = table["columns"].items()
    cells = {
        name: [np.nan if cell is None else cell for cell in column] for name, column in columns
    }
    return pd.DataFrame(cells, index)
