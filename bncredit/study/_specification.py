"""The specification of a run: all that was asked for, checked once."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import pandas as pd

from bncredit._core.checks import as_list, check_choice, check_count, check_flag, check_number
from bncredit._core.keywords import Settings
from bncredit._core.seeds import root_seed
from bncredit.contagion.internal import Estimators
from bncredit.errors import InputError
from bncredit.factors import FACTOR_KINDS, FactorModel
from bncredit.losses.internal import PortfolioLike, check_levels
from bncredit.settings import (
    DrawupSettings,
    FactorSettings,
    LossSettings,
    NetworkSettings,
    QuerySettings,
)
from bncredit.spreads import Events
from bncredit.spreads.internal import Spreads
from bncredit.study._book import Alias
from bncredit.study._proxies import UNQUOTED, check_beta
from bncredit.tables.internal import Source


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
    links: Source | None
    parent_from: str | None
    default_lgd: float | None
    default_pd: float | None
    merge_issuers: bool
    shock_pd: Mapping[str, float | str] | None
    seller_from: str | None
    guarantor_from: str | None
    by: str | Iterable[str] | None
    transitions: Source | None
    curves: Source | None
    as_of: str | date | None
    drawup_settings: DrawupSettings
    network_settings: NetworkSettings
    query_settings: QuerySettings
    factor_settings: FactorSettings
    loss_settings: LossSettings
    seed: int

    def __post_init__(self) -> None:
        losses = replace(self.loss_settings, levels=check_levels(self.loss_settings.levels))
        if isinstance(self.refits, str) or self.refits == 1:
            raise InputError(f"refits must be 0, or a whole number from 2; got {self.refits!r}")
        checked = {
            "seed": root_seed(self.seed),
            "loss_settings": losses,
            "refits": check_count("refits", self.refits, minimum=0),
            "confidence": check_number("confidence", self.confidence, 0, 1, strict=True),
            "unquoted_beta": check_beta(self.unquoted_beta),
            "excess": check_flag("excess", self.excess),
            "merge_issuers": check_flag("merge_issuers", self.merge_issuers),
            "defaults": None if self.defaults is None else as_list(self.defaults),
            "as_of": f"{self.as_of:%Y-%m-%d}" if isinstance(self.as_of, date) else self.as_of,
            "by": None if self.by is None else as_list(self.by),
        }
        vars(self).update(checked)
        if self.query_settings.max_cells != QuerySettings.max_cells:
            raise InputError("max_cells is not an option of run; its estimators keep the default")
        if self.excess and not self.refits:
            raise InputError("excess needs the no-link baseline, so refits must not be 0")
        if not (self.factor_model is None or isinstance(self.factor_model, FactorModel)):
            check_choice("factor_model", self.factor_model, FACTOR_KINDS)
        check_choice("unquoted", self.unquoted, UNQUOTED)
        if isinstance(self.shock_pd, pd.Series):
            vars(self)["shock_pd"] = self.shock_pd.to_dict()
        if not isinstance(self.shock_pd, Mapping | None):
            example = '{"Italy": 0.05}, or in a run file { Italy = 0.05 }'
            raise InputError(f"shock_pd must be a dict such as {example}; got {self.shock_pd!r}")
        for name in ("sovereign_from", "parent_from", "seller_from", "guarantor_from"):
            if not isinstance(column := getattr(self, name), str | None):
                raise InputError(f"{name} must be the name of a column; got {column!r}")

    @property
    def options(self) -> dict[str, Any]:
        """Every argument, with the fields of the settings in the place of those objects."""
        options: dict[str, Any] = {}
        for name, value in vars(self).items():
            options |= vars(value) if isinstance(value, Settings) else {name: value}
        return options

    @property
    def query_options(self) -> dict[str, Any]:
        """The query settings that an estimator takes."""
        return {k: value for k, value in vars(self.query_settings).items() if k != "max_cells"}

    @property
    def pricing_inputs(self) -> dict[str, Any]:
        """The files and tables that describe the book, by role."""
        roles = ("portfolio", "alias", "links", "transitions", "curves")
        return {role: getattr(self, role) for role in roles}
