import os
import shutil

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import bncredit

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="session")
def odd_names():
    return ["</script><b>", "=1+1", "$a_b$ [red]", 'A & B "Co"', "<r>50% #1 é's</r>"]


@pytest.fixture(scope="session")
def odd_run(market, quick_run, odd_names, tmp_path_factory):
    """The folder and the result of a run whose issuers have awkward names."""
    names = dict(zip(market.spreads.columns, odd_names, strict=False))
    result = quick_run(
        market.spreads.rename(columns=names), market.portfolio.replace(names), refits=9
    )
    folder = tmp_path_factory.mktemp("odd")
    bncredit.save_report(result, folder, title="<b>Title</b>")
    return folder, result


@pytest.fixture(scope="session")
def book_run(examples, quick_run, tmp_path_factory):
    """The same for the example of 600 obligors, of which two get accents."""
    book = pd.read_csv(examples / "book.csv")
    book.loc[[100, 101], "obligor"] = ["Société Générale Énergie", "Ørsted Straße A/S"]
    options = {"alias": examples / "book-alias.csv", "sovereign_from": "country"}
    result = quick_run(
        examples / "book-spreads.csv",
        book,
        estimators="regime-network",
        unquoted="peers",
        **options,
    )
    folder = tmp_path_factory.mktemp("book")
    result.save(folder)
    return folder, result


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None and not os.environ.get("CI"):
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def visit(browser):
    """Open a file with the network off. A page may ask for nothing else, and log no complaint."""
    pages, problems = [], []

    def open_page(path, fragment="", **options):
        page, address = browser.new_page(offline=True, **options), path.as_uri()
        page.on(
            "request", lambda one: one.url.startswith((address, "data:")) or problems.append(one)
        )
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.goto(address + fragment)
        pages.append(page)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert problems == []
