"""One period must not decide a beta without a word."""

import numpy as np
import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.factors import compare_factor_models, fit_factor_model
from bncredit.factors._robust import _decisive_period
from tests.spreads.exports import said

RNG = np.random.default_rng(0)
MARKET = RNG.normal(size=(73, 1))
STEPS = 0.8**0.5 * MARKET + 0.2**0.5 * RNG.normal(size=(73, 20))
DATES = pd.date_range("2010-01-31", periods=73, freq="ME")
SPREADS = pd.DataFrame(100 * np.exp(0.05 * STEPS.cumsum(axis=0)), DATES).add_prefix("Firm ")
INDEX = pd.DataFrame({"global": -0.05 * MARKET[:, 0]}, DATES)


def beta(spreads, **options):
    model, warnings = said(fit_factor_model, spreads, **options)
    return model.beta, "one period decides the beta of Firm 3 (" in warnings


@pytest.mark.parametrize("options", [{}, {"factors": INDEX}])
@pytest.mark.parametrize("months", [slice(-1, None), slice(30, 31), slice(30, None)])
def test_a_jump_is_named_and_resisted(months, options):
    jumped = SPREADS.copy()
    jumped.iloc[months, 3] *= 1.8
    clean, warned = beta(SPREADS, **options)
    assert not warned
    plain, warned = beta(jumped, **options)
    assert warned and plain["Firm 3"] < clean["Firm 3"] - 0.3
    robust, warned = beta(jumped, correlation="robust", **options)
    assert not warned and robust["Firm 3"] == pytest.approx(clean["Firm 3"], abs=0.08)


def test_normal_returns_keep_their_betas_in_any_order():
    robust = beta(SPREADS, correlation="robust")[0]
    np.testing.assert_allclose(robust, beta(SPREADS)[0], atol=0.02)
    turned = said(
        compare_factor_models, SPREADS.iloc[:, ::-1], kinds="global", correlation="robust"
    )
    np.testing.assert_allclose(turned[0].models["global"].beta[::-1], robust)
    with pytest.raises(InputError, match="correlation must be one of pearson, robust"):
        said(compare_factor_models, SPREADS, correlation="rank")


def test_deleting_a_period_equals_a_refit():
    x, y = STEPS[:, :2], STEPS[:, 5] + 6 * (np.arange(73) == 40)
    at, _, without = _decisive_period(y, x)
    x, y = np.delete(np.column_stack([x, np.ones(73)]), 40, 0), np.delete(y, 40)
    assert at == 40
    assert without == pytest.approx(1 - np.linalg.lstsq(x, y, None)[1][0] / (72 * y.var()))
