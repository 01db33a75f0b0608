import numpy as np
import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.factors import FactorModel

LOADINGS = pd.DataFrame([[0.5, 0.2], [0.3, -0.4], [0.6, 0.0]], list("abc"), ["f", "g"])


def covariance(rows):
    return pd.DataFrame(rows, ["f", "g"], ["f", "g"])


def test_one_factor_correlation_is_the_root_of_the_product_of_betas():
    model = FactorModel.from_beta({"a": 0.3, "b": 0.12, "c": 0})
    assert model.correlation().at["a", "b"] == pytest.approx(0.036**0.5)
    assert model.beta.tolist() == pytest.approx([0.3, 0.12, 0])


@pytest.mark.parametrize("rows", [[[1, 0.5], [0.5, 2]], [[1, -1], [-1, 1]]])
def test_independent_loadings_keep_the_covariance_even_if_it_is_singular(rows):
    model = FactorModel.from_loadings(LOADINGS, covariance=covariance(rows).iloc[::-1])
    expected = LOADINGS.to_numpy() @ rows @ LOADINGS.to_numpy().T
    found = model.independent_loadings.to_numpy()
    np.testing.assert_allclose(found @ found.T, expected, atol=1e-14)
    np.testing.assert_allclose(model.beta, np.diag(expected))


def test_select_keeps_correlations_and_drops_unused_factors():
    model = FactorModel.from_loadings(LOADINGS, covariance=covariance([[1, 0.5], [0.5, 1]]))
    assert list(model.select(["C"]).loadings.columns) == ["f"]
    pair = model.select(["c", "a"]).correlation()
    assert pair.at["c", "a"] == pytest.approx(model.correlation().at["a", "c"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FactorModel.from_beta({"a": 30}), "below 1; got 30 for a"),
        (lambda: FactorModel.from_beta({"a": -0.1}), "at least 0"),
        (lambda: FactorModel.from_beta({"a": np.nan}), "finite numbers; not so for a"),
        (lambda: FactorModel.from_loadings(LOADINGS * 2), "below 1"),
        (lambda: FactorModel.from_loadings(LOADINGS.to_numpy()), "labelled DataFrame"),
        (lambda: FactorModel.from_loadings(LOADINGS.iloc[[0, 0]]), "a more than once"),
        (lambda: FactorModel(LOADINGS, covariance([[1, 2], [2, 1]])), "semi-definite"),
        (lambda: FactorModel(LOADINGS, covariance([[1, 0.2], [0, 1]])), "symmetric"),
        (lambda: FactorModel(LOADINGS, covariance(np.eye(2)).iloc[:1]), "column for g"),
    ],
)
def test_impossible_models_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
