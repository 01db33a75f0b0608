"""A share of tilted scenarios, and further figures on a result's scenarios."""

import numpy as np
import pytest

from bncredit.errors import InputError
from bncredit.losses import Cascade, _cascade, simulate
from bncredit.losses.internal import mean_losses_given, simulate_variants
from tests.losses.plain import enumerate_defaults, exact_es, linked_book
from tests.losses.test_cascade import BOOK, LINKS, LOSSES, within_errors

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")

MILD = LINKS.assign(gamma=LINKS["gamma"] * 0.7)


def test_a_share_of_tilted_scenarios_bounds_the_weights_and_sharpens_the_tail():
    options = {"links": LINKS, "scenarios": 100_000, "levels": [0.999], "keep_losses": True}
    plain, mixed = (simulate(BOOK, importance_sampling=s, **options) for s in (False, 0.15))
    assert mixed.settings["importance_sampling"] == 0.15 and mixed.weights.max() < 1 / 0.85
    rows = mixed.risk["measure"] != "var"
    assert within_errors(mixed.risk[rows], [6.3, 648.01, 6.3, 1260.24])
    assert (mixed.risk["std_error"] < 0.6 * plain.risk["std_error"])[rows].all()
    given = simulate(BOOK, importance_sampling=0.15, defaults="Birch Bank", **options)
    assert within_errors(given.risk.query("measure == 'mean'")[1:], 508.18)
    with pytest.raises(InputError, match="importance_sampling must be"):
        simulate(BOOK, importance_sampling=1.5)


@pytest.mark.parametrize(
    "options",
    [{}, {"importance_sampling": 0.2, "defaults": "Cedar Oil"}, {"shock_pd": {"Arcadia": 0.004}}],
    ids=str,
)
def test_variants_agree_with_enumeration(options):
    level, exact = 0.8 if "defaults" in options else 0.99, {}
    settings = {"levels": [level], "scenarios": 1000, **options}
    mechanisms = {"full": Cascade(LINKS), "mild": Cascade(MILD)}
    variants = simulate_variants(simulate(BOOK, links=LINKS, **settings), mechanisms, 30_000)
    for name, rule in simulate(BOOK, None, mechanisms, **settings)._setup.rules.items():
        patterns, chances = enumerate_defaults(rule.as_cascade())
        chances = chances * (patterns[:, 4] if "defaults" in options else 1)
        exact[name] = exact_es(patterns @ LOSSES, chances, level)
    es = variants.risk.query("measure == 'es'")
    assert within_errors(es, list(exact.values()))
    rise, error = variants.es_difference("full", "mild", level)
    assert abs(rise - (exact["full"] - exact["mild"])) < 4 * error
    assert 0 < error < np.hypot(*es["std_error"][1:])


def test_the_mean_given_each_default_is_that_of_simulate():
    options = {"links": LINKS, "dof": 6, "lgd_concentration": 3}
    result = simulate(BOOK, defaults="Cedar Oil", scenarios=100, **options)
    table = mean_losses_given(result, ["Arcadia", "Birch Bank"], 2000)
    for issuer, rows in table.groupby("issuer"):
        risk = simulate(BOOK, defaults=issuer, scenarios=2000, **options).risk
        assert rows["mean"].tolist() == risk.query("measure == 'mean'")["value"].tolist()


def test_a_large_cascades_coarse_refits_give_nearly_the_same_es(monkeypatch):
    book, model, links = linked_book(12, 25, 5)
    result = simulate(book, model, links=links, scenarios=100, importance_sampling=True)
    fine = simulate_variants(result, {"refit": Cascade(links)}, 10_000).risk["value"]
    monkeypatch.setattr(_cascade, "_MANY_GROUPS", 0)
    coarse = simulate_variants(result, {"refit": Cascade(links)}, 10_000).risk["value"]
    assert not coarse.equals(fine)
    assert coarse[-4:].tolist() == pytest.approx(fine[-4:].tolist(), rel=0.01)
