import pandas as pd
import pytest

from bncredit.losses import fit_defaults

SMALL = ("--scenarios", 4000, "--level", 0.99)
HEADER = "year,obligors,defaults\n"


def test_fit_defaults_writes_what_the_python_call_returns(cli, examples, tmp_path):
    counts, portfolio = examples / "default-counts.csv", examples / "portfolio-rated.csv"
    outcome = cli("fit-defaults", counts, "--portfolio", portfolio, *SMALL, "--out", tmp_path)
    fit = fit_defaults(counts)
    tails = fit.simulate(portfolio, scenarios=4000, levels=[0.99]).tails
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "parameters.csv"), fit.parameters)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "tail-risk.csv"), tails)
    assert "relative_cvar" in outcome.out and "no contagion" in outcome.out
    assert "warning" not in outcome.err and len(list(tmp_path.glob("[!.]*"))) == 7


@pytest.mark.slow
def test_firm_histories_are_refitted_and_stressed(cli, examples, tmp_path):
    firms, sweeps = examples / "firm-histories.csv", ("--sweep-share", 0.1, "--sweep-confidence")
    cli("fit-defaults", firms, "--infector-share", 0.3, *sweeps, 0.9, *SMALL, "--out", tmp_path)
    fit = fit_defaults(firms, infector_share=0.3, sweep_share=[0.1])
    bounds = fit.simulate_bounds(sweep_confidence=[0.9], scenarios=4000, levels=[0.99])
    tables = {"share-refits": fit.refits, "upper-bounds": bounds.risk}
    for name, table in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / f"{name}.csv"), table)
        assert (tmp_path / f"{name}.png").exists()
    counts = pd.read_csv(tmp_path / "counts.csv")
    assert counts.query("infecting")["obligors"].sum() == 20 * (7 + 15 + 37)


def test_one_correlation_for_all_ratings(cli, examples, tmp_path):
    counts, to = examples / "default-counts.csv", tmp_path / "p.csv"
    cli("fit-defaults", counts, "--common-correlation", "--to", to)
    assert (pd.read_csv(to)["parameter"] == "correlation").sum() == 1


def test_davis_lo_simulates_the_last_years_obligors(cli, tmp_path):
    (tmp_path / "c.csv").write_text(HEADER + "2001,40,0\n2002,40,9\n2003,45,1\n2004,50,6\n")
    outcome = cli("fit-defaults", tmp_path / "c.csv", "--model", "davis-lo", "--simulate", *SMALL)
    assert "Loss of 50 issuers" in outcome.out and "infection" in outcome.out


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("1,40,3\n2,40,41\n3,40,1\n", (), "defaults must be at most obligors; got 41 of 40"),
        ("1,40,0\n2,40,40\n3,40,0\n", (), "did not converge"),
        ("1,40,3\n2,40,9\n3,40,1\n", SMALL, "need --portfolio or --simulate"),
        ("1,40,3\n2,40,9\n3,40,1\n", ("--model", "davis-lo", "--contagion"), "takes no"),
    ],
)
def test_a_fit_that_fails_gives_no_number_and_no_file(cli, tmp_path, rows, options, message):
    (tmp_path / "c.csv").write_text(HEADER + rows)
    outcome = cli("fit-defaults", tmp_path / "c.csv", *options, "--out", tmp_path / "o", status=2)
    assert message in outcome.err and not outcome.out and not (tmp_path / "o").exists()


def test_fit_structural_fits_and_simulates(cli, examples, tmp_path):
    (tmp_path / "p.csv").write_text("child,parent\nchild 7,Parent 1\nNobody,Parent 1\n")
    given = (examples / "pd-history.csv", "--parents", tmp_path / "p.csv", "--correlation", 0.3)
    portfolio = ("--portfolio", examples / "portfolio-structural.csv", *SMALL)
    outcome = cli("fit-structural", *given, *portfolio, "--replicates", 20, "--out", tmp_path)
    assert pd.read_csv(tmp_path / "weights.csv").at[0, "weight"] == pytest.approx(0.857, abs=0.02)
    assert pd.read_csv(tmp_path / "tail-risk.csv")["model"].tolist() == ["standard", "structural"]
    assert "no PD history for Nobody" in outcome.err
    assert "needs --from-spreads" in cli("fit-structural", *given, "--units", "bp", status=2).err


def learn_and_fit(cli, folder, spreads, issuers, source):
    chosen = [word for name in issuers for word in ("--issuer", name)]
    cli("learn", spreads, *chosen, "--replicates", 0, "--to", folder / "model.json")
    parents = ("--parents", folder / "model.json", "--source", source)
    options = ("--from-spreads", "--correlation", 0.4, "--replicates", 0, "--to", folder / "w.csv")
    cli("fit-structural", spreads, *chosen, *parents, *options)
    return pd.read_csv(folder / "w.csv").set_index("issuer")


def test_parents_from_a_model_file_and_pds_from_spreads(cli, examples, tmp_path):
    portfolio = pd.read_csv(examples / "portfolio.csv")
    source, issuers = portfolio["sovereign"].dropna().iloc[0], portfolio["issuer"].head(3)
    weights = learn_and_fit(cli, tmp_path, examples / "spreads.csv", issuers, source)
    assert set(weights["parent"]) == {source} and weights["weight"].between(0, 0.99).all()


def test_real_spreads_tie_unicredit_to_intesa(cli, market_data, tmp_path):
    spreads = market_data / "data/euro18/spreads.csv"
    weights = learn_and_fit(cli, tmp_path, spreads, ["INTE", "UNIC", "GERMANY"], "INTE")
    assert weights.at["UNIC", "weight"] > 0.8
