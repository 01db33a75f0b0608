import hashlib
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bncredit

QUICK = ("--replicates", 20, "--refits", 0, "--scenarios", 20_000, "--no-importance-sampling")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.fixture
def files(market, tmp_path):
    def write(spreads=market.spreads, portfolio=market.portfolio):
        spreads.to_csv(tmp_path / "spreads.csv")
        portfolio.to_csv(tmp_path / "book.csv", index=False)
        given = tmp_path / "spreads.csv", "--portfolio", tmp_path / "book.csv"
        return "run", *given, "--out", tmp_path / "out", *QUICK

    return write


def test_writes_what_the_library_returns(cli, files, market, quick_run, tmp_path):
    market.market.to_csv(tmp_path / "index.csv")
    market.factors.to_csv(tmp_path / "factors.csv")
    extra = {"market": tmp_path / "index.csv", "factors": tmp_path / "factors.csv"}
    cli(*files(), "--market", extra["market"], "--factors", extra["factors"], "--score", "bds")
    out, expected = tmp_path / "out", quick_run(score="bds", **extra)

    risk, gammas = pd.read_csv(out / "risk.csv"), pd.read_csv(out / "contagion.csv")
    assert list(risk)[:5] == ["model", "measure", "level", "value", "std_error"]
    assert list(gammas)[:4] == ["issuer", "source", "estimator", "gamma"]
    assert list(pd.read_csv(out / "edges.csv")) == ["from", "to", "strength", "direction"]
    np.testing.assert_allclose(risk["value"], expected.risk["value"])
    np.testing.assert_allclose(gammas["gamma"], expected.contagion["gamma"])

    for estimator, file in ("regime-network", "regime-model"), ("bayesian-network", "model"):
        first = gammas[gammas["estimator"] == estimator].iloc[0]
        answer = bncredit.stress(out / f"{file}.json", first["source"]).table.set_index("issuer")
        assert answer.loc[first["issuer"], "probability"] == pytest.approx(first["gamma"])

    record = json.loads((out / "run.json").read_text(encoding="utf-8"))
    assert record["settings"]["network"]["score"] == "bds"
    assert record["versions"]["bncredit"] == bncredit.__version__
    hashes = {one["role"]: one["sha256"] for one in record["inputs"]}
    assert list(hashes) == ["spreads", "portfolio", "market", "factors"]
    assert hashes["portfolio"] == hashlib.sha256((tmp_path / "book.csv").read_bytes()).hexdigest()


@pytest.mark.slow
def test_the_record_has_the_readers_warnings_too(cli, files, market, tmp_path):
    outcome = cli(*files(market.spreads.assign(Unquoted=np.nan)))
    record = json.loads((tmp_path / "out/run.json").read_text(encoding="utf-8"))
    lines = [f"warning: {one['message']}" for one in record["warnings"]]
    shown = outcome.err.splitlines()
    assert lines == [line for line in shown if line.startswith("warning")]
    assert max(len(line) for line in outcome.out.splitlines() if "Wrote" not in line) <= 80
    assert any("Unquoted" in line for line in lines)


@pytest.mark.slow
def test_the_hash_seed_changes_no_byte(files, tmp_path):
    found = []
    for seed in ("1", "2"):
        command = [sys.executable, "-m", "bncredit", *map(str, files()), "--jobs", seed]
        command += ["--refits", "5", "--importance-sampling"]
        subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": seed}, check=True)
        found.append(contents(tmp_path / "out"))
    assert found[0] == found[1]


def spoil(market, case):
    spreads, book = market.spreads.copy(), market.portfolio.copy()
    first, second = book["issuer"].iloc[:2]
    if case == "did you mean":
        book.loc[3, "sovereign"] = first[:-1]
    elif case == "pd must be":
        book.loc[3, "pd"] = -0.2
    elif case == "cycle":
        book.loc[:1, "sovereign"] = [second, first]
    elif case == "too few days":
        spreads = spreads.head(20)
    elif case == "has no drawups":
        spreads[first] = np.linspace(300, 100, len(spreads))
    elif case == "no issuer of the portfolio has usable spreads":
        spreads.columns = [f"Other {number}" for number in range(spreads.shape[1])]
    return spreads, book


@pytest.mark.parametrize(
    "case",
    [
        "did you mean",
        "pd must be",
        "cycle",
        "too few days",
        "has no drawups",
        "no issuer of the portfolio has usable spreads",
    ],
)
def test_bad_input_is_named_and_leaves_the_earlier_result(cli, files, market, tmp_path, case):
    (out := tmp_path / "out").mkdir()
    (out / "risk.csv").write_text("earlier")
    outcome = cli(*files(*spoil(market, case)), status=2)
    assert case in outcome.err.splitlines()[-1]
    assert contents(out) == {"risk.csv": b"earlier"}


@pytest.mark.slow
def test_demo_finds_planted_links_and_says_that_it_is_synthetic(cli, tmp_path):
    from bncredit.datasets import synthetic_market

    cli("demo", "--out", tmp_path, "--replicates", 100, "--refits", 0, "--scenarios", 200_000)
    assert "synthetic" in (tmp_path / "report.html").read_text(encoding="utf-8")
    found, planted = (
        set(map(frozenset, table[["from", "to"]].to_numpy()))
        for table in (pd.read_csv(tmp_path / "edges.csv"), synthetic_market().arcs)
    )
    assert len(found & planted) >= 0.9 * len(planted)
    es = pd.read_csv(tmp_path / "risk.csv").query("measure == 'es' and level == 0.999")
    assert (es["value"].iloc[1:] > es["value"].iloc[0]).all()


@pytest.mark.slow
def test_euro18(cli, market_data, tmp_path):
    folder = market_data / "data/euro18"
    given = folder / "spreads.csv", "--portfolio", folder / "portfolio.csv"
    outcome = cli("run", *given, "--out", tmp_path, "--refits", 0)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert outcome.out.index("cascade") < outcome.out.index("countryrank")
    parts = pd.read_csv(tmp_path / "contributions-total.csv").set_index("model").loc["cascade"]
    assert 0 < parts["contagion_std_error"] < 0.02 * parts["contagion"]
    assert "gamma capped for SANT" in outcome.err
    assert "gamma capped for SANT" in page
    assert len(page.encode()) < 5_000_000

    gammas = pd.read_csv(tmp_path / "contagion.csv")
    rank = gammas.query("estimator == 'countryrank' and source == 'ITALY'").set_index("issuer")
    reference = pd.read_csv(market_data / "reference/euro18-queries.csv", index_col=0)
    np.testing.assert_allclose(rank["gamma"], reference.loc[rank.index, "countryrank_ITALY"])
    book, means = pd.read_csv(given[2]), pd.read_csv(tmp_path / "risk.csv").query("measure=='mean'")
    exact = (book["exposure"] * book["lgd"] * book["pd"]).sum()
    assert ((means["value"] - exact).abs() < 4 * means["std_error"]).all()


@pytest.mark.slow
def test_the_screen_shows_what_was_asked_for(cli, examples, tmp_path):
    given = examples / "spreads.csv", "--portfolio", examples / "bonds.csv", "--out", tmp_path
    tables = "--transitions", examples / "transitions.csv", "--curves", examples / "curves.csv"
    asked = "--shock-pd", "ruritania=5%", "--by", "rating", "--estimator", "pairwise"
    screen = cli("run", *given, *tables, *asked, *QUICK).out
    for title in ("on rating changes", "PDs that the shock raises", "Contributions to 99.9% ES"):
        assert title in screen
    for name in ("migration-split", "shock-pds", "contributions-rating"):
        assert "cascade" in set(pd.read_csv(tmp_path / f"{name}.csv")["model"])
    outcome = cli("run", "--from", tmp_path, "--lag", 2, "--out", tmp_path / "next", status=2)
    assert "--lag would need new estimates" in outcome.err
