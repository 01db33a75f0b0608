"""An estimator holds one whole model, fitted with its present parameters, or none."""

import pytest
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from bncredit.contagion import (
    ESTIMATORS,
    DebtRank,
    NetworkEstimator,
    PooledNetworks,
    make_estimator,
    placebo,
)
from bncredit.errors import InputError
from tests.contagion.plain import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_fit_that_fails_changes_nothing(name, events, monkeypatch):
    fresh, fitted = make_estimator(name, **QUICK), make_estimator(name, **QUICK).fit(events)
    before, fit = fitted.predict(events.issuers[0]), type(fitted)._fit

    def interrupted(self, events):
        fit(self, events)
        raise KeyboardInterrupt

    monkeypatch.setattr(type(fitted), "_fit", interrupted)
    for estimator in (fresh, fitted):
        with pytest.raises(KeyboardInterrupt):
            estimator.fit(events.select(events.issuers[:0:-1]))
    assert fitted.predict(events.issuers[0]).equals(before)
    with pytest.raises(NotFittedError):
        check_is_fitted(fresh)
    with pytest.raises(NotFittedError) as caught:
        fresh.predict(events.issuers[0])
    assert isinstance(caught.value, InputError)


def test_a_new_parameter_discards_the_model(events):
    source, fitted = events.issuers[0], DebtRank().fit(events)
    check_is_fitted(fitted.set_params(min_weight=0))
    fitted.set_params(min_weight=0.9)
    assert not hasattr(fitted, "weights_")
    with pytest.raises(NotFittedError, match="after changing a parameter"):
        fitted.predict(source)

    fitted.fit(events).min_weight = 0.5
    wanted = DebtRank(min_weight=0.5).fit(events).predict(source).drop(source)
    assert placebo(fitted, events, source, refits=2).table["gamma"].tolist() == wanted.tolist()


@pytest.mark.parametrize("network", [NetworkEstimator(replicates=0), PooledNetworks(networks=3)])
def test_a_new_query_holds_at_once(network, events):
    source = events.issuers[0]
    before = network.fit(events).predict(source)
    after = network.set_params(event="1", evidence=("0.5", "1")).predict(source)
    assert not after.equals(before) and after.equals(network.fit(events).predict(source))
