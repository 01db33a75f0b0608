import pandas as pd
import pytest

from bncredit.factors import find_communities, fit_factor_model
from bncredit.losses import read_loadings


def test_communities_writes_what_the_library_finds(cli, examples, tmp_path):
    spreads, groups = examples / "community-spreads.csv", examples / "community-groups.csv"
    outcome = cli("communities", spreads, "--groups", groups, "--months", 30, "--out", tmp_path)
    assert "3 communities" in outcome.out
    assert "mp_upper" in outcome.out and "shuffled_upper" in outcome.out
    written = pd.read_csv(tmp_path / "communities.csv", index_col="issuer")
    expected = find_communities(spreads, stability=False).membership
    assert written["subcommunity"].to_dict() == expected["subcommunity"].to_dict()
    assert len(list(tmp_path.glob("*.png"))) == 5


def test_communities_says_when_there_are_none(cli, examples):
    outcome = cli("communities", examples / "community-spreads.csv", "--control", "--no-stability")
    assert "No communities" in outcome.out


def test_an_index_among_the_spreads_can_be_left_out(cli, planted, tmp_path):
    spreads, to = tmp_path / "spreads.csv", tmp_path / "found.csv"
    planted.spreads.head(200).assign(Index=planted.spreads.mean(axis=1)).to_csv(spreads)
    cli("communities", spreads, "--market", "index", "--no-stability", "--to", to)
    assert pd.read_csv(to)["issuer"].tolist() == list(planted.spreads)


def test_drc_charges_each_book_under_six_models(cli, examples, tmp_path):
    books = [f"--portfolio={examples / name}.csv" for name in ("drc-long", "drc-long-short")]
    spreads, groups = examples / "community-spreads.csv", examples / "community-groups.csv"
    cli("drc", spreads, *books, "--groups", groups, "--scenarios", 20_000, "--out", tmp_path)
    charge = pd.read_csv(tmp_path / "charge.csv").pivot(
        index="model", columns="book", values="value"
    )
    assert charge.shape == (6, 2)
    assert (charge["drc-long"] > charge["drc-long-short"]).all()
    saved = read_loadings(tmp_path / "loadings-region.csv")
    assert saved.beta.to_dict() == pytest.approx(
        fit_factor_model(spreads, groups, kind="region").beta.to_dict()
    )


def test_drc_runs_on_spreads_alone(cli, examples):
    outcome = cli("drc", examples / "community-spreads.csv", "--scenarios", 20_000)
    assert "long-short" in outcome.out
    assert "illustrative books" in outcome.err
    assert "sector, region, region-sector were left out" in outcome.err


def test_drc_writes_nothing_after_bad_input(cli, examples, tmp_path):
    spreads, out = examples / "community-spreads.csv", tmp_path / "out"
    outcome = cli("drc", spreads, "--factor-model", "sector", "--out", out, status=2)
    assert "needs a sector column" in outcome.err
    assert not out.exists()
