import numpy as np
import pandas as pd
import pytest
from scipy.stats import entropy
from sklearn.metrics import mutual_info_score

from bncredit import workers
from bncredit.datasets import synthetic_communities
from bncredit.errors import InputError
from bncredit.factors import find_communities, variation_of_information
from bncredit.factors._partition import louvain, marchenko_pastur_bounds
from tests.factors import plain


@pytest.fixture(scope="module")
def found(planted):
    return find_communities(planted.spreads, planted.groups)


def dated(values):
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=len(values))).add_prefix("n")


def test_bounds_follow_the_formula():
    assert marchenko_pastur_bounds(786, 2608) == pytest.approx((0.2034, 2.3993), abs=1e-4)


def test_louvain_reaches_the_best_of_all_partitions_of_signed_weights():
    everything = np.array(list(plain.partitions(8)))
    together = everything[:, :, None] == everything[:, None, :]
    rng = np.random.default_rng(0)
    for _ in range(20):
        weights = rng.standard_normal((8, 8))
        weights += weights.T
        best = (together * weights).sum(axis=(1, 2)).max()
        assert plain.within_sum(weights, louvain(weights, rng, 10)) == pytest.approx(best)


def test_the_parts_match_a_literal_decomposition(planted, found):
    correlation = np.log(planted.spreads).diff().corr().to_numpy()
    values, vectors = np.linalg.eigh(correlation)
    terms = [value * np.outer(v, v) for value, v in zip(values, vectors.T, strict=True)]
    noise = int(np.sum(values <= (1 + (36 / 1303) ** 0.5) ** 2))
    np.testing.assert_allclose(found.market_part, terms[-1], atol=1e-12)
    np.testing.assert_allclose(found.group_part, sum(terms[noise:-1]), atol=1e-12)
    np.testing.assert_allclose(found.noise_part, sum(terms[:noise]), atol=1e-12)
    inside = plain.within_sum(sum(terms[noise:-1]), found.membership["community"].to_numpy())
    assert found.splits.at["all", "modularity"] == pytest.approx(inside / correlation.sum())


def test_planted_nested_communities_are_recovered(planted, found):
    for level in ("community", "subcommunity"):
        assert variation_of_information(found.membership[level], planted.groups[level]) == 0
    assert sorted(set(found.membership["subcommunity"])) == ["A1", "A2", "B1", "B2", "C1", "C2"]
    assert found.composition("region").sum().to_dict() == dict(
        planted.groups["region"].value_counts()
    )


@pytest.mark.slow
def test_they_are_recovered_at_786_names_by_2608_days():
    market = synthetic_communities(786, 2608, subcommunities=(4, 5, 4), subcommunity=0.05)
    found = find_communities(market.spreads, stability=False, shuffles=2).membership
    for level in ("community", "subcommunity"):
        assert variation_of_information(found[level], market.groups[level]) == 0


def test_a_community_that_does_not_split_keeps_its_label():
    market = synthetic_communities(40, 1000, subcommunities=(2, 1, 1), community=0.3)
    found = find_communities(market.spreads, depth=3, stability=False).membership
    assert sorted(set(found["subcommunity_2"])) == ["A1", "A2", "B", "C"]


def test_shuffled_returns_give_none(planted):
    control = find_communities(planted.spreads, control=True, stability=False)
    assert control.count == 0
    assert control.membership["community"].isna().all()
    np.testing.assert_allclose(control.noise_part, control.correlation)


def test_tails_like_those_of_spreads_do_not_fool_the_formula():
    rng = np.random.default_rng(0)
    for _ in range(10):
        returns = dated(rng.standard_t(3, (500, 40)))
        assert find_communities(returns=returns, stability=False, shuffles=1).count == 0


def test_lone_huge_jumps_fool_the_formula_but_not_the_shuffled_bound(warned):
    # Heavy tails alone rarely pass the formula. It takes two pairs of issuers whose dominant
    # jumps coincide: each gives an eigenvalue near 2, and the first is removed as the market.
    # With one such jump each, 60 issuers and 500 days have 60 x 59 / 2 / 500 = 3.5 pairs by chance.
    rng = np.random.default_rng(0)
    values, days = rng.standard_normal((500, 60)), rng.permutation(500)[:60]
    days[[1, 3]] = days[[0, 2]]
    values[days, np.arange(60)] = 200
    options = {"returns": dated(values), "stability": False, "depth": 1}
    assert find_communities(noise="shuffled", **options).count == 0
    assert "may be chance" not in warned()
    fooled = find_communities(**options)
    top = fooled.splits.loc["all"]
    assert top["second_eigenvalue"] == pytest.approx(2, abs=0.03)
    assert top["noise_bound"] == top["mp_upper"] < top["second_eigenvalue"] < top["shuffled_upper"]
    assert fooled.count > 0
    assert "may be chance" in warned()


def test_the_residual_bound_finds_groups_under_a_strong_market():
    shares = {"market": 0.65, "community": 0.05, "subcommunity": 0}
    market = synthetic_communities(18, 1300, subcommunities=(1, 1), **shares)
    assert find_communities(market.spreads, stability=False).count == 0
    found = find_communities(market.spreads, noise="residual", stability=False).membership
    assert variation_of_information(found["community"], market.groups["community"]) == 0


def test_being_quoted_at_the_same_time_makes_no_community(warned):
    spreads = synthetic_communities(40, 1500, market=0.5, community=0, subcommunity=0).spreads
    spreads.iloc[:500, :20] = spreads.iloc[1000:, 20:] = np.nan
    assert find_communities(spreads, stability=False).count == 0
    assert "were taken to follow the market" in warned()


def test_communities_survive_ragged_histories(planted):
    spreads = planted.spreads.copy()
    spreads.iloc[:400, :10] = spreads.iloc[900:, 10:18] = np.nan
    found = find_communities(spreads, stability=False).membership
    assert variation_of_information(found["community"], planted.groups["community"]) == 0


def test_spearman_is_the_rank_correlation(planted):
    found = find_communities(planted.spreads, coefficient="spearman", stability=False)
    expected = np.log(planted.spreads).diff().corr("spearman")
    np.testing.assert_allclose(found.correlation, expected, atol=1e-12)


def test_variation_of_information_matches_scikit_learn():
    a, b = np.random.default_rng(0).integers(0, 4, (2, 50))
    joint = entropy(np.bincount(4 * a + b))
    assert variation_of_information(a, b) == pytest.approx(1 - mutual_info_score(a, b) / joint)
    assert variation_of_information(list("aabb"), [0, 1, 0, 1]) == 1
    assert variation_of_information(pd.Series(a), pd.Series(a).iloc[::-1]) == 0


def test_stability_covers_five_frequencies_and_each_half_year(found):
    assert found.by_frequency.samples["periods"].tolist() == [1303, 652, 261, 130, 59]
    assert found.by_frequency.samples["variation"].iloc[:3].eq(0).all()
    assert list(found.by_window.samples.index[[0, 1, -1]]) == ["2015-01", "2015-07", "2019-07"]


def test_windows_show_a_change_of_structure():
    shares = {"subcommunities": (1, 1, 1), "community": 0.4, "subcommunity": 0, "tails": None}
    before, after = (synthetic_communities(30, 262, seed=seed, **shares) for seed in (0, 1))
    changes = [np.log(market.spreads).diff().to_numpy()[1:] for market in (before, after)]
    stable = find_communities(returns=dated(np.vstack(changes)), depth=1).by_window
    first, second = before.groups["community"].to_numpy(), after.groups["community"].to_numpy()
    gap = variation_of_information(first, second)
    assert stable.samples["variation_from_first"].tolist() == pytest.approx([0, 0, gap, gap])
    together = [np.equal.outer(labels, labels) for labels in (first, second)]
    np.testing.assert_allclose(stable.co_occurrence, np.mean(together, axis=0))


def test_a_short_sample_has_no_window_stability(planted, warned):
    assert find_communities(planted.spreads.head(120)).by_window is None
    assert "stability by window was not measured" in warned()


def test_workers_do_not_change_the_result(planted, found):
    with workers(1):
        alone = find_communities(planted.spreads, planted.groups)
    pd.testing.assert_frame_equal(alone.by_window.labels, found.by_window.labels)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"spreads": s.iloc[:, :3]}, "at least 4 issuers"),
        (lambda s: {"spreads": s, "returns": s}, "either spreads or returns"),
        (lambda s: {"returns": s}, "pass levels as spreads"),
        (lambda s: {"spreads": s, "noise": "none"}, "noise must be one of"),
        (lambda s: {"spreads": s, "shuffles": 0}, "shuffles must be"),
    ],
)
def test_bad_input_is_named(planted, change, message):
    with pytest.raises(InputError, match=message):
        find_communities(**change(planted.spreads))
