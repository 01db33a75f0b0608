"""A run again: from its run file, or with another book on its estimates."""

from __future__ import annotations

import inspect
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bncredit._core.checks import as_list, list_names, unknown_name
from bncredit._core.keywords import Settings
from bncredit._core.warnings import as_public, collect_warnings, warn
from bncredit.contagion import estimator_name, make_estimator
from bncredit.errors import DataWarning, InputError
from bncredit.losses.internal import PortfolioLike
from bncredit.settings import LossSettings
from bncredit.spreads import Events, read_spreads
from bncredit.study import _run_file, _run_folder
from bncredit.study._run import DEFAULTS, run
from bncredit.study._run_file import IN_MEMORY, RunFile, read_run_file
from bncredit.study._run_folder import SavedRun, load_run
from bncredit.study._run_inputs import prepare_book
from bncredit.study._run_losses import price
from bncredit.study._run_record import (
    SPREAD_OPTIONS,
    TABLE_OPTIONS,
    input_hashes,
    record,
    recorded_options,
)
from bncredit.study._run_result import Pricing
from bncredit.study._specification import Specification
from bncredit.tables import reading

_KEYS = (*DEFAULTS, *SPREAD_OPTIONS, *TABLE_OPTIONS, "reading", "from")
# What may change without estimating anything again
_PRICING = (
    *("portfolio", "alias", "sovereign_from", "default_lgd", "default_pd", "merge_issuers"),
    *("defaults", "unquoted", "unquoted_beta", "links", "parent_from", "excess", "seed", "reading"),
    *("shock_pd", "seller_from", "guarantor_from", "by", "transitions", "curves", "as_of"),
    *(field.name for field in fields(LossSettings)),
)


def replay(config: str | os.PathLike[str], **overrides: Any) -> Pricing:
    """Do the run that a run file describes. Every run's folder has one, run.toml.

    With the same inputs and versions it gives the same bytes. A warning names each input whose
    content, and each library whose version, is not the recorded one.

    A run file runs no code. If it names an estimator or a score as "module:Class", pass that
    yourself. So you must anything that was given in memory, of which it has only the hash.

    Parameters
    ----------
    config
        The file, or its folder. Its keys are the keywords of `run` and of `read_spreads`, and each
        `[[reading]]` table holds those of `bncredit.tables.reading`.
    overrides
        Any of those keywords, in the place of the file's.

    Returns
    -------
    Pricing
        A `RunResult`, unless the file describes a `reprice`.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"estimators": "pairwise", "replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> first = bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick)
    >>> first.save("out")
    >>> bncredit.replay("out/run.toml").risk.equals(first.risk)
    True
    """
    path = Path(config).expanduser()
    path = path / _run_file.NAME if path.is_dir() else path
    recorded, overrides = read_run_file(path, _KEYS), _flattened(overrides)
    options = _overridden(recorded.options, overrides, path)
    _check_files(options, overrides, path)
    if (folder := options.pop("from", None)) is None:
        result: Pricing = run_options(options)
    else:
        result = _reprice(Path(folder), options)
    with collect_warnings(forward=True) as changes:
        _warn_of_changes(recorded, result._run_file, overrides, path)
    inputs = result.inputs.assign(file=_first_names(result.inputs, path.with_name("run.json")))
    return replace(result, inputs=inputs, warnings=(*changes, *result.warnings))


def reprice(
    folder: str | os.PathLike[str], portfolio: PortfolioLike | None = None, **overrides: Any
) -> Pricing:
    """Price a book on the estimates in a run's folder, with that run's settings. Nothing is
    refitted.

    It needs no file but the folder, and any transitions and curves. There are no ranges over
    refits. An issuer that the run did not hold takes the loadings estimated from its spreads, or
    else those of its peers by region and sector. To measure what a change of book does to ES, pass
    both folders to `explain`: two books draw different scenarios, so the difference of their own
    figures is noisy.

    Parameters
    ----------
    folder
        What `run` or `reprice` saved.
    portfolio
        The new book, which is linked as the run's was. The default is the run's own.
    overrides
        Keywords of `run` that need no new estimate, such as `defaults`, `links` and `scenarios`.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"estimators": "pairwise", "replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick).save("out")
    >>> bncredit.reprice("out", defaults="Ruritania").losses.settings["defaults"]
    ['Ruritania']
    """
    path, overrides = Path(folder).expanduser(), _flattened(overrides)
    overrides |= {} if portfolio is None else {"portfolio": portfolio}
    saved = load_run(path)
    options = _overridden(_inherited(path), overrides, path / _run_file.NAME)
    _check_files(options, overrides, path / _run_file.NAME)
    return _reprice(path, options, saved)


def saved_specification(folder: Path, saved: SavedRun) -> Specification:
    """How the book in a folder was priced."""
    options = _overridden(_inherited(folder), {}, folder / _run_file.NAME)
    return _specification({key: options[key] for key in options.keys() - {"reading"}}, saved)


def run_options(options: Mapping[str, Any]) -> Any:
    """`run`, with the options of reading among its keywords."""
    options = dict(options)
    if lacking := [key for key in ("spreads", "portfolio") if options.get(key) is None]:
        raise InputError(f"a run needs its {' and its '.join(lacking)}")
    how = {key: options.pop(key) for key in (*SPREAD_OPTIONS, *TABLE_OPTIONS) if key in options}
    with _reading(options.pop("reading", ())), collect_warnings(forward=True) as warnings:
        if not isinstance(options["spreads"], Events):
            options["spreads"] = read_spreads(options["spreads"], **how)
        result = run(**options)
    return replace(result, warnings=tuple(map(as_public, warnings)))


def _inherited(folder: Path) -> dict[str, Any]:
    """The folder's settings. Its book, aliases and links are among its estimates."""
    options = read_run_file(folder / _run_file.NAME, _KEYS).options
    kept = set(_PRICING) - {"portfolio", "alias", "links"}
    return {key: value for key, value in options.items() if key in kept}


def _reprice(folder: Path, options: dict[str, Any], saved: SavedRun | None = None) -> Pricing:
    if others := [key for key in options if key not in _PRICING]:
        raise InputError(
            f"{list_names(f'`{key}`' for key in others)} would need new estimates, and those of "
            f"{folder} are used as they are. To estimate again: bncredit run --config "
            f"{folder / _run_file.NAME} --out NEW, with that option"
        )
    saved = saved or load_run(folder)
    estimates = saved.estimates
    with _reading(options.pop("reading", ())), collect_warnings(forward=True) as warnings:
        spec = _specification(options, saved)
        book = prepare_book(spec, saved.book, estimates.names, estimates.quotes)
        priced = price(spec, book, estimates)
        options = recorded_options(spec, DEFAULTS, None)
    given = {"from": folder / _run_folder.NAME} | spec.pricing_inputs
    options = {key: value for key, value in options.items() if key in _PRICING}
    options = {"from": Path(os.path.realpath(folder))} | options
    return Pricing(
        **priced,
        **record(spec, book, estimates, options, input_hashes(given), priced["losses"]),
        warnings=(*estimates.warnings, *map(as_public, warnings)),
    )


def _specification(options: Mapping[str, Any], saved: SavedRun) -> Specification:
    arguments: dict[str, Any] = {
        name: DEFAULTS.get(name, parameter.default)
        for name, parameter in inspect.signature(inspect.unwrap(run)).parameters.items()
        if parameter.kind is not parameter.VAR_KEYWORD
    }
    losses = vars(arguments["loss_settings"])
    arguments["loss_settings"] = LossSettings(**{k: options.get(k, v) for k, v in losses.items()})
    arguments |= {key: value for key, value in options.items() if key not in losses}
    return Specification(**arguments | {"refits": saved.estimates.settings["run"]["refits"]})


def _flattened(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Single keywords, which win over an object of settings as they do in `run`."""
    flat: dict[str, Any] = {}
    for key, value in sorted(overrides.items(), key=lambda item: not isinstance(item[1], Settings)):
        if not isinstance(value, Settings) and key not in _KEYS:
            raise unknown_name(key, _KEYS, "option")
        flat |= vars(value) if isinstance(value, Settings) else {key: value}
    return flat


def _overridden(recorded: dict[str, Any], overrides: dict[str, Any], path: Path) -> dict[str, Any]:
    """A file's options under the user's. What is left of the file's must be safe to use."""
    options = {key: value for key, value in recorded.items() if key not in overrides}
    names = [*as_list(options.get("estimators", [])), options.get("score")]
    names = [name.get("name") if isinstance(name, dict) else name for name in names]
    if code := [name for name in names if isinstance(name, str) and ":" in name]:
        flags = [f"--estimator {name}" for name in names[:-1]] * any(n in code for n in names[:-1])
        flags += [f"--score {names[-1]}"] * (names[-1] in code)
        raise InputError(
            f"{path} names {list_names(code)}. Importing that would run its code, which a run file "
            f"may not ask for. If you trust it, name it yourself: {' '.join(flags)}"
        )
    if lost := [key for key, value in options.items() if IN_MEMORY in repr(value)]:
        raise InputError(
            f"{path} has only the hash or the name of {list_names(f'`{key}`' for key in lost)}, "
            "which the run was given in memory. Give that again, or price on the folder's "
            f"estimates with: bncredit run --from {path.parent} --out NEW"
        )
    if "estimators" in options:
        options["estimators"] = _estimators(as_list(options["estimators"]), path)
    blocks = [*recorded.get("reading", ()), *overrides.get("reading", ())]
    return options | overrides | ({"reading": blocks} if blocks else {})


def _estimators(entries: list[Any], path: Path) -> Any:
    estimators = []
    for entry in entries:
        table = entry if isinstance(entry, dict) else {"name": entry}
        name, settings = table.get("name"), table.get("settings", {})
        known = table.keys() <= {"label", "name", "settings"}
        if not (known and isinstance(name, str) and isinstance(settings, dict)):
            raise InputError(
                f"in {path}, an estimator must be a name, or a table of name with any of label and "
                f"settings; got {entry!r}"
            )
        if any(":" in value for value in settings.values() if isinstance(value, str)):
            raise InputError(
                f"in {path}, a setting of {name} names code, which a run file may not ask to run. "
                "If you trust it, pass the estimators yourself"
            )
        made = make_estimator(name, **settings) if "settings" in table else name
        estimators.append((table.get("label"), made))
    if all(label is None for label, _ in estimators):
        return [made for _, made in estimators]
    return {label or estimator_name(made): made for label, made in estimators}


@contextmanager
def _reading(blocks: Any) -> Iterator[None]:
    with ExitStack() as stack:
        for block in blocks:
            stack.enter_context(reading(**block))
        yield


def _check_files(options: Mapping[str, Any], overrides: Mapping[str, Any], path: Path) -> None:
    for key, value in options.items():
        for file in as_list(value) if key in _run_file.FILES and key not in overrides else ():
            if isinstance(file, Path) and not file.exists():
                raise InputError(
                    f"{path} takes its {key} from {file}, which does not exist. Paths start from "
                    "the run file's folder: move the inputs with it, or name the file again"
                )


def _warn_of_changes(old: RunFile, new: RunFile, overrides: Mapping[str, Any], path: Path) -> None:
    changed = [role for role, digest in old.sha256.items() if new.sha256.get(role) != digest]
    if inputs := [role for role in changed if role not in ("events", "book")]:
        files = [
            f"{role} ({list_names(as_list(new.options.get(role, 'not given')), 3)})"
            for role in inputs
        ]
        warn(DataWarning(f"the content has changed since {path} was written: {list_names(files)}"))
    elif changed and not overrides:
        warn(
            DataWarning(
                f"the files are those of {path}, but gave other {' and '.join(changed)}: an option "
                "was edited, the data were changed after reading, or this version reads them "
                "otherwise"
            )
        )
    versions = [
        f"{name} {version} is now {new.versions[name]}"
        for name, version in old.versions.items()
        if new.versions[name] != version
    ]
    if versions:
        warn(DataWarning(f"versions have changed since {path} was written: {list_names(versions)}"))


def _first_names(inputs: pd.DataFrame, record: Path) -> list[str]:
    """An unchanged input keeps the name that the first run knew it by, so the record is the
    same."""
    names = {}
    with suppress(OSError, ValueError, LookupError, TypeError):
        rows = json.loads(record.read_text(encoding="utf-8"))["inputs"]
        names = {(row["role"], row["sha256"]): str(row["file"]) for row in rows}
    return [names.get((role, digest), file) for role, file, digest in inputs.to_numpy()]
