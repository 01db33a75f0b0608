import io

import pandas as pd
import pytest

from bncredit.losses import TwoThreshold, sensitivity, simulate
from tests.losses import plain
from tests.losses.test_cascade import LINKS
from tests.losses.test_positions import PROTECTED

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


@pytest.fixture
def book(tmp_path):
    table = plain.one_factor_book().replace({"issuer": {"C01": r"$\bad$ [red]"}})
    table.loc[1, "pd"] = 0.001
    table.to_csv(tmp_path / "book.csv", index=False)
    return tmp_path / "book.csv"


def test_simulate_writes_what_the_library_returns(cli, book, tmp_path):
    options = "--scenarios", 20_000, "--seed", 5, "--dof", 8, "--level", 0.99
    shown = cli("simulate", book, *options, "--to", tmp_path / "r.csv", "--out", tmp_path / "out")
    expected = simulate(book, scenarios=20_000, seed=5, dof=8, levels=[0.99]).risk
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "r.csv"), expected, check_dtype=False)
    assert expected.columns[:5].tolist() == ["model", "measure", "level", "value", "std_error"]
    assert r"capped for $\bad$ [red] from 0.7824 to 0.2" in shown.err
    assert "Contributions to 99% ES, contagion model" in shown.out
    parts = pd.read_csv(tmp_path / "out" / "contributions-issuer.csv")
    assert parts["value"].sum() == pytest.approx(expected.query("measure == 'es'")["value"].sum())


def test_simulate_given_defaults(cli, book, tmp_path):
    options = "--default", "sov", "--default", "C02", "--scenarios", 5000, "--out", tmp_path / "out"
    shown = cli("simulate", book, *options)
    expected = simulate(book, defaults=["SOV", "C02"], scenarios=5000)
    tables = {"risk": expected.risk, "scenario": expected.scenario, "hedges": expected.hedges()}
    for name, table in tables.items():
        written = pd.read_csv(tmp_path / "out" / f"{name}.csv")
        pd.testing.assert_frame_equal(written, table, check_dtype=False)
    assert "Loss given the default of SOV, C02" in shown.out
    assert "did you mean 'SOV'" in cli("simulate", book, "--default", "SOVV", status=2).err


def test_an_error_leaves_the_earlier_output(cli, book, tmp_path):
    (tmp_path / "r.csv").write_text("earlier")
    shown = cli("simulate", book, "--strict", "--to", tmp_path / "r.csv", status=2)
    assert "would have to be capped" in shown.err
    assert (tmp_path / "r.csv").read_text() == "earlier"


@pytest.mark.parametrize("command", ["simulate", "sensitivity"])
def test_the_option_that_a_message_names_settles_the_file(cli, command, tmp_path):
    path = tmp_path / "book.csv"
    rows = "S;1.000;45%;1%;;", "A;2.500;45%;2%;S;50%"
    path.write_text("\n".join(["issuer;exposure;lgd;pd;sovereign;gamma", *rows]))
    assert "--decimal comma" in cli(command, path, status=2).err
    assert "1,575" in cli(command, path, "--decimal", "comma", "--scenarios", 20_000).out


def test_loadings_replace_beta(cli, tmp_path):
    table, model = plain.mixed_book(10, 2)
    table.to_csv(tmp_path / "book.csv", index=False)
    model.loadings.add_prefix("factor ").to_csv(tmp_path / "loadings.csv")
    options = "--loadings", tmp_path / "loadings.csv", "--scenarios", 5000
    cli("simulate", tmp_path / "book.csv", *options, "--to", tmp_path / "r.csv")
    expected = simulate(table, model, scenarios=5000).risk["value"]
    assert pd.read_csv(tmp_path / "r.csv")["value"].tolist() == pytest.approx(expected.tolist())


def test_sensitivity_writes_what_the_library_returns(cli, book, tmp_path):
    cli("sensitivity", book, "--scenarios", 5000, "--upgrade", -1, "--to", tmp_path / "s.csv")
    expected = sensitivity(book, scenarios=5000, upgrades=[-1]).table
    written = pd.read_csv(tmp_path / "s.csv")
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)


def test_plots_show_the_results_figures(book):
    mechanisms = {f"${number}": TwoThreshold(0.3 + number / 20) for number in range(9)}
    result = simulate(book, None, mechanisms, scenarios=20_000)
    line = result.plot().axes[0].lines[0]
    tail = result.tail("standard")
    assert line.get_ydata()[2] == tail[line.get_xdata()[2]]
    parts = result.contributions()
    bars = parts.plot(most=3).axes[0].containers[-1]
    assert {bar.get_width() for bar in bars} <= set(parts.issuers["value"])
    studies = sensitivity(book, scenarios=5000)
    figure = studies.plot("var")
    impacts = studies.table.query("study == 'gamma' and measure == 'var' and level == 0.99")
    assert list(figure.axes[2].lines[0].get_ydata()) == impacts["impact"].tolist()
    figure.savefig(io.BytesIO())


def test_simulate_with_links_a_shock_sellers_and_a_split(cli, tmp_path):
    book, links, out = tmp_path / "book.csv", tmp_path / "links.csv", tmp_path / "out"
    PROTECTED.rename(columns={"desk": "Desk/line"}).to_csv(book, index=False)
    LINKS.to_csv(links, index=False)
    options = "--shock-pd", "Arcadia=2%", "--seller-from", "seller", "--by", "desk/line"
    shown = cli("simulate", book, "--links", links, *options, "--scenarios", 5000, "--out", out)
    keywords = {"shock_pd": {"Arcadia": 0.02}, "seller_from": "seller", "scenarios": 5000}
    expected = simulate(book, links=out / "links.csv", **keywords)
    tables = {
        "risk": expected.risk,
        "shock-risk": expected.shock.risk,
        "shock-pds": expected.shock.pds,
        "protection": expected.protection(),
        "contributions-desk_line": expected.contributions(by="desk/line").by["desk/line"],
    }
    for name, table in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(out / f"{name}.csv"), table, check_dtype=False)
    assert (out / "links.csv").read_text().startswith("source,issuer,gamma,gamma_used,adjustment,")
    assert "1.085%" in shown.out and "Hedges and guarantees" in shown.out
    assert "--shock-pd must be NAME=PD" in cli("simulate", book, "--shock-pd", "2%", status=2).err
