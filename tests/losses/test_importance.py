import numpy as np
import pandas as pd
import pytest

from bncredit.losses import read_portfolio, simulate
from tests.losses import plain

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


@pytest.mark.slow
def test_cuts_the_variance_of_es_thirtyfold_without_bias():
    book, scenarios, seeds = plain.one_factor_book(), 10_000, 40
    options = {"scenarios": scenarios, "importance_sampling": True}
    portfolio = read_portfolio(book)
    risk = pd.concat(simulate(portfolio, seed=seed, **options).risk for seed in range(seeds))
    values = plain.LOSS * np.arange(19)
    for model in ("standard", "contagion"):
        runs = risk.query("model == @model and measure == 'es' and level == 0.999")
        chances = plain.count_distribution(book, model == "contagion")
        var, es = plain.plain_measures(values, chances, 0.999)
        excess = np.maximum(values - var, 0) / 0.001
        plain_variance = (chances @ excess**2 - (chances @ excess) ** 2) / scenarios
        assert plain_variance / runs["value"].var() > 30
        assert abs(runs["value"].mean() - es) < 3.5 * runs["value"].sem()
        assert ((runs["lower"] < es) & (es < runs["upper"])).sum() >= 0.85 * seeds


@pytest.mark.parametrize("options", [{}, {"dof": 4, "lgd_concentration": 3}])
def test_agrees_with_plain_sampling_on_a_long_short_book_with_chains(options):
    book, options = plain.mixed_book(30, 3), {"levels": [0.99, 0.999], **options}
    tilted = simulate(*book, scenarios=60_000, importance_sampling=True, **options)
    usual = simulate(*book, scenarios=400_000, seed=1, **options).risk
    gap = (tilted.risk["value"] - usual["value"]).abs()
    assert (gap < 3.5 * np.hypot(tilted.risk["std_error"], usual["std_error"])).all()
    far = (usual["measure"] == "es") & (usual["level"] == 0.999)
    assert (tilted.risk["std_error"] < usual["std_error"])[far].all()
    rates = tilted.default_rates
    assert ((rates["probability"] - rates["pd"]).abs() < 4 * rates["std_error"]).all()
