import numpy as np
import pandas as pd
import pytest

from bncredit.errors import AdjustmentWarning, InputError
from bncredit.losses import sensitivity, simulate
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


def rated_book(rating, sector="Government", **columns):
    top = {"issuer": "Norland", "exposure": 0, "rating": rating, "sector": sector}
    firm = {"exposure": 200, "rating": "BB", "sector": "Industry", "sovereign": "Norland"}
    rows = [top, *({"issuer": f"Firm {n}", "gamma": 0.8} | firm for n in range(8))]
    return pd.DataFrame(rows).assign(**{"lgd": 1, "beta": 0.2} | columns)


def regrade(book, step, scenarios=200_000):
    return sensitivity(
        book, upgrades=[step], pd_stresses=[], gamma_stresses=[], scenarios=scenarios
    )


@pytest.mark.parametrize(
    ("old", "step", "new", "var"), [("BBB", -1, "BB", 1600), ("BB", 1, "BBB", 400)]
)
def test_a_regraded_sovereign_has_the_var_of_its_new_rating(old, step, new, var):
    table = regrade(rated_book(old), step).summary().query("case != 'base' and level == 0.999")
    typed = simulate(rated_book(new), scenarios=200_000).value("contagion", "var", 0.999)
    assert table["contagion"].item() == typed == var


@pytest.mark.parametrize("beta", [0.2, np.nan])
@pytest.mark.parametrize(
    ("old", "step", "new", "sector"),
    [
        ("Aa2", -3, "BB", "Government"),
        ("A-", -1, "BBB", None),
        ("B+", -4, "CCC", "Sovereign"),
        ("CCC", 2, "BB", "Financial"),
        ("AAA", -2, "A", "Financial"),
    ],
)
def test_a_regrade_is_the_book_with_the_new_rating_typed_in(old, step, new, sector, beta):
    result = regrade(rated_book(old, sector, beta=beta), step, 50_000)
    typed = simulate(rated_book(new, sector, beta=beta), scenarios=50_000)
    moved = result.calibration.query("case != 'base'").set_index("issuer")
    expected = typed.calibration.select_dtypes(float)
    assert moved[expected.columns].to_numpy() == pytest.approx(expected.to_numpy())
    mean = result.table.query("case != 'base' and measure == 'mean'").iloc[0]
    assert abs(mean["contagion"] - 8 * 200 * 0.0065) < 4 * mean["contagion_std_error"]


@pytest.mark.parametrize("rating", ["BBB", "not rated"])
def test_a_pd_that_overrides_the_rating_is_scaled(rating):
    book = rated_book(rating, pd=[0.002] + [np.nan] * 8)
    moved = regrade(book, -1, 2000).calibration.query("case != 'base'")
    assert moved["gamma_bound"].tolist() == pytest.approx([0.0017 / 0.002] * 8)


def test_a_regrade_that_moves_nothing_or_is_ambiguous_is_named():
    with pytest.warns(AdjustmentWarning, match="1 grade up, the PD stays as it is for Norland"):
        regrade(rated_book("BBB"), 1, 2000)
    with pytest.raises(InputError, match="Norland must have one letter grade"):
        regrade(pd.concat([rated_book("BBB"), rated_book("AA")[:1]]), -1, 2000)
