"""The panel as a reader uses it: names, history, pointer, keyboard, phone and print."""

import json
import re
from urllib.parse import quote

import pytest

import bncredit
from bncredit.report._page import render

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning"),
]
PHONE = {"viewport": {"width": 360, "height": 700}, "has_touch": True, "is_mobile": True}
FOCUS_IS_SEEN = """() => {
    const box = document.activeElement.getBoundingClientRect();
    const top = document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2);
    return document.activeElement.contains(top);
}"""


def priced(page):
    page.wait_for_selector("#scenario-loss[aria-busy=false]")
    return page.eval_on_selector("#scenario-loss", "strip => ({...strip.dataset})")


def rows(page, selector=""):
    priced(page)
    every = f"#scenario [data-issuer]{selector}"
    return page.eval_on_selector_all(every, "all => all.map(row => row.dataset.issuer)")


def defaulted(page):
    return set(rows(page, "[data-state=default]"))


def test_every_obligor_is_found_by_the_books_name(book_run, visit):
    folder, result = book_run
    page, issuers = visit(folder / "report.html"), result.losses.portfolio.issuers
    priced(page)
    listed = page.eval_on_selector_all(
        "[data-default-probability]", "all => all.map(e => [e.dataset.issuer, e.dataset.bookName])"
    )
    assert dict(listed) == issuers["book_name"].to_dict()
    for typed, name in {
        "societe generale": "Société Générale Énergie",
        "ÉNERGIE": "Société Générale Énergie",
        "orsted strasse": "Ørsted Straße A/S",
        "Tulapal Stores": "TULAPAL",
    }.items():
        page.fill("[type=search]", typed)
        assert rows(page, ":not([hidden])") == [name]
    page.press("[type=search]", "Enter")
    assert page.url.endswith("#default=Tulapal%20Stores%20plc")
    address = "#default=societe+generale+energie&default=TULAPAL&default=ruritania"
    page = visit(folder / "report.html", address)
    assert defaulted(page) == {"Société Générale Énergie", "TULAPAL", "REPUBLIC OF RURITANIA"}
    assert "lacks Société Générale Énergie, so only the losses" in page.inner_text("[role=status]")
    assert "TULAPAL" not in page.inner_text("#answer") + page.inner_text("#contributions")


def test_a_page_without_the_book_does_not_depend_on_its_names_or_positions(
    book_run, visit, tmp_path
):
    _, result = book_run
    text, issuers = render(result, "", book=False), result.losses.portfolio.issuers
    unquoted = issuers.index.difference(result.regime_network.nodes)
    spellings = issuers["book_name"][issuers["book_name"] != issuers.index].drop(
        result.losses.portfolio.sources  # a part of the spreads' names for them
    )
    assert not [name for name in [*unquoted, *spellings] if name in text]
    sizes = issuers[["exposure", "default_loss"]].to_numpy().ravel()
    numbers = set(re.findall(r"\d{5,}", text.replace(",", "")))
    assert not {f"{size:.0f}" for size in sizes} & numbers
    (tmp_path / "report.html").write_text(text, encoding="utf-8")
    page = visit(tmp_path / "report.html", "#default=republic of ruritania")
    assert json.loads(page.text_content("#networks"))["book"] is None
    assert page.locator("#scenario-loss, #loss-command, #sovereigns, #hedges").count() == 0
    assert page.locator("[data-probability]").count() == len(result.regime_network.nodes) - 1
    assert "no position" in page.inner_text("#holds")
    targets = page.eval_on_selector_all("a:not([href*='='])", "all => all.map(a => a.hash)")
    assert all(page.locator(target).count() for target in targets)


def test_back_keeps_the_address_and_the_page_together(odd_run, visit):
    page = visit(odd_run[0] / "report.html")
    page.click("nav a[href='#scenario']")
    for name in ("Tove Savings", "Mimsy Foods"):
        page.click(f"#scenario .node[data-node='{name}']")
    address = page.url
    page.click("nav a[href='#losses']")
    assert page.url == address
    assert page.evaluate("scrollY") > 1000
    page.go_back()
    page.wait_for_function("() => scrollY < 100")
    assert (page.url, defaulted(page)) == (address, {"Tove Savings", "Mimsy Foods"})
    for left, ending in (({"Tove Savings"}, "#default=Tove%20Savings"), (set(), "#scenario")):
        page.go_back()
        page.wait_for_function(f"() => document.querySelectorAll('.chip').length == {len(left)}")
        assert page.url.endswith(ending)
        assert defaulted(page) == left


@pytest.mark.parametrize("device", [{}, PHONE], ids=["desktop", "phone"])
def test_a_row_stays_under_the_pointer(book_run, visit, device):
    page = visit(book_run[0] / "report.html", **device)
    order = rows(page)
    for count, name in enumerate(order[20:50:12], 1):
        button = page.locator(f"[data-issuer='{name}'] .default")
        button.evaluate("button => button.scrollIntoView({block: 'center'})")
        before = button.bounding_box()
        button.tap() if device else button.dblclick()
        assert rows(page) == order
        assert button.bounding_box() == pytest.approx(before, abs=1.5)
        assert len(defaulted(page)) == count
    assert 0 <= page.locator("#scenario-loss").bounding_box()["y"] < 500
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def test_few_tabs_cross_the_panel_and_the_focus_stays_in_sight(book_run, visit):
    page = visit(book_run[0] / "report.html", viewport={"width": 900, "height": 600})
    page.focus("[type=search]")
    stops = 0
    while page.evaluate("!!document.activeElement.closest('#scenario')"):
        assert page.evaluate(FOCUS_IS_SEEN)
        page.keyboard.press("Tab")
        stops += 1
    assert stops <= 12
    for start, keys in {
        ".node[tabindex='0']": ["ArrowDown"] * 7 + ["ArrowRight"] * 3 + ["ArrowUp"] * 7,
        "tbody [tabindex='0']": ["PageDown"] * 4 + ["Enter", "ArrowRight"] + ["PageUp"] * 3,
    }.items():
        page.focus(f"#scenario {start}")
        for key in keys:
            page.keyboard.press(key)
            priced(page)
            assert page.evaluate(FOCUS_IS_SEEN), key
    assert len(defaulted(page)) == 1


def test_no_table_is_cut_in_print(book_run, visit):
    page = visit(book_run[0] / "report.html", "#default=Ruritania")
    priced(page)
    page.set_viewport_size({"width": 688, "height": 900})  # A4 within the margins
    page.emulate_media(media="print")
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    edges = page.eval_on_selector_all(
        "table", "all => all.map(t => t.getBoundingClientRect().right)"
    )
    assert max(edges) <= 688.5
    assert page.is_visible("#scenario-loss")


def test_a_change_of_nothing_is_no_proof_of_safety(market, quick_run, visit, tmp_path):
    *others, last = market.spreads.columns
    arcs = [arc for name in others for arc in ((name, last), (last, name))]
    result = quick_run(estimators="bayesian-network", forbidden=arcs)
    result.save(tmp_path)
    source = result.losses.portfolio.sources[0]
    page = visit(tmp_path / "report.html", f"#default={quote(source)}&network=published")
    answer = bncredit.stress(result.network, source)
    table = answer.table.set_index("issuer")
    still = table.index[(table["probability"] - table["baseline"]).abs() < 1e-12]
    assert len(still) and "no proof of safety" in answer.notes[0]
    assert "no proof of safety" in page.inner_text("[role=status]")
    assert set(rows(page, ":has-text('no path')")) == set(still)


def test_a_name_that_the_book_lacks_gets_no_loss(market, quick_run, visit, tmp_path):
    held, absent = market.portfolio["issuer"].iloc[[0, -1]]
    quick_run(portfolio=market.portfolio.iloc[:-1], defaults=held).save(tmp_path)
    page = visit(tmp_path / "report.html")
    assert defaulted(page) == {held}
    alone = priced(page)
    page.click(f"#scenario .node[data-node='{absent}']")
    assert priced(page) == alone
    assert f"The book lacks {absent}" in page.inner_text(".loss-doubts")
    assert absent not in page.inner_text("#loss-command")
    page.click(".chip")
    assert "mean" not in priced(page)
    assert not page.is_visible("#loss-command")
    assert absent in page.inner_text("#stress-command")
