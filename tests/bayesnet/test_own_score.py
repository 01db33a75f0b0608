import math
from dataclasses import dataclass

import numpy as np
import pytest

from bncredit.bayesnet import bootstrap_structure, learn_network, learn_structure, score_structure
from bncredit.errors import InputError


@dataclass
class Penalised:
    """BIC, with its penalty times `weight`."""

    weight: float = 1.0
    equivalent = True

    def family_score(self, child, parents, counts):
        totals = counts.sum(axis=-1, keepdims=True)
        fit = (counts * np.log(counts.clip(1) / totals.clip(1))).sum()
        return fit - self.weight * math.log(counts.sum()) / 2 * (counts.size - totals.size)


class Giving:
    def __init__(self, function):
        self.family_score = function


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"search": "tabu", "restarts": 3, "required": [("N3", "N0")], "max_parents": 2},
        {"search": "exact", "forbidden": [("N1", "N2")], "max_parents": 3},
        pytest.param({"search": "ges"}, marks=pytest.mark.slow),
    ],
)
def test_bic_written_by_a_user_finds_what_ours_does(data, options):
    dag = learn_structure(data, score=Penalised(), **options)
    assert dag == learn_structure(data, **options)
    assert score_structure(data, dag, score=Penalised) == pytest.approx(score_structure(data, dag))


def test_it_does_so_on_resamples_and_on_incomplete_rows(data):
    gaps = data.mask(np.random.default_rng(0).random(data.shape) < 0.1)
    for table, missing in ((data, "drop"), (gaps, "em")):
        own, ours = (
            bootstrap_structure(table, score=score, replicates=4, missing=missing)
            for score in (Penalised(), "bic")
        )
        assert own.dags == ours.dags


def test_it_is_obeyed_and_recorded(data):
    network = learn_network(data, score=Penalised(1000), replicates=0)
    assert network.dag.arcs == ()
    assert network.metadata["learning"]["score"] == "Penalised(weight=1000)"


@pytest.mark.parametrize("search", ["hill-climb", "exact"])
def test_names_match_the_axes_of_the_counts(data, search):
    def wanted(child, parents, counts):
        assert counts.shape == tuple(len(data[n].cat.categories) for n in (*parents, child))
        return sum(1 if (parent, child) == ("N5", "N1") else -1 for parent in parents)

    options = {"score": Giving(wanted), "search": search, "max_parents": 2}
    assert {d.arcs for d in bootstrap_structure(data, replicates=3, **options).dags} == {
        (("N5", "N1"),)
    }


@pytest.mark.parametrize("search", ["tabu", "exact"])
@pytest.mark.parametrize(
    ("score", "message"),
    [
        (Giving(lambda c, p, n: 1 / (2 - len(p))), r"failed for N\d with parents .*ZeroDivision"),
        (Giving(lambda c, p, n: math.nan), "N0 with no parents.*finite number; got nan"),
        (Giving(lambda c, p, n: None), "finite number; got None"),
        (len, "or have family_score"),
        (Giving, "cannot construct score 'Giving'"),
        ("no_such_module:Score", "cannot import 'no_such_module' for score"),
    ],
)
def test_a_faulty_score_is_named(data, score, message, search):
    with pytest.raises(InputError, match=message):
        learn_structure(data, score=score, search=search)


def test_an_interrupt_crosses_the_kernel(data):
    def interrupted(child, parents, counts):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learn_structure(data, score=Giving(interrupted))


def test_ges_needs_to_be_told_that_it_is_equivalent(data):
    with pytest.raises(InputError, match="equivalent = True"):
        learn_structure(data, score=Giving(lambda c, p, n: 0), search="ges")
