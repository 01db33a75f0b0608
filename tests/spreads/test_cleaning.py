"""The inspection and the cleaning policy, on a panel with one planted fault for each issuer."""

import numpy as np
import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.spreads import clean_spreads, find_drawups, inspect_spreads
from tests.spreads.exports import said

DAYS = pd.bdate_range("2020-01-06", periods=400)


@pytest.fixture
def sound():
    names = ["Sound", "Late", "Frozen", "Gappy", "Defaulted", "Spiky", "Huge"]
    steps = np.random.default_rng(0).normal(0, 0.02, (len(DAYS), len(names)))
    return pd.DataFrame(120 * np.exp(steps.cumsum(axis=0)), DAYS, names)


@pytest.fixture
def faulty(sound):
    quotes = sound.copy()
    quotes.loc[DAYS[:300], "Late"] = np.nan
    quotes.loc[DAYS[100:141], "Frozen"] = 99
    quotes.loc[DAYS[[*range(20, 25), *range(50, 56)]], "Gappy"] = np.nan
    quotes.loc[DAYS[380:], "Defaulted"] = 0
    quotes.loc[DAYS[200], "Spiky"] *= 10
    quotes["Huge"] *= 1000
    quotes.loc[pd.Timestamp("2020-01-11")] = quotes.iloc[4]
    return quotes


def test_a_defaulted_issuers_frozen_quote_is_no_fault_of_scale(sound):
    sound.loc[DAYS[150:], "Defaulted"] = 14_900
    findings = inspect_spreads(sound).findings
    assert findings[["issuer", "finding"]].to_numpy().tolist() == [["Defaulted", "stale"]]


def test_inspection_finds_each_fault_and_changes_nothing(faulty):
    result = inspect_spreads(faulty)
    assert result.findings[["issuer", "finding", "days"]].to_numpy().tolist() == [
        ["", "weekend", 1],
        ["Frozen", "stale", 40],
        ["Gappy", "gap", 11],
        ["Defaulted", "non-positive", 20],
        ["Spiky", "spike", 1],
        ["Huge", "scale", 401],
    ]
    assert result.issuers.coverage.Late == 0.25
    assert "1,000 times too large" in result.findings.detail.iloc[-1]
    np.testing.assert_array_equal(result.panel.quotes, faulty.sort_index())


@pytest.mark.parametrize(("step", "name"), [("W", "weekly"), ("ME", "monthly"), ("D", "daily")])
def test_frequency(sound, step, name):
    quotes = sound.set_axis(pd.date_range("1990-01-01", periods=len(sound), freq=step))
    assert inspect_spreads(quotes).frequency == name
    panel, warnings = said(clean_spreads, quotes)
    assert (len(panel.quotes), name in warnings) == ((286, False) if step == "D" else (400, True))


def test_a_week_from_sunday_to_thursday_keeps_its_sundays(sound):
    assert len(said(clean_spreads, sound.shift(-1, freq="D"))[0].quotes) == len(sound)


def test_the_policy_does_what_it_says(faulty, sound):
    events, warnings = said(find_drawups, faulty)
    quotes = events.panel.quotes
    assert list(quotes.index) == list(DAYS)
    assert quotes.isna().sum().to_dict() == {
        "Sound": 0, "Frozen": 40, "Gappy": 6, "Defaulted": 20, "Spiky": 0, "Huge": 0,
    }  # fmt: skip
    assert (quotes.Gappy[20:25] == sound.Gappy.iloc[19]).all()
    assert quotes.Spiky.iloc[200] == sound.Spiky.iloc[199]
    assert events.states().isna().equals(quotes.isna())
    for phrase in (
        "1 weekend row",
        "Late (starts late, 100 usable)",
        "Frozen (40 days, 2020-05-26 to 2020-07-20)",
        "Gappy (5 days)",
        "Defaulted (not positive, 20 days)",
        "Spiky (1 day, 2020-10-12)",
        "Huge: its scale",
        "on 334 of 400 days",
    ):
        assert phrase in warnings
    days = events.panel.left_out.groupby("reason").days.sum()
    assert (days.stale, days.gap, days.filled, days.issuer) == (40, 6, 5, 400)


def test_each_rule_has_an_option(faulty):
    options = {"max_gap": 6, "max_stale": 40, "spike": 0, "keep": ["late", "Nobody"]}
    panel, warnings = said(clean_spreads, faulty, **options)
    assert panel.quotes.isna().sum()[lambda n: n > 0].to_dict() == {"Late": 300, "Defaulted": 20}
    assert panel.quotes.Spiky.iloc[200] == faulty.Spiky.iloc[200]
    assert "not kept: Nobody" in warnings
    assert said(clean_spreads, panel) == (panel, "")
    with pytest.raises(InputError, match="already cleaned with max_gap=6"):
        find_drawups(panel, max_gap=2)


def test_frozen_names_neither_pass_as_calm_nor_shrink_the_sample(sound):
    quotes = sound.assign(**dict.fromkeys(sound.columns[3:], 250.0))
    quotes["Frozen"] = quotes.Frozen[::20].reindex(DAYS).ffill()
    events, warnings = said(find_drawups, quotes)
    assert events.issuers == ["Sound", "Late", "Frozen"]
    assert events.complete.all()
    assert "Huge (frozen, 1 usable)" in warnings
    assert "calmer than they may be: Frozen (5%)" in warnings


def test_issuers_that_never_overlap(sound):
    quotes = pd.concat([sound.Sound[:150], sound.Late[200:]], axis=1, sort=True)
    with pytest.raises(InputError, match=r"no day on which.*Late \(2020-10-12 to"):
        clean_spreads(quotes)
    assert said(clean_spreads, quotes, min_coverage=0)[0].issuers == ["Sound", "Late"]


def test_commands(cli, faulty, tmp_path):
    path, to = tmp_path / "quotes.csv", tmp_path / "to.csv"
    faulty.rename(columns={"Sound": "=[red]Sound"})[::-1].to_csv(path, date_format="%d/%m/%Y")
    outcome = cli("inspect", path, "--to", to, "--out", tmp_path / "out")
    assert "=[red]Sound" in outcome.out and "frozen at 99 bp" in outcome.out
    assert to.read_text().startswith("date,'=[red]Sound,Late,")
    assert cli("inspect", to).out == outcome.out.partition("Wrote")[0]
    assert (tmp_path / "out" / "coverage.png").stat().st_size > 5000

    outcome = cli("drawups", path, "--to", to, "--issuer", "gappy", "--issuer", "Spiky")
    states = pd.read_csv(to, index_col="date", dtype=str, keep_default_na=False)
    assert set(states.Gappy) == {"0", "0.5", "1", ""} and "Gappy (6 days" in outcome.err
    earlier = to.read_bytes()
    assert "too few days" in cli("drawups", path, "--to", to, "--end", "2020-01-14", status=2).err
    assert to.read_bytes() == earlier


def test_an_option_reaches_the_file_that_it_names(cli, sound, tmp_path):
    spreads, index = tmp_path / "spreads.csv", tmp_path / "index.csv"
    sound.to_csv(spreads)
    sound.Sound["2020-02-03":"2020-02-12"].rename("I").to_csv(index, date_format="%m/%d/%Y")
    assert "--date-order" in cli("drawups", spreads, "--market", index, status=2).err
    outcome = cli("drawups", spreads, "--market", index, "--date-order", "index.csv=mdy")
    assert "no usable quote on 392 of 400 days" in outcome.err
