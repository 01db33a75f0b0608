"""What every command does about its output paths and its messages."""

import os
import shutil

import pandas as pd
import pytest

from bncredit.tables import read_series, reading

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
    assert "writes CSV" in cli("simulate", "absent.csv", "--to", "risk.ods", status=2).err
    assert "is a file" in cli("simulate", "absent.csv", "--out", book, status=2).err


def test_an_unwritable_folder_is_named_at_once(cli, tmp_path, monkeypatch):
    tried = []

    def refuse(path, *_):
        tried.append(path)
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("os.open", refuse)
    outcome = cli("simulate", "absent.csv", "--out", tmp_path / "a/b", status=2)
    assert f"{tmp_path / 'a/b'}: Permission denied" in outcome.err and len(tried) == 1


def test_an_input_is_known_by_any_of_its_names(cli, examples, book, tmp_path, monkeypatch):
    """A hard link stands in for another case of the name on Windows or macOS."""
    os.link(book, tmp_path / "other.csv")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    for source, target in ((book, tmp_path / "other.csv"), ("~/book.csv", book)):
        assert "replace the input" in cli("simulate", source, *QUICK, "--to", target, status=2).err

    (tmp_path / "a.csv").write_text('date,A\n2021-03-15,"1,234"\n2021-03-16,"1,236"\n')
    os.link(tmp_path / "a.csv", tmp_path / "b.csv")
    with reading(tmp_path / "b.csv", decimal=","):
        assert read_series(tmp_path / "a.csv").iloc[0, 0] == 1.234
    spreads = shutil.copy(examples / "spreads.csv", tmp_path / "c.csv")
    os.link(spreads, tmp_path / "d.csv")
    assert cli("inspect", spreads, tmp_path / "d.csv") == cli("inspect", spreads)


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
