"""Real exports, unedited, against readings made without this package."""

import numpy as np
import pandas as pd
import pytest

from bncredit.spreads import find_drawups, inspect_spreads, read_spreads
from bncredit.tables import write_csv
from tests.spreads.exports import check, said

DAY = "2012-04-04"
READINGS = {
    "datastream-sovereigns.xlsx": (25, "2007-12-14 2018-11-16", "Czech Republic", DAY, 101.51),
    "bloomberg-sovereigns.xlsx": (21, "2000-10-06 2021-03-09", "Brazil", DAY, 123.818),
    "bloomberg-sovereigns-semicolon.csv": (21, "2000-10-06 2021-03-09", "Brazil", DAY, 123.82),
    "banks-newest-first.csv": (28, "2006-01-03 2022-08-31", "MONTE", DAY, 793.375),
    "cdx-ig-constituents.xlsx": (53, "2006-01-04 2012-04-27", "CRIG1U5 INDEX", DAY, 176.1554),
    "markit": (3, "2001-01-02 2018-10-31", "J C Penney Co Inc", DAY, 373),
    "one-file-per-name": (9, "2014-12-30 2024-12-31", "SIEMENS_DE_2015_2025", "2015-01-02", 35.5),
    "mixed-scale": (3, "2004-10-01 2024-11-07", "NORD", "2024-11-07", 89_995),
}
SAID = {
    "datastream-sovereigns.xlsx": "HELLENIC REPUBLIC (frozen",
    "bloomberg-sovereigns.xlsx": "6 columns left out for holding no quotes",
    "bloomberg-sovereigns-semicolon.csv": "unchanged for more than 30 days",
    "banks-newest-first.csv": "CAIX (starts late",
    "cdx-ig-constituents.xlsx": "26 weekend rows",
    "markit": "took the 5Y quotes",
    "one-file-per-name": "took the mid quotes",
    "mixed-scale": "NORD: its scale is about 1,000 times too large",
}


@pytest.mark.parametrize("name", READINGS)
def test_readings(market_data, tmp_path, name):
    count, period, issuer, day, quote = READINGS[name]
    panel, read = said(read_spreads, market_data / "data" / "vendor" / name)
    assert len(panel.issuers) == count
    assert " ".join(panel.quotes.index[[0, -1]].strftime("%F")) == period
    assert panel.quotes.at[day, panel.match([issuer])[issuer]] == pytest.approx(quote, abs=5e-5)

    events, cleaned = said(find_drawups, panel)
    assert SAID[name] in read + cleaned
    assert all(gone in cleaned for gone in set(panel.issuers) - set(events.issuers))
    assert events.complete.sum() > 1000
    write_csv(panel.quotes, tmp_path / "again.csv")
    assert check(tmp_path / "again.csv", panel.quotes) == ""


def test_greece_is_frozen_for_five_years(market_data):
    path = market_data / "data" / "vendor" / "datastream-sovereigns.xlsx"
    assert inspect_spreads(path).issuers.longest_stale["HELLENIC REPUBLIC"] > 4.9 * 260


def test_euro18_states_cell_for_cell(market_data, cli, tmp_path):
    outcome = cli("drawups", market_data / "data/euro18/spreads.csv", "--to", tmp_path / "s.csv")
    expected = pd.read_csv(market_data / "reference" / "euro18-states.csv", index_col=0)
    assert expected.shape == (1284, 18) and outcome.err == ""
    found = pd.read_csv(tmp_path / "s.csv", index_col="date")
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.slow
def test_run_on_a_folder_with_its_index_as_the_market(market_data, cli, tmp_path):
    book = tmp_path / "book.csv"
    book.write_text(
        "Issuer;Exposure;LGD;Rating;Sovereign\n"
        "Deutschland;5.000.000,00;45%;Aa1;\n"
        "deutsche bank de;1.000.000,00;60%;BBB-;DEUTSCHLAND\n"
        "SIEMENS_DE_2015_2025;2.000.000,00;60%;A+;Deutschland\n"
        "Mittelstand GmbH;500.000,00;70%;Ba2;Deutschland\n"
    )
    folder, out = market_data / "data" / "vendor" / "one-file-per-name", tmp_path / "out"
    quick = ("--replicates", 20, "--scenarios", 20_000, "--refits", 0)
    outcome = cli("run", folder, "--market", "itraxx", "--portfolio", book, "--out", out, *quick)
    assert "Mittelstand GmbH" in outcome.err
    gammas = pd.read_csv(out / "contagion.csv")
    assert {"DEUTSCHE_BANK_DE", "SIEMENS_DE"} <= set(gammas.issuer)
    assert not gammas.issuer.str.contains("ITRAXX").any()
    assert np.isfinite(pd.read_csv(out / "risk.csv").value).all()
