import numpy as np
import pytest
from scipy import stats

from bncredit.errors import InputError, ReliabilityWarning
from bncredit.losses import expected_shortfall, risk_table, value_at_risk
from bncredit.losses._measures import Distribution
from tests.losses import plain


def test_the_mass_at_var_counts_in_part():
    losses = [0] * 90 + [10] * 8 + [50] * 2
    assert value_at_risk(losses, 0.95) == 10
    assert expected_shortfall(losses, 0.95) == pytest.approx((3 * 10 + 2 * 50) / 5)
    assert [value_at_risk(losses, level) for level in (0.9, 0.98, 0.981)] == [0, 10, 50]
    assert expected_shortfall([50, 0, 10, 99], 0.95, weights=[2, 90, 8, 0]) == pytest.approx(26)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99, 0.999])
def test_against_numpy_and_the_mean_of_upper_quantiles(level):
    rng = np.random.default_rng(0)
    losses, weights = np.sort(rng.normal(size=3001).round(1)), rng.random(3001)
    assert value_at_risk(losses, level) == np.quantile(losses, level, method="inverted_cdf")
    var, es = plain.plain_measures(losses, weights / weights.sum(), level)
    assert value_at_risk(losses, level, weights=weights) == var
    assert expected_shortfall(losses, level, weights=weights) == pytest.approx(es)


def test_errors_match_the_asymptotic_formulas_for_a_normal():
    count, level = 1_000_000, 0.99
    table = risk_table(np.random.default_rng(0).normal(size=count), [level]).set_index("measure")
    q = stats.norm.ppf(level)
    excess = stats.norm.pdf(q) - q * (1 - level)
    square = (1 + q * q) * (1 - level) - q * stats.norm.pdf(q)
    deviations = [1, np.sqrt(level * (1 - level)) / stats.norm.pdf(q)]
    deviations.append(np.sqrt(square - excess**2) / (1 - level))
    assert (table["std_error"] * np.sqrt(count)).tolist() == pytest.approx(deviations, rel=0.12)


@pytest.mark.parametrize("beyond", [0.0005, 0.00085, 0.00099, 0.00101, 0.0012])
def test_var_intervals_cover_on_a_lumpy_distribution(beyond):
    """P(loss > 1) is close to 0.001, so the estimate jumps between 1 and 2 from run to run."""
    rng, values = np.random.default_rng(1), np.arange(4.0)
    probabilities = np.array([0.99, 0.01 - beyond, beyond - 0.0002, 0.0002])
    exact, covered = plain.plain_measures(values, probabilities, 0.999)[0], 0
    for counts in rng.multinomial(100_000, probabilities, 400).astype(float):
        value, error, lower, upper = Distribution(values, counts, counts, np.zeros(4)).var(0.999)
        covered += lower <= exact <= upper and abs(value - exact) <= 1.96 * error
    assert covered >= 0.95 * 400


@pytest.mark.parametrize("beyond", [0.0007, 0.0009, 0.001, 0.0011])
def test_es_intervals_cover_when_var_may_lie_on_either_lump(beyond):
    rng, values = np.random.default_rng(2), np.arange(4.0)
    probabilities = np.array([0.99, 0.01 - beyond, 0.7 * beyond, 0.3 * beyond])
    exact, covered = plain.plain_measures(values, probabilities, 0.999)[1], 0
    for counts in rng.multinomial(100_000, probabilities, 1000).astype(float):
        value, error = Distribution(values, counts, counts, np.zeros(4)).es(0.999)
        covered += abs(value - exact) <= 1.96 * error
    assert 920 <= covered <= 990


def test_a_thin_tail_is_flagged():
    with pytest.warns(ReliabilityWarning, match="beyond the 99.9% level"):
        table = risk_table(np.arange(5000), [0.99, 0.999, 0.9999])
    assert (table["std_error"] > 0).all()


@pytest.mark.parametrize(
    ("losses", "weights", "message"),
    [
        ([], None, "not empty"),
        ([[1, 2]], None, "one-dimensional"),
        ([1, np.nan], None, "finite; got nan"),
        (["a"], None, "must be numbers"),
        ([1, 2], [1], "one for each of 2"),
        ([1, 2], [1, -1], "at least 0"),
        ([1, 2], [0, 0], "not all 0"),
    ],
)
def test_bad_samples(losses, weights, message):
    with pytest.raises(InputError, match=message):
        value_at_risk(losses, 0.9, weights=weights)
