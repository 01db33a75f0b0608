"""`run`, the main job: from spreads and a portfolio to tail losses with contagion."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from bncredit._core.checks import as_list
from bncredit._core.keywords import Settings, fields_as_keywords
from bncredit._core.seeds import Seed
from bncredit._core.tasks import stage
from bncredit._core.warnings import collect_warnings
from bncredit.contagion.internal import (
    Estimators,
)
from bncredit.errors import ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses.internal import PortfolioLike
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
from bncredit.study._learn import KINDS
from bncredit.study._run_gammas import estimate
from bncredit.study._run_inputs import Prepared, prepare
from bncredit.study._run_losses import check_book, price
from bncredit.study._run_models import check_labels
from bncredit.study._run_record import (
    content_hash,
    input_hashes,
    plain_values,
    reading_settings,
    record,
    recorded_options,
)
from bncredit.study._run_result import RunResult
from bncredit.study._specification import Specification
from bncredit.tables.internal import Source


@fields_as_keywords(
    drawup_settings=DrawupSettings,
    network_settings=NetworkSettings,
    query_settings=QuerySettings,
    factor_settings=FactorSettings,
    loss_settings=LossSettings,
)
def run(
    spreads: Spreads | Events,
    portfolio: PortfolioLike,
    *,
    estimators: Estimators = ("regime-network", "bayesian-network", "countryrank"),
    factors: Any = None,
    factor_model: str | FactorModel | None = None,
    refits: int = 199,
    confidence: float = 0.95,
    excess: bool = False,
    defaults: str | Iterable[str] | None = None,
    alias: Alias = None,
    sovereign_from: str | None = None,
    unquoted: str = "none",
    unquoted_beta: str | float = "peers",
    links: Source | None = None,
    parent_from: str | None = None,
    default_lgd: float | None = None,
    default_pd: float | None = None,
    merge_issuers: bool = False,
    drawup_settings: DrawupSettings = DrawupSettings(),
    network_settings: NetworkSettings = NetworkSettings(),
    query_settings: QuerySettings = QuerySettings(),
    factor_settings: FactorSettings = FactorSettings(),
    loss_settings: LossSettings = LossSettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> RunResult:
    """Find who follows each sovereign of a portfolio, and what that does to its tail loss.

    `bncredit.save_report` writes the result as a report and tables.

    Parameters
    ----------
    spreads
        Whatever `find_drawups` takes, or the events that it returned. To choose dates or issuers,
        pass `read_spreads(path, start=..., issuers=...)`.
    portfolio
        A file, a DataFrame or a `Portfolio`. Its `sovereign` column gives the links.
    estimators
        Names, "module:Class", classes or objects, or a dict of them by label. Each becomes a loss
        model, and the first leads the report.
    factors
        Region and sector indices by date. Without them, factors come from the spreads.
    factor_model
        One of `factors.FACTOR_KINDS`, or a `FactorModel` to use as it is.
    refits
        For each gamma's interval, and again for its no-link baseline. 0 skips both.
    confidence
        Of the intervals, and of the range that they give VaR and ES.
    excess
        Also simulate each estimator's excess over its baseline, as model `NAME-excess`.
    defaults
        Issuers, by the book's or the spreads' name. The losses are then given that all of them
        default. The add-on and the hedges stay unconditional.
    alias, sovereign_from
        The spreads' names for the book's, and a column of countries, as in `link_portfolio`.
    unquoted
        "peers" also simulates each estimator as model `NAME-proxied`, in which a linked issuer
        without a gamma borrows the mean of its quoted peers'.
    unquoted_beta
        For issuers with neither spreads nor a beta: "peers", "basel" or a number.
    drawup_settings, network_settings, query_settings, factor_settings, loss_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> result = bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick)
    >>> result.summary().index.tolist()
    ['standard', 'regime-network', 'bayesian-network', 'countryrank', 'cascade']
    """
    spec = Specification(**{name: value for name, value in locals().items() if name != "keywords"})
    with collect_warnings(forward=True) as warnings:
        with stage("Reading"):
            prepared = prepare(spec)
        check_labels(list(prepared.estimators), spec.excess, spec.unquoted == "peers")
        book, events = prepared.book, prepared.events
        check_book(spec, book, prepared.names)
        with stage("Estimating"), collect_warnings(forward=True) as doubts:
            estimates, fits = estimate(spec, prepared)
        with stage("Pricing"):
            priced = price(spec, book, estimates)
    options = recorded_options(spec, DEFAULTS, prepared.spreads)
    inputs = {"spreads": events, "portfolio": portfolio, "market": drawup_settings.market}
    inputs |= {"factors": factors, "alias": alias}
    inputs |= {kind: getattr(network_settings, kind) for kind in KINDS}
    hashes = input_hashes(inputs | {"factor_model": factor_model} | spec.pricing_inputs)
    estimates = replace(
        estimates,
        settings=_settings(spec, prepared, estimates.factor_model, options),
        warnings=tuple(doubt for doubt in doubts if isinstance(doubt, ReliabilityWarning)),
    )
    digest = content_hash(prepared.every.drawups, events.returns, events.follows)
    return RunResult(
        **priced,
        **record(spec, book, estimates, options, hashes, priced["losses"], digest),
        warnings=tuple(warnings),
        events=events,
        estimators=fits.estimators,
        placebos=fits.placebos,
        _network=fits.published,
        _regime=fits.regime,
    )


DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(run).parameters.items()
    if not isinstance(parameter.default, Settings)
}


def _settings(
    spec: Specification, prepared: Prepared, model: FactorModel, options: dict[str, Any]
) -> dict[str, Any]:
    """The settings of the estimation as they were applied, by step. `record` fills in the rest."""
    published = prepared.published
    steps = {
        "reading": reading_settings(options),
        "run": {"estimators": list(prepared.estimators)}
        | {"refits": spec.refits, "confidence": spec.confidence},
        "book": {},
        "drawups": {**prepared.events.settings, "keep": as_list(spec.drawup_settings.keep) or None},
        "network": vars(spec.network_settings)
        | {"replicates": published.replicates}
        | spec.query_options,
        "factors": {"factor_model": model.kind, "factors": model.loadings.columns}
        | spec.factor_settings._changed(),
        "losses": {},
    }
    for name, estimator in prepared.estimators.items():
        parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
        if parameters and estimator is not published:
            steps[f"estimator {name}"] = parameters
    return plain_values(steps)
