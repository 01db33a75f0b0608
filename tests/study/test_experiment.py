import numpy as np
import pandas as pd
import pytest

from bncredit import experiment, find_drawups, learn, workers
from bncredit.bayesnet import bootstrap_structure, compare_structures, learn_structure
from bncredit.contagion import CountryRank
from bncredit.errors import InputError
from bncredit.study import _experiment_cells, stress_matrix

pytestmark = pytest.mark.usefixtures("warned")
SOURCE = "Ruritania"


@pytest.fixture(scope="module")
def small(panel):
    return panel.select(panel.issuers[:6])


@pytest.fixture(scope="module")
def paper(small):
    return experiment(small, sources="ruritania", replicates=21, seed=5)


def matrix(result, cell, name):
    rows = result.table[result.table["cell"] == cell]
    names = list(result.dags[cell].nodes)
    return rows.pivot(index="source", columns="issuer", values=name).loc[names, names]


def test_the_default_grid_is_the_published_one_and_each_cell_is_what_learn_gives(paper, small):
    settings = list(zip(paper.cells["score"], paper.cells["window"], strict=True))
    assert settings == [(score, window) for score in ("bic", "bds") for window in (10, 15, 20)]
    assert len(paper.table) == 6 * 6 * 5
    for cell, (score, window) in enumerate(settings, 1):
        network = learn(small, score=score, window=window, replicates=21, seed=5)
        assert paper.dags[cell] == network.dag
        expected = stress_matrix(network).probabilities
        np.testing.assert_allclose(matrix(paper, cell, "gamma").fillna(1), expected, atol=1e-12)
        arcs = paper.table[(paper.table["cell"] == cell) & paper.table["arc"]]
        assert set(zip(arcs["source"], arcs["issuer"], strict=True)) == set(network.dag.arcs)


def test_weak_pairs_keep_their_strength(paper, small):
    states = find_drawups(small, window=20).states()
    pairs = bootstrap_structure(states, replicates=21, seed=5).pairs
    assert (pairs["status"] == "weak").any()
    strength, direction = matrix(paper, 3, "strength"), matrix(paper, 3, "direction")
    for one, other, share, way in pairs.iloc[:, :4].to_numpy():
        assert strength.at[one, other] == strength.at[other, one] == share
        assert (direction.at[one, other], direction.at[other, one]) == pytest.approx((way, 1 - way))
    assert (strength > 0).to_numpy().sum() == 2 * len(pairs)


def test_the_score_table_has_the_absolute_difference(panel):
    result = experiment(panel, scores=["bic", "aic"], sources=SOURCE, replicates=0)
    bic, aic = (matrix(result, cell, "gamma").loc[SOURCE].dropna() for cell in (1, 2))
    gammas = result.gammas.loc[bic.index]
    assert list(gammas) == ["bic", "aic", "range"]
    np.testing.assert_allclose(gammas, np.column_stack([bic, aic, abs(bic - aic)]))
    row = result.cells.loc[1]
    assert row["gamma_change"] == pytest.approx(abs(bic - aic).mean())
    assert row["gamma_change"] > 0.001
    assert row["shd"] == compare_structures(result.dags[2], result.dags[1]).shd
    assert row["added"] - row["removed"] == row["arcs"] - result.cells.at[0, "arcs"]


def test_the_window_check_equals_a_plain_count(paper, small):
    ranks = {
        window: CountryRank().fit(find_drawups(small, window=window)).predict(SOURCE).drop(SOURCE)
        for window in (10, 15, 20)
    }
    quotes = small.quotes[SOURCE].to_numpy()
    lows = []
    for day in range(1, len(quotes) - 1):
        earlier = quotes[:day][quotes[:day] != quotes[day]]
        if len(earlier) and earlier[-1] > quotes[day] < quotes[day + 1]:
            lows.append(day)
    for row, window in ((1, 15), (2, 20)):
        cell = paper.cells.loc[row]
        change = (abs(ranks[window] - ranks[10]) / ranks[10]).mean()
        assert cell["countryrank_percent"] == pytest.approx(100 * change)
        gaps = [
            abs(quotes[t - window : t + 1].std(ddof=1) - quotes[t - 10 : t + 1].std(ddof=1))
            for t in lows
            if t >= window
        ]
        assert cell["epsilon_percent"] == pytest.approx(100 * np.mean(gaps) / quotes.mean())


def test_rolling_periods_cover_the_shared_days(small):
    quotes = small.quotes.copy()
    quotes.iloc[:100, 2] = np.nan
    result = experiment(quotes, lags=[3, 1], rolling=500, step=300, replicates=0, permutations=0)
    days, cells = quotes.index[100:], result.cells
    assert cells["start"].tolist() == days[[0, 300, 600, 700]].tolist() * 2
    assert cells["end"].tolist() == days[[499, 799, 1099, 1199]].tolist() * 2
    assert cells["reference"].fillna(0).tolist() == [0, 1, 2, 3, 1, 2, 3, 4]
    states = find_drawups(quotes, lag=1).states().loc[days[300:800]]
    assert result.dags[6] == learn_structure(states)


def test_each_settings_baseline_is_shaded_under_the_networks_line_alone(small):
    result = experiment(small, lags=[3, 1], rolling=650, step=650, replicates=0, permutations=0)
    *_, network, countryrank = result.plot().axes
    assert not countryrank.collections and len(countryrank.lines) == 2
    tops = [shade.get_paths()[0].vertices[:, 1].max() for shade in network.collections]
    assert tops == result.cells.groupby("lag", sort=False)["baseline"].max().tolist()


def test_rolling_shows_a_link_that_ends(panel):
    quotes = panel.quotes[[SOURCE, "Snark Oil"]].copy()
    quotes.iloc[650:, 1] = panel.quotes["Snark Oil"].iloc[:650].to_numpy()
    result = experiment(quotes, rolling=650, step=650, replicates=21, lag_encoding="own")
    assert result.cells["arcs"].tolist() == [1, 0]
    assert result.cells.at[1, "removed"] == 1


def test_a_source_without_drawups_in_a_period_has_no_gamma_there(small, warned):
    quotes = small.quotes.copy()
    quotes.iloc[640:, 0] = np.linspace(quotes.iat[639, 0], 1, 660)
    result = experiment(quotes, rolling=650, step=650, replicates=0, sources=SOURCE)
    assert result.cells["gamma"].isna().tolist() == [False, True]
    assert any(
        f"in cell 2: no drawups, so no gammas as a source: {SOURCE}" in str(w) for w in warned
    )
    assert result.plot().axes and result.plot_gammas().axes
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bncredit.study._plots.MOST_ROWS", 2)
        assert result.plot_edges().get_suptitle().startswith("2 of ")


def test_searches_without_a_score_run_once_and_a_misfit_is_named(small, warned):
    searches = ["chow-liu", "ges"]
    result = experiment(small, scores=["bic", "bds"], searches=searches, replicates=0)
    assert result.cells[["score", "search"]].to_numpy().tolist() == [
        ["", "chow-liu"],
        ["bic", "ges"],
    ]
    assert list(result.gammas) == [*searches, "range"]
    assert result.cells.at[0, "arcs"] == 5
    assert any(
        "left out of the grid" in str(warning) and "bds" in str(warning) for warning in warned
    )


def test_workers_change_nothing(small, monkeypatch):
    def run():
        options = {"replicates": 11, "inference": "logic", "draws": 20_000, "restarts": 1}
        return experiment(small, searches=["hill-climb", "tabu"], rolling=900, **options).table

    with workers(1):
        expected = run()
    with workers(3):
        pd.testing.assert_frame_equal(run(), expected, check_exact=True)
    distributed = pytest.importorskip("distributed")
    with (
        distributed.Client(
            processes=False, dashboard_address="127.0.0.1:0", set_as_default=False
        ) as client,
        workers(scheduler=client),
    ):
        pd.testing.assert_frame_equal(run(), expected, check_exact=True)
    monkeypatch.setattr(_experiment_cells, "_LONG", 0)
    pd.testing.assert_frame_equal(run(), expected, check_exact=True)


def test_one_cell_without_arcs_still_shows(small):
    result = experiment(small, scores="bic", max_parents=0, replicates=0)
    assert result.summary()["arcs"].tolist() == [0]
    np.testing.assert_allclose(result.table["gamma"], result.table["baseline"])
    assert result.plot_edges().axes[0].texts[0].get_text() == "No cell has an arc"
    with pytest.raises(InputError, match="has a reference"):
        result.plot_difference()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": ["bic", "bde"]}, "score must be one of"),
        ({"searches": ["tabu", "pc"], "max_parents": 2}, "need search hill-climb, tabu or exact"),
        ({"scores": "bds", "searches": "ges"}, "ges needs a score"),
        ({"windows": []}, "windows must hold at least one"),
        ({"windows": [10, 2000]}, "too few days"),
        ({"rolling": 2000}, "at most the 1,300"),
        ({"rolling": 5}, "rolling must be a whole number of at least 30"),
        ({"step": 5}, "`step` needs `rolling`"),
        ({"score": "bds"}, "scores"),
        ({"replicates": -1}, "at least 0"),
        ({"sources": "Ruritnia"}, "did you mean 'Ruritania'"),
    ],
)
def test_bad_grids(small, options, message):
    with pytest.raises(InputError, match=message):
        experiment(small, **options)


@pytest.mark.parametrize("replicates", [None, 0])
def test_one_graph_beside_an_average_is_announced(small, warned, replicates):
    experiment(small, searches=["exact", "hill-climb"], windows=10, replicates=replicates)
    assert ("differ mostly by the averaging" in " ".join(map(str, warned))) == (replicates is None)
