import re

import openpyxl
import pandas as pd
import pytest

import bncredit
from bncredit.factors import fit_factor_model
from bncredit.report._charts import amount, amount_range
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
    es, cascade = result.summary()["es"], result.cascade
    cards = [*es[["standard", "cascade", "regime-network"]], es["cascade"] - es["standard"]]
    means = result.sovereign_losses.query("model == 'cascade'")["mean"]
    for selector, figures in {
        ".lead": cards[:3],
        ".big": cards,
        "#add-on strong": cascade.parts["value"],
        "#costliest-links strong": cascade.links["cost"].nlargest(4),
        "#sovereigns strong": means.sort_values(ascending=False),
        "#hedges strong": cascade.hedges["fall"][:3],
    }.items():
        assert hovered(page, selector) == pytest.approx(list(figures), abs=0.51), selector
    assert "In bold, under the cascade." in page.inner_text("#sovereigns")
    assert "conditional" not in page.inner_text("#answer")
    assert not re.search(r"\d,\d{3},\d{3}", page.inner_text("#answer"))
    assert page.locator("#answer").bounding_box()["height"] < 900


@pytest.mark.slow
def test_named_defaults_and_unquoted_issuers(market, quick_run, visit, tmp_path):
    source, unquoted = market.spreads.columns[[0, -1]]
    options = {"estimators": "pairwise", "unquoted": "peers", "defaults": [source]}
    result = quick_run(market.spreads.drop(columns=unquoted), **options)
    result.save(tmp_path)
    page = visit(tmp_path / "report.html")
    means = result.summary()["mean"]
    assert f"If {source} defaults" in page.inner_text(".lead")
    compared = means[["standard", "cascade-proxied", "pairwise-proxied"]]
    assert hovered(page, ".lead") == pytest.approx(list(compared), abs=0.51)
    assert "conditional on that default" in page.inner_text("#given")
    assert page.get_attribute("[data-issuer][data-state=default]", "data-issuer") == source
    assert "Published network" in page.inner_text("#scenario .controls")
    assert f"{result.cascade.add_on.coverage:.1%} without borrowed" in page.inner_text(".cards")
    share = result.cascade.parts.set_index("part").at["borrowed gammas", "share"]
    assert f"{share:.0%} of the add-on rests on borrowed gammas" in page.inner_text("#borrowed")
    assert hovered(page, "#borrowed")[0] == pytest.approx(means["cascade"], abs=0.51)
    sheets = pd.read_excel(tmp_path / "results.xlsx", sheet_name=None, engine="calamine")
    assert sheets["Summary"]["Note"][0] == f"Given the default of {source}"
    assert list(sheets["Borrowed gammas"]["issuer"]) == [unquoted]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
def test_a_run_without_contagion_or_spreads(market, quick_run, visit, tmp_path):
    events = Events.from_drawups(bncredit.find_drawups(market.spreads).drawups)
    book = market.portfolio.drop(columns="sovereign").head(1)
    factors = fit_factor_model(market.spreads, kind="global")
    quick_run(events, book, factor_model=factors, estimators="pairwise").save(tmp_path)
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
    assert book.active.title == "Headline"
    headline = sheets["Headline"].query("Figure == '99.9% ES'").set_index("Model")["Value"]
    assert list(headline.index) == ["standard", "cascade", "regime-network"]
    assert list(headline) == pytest.approx(list(result.summary()["es"][headline.index]))
    for name in ("Summary", "Contributions"):
        assert sheets[name].rename(columns=str.lower)["model"].eq("cascade").is_monotonic_increasing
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


def test_a_range_within_its_error_is_one_amount():
    assert amount_range(208e6, 212e6, 15e6) == "about 210m"
    assert amount_range(208e6, 212e6, 1e6) == "208m to 212m"


@pytest.mark.slow
def test_the_books_names_and_betas_and_the_rows_that_are_not_shown(book_run, visit):
    folder, result = book_run
    page = visit(folder / "report.html")
    es = result.unquoted_betas.set_index(["unquoted_beta", "model"])["es"]
    assert es["peers", "standard"] > 1.2 * es["basel", "standard"]
    basel = es["basel"][["standard", result.lead]]
    assert hovered(page, "#borrowed")[1:] == pytest.approx(list(basel), abs=0.51)
    pointers = [
        (note.text_content(), note.locator("xpath=preceding::table[1]//td").first.text_content())
        for note in page.locator(".scroll + .soft").all()
    ]
    files = [(re.match(r"And ([\d,]+) more, in (.*)\.", text), name) for text, name in pointers]
    assert sum(bool(match) for match, _ in files) >= 4
    for match, name in filter(all, files):
        lines = (folder / match[2]).read_text(encoding="utf-8").splitlines()
        assert len(lines) > int(match[1].replace(",", ""))
        assert any(name in line for line in lines)
    sheets = pd.read_excel(folder / "results.xlsx", sheet_name=None, engine="calamine")
    for name in ("Contagion", "Contributions", "Default rates", "Links", "Data quality"):
        assert "Tulapal Stores plc" in set(sheets[name]["book_name"]), name
    best = result.losses.portfolio.issuers.at[result.cascade.hedges["issuer"][0], "book_name"]
    assert f"Fall in ES from hedging {best}" in set(sheets["Headline"]["Figure"])
    assert best in set(sheets["Summary"]["Name in the book"])
