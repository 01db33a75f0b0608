"""`run`, the main job: from spreads and a portfolio to tail losses with contagion."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

from bncredit._core.checks import as_list
from bncredit._core.keywords import Settings, fields_as_keywords
from bncredit._core.seeds import Seed
from bncredit._core.tasks import stage
from bncredit._core.warnings import as_public, collect_warnings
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
from bncredit.study._compiling import compiling_side_by_side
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
    shock_pd: Mapping[str, float | str] | None = None,
    seller_from: str | None = None,
    guarantor_from: str | None = None,
    by: str | Iterable[str] | None = None,
    transitions: Source | None = None,
    curves: Source | None = None,
    as_of: str | date | None = None,
    drawup_settings: DrawupSettings = DrawupSettings(),
    network_settings: NetworkSettings = NetworkSettings(),
    query_settings: QuerySettings = QuerySettings(),
    factor_settings: FactorSettings = FactorSettings(),
    loss_settings: LossSettings = LossSettings(importance_sampling=0.15),
    seed: Seed = 0,
    **keywords: Any,
) -> RunResult:
    """Learn from spreads who follows whom into default, and what that does to a book's tail loss.

    The book is simulated without contagion (`standard`), with each estimator's gammas in the
    published two-threshold model, and with the `cascade`, which leads. Its links are each issuer's
    own sovereign and the regime network's direct links, at their excess over chance. The result's
    `save` writes the report, the tables, and a run.toml for `replay`, `reprice` and `explain`.

    Parameters
    ----------
    spreads
        Whatever `find_drawups` takes, or the events that it returned. To choose dates or issuers,
        pass `read_spreads(path, start=..., issuers=...)`. The estimators learn from every issuer,
        held or not.
    portfolio
        A file, a DataFrame or a `Portfolio`. Its `sovereign` column links each issuer to its own.
        A `gamma` there replaces the estimate in the cascade, and makes a model `contagion`.
    estimators
        Names, "module:Class", classes or objects, or a dict of them by label. Each becomes a loss
        model. The cascade takes the first regime network among them, or else fits its own.
    factors
        Region and sector indices by date. Without them, factors come from the spreads.
    factor_model
        One of `factors.FACTOR_KINDS`, or a `FactorModel` to use as it is.
    refits
        For each gamma's interval, and again for its no-link baseline. 0 skips both. The cascade's
        own baseline always takes ten.
    confidence
        Of the intervals, and of the range that they give VaR and ES.
    excess
        Also simulate each estimator's excess over its baseline, as model `NAME-excess`.
    defaults
        Issuers, by the book's or the spreads' name, or by country. The losses are then given that
        all of them default. The add-on, the links' costs and the hedges stay unconditional.
    alias
        A table of `issuer` and `quoted_as`, or a dict: the spreads' names for the book's.
    sovereign_from
        A column of countries, which links each issuer to its sovereign as in `link_portfolio`.
    unquoted
        "peers" adds the models `NAME-proxied` and `cascade-proxied`, in which an issuer that has a
        sovereign but no gamma borrows the mean of its quoted peers'. Peers are the first group that
        is large enough, of those with the same: sovereign, sector and letter grade (3); sovereign
        and sector (2); sovereign and grade (3); sovereign (1); sector and grade (3); sector (2);
        or else all. An issuer without a rating takes the grade nearest its PD.
    unquoted_beta
        For issuers with neither spreads nor a beta: "peers", "basel" or a number.
    links
        An expert's `source`, `issuer` and `gamma`, as a file or a DataFrame. Each joins the
        cascade, in the place of any other link between the two. A gamma of 0 switches a link off.
    parent_from
        A column that names each subsidiary's parent. In the cascade it follows that parent with a
        gamma of 1, or as far as its PD allows. These links and the expert's have first claim on an
        issuer's PD, then the sovereign's, then the learned ones.
    default_lgd, default_pd, merge_issuers
        As for `read_portfolio`.
    shock_pd, seller_from, guarantor_from, by
        As for `simulate`: higher PDs by issuer; the columns that name who sold each short and who
        guarantees each long; and columns by which the contributions also split.
    transitions, curves, as_of
        As for `simulate`: with both tables, positions are valued at their year-end rating. Maturity
        dates count from `as_of`, by default the last day of the spreads.
    drawup_settings, network_settings, query_settings, factor_settings, loss_settings
        From `bncredit.settings`. Each field can also be given as a keyword. By default 15% of
        the scenarios are drawn from the tail, by importance sampling. `strict` applies to the
        estimators' models and to the user's own links.
    seed
        The same seed gives the same bytes on any number of workers.

    References
    ----------
    Anagnostou, I., Sánchez Rivero, J., Sourabh, S. and Kandhai, D. (2020). Contagious defaults in a
    credit portfolio: a Bayesian network approach. Journal of Credit Risk 16, 1-26.

    Examples
    --------
    >>> import bncredit
    >>> quick = {"replicates": 0, "refits": 0, "scenarios": 20_000}
    >>> result = bncredit.run("data/spreads.csv", "data/portfolio.csv", **quick)
    >>> result.summary().index.tolist()
    ['standard', 'regime-network', 'bayesian-network', 'countryrank', 'cascade']
    """
    spec = Specification(**{name: value for name, value in locals().items() if name != "keywords"})
    with compiling_side_by_side(), collect_warnings(forward=True) as warnings:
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
        warnings=tuple(map(as_public, warnings)),
        events=events,
        estimators=fits.estimators,
        placebos=fits.placebos,
        _network=fits.published,
        _regime=fits.regime,
    )


DEFAULTS = {
    name: None if parameter.default is parameter.empty else parameter.default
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
