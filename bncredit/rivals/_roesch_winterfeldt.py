"""Fitting the one-factor model with Rösch-Winterfeldt contagion to yearly default counts.

A firm of a rating with threshold c and loading b = sqrt(rho / (1 - rho)) defaults with
probability Phi(sqrt(1 + b^2) (c + beta x) - b f), where f is the year's factor and x the default
rate of its sector's infectors. The parameters are every c, every b, and beta, in that order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtr

from bncredit._core.checks import check_number, list_names
from bncredit._core.display import format_level
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import ConvergenceError, InputError, ReliabilityWarning
from bncredit.losses import ContagionMechanism, DefaultRule, MertonModel, Portfolio, simulate
from bncredit.losses.internal import PortfolioLike
from bncredit.rivals._comparison import ContagionBounds, MechanismComparison
from bncredit.rivals._default_counts import (
    ALL,
    SCENARIOS,
    Source,
    count_firms,
    infector_rates,
    rated_portfolio,
    rating_totals,
    read_history,
)
from bncredit.rivals._likelihood import FactorLikelihood, Maximum, Problem, ratio_test
from bncredit.rivals._sector_contagion import Classes, RoeschWinterfeldt
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEW_DEFAULTS = 10
# With every loading exactly 0 the likelihood is level in all of them, and a search would stall.
_LEAST_LOADING = 1e-6
_MOST_LOADING = 7.0
_MOST_SHIFT = 12.0
_NO_EFFECT = "{} has no effect: this fit has no contagion factor"


def fit_defaults(
    counts: Source,
    *,
    common_correlation: bool = False,
    contagion: bool | None = None,
    confidence: float = 0.95,
    infector_share: float | None = None,
    sweep_share: Sequence[float] = (),
) -> DefaultsFit:
    """Maximum-likelihood PDs, asset correlations and contagion factor (Rösch and Winterfeldt).

    Parameters
    ----------
    counts
        A table with `year`, `obligors` and `defaults`, and optionally `rating`, `sector` and
        `infecting` (yes for rows of infecting firms). Blank counts are an error. Or firm histories,
        with `issuer`, `default` (yes or no) and optionally `size` in place of the two counts.
    common_correlation
        Fit one correlation for all ratings, in place of one for each.
    contagion
        Whether to fit a contagion factor. By default, if any row is of infectors.
    confidence
        The level of the intervals.
    infector_share
        This share of each sector, its largest firms, infects: in each year of firm histories, and
        in a portfolio that the fit simulates. The default is the `infecting` column, else 0.2.
    sweep_share
        Refit firm histories at each of these shares.

    Returns
    -------
    DefaultsFit
        The estimates, with intervals and tests.

    Raises
    ------
    InputError
        Defaults exceed obligors, or a rating has no defaults.
    ConvergenceError
        The likelihood has no single maximum at a finite point.

    Notes
    -----
    Given the year's factor f, a firm of asset correlation rho defaults with probability::

        Phi((Phi^-1(PD) + beta x - sqrt(rho) f) / sqrt(1 - rho))

    where beta is the contagion factor, and x is that year's default rate among the infectors of the
    firm's sector, or 0 for an infector. Years are independent, and each year's likelihood
    integrates over f. With thousands of firms the integrand is a narrow spike, so the nodes are
    placed anew around each year's peak at every step of Newton's method, whose derivatives are
    exact.

    Standard errors come from the observed information. A PD's p-value uses Student's t with one
    degree fewer than the years. A likelihood ratio's is halved where 0 is a bound. The tests are
    against no contagion, and against one correlation for all ratings.

    The table needs three years, and a default and a survivor in each rating. Its columns tell
    counts from firm histories. In those:

    - `year` (or period) and `issuer` (firm, obligor, name, id) have one row for each pair, so add
      up a firm's bonds. A row after a firm's default is a firm at risk again, with a warning.
    - `default` (defaulted, default flag) is yes or no, or 1 or 0. A blank is an error.
    - `size` (exposure, EAD, face amount, debt, assets) is at the start of the year: a size after
      default would hide the large defaulters. The largest firms infect whatever their rating, and
      equal sizes go by name, with a warning.
    - A share of `sweep_share` that cannot be fitted is left out, with a warning.

    References
    ----------
    Rösch and Winterfeldt (2008), Estimating credit contagion in a standard factor model.

    Examples
    --------
    >>> from bncredit.rivals import fit_defaults
    >>> fit = fit_defaults("data/default-counts.csv")
    >>> fit.pds.round(2).to_dict(), round(fit.contagion_factor, 1)
    ({'A': 0.06, 'B': 0.11}, 1.7)
    """
    check_number("confidence", confidence, 0, 1, strict=True)
    shares = _fractions("sweep_share", sweep_share)
    if infector_share is not None:
        check_number("infector_share", infector_share, 0, 1, strict=True)
    history = read_history(counts)
    firms = history if "issuer" in history else None
    if shares and "size" not in history:
        raise InputError(
            "sweep_share chooses infectors by size, so it needs firm histories with a size column"
        )
    table = history if firms is None else count_firms(firms, infector_share)
    if contagion is None:
        contagion = bool(table["infecting"].any())
    if not contagion and (shares or infector_share is not None):
        raise InputError(_NO_EFFECT.format("sweep_share" if shares else "infector_share"))
    model = _Model.build(table, common_correlation)
    fit = model.fit(contagion, confidence)
    _warn_if_thin(fit, model)
    refits = _refits(history, shares, common_correlation, confidence)
    return replace(fit, refits=refits, _firms=firms, _share=infector_share)


@dataclass(frozen=True, repr=False, eq=False)
class DefaultsFit(Saved):
    """What `fit_defaults` returns.

    Attributes
    ----------
    parameters
        `parameter` (pd, correlation, contagion factor), `rating`, `estimate`, `std_error`, the
        interval `lower` to `upper`, and the `p_value` of a true value of 0. The standard error is
        NaN for a correlation estimated at 0. PDs have Wald intervals and tests; the others have
        profile-likelihood intervals and likelihood-ratio tests.
    tests
        Likelihood-ratio tests: `hypothesis`, `statistic`, `degrees`, `p_value`.
    log_likelihood
        At the maximum, with the binomial coefficients.
    factor
        Each year's expected systematic factor, given its counts. Low is bad.
    counts
        The counts as read, or as made from firm histories.
    without_contagion
        The refit with no contagion factor, or None if this is that fit.
    refits
        With `sweep_share`, the `parameters` at each `infector_share`; otherwise empty.

    Notes
    -----
    `bncredit fit-defaults --out` writes these as parameters.csv, tests.csv, counts.csv (for firm
    histories) and share-refits.csv, with the refit without contagion and the plots. A simulation
    adds risk.csv and tail-risk.csv, and the bounds add upper-bounds.csv. In a portfolio, BBB- and
    Baa3 match a fitted BBB.

    Examples
    --------
    >>> from bncredit.rivals import fit_defaults
    >>> fit = fit_defaults("data/default-counts.csv", contagion=False)
    >>> fit.correlations.round(2).to_dict()
    {'A': 0.21, 'B': 0.14}
    """

    parameters: pd.DataFrame
    tests: pd.DataFrame
    log_likelihood: float
    factor: pd.Series
    counts: pd.DataFrame
    without_contagion: DefaultsFit | None
    refits: pd.DataFrame = field(default_factory=pd.DataFrame)
    _firms: pd.DataFrame | None = None
    _share: float | None = None

    _kind = "fit-defaults"

    @property
    def pds(self) -> pd.Series:
        """Each rating's autonomous PD, which contagion adds to."""
        return self._estimates("pd")

    @property
    def correlations(self) -> pd.Series:
        """Each rating's asset correlation."""
        found = self._estimates("correlation").to_numpy()
        return pd.Series(np.resize(found, len(self.pds)), self.pds.index, name="correlation")

    @property
    def contagion_factor(self) -> float:
        """The contagion factor, or 0 if none was fitted."""
        return float(self._estimates("contagion factor").sum())

    def simulate(
        self,
        portfolio: PortfolioLike | None = None,
        *,
        infector_share: float | None = None,
        scenarios: int = SCENARIOS,
        **options: Any,
    ) -> MechanismComparison:
        """Losses with each issuer's PD and correlation taken from its `rating`.

        With a contagion factor there are three models: `standard` (the autonomous PDs),
        `roesch-winterfeldt`, and `fit-without-contagion` (what ignoring it would have given).

        Parameters
        ----------
        portfolio
            The default is the last year's obligors, each with a loss of 1.
        infector_share
            See `RoeschWinterfeldt`. The default is the one given to `fit_defaults`.
        options
            For `bncredit.losses.simulate`, such as `levels` and `seed`.
        """
        book, share = self._book(portfolio, infector_share)
        mechanisms: dict[str, ContagionMechanism] = {}
        if self.without_contagion is not None:
            mechanisms = {
                "roesch-winterfeldt": RoeschWinterfeldt(
                    self.contagion_factor, infector_share=share
                ),
                "fit-without-contagion": _Refit(self.without_contagion),
            }
        return MechanismComparison(simulate(book, None, mechanisms, scenarios=scenarios, **options))

    def simulate_bounds(
        self,
        portfolio: PortfolioLike | None = None,
        *,
        sweep_confidence: Sequence[float] = (0.95, 0.999),
        infector_share: float | None = None,
        scenarios: int = SCENARIOS,
        **options: Any,
    ) -> ContagionBounds:
        """Losses at the contagion factor's estimate, and at the upper ends of its intervals.

        There is one two-sided interval for each of `sweep_confidence`. PDs and correlations stay
        at their estimates. The other parameters are those of `simulate`.

        All share their scenarios. The intervals are the profile likelihood's, as in `parameters`,
        where Rösch and Winterfeldt's are Wald's.
        """
        if self.without_contagion is None:
            raise InputError(_NO_EFFECT.format("sweep_confidence"))
        if not (confidences := _fractions("sweep_confidence", sweep_confidence)):
            raise InputError("sweep_confidence must have a value, such as 0.95; got none")
        book, share = self._book(portfolio, infector_share)
        with collect_warnings(forward=False):
            model = _Model.build(self.counts, len(self._estimates("correlation")) < len(self.pds))
        best = model.maximise(model.problem)
        factors = {"estimate": self.contagion_factor}
        for confidence in confidences:
            upper = model.problem.interval(best, -1, confidence, best.std_errors()[-1])[1]
            if upper >= _MOST_SHIFT:
                raise InputError(
                    f"the contagion factor's {format_level(confidence)} interval has no upper "
                    "end, as the data say too little about it. Lower sweep_confidence"
                )
            factors[f"upper {format_level(confidence)}"] = float(upper / model.unit)
        mechanisms = {
            name: RoeschWinterfeldt(factor, infector_share=share)
            for name, factor in factors.items()
        }
        run = simulate(book, None, mechanisms, scenarios=scenarios, **options)
        return ContagionBounds(run, factors)

    def summary(self) -> pd.DataFrame:
        """The parameters."""
        return self.parameters

    def plot(self) -> Figure:
        """Each rating's yearly default rate, observed and as fitted given the year's factor."""
        from bncredit.rivals._plots import plot_rates

        counts = self.counts
        with collect_warnings(forward=False):
            shift = self.contagion_factor * infector_rates(counts)
        rho, pds = counts["rating"].map(self.correlations), counts["rating"].map(self.pds)
        systematic = np.sqrt(rho) * counts["year"].map(self.factor)
        rates = ndtr((ndtri(pds) + shift - systematic) / np.sqrt(1 - rho))
        table = counts.assign(fitted=rates * counts["obligors"])
        return plot_rates(table, "fitted, given the year's factor")

    def plot_refits(self) -> Figure:
        """The estimates and their intervals against the infecting share."""
        from bncredit.rivals._plots import plot_refits

        if self.refits.empty:
            raise InputError("this fit has no refits; give fit_defaults a sweep_share")
        return plot_refits(self.refits)

    def _book(
        self, portfolio: PortfolioLike | None, share: float | None
    ) -> tuple[Portfolio, float | None]:
        """What to simulate, and the share by which its infectors remain to be chosen."""
        if share is not None and self.without_contagion is None:
            raise InputError(_NO_EFFECT.format("infector_share"))
        counts, share = self.counts, self._share if share is None else share
        if portfolio is None and self._firms is not None:
            # The last year's firms each lose 1, so only their histories tell who is large.
            counts, share = (
                counts if share == self._share else count_firms(self._firms, share),
                None,
            )
        return rated_portfolio(portfolio, counts, self.pds, self.correlations), share

    def _estimates(self, parameter: str) -> pd.Series:
        rows = self.parameters[self.parameters["parameter"] == parameter]
        return rows.set_index("rating")["estimate"].rename(parameter)

    def _files(self) -> dict[str, Any]:
        files = {"parameters.csv": self.parameters, "tests.csv": self.tests, "fit.png": self.plot()}
        if self.without_contagion is not None:
            files["parameters-without-contagion.csv"] = self.without_contagion.parameters
        if self._firms is not None:
            files["counts.csv"] = self.counts
        if len(self.refits):
            files |= {"share-refits.csv": self.refits, "share-refits.png": self.plot_refits()}
        return files


@dataclass(frozen=True)
class _Model:
    """The counts as a likelihood. Infectors' default rates are in units of the largest."""

    counts: pd.DataFrame
    totals: pd.DataFrame
    groups: list[str]
    unit: float
    likelihood: FactorLikelihood

    @classmethod
    def build(cls, counts: pd.DataFrame, common: bool) -> _Model:
        totals = rating_totals(counts)
        rating = totals.index.get_indexer(counts["rating"])
        rates = infector_rates(counts).to_numpy()
        unit = rates.max() or 1.0
        likelihood = FactorLikelihood(
            year=pd.factorize(counts["year"])[0],
            rating=rating,
            group=np.zeros_like(rating) if common else rating,
            pressure=rates / unit,
            obligors=counts["obligors"].to_numpy(float),
            defaults=counts["defaults"].to_numpy(float),
        )
        return cls(counts, totals, [ALL] if common else list(totals.index), unit, likelihood)

    @property
    def problem(self) -> Problem:
        low = self._point(-_MOST_SHIFT, _LEAST_LOADING, -_MOST_SHIFT)
        return Problem(self.likelihood, low, self._point(_MOST_SHIFT, _MOST_LOADING, _MOST_SHIFT))

    def fit(self, contagion: bool, confidence: float) -> DefaultsFit:
        plain = self.report(self.problem.holding(-1, 0.0), confidence, None)
        if contagion and not self.likelihood.pressure.any():
            raise InputError(
                "a contagion factor needs a year in which an infector defaults in a sector that "
                "also has infected firms; got none. Check the infecting column or share, or fit "
                "without contagion"
            )
        return self.report(self.problem, confidence, plain) if contagion else plain

    def maximise(self, problem: Problem) -> Maximum:
        rates = (self.totals["defaults"] / self.totals["obligors"]).to_numpy()
        return problem.maximise(self._point(ndtri(rates), 0.3, 0.0))

    def report(self, problem: Problem, confidence: float, plain: DefaultsFit | None) -> DefaultsFit:
        """Fit `problem`. With `plain`, the fit without contagion, it has a contagion factor."""
        best = self.maximise(problem)
        errors = best.std_errors()
        self._check_finite(best, errors)
        first = len(self.totals)
        rows = [
            self._pd_row(best.point[at], errors[at], rating, confidence)
            for at, rating in enumerate(self.totals.index)
        ]
        for at, group in enumerate(self.groups, first):
            loading = best.point[at]
            limits = problem.interval(best, at, confidence, np.fmin(errors[at], 0.1))
            null = problem.holding(at, _LEAST_LOADING).maximise(best.point)
            p_value = ratio_test(best.value - null.value, boundary=True)[1]
            estimate, lower, upper = (_correlation(value) for value in (loading, *limits))
            error = errors[at] * 2 * loading / (1 + loading**2) ** 2
            rows.append(("correlation", group, estimate, error, lower, upper, p_value))

        tests = []
        if plain is not None:
            statistic, p_value = ratio_test(best.value - plain.log_likelihood)
            tests.append(("no contagion", statistic, 1, p_value))
            shifts = np.array([best.point[-1], *problem.interval(best, -1, confidence, errors[-1])])
            estimate, lower, upper = np.where(abs(shifts) < _MOST_SHIFT, 1, np.inf) * shifts
            values = np.array([estimate, errors[-1], lower, upper]) / self.unit
            rows.append(("contagion factor", ALL, *values, p_value))
        if len(self.groups) > 1:
            degrees = len(self.groups) - 1
            shared = self._common(plain is not None)
            statistic, p_value = ratio_test(best.value - shared.value, degrees)
            tests.append(("one correlation for all ratings", statistic, degrees, p_value))

        columns = ["parameter", "rating", "estimate", "std_error", "lower", "upper", "p_value"]
        years = pd.Index(self.counts["year"].unique(), name="year")
        return DefaultsFit(
            parameters=pd.DataFrame(rows, columns=columns),
            tests=pd.DataFrame(tests, columns=["hypothesis", "statistic", "degrees", "p_value"]),
            log_likelihood=best.value,
            factor=pd.Series(self.likelihood.factor_means(best.point), years, name="factor"),
            counts=self.counts,
            without_contagion=plain,
        )

    def _pd_row(self, threshold: float, error: float, rating: str, confidence: float) -> tuple:
        reach = ndtri((1 + confidence) / 2) * error
        estimate, lower, upper = ndtr([threshold, threshold - reach, threshold + reach])
        error *= np.exp(-(threshold**2) / 2) / np.sqrt(2 * np.pi)
        p_value = 2 * stdtr(self.likelihood.year[-1], -estimate / error)
        return "pd", rating, estimate, error, lower, upper, p_value

    def _common(self, contagion: bool) -> Maximum:
        model = _Model.build(self.counts, common=True)
        return model.maximise(model.problem if contagion else model.problem.holding(-1, 0.0))

    def _point(self, thresholds: float | NDArray, loading: float, shift: float) -> NDArray:
        thresholds = np.broadcast_to(thresholds, len(self.totals))
        return np.concatenate([thresholds, np.full(len(self.groups), loading), [shift]])

    def _check_finite(self, best: Maximum, errors: NDArray) -> None:
        """Refuse a maximum that only a bound of the search, or a level plateau, has made."""
        names = [f"the PD of rating {rating}" for rating in self.totals.index]
        names += [f"the correlation of rating {group}" for group in self.groups]
        names += ["the contagion factor"]
        adrift = np.abs(best.point) >= self.problem.high
        adrift |= (errors > 10 * _MOST_SHIFT) & (np.abs(best.point) > 0.1)
        if adrift.any():
            raise ConvergenceError(
                f"the fit did not converge: the likelihood keeps rising as "
                f"{list_names(np.array(names)[adrift])} runs to its extreme. Add years, merge "
                "thin ratings or fit fewer parameters"
            )


def _refits(
    firms: pd.DataFrame, shares: list[float], common: bool, confidence: float
) -> pd.DataFrame:
    tables = []
    for share in shares:
        try:
            fit = _Model.build(count_firms(firms, share), common).fit(True, confidence)
        except (InputError, ConvergenceError) as error:
            warn(ReliabilityWarning(f"left out the refit at a share of {share:g}: {error}"))
        else:
            fit.parameters.insert(0, "infector_share", share)
            tables.append(fit.parameters)
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def _fractions(name: str, given: Sequence[float]) -> list[float]:
    return sorted({check_number(name, value, 0, 1, strict=True) for value in np.ravel(given)})


def _correlation(loading: float) -> float:
    if loading <= _LEAST_LOADING:
        return 0.0
    return 1.0 if loading >= _MOST_LOADING else loading**2 / (1 + loading**2)


def _warn_if_thin(fit: DefaultsFit, model: _Model) -> None:
    edge = fit.parameters.query("parameter == 'correlation' and estimate == 0")["rating"]
    if len(edge):
        warn(
            ReliabilityWarning(
                f"the correlation of rating {list_names(edge)} is estimated at 0, its bound, where "
                "a standard error has no meaning and is left blank. Read its upper limit instead"
            )
        )
    thin = model.totals.index[model.totals["defaults"] < FEW_DEFAULTS]
    if len(thin):
        remedy = " A common correlation is steadier" if len(model.groups) > 1 else ""
        warn(
            ReliabilityWarning(
                f"rating {list_names(thin)} has fewer than {FEW_DEFAULTS} defaults in all, so its "
                f"standard errors and p-values are rough.{remedy}"
            )
        )


@dataclass(frozen=True)
class _Refit:
    """Another fit's PDs and correlations on the same scenarios."""

    fit: DefaultsFit

    preserves_pd = False

    def calibrate(self, model: MertonModel) -> DefaultRule:
        classes = Classes.of(
            model, self.fit.pds.index.get_indexer(model.portfolio.issuers["rating"])
        )
        return partial(
            classes.redraw,
            thresholds=model.quantile(self.fit.pds)[classes.group],
            loadings=np.sqrt(self.fit.correlations.to_numpy())[classes.group, None],
        )
