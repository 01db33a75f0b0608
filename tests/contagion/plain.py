"""Slow, obvious versions to check against, and estimators as a user would write them."""

import numpy as np
import pandas as pd

from bncredit.spreads import Events

QUICK = {"replicates": 9, "networks": 4, "states": (2, 4), "starts": 1, "min_weight": 0.6}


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
