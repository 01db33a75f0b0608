import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm

from bncredit import workers
from bncredit._core.seeds import stream
from bncredit.datasets import synthetic_banks
from bncredit.errors import AdjustmentWarning, InputError
from bncredit.interbank import PDModel, read_banking_system, two_bank_chain
from tests.interbank.plain import plain_losses, small_system

CHAIN = {1.1: [0.008983, 0.008880, 0.008103], 3: [0.000807, 0.001124, 0.003512]}
CORRELATIONS = (0.1, 0.5, 0.9)


@pytest.fixture(scope="module")
def system():
    """Frail enough that most scenarios have a cascade."""
    banks, _ = synthetic_banks(5)
    banks = banks.assign(pd=banks["pd"] * 40, lgd=[0.3, 0.4, 0.5, 0.6, 0.7])
    return read_banking_system(banks, networks=3)


def both_default(capital, correlation, **options):
    terms = {"assets": 200, "capital": capital, "pd": 0.001, "impact": 1} | options
    return two_bank_chain(correlation=correlation, **terms).loc[7, "both"]


@pytest.mark.parametrize("capital", CHAIN)
def test_the_chain_gives_the_reference_values(capital):
    found = [both_default(capital, rho) for rho in CORRELATIONS]
    assert found == pytest.approx(CHAIN[capital], abs=5e-7)


@pytest.mark.parametrize(("capital", "sign"), [(1.1, -1), (3, 1)])
def test_two_simulated_banks_follow_the_chain_in_both_regimes(capital, sign):
    system, count, found = small_system([[0, 2], [2, 0]], capital), 500_000, []
    for rho, exact in zip(CORRELATIONS, CHAIN[capital], strict=True):
        losses = PDModel(system, correlation=rho, scenarios=count).losses()
        found.append((losses["contagion"] > 150).mean())
        assert found[-1] == pytest.approx(exact, abs=3.5 * np.sqrt(exact / count))
    assert sign * (found[-1] - found[0]) > 0


@pytest.mark.parametrize(("update", "capital"), [("linear", 3), ("linear", 1), ("merton", 1)])
def test_yearly_default_probabilities_follow_the_chain(update, capital):
    system = small_system([[0, 2], [2, 0]], capital, pd_=0.05)
    found = PDModel(system, update=update, correlation=-0.3).default_probabilities()
    chain = two_bank_chain(
        assets=200, capital=capital, pd=0.05, impact=1, correlation=-0.3, update=update
    )
    assert found.mean().to_numpy() == pytest.approx(chain["both"] + chain["one"] / 2, abs=0.005)


@pytest.mark.parametrize("update", ["merton", "linear"])
def test_every_measure_equals_the_plain_recursion_on_the_same_draws(system, update):
    model = PDModel(system, years=4, update=update, discount_rate=0.03, scenarios=90, seed=4)
    latent = stream(4, 0, 0).standard_normal((90, 4, 5)) @ sqrtm(0.5 + 0.5 * np.eye(5))
    pds = system.banks["pd"].to_numpy()

    def plain(**options):
        return plain_losses(system, latent, update, 0.03, **options)

    base, losses = plain(), model.losses()
    assert losses["contagion"].to_numpy() == pytest.approx(base)
    assert losses["contagion"].mean() > 1.05 * losses["standard"].mean()

    costs = np.array([plain(forced=bank) - plain(immune=bank) for bank in range(5)])
    rank = model.pd_rank().loc[system.banks.index]
    assert rank["pd_rank"].to_numpy() == pytest.approx(pds * costs.mean(axis=1))
    assert rank["std_error"].to_numpy() == pytest.approx(pds * costs.std(axis=1, ddof=1) / 90**0.5)

    extra = plain(pds=pds + [0, 0.2, 0, 0, 0]) - base
    assert model.pd_impact({"bank 2": 0.2}).value == pytest.approx(extra.mean())

    impacts = [(plain(pds=pds * (1 + x / 100)) - base).mean() for x in (50, 100)]
    slope = np.linalg.lstsq([[50], [100]], impacts, rcond=None)[0][0]
    assert model.pd_beta([50, 100]).value == pytest.approx(slope)


def test_without_contagion_the_mean_is_a_discounted_geometric_sum(system):
    losses = PDModel(system, discount_rate=0.05, scenarios=50_000).losses()["standard"]
    banks = system.banks
    chance = sum(banks["pd"] * (1 - banks["pd"]) ** (t - 1) / 1.05**t for t in range(1, 8))
    exact = (banks["assets"] * banks["lgd"] * chance).sum()
    assert losses.mean() == pytest.approx(exact, abs=3 * losses.sem())


@pytest.mark.parametrize("update", ["merton", "linear"])
def test_pds_of_0_and_1_give_a_domino_a_year(update):
    system = small_system([[0, 0, 0], [20, 0, 0], [0, 20, 0]], 10, pd_=[1, 0, 0])
    model = PDModel(system, years=3, update=update, scenarios=50)
    assert model.default_probabilities().to_numpy().tolist() == [[1, 1, 1], [0, 1, 1], [0, 0, 1]]
    assert (model.losses()["contagion"] == 100 + 95 + 95).all()
    with pytest.warns(AdjustmentWarning, match="stops the raised pd at 1 for A"):
        assert model.pd_beta().value == 0


def test_common_random_numbers_make_no_stress_exactly_nothing(system):
    impact = PDModel(system, scenarios=1000).pd_impact(0.0)
    assert (impact.value, impact.std_error) == (0, 0)


def test_scenarios_take_the_networks_in_turn(system):
    losses = PDModel(system, scenarios=300).losses(each_network=True)
    assert losses["contagion"][1::3].equals(losses["sparse-2"][1::3])
    assert not losses["contagion"].equals(losses["sparse-2"])


def test_results_do_not_depend_on_the_workers(system):
    model = PDModel(system, scenarios=20_000, seed=np.random.default_rng(1))
    with workers(1):
        serial = model.pd_rank()
    with workers(3):
        assert model.pd_rank().equals(serial)


def test_a_correlation_matrix_is_matched_by_name():
    system = small_system(np.zeros((3, 3)), 10, assets=[100, 200, 400], pd_=0.2)
    names = ["C", "B", "A"]
    matrix = pd.DataFrame([[1, 1, 0], [1, 1, 0], [0, 0, 1]], names, names)
    losses = PDModel(system, years=1, correlation=matrix, scenarios=2000).losses()
    assert set(losses["contagion"]) == {0, 50, 300, 350}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": -0.6}, "correlation must be at least -0.5"),
        (
            {"correlation": pd.DataFrame(1.9 * np.eye(3) - 0.9, list("ABC"), list("ABC"))},
            "semi-definite",
        ),
        ({"correlation": pd.DataFrame(np.tri(3), list("ABC"), list("ABC"))}, "symmetric"),
        ({"update": "cubic"}, "merton, linear"),
        ({"years": 0}, "years must be"),
        ({"discount_rate": 3}, "discount_rate must be"),
    ],
)
def test_bad_settings_are_errors(options, message):
    with pytest.raises(InputError, match=message):
        PDModel(small_system(np.zeros((3, 3)), 10), **options)


def test_an_infeasible_stress_is_an_error(system):
    with pytest.raises(InputError, match="between 0 and 1; got .* for Bank 1"):
        PDModel(system).pd_impact({"Bank 1": 1})
    with pytest.raises(InputError, match="unknown bank"):
        PDModel(system).pd_impact({"Nobody": 0.1})
