"""A small network with its whole joint distribution written out, to check answers against."""

import itertools

import numpy as np
import pandas as pd

from bncredit.bayesnet import BayesianNetwork, Dag

STATES = ("0", "0.5", "1")
NAMES = list("ABCDEFG")
# A diamond, a collider with an outside parent, and an issuer with no arcs.
ARCS = [("A", "B"), ("A", "C"), ("B", "D"), ("C", "D"), ("D", "E"), ("F", "E")]
BOOK = pd.DataFrame(
    {
        "issuer": ["A", "B", "C", "D", "E", "G"],
        "exposure": [100.0, 260, 40, -70, 520, 150],
        "lgd": 0.5,
        "pd": 0.01,
    }
)
LOSSES = (BOOK.set_index("issuer")["exposure"] * 0.5).reindex(NAMES, fill_value=0)


def random_tables(seed, weights=(2.0, 1.0, 1.0)):
    rng, dag = np.random.default_rng(seed), Dag(NAMES, ARCS)
    return {name: rng.dirichlet(weights, size=(3,) * len(dag.parents(name))) for name in NAMES}


def network_of(tables):
    return BayesianNetwork(Dag(NAMES, ARCS), dict.fromkeys(NAMES, STATES), tables)


def enumerate_days(tables, sources=(), calm=(), force_default=(), force_calm=()):
    """Who counts as defaulted on each possible day, the day's probability given the scenario,
    and the probability of what the scenario observes."""
    codes = pd.DataFrame(itertools.product(range(3), repeat=len(NAMES)), columns=NAMES)
    weight = np.ones(len(codes))
    for name in NAMES:
        if name not in (*force_default, *force_calm):
            family = [parent for parent in NAMES if (parent, name) in ARCS] + [name]
            weight *= tables[name][tuple(codes[member] for member in family)]
    weight *= (codes[[*sources, *force_default]] == 2).all(axis=1).to_numpy()
    weight *= (codes[[*calm, *force_calm]] == 0).all(axis=1).to_numpy()
    return codes > 0, weight / weight.sum(), weight.sum()


def probabilities(tables, **scenario):
    follows, weight, _ = enumerate_days(tables, **scenario)
    return follows.T.astype(float) @ weight
