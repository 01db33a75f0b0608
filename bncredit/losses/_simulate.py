"""`simulate`: portfolio losses with and without contagion."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import as_list, check_count, list_names
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.limits import check_product
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses._cascade import Cascade
from bncredit.losses._conditional import conditioned, named_issuers
from bncredit.losses._contributions import split_columns
from bncredit.losses._draws import FactorDraws, Sampler
from bncredit.losses._engine import STANDARD, Simulation, run
from bncredit.losses._given import scenario_table
from bncredit.losses._importance import with_importance_sampling
from bncredit.losses._measures import COLUMNS, Distribution, check_levels, risk_rows
from bncredit.losses._mechanisms import ContagionMechanism, DefaultRule, NoContagion
from bncredit.losses._merton import MertonModel, merton_model
from bncredit.losses._migration_result import Migration
from bncredit.losses._portfolio import Portfolio, PortfolioLike, TableLike, read_portfolio
from bncredit.losses._result import LossResult, links_table
from bncredit.losses._setup import Setup
from bncredit.losses._severity import Positions, severity_of
from bncredit.losses._shock import ShockLike, shock_tables, shock_targets
from bncredit.losses._two_threshold import TwoThreshold
from bncredit.losses._valuation import rated_book
from bncredit.settings import LossSettings

CASCADE = "cascade"
_ALARM = 6  # standard errors; among 10,000 issuers a false alarm is still rare


@fields_as_keywords(loss_settings=LossSettings)
def simulate(
    portfolio: PortfolioLike,
    factor_model: FactorModel | None = None,
    mechanisms: Mapping[str, ContagionMechanism] | None = None,
    *,
    defaults: str | Iterable[str] | None = None,
    factor_draws: FactorDraws | None = None,
    keep_losses: bool = False,
    links: TableLike | None = None,
    shock_pd: ShockLike | None = None,
    seller_from: str | None = None,
    guarantor_from: str | None = None,
    by: str | Iterable[str] | None = None,
    transitions: TableLike | None = None,
    curves: TableLike | None = None,
    as_of: str | date | None = None,
    loss_settings: LossSettings = LossSettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> LossResult:
    """Simulate default losses under the `standard` model and each mechanism, on the same scenarios.

    The standard model is Merton's, with several factors. Issuer i loses exposure x LGD if::

        X(i) = (a(i) . Z + sqrt(1 - beta(i)) e(i)) / R  <  quantile(PD(i))

    Z and e are independent standard normals, a(i) are its loadings and beta = a . a. R is 1, or
    sqrt(chi-squared / dof) under the Student-t copula. A mechanism decides otherwise who defaults,
    from the same latent values X and with the same LGDs.

    Parameters
    ----------
    portfolio
        A file, a DataFrame or a `Portfolio`.
    factor_model
        Must cover every issuer. The default is one factor, with the portfolio's `beta`.
    mechanisms
        By model name. The default is `{"contagion": TwoThreshold()}` if the portfolio has gammas,
        and else none.
    defaults
        Issuers' names. Every figure is then given that all of them default, their own losses
        included. Each model conditions its factors and the sources above them on that event.
        A named issuer with a PD of 0, or a probability below 1e-100, is an error.
    factor_draws
        A function of a generator and a count that returns count x factors values of the independent
        factors. PDs and gammas hold only if those are standard normal. It excludes importance
        sampling. Given `defaults` the draws are weighted but not moved, so they must themselves
        reach the values at which those issuers default.
    keep_losses
        Put each scenario's losses and weight on the result. Given `defaults`, each model has its
        own weights.
    links
        A file or a DataFrame of `source`, `issuer` and `gamma`, as for `Cascade`. It adds the model
        `cascade`, after the others.
    shock_pd
        Higher PDs by issuer, each a number or a rating. Links are calibrated on the portfolio as it
        is. Then those issuers' thresholds rise, and their followers' PDs rise with them. Every
        figure is after the shock, and the result's `shock` has those before it. A rating is
        read as in the portfolio, and a lower PD is an error. Every model must have thresholds.
    seller_from
        A column that names the issuer who sold each short. It pays only if that seller survives.
    guarantor_from
        A column that names each long's guarantor. It loses only if that issuer defaults too.
        `LossResult.protection` values the hedges and the guarantees.
    by
        Columns of the portfolio, such as a business line, by which the contributions also split.
    transitions, curves
        Tables for `read_transitions` and `read_curves`. Each position is then valued at its
        year-end rating, from its `exposure`, `coupon` and `maturity`. A `pd` in the portfolio wins
        over the matrix's. The result's `migration` splits the loss.
    as_of
        The day that maturity dates count from, under migration. The default is today.
    seed
        The same seed gives the same result on any number of workers.
    loss_settings
        From `bncredit.settings`. Each field can also be given as a keyword.
        `importance_sampling` may also be the share of the scenarios to tilt, such as 0.15: the
        others are plain, which costs less and keeps the mean and the low levels precise.

    Returns
    -------
    LossResult
        Each model's risk measures and default rates, with their Monte Carlo errors.

    Notes
    -----
    **Random LGDs** are independent of defaults and of other issuers. An issuer has one recovery:
    all its positions lose the same quantile of their own distributions. So splitting a position
    changes nothing, and a hedge stays a hedge. Each further distribution among an issuer's
    positions costs an inverse beta function at every default.

    **Importance sampling** draws from a defensive mixture, and normalises the weights to sum to
    one. A tenth of the scenarios come from the model itself, so no likelihood ratio exceeds 10.
    Other parts shift the factors toward losses (both ways for a hedged book), shrink R, or force
    the default of a source or a large issuer, 24 at most. Each has a milder copy, which guards
    against rare large weights. LGDs and a mechanism's own draws are not tilted. Three discarded
    pilot rounds of 8,192 scenarios fit the mixture by the cross-entropy method. They aim at the ES
    of all models and levels together, so adding a model changes the others' figures within their
    errors. Under a shock they aim at the unshocked models, and half the scenarios stay plain.

    **Named defaults** can be too rare to wait for. So every scenario contains them, and is weighted
    by their probability given its factors, with their ancestors summed out. The mean weight is the
    probability of the event. The factors come from a mixture fitted to every model's event, so here
    too adding a model changes the others' figures within their errors. Under the standard model,
    two thresholds and the cascade anybody can be named. Other mechanisms have an exact weight only
    for issuers that they cannot infect, and refuse the rest: `RoeschWinterfeldt` takes infectors
    and sectors without one, `Structural` issuers without parents, and `DavisLo` those alone in
    their pool or in a pool with an infection of 0.

    **Time** grows with issuers x the factors that each loads on, and with the number of defaults.
    Scenarios stream in blocks. Beyond 65,536 distinct losses only the worst 5% of a distribution is
    kept, or three times the lowest level's tail if that is more. That takes about 1 MB for each
    model and million scenarios, several times that during a merge, and up to 20 times as much with
    importance sampling.

    References
    ----------
    Glasserman, P. and Li, J. (2005). Importance sampling for portfolio credit risk. Management
    Science 51(11), 1643-1656.

    Hesterberg, T. (1995). Weighted average importance sampling and defensive mixture distributions.
    Technometrics 37(2), 185-194.

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> result = simulate("data/portfolio-gamma.csv", scenarios=100_000)
    >>> {model: round(result.value(model, "var", 0.999)) for model in result.models}
    {'standard': 3502500, 'contagion': 7907500}
    """
    levels = check_levels(loss_settings.levels)
    scenarios = check_scenarios(loss_settings.scenarios)
    if factor_draws is not None and not callable(factor_draws):
        raise InputError("factor_draws must be a function of a generator and a count")
    if factor_draws is not None and loss_settings.importance_sampling:
        raise InputError("importance_sampling draws its own factors; drop it or factor_draws")
    splits = [] if by is None else as_list(by)
    terms = None if transitions is None and curves is None else "maturity"
    book = read_portfolio(portfolio, uses=[seller_from, guarantor_from, terms, *splits])
    if rated := rated_book(book, transitions, curves, as_of, guarantor_from):
        book, shock_pd = rated.portfolio, rated.shock_pds(shock_pd)
    split_columns(book, splits)  # fails before the simulation, not after it
    concentration = loss_settings.lgd_concentration
    positions = Positions.of(book, concentration, seller_from, guarantor_from)
    model = merton_model(book, factor_model, loss_settings.dof)
    named, targets = named_issuers(model, defaults), shock_targets(model, shock_pd)
    chosen = _mechanisms(book, mechanisms, links, loss_settings.strict)
    preserves = {name: bool(getattr(m, "preserves_pd", False)) for name, m in chosen.items()}
    sampler, severity = Sampler.of(model, factor_draws), severity_of(book, positions, concentration)
    base = Simulation(sampler, severity, {}, scenarios, root_seed(seed), positions=positions)
    setup = Setup(base, rated, concentration, targets)
    calibrated = {name: setup.calibrated(name, mechanism) for name, mechanism in chosen.items()}
    rules, shocked_pds = setup.shocked(calibrated)
    # A shock's two states share one pass, and so their scenarios.
    before = {f"{name}\0unshocked": name for name in shocked_pds}
    plan = setup.plan(rules | {key: calibrated[name] for key, name in before.items()}, preserves)
    if named:
        plan = conditioned(plan, named)
    tilted, share = None, float(loss_settings.importance_sampling or 0)
    if share:
        # Tuned before any shock, so that shocks of all sizes share their scenarios. A shock brings
        # large losses into mild scenarios, so half of them then stay plain.
        unshocked_plan = replace(plan, rules={key: plan.rules[key] for key in before or rules})
        tilted = with_importance_sampling(unshocked_plan, levels).sampler.proposal
        assert tilted is not None
        proposal = tilted.diluted(min(share, 0.5) if targets else share, plan.sampler.proposal)
        plan = replace(plan, sampler=replace(plan.sampler, proposal=proposal))

    if keep_losses:
        check_product(scenarios=scenarios, models=len(plan.rules))
    totals = run(plan, levels[0], keep_losses)
    unshocked = {name: totals.pop(key).parts[0] for key, name in before.items()}
    plan = replace(plan, rules={name: plan.rules[name] for name in totals})
    samples = {name: total.parts[0] for name, total in totals.items()}
    risk = risk_frame(samples, levels)
    weighed = [samples[name if named else STANDARD] for name in samples]
    rates = default_rates(model, {name: t.rates for name, t in totals.items()}, weighed)
    if named:  # certain, but for the rounding of sums
        rates["probability"] = rates["probability"].clip(upper=1)
        rates.loc[rates["issuer"].isin(named), ["probability", "std_error"]] = 1.0, 0.0
    if factor_draws is None and not named:
        unproven = [n for n in chosen if preserves[n] and not hasattr(rules[n], "as_cascade")]
        _check_claims(rates, unproven, scenarios)
    kept = {name: np.concatenate(t.losses) for name, t in totals.items() if keep_losses}
    weights: pd.Series | pd.DataFrame | None = None
    if keep_losses and named:
        weights = pd.DataFrame({name: np.concatenate(t.weights) for name, t in totals.items()})
    elif keep_losses:
        weights = pd.Series(np.concatenate(totals[STANDARD].weights), name="weight")
    optional: dict[str, Any] = {"defaults": named, "shock_pd": targets, "by": splits}
    optional |= {"seller_from": seller_from, "guarantor_from": guarantor_from}
    optional |= {"migration": bool(rated), "as_of": rated and rated.as_of}
    return LossResult(
        risk=risk,
        default_rates=rates,
        calibration=_calibration(calibrated),
        preserves_pd=preserves,
        portfolio=book,
        settings={
            "scenarios": scenarios,
            "levels": list(levels),
            "importance_sampling": share if 0 < share < 1 else bool(share),
            "dof": model.dof,
            "lgd_concentration": loss_settings.lgd_concentration,
            "seed": plan.root,
            **{option: value for option, value in optional.items() if value},
        },
        losses=pd.DataFrame(kept).rename_axis(index="scenario") if keep_losses else None,
        weights=weights,
        _plan=plan,
        _samples=samples,
        _setup=replace(setup, rules=rules, tilted=tilted),
        scenario=plan.given.probabilities(samples, scenarios) if plan.given else scenario_table(),
        links=links_table(calibrated),
        shock=shock_tables(model, shocked_pds, risk_frame(unshocked, levels), risk)
        if targets
        else None,
        migration=Migration(rated, plan, samples, levels) if rated else None,  # type: ignore[arg-type]
    )


def check_scenarios(scenarios: int) -> int:
    return check_count("scenarios", scenarios)


def risk_frame(samples: Mapping[str, Distribution], levels: tuple[float, ...]) -> pd.DataFrame:
    rows = [(name, *row) for name, sample in samples.items() for row in risk_rows(sample, levels)]
    return pd.DataFrame(rows, columns=["model", *COLUMNS])


def _mechanisms(
    book: Portfolio,
    given: Mapping[str, ContagionMechanism] | None,
    links: TableLike | None,
    strict: bool,
) -> dict[str, ContagionMechanism]:
    if given is None:
        has_gamma = "gamma" in book.issuers and book.issuers["gamma"].notna().any()
        given = {"contagion": TwoThreshold()} if has_gamma else {}
        if book.sources and not has_gamma and links is None:
            warn(
                DataWarning(
                    "the portfolio has sovereign links but no gamma, so only the standard model "
                    "is simulated. Add a gamma column, or estimate gammas with `bncredit run`"
                )
            )
    if not isinstance(given, Mapping):
        raise InputError(
            f'mechanisms must be a dict such as {{"contagion": TwoThreshold()}}; got {given!r}'
        )
    if links is not None:
        if CASCADE in given:
            raise InputError(f"`links` adds the model {CASCADE!r}; give the mechanism another name")
        given = {**given, CASCADE: Cascade(links)}
    chosen: dict[str, ContagionMechanism] = {STANDARD: NoContagion()}
    for name, mechanism in given.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"a mechanism's name must be text; got {name!r}")
        if isinstance(mechanism, type) or not callable(getattr(mechanism, "calibrate", None)):
            raise InputError(
                f"mechanism {name!r} must be an object with a calibrate method; got {mechanism!r}"
            )
        if name == STANDARD and not isinstance(mechanism, NoContagion):
            raise InputError(f"{STANDARD!r} names the model without contagion; use another name")
        if type(mechanism) is TwoThreshold or type(mechanism) is Cascade:
            label = mechanism.name or (name if len(given) > 1 else "")
            mechanism = replace(mechanism, name=label, strict=strict or mechanism.strict)
        chosen[name] = mechanism
    return chosen


def _calibration(rules: Mapping[str, DefaultRule]) -> pd.DataFrame:
    declared = {name: getattr(rule, "calibration", None) for name, rule in rules.items()}
    tables = {name: table for name, table in declared.items() if isinstance(table, pd.DataFrame)}
    if not tables:
        return pd.DataFrame(columns=["model", "issuer"])
    return pd.concat(tables, names=["model", "issuer"]).reset_index()


def _check_claims(rates: pd.DataFrame, models: list[str], scenarios: int) -> None:
    for name in models:
        rows = rates[rates["model"] == name]
        error = np.maximum(rows["std_error"], np.sqrt(rows["pd"] * (1 - rows["pd"]) / scenarios))
        off = rows["issuer"][(rows["probability"] - rows["pd"]).abs() > _ALARM * error + 1e-12]
        if len(off):
            warn(
                ReliabilityWarning(
                    f"mechanism {name!r} claims to preserve PDs, but the simulated PD is over "
                    f"{_ALARM} standard errors away for {list_names(off)}"
                )
            )


def default_rates(
    model: MertonModel, sums: Mapping[str, NDArray], samples: list[Distribution]
) -> pd.DataFrame:
    """A row for each model and issuer, from the sums of the `tally` kernel."""
    rates = np.stack(list(sums.values()))
    whole, squares = np.array(
        [[[sample.total], [sample.squares.sum()]] for sample in samples]
    ).swapaxes(0, 1)
    probability, error = _share(rates[..., 0], rates[..., 1], whole, squares)
    source = rates[:, model.sources]
    given = np.where((model.sources >= 0) & (source[..., 0] > 0), source[..., 0], np.nan)
    conditional, conditional_error = _share(rates[..., 2], rates[..., 3], given, source[..., 1])
    return pd.DataFrame(
        {
            "model": np.repeat(list(sums), len(model.names)),
            "issuer": np.tile(model.names, len(sums)),
            "source": np.tile(model.portfolio.issuers["sovereign"], len(sums)),
            "pd": np.tile(model.pds, len(sums)),
            "probability": probability.ravel(),
            "std_error": error.ravel(),
            "conditional": conditional.ravel(),
            "conditional_std_error": conditional_error.ravel(),
        }
    )


def _share(
    part: NDArray, part_squares: NDArray, whole: NDArray | float, whole_squares: NDArray
) -> tuple[NDArray, NDArray]:
    """A weighted proportion and its standard error."""
    share = part / whole
    spread = part_squares * (1 - 2 * share) + whole_squares * share**2
    return share, np.sqrt(np.maximum(spread, 0)) / whole
