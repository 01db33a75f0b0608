import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from bncredit._core.tasks import workers
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.factors import FactorModel
from bncredit.losses import TwoThreshold, _kernels, _thinning, risk_table, simulate
from tests.losses import plain

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


class Rule:
    """A mechanism from a function of the model and the block."""

    def __init__(self, function, preserves_pd=False):
        self.function, self.preserves_pd = function, preserves_pd

    def calibrate(self, model):
        return lambda block: self.function(model, block)


def pool(names, **columns):
    columns = {"exposure": 1.0, "lgd": 1.0, "pd": 0.01, "beta": 0.2, **columns}
    return pd.DataFrame({"issuer": [f"N{number}" for number in range(names)], **columns})


def test_tables_and_hazard_bound_against_scipy():
    probits = np.linspace(-6, 8.9, 4001)
    hazards = -special.log_ndtr(-probits)
    for table, exact in ((_kernels.CDF, special.ndtr(probits)), (_kernels.HAZARD, hazards)):
        assert [_kernels.look_up.py_func(table, t) for t in probits] == pytest.approx(
            exact, rel=2e-8, abs=0
        )
    probits = np.linspace(-9, 9, 4001)
    bounds = np.array([_thinning.hazard_bound.py_func(np.float32(t)) for t in probits])
    assert (bounds > -special.log_ndtr(-probits - 2e-4)).all()


def test_the_kernels_exponentials():
    chances = np.concatenate(
        [np.geomspace(2.0**-53, 0.5, 500), 1 - np.geomspace(2.0**-53, 0.5, 500)]
    )
    found = [_thinning.minus_log.py_func(chance) for chance in chances]
    assert found == pytest.approx(-np.log(chances), rel=1e-13, abs=0)


@pytest.mark.parametrize(("names", "pd_", "beta"), [(300, 0.01, 0.2), (25, 0.4, 0.7)])
def test_finite_pool_vasicek_distribution(names, pd_, beta):
    result = simulate(pool(names, pd=pd_, beta=beta), scenarios=200_000, keep_losses=True)
    z = np.linspace(-8, 8, 801)
    chance = stats.norm.cdf((stats.norm.ppf(pd_) - np.sqrt(beta) * z) / np.sqrt(1 - beta))
    exact = stats.binom.pmf(np.arange(names + 1)[:, None], names, chance) @ stats.norm.pdf(z)
    counts = np.bincount(result.losses["standard"].astype(int), minlength=names + 1)
    assert plain.chi_square_p(counts, exact) > 0.001


@pytest.mark.parametrize(("dof", "correlated"), [(None, False), (None, True), (4, True)])
def test_matches_a_plain_simulation_and_keeps_every_pd(dof, correlated):
    table, model = plain.mixed_book(correlated=correlated)
    result = simulate(table, model, scenarios=200_000, dof=dof, keep_losses=True)
    for name, calibration in (("standard", None), ("contagion", result.calibration)):
        expected = plain.plain_losses(table, model, 40_000, calibration, dof)
        assert stats.ks_2samp(result.losses[name].round(6), expected.round(6)).pvalue > 0.001
    rates = result.default_rates
    assert ((rates["probability"] - rates["pd"]).abs() < 4.2 * rates["std_error"]).all()
    linked = result.calibration.merge(rates, on=["model", "issuer"])
    missed = (linked["conditional"] - linked["gamma_used"]).abs()
    assert len(linked) > 40 and (missed < 4 * linked["conditional_std_error"]).all()


@pytest.mark.parametrize("factors", [1, 4, 13])
def test_every_issuer_has_its_exact_pd_given_the_factors(factors):
    rng = np.random.default_rng(factors)
    table = pool(400, pd=10 ** rng.uniform(-2.5, -0.1, 400))
    loadings = rng.normal(size=(400, factors))
    loadings *= np.sqrt(rng.uniform(0, 0.9, 400) / (loadings**2).sum(axis=1))[:, None]
    model = FactorModel.from_loadings(pd.DataFrame(loadings, table["issuer"]))
    point, count = rng.normal(size=factors) * 1.5, 20_000
    result = simulate(
        table, model, scenarios=count, factor_draws=lambda _, n: np.tile(point, (n, 1))
    )
    noise = np.sqrt(1 - (loadings**2).sum(axis=1))
    exact = stats.norm.cdf((stats.norm.ppf(table["pd"]) - loadings @ point) / noise)
    seen = np.rint(result.default_rates["probability"] * count)
    tails = stats.binom.cdf(seen, count, exact), stats.binom.sf(seen - 1, count, exact)
    assert np.minimum(*tails).min() > 1e-5


@pytest.mark.parametrize("options", [{}, {"dof": 5, "importance_sampling": True}])
def test_dense_and_sparse_paths_give_the_same_losses(options):
    class Dense:
        def calibrate(self, model):
            rule = TwoThreshold().calibrate(model)
            return lambda block: rule(block)

    mechanisms = {
        "sparse": TwoThreshold(),
        "dense": Dense(),
        "latent": Rule(lambda model, block: block.latent < model.thresholds),
    }
    book = plain.mixed_book(30, 3)
    losses = simulate(*book, mechanisms, scenarios=40_000, keep_losses=True, **options).losses
    assert losses["sparse"].equals(losses["dense"]) and losses["latent"].equals(losses["standard"])
    assert not losses["sparse"].equals(losses["standard"])


def test_latent_values_have_the_models_law():
    table, model = plain.mixed_book(8, 3)
    seen = []

    def record(_, block):
        seen.append(np.column_stack([block.latent, block.noise, block.factors]))
        return block.defaults

    with workers(1):
        simulate(table.assign(pd=0.3), model, {"spy": Rule(record)}, scenarios=50_000)
    values = np.concatenate(seen)
    assert min(stats.kstest(column, "norm").pvalue for column in values.T) > 1e-4
    assert np.corrcoef(values[:, :8].T) == pytest.approx(model.correlation().values, abs=0.02)
    assert np.corrcoef(values[:, 8:].T) == pytest.approx(np.eye(11), abs=0.02)


def test_a_models_result_depends_on_the_seed_alone():
    book, options = plain.mixed_book(), {"scenarios": 600_001, "seed": 3}
    with workers(1):
        one = simulate(*book, **options)
    with workers(2):
        two = simulate(*book, **options)
    assert one.risk.equals(two.risk) and one.default_rates.equals(two.default_rates)
    alone = simulate(*book, {}, **options)
    assert alone.risk["value"].tolist() == pytest.approx(one.risk["value"][:9].tolist(), rel=1e-12)
    assert not alone.risk.equals(simulate(*book, {}, scenarios=600_001, seed=4).risk)


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_streaming_only_the_tail_loses_nothing(importance_sampling):
    result = simulate(
        *plain.mixed_book(),
        {},
        scenarios=400_000,
        keep_losses=True,
        importance_sampling=importance_sampling,
    )
    losses, tail = result.losses["standard"], result.tail("standard")
    assert len(tail) < losses.nunique() / 1.2
    assert tail.iloc[0] == pytest.approx(np.average(losses > tail.index[0], weights=result.weights))
    whole = risk_table(losses, weights=result.weights)
    pd.testing.assert_frame_equal(result.risk.drop(columns="model"), whole, rtol=1e-8)
    capital = result.capital.set_index("level").loc[0.999]
    assert capital["std"] ** 2 == pytest.approx(np.cov(losses, aweights=result.weights, ddof=0))
    assert capital["capital"] == whole["value"][3] - result.value("standard", "mean")


def test_a_low_level_keeps_the_whole_distribution():
    options = {"scenarios": 400_000, "levels": [1e-5, 0.5], "keep_losses": True}
    result = simulate(*plain.mixed_book(), {}, **options)
    whole = risk_table(result.losses["standard"], options["levels"])
    pd.testing.assert_frame_equal(result.risk.drop(columns="model"), whole, rtol=1e-8)


def test_student_t_joint_default_probability():
    result = simulate(pool(2, pd=0.02, beta=0.3), scenarios=400_000, dof=3)
    limit = stats.t.ppf(0.02, 3)

    def second_given(x):
        return stats.t.cdf((limit - 0.3 * x) / np.sqrt((3 + x * x) * 0.91 / 4), 4)

    exact = integrate.quad(lambda x: stats.t.pdf(x, 3) * second_given(x), -np.inf, limit)[0]
    assert result.tail("standard")[1.0] == pytest.approx(exact, abs=4 * np.sqrt(exact / 400_000))


@pytest.mark.parametrize(("lgd", "concentration"), [(0.45, 3), (0.7, 0.8), (0.1, 60)])
def test_random_lgd_is_beta_distributed(lgd, concentration):
    book = pool(1, pd=1.0, lgd=lgd)
    options = {"scenarios": 30_000, "keep_losses": True}
    losses = simulate(book, lgd_concentration=concentration, **options).losses["standard"]
    law = stats.beta(lgd * concentration, (1 - lgd) * concentration)
    assert stats.kstest(losses, law.cdf).pvalue > 0.001
    by_column = simulate(book.assign(lgd_std=law.std()), lgd_concentration=9, **options)
    assert by_column.losses["standard"].tolist() == pytest.approx(losses.tolist())


@pytest.mark.parametrize(
    ("exposure", "lgd", "var"),
    [
        ([100], [0.5], 90.4),
        ([25] * 4, [0.498, 0.499, 0.501, 0.502], 90.4),
        ([100, -100], [0.5, 0.501], 0),
    ],
)
def test_splitting_keeps_the_var_and_hedging_removes_it(exposure, lgd, var):
    terms = {"issuer": "Alder", "lgd_std": 0.25, "pd": 0.02, "beta": 0.2}
    result = simulate(pd.DataFrame({"exposure": exposure, "lgd": lgd} | terms))
    assert result.value("standard", "var", 0.999) == pytest.approx(var, abs=0.7)


@pytest.mark.parametrize("concentration", [0.002, 0.3, 4, 5000])
def test_an_issuers_positions_lose_one_quantile_of_their_laws(concentration):
    exposure, lgd = np.array([30, 50, 20]), np.array([0.1, 0.45, 0.8])
    book = pd.DataFrame({"issuer": "A", "exposure": exposure, "lgd": lgd, "pd": 1.0, "beta": 0.2})
    book.loc[3] = "Never", 1e3, 0.5, 0.0, 0.2
    options = {"scenarios": 20_000, "keep_losses": True, "lgd_concentration": concentration}
    losses = simulate(book, **options).losses["standard"]
    levels = np.array([0.03, 0.15, 0.35, 0.7, 0.85, 0.97])
    laws = stats.beta(lgd * concentration, (1 - lgd) * concentration)
    low, high = (laws.ppf(levels[:, None] + slack) @ exposure for slack in (-0.014, 0.014))
    found = np.quantile(losses, levels)  # 0.014 is four standard errors of a level
    assert (low - 1e-9 <= found).all() and (found <= high + 1e-9).all()


def test_two_issuers_recover_independently():
    book = pd.concat([pool(2, pd=1.0, lgd=0.5), pool(2, pd=1.0, lgd=0.501)])
    losses = simulate(book, scenarios=20_000, keep_losses=True, lgd_concentration=3).losses
    assert losses["standard"].std() == pytest.approx(2 * 0.25 * 2**0.5, rel=0.02)


def test_a_short_hedges_a_long_even_with_random_lgd():
    book = pd.concat([pool(3, lgd=0.5, pd=0.2), pool(3, lgd=0.5, pd=0.2, exposure=-1.0)])
    result = simulate(book, scenarios=2000, lgd_concentration=2)
    assert (result.risk["value"] == 0).all()


@pytest.mark.parametrize("options", [{}, {"dof": 3}, {"importance_sampling": True}])
def test_pds_of_zero_and_one(options):
    book = pool(5, pd=[0, 1, 0.1, 0.1, 0], gamma=[None, None, 0.5, 0.5, 0.5])
    book["sovereign"] = [None, None, "N0", "N1", "N2"]
    with pytest.warns(DataWarning, match="N0 has a pd of 0"):
        result = simulate(book, scenarios=30_000, **options)
    rates = result.default_rates["probability"].to_numpy().reshape(2, 5)
    assert rates[:, [0, 1, 4]] == pytest.approx(np.array([[0, 1, 0]] * 2), abs=1e-12)
    assert rates[:, 2:4] == pytest.approx(0.1, abs=0.015)
    assert (simulate(pool(2, pd=0.0), scenarios=10, **options).risk["value"] == 0).all()


def test_without_beta_the_basel_correlation_stands_in():
    seen = []
    spy = Rule(lambda model, block: seen.append(model.loadings) or block.defaults)
    book = pool(2, pd=[0.0003, 0.01]).drop(columns="beta")
    with pytest.warns(DataWarning, match="no beta for any issuer.*Basel"):
        simulate(book, None, {"spy": spy}, scenarios=10)
    assert seen[0].ravel() ** 2 == pytest.approx([0.2382, 0.1928], abs=1e-4)


def test_a_false_claim_to_preserve_pds_is_named():
    shifted = Rule(lambda model, block: block.latent < model.thresholds + [0, 0.5], True)
    with pytest.warns(ReliabilityWarning, match="'own' claims to preserve PDs.* for N1$"):
        simulate(pool(2), None, {"own": shifted}, scenarios=20_000, levels=[0.99])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": 0}, "scenarios must be a whole number"),
        ({"scenarios": 10**12}, "scenarios must be at most"),
        ({"levels": [99.9]}, "level must be above 0 and below 1; got 99.9"),
        ({"dof": 0}, "dof must be at least 1"),
        ({"lgd_concentration": -1}, "lgd_concentration must be above 0"),
        ({"factor_model": FactorModel.from_beta({"N0": 0.1})}, "unknown issuer in the factor"),
        ({"mechanisms": [TwoThreshold()]}, "mechanisms must be a dict"),
        ({"mechanisms": {"a": TwoThreshold}}, "must be an object with a calibrate"),
        ({"mechanisms": {"standard": TwoThreshold(0.5)}}, "use another name"),
        ({"mechanisms": {"a": TwoThreshold()}}, "no gamma column"),
        ({"mechanisms": {"a": Rule(lambda _, block: block.latent)}}, "must return booleans"),
        ({"factor_draws": lambda _, n: np.zeros((n, 3))}, r"must return shape \(10, 1\)"),
        ({"factor_draws": lambda _, n: np.full((n, 1), np.nan)}, "got nan"),
        ({"factor_draws": print, "importance_sampling": True}, "draws its own factors"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        simulate(pool(2), **{"scenarios": 10, **options})
