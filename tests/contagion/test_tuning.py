"""Estimators and events under scikit-learn's own tools."""

import json
import pickle
import traceback

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import GridSearchCV, cross_val_score

import bncredit
from bncredit.contagion import (
    ESTIMATORS,
    CountryRank,
    DebtRank,
    NetworkEstimator,
    PurgedFolds,
    brier_scorer,
    make_estimator,
)
from bncredit.errors import AdjustmentWarning, InputError
from tests.contagion.plain import QUICK, Constant, outcomes

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


class Level(Constant, BaseEstimator):
    seen = []

    def fit(self, events):
        self.seen.append(events.drawups.index)
        super().fit(events)


def test_score_is_minus_the_mean_squared_error(holed):
    fitted, test = CountryRank().fit(holed[:380]), holed[390:]
    errors = [
        (gamma - happened) ** 2
        for source in holed.issuers
        for issuer, gamma in fitted.predict(source).drop(source).items()
        for happened in outcomes(holed, [source], issuer, range(390, 700))
    ]
    assert fitted.score(test) == pytest.approx(-np.mean(errors))
    assert brier_scorer(fitted, test.select(holed.issuers[::-1])) == fitted.score(test)


@pytest.mark.parametrize("name", ["countryrank", "bayesian-network", "dynamic-network", "granger"])
def test_cross_validation_gives_the_scores_of_compare(name, events):
    scores = cross_val_score(make_estimator(name, **QUICK), events, cv=PurgedFolds(3))
    folds = bncredit.compare(events, name, folds=3, sizes=1, settings=QUICK).fold_scores
    np.testing.assert_allclose(-scores, folds.loc[folds["estimator"] == name, "brier"])


def test_every_estimator_has_a_score_and_networks_keep_their_parameter():
    assert all(callable(make_estimator(name).score) for name in ESTIMATORS)
    network = NetworkEstimator(score="bds")
    for copy in (network, clone(network), pickle.loads(pickle.dumps(network))):
        assert copy.score == "bds" and type(copy.get_params()["score"]) is str
    assert json.dumps(network.score) == '"bds"' and repr(network) == "NetworkEstimator(score='bds')"
    assert clone(NetworkEstimator(score=network.score)).score == "bds"


def test_a_search_can_choose_the_networks_score(events):
    search = GridSearchCV(NetworkEstimator(replicates=0), {"score": ["bic", "log-likelihood"]})
    means = search.set_params(cv=PurgedFolds(2)).fit(events).cv_results_["mean_test_score"]
    for score, mean in zip(search.param_grid["score"], means, strict=True):
        folds, network = PurgedFolds(2).split(events), NetworkEstimator(replicates=0, score=score)
        scores = [brier_scorer(network.fit(events[train]), events[test]) for train, test in folds]
        assert mean == pytest.approx(np.mean(scores))
    assert means[0] != means[1] and search.best_score_ == means.max()


def test_a_tuned_estimator_sees_only_its_training_days(events):
    search = GridSearchCV(
        Level(), {"value": [0.1, 0.5, 0.9]}, cv=PurgedFolds(2), scoring=brier_scorer
    )
    with bncredit.workers(1):
        result = bncredit.compare(events, search, folds=2, sizes=1)
    assert result.scores.set_index("estimator").at["tuned-Level", "brier"] == 0.25
    assert result.tuning.values.tolist() == [["tuned-Level", k, "value", 0.5] for k in range(3)]
    # Three values in two inner folds, and the refit: on all days, and then in each fold
    for fold, fits in zip(
        result.folds.itertuples(), (Level.seen[7:14], Level.seen[14:]), strict=True
    ):
        assert len(fits) == 7
        assert not any(((days >= fold.start) & (days <= fold.end)).any() for days in fits)


def test_events_are_sliced_by_position_mask_or_date(events):
    days = events.drawups.index
    for rows in (slice(5, 9), [5, 6, 7, 8], days.isin(days[5:9]), slice(str(days[5]), days[8])):
        assert events[rows].returns.equals(events.returns.iloc[5:9]) and len(events[rows]) == 4
    with pytest.raises(InputError, match="use select"):
        events["Ruritania"]


def test_settings_reach_objects_and_are_recorded(events):
    mine, settings = (
        NetworkEstimator(),
        {
            "score": "aic",
            "replicates": 0,
        },
    )
    search = GridSearchCV(NetworkEstimator(), {"cpt": ["dirichlet"]}, cv=PurgedFolds(2))
    estimators = {"name": "bayesian-network", "object": mine, "tuned": search, "own": Constant()}
    result = bncredit.compare(events, estimators, folds=2, sizes=1, settings=settings)
    assert result.scores["brier"][1:4].nunique() == 1 and mine.score == "bic"
    assert result.settings["settings"] == settings
    assert result.settings["estimators"]["object"]["score"] == "aic"
    assert make_estimator(Constant(), value=0.5).value == 0.5
    with pytest.warns(AdjustmentWarning, match="keeps its own min_weight of 0.3"):
        assert make_estimator(DebtRank(min_weight=0.3), min_weight=0.6).min_weight == 0.3


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_users_error_keeps_its_traceback(jobs, events):
    class Faulty(Constant):
        def fit(self, events):
            return pd.Series({"a": 1})["rating"]

    where = r"KeyError\('rating'\) at line \d+ of test_tuning.py"
    with bncredit.workers(jobs), pytest.raises(InputError, match=where) as caught:
        bncredit.compare(events, Faulty)
    assert 'return pd.Series({"a": 1})["rating"]' in "".join(
        traceback.format_exception(caught.value)
    )
