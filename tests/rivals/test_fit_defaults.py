import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import ndtri

from bncredit.datasets import synthetic_default_counts
from bncredit.errors import ConvergenceError, DataWarning, InputError, ReliabilityWarning
from bncredit.losses import fit_defaults
from tests.rivals.plain import log_likelihood, rates

COUNTS = synthetic_default_counts(6, seed=3).query("sector != 'Y'")


@pytest.fixture(scope="module")
def fit():
    return fit_defaults(COUNTS)


def one_rating(defaults, obligors=500):
    years = range(len(defaults))
    return pd.DataFrame({"year": years, "rating": "B", "obligors": obligors, "defaults": defaults})


def test_the_sp_counts_give_the_reference_fit(market_data):
    with pytest.warns(ReliabilityWarning, match="rating A has fewer than 10 defaults"):
        fit = fit_defaults(market_data / "data/defaults/sp-1981-2000.csv", common_correlation=True)
    assert [float(f"{100 * p:.3g}") for p in fit.pds] == [0.0427, 0.229, 0.976, 5.04, 20.8]
    assert fit.correlations.round(4).tolist() == [0.0553] * 5
    assert fit.log_likelihood == pytest.approx(-196.123, abs=5e-4)


def test_the_fit_is_the_peak_of_the_plain_likelihood_and_its_errors_the_curvature(fit):
    def plain(x):
        return log_likelihood(COUNTS, {"A": x[0], "B": x[1]}, {"A": x[2], "B": x[3]}, x[4])

    best, errors = fit.parameters[["estimate", "std_error"]].to_numpy().T
    top, steps = plain(best), np.diag(0.01 * errors)
    assert fit.log_likelihood == pytest.approx(top, abs=1e-6)
    up, down = (np.array([plain(best + sign * step) for step in steps]) for sign in (1, -1))
    hessian = np.diag(up + down - 2 * top)
    assert np.abs((up - down) / np.sqrt(-np.diag(hessian))).max() < 1e-3
    for i, j in zip(*np.triu_indices(5, 1), strict=True):
        both = plain(best + steps[i] + steps[j]) + plain(best - steps[i] - steps[j]) - 2 * top
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    assert 0.01 * np.sqrt(np.diag(np.linalg.inv(-hessian))) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "counts",
    [one_rating([900, 4000, 150, 12_000, 2500], 200_000), one_rating([0, 0, 90, 0, 1, 0], 2000)],
    ids=["sharp peaks", "years without defaults"],
)
def test_the_quadrature_adapts_to_the_integrand(counts):
    fit = fit_defaults(counts)
    plain = log_likelihood(counts, fit.pds, fit.correlations)
    assert fit.log_likelihood == pytest.approx(plain, abs=1e-5)


def test_the_contagion_test_compares_the_two_fits(fit):
    plain = fit.without_contagion
    statistic = 2 * (fit.log_likelihood - log_likelihood(COUNTS, plain.pds, plain.correlations))
    row = fit.tests.set_index("hypothesis").loc["no contagion"]
    assert row["statistic"] == pytest.approx(statistic, abs=1e-5)
    assert row["p_value"] == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-4)
    assert fit.parameters.iloc[-1]["lower"] < 2 < fit.parameters.iloc[-1]["upper"]
    assert (plain.pds > fit.pds).all() and plain.contagion_factor == 0
    assert fit_defaults(COUNTS, contagion=False).parameters.equals(plain.parameters)


def test_no_contagion_is_found_where_there_is_none():
    fit = fit_defaults(synthetic_default_counts(8, contagion_factor=0), common_correlation=True)
    assert fit.tests.at[0, "p_value"] > 0.05


def test_a_correlations_limits_are_where_its_profile_drops_by_the_critical_value():
    counts = one_rating([4, 19, 7, 2, 31, 11, 9, 5])
    fit = fit_defaults(counts, confidence=0.9)
    for limit in fit.parameters.loc[1, ["lower", "upper"]]:
        profile = minimize_scalar(
            lambda p, rho=limit: -log_likelihood(counts, {"B": p}, {"B": rho}), bounds=(0.005, 0.1)
        )
        assert 2 * (fit.log_likelihood + profile.fun) == pytest.approx(ndtri(0.95) ** 2, abs=0.01)
    assert (fit.factor.idxmin(), fit.factor.idxmax()) == (4, 3)


def test_counts_that_vary_less_than_binomials_put_the_correlation_at_0():
    with pytest.warns(ReliabilityWarning, match="estimated at 0"):
        fit = fit_defaults(one_rating([10, 11, 9, 10]))
    rate, rho = fit.parameters.iloc[0], fit.parameters.iloc[1]
    assert rate["estimate"] == pytest.approx(0.02, abs=1e-3 * rate["std_error"])
    assert rate["std_error"] == pytest.approx(np.sqrt(0.02 * 0.98 / 2000), rel=1e-4)
    assert (rho["estimate"], rho["lower"], rho["p_value"]) == (0, 0, 1)
    assert np.isnan(rho["std_error"]) and rho["upper"] > 0


def test_repeated_rows_are_added_and_announced():
    half = one_rating([4, 19, 7, 2])
    with pytest.warns(DataWarning, match="were added"):
        twice = fit_defaults(pd.concat([half, half.assign(rating="b")], ignore_index=True))
    assert twice.parameters.equals(fit_defaults(one_rating([8, 38, 14, 4], 1000)).parameters)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (one_rating([4, 501, 7]), {}, "defaults must be at most obligors; got 501 of 500 in row"),
        (one_rating([4, -1, 7]), {}, "whole number"),
        (one_rating([4, 0.02, 7]), {}, "whole number"),
        (one_rating([4, None, 7]), {}, "a blank"),
        (one_rating([4, 7]), {}, "at least 3 years"),
        (one_rating([0, 0, 0]), {}, "no defaults"),
        (one_rating([500] * 3), {}, "no survivors"),
        (one_rating([4, 9, 7]).assign(infecting="maybe"), {}, "infecting must be yes or no"),
        (one_rating([4, 9, 7]).drop(columns="obligors"), {}, "obligors"),
        (one_rating([4, 9, 7]), {"contagion": True}, "needs a year in which an infector defaults"),
        (one_rating([4, 9, 7]), {"confidence": 95}, "confidence must be"),
    ],
)
def test_bad_counts_are_errors(counts, options, message):
    with pytest.raises(InputError, match=message):
        fit_defaults(counts, **options)


def test_all_or_nothing_years_have_no_finite_correlation():
    with pytest.raises(ConvergenceError, match="did not converge"):
        fit_defaults(one_rating([0, 500, 0, 0, 500]))


def test_infected_firms_that_all_follow_have_no_finite_factor():
    infectors = one_rating([1, 0, 1, 0, 0], 10).assign(infecting="yes")
    infected = one_rating([40, 2, 40, 1, 2], 40).assign(infecting="no")
    with pytest.raises(ConvergenceError, match="contagion factor"):
        fit_defaults(pd.concat([infectors, infected], ignore_index=True))


def test_running_out_of_iterations_is_not_convergence(monkeypatch):
    monkeypatch.setattr("bncredit.rivals._likelihood.MAX_ITERATIONS", 2)
    with pytest.raises(ConvergenceError, match="did not converge"):
        fit_defaults(COUNTS)


def test_a_portfolio_takes_each_ratings_fit_and_the_refit_its_own(fit):
    book = pd.DataFrame({"issuer": list("PQRST"), "exposure": [9, 4, 3, 2, 1], "lgd": 1, "pd": 0.5})
    ratings = ["A+", "b", "B2", "A", "B"]
    with pytest.warns(DataWarning, match="own pd gave way"):
        run = fit.simulate(book.assign(rating=ratings), scenarios=50_000, levels=[0.9]).simulation
    for model, source in (("standard", fit), ("fit-without-contagion", fit.without_contagion)):
        rows = rates(run, model)
        gaps = rows["probability"].to_numpy() - source.pds[list("ABBAB")].to_numpy()
        assert (np.abs(gaps) < 4 * rows["std_error"]).all()
    with pytest.raises(InputError, match="one of the fitted A, B; got CCC for P"):
        fit.simulate(book.assign(rating=["CCC", *ratings[1:]]))


def test_the_plot_has_each_ratings_observed_rates(fit):
    sums = COUNTS.query("rating == 'B'").groupby("year")[["defaults", "obligors"]].sum()
    observed, fitted = (line.get_ydata() for line in fit.plot().axes[1].lines)
    assert observed == pytest.approx((sums["defaults"] / sums["obligors"]).to_numpy())
    assert fitted == pytest.approx(observed, abs=0.02)
