"""Fitting the one-factor model with Rösch-Winterfeldt contagion to yearly default counts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtr

from bncredit._checks import check_number, list_names
from bncredit._warn import warn
from bncredit.errors import ConvergenceError, InputError, ReliabilityWarning
from bncredit.losses._rivals._counts import ALL, Source, infector_rates, rating_totals, read_counts
from bncredit.losses._rivals._defaults_result import DefaultsFit
from bncredit.losses._rivals._factor_likelihood import FactorLikelihood
from bncredit.losses._rivals._likelihood import Maximum, Problem, ratio_test

FEW_DEFAULTS = 10
# With every loading exactly 0 the likelihood is level in all of them, and a search would stall.
_LEAST_LOADING = 1e-6
_MOST_LOADING = 7.0
_MOST_SHIFT = 12.0


def fit_defaults(
    counts: Source,
    *,
    common_correlation: bool = False,
    contagion: bool | None = None,
    confidence: float = 0.95,
) -> DefaultsFit:
    """Maximum-likelihood PDs, asset correlations and contagion factor (Rösch and Winterfeldt).

    Args:
        counts: A table with `year`, `obligors` and `defaults`, and optionally `rating`, `sector`
            and `infecting` (yes for rows of infecting firms). Blank counts are an error.
        common_correlation: Fit one correlation for all ratings, in place of one for each.
        contagion: Whether to fit a contagion factor. By default, if any row is of infectors.
        confidence: The level of the intervals.

    Raises:
        InputError: Defaults exceed obligors, or a rating has no defaults.
        ConvergenceError: The likelihood has no single maximum at a finite point.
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


@dataclass(frozen=True)
class _Model:
    """The counts as a likelihood. Infectors' default rates are in units of the largest."""

    counts: pd.DataFrame
    totals: pd.DataFrame
    groups: list[str]
    unit: float
    likelihood: FactorLikelihood

    @classmethod
    def build(cls, counts: pd.DataFrame, common: bool) -> "_Model":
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
