"""Every count has a stated limit, and is refused beyond it before any heavy work."""

import re
from pathlib import Path
from typing import get_args

import pytest
import typer

import bncredit
from bncredit import bayesnet, contagion, counterparty, datasets, factors, interbank
from bncredit._core.checks import check_count
from bncredit._core.limits import LIMITS
from bncredit.cli._app import build_app
from bncredit.errors import InputError

COMMANDS = typer.main.get_command(build_app()).commands
HUGE = 10**15
pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


def counts(command):
    """The options whose annotation holds an int anywhere."""

    def whole(kind):
        return kind is int or any(map(whole, get_args(kind)))

    kinds = command.callback.__annotations__
    return [p for p in command.params if p.name != "seed" and whole(kinds[p.name])]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_count_of_every_command_is_refused_before_any_file_is_read(name, capsys, tmp_path):
    command = COMMANDS[name]
    needed = []
    for parameter in (p for p in command.params if p.required):
        flag = parameter.opts[0]
        needed += [flag] * flag.startswith("--") + [str(tmp_path / "absent")]
    for option in counts(command):
        assert option.name in LIMITS, f"give {option.opts[0]} a limit in _limits.py"
        for value in (str(LIMITS[option.name] + 1), "1e15", "9" * 400):
            with pytest.raises(SystemExit) as stop:
                command.main([*needed, option.opts[0], value])
            assert stop.value.code == 2
            assert f"must be at most {LIMITS[option.name]:,}; got" in capsys.readouterr().err


def test_the_walk_finds_the_counts():
    assert {"lag", "refits", "scenarios", "jobs"} <= {p.name for p in counts(COMMANDS["run"])}


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs/commands.md").read_text(encoding="utf-8")
    stated = {
        name: int(limit.replace(",", ""))
        for limit, names in re.findall(r"^\| ([\d,]+) \|([^|]+)\|", page, re.MULTILINE)
        for name in re.findall("`(.+?)`", names)
    }
    assert stated == LIMITS


def test_a_limit_is_allowed_and_a_seed_has_none():
    assert check_count("lag", float(LIMITS["lag"])) == LIMITS["lag"]
    assert check_count("seed", 2**128 + 1) == 2**128 + 1


@pytest.fixture(scope="module")
def market():
    return datasets.synthetic_market(6, 400)


def banks(count=200):
    return datasets.synthetic_banks(count)[0]


def rate_model():
    return counterparty.RateModel.from_parameters(0.1)


def events(market):
    return bncredit.find_drawups(market.spreads)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda m: bncredit.find_drawups(m.spreads, lag=5000), "lag"),
        (lambda m: bncredit.run("absent", "absent", refits=1e9), "refits"),
        (lambda m: bncredit.run("absent", "absent", replicates=HUGE), "replicates"),
        (lambda m: bncredit.compare("absent", settings={"draws": HUGE}), "draws"),
        (lambda m: bncredit.compare(m.spreads, sets=HUGE), "sets"),
        (lambda m: bncredit.learn(m.spreads, restarts=10**400), "restarts"),
        (lambda m: bncredit.learn(m.spreads, restarts=9999, replicates=1e6), "times climbs"),
        (
            lambda m: bncredit.experiment(m.spreads, rolling=99, step=1, replicates=1e6),
            "replicates",
        ),
        (lambda m: bncredit.simulate(m.portfolio, scenarios=1e9, keep_losses=True), "times models"),
        (lambda m: bncredit.workers(10**6).__enter__(), "jobs"),
        (lambda m: bayesnet.resample_rows(HUGE, 0), "rows"),
        (lambda m: contagion.LatentRegime(states=5000).fit(events(m)), "states"),
        (lambda m: contagion.placebo("pairwise", events(m), refits=HUGE), "refits"),
        (lambda m: factors.find_communities(m.spreads, shuffles=HUGE), "shuffles"),
        (lambda m: counterparty.analyse_exposure("absent", replicates=HUGE), "replicates"),
        (lambda m: rate_model().simulate([1, 2, 3], scenarios=1e8), "scenarios times dates"),
        (lambda m: interbank.read_banking_system(banks(), networks=9999), "pairs of banks"),
        (
            lambda m: interbank.analyse_interbank(banks(5), scenarios=1e9),
            "columns",
        ),
        (lambda m: datasets.synthetic_market(5000, 10**6), "issuers times days"),
        (lambda m: datasets.synthetic_banks(10**6), "banks"),
    ],
)
def test_python_callers_meet_the_same_limits(market, call, name):
    with pytest.raises(InputError, match=f"{name} must be at most"):
        call(market)
