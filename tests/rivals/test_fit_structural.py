import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from bncredit import read_spreads, workers
from bncredit._core.normal import bivariate_normal_cdf
from bncredit.datasets import synthetic_pd_history
from bncredit.errors import ConvergenceError, DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses import Structural, fit_structural, implied_pds, simulate
from bncredit.rivals._structural_weights import Efficient

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.ReliabilityWarning")

DATA = synthetic_pd_history(8, 4, days=500)
# The parents of these two matter enough to be measured. Child 5 keeps only 3% of its own.
STRONG = DATA.weights.query("issuer in ['Child 4', 'Child 5']").reset_index(drop=True)
HISTORY = DATA.history[["Parent 1", "Parent 2", "Other 1", "Other 2", "Child 4", "Child 5"]]
SHORT, PAIR = HISTORY.iloc[:60, :5], STRONG.head(2)


def quick(history=SHORT, parents=PAIR, **options):
    return fit_structural(history, parents, **({"correlation": 0.3, "replicates": 0} | options))


@pytest.mark.parametrize("criterion", ["efficient", "published"])
def test_strong_weights_are_recovered_even_in_a_narrow_valley(criterion):
    fit = quick(HISTORY, STRONG, criterion=criterion)
    assert fit.weights["weight"].to_numpy() == pytest.approx(STRONG["weight"], abs=0.03)


def test_the_published_criterion_is_equation_12_and_is_at_its_minimum():
    values = -ndtri(SHORT.iloc[:, :4].to_numpy())

    def loss(weights):
        own = 1 - weights.sum()
        spread = np.sqrt(0.3 + 0.7 * (own**2 + weights @ weights))

        def gap(y, inherited, target):
            a, b = -y, -(own * y + inherited) / spread
            both = bivariate_normal_cdf(a, b, (0.3 + 0.7 * own) / spread)
            return ndtr(a) + ndtr(b) - both - target

        days = zip(values[:, :2] @ weights, SHORT["Child 4"], strict=True)
        inferred = [brentq(gap, 0, 100, args=day) for day in days]
        sample = np.corrcoef(np.diff(np.column_stack([inferred, values]), axis=0).T)[0, 1:]
        return np.sqrt(np.mean((sample - 0.3) ** 2))

    fit = quick(criterion="published")
    best, child = fit.weights["weight"].to_numpy(), fit.children.iloc[0]
    assert child["miss"] == pytest.approx(loss(best), rel=1e-5)
    assert child["miss_without"] == pytest.approx(loss(np.zeros(2)), rel=1e-5)
    assert child["miss"] < min(loss(best * shrink) for shrink in ([0.99, 1], [1, 0.98], 0.99))


def test_the_forecast_is_the_regression_on_the_changes_that_a_day_has():
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.2, 0.6, (6, 2))
    sigma = loadings @ loadings.T
    np.fill_diagonal(sigma, 1)
    others = rng.standard_normal((40, 5))
    others[:, 1:][rng.random((40, 4)) < 0.3] = np.nan
    found = Efficient.of(others, sigma[5, :5], np.linalg.inv(sigma[:5, :5]), np.array([0]))
    standard = (others - np.nanmean(others, axis=0)) / np.nanstd(others, axis=0)
    for day, forecast in zip(standard, found.forecast, strict=True):
        at = np.flatnonzero(np.isfinite(day))
        assert forecast == pytest.approx(
            sigma[5, at] @ np.linalg.solve(sigma[np.ix_(at, at)], day[at])
        )


@pytest.mark.slow
def test_a_small_study_has_equal_means_and_the_true_tail_only_with_weights():
    data = synthetic_pd_history(20, 40, seed=1)
    mechanisms = {
        "true": Structural(data.weights),
        "fitted": Structural(quick(data.history, data.weights).weights),
    }
    portfolio = data.portfolio.drop(range(2, 40)).assign(beta=0.3)
    run = simulate(portfolio, None, mechanisms, scenarios=300_000, levels=[0.999])
    means = run.risk.query("measure == 'mean'")
    assert ((means["value"] - 17).abs() < 4 * means["std_error"]).all()
    true = run.value("true", "es", 0.999)
    assert run.value("standard", "es", 0.999) < 0.8 * true
    assert run.value("fitted", "es", 0.999) == pytest.approx(true, rel=0.1)


def test_the_bootstrap_tells_a_child_from_a_stranger_on_any_workers():
    parents = pd.concat([PAIR, pd.DataFrame({"issuer": ["Other 1"], "parent": "Parent 1"})])
    options = {"history": HISTORY.iloc[:250, :5], "parents": parents, "replicates": 50}
    with workers(1):
        fit = quick(**options)
    with workers(2):
        assert quick(**options).weights.equals(fit.weights)
    assert fit.children.at["Child 4", "p_value"] < 0.05 < fit.children.at["Other 1", "p_value"]
    lower, upper = fit.weights["lower"], fit.weights["upper"]
    assert pd.Series([*PAIR["weight"], 0]).between(lower, upper).all() and lower[0] > 0.3
    assert len(fit.plot().axes[0].get_yticklabels()) == 3


def test_missing_days_are_skipped():
    holes = np.random.default_rng(0).random(HISTORY.shape) < 0.05
    fit = quick(HISTORY.mask(holes), STRONG)
    assert fit.children.at["Child 4", "changes"] == (~holes[:, [0, 1, 4]].any(axis=1)).sum() - 1
    assert fit.weights["weight"].to_numpy() == pytest.approx(STRONG["weight"], abs=0.05)


def test_a_number_a_matrix_and_a_factor_model_of_one_correlation_agree():
    names, expected = SHORT.columns, quick().weights["weight"].to_numpy()
    matrix = pd.DataFrame(0.3 + 0.7 * np.eye(5), names, names)
    model = FactorModel.from_beta(pd.Series(0.3, names[::-1]))
    for options in ({"correlation": matrix}, {"correlation": None, "factor_model": model}):
        fit = quick(**options)
        assert fit.weights["weight"].to_numpy() == pytest.approx(expected, abs=1e-4)
        with pytest.warns(DataWarning, match="Parent 1, Parent 2 is not in the portfolio"):
            run = fit.simulate(DATA.portfolio.query("issuer == 'Child 4'"), scenarios=100)
        latest = SHORT["Parent 1"].iloc[-1]
        assert run.simulation.portfolio.issuers.at["Parent 1", "pd"] == latest


def test_without_a_correlation_the_parentless_mean_stands_in():
    with pytest.warns(DataWarning, match="no asset correlation was given"):
        fit = quick(correlation=None)
    pairs = np.corrcoef(np.diff(ndtri(SHORT.iloc[:, :4]), axis=0).T)[np.triu_indices(4, 1)]
    assert fit.correlation == pytest.approx(pairs.mean())


def test_a_child_that_no_weights_explain_is_announced():
    history = HISTORY.iloc[:, :5].assign(**{"Child 4": 5e-5 / HISTORY["Parent 1"]})
    with pytest.warns(ReliabilityWarning, match="no weights explain the correlations of Child 4"):
        quick(history.clip(upper=0.9), PAIR.head(1))


def test_learned_arcs_become_two_levels_strongest_first_or_from_the_sources():
    arcs = pd.DataFrame(
        [("Child 4", "Parent 1", 0.9), ("Parent 1", "Other 1", 0.6), ("Child 4", "Other 2", 0.7)],
        columns=["from", "to", "strength"],
    )
    with pytest.warns(DataWarning, match="left out: Parent 1 -> Other 1"):
        assert quick(parents=arcs).weights["parent"].tolist() == ["Child 4"] * 2
    turned = quick(parents=arcs, sources="parent 1").weights
    assert set(turned["issuer"]) == {"Child 4", "Other 1"} and set(turned["parent"]) == {"Parent 1"}


def test_implied_pds_follow_the_credit_triangle():
    spreads = pd.DataFrame({"A": np.linspace(60, 120, 60), "B": np.linspace(900, 600, 60)})
    found = implied_pds(spreads.set_axis(SHORT.index), horizon=2)
    assert found.to_numpy() == pytest.approx(1 - np.exp(-2 * spreads.to_numpy() / 6000))


def test_spreads_are_cleaned_as_asked_and_give_the_fit_of_their_pds():
    spreads = -6000 * np.log1p(-SHORT)
    found = quick(read_spreads(spreads)).weights["weight"].to_numpy()
    assert found == pytest.approx(quick().weights["weight"], abs=1e-4)
    spreads.iloc[30:32, 4] = np.nan
    with pytest.warns(DataWarning):
        filled, left = (quick(read_spreads(spreads), max_gap=gap) for gap in (2, 1))
    assert (filled.children["changes"].item(), left.children["changes"].item()) == (59, 57)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": SHORT * 10_000}, "a PD must be above 0 and below 1.*from-spreads"),
        ({"history": SHORT.head(15)}, "must have 20 changes"),
        ({"history": SHORT.assign(**{"Parent 1": 0.01})}, "must move too"),
        ({"parents": PAIR.assign(issuer="Parent 1")}, "a parent cannot have parents"),
        ({"correlation": 1.5}, "correlation must be"),
        ({"correlation": SHORT.iloc[:, :3].corr()}, "must cover every issuer"),
        ({"criterion": "best"}, "efficient, published"),
        ({"max_gap": 2}, "takes no max_gap"),
        ({"replicates": 5}, "0 or at least 20"),
        ({"sources": "Nobody"}, "unknown source"),
    ],
)
def test_bad_input_is_an_error(options, message):
    with pytest.raises(InputError, match=message):
        quick(**options)


def test_running_out_of_evaluations_is_not_convergence(monkeypatch):
    monkeypatch.setattr("bncredit.rivals._structural_weights.MAX_EVALUATIONS", 1)
    with pytest.raises(ConvergenceError, match="weights of Child 4 did not converge"):
        quick()
