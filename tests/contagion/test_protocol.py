import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from bncredit.contagion import (
    ESTIMATORS,
    ContagionEstimator,
    CountryRank,
    GaussianFactor,
    LatentRegime,
    NetworkEstimator,
    PooledNetworks,
    estimator_name,
    make_estimator,
    placebo,
)
from bncredit.errors import InputError
from tests.contagion.plain import ON_SPREADS, QUICK, Constant, events_on

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_follows_scikit_learns_conventions(name, events):
    estimator, sources = make_estimator(name, **QUICK), events.issuers[:2]
    assert isinstance(estimator, ContagionEstimator) and estimator_name(estimator) == name
    settings = estimator.get_params()
    assert set(vars(estimator)) == set(settings)
    with pytest.raises(InputError, match="not fitted"):
        estimator.predict(sources)

    assert estimator.fit(events) is estimator and estimator.get_params() == settings
    learned = set(vars(estimator)) - set(settings)
    assert all(key.startswith("_") or key.endswith("_") for key in learned)
    gamma = estimator.predict(sources)
    assert list(gamma.index) == events.issuers
    assert gamma.between(0, 1).all() and (gamma[sources] == 1).all()
    assert np.allclose(estimator.predict([n.upper() for n in sources[::-1]]), gamma)

    copy = clone(estimator)
    assert not hasattr(copy, "events_") and copy.get_params() == settings
    assert copy.fit(events).predict(sources).equals(gamma)
    assert pickle.loads(pickle.dumps(estimator)).predict(sources).equals(gamma)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name not in ON_SPREADS])
def test_gaps_and_an_issuer_without_drawups_give_no_nan(name, holed):
    events = holed.from_drawups(holed.drawups.assign(Calm=0.0))
    fitted = make_estimator(name, **QUICK).fit(events)
    gamma = fitted.predict(events.issuers[1])
    assert gamma.notna().all() and gamma["Calm"] < 0.05
    with pytest.raises(InputError, match="source Calm has no drawups"):
        fitted.predict("Calm")


def test_bad_events_and_sources_are_named(events):
    fitted = CountryRank().fit(events)
    with pytest.raises(InputError, match=f"did you mean '{events.issuers[0]}'"):
        fitted.predict(events.issuers[0] + "x")
    with pytest.raises(InputError, match="at least one issuer"):
        fitted.predict([])
    with pytest.raises(InputError, match="find_drawups"):
        CountryRank().fit(events.drawups)
    with pytest.raises(InputError, match="at least 2 issuers"):
        CountryRank().fit(events_on(20, A=[3]))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (NetworkEstimator(evidence="2"), "evidence must be one of"),
        (NetworkEstimator(event=(0, 0.5, 1)), "one or two of the states"),
        (NetworkEstimator(inference="guess"), "inference must be"),
        (PooledNetworks(networks=0), "networks must be"),
        (GaussianFactor(factors=6), "fewer than the issuers"),
        (GaussianFactor(default_probability=1), "default_probability must be"),
        (GaussianFactor(default_probability={}), "default_probability lacks"),
        (LatentRegime(states=()), "states must be"),
        (LatentRegime(timing_prior=0), "timing_prior must be"),
        (LatentRegime(blend=(1, 0)), "three weights"),
    ],
)
def test_a_bad_setting_is_named(estimator, message, events):
    with pytest.raises(InputError, match=message):
        estimator.fit(events)


def test_shared_settings_reach_those_that_take_them():
    assert make_estimator("Bayesian-Network", score="bds").score == "bds"
    assert make_estimator("countryrank", score="bds").get_params() == {}
    assert make_estimator("own-drawup", lag_encoding="published").lag_encoding == "own"
    assert make_estimator(Constant, value=0.1, seed=3).value == 0.1
    with pytest.raises(InputError, match="did you mean 'score'"):
        make_estimator("countryrank", scores="bds")
    with pytest.raises(InputError, match="did you mean 'countryrank'"):
        make_estimator("country-rank")


def test_a_class_is_loaded_from_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "loaded.py").write_text(
        "class Whole:\n fit = predict = len\nclass Half:\n fit = len"
    )
    before = list(sys.path)
    assert estimator_name(make_estimator("loaded:Whole")) == "Whole" and sys.path == before
    for name, message in {
        "loaded:Half": "lacks predict",
        "loaded:Hole": "did you mean 'Whole'",
        "not_there:Whole": "cannot import 'not_there'",
    }.items():
        with pytest.raises(InputError, match=message):
            make_estimator(name)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda names: np.zeros(len(names)), "must return a Series"),
        (lambda names: pd.Series(1.2, names), "got 1.2 for"),
        (lambda names: pd.Series(0.5, names[:-1]), "got nan for"),
        (lambda names: 1 / 0, "predict of estimator 'Faulty' raised ZeroDivisionError"),
    ],
)
def test_a_users_wrong_answer_is_named(answer, message, events):
    class Faulty(Constant):
        def predict(self, sources):
            return answer(self.names)

    with pytest.raises(InputError, match=message):
        placebo(Faulty, events)
