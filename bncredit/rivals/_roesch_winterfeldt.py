"""Fitting the one-factor model with Rösch-Winterfeldt contagion to yearly default counts.

A firm of a rating with threshold c and loading b = sqrt(rho / (1 - rho)) defaults with
probability Phi(sqrt(1 + b^2) (c + beta x) - b f), where f is the year's factor and x the default
rate of its sector's infectors. The parameters are every c, every b, and beta, in that order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import gammaln, log_ndtr, ndtr, ndtri, stdtr

from bncredit._core.checks import check_number, list_names
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import ConvergenceError, InputError, ReliabilityWarning
from bncredit.losses import ContagionMechanism, DefaultRule, MertonModel, simulate
from bncredit.losses.internal import PortfolioLike
from bncredit.rivals._comparison import MechanismComparison
from bncredit.rivals._default_counts import (
    ALL,
    SCENARIOS,
    Source,
    infector_rates,
    rated_portfolio,
    rating_totals,
    read_counts,
)
from bncredit.rivals._likelihood import Derivatives, Maximum, Problem, ratio_test
from bncredit.rivals._sector_contagion import Classes, RoeschWinterfeldt
from bncredit.tables.internal import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEW_DEFAULTS = 10
# With every loading exactly 0 the likelihood is level in all of them, and a search would stall.
_LEAST_LOADING = 1e-6
_MOST_LOADING = 7.0
_MOST_SHIFT = 12.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# The integral is taken out to where the integrand is this many e-folds below its peak.
_DROP = 26.0
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def fit_defaults(
    counts: Source,
    *,
    common_correlation: bool = False,
    contagion: bool | None = None,
    confidence: float = 0.95,
) -> DefaultsFit:
    """Maximum-likelihood PDs, asset correlations and contagion factor (Rösch and Winterfeldt).

    Parameters
    ----------
    counts
        A table with `year`, `obligors` and `defaults`, and optionally `rating`, `sector` and
        `infecting` (yes for rows of infecting firms). Blank counts are an error.
    common_correlation
        Fit one correlation for all ratings, in place of one for each.
    contagion
        Whether to fit a contagion factor. By default, if any row is of infectors.
    confidence
        The level of the intervals.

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

    Examples
    --------
    >>> from bncredit.rivals import fit_defaults
    >>> fit = fit_defaults("data/default-counts.csv")
    >>> fit.pds.round(2).to_dict(), round(fit.contagion_factor, 1)
    ({'A': 0.06, 'B': 0.11}, 1.7)
    """
    check_number("confidence", confidence, 0, 1, strict=True)
    table = read_counts(counts)
    contagion = bool(table["infecting"].any()) if contagion is None else contagion
    model = _Model.build(table, common_correlation)

    plain = model.problem.holding(-1, 0.0)
    fit = model.report(plain, confidence, None)
    if contagion:
        if not model.likelihood.pressure.any():
            raise InputError(
                "a contagion factor needs a year in which an infector defaults in a sector that "
                "also has infected firms; got none. Check the infecting column, or fit without "
                "contagion"
            )
        fit = model.report(model.problem, confidence, fit)
    _warn_if_thin(fit, model)
    return fit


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
        The counts as read.
    without_contagion
        The refit with no contagion factor, or None if this is that fit.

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
            See `RoeschWinterfeldt`.
        options
            For `bncredit.losses.simulate`, such as `levels` and `seed`.
        """
        mechanisms: dict[str, ContagionMechanism] = {}
        if self.without_contagion is not None:
            mechanisms = {
                "roesch-winterfeldt": RoeschWinterfeldt(
                    self.contagion_factor, infector_share=infector_share
                ),
                "fit-without-contagion": _Refit(self.without_contagion),
            }
        elif infector_share is not None:
            raise InputError("infector_share has no effect: this fit has no contagion factor")
        book = rated_portfolio(portfolio, self.counts, self.pds, self.correlations)
        return MechanismComparison(simulate(book, None, mechanisms, scenarios=scenarios, **options))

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

    def _estimates(self, parameter: str) -> pd.Series:
        rows = self.parameters[self.parameters["parameter"] == parameter]
        return rows.set_index("rating")["estimate"].rename(parameter)

    def _files(self) -> dict[str, Any]:
        files = {"parameters.csv": self.parameters, "tests.csv": self.tests, "fit.png": self.plot()}
        if self.without_contagion is not None:
            files["parameters-without-contagion.csv"] = self.without_contagion.parameters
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


@dataclass(frozen=True)
class FactorLikelihood:
    """Cells of like firms, one entry each, sorted by year. Positions count from 0.

    Attributes
    ----------
    year
        The position of the cell's year.
    rating
        The position of its threshold.
    group
        The position of its loading, which ratings may share.
    pressure
        The default rate of the firms that infect it; 0 for infectors.
    """

    year: NDArray
    rating: NDArray
    group: NDArray
    pressure: NDArray
    obligors: NDArray
    defaults: NDArray

    def __call__(self, point: NDArray) -> Derivatives:
        """The log-likelihood, gradient and Hessian: posterior moments of those given the factor."""
        level, loading, shifted, scale = self._lines(point)
        factor, posterior, log_integral = self._quadrature(level, loading)
        f, weight = factor[self.year], posterior[self.year]
        _, slope, curvature = self._binomial(level[:, None] - loading[:, None] * f)

        # Each cell's probit depends on three parameters: its threshold, its loading and beta.
        cells, size = np.arange(len(level)), len(point)
        at_c, at_b = self.rating, self.rating.max() + 1 + self.group
        fixed, moving = np.zeros((2, len(level), size))
        fixed[cells, at_c] = scale
        fixed[cells, at_b] = loading / scale * shifted
        fixed[:, -1] = scale * self.pressure
        moving[cells, at_b] = -1
        jacobian = fixed[:, None, :] + f[:, :, None] * moving[:, None, :]

        scores = self._by_year(slope[:, :, None] * jacobian)
        mean_scores = np.einsum("tq,tqp->tp", posterior, scores)
        centred = (scores - mean_scores[:, None, :]).reshape(-1, size)
        flat = jacobian.reshape(-1, size)
        hessian = (centred.T * posterior.ravel()) @ centred
        hessian += (flat.T * (weight * curvature).ravel()) @ flat

        mean_slope = (weight * slope).sum(axis=1)
        bend = np.zeros((size, size))
        np.add.at(bend, (at_b, at_c), mean_slope * loading / scale)
        np.add.at(bend, (at_b, -1), mean_slope * loading / scale * self.pressure)
        np.add.at(bend, (at_b, at_b), mean_slope * shifted / scale**3 / 2)

        n, d = self.obligors, self.defaults
        orderings = gammaln(n + 1) - gammaln(d + 1) - gammaln(n - d + 1)
        value = float(log_integral.sum() + orderings.sum())
        return value, mean_scores.sum(axis=0), hessian + bend + bend.T

    def factor_means(self, point: NDArray) -> NDArray:
        """Each year's expected factor, given its counts."""
        factor, posterior, _ = self._quadrature(*self._lines(point)[:2])
        return (factor * posterior).sum(axis=1)

    def _lines(self, point: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        loading = point[self.rating.max() + 1 + self.group]
        scale = np.hypot(1, loading)
        shifted = point[self.rating] + point[-1] * self.pressure
        return scale * shifted, loading, shifted, scale

    def _quadrature(self, level: NDArray, loading: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Nodes (year x node), their posterior weights, and the log of each year's integral.

        The integrand is log-concave: a narrow spike with thousands of firms, and a bell cut off
        by a cliff in a year without defaults. One Gauss-Legendre panel on each side of the
        peak, as wide as that side, fits both shapes.
        """
        peak, height, curvature = self._peak(level, loading)
        ends = peak + np.sqrt(-2 * _DROP / curvature) * [-1, 1]
        for _ in range(50):
            value, slope, _ = self._log_integrand(ends, level, loading)
            miss = value - height + _DROP
            if np.abs(miss).max() < 2:
                break
            ends = ends - miss / slope
        width = (ends - peak)[:, :, None]
        factor = peak + (width * _NODES).reshape(len(peak), -1)
        mass = (np.abs(width) * _WEIGHTS).reshape(len(peak), -1)
        mass = mass * np.exp(self._log_integrand(factor, level, loading)[0] - height)
        total = mass.sum(axis=1, keepdims=True)
        return factor, mass / total, (height + np.log(total))[:, 0] - _LOG_ROOT_2PI

    def _peak(self, level: NDArray, loading: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Newton's method for each year's mode, bisecting if a step leaves what is known."""
        peak = np.zeros((self.year[-1] + 1, 1))
        low, high = np.full_like(peak, -np.inf), np.full_like(peak, np.inf)
        for _ in range(100):
            height, slope, curvature = self._log_integrand(peak, level, loading)
            searching = slope**2 > -1e-2 * curvature
            if not searching.any():
                break
            low, high = np.where(slope > 0, peak, low), np.where(slope < 0, peak, high)
            trial = np.where(searching, peak - slope / curvature, peak)
            outside = searching & ((trial <= low) | (trial >= high))
            trial[outside] = (low[outside] + high[outside]) / 2
            peak = trial
        return peak, height, curvature

    def _log_integrand(
        self, factor: NDArray, level: NDArray, loading: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        b = loading[:, None]
        value, slope, curvature = self._binomial(level[:, None] - b * factor[self.year])
        return (
            self._by_year(value) - factor**2 / 2,
            -self._by_year(b * slope) - factor,
            self._by_year(b**2 * curvature) - 1,
        )

    def _binomial(self, probit: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Each cell's log-probability of its firms' fates, and two derivatives in the probit."""
        failed, survived = self.defaults[:, None], (self.obligors - self.defaults)[:, None]
        log_density = -(probit**2) / 2 - _LOG_ROOT_2PI
        log_fail, log_survive = log_ndtr(probit), log_ndtr(-probit)
        up, down = np.exp(log_density - log_fail), np.exp(log_density - log_survive)
        return (
            failed * log_fail + survived * log_survive,
            failed * up - survived * down,
            -failed * up * (probit + up) - survived * down * (down - probit),
        )

    def _by_year(self, values: NDArray) -> NDArray:
        return np.add.reduceat(values, np.searchsorted(self.year, np.arange(self.year[-1] + 1)))
