import os
import shutil

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import bncredit

ODD = ["<script>alert(1)</script>", "=1+1", "$a_b$ [red]", 'A & B "Co"']
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def odd_folder(market, quick_run, tmp_path_factory):
    names = dict(zip(market.spreads.columns, ODD, strict=False))
    spreads, book = market.spreads.rename(columns=names), market.portfolio.replace(names)
    result = quick_run(spreads, book, refits=39)
    folder = tmp_path_factory.mktemp("odd")
    bncredit.save_report(result, folder, title="<b>Title</b>")
    return folder, result


def test_names_stay_text(odd_folder):
    folder, _ = odd_folder
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "<b>Title" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert "'=1+1" in set(pd.read_csv(folder / "contagion.csv")["issuer"])


def test_in_a_browser(odd_folder):
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None and not os.environ.get("CI"):
        pytest.skip("no Chromium on PATH")
    folder, result = odd_folder
    address, requests, problems = (folder / "report.html").as_uri(), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program, args=QUIET).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: problems.append(message.text))
        page.goto(address)
        page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
        lead, text = page.inner_text(".lead"), page.inner_text("body")
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        for width in (1280, 400):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width

    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert problems == []
    assert len(widths) == 8  # with the regime network's links and its split
    assert min(widths) > 300
    for es in result.summary()["es"]:
        assert f"{es:,.0f}" in lead
    assert "proxy for default, not observed defaults" in text
    assert all(name in text for name in ODD)
    assert all(" ".join(str(warning).split()) in text for warning in result.warnings)
    assert not {"nan", "None", "object", "method"} & set(text.split())
