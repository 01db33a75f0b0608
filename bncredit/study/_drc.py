"""The default risk charge of one or more books under each factor model."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._core.checks import check_count, counted, list_names
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import (
    AdjustmentWarning,
    BncreditWarning,
    DataWarning,
    InputError,
    ReliabilityWarning,
)
from bncredit.factors import FactorComparison, FactorModel, Prices, compare_factor_models
from bncredit.factors.internal import KINDS, LABELS, market_quotes, read_groups, stress_windows
from bncredit.losses import Portfolio, rating_pd, read_portfolio, simulate
from bncredit.losses.internal import (
    PD_FLOOR,
    as_of_day,
    check_levels,
    expiring_risk,
    warn_of_expiring_longs,
    years_left,
)
from bncredit.spreads import Panel
from bncredit.study._book import Alias, link_portfolio
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHARGE_LEVEL = 0.999
_RULE_YEARS = 10
_LONGEST_GAP = 100  # days between quotes that still count as history: a quarter


@dataclass(frozen=True, repr=False, eq=False)
class DefaultRiskCharge(Saved):
    """One-year default losses by `book` and factor `model`, in the units of the exposures.

    Attributes
    ----------
    charge
        The 99.9% VaR as `value`, with its Monte Carlo `std_error` and 95% interval `lower` to
        `upper`; its `share` of the book's long exposure (NaN if it has none); and the 99.9% ES as
        `es`, which unlike the VaR does not move in steps of one default.
    risk
        The mean, and VaR and ES at every level, as in `LossResult.risk`.
    comparison
        The models, their R-squared and their correlation errors, on the issuers and labels of all
        books together. A book's betas are in it only if there is no other book.
    books
        The portfolios as simulated, with PDs floored and names as in the spreads.
    models
        The factor models that each book was simulated under, by book and kind.
    windows
        Each window of the history: `start`, `end`, the global factor's `volatility` over that of
        the whole history, and the issuers' mean `correlation`. The most volatile is the stressed.
    stressed
        As `charge`, on models fitted to the stressed window alone, with its `start` and `end`
        and the `ratio` of `value` to the charge. None if there is no such window.

    Examples
    --------
    >>> from bncredit.study import default_risk_charge
    >>> files = "data/community-spreads.csv", "data/drc-long.csv"
    >>> result = default_risk_charge(*files, factor_models="global", scenarios=20_000)
    >>> list(result.books)
    ['drc-long']
    """

    charge: pd.DataFrame
    risk: pd.DataFrame
    comparison: FactorComparison
    books: dict[str, Portfolio]
    models: dict[str, dict[str, FactorModel]] = field(default_factory=dict)
    windows: pd.DataFrame | None = None
    stressed: pd.DataFrame | None = None

    _kind = "drc"

    def summary(self) -> pd.DataFrame:
        """`charge`."""
        return self.charge

    def plot(self) -> "Figure":
        """Each book's loss quantiles under each model."""
        from bncredit.study._plots import plot_quantiles

        return plot_quantiles(self.risk, list(self.books), list(self.comparison.models))

    def plot_stress(self) -> "Figure":
        """Volatility and correlation in each window, and the charge in the most stressed."""
        from bncredit.study._plots import plot_stressed_charge

        if self.windows is None or self.stressed is None:
            raise InputError("there is no stressed window to plot; see stress_months")
        return plot_stressed_charge(self.windows, self.charge, self.stressed)

    def _files(self) -> dict[str, Any]:
        comparison = self.comparison
        loadings = {
            (book, kind): model.independent_loadings
            for book, models in self.models.items()
            for kind, model in models.items()
        }
        files = {
            "charge.csv": self.charge,
            "quantiles.csv": self.risk,
            "fit.csv": comparison.fit,
            "r-squared.csv": comparison.r_squared,
            "regressions.csv": comparison.regressions,
            **{f"loadings-{k}.csv": m.independent_loadings for k, m in comparison.models.items()},
            "book-loadings.csv": pd.concat(loadings, names=["book", "model"]).fillna(0),
            "fit.png": comparison.plot(),
            "quantiles.png": self.plot(),
        }
        if self.stressed is not None:
            files["stressed-charge.csv"], files["windows.csv"] = self.stressed, self.windows
            files["stressed-charge.png"] = self.plot_stress()
        return files


def default_risk_charge(
    spreads: Any,
    portfolio: Any = None,
    *,
    alias: Alias = None,
    groups: Any = None,
    factor_models: str | Iterable[str] | None = None,
    frequency: str | None = None,
    min_group: int = 5,
    noise: str = "marchenko-pastur",
    scenarios: int = 1_000_000,
    levels: Iterable[float] = (0.99, 0.995, 0.999),
    importance_sampling: bool = False,
    as_of: str | date | None = None,
    stress_months: int = 36,
    correlation: str = "pearson",
    default_lgd: float | None = None,
    default_pd: float | None = None,
    merge_issuers: bool = False,
    seed: Seed = 0,
) -> DefaultRiskCharge:
    """Calibrate the factor models and simulate each book under each, without contagion.

    Each book has the charge that it would have alone: another's betas and labels do not move it.

    Parameters
    ----------
    spreads
        Files, a DataFrame or a Panel of the whole market, not only the books' issuers. Or share
        prices, from `factors.read_prices`.
    portfolio
        One book, a list of them, or a dict of them by name. PDs are floored at 3 bp. Without one,
        two illustrative books of BBB names stand in, with a warning. A position with a `maturity`
        (years, a period such as 3m, or a date) counts only if the default comes before it.
    alias
        The spreads' names for the books', as in `link_portfolio`.
    groups
        `issuer` with `region` and `sector`, to add to what the books say.
    factor_models
        Some of `factors.FACTOR_KINDS`; by default all that the labels allow.
    frequency, min_group, noise, correlation
        As in `factors.fit_factor_model`.
    scenarios, levels, importance_sampling
        As in `losses.simulate`. 99.9% is always a level.
    as_of
        The day that maturity dates count from. The default is the last of the quotes.
    stress_months
        The length of the stressed window; 0 looks for none.
    default_lgd, default_pd, merge_issuers
        As in `read_portfolio`, for each book.
    seed
        The same seed gives the same result.

    Notes
    -----
    Only a model that needs a label which a book lacks altogether takes the other books' labels,
    with a warning. The warning about ten years of data names each issuer held whose quotes cover
    less, not counting gaps of over 100 days.

    Each default has one time, shared by all positions on that issuer. The hazard is constant, so a
    default within the year comes before time t with probability (1 - (1 - PD)^t) / PD. Times are
    independent of the factors and of each other: defaults do not come earlier in a bad year, nor
    bunch. Whole numbers with no unit are years, with a warning. In `share`, each issuer counts with
    its highest net exposure during the year.

    In the stressed window every model, with its communities, is fitted again at the same frequency,
    and simulated on the same seed. PDs and given betas stay as they are. The typical issuer needs
    24 returns there, so a window under 24 months needs a finer `frequency`; if none has them, a
    warning says so.

    The saved `loadings-KIND.csv`, like the fit, use all books' labels, and a book's betas only if
    it is the only book. `book-loadings.csv` has those that each charge used.

    Examples
    --------
    >>> from bncredit.study import default_risk_charge
    >>> files = "data/community-spreads.csv", "data/drc-long.csv"
    >>> result = default_risk_charge(*files, factor_models="global", scenarios=20_000)
    >>> result.charge["model"].tolist()
    ['global']
    """
    levels = check_levels(sorted({*check_levels(levels), CHARGE_LEVEL}))
    scenarios, root = check_count("scenarios", scenarios), root_seed(seed)
    months = check_count("stress_months", stress_months, 0)
    sources = _named(portfolio)
    filling: dict[str, Any] = {
        "default_lgd": default_lgd,
        "default_pd": default_pd,
        "merge_issuers": merge_issuers,
    }
    if not sources and (merge_issuers or default_lgd is not None or default_pd is not None):
        raise InputError("`default_lgd`, `default_pd` and `merge_issuers` need a portfolio")
    if alias is not None and not sources:
        raise InputError("`alias` renames the issuers of a portfolio; got none")
    tables = [] if (table := read_groups(groups)) is None else [table]
    panel = market_quotes(spreads)
    names = Panel(panel.quotes) if isinstance(panel, Prices) else panel
    given = {
        name: link_portfolio(source, names, alias=alias, uses="maturity", **filling)
        for name, source in sources.items()
    }
    books = {n: _floored(n, book) for n, book in (given or _illustrative_books(panel)).items()}
    today = panel.quotes.index[-1] if as_of is None else as_of_day(as_of)
    job = _Job(
        books,
        {name: years_left(name, book, today) for name, book in books.items()},
        [table.rename(panel.match(list(table.index))) for table in tables],
        {"min_group": min_group, "noise": noise, "correlation": correlation, "seed": root},
        {"scenarios": scenarios, "levels": levels, "importance_sampling": importance_sampling},
        root,
    )
    with collect_warnings(forward=True) as said:
        result = job.charge(panel, factor_models, frequency)
        _warn_if_short(panel, books.values())
        return _with_stress(result, job, panel, months, said) if months else result


@dataclass(frozen=True)
class _Job:
    """The books, each position's `years` to maturity, the groups, and the keywords of each step."""

    books: dict[str, Portfolio]
    years: dict[str, np.ndarray]
    tables: list[pd.DataFrame]
    fitting: dict[str, Any]
    sampling: dict[str, Any]
    root: int

    def charge(
        self, panel: Panel | Prices, kinds: str | Iterable[str] | None, frequency: str | None
    ) -> DefaultRiskCharge:
        books, risks, models = self.books, {}, {}

        def compare(groups: pd.DataFrame, kinds: str | Iterable[str] | None) -> FactorComparison:
            return compare_factor_models(
                panel, groups, kinds=kinds, frequency=frequency, **self.fitting
            )

        shared = LABELS if len(books) > 1 else (*LABELS, "beta")
        pooled = _joined(*self.tables, *(book.issuers.filter(shared) for book in books.values()))
        comparison = compare(pooled, kinds=kinds)
        for name, book in books.items():
            own = _joined(*self.tables, book.issuers.filter([*LABELS, "beta"]))
            fits = _own_models(name, own, pooled, panel, comparison, compare)
            models[name] = {kind: fit.select(book.issuers.index) for kind, fit in fits.items()}
            for kind, model in models[name].items():
                risks[name, kind] = self._risk(name, model).drop(columns="model")
        risk = pd.concat(risks, names=["book", "model"]).droplevel(-1).reset_index()
        long = {name: _long_exposure(book, self.years[name]) for name, book in books.items()}
        return DefaultRiskCharge(_charge(risk, long), risk, comparison, books, models)

    def _risk(self, name: str, model: FactorModel) -> pd.DataFrame:
        book, years = self.books[name], self.years[name]
        if (years >= 1).all():
            return simulate(book, model, {}, seed=self.root, **self.sampling).risk
        remedy = "Leave the maturity blank for one that will be rolled over"
        warn_of_expiring_longs(name, book, years, remedy)
        return expiring_risk(book, years, model, root=self.root, **self.sampling)


def _with_stress(
    result: DefaultRiskCharge,
    job: _Job,
    panel: Panel | Prices,
    months: int,
    said: list[BncreditWarning],
) -> DefaultRiskCharge:
    """Add the charge in the most stressed window. The warnings in `said` are not repeated."""
    frequency = result.comparison.frequency
    windows = stress_windows(panel, frequency, months)
    if windows.empty:
        warn(
            ReliabilityWarning(
                f"there is no stressed charge: the quotes hold no window of "
                f"{counted(months, 'month')} with enough {frequency} returns. "
                "Change `stress_months` or `frequency`"
            )
        )
        return result
    start, end = windows.loc[windows["volatility"].idxmax(), ["start", "end"]]
    inside = replace(panel, quotes=panel.quotes.loc[start:end].dropna(axis=1, how="all"))
    where = f"in the stressed window, {start:%Y-%m-%d} to {end:%Y-%m-%d}"
    try:
        with collect_warnings(forward=False) as found:
            charge = job.charge(inside, list(result.comparison.models), frequency).charge
    except InputError as error:
        warn(ReliabilityWarning(f"there is no stressed charge: {where}, {error}"))
        return replace(result, windows=windows)
    for warning in found:
        if str(warning) not in map(str, said):
            warn(type(warning)(f"{where}: {warning}"))
    ratio = charge["value"] / result.charge["value"].where(result.charge["value"] > 0)
    return replace(
        result, windows=windows, stressed=charge.assign(ratio=ratio, start=start, end=end)
    )


def _joined(*tables: pd.DataFrame) -> pd.DataFrame:
    joined = read_groups(pd.concat(tables))
    assert joined is not None
    return joined


def _own_models(
    name: str,
    own: pd.DataFrame,
    pooled: pd.DataFrame,
    panel: Panel | Prices,
    comparison: FactorComparison,
    compare: Callable[..., FactorComparison],
) -> dict[str, FactorModel]:
    """Each model from the book's `own` labels and betas.

    Only a model that the book could not have alone takes the labels of all books, `pooled`.
    """

    def fit(table: pd.DataFrame, kinds: list[str]) -> dict[str, FactorModel]:
        if not kinds:
            return {}
        # Others' labels shape the factors, but their betas matter only to themselves.
        labelled = table.index.union(panel.quotes.columns)
        one, other = (t.reindex(labelled)[list(LABELS)].fillna("") for t in (table, pooled))
        if one.equals(other) and own["beta"].equals(pooled["beta"].loc[own.index]):
            return {kind: comparison.models[kind] for kind in kinds}
        return compare(table, kinds=kinds).models

    absent = {label for label in LABELS if own[label].isna().all()}
    quoted = own.index.isin(panel.quotes.columns).any()
    lent = [kind for kind in comparison.models if absent & set(KINDS[kind]) or not quoted]
    if lent and not own[list(LABELS)].equals(pooled[list(LABELS)]):
        warn(
            DataWarning(
                f"{name} has too few labels or spreads of its own for {list_names(lent)}, so "
                "there it takes the other books' regions and sectors. Give groups to settle them"
            )
        )
    found = fit(own, [kind for kind in comparison.models if kind not in lent])
    found |= fit(pooled.assign(beta=own["beta"]), lent)
    return {kind: found[kind] for kind in comparison.models}


def _named(portfolio: Any) -> dict[str, Any]:
    if portfolio is None:
        return {}
    if isinstance(portfolio, Mapping):
        return {str(name): source for name, source in portfolio.items()}
    books: dict[str, Any] = {}
    for source in portfolio if isinstance(portfolio, list | tuple) else [portfolio]:
        name = Path(source).stem if isinstance(source, str | os.PathLike) else "portfolio"
        while name in books:
            name += f" {len(books) + 1}"
        books[name] = source
    return books


def _floored(name: str, book: Portfolio) -> Portfolio:
    low = book.issuers["pd"][book.issuers["pd"] < PD_FLOOR]
    if low.empty:
        return book
    found = list_names(f"{issuer} ({1e4 * value:.3g} bp)" for issuer, value in low.items())
    warn(AdjustmentWarning(f"in {name}, the PD was raised to the floor of 3 bp for {found}"))
    issuers, positions = (
        t.assign(pd=t["pd"].clip(lower=PD_FLOOR)) for t in (book.issuers, book.positions)
    )
    return replace(book, issuers=issuers, positions=positions)


def _illustrative_books(panel: Panel | Prices) -> dict[str, Portfolio]:
    if isinstance(panel, Prices):
        risk, sides = np.log(panel.quotes).diff().std(), "most volatile prices against the calmest"
    else:
        risk, sides = panel.quotes.median(), "widest spreads against the half with the tightest"
    names = risk.sort_values(ascending=False, kind="stable").index
    half = len(names) // 2
    if not half:
        raise InputError(f"factor models need at least 2 issuers; got {list_names(names)}")
    warn(
        DataWarning(
            "no portfolio was given, so the charges are for illustrative books of equal BBB "
            "positions with an LGD of 100%, per unit of long exposure: long every issuer, and "
            f"long the half with the {sides}"
        )
    )
    exposures = {
        "long": pd.Series(1 / len(names), panel.quotes.columns),
        "long-short": pd.Series(np.repeat([1, -1], half) / half, [*names[:half], *names[-half:]]),
    }
    return {
        name: read_portfolio(
            pd.DataFrame(
                {"issuer": held.index, "exposure": held.array, "lgd": 1.0, "pd": rating_pd("BBB")}
            )
        )
        for name, held in exposures.items()
    }


def _warn_if_short(panel: Panel | Prices, books: Iterable[Portfolio]) -> None:
    """Each issuer that is held needs the rule's years of quotes, without its long gaps."""
    years = {}
    for name in dict.fromkeys(name for book in books for name in book.issuers.index):
        dates = panel.quotes[name].dropna().index if name in panel.quotes else []
        steps = np.diff(np.array(dates, "datetime64[D]")).astype(int)
        years[name] = round(steps[steps <= _LONGEST_GAP].sum() / 365.25, 1)
    span = round((panel.quotes.index[-1] - panel.quotes.index[0]).days / 365.25, 1)
    what = "prices" if isinstance(panel, Prices) else "spreads"
    found = [f"the {what} span {span:.1f} years"] if span < _RULE_YEARS else []
    if short := sorted(
        (n for n in years if years[n] < min(span, _RULE_YEARS)), key=years.__getitem__
    ):
        listed = list_names(f"{name} ({years[name]:.1f})" for name in short)
        found.append(f"the years of quotes are too few for {listed}")
    if found:
        warn(
            ReliabilityWarning(
                f"{', and '.join(found)}; a regulatory charge needs correlations from "
                f"{_RULE_YEARS} that include a period of stress"
            )
        )


def _long_exposure(book: Portfolio, years: np.ndarray) -> float:
    """The sum of each issuer's highest net exposure during the year."""
    if (years >= 1).all():
        return float(book.issuers["exposure"].clip(lower=0).sum())
    rows = book.positions
    longest_first = rows["exposure"].groupby([rows["issuer"], -np.minimum(years, 1)]).sum()
    return float(longest_first.groupby(level=0).cumsum().groupby(level=0).max().clip(lower=0).sum())


def _charge(risk: pd.DataFrame, long: dict[str, float]) -> pd.DataFrame:
    at_level = risk[risk["level"] == CHARGE_LEVEL]
    var, es = (at_level[at_level["measure"] == measure] for measure in ("var", "es"))
    share = var["value"] / var["book"].map(long).replace(0, np.nan)
    table = var.drop(columns=["measure", "level"]).assign(share=share, es=es["value"].to_numpy())
    return table.reset_index(drop=True)
