"""`simulate` and its result: portfolio losses with and without contagion."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import check_count, list_names, resolve_names
from bncredit._core.display import format_level
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.limits import check_product
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses._cascade import Cascade
from bncredit.losses._conditional import conditioned, named_issuers, scenario_table
from bncredit.losses._contributions import Contributions, es_contributions
from bncredit.losses._draws import FactorDraws, Sampler
from bncredit.losses._engine import STANDARD, Severity, Simulation, run
from bncredit.losses._hedges import rank_hedges
from bncredit.losses._importance import with_importance_sampling
from bncredit.losses._measures import (
    COLUMNS,
    Distribution,
    check_level,
    check_levels,
    risk_rows,
)
from bncredit.losses._mechanisms import CascadeRule, ContagionMechanism, DefaultRule, NoContagion
from bncredit.losses._merton import MertonModel, merton_model
from bncredit.losses._portfolio import Portfolio, PortfolioLike, TableLike, read_portfolio
from bncredit.losses._two_threshold import TwoThreshold
from bncredit.settings import LossSettings
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASCADE = "cascade"
_LINK_COLUMNS = ["source", "issuer", "gamma", "gamma_used", "adjustment"]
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
    loss_settings: LossSettings = LossSettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> LossResult:
    """Simulate default losses under the `standard` model and each mechanism, on the same scenarios.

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
    factor_draws
        A function of a generator and a count that returns count x factors values of the independent
        factors. PDs hold only if those are standard normal.
    keep_losses
        Put each scenario's losses and weight on the result. Otherwise only the tail is stored.
    links
        A file or a DataFrame of `source`, `issuer` and `gamma`, as for `Cascade`. It adds the model
        `cascade`, after the others.
    seed
        The same seed gives the same result on any number of workers.
    loss_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Returns
    -------
    LossResult
        Each model's risk measures and default rates, with their Monte Carlo errors.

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
    book = read_portfolio(portfolio)
    model = merton_model(book, factor_model, loss_settings.dof)
    named = named_issuers(model, defaults)
    chosen = _mechanisms(book, mechanisms, links, loss_settings.strict)
    rules = {name: _calibrated(name, mechanism, model) for name, mechanism in chosen.items()}
    sampler, severity = (
        Sampler.of(model, factor_draws),
        Severity.of(book, loss_settings.lgd_concentration),
    )
    plan = Simulation(sampler, severity, rules, scenarios, root_seed(seed))
    if named:
        sampler, obeying, given = conditioned(sampler, rules, named, plan.root)
        plan = replace(plan, sampler=sampler, rules=obeying, given=given)
    if loss_settings.importance_sampling:
        plan = with_importance_sampling(plan, levels)

    if keep_losses:
        check_product(scenarios=scenarios, models=len(plan.rules))
    totals = run(plan, levels[0], keep_losses)
    samples = {name: total.parts[0] for name, total in totals.items()}
    weighed = [samples[name if named else STANDARD] for name in samples]
    rates = default_rates(model, {name: t.rates for name, t in totals.items()}, weighed)
    if named:  # certain, but for the rounding of sums
        rates["probability"] = rates["probability"].clip(upper=1)
        rates.loc[rates["issuer"].isin(named), ["probability", "std_error"]] = 1.0, 0.0
    preserves = {name: bool(getattr(m, "preserves_pd", False)) for name, m in chosen.items()}
    if factor_draws is None and not named:
        unproven = [n for n in rules if preserves[n] and not hasattr(rules[n], "as_cascade")]
        _check_claims(rates, unproven, scenarios)
    kept = {name: np.concatenate(t.losses) for name, t in totals.items() if keep_losses}
    weights: pd.Series | pd.DataFrame | None = None
    if keep_losses and named:
        weights = pd.DataFrame({name: np.concatenate(t.weights) for name, t in totals.items()})
    elif keep_losses:
        weights = pd.Series(np.concatenate(totals[STANDARD].weights), name="weight")
    return LossResult(
        risk=risk_frame(samples, levels),
        default_rates=rates,
        calibration=_calibration(rules),
        preserves_pd=preserves,
        portfolio=book,
        settings={
            "scenarios": scenarios,
            "levels": list(levels),
            "importance_sampling": bool(loss_settings.importance_sampling),
            "dof": model.dof,
            "lgd_concentration": loss_settings.lgd_concentration,
            "seed": plan.root,
            **({"defaults": named} if named else {}),
        },
        losses=pd.DataFrame(kept).rename_axis(index="scenario") if keep_losses else None,
        weights=weights,
        _plan=plan,
        _samples=samples,
        scenario=plan.given.probabilities(samples, scenarios) if plan.given else scenario_table(),
        links=_links(rules),
    )


def check_scenarios(scenarios: int) -> int:
    return check_count("scenarios", scenarios)


def risk_frame(samples: Mapping[str, Distribution], levels: tuple[float, ...]) -> pd.DataFrame:
    rows = [(name, *row) for name, sample in samples.items() for row in risk_rows(sample, levels)]
    return pd.DataFrame(rows, columns=["model", *COLUMNS])


@dataclass(frozen=True, repr=False, eq=False)
class LossResult(Saved):
    """The losses of several models on common random numbers, in the units of the exposures.

    Attributes
    ----------
    risk
        `model`, `measure` (mean, var, es), `level` (NaN for the mean), `value`, its Monte Carlo
        `std_error`, and the 95% interval `lower` to `upper`.
    default_rates
        By `model` and `issuer`: its `source`, the portfolio's `pd`, the simulated `probability`
        with `std_error`, and the rate `conditional` on the source's default with
        `conditional_std_error`. Those two are NaN if there is no source or it never defaulted.
    calibration
        By `model` and linked `issuer`, for `TwoThreshold`: `source`, `gamma` as given,
        `gamma_used`, `gamma_implied` by the factors, `gamma_bound`, `adjustment` (none, capped or
        raised), `threshold`, `threshold_stressed` and `threshold_calm`.
    preserves_pd
        What each model's mechanism says of itself.
    portfolio
        The portfolio as read.
    settings
        The options of the run, as JSON values.
    losses
        Scenario x model, with `keep_losses`.
    weights
        Each scenario's weight, with `keep_losses`: 1 without importance sampling. Given
        `defaults` it is scenario x model, since each model has its own event.
    scenario
        With `defaults`, by `model`: the `defaults`, their joint `probability` and its `std_error`.
        `risk`, `capital`, the simulated rates and the contributions are then given that event.
        Otherwise it has no rows.
    links
        By `model`, `source` and `issuer`, for `Cascade`: `gamma` as given, `gamma_used` (the
        model's own P(issuer | source)), `adjustment` (none, capped or raised), `gamma_implied` by
        the factors if the issuer had no link, the `shift` of its threshold, and the `priority`.

    Examples
    --------
    >>> from bncredit.losses import simulate
    >>> result = simulate("data/portfolio-gamma.csv", scenarios=100_000)
    >>> {model: round(result.value(model, "es", 0.999)) for model in result.models}
    {'standard': 4442600, 'contagion': 8728000}
    """

    risk: pd.DataFrame
    default_rates: pd.DataFrame
    calibration: pd.DataFrame
    preserves_pd: dict[str, bool]
    portfolio: Portfolio
    settings: dict[str, Any]
    losses: pd.DataFrame | None
    weights: pd.Series | pd.DataFrame | None
    _plan: Simulation
    _samples: dict[str, Distribution]
    scenario: pd.DataFrame = field(default_factory=scenario_table)
    links: pd.DataFrame = field(default_factory=lambda: _links({}))

    _kind = "simulate"

    @property
    def models(self) -> list[str]:
        """The names of the models, `standard` first."""
        return list(self._samples)

    @property
    def capital(self) -> pd.DataFrame:
        """By `model` and `level`: `mean`, `std` (of the loss), `var`, `es`, and economic capital.

        `capital` is VaR less the mean, and `es_capital` is ES less the mean.
        """
        rows = [
            (
                name,
                level,
                sample.mean()[0],
                sample.deviation(),
                sample.var(level)[0],
                sample.es(level)[0],
            )
            for name, sample in self._samples.items()
            for level in self.settings["levels"]
        ]
        table = pd.DataFrame(rows, columns=["model", "level", "mean", "std", "var", "es"])
        return table.assign(
            capital=table["var"] - table["mean"], es_capital=table["es"] - table["mean"]
        )

    def value(self, model: str, measure: str, level: float | None = None) -> float:
        """One figure of `risk`, such as `value("contagion", "es", 0.999)`."""
        rows = self.risk[self.risk["model"] == self._model(model)]
        rows = rows[rows["measure"] == resolve_names(measure, ("mean", "var", "es"), "measure")[0]]
        if rows["level"].notna().any():
            rows = rows[rows["level"] == self._level(level)]
        return float(rows["value"].iloc[0])

    def tail(self, model: str) -> pd.Series:
        """P(loss > x) by x. A long run on many distinct losses keeps only the worst 5% or so."""
        sample = self._samples[self._model(model)]
        return pd.Series(
            sample.exceedance, pd.Index(sample.values, name="loss"), name="probability"
        )

    def contributions(self, level: float | None = None) -> Contributions:
        """Who the ES is owed to, from a second pass over the same scenarios.

        `level` is one of the run's. The default is the nearest to 99.9%.
        """
        return es_contributions(self._plan, self._samples, self._level_or_usual(level))

    def hedges(
        self,
        model: str | None = None,
        *,
        spreads: pd.Series | Mapping[str, float] | None = None,
        level: float | None = None,
        size: float | None = None,
        largest: int = 20,
    ) -> pd.DataFrame:
        """The fall in ES from buying protection on one issuer, for each sovereign and large name.

        A hedge is a short position of `size` with the issuer's LGD. Its fall is what a rerun of
        the hedged book gives on the same scenarios, before the premium. Falls do not add up, and
        are not proportional to `size`.

        Parameters
        ----------
        model
            The default is the last of `models`.
        spreads
            Running spreads in basis points, by issuer. A candidate without one has no cost.
        level
            One of the run's. The default is the nearest to 99.9%.
        size
            The notional of each hedge. The default is 1% of the gross exposure, to one digit.
        largest
            How many issuers to try beside the sovereigns, by exposure x LGD.

        Returns
        -------
        DataFrame
            `model`, `level`, `issuer`, `kind` (sovereign or name), the `exposure` held, the
            hedge's `lgd` and `size`, `es`, `es_hedged`, their difference `fall` with its
            `std_error`, `fall_per_unit` of size, `spread`, the `cost` a year, and `fall_per_cost`.
            Best first: by `fall_per_cost`, and then those without a cost by `fall`.

        Examples
        --------
        >>> from bncredit.losses import simulate
        >>> result = simulate("data/portfolio-gamma.csv", scenarios=50_000)
        >>> best = result.hedges(spreads={"Ruritania": 120}).iloc[0]
        >>> best["issuer"], float(best["size"]), float(best["cost"]), round(best["fall"])
        ('Ruritania', 200000.0, 2400.0, 100000)
        """
        name = self.models[-1] if model is None else self._model(model)
        rates = self.default_rates
        chances = rates.loc[rates["model"] == name, "probability"].to_numpy()
        level = self._level_or_usual(level)
        return rank_hedges(
            self._plan, name, self._samples[name], chances, level, size, largest, spreads
        )

    def summary(self) -> pd.DataFrame:
        """The risk table."""
        return self.risk

    def plot(self) -> Figure:
        """Each model's probability of exceeding a loss, on a logarithmic scale."""
        from bncredit.losses._plots import plot_tails

        tails = {name: self.tail(name) for name in self.models}
        return plot_tails(tails, self.settings["levels"], self.settings.get("defaults", ()))

    def _model(self, model: str) -> str:
        return resolve_names(model, self._samples, "model")[0]

    def _level(self, level: float | None) -> float:
        levels = self.settings["levels"]
        if level is None or check_level(level) not in levels:
            known = ", ".join(f"{own:.10g} ({format_level(own)})" for own in levels)
            raise InputError(f"level must be one of the simulated levels, {known}; got {level}")
        return level

    def _level_or_usual(self, level: float | None) -> float:
        if level is None:
            level = min(self.settings["levels"], key=lambda own: abs(np.log((1 - own) / 0.001)))
        return self._level(level)

    def _files(self) -> dict[str, Any]:
        parts, link_columns = self.contributions(), [*self.links.columns[1:], "model"]
        return {
            "risk.csv": self.risk,
            **({"scenario.csv": self.scenario} if len(self.scenario) else {}),
            "capital.csv": self.capital,
            "default-rates.csv": self.default_rates,
            "calibration.csv": self.calibration,
            **({"links.csv": self.links[link_columns]} if len(self.links) else {}),
            "contributions-total.csv": parts.total,
            "contributions-issuer.csv": parts.issuers,
            "contributions-sector.csv": parts.sectors,
            "contributions-region.csv": parts.regions,
            "contributions-sovereign.csv": parts.sovereigns,
            "hedges.csv": self.hedges(),
            "tails.png": self.plot(),
            "contributions.png": parts.plot(),
        }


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


def _calibrated(name: str, mechanism: ContagionMechanism, model: MertonModel) -> DefaultRule:
    rule = mechanism.calibrate(model)
    if not callable(rule):
        raise InputError(f"calibrate of {name!r} must return a function of a block; got {rule!r}")
    return rule


def _calibration(rules: Mapping[str, DefaultRule]) -> pd.DataFrame:
    found = {name: getattr(rule, "calibration", None) for name, rule in rules.items()}
    tables = {name: table for name, table in found.items() if isinstance(table, pd.DataFrame)}
    if not tables:
        return pd.DataFrame(columns=["model", "issuer"])
    return pd.concat(tables, names=["model", "issuer"]).reset_index()


def _links(rules: Mapping[str, DefaultRule]) -> pd.DataFrame:
    tables = {
        name: rule.links
        for name, rule in rules.items()
        if isinstance(rule, CascadeRule) and rule.links is not None
    }
    if not tables:
        return pd.DataFrame(columns=["model", *_LINK_COLUMNS, "gamma_implied", "shift", "priority"])
    return pd.concat(tables, names=["model", None]).reset_index(level=0).reset_index(drop=True)


def _check_claims(rates: pd.DataFrame, models: list[str], scenarios: int) -> None:
    for name in models:
        own = rates[rates["model"] == name]
        error = np.maximum(own["std_error"], np.sqrt(own["pd"] * (1 - own["pd"]) / scenarios))
        off = own["issuer"][(own["probability"] - own["pd"]).abs() > _ALARM * error + 1e-12]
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
    whole, squares = np.array([[[own.total], [own.squares.sum()]] for own in samples]).swapaxes(
        0, 1
    )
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
