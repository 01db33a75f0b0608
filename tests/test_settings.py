import dataclasses

import pytest
import typer

import bncredit
from bncredit import settings
from bncredit.cli._app import build_app
from bncredit.errors import InputError
from bncredit.settings import DrawupSettings, LossSettings, NetworkSettings


def test_an_object_equals_its_keywords_and_a_keyword_wins(examples):
    path, slow = examples / "spreads.csv", DrawupSettings(window=20, lag=5)
    assert bncredit.find_drawups(path, drawup_settings=slow).drawups.equals(
        bncredit.find_drawups(path, window=20, lag=5).drawups
    )
    found = bncredit.find_drawups(path, drawup_settings=slow, lag=1).settings
    assert (found["window"], found["lag"]) == (20, 1)


def test_mistakes_are_named(examples):
    with pytest.raises(InputError, match="did you mean 'window'"):
        bncredit.learn(examples / "spreads.csv", windw=5)
    with pytest.raises(InputError, match="network_settings must be NetworkSettings; got Loss"):
        bncredit.learn(examples / "spreads.csv", network_settings=LossSettings())
    with pytest.raises(dataclasses.FrozenInstanceError):
        NetworkSettings().score = "bds"


@pytest.mark.parametrize("kind", [DrawupSettings, NetworkSettings, LossSettings])
def test_each_field_is_an_option_of_run(kind):
    options = {p.name for p in typer.main.get_command(build_app()).commands["run"].params}
    flags = {f.metadata["flag"] or f.name for f in dataclasses.fields(kind)}
    assert flags - options <= {"missing"}  # which only `learn` takes


def test_an_error_names_the_keyword_in_python_and_the_flag_in_a_command(cli, tmp_path):
    (path := tmp_path / "a.csv").write_text("date,A\n01/03/2021,100\n")
    with pytest.raises(InputError, match='`date_order="dmy"`'):
        bncredit.read_spreads(path)
    assert "Set --date-order dmy for the first" in cli("inspect", path, status=2).err


def test_a_result_saves_what_its_command_writes(cli, examples, tmp_path):
    book = examples / "portfolio-gamma.csv"
    cli("simulate", book, "--scenarios", 200_000, "--level", 0.99, "--out", tmp_path / "command")
    bncredit.simulate(book, scenarios=200_000, levels=[0.99]).save(tmp_path / "python")
    one, other = (
        {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()}
        for name in ("command", "python")
    )
    assert "risk.csv" in one
    assert one == other


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        (LossSettings, "importance_sampling", "false"),
        (LossSettings, "strict", "no"),
        (LossSettings, "scenarios", -5),
        (LossSettings, "levels", [99]),
        (DrawupSettings, "max_gap", 1.5),
        (DrawupSettings, "spike", 0.5),
        (NetworkSettings, "score", "bicc"),
        (NetworkSettings, "threshold", 50),
    ],
)
def test_a_bad_value_is_refused_when_the_object_is_made(kind, field, value):
    with pytest.raises(InputError, match=f"{field.removesuffix('s')}s? must"):
        kind(**{field: value})


@pytest.mark.parametrize("kind", [getattr(settings, name) for name in settings.__all__])
def test_every_field_refuses_nonsense_unless_it_names_data(kind):
    names_data = {"keep", "market", "required", "forbidden", "start_arcs", "evidence", "event"}
    for field in {field.name for field in dataclasses.fields(kind)} - names_data:
        with pytest.raises(InputError, match="nonsense"):
            kind(**{field: "nonsense"})


def test_checks_accept_what_the_engines_do():
    from bncredit.bayesnet._scores import SCORES
    from bncredit.bayesnet._search import SEARCHES

    assert [NetworkSettings(score=score).score for score in SCORES] == list(SCORES)
    assert tuple(NetworkSettings(search=search).search for search in SEARCHES) == SEARCHES
    assert LossSettings(levels=iter([0.9]), scenarios=1e4, strict=1).levels == (0.9,)


def test_a_jobs_help_describes_each_of_its_settings():
    described = bncredit.simulate.__doc__.partition("Other Parameters")[2].partition("Examples")[0]
    assert all(f"{f.name} : default" in described for f in dataclasses.fields(LossSettings))
