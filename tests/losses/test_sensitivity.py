import numpy as np
import pytest

from bncredit.errors import InputError
from bncredit.losses import sensitivity
from tests.losses import plain

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_each_study_matches_quadrature_on_the_changed_book(importance_sampling):
    book = plain.one_factor_book()
    changes = {"upgrades": [1], "pd_stresses": [0.5], "gamma_stresses": [-0.2]}
    result = sensitivity(
        book, scenarios=200_000, importance_sampling=importance_sampling, **changes
    )
    table = result.table.query("measure == 'es' and level == 0.995").set_index(["study", "case"])
    corporate = book["issuer"] != "SOV"
    changed = {
        ("gamma", "base"): book,
        ("sovereign-rating", "1 grade up"): book.assign(
            pd=book["pd"].where(corporate, 0.005 * 0.17 / 0.65)
        ),
        ("corporate-pd", "+50%"): book.assign(pd=book["pd"].mask(corporate, 1.5 * book["pd"])),
        ("gamma", "-20%"): book.assign(gamma=0.8 * book["gamma"]),
    }
    for case, own in changed.items():
        for model in ("standard", "contagion"):
            chances = plain.count_distribution(own, model == "contagion")
            es = plain.plain_measures(plain.LOSS * np.arange(19), chances, 0.995)[1]
            assert abs(table.at[case, model] - es) < 3.5 * table.at[case, f"{model}_std_error"]


def test_cases_share_their_scenarios():
    table = sensitivity(plain.one_factor_book(), scenarios=30_000).table
    means = table[table["measure"] == "mean"].groupby("study")["standard"]
    assert means.get_group("gamma").nunique() == 1
    assert means.get_group("corporate-pd").is_monotonic_increasing
    assert means.get_group("sovereign-rating").is_monotonic_decreasing


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upgrades": [0.5]}, "upgrades must be a whole number"),
        ({"pd_stresses": [-2]}, "pd_stresses must be at least -1"),
        ({"upgrades": [], "pd_stresses": [], "gamma_stresses": []}, "all empty"),
    ],
)
def test_bad_changes(options, message):
    with pytest.raises(InputError, match=message):
        sensitivity(plain.one_factor_book(), **options)
