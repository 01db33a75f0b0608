import re

import openpyxl
import pandas as pd
import pytest

import bncredit
from bncredit.factors import fit_factor_model
from bncredit.report._charts import amount
from bncredit.spreads import Events


def test_names_stay_text(odd_run):
    folder, _ = odd_run
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count("</script>") == 2
    assert "<b>" not in page
    assert "&lt;/script&gt;&lt;b&gt;" in page
    assert "'=1+1" in set(pd.read_csv(folder / "contagion.csv")["issuer"])


@pytest.mark.parametrize("view", ["scripts", "no scripts", "print"])
def test_in_a_browser(odd_run, odd_names, visit, view):
    folder, result = odd_run
    page = visit(folder / "report.html", java_script_enabled=view != "no scripts")
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.emulate_media(media="print" if view == "print" else "screen")
    text = page.inner_text("body")

    assert page.locator(".chart:visible").count() == 5
    # The panel, or the regime network and the published one under each of two sovereigns
    assert page.locator(".network:visible").count() == (1 if view == "scripts" else 3)
    for es in result.summary()["es"]:
        assert f"{es:,.0f}" in text
    assert "proxy for default, not observed defaults" in text
    assert all(name in text for name in odd_names)
    assert all(" ".join(str(warning).split()) in text for warning in result.warnings)
    assert not {"nan", "None", "object", "method"} & set(text.split())


def test_a_still_network_shows_the_runs_gammas(odd_run, visit):
    folder, result = odd_run
    page = visit(folder / "report.html", java_script_enabled=False)
    hints = page.locator("[data-network=regime] .node title").all_text_contents()
    source = next(hint for hint in hints if hint.endswith("default")).removesuffix(": default")
    rows = (
        result.contagion.set_index(["estimator", "source"])
        .sort_index()
        .loc["regime-network", source]
    )
    assert {f"{row.issuer}: {row.gamma:.1%}" for row in rows.itertuples()} < set(hints)
    assert len(rows) == len(hints) - 1


def hovered(page, selector):
    """The full values behind the rounded amounts of a part of the page."""
    titles = page.eval_on_selector_all(f"{selector} span[title]", "all => all.map(e => e.title)")
    return [float(title.split()[0].replace(",", "")) for title in titles]


def test_the_first_screen_holds_the_runs_answers(odd_run, visit):
    folder, result = odd_run
    page = visit(folder / "report.html", viewport={"width": 1280, "height": 800})
    es, means = result.summary()["es"], result.sovereign_losses
    assert hovered(page, ".big") == pytest.approx([*es[:2], es.iloc[1] - es.iloc[0]], abs=0.51)
    means = means.loc[means["model"] == "regime-network", "mean"].sort_values(ascending=False)
    assert hovered(page, "#sovereigns strong") == pytest.approx(list(means), abs=0.51)
    assert hovered(page, "#hedges strong") == pytest.approx(
        list(result.hedges["fall"][:3]), abs=0.51
    )
    assert "conditional" not in page.inner_text("#answer")
    assert not re.search(r"\d,\d{3},\d{3}", page.inner_text("#answer"))
    assert page.locator("#answer").bounding_box()["height"] < 720


@pytest.mark.slow
def test_named_defaults_and_unquoted_issuers(market, quick_run, visit, tmp_path):
    source, unquoted = market.spreads.columns[[0, -1]]
    options = {"estimators": "pairwise", "unquoted": "peers", "defaults": [source]}
    result = quick_run(market.spreads.drop(columns=unquoted), **options)
    result.save(tmp_path)
    page = visit(tmp_path / "report.html", f"#default={source}")
    assert f"If {source} defaults" in page.inner_text(".lead")
    assert hovered(page, ".lead") == pytest.approx(list(result.summary()["mean"]), abs=0.51)
    assert "conditional on that default" in page.inner_text("#given")
    assert hovered(page, ".big")[:2] == pytest.approx(list(result.summary()["mean"][:2]), abs=0.51)
    assert "Published network" in page.inner_text("#scenario .controls")
    assert f"{result.add_on.coverage:.1%}" in page.inner_text(".cards")
    assert hovered(page, ".cards strong") == pytest.approx([result.add_on.proxied.value], abs=0.51)
    sheets = pd.read_excel(tmp_path / "results.xlsx", sheet_name=None, engine="calamine")
    assert sheets["Summary"]["Note"][0] == f"Given the default of {source}"
    assert list(sheets["Borrowed gammas"]["issuer"]) == [unquoted]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
def test_a_run_without_contagion_or_spreads(market, quick_run, visit, tmp_path):
    events = Events.from_drawups(bncredit.find_drawups(market.spreads).drawups)
    book = market.portfolio.drop(columns="sovereign")
    factors = fit_factor_model(market.spreads, kind="global")
    quick_run(events, book, factor_model=factors).save(tmp_path)
    page = visit(tmp_path / "report.html")
    assert "No contagion was simulated" in page.inner_text(".lead")
    assert page.locator(".card").count() == 1
    assert page.locator("#spreads .rows path").count() == len(events.issuers)
    assert page.locator("#scenario [data-probability]").count() == len(events.issuers)


def test_the_workbook(odd_run, odd_names, tmp_path):
    folder, result = odd_run
    book = openpyxl.load_workbook(folder / "results.xlsx")
    names = [
        "Summary",
        "Risk",
        "Contagion",
        "Contributions",
        "Data quality",
        "Warnings",
        "Settings",
    ]
    assert book.sheetnames[:7] == names
    assert {sheet.freeze_panes for sheet in book} == {"A2"}
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    sheets = pd.read_excel(folder / "results.xlsx", sheet_name=None, engine="calamine")
    pd.testing.assert_frame_equal(sheets["Risk"], result.risk, check_dtype=False, rtol=1e-14)
    assert set(odd_names) <= set(sheets["Data quality"]["issuer"])
    assert sheets["Summary"].set_index("Figure")["Value"]["Add-on to capital"] == pytest.approx(
        result.add_on.value
    )
    totals = sheets["Contributions"].query("model == 'standard'").groupby("by")["value"].sum()
    assert list(totals) == pytest.approx([result.summary()["es"]["standard"]] * 3)

    result.save(tmp_path, title="<b>Title</b>")
    for name in ("results.xlsx", "report.html"):
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1_267_413_882, 4e6, "1.27bn"),
        (1_267_413_882, 1.2e8, "1.3bn"),
        (348_787, 53_694, "350k"),
        (-48_787, 530_694, "−50k"),
        (999_700, 0, "1.00m"),
        (0.012345, float("nan"), "0.0123"),
        (0, 5, "0"),
    ],
)
def test_amounts_keep_the_digits_that_their_errors_support(value, error, text):
    assert amount(value, error) == text
