import pandas as pd
import pytest

from bncredit.interbank import analyse_interbank, sweep_interbank

SMALL = ("--scenarios", 4000, "--level", 0.99)


def test_the_command_writes_what_the_python_call_returns(cli, examples, tmp_path):
    banks = examples / "interbank-banks.csv"
    outcome = cli("interbank", banks, *SMALL, "--seed", 2, "--out", tmp_path)
    result = analyse_interbank(banks, scenarios=4000, levels=[0.99], seed=2)
    assert "PDBeta" in outcome.out and "warning" not in outcome.err
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "risk.csv"), result.risk)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "ranking.csv", index_col=0), result.ranking, check_dtype=False
    )
    assert list(result.risk["model"].unique()) == ["standard", "contagion", "maximum-entropy"]
    assert result.ensemble["model"].nunique() == 10
    lent = pd.read_csv(tmp_path / "loans.csv").groupby("lender")["exposure"].sum() / 10
    assert lent.to_numpy() == pytest.approx(result.system.banks["interbank_assets"])
    assert len(list(tmp_path.glob("*.png"))) == 7


def test_a_matrix_needs_its_direction(cli, examples, tmp_path):
    given = (examples / "interbank-banks.csv", "--exposures", examples / "interbank-exposures.csv")
    assert "rows-lend if" in cli("interbank", *given, "--out", tmp_path / "out", status=2).err
    assert not (tmp_path / "out").exists()
    outcome = cli("interbank", *given, "--direction", "rows-lend", "--no-rank", *SMALL)
    assert "debt_rank" in outcome.out and "pd_rank" not in outcome.out


def test_numbered_banks_with_balance_sheet_headers(cli, tmp_path):
    (tmp_path / "banks.csv").write_text(
        "\ufeffBank,Asset,Liability,Equity,Claim on Banks,Liability to Banks\n"
        "1.00,100,95,5,10,12\n2.00,200,192,8,10,12\n3.00,300,280,20,10,12\n",
        encoding="utf-8",
    )
    outcome = cli("interbank", tmp_path / "banks.csv", *SMALL, "--to", tmp_path / "rank.csv")
    assert "scaled by 0.8333" in outcome.err and "no pd is given for any bank" in outcome.err
    assert sorted(pd.read_csv(tmp_path / "rank.csv", dtype=str)["bank"]) == ["1", "2", "3"]


def test_the_table_options_reach_the_reader(cli, examples, tmp_path):
    with pd.ExcelWriter(tmp_path / "banks.xlsx") as book:
        banks = pd.read_csv(examples / "interbank-banks.csv")
        banks.to_excel(book, sheet_name="all banks", index=False)
        banks.head(5).to_excel(book, sheet_name="large", index=False)
    cli(
        "interbank", tmp_path / "banks.xlsx", "--sheet", "large", *SMALL, "--to", tmp_path / "r.csv"
    )
    assert len(pd.read_csv(tmp_path / "r.csv")) == 5


def test_the_german_banks_as_they_are(cli, market_data, tmp_path):
    folder, to = market_data / "data" / "interbank", tmp_path / "rank.csv"
    outcome = cli("interbank", folder / "german-banks.csv", *SMALL, "--to", to)
    assert "banks outside the table" in outcome.err
    assert pd.read_csv(to)["bank"].iloc[0] == 13

    given = (folder / "german-banks.csv", "--exposures", folder / "german-banks-liabilities.csv")
    right, wrong = (
        cli("interbank", *given, "--direction", direction, *SMALL).err
        for direction in ("rows-owe", "rows-lend")
    )
    assert "same units" in right and "Check the direction" not in right
    assert "far better as rows-owe" in wrong


@pytest.mark.slow
def test_a_sweep_takes_several_values_or_a_repeated_option(cli, examples, tmp_path):
    banks = examples / "interbank-banks.csv"
    sweep = ("--sweep-correlation", -0.05, 0.5, 0.9, "--sweep-capital=0.5", "--sweep-capital", 1)
    outcome = cli("interbank", *sweep, banks, *SMALL, "--no-rank", "--out", tmp_path)
    expected = sweep_interbank(
        banks,
        sweep_correlation=[-0.05, 0.5, 0.9],
        sweep_capital=[0.5, 1],
        scenarios=4000,
        levels=[0.99],
    )
    found = pd.read_csv(tmp_path / "sweep.csv")
    assert ",".join(found) == "correlation,capital,model,measure,level,value,std_error"
    pd.testing.assert_frame_equal(found, expected.risk)
    assert expected.verdict in outcome.out and (tmp_path / "sweep.png").exists()
    refused = cli("interbank", banks, "--sweep-correlation", 0.2, status=2).err
    assert "--sweep-correlation must have two or more" in refused


@pytest.mark.slow
def test_the_german_banks_are_in_the_regime_at_half_their_capital(cli, market_data, tmp_path):
    banks = market_data / "data/interbank/german-banks.csv"
    cli("interbank", banks, "--sweep-capital", 0.5, 2, *SMALL, "--no-rank", "--out", tmp_path)
    regimes = pd.read_csv(tmp_path / "regimes.csv", index_col="capital")["regime"]
    assert regimes[[0.5, 2]].tolist() == ["strong", "ordinary"]
