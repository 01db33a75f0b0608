"""The record of a run: its options as plain values, the hashes of its inputs, and the versions."""

from __future__ import annotations

import hashlib
import inspect
import json
import os
import platform
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import as_list
from bncredit._version import __version__
from bncredit.bayesnet import BayesianNetwork, Dag
from bncredit.contagion import ESTIMATORS, estimator_name
from bncredit.factors import FactorModel
from bncredit.losses import LossResult, Portfolio
from bncredit.spreads import Events, Panel
from bncredit.study._run_file import FILES, IN_MEMORY, RunFile
from bncredit.study._run_gammas import Estimates
from bncredit.study._run_inputs import Book
from bncredit.study._specification import Specification
from bncredit.tables.internal import options_in_force

TABLE_OPTIONS = ("sheet", "decimal", "date_order", "encoding")
SPREAD_OPTIONS = (
    "start",
    "end",
    "issuers",
    "units",
    "tenor",
    "tier",
    "currency",
    "clause",
    "field",
    "duplicates",
)
# These decide a figure so directly that a reader should not have to know their defaults.
_ALWAYS = ("estimators", "refits", "scenarios", "levels", "importance_sampling", "seed")
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "scikit-learn")


def record(
    spec: Specification,
    book: Book,
    estimates: Estimates,
    options: dict[str, Any],
    inputs: pd.DataFrame,
    losses: LossResult,
    events: str = "",
) -> dict[str, Any]:
    """The fields of a `Pricing` that say how it came about.

    `inputs` are those that this run read, and `events` is the hash of those that it found.
    """
    values, earlier = vars(spec), estimates.settings
    asked = (
        "parent_from",
        "default_lgd",
        "default_pd",
        "merge_issuers",
        "shock_pd",
        "seller_from",
        "guarantor_from",
        "by",
        "as_of",
    )
    steps = earlier | {
        "run": earlier["run"] | {"excess": spec.excess, "seed": spec.seed},
        "book": {name: values[name] for name in ("sovereign_from", "unquoted", "unquoted_beta")}
        | {"defaults": losses.settings.get("defaults")}
        | {name: options[name] for name in asked if name in options},
        "losses": vars(spec.loss_settings),
    }
    digests = inputs.groupby("role", sort=False)["sha256"].agg(list)
    sha256 = {role: texts[0] if len(texts) == 1 else texts for role, texts in digests.items()}
    sha256 |= {"events": events} if events else {}
    sha256["book"] = content_hash(book.portfolio.positions)
    if len(inherited := estimates.inputs):
        inputs = pd.concat([inputs, inherited[~inherited["role"].isin(inputs["role"])]])
    return {
        "settings": plain_values(steps),
        "inputs": inputs.reset_index(drop=True),
        "versions": (installed := _versions()),
        "_run_file": RunFile(options, sha256, installed),
        "_estimates": estimates,
        "_book": book,
    }


def _versions() -> dict[str, str]:
    ours = {"bncredit": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _LIBRARIES}


def recorded_options(
    spec: Specification, defaults: Mapping[str, Any], panel: Panel | None
) -> dict[str, Any]:
    """What would repeat the run: the options that are not `defaults`, and how files were read.

    `panel` is the spreads as they were read, before any cleaning.
    """
    options = spec.options
    blocks: list[Any] = options_in_force()
    if panel is not None and panel._sources:
        options = {"spreads": None, "portfolio": None, **panel._options, **options}
        options["spreads"], blocks = list(panel._sources), [*panel._reading, *blocks]
    if isinstance(book := spec.portfolio, Portfolio):
        table = {key: book._options[key] for key in TABLE_OPTIONS if key in book._options}
        options |= {key: value for key, value in book._options.items() if key not in table}
        if book._file is not None:
            options["portfolio"] = book._file
            blocks += [*book._reading, *([{"file": book._file, **table}] if table else [])]
    recorded = {}
    for key, value in options.items():
        plain = _estimators(value) if key == "estimators" else _plain_option(value, key in FILES)
        if value is not None and (key in _ALWAYS or plain != _plain_option(defaults.get(key))):
            recorded[key] = plain
    blocks = [block | _file_key(block) for block in blocks]
    # Of two equal blocks the later decides.
    if blocks := [block for at, block in enumerate(blocks) if block not in blocks[at + 1 :]]:
        recorded["reading"] = blocks
    return recorded


def _file_key(block: Mapping[str, Any]) -> dict[str, Any]:
    """A bare name means any file so called, and stays a name."""
    if not os.path.dirname(file := block.get("file", "")):
        return {"file": str(file)} if file else {}
    return {"file": _plain_option(file, True)}


def _plain_option(value: Any, may_be_file: bool = False) -> Any:
    if may_be_file and isinstance(value, str | os.PathLike):
        path = Path(value).expanduser()
        return Path(os.path.realpath(path.parent), path.name) if path.exists() else str(value)
    if value is None or isinstance(value, str | bool | int | float | np.generic | os.PathLike):
        return plain_values(value)
    if isinstance(value, Mapping):
        return {str(key): _plain_option(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | set | frozenset | pd.Index | np.ndarray):
        items = sorted(value, key=str) if isinstance(value, set | frozenset) else value
        return [_plain_option(item, may_be_file and not np.ndim(item)) for item in items]
    return IN_MEMORY


def _estimators(estimators: Any) -> list[Any]:
    """Names, or tables of `label` and `name`, with the `settings` of one that was an object."""
    labelled = isinstance(estimators, Mapping)
    pairs = estimators.items() if labelled else ((None, item) for item in as_list(estimators))
    entries = []
    for label, estimator in pairs:
        name, entry = estimator, dict[str, Any]()
        if not isinstance(estimator, str):
            kind = estimator if isinstance(estimator, type) else type(estimator)
            name = estimator_name(estimator)
            if name not in ESTIMATORS or not kind.__module__.startswith("bncredit."):
                name = f"{kind.__module__}:{kind.__qualname__}"
            if not isinstance(estimator, type):
                entry["settings"] = _changed_parameters(estimator)
        entry = ({"label": str(label)} if labelled else {}) | {"name": name} | entry
        entries.append(entry if len(entry) > 1 else name)
    return entries


def _changed_parameters(estimator: Any) -> dict[str, Any]:
    if hasattr(estimator, "get_params"):
        values = estimator.get_params(deep=False)
    else:
        values = {
            k: v for k, v in getattr(estimator, "__dict__", {}).items() if "_" not in k[:1] + k[-1:]
        }
    parameters = inspect.signature(type(estimator).__init__).parameters
    usual = {name: _plain_option(parameter.default) for name, parameter in parameters.items()}
    plain = {name: _plain_option(value) for name, value in values.items()}
    changed = {n: v for n, v in plain.items() if n not in usual or v != usual[n] or v == IN_MEMORY}
    return {name: IN_MEMORY if value is None else value for name, value in changed.items()}


def reading_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The recorded reading options as the command line's flags spell them."""
    settings: dict[str, Any] = {}
    for key in TABLE_OPTIONS:
        texts = [
            f"{Path(block['file']).name}={value}" if "file" in block else str(value)
            for block in (options, *options.get("reading", ()))
            for value in as_list(block.get(key, []))
        ]
        settings[key] = list(dict.fromkeys(texts)) or None
    settings |= {key.replace("issuers", "issuer"): options.get(key) for key in SPREAD_OPTIONS}
    return settings | {"duplicates": options.get("duplicates", "error")}


def input_hashes(inputs: Mapping[str, Any]) -> pd.DataFrame:
    """The SHA-256 of each file, or of the values of a table in memory, by its role."""
    rows = [(role, *hashed) for role, given in inputs.items() for hashed in _hashes(given)]
    return pd.DataFrame(rows, columns=["role", "file", "sha256"])


def content_hash(*tables: pd.DataFrame | pd.Series | None) -> str:
    """Of the values and labels, whatever file they came from."""
    digest = hashlib.sha256()
    for table in tables:
        if table is not None:
            digest.update(repr(list(pd.DataFrame(table).columns)).encode())
            digest.update(pd.util.hash_pandas_object(table).to_numpy().tobytes())
    return digest.hexdigest()


def _hashes(given: Any) -> list[tuple[str, str]]:
    if isinstance(given, Events):
        return _hashes(given.panel or given.drawups)
    if isinstance(given, Panel):
        return _hashes(given.files or given.quotes)
    if isinstance(given, Portfolio):
        return _hashes(given._file) or _hashes(given.positions)
    if isinstance(given, pd.DataFrame | pd.Series):
        return [(IN_MEMORY, content_hash(given))]
    if isinstance(given, FactorModel):
        return [(IN_MEMORY, content_hash(given.loadings, given.covariance))]
    if isinstance(given, BayesianNetwork):
        return _hashes(given.dag)
    if isinstance(given, Dag):
        return _hashes(pd.DataFrame(list(given.arcs)))
    if isinstance(given, Mapping):
        text = json.dumps(plain_values(given), sort_keys=True)
        return [(IN_MEMORY, hashlib.sha256(text.encode()).hexdigest())]
    if isinstance(given, list | tuple):
        return [hashed for part in given for hashed in _hashes(part)]
    if isinstance(given, str | os.PathLike) and os.path.isfile(path := Path(given).expanduser()):
        with path.open("rb") as file:
            return [(str(given), hashlib.file_digest(file, "sha256").hexdigest())]
    return []


def plain_values(value: Any) -> Any:
    """Settings as JSON can hold them. An object stands as the name of its class."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): plain_values(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, pd.DataFrame):
        items = [plain_values(item) for item in value]
        return sorted(items, key=str) if isinstance(value, set | frozenset) else items
    return f"({type(value).__name__})"
