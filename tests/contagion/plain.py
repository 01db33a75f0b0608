"""Slow, obvious versions to check against, and estimators as a user would write them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bncredit.spreads import Events

QUICK = {"replicates": 9, "networks": 4, "states": (2, 4), "starts": 1, "min_weight": 0.6}
# Estimators that drawups alone do not suit
ON_SPREADS = {"gaussian", "t-copula", "diebold-yilmaz", "granger", "covar", "graphical-lasso"}


def events_on(days, lag=3, **drawups):
    """Events from each issuer's drawup days."""
    table = {name: np.isin(np.arange(days), own).astype(float) for name, own in drawups.items()}
    return Events.from_drawups(pd.DataFrame(table), lag)


def outcomes(events, sources, issuer, days=None):
    """Whether the issuer follows, on each day when all sources have a drawup and it has a quote."""
    marks = {name: events.drawups[name].tolist() for name in [*sources, issuer]}
    return [
        1 in marks[issuer][day : day + events.lag + 1]
        for day in (range(len(events.drawups)) if days is None else days)
        if all(marks[name][day] == 1 for name in sources) and not np.isnan(marks[issuer][day])
    ]


class Constant:
    def __init__(self, value=0.4):
        self.value = value

    def fit(self, events):
        self.names = events.issuers

    def predict(self, sources):
        return pd.Series(self.value, self.names)


class Counting:
    def fit(self, events):
        self.events = events
        return self

    def predict(self, sources):
        together = (self.events.drawups[sources] == 1).all(axis=1).to_numpy()
        return self.events.follows[together].mean().fillna(0.5)


def copula_events(loadings, dof, days, seed=0):
    """Synthetic daily changes from a one-factor t copula, or a Gaussian one if `dof` is None."""
    rng = np.random.default_rng(seed)
    own = rng.standard_normal((days, len(loadings))) * np.sqrt(1 - loadings**2)
    moves = rng.standard_normal((days, 1)) * loadings + own
    if dof is not None:
        moves /= np.sqrt(rng.chisquare(dof, (days, 1)) / dof)
    dates = pd.bdate_range("1950-01-02", periods=days)
    returns = pd.DataFrame(0.01 * moves, dates, [f"N{k}" for k in range(len(loadings))])
    return replace(Events.from_drawups((returns.shift(-1) > 0.012) * 1.0), returns=returns)


def one_factor_t(loadings, tails, dof):
    """The chance that all are in their tails, on a grid over the factor and the log scale."""
    factor, width = np.linspace(-10, 10, 201)[:, None], np.sqrt(2 / dof)
    logs = np.linspace(-20, 6, 300) * width
    weights = special.softmax(dof / 2 * (logs - np.exp(logs))) * special.softmax(-(factor**2) / 2)
    for loading, tail in zip(loadings, tails, strict=True):
        edge = special.stdtrit(dof, tail) * np.exp(logs / 2)
        weights = weights * special.ndtr((edge - loading * factor) / np.sqrt(1 - loading**2))
    return weights.sum()
