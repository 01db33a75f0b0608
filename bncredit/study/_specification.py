"""The specification of a run: all that was asked for, checked once, and the record of it."""

from __future__ import annotations

import hashlib
import os
import platform
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import check_choice, check_count, check_number
from bncredit._core.limits import check_limits
from bncredit._core.seeds import root_seed
from bncredit._version import __version__
from bncredit.contagion.internal import Estimators
from bncredit.errors import InputError
from bncredit.factors import FACTOR_KINDS, FactorModel
from bncredit.losses import Portfolio
from bncredit.losses.internal import PortfolioLike, check_levels, check_scenarios
from bncredit.settings import (
    DrawupSettings,
    FactorSettings,
    LossSettings,
    NetworkSettings,
    QuerySettings,
)
from bncredit.spreads import Events, Panel
from bncredit.spreads.internal import Spreads
from bncredit.study._book import Alias
from bncredit.study._proxies import UNQUOTED, check_beta

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "scikit-learn")


@dataclass(frozen=True, kw_only=True, eq=False)
class Specification:
    """The arguments of `run`, which describes them. `seed` is a number by the time it is read."""

    spreads: Spreads | Events
    portfolio: PortfolioLike
    estimators: Estimators
    factors: Any
    factor_model: str | FactorModel | None
    refits: int
    confidence: float
    excess: bool
    defaults: str | Iterable[str] | None
    alias: Alias
    sovereign_from: str | None
    unquoted: str
    unquoted_beta: str | float
    drawup_settings: DrawupSettings
    network_settings: NetworkSettings
    query_settings: QuerySettings
    factor_settings: FactorSettings
    loss_settings: LossSettings
    seed: int

    def __post_init__(self) -> None:
        losses = replace(self.loss_settings, levels=check_levels(self.loss_settings.levels))
        for settings in (self.drawup_settings, self.network_settings, self.query_settings, losses):
            check_limits(vars(settings))
        checked = {
            "seed": root_seed(self.seed),
            "loss_settings": losses,
            "refits": check_count("refits", self.refits, minimum=0 if self.refits == 0 else 2),
            "confidence": check_number("confidence", self.confidence, 0, 1, strict=True),
            "unquoted_beta": check_beta(self.unquoted_beta),
            "excess": bool(self.excess),
        }
        vars(self).update(checked)
        check_scenarios(losses.scenarios)
        if self.query_settings.max_cells != QuerySettings.max_cells:
            raise InputError("max_cells is not an option of run; its estimators keep the default")
        if self.excess and not self.refits:
            raise InputError("excess needs the no-link baseline, so refits must not be 0")
        if not (self.factor_model is None or isinstance(self.factor_model, FactorModel)):
            check_choice("factor_model", self.factor_model, FACTOR_KINDS)
        check_choice("unquoted", self.unquoted, UNQUOTED)

    @property
    def query_options(self) -> dict[str, Any]:
        """The query settings that an estimator takes."""
        return {k: value for k, value in vars(self.query_settings).items() if k != "max_cells"}


def versions() -> dict[str, str]:
    ours = {"bncredit": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _LIBRARIES}


def input_hashes(inputs: Mapping[str, Any]) -> pd.DataFrame:
    """The SHA-256 of each file, or of the values of a table in memory, by its role."""
    rows = [(role, *found) for role, given in inputs.items() for found in _hashes(given)]
    return pd.DataFrame(rows, columns=["role", "file", "sha256"])


def _hashes(given: Any) -> list[tuple[str, str]]:
    if isinstance(given, Events):
        return _hashes(given.panel or given.drawups)
    if isinstance(given, Panel):
        return _hashes(given.files or given.quotes)
    if isinstance(given, Portfolio):
        return _hashes(given.positions)
    if isinstance(given, pd.DataFrame | pd.Series):
        digest = hashlib.sha256(repr(list(pd.DataFrame(given).columns)).encode())
        digest.update(pd.util.hash_pandas_object(given).to_numpy().tobytes())
        return [("(in memory)", digest.hexdigest())]
    if isinstance(given, list | tuple):
        return [found for part in given for found in _hashes(part)]
    if isinstance(given, str | os.PathLike) and os.path.isfile(path := Path(given).expanduser()):
        with path.open("rb") as file:
            return [(str(given), hashlib.file_digest(file, "sha256").hexdigest())]
    return []


def plain_values(value: Any) -> Any:
    """Settings as JSON can hold them. An object stands as the name of its class."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): plain_values(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, pd.DataFrame):
        items = [plain_values(item) for item in value]
        return sorted(items, key=str) if isinstance(value, set | frozenset) else items
    return f"({type(value).__name__})"
