"""What every command does about its output paths and its messages."""

import shutil

import pandas as pd
import pytest

QUICK = ("--scenarios", 2000)


@pytest.fixture
def book(examples, tmp_path):
    return shutil.copy(examples / "portfolio-gamma.csv", tmp_path / "book.csv")


def test_no_output_replaces_an_input(cli, examples, book, tmp_path):
    spreads = shutil.copy(examples / "spreads.csv", tmp_path / "spreads.csv")
    before = spreads.read_bytes(), book.read_bytes()
    for arguments in (
        ("inspect", spreads, "--start", 2019, "--out", tmp_path),
        ("inspect", tmp_path, "--start", 2019, "--to", spreads),
        ("simulate", book, *QUICK, "--to", tmp_path / "." / "book.csv", "--out", tmp_path / "new"),
    ):
        assert "would replace the input" in cli(*arguments, status=2).err
    assert (spreads.read_bytes(), book.read_bytes()) == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["book.csv", "spreads.csv"]


def test_another_command_leaves_a_runs_folder_alone(cli, book, tmp_path):
    (tmp_path / "run.json").write_text("{}")
    (tmp_path / "risk.csv").write_text("earlier")
    assert "a run's report" in cli("simulate", book, *QUICK, "--out", tmp_path, status=2).err
    assert (tmp_path / "risk.csv").read_text() == "earlier"


def test_bad_outputs_are_refused_before_any_input_is_read(cli, book, tmp_path):
    assert "writes CSV" in cli("simulate", "absent.csv", "--to", "risk.xlsx", status=2).err
    assert "is a file" in cli("simulate", "absent.csv", "--out", book, status=2).err


def test_an_unwritable_folder_is_named_at_once(cli, tmp_path, monkeypatch):
    def refuse(**_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("bncredit.cli._paths.tempfile", type("T", (), {"TemporaryFile": refuse}))
    outcome = cli("simulate", "absent.csv", "--out", tmp_path / "a/b", status=2)
    assert f"in {tmp_path}: Permission denied" in outcome.err


def test_messages_spell_options_as_flags(cli, book):
    outcome = cli("simulate", book, "--lgd-concentration", -1, status=2)
    assert "error: --lgd-concentration must be" in outcome.err


def test_scenarios_may_be_written_with_an_exponent(cli, book):
    short, long = (cli("simulate", book, "--scenarios", count).out for count in ("2e4", 20_000))
    assert short == long and "20,000" in short
    for wrong in ("2.5", "inf", "many"):
        assert "must be a whole number" in cli("simulate", book, "--scenarios", wrong, status=2).err


def test_pds_that_look_like_per_cent_get_a_warning(cli, book):
    assert "median pd" not in cli("simulate", book, *QUICK).err
    pd.read_csv(book).assign(pd=0.4).to_csv(book, index=False)
    assert "the median pd is 40%" in cli("simulate", book, *QUICK).err


def test_a_stress_beyond_one_is_named(cli, book):
    outcome = cli("sensitivity", book, *QUICK, "--gamma-stress", 0.33)
    assert "at +33%, gamma would exceed 1 and stops there for Mimsy Foods\n" in outcome.err
