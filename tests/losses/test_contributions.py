import numpy as np
import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.losses import read_portfolio, simulate
from tests.losses import plain

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


@pytest.mark.parametrize("options", [{}, {"importance_sampling": True, "lgd_concentration": 3}])
def test_every_grouping_adds_up_to_es(options):
    result = simulate(*plain.mixed_book(), scenarios=50_000, **options)
    parts = result.contributions(0.995)
    es = {model: result.value(model, "es", 0.995) for model in result.models}
    for table in (parts.issuers, parts.sectors, parts.regions, parts.sovereigns):
        sums = table.groupby("model").sum(numeric_only=True)
        assert sums["value"].to_dict() == pytest.approx(es, rel=1e-10)
        assert sums.at["contagion", "contagion"] == pytest.approx(es["contagion"] - es["standard"])
        mean = result.value("contagion", "mean")
        assert sums.at["contagion", "capital"] == pytest.approx(es["contagion"] - mean)
    assert parts.sovereigns["sovereign"].unique().tolist() == ["N0", "N1", "(none)"]
    assert parts.regions["std_error"].tolist() == pytest.approx(
        parts.total["std_error"].tolist(), rel=0.02
    )


def test_against_the_stored_scenarios():
    """Exposures are powers of two, so a loss spells out who defaulted."""
    book = plain.one_factor_book().head(6).assign(exposure=2.0 ** np.arange(6), lgd=1)
    result = simulate(book, scenarios=50_000, keep_losses=True)
    parts = result.contributions().issuers
    for model, losses in result.losses.items():
        worst = np.sort(losses.astype(int))[-50:]
        expected = [(worst & 2**bit).mean() for bit in range(6)]
        assert parts["value"][parts["model"] == model].tolist() == pytest.approx(expected)


def test_errors_match_the_spread_over_seeds():
    book = read_portfolio(plain.one_factor_book().assign(exposure=np.linspace(1, 3, 18)))
    runs = [simulate(book, scenarios=20_000, seed=seed).contributions(0.99) for seed in range(40)]
    issuers = pd.concat(run.issuers for run in runs).groupby(["model", "issuer"])
    ratios = issuers["std_error"].mean() / issuers["value"].std()
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    total = pd.concat(run.total.tail(1) for run in runs)
    assert total["contagion_std_error"].mean() == pytest.approx(total["contagion"].std(), rel=0.3)


def test_a_mechanism_with_its_own_randomness_is_caught():
    class Unseeded:
        rng = np.random.default_rng(0)

        def calibrate(self, model):
            return lambda block: self.rng.random(block.defaults.shape) < 0.1

    book = plain.one_factor_book().assign(exposure=np.linspace(1, 3, 18))
    result = simulate(book, None, {"own": Unseeded()}, scenarios=2000)
    with pytest.raises(InputError, match="'own' gave other losses on a second pass"):
        result.contributions(0.99)
    with pytest.raises(InputError, match="one of the simulated levels"):
        result.contributions(0.95)
