"""How the contagion impact depends on the sovereign's rating, corporate PDs and gamma."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import as_list, check_count, check_number, list_names
from bncredit._core.keywords import fields_as_keywords
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import AdjustmentWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses._draws import Sampler
from bncredit.losses._engine import Simulation, run
from bncredit.losses._importance import with_importance_sampling
from bncredit.losses._measures import check_levels
from bncredit.losses._mechanisms import DefaultRule, StandardRule
from bncredit.losses._merton import MertonModel, merton_model
from bncredit.losses._portfolio import (
    GRADES,
    PD_FLOOR,
    Portfolio,
    PortfolioLike,
    is_government,
    letter_grade,
    rating_pd,
    read_portfolio,
)
from bncredit.losses._severity import Severity
from bncredit.losses._simulate import check_scenarios, risk_frame
from bncredit.losses._two_threshold import TwoThreshold, read_gammas
from bncredit.settings import LossSettings
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BASE = "base"
STUDIES = ("sovereign-rating", "corporate-pd", "gamma")


@dataclass(frozen=True, repr=False, eq=False)
class SensitivityResult(Saved):
    """Risk with and without contagion under each change, all on common random numbers.

    Attributes
    ----------
    table
        By `study`, `case`, `measure` and `level`: the size of the `change`, the `standard` and
        `contagion` figures with their standard errors, the `impact` (their difference) and
        `relative_impact` (NaN where `standard` is not positive). Each study has a `base` case.
    calibration
        By `study`, `case` and `issuer`, as in `LossResult.calibration`.

    Examples
    --------
    >>> from bncredit.losses import sensitivity
    >>> result = sensitivity("data/portfolio-gamma.csv", scenarios=20_000, levels=[0.999])
    >>> rows = result.table.query("study == 'gamma' and measure == 'es'")
    >>> rows.set_index("case")["relative_impact"].round(2).to_dict()
    {'base': 0.99, '+5%': 1.02, '+10%': 1.05}
    """

    table: pd.DataFrame
    calibration: pd.DataFrame

    _kind = "sensitivity"

    def summary(self) -> pd.DataFrame:
        """The VaR rows, without standard errors."""
        columns = ["study", "case", "level", "standard", "contagion", "impact", "relative_impact"]
        return self.table.loc[self.table["measure"] == "var", columns].reset_index(drop=True)

    def plot(self, measure: str = "es") -> "Figure":
        """The impact of contagion on `measure`, var or es: a panel for each study."""
        from bncredit.losses._plots import plot_sensitivity

        return plot_sensitivity(self.table, measure)

    def _files(self) -> dict[str, Any]:
        plots = {f"sensitivity-{measure}.png": self.plot(measure) for measure in ("var", "es")}
        return {"sensitivity.csv": self.table, "calibration.csv": self.calibration, **plots}


@fields_as_keywords(loss_settings=LossSettings)
def sensitivity(
    portfolio: PortfolioLike,
    factor_model: FactorModel | None = None,
    *,
    gamma: pd.Series | Mapping[str, float] | float | None = None,
    upgrades: Iterable[int] = (1, 2),
    pd_stresses: Iterable[float] = (0.05, 0.10),
    gamma_stresses: Iterable[float] = (0.05, 0.10),
    loss_settings: LossSettings = LossSettings(),
    seed: Seed = 0,
    **keywords: Any,
) -> SensitivityResult:
    """Repeat a two-threshold simulation with one kind of input changed at a time.

    An empty list leaves its study out. All cases share their scenarios, which are not those that
    `simulate` draws from the same seed. The exception is an upgraded issuer without a `beta`: its
    Basel correlation follows the new PD, so that case has a draw of its own.

    Parameters
    ----------
    portfolio, factor_model, seed
        As for `simulate`.
    gamma
        As for `TwoThreshold`.
    upgrades
        Letter grades by which the issuers at the top of a chain of contagion move up, or down if
        negative. A PD that is its rating's rate becomes the new rating's. Any other is scaled as
        the corporate rates are. One that does not move, as at the floor, gets a warning.
    pd_stresses
        Relative changes to the PDs of all other issuers but governments, which stop at 1.
    gamma_stresses
        Relative changes to every gamma, which stops at 1.
    loss_settings
        From `bncredit.settings`. Each field can also be given as a keyword.

    Returns
    -------
    SensitivityResult
        Each case's risk with and without contagion.

    References
    ----------
    Anagnostou, I. (2020). Risk management in trading activities through the lens of complex systems
    theory. PhD thesis, University of Amsterdam. The three studies are its own.

    Examples
    --------
    >>> from bncredit.losses import sensitivity
    >>> result = sensitivity("data/portfolio-gamma.csv", upgrades=[], scenarios=20_000)
    >>> result.table.query("study == 'corporate-pd'")["case"].unique().tolist()
    ['base', '+5%', '+10%']
    """
    levels, scenarios = check_levels(loss_settings.levels), check_scenarios(loss_settings.scenarios)
    book = read_portfolio(portfolio)
    if not book.sources:
        raise InputError("sensitivity needs contagion; fill in the portfolio's sovereign column")
    model = merton_model(book, factor_model, loss_settings.dof)
    base = _Case(BASE, BASE, 0, model.pds, read_gammas(gamma, model))
    cases = [base, *_cases(model, base, upgrades, pd_stresses, gamma_stresses)]
    if len(cases) == 1:
        raise InputError("upgrades, pd_stresses and gamma_stresses are all empty; give one change")

    # Cases with the same loadings share a run.
    runs: dict[bytes, tuple[MertonModel, dict[str, DefaultRule]]] = {}
    calibration = {}
    for at, case in enumerate(cases):
        case_model = _with_pds(model, case.pds)
        if case.study == STUDIES[0]:
            with collect_warnings(forward=False):  # Basel's stand-in for beta follows the grade
                case_model = merton_model(case_model.portfolio, factor_model, loss_settings.dof)
        _, rules = runs.setdefault(case_model.loadings.tobytes(), (case_model, {}))
        label = f"{case.study} {case.name}" if at else ""
        rule = TwoThreshold(
            pd.Series(case.gamma, model.names), strict=loss_settings.strict, name=label
        )
        rules[f"contagion {at}"] = calibrated = rule.calibrate(case_model)
        rules[f"standard {at}"] = StandardRule(case_model).as_cascade()
        calibration[case.study, case.name] = calibrated.calibration
    # One draw at each issuer's highest PD holds the defaults of every case.
    highest = np.max([case.pds for case in cases], axis=0)
    severity, root, totals = Severity.of(book, loss_settings.lgd_concentration), root_seed(seed), {}
    for case_model, rules in runs.values():
        plan = Simulation(
            Sampler.of(_with_pds(case_model, highest)), severity, rules, scenarios, root
        )
        if loss_settings.importance_sampling:
            plan = with_importance_sampling(plan, levels)
        totals.update(run(plan, levels[0], keep_losses=False))
    risk = risk_frame({name: total.parts[0] for name, total in totals.items()}, levels)
    tables = pd.concat(calibration, names=["study", "case", "issuer"])
    return SensitivityResult(_table(cases, risk), tables.reset_index())


@dataclass(frozen=True)
class _Case:
    study: str
    name: str
    change: float
    pds: NDArray[np.float64]
    gamma: NDArray[np.float64]


def _cases(
    model: MertonModel,
    base: _Case,
    upgrades: Iterable[int],
    pd_stresses: Iterable[float],
    gamma_stresses: Iterable[float],
) -> Iterator[_Case]:
    top = model.names.isin(model.portfolio.sources) & (model.sources < 0)
    corporate = ~top & ~is_government(model.portfolio.issuers).to_numpy()
    for step in _changes("upgrades", upgrades, -len(GRADES) + 1):
        check_count("upgrades", step, -len(GRADES) + 1)
        name = f"{abs(step):.0f} grade{'s' * (abs(step) > 1)} {'up' if step > 0 else 'down'}"
        pds = base.pds.copy()
        pds[top] = _regraded(model.portfolio, model.names[top], int(step))
        if len(same := model.names[top & (pds == base.pds)]):
            warn(
                AdjustmentWarning(
                    f"at {name}, the PD stays as it is for {list_names(same)}: the rating scale "
                    "is flat there, or ends"
                )
            )
        yield _Case(STUDIES[0], name, step, pds, base.gamma)
    for change in _changes("pd_stresses", pd_stresses, -1):
        pds = _raised(model, "pd", base.pds, change * corporate)
        yield _Case(STUDIES[1], f"{100 * change:+.10g}%", change, pds, base.gamma)
    for change in _changes("gamma_stresses", gamma_stresses, -1):
        gamma = _raised(model, "gamma", base.gamma, change)
        yield _Case(STUDIES[2], f"{100 * change:+.10g}%", change, base.pds, gamma)


def _raised(model: MertonModel, what: str, shares: NDArray, change: NDArray | float) -> NDArray:
    raised = shares * (1 + change)
    if (over := (raised > 1) & (shares < 1)).any():
        names = list_names(model.names[over])
        case = f"{100 * np.max(change):+.10g}%"
        warn(AdjustmentWarning(f"at {case}, {what} would exceed 1 and stops there for {names}"))
    return np.minimum(raised, 1)


def _changes(name: str, given: Iterable[float], least: float) -> list[float]:
    return sorted({check_number(name, value, least) for value in as_list(given)} - {0})


def _regraded(book: Portfolio, names: pd.Index, step: int) -> pd.Series:
    """The new rating's rate where the PD is the old rating's. Any other PD is scaled."""
    given, government = book.issuers.loc[names, "pd"], is_government(book.issuers)
    moved = pd.Series(_scaled(given.to_numpy(float), step), names)
    ratings = book.positions.reindex(columns=["issuer", "rating"]).dropna().drop_duplicates()
    new_rates: dict[str, float] = {}
    for name, rating in ratings[ratings["issuer"].isin(names)].itertuples(index=False):
        grade = None
        with suppress(InputError):  # beside a pd, a rating may be any text
            grade = letter_grade(rating)
        if grade is None or rating_pd(grade, sovereign=government[name]) != given[name]:
            continue
        grade = GRADES[np.clip(GRADES.index(grade) - step, 0, len(GRADES) - 1)]
        moved[name] = rate = rating_pd(grade, sovereign=government[name])
        if new_rates.setdefault(name, rate) != rate:
            raise InputError(f"to be regraded, {name} must have one letter grade in all its rows")
    return moved


def _scaled(pds: NDArray, step: int) -> NDArray:
    """Scale each PD as the corporate rates change from its nearest grade to the new one.

    The sovereign rates are 0 from BBB up, so on them an upgrade would often change nothing.
    """
    rates = np.array([rating_pd(grade) for grade in GRADES[1:]])  # AAA and AA share the floor
    grade = np.abs(np.log(np.maximum(pds, PD_FLOOR)[:, None] / rates)).argmin(axis=1)
    moved = pds * (rates[np.clip(grade - step, 0, len(rates) - 1)] / rates[grade])
    return np.clip(moved, np.minimum(pds, PD_FLOOR), 1)


def _with_pds(model: MertonModel, pds: NDArray) -> MertonModel:
    book = model.portfolio
    return replace(model, portfolio=Portfolio(book.issuers.assign(pd=pds), book.positions))


def _table(cases: list[_Case], risk: pd.DataFrame) -> pd.DataFrame:
    figures = {name: rows.reset_index(drop=True) for name, rows in risk.groupby("model")}
    parts = []
    for study in dict.fromkeys(case.study for case in cases[1:]):
        in_study = [at for at, case in enumerate(cases) if case.study in (BASE, study)]
        for at in sorted(in_study, key=lambda at: cases[at].change):
            standard, contagion = figures[f"standard {at}"], figures[f"contagion {at}"]
            impact = contagion["value"] - standard["value"]
            columns = {
                "study": study,
                "case": cases[at].name,
                "change": float(cases[at].change),
                "measure": standard["measure"],
                "level": standard["level"],
                "standard": standard["value"],
                "contagion": contagion["value"],
                "impact": impact,
                "relative_impact": impact / standard["value"].where(standard["value"] > 0),
                "standard_std_error": standard["std_error"],
                "contagion_std_error": contagion["std_error"],
            }
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
