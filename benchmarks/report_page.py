"""How soon the report's scenario panel answers a click, beside `bncredit.stress` in Python.

    python benchmarks/report_page.py

Times are milliseconds. A click is timed in Chromium from the event until the next frame is painted,
by the clock and by the page's own CPU time, which a busy machine disturbs less. The 53 issuers are
the CDX names if BNCREDIT_MARKET_DATA is set. All other markets are synthetic.

The second table is for the book's loss on the example of 600 obligors: from a change of the address
until the loss is painted. `block` is the longest that the page went without a turn for other work.
"""

import os
import shutil
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

import bncredit
from bncredit.datasets import synthetic_market
from bncredit.report.internal import scenario_page
from bncredit.settings import QuerySettings

QUICK = os.environ.get("BNCREDIT_QUICK") == "1"
REAL = os.environ.get("BNCREDIT_MARKET_DATA")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
CLICK = """async name => {
    const boxes = [...document.querySelectorAll("#scenario .node")];
    const box = boxes.find(one => one.dataset.node === name);
    const start = performance.now();
    box.dispatchEvent(new MouseEvent("click"));
    await new Promise(done => requestAnimationFrame(() => setTimeout(done)));
    return performance.now() - start;
}"""
LOADED = "performance.getEntriesByType('navigation')[0].domContentLoadedEventEnd"
ERROR = "Math.max(...[...document.querySelectorAll('[data-issuer]')].map(e => e.dataset.error))"

PRICE = """async names => {
    const strip = document.querySelector("#scenario-loss"), start = performance.now();
    let last = start, block = 0;
    const timer = setInterval(() => {
        block = Math.max(block, performance.now() - last);
        last = performance.now();
    });
    await new Promise(done => {
        new MutationObserver(() => strip.dataset.mean && done()).observe(strip, {attributes: true});
        location.hash = names.map(name => "default=" + encodeURIComponent(name)).join("&");
    });
    await new Promise(done => requestAnimationFrame(() => setTimeout(done)));
    clearInterval(timer);
    return [performance.now() - start, block, 100 * strip.dataset.error / strip.dataset.mean];
}"""
DATA = Path(__file__).parents[1] / "data"


def processor_ms(session):
    metrics = session.send("Performance.getMetrics")["metrics"]
    return 1000 * next(one["value"] for one in metrics if one["name"] == "ThreadTime")


def measure(browser, network, folder):
    network.save(folder / "model.json")
    path = folder / "page.html"
    path.write_text(scenario_page(folder / "model.json", QuerySettings(), None, None), "utf-8")
    page = browser.new_page(offline=True)
    page.goto(path.as_uri())
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable")
    issuers = [name for name in network.nodes if name not in network.hidden]
    rng, clock, processor, errors, python = np.random.default_rng(0), [], [], [], []
    for _ in range(1 if QUICK else 4):
        names = rng.choice(issuers, 5, replace=False).tolist()
        for name in names:
            start = processor_ms(session)
            clock.append(page.evaluate(CLICK, name))
            processor.append(processor_ms(session) - start)
            errors.append(page.evaluate(ERROR))
        page.dispatch_event(".clear", "click")
        start = time.process_time()
        bncredit.stress(network, names[:3])
        python.append(1000 * (time.process_time() - start))
    times = np.median(clock), max(clock), np.median(processor), max(processor), np.median(python)
    cells = "".join(f"{ms:9.0f}" for ms in (page.evaluate(LOADED), *times))
    print(f"{len(issuers):>7}{path.stat().st_size / 1e6:6.1f}{cells}{max(errors):9.4f}", flush=True)
    page.close()


def measure_losses(browser, dof, folder):
    book = {"alias": DATA / "book-alias.csv", "sovereign_from": "country", "unquoted": "peers"}
    few = {"estimators": "regime-network", "replicates": 0, "refits": 0, "scenarios": 5_000}
    result = bncredit.run(DATA / "book-spreads.csv", DATA / "book.csv", dof=dof, **book, **few)
    result.save(folder)
    page = browser.new_page(offline=True)
    page.goto((folder / "report.html").as_uri())
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable")
    rng, portfolio, rows = np.random.default_rng(0), result.losses.portfolio, []
    rarest = portfolio.issuers["pd"].nsmallest(20).index
    for pool in (portfolio.sources, result.events.issuers, portfolio.issuers.index, rarest):
        for size in (1,) if QUICK else (1, 2, 3, 4):
            if size <= len(pool):
                start = processor_ms(session)
                timed = page.evaluate(PRICE, rng.choice(pool, size, replace=False).tolist())
                rows.append([*timed, processor_ms(session) - start])
    clock, block, error, processor = np.transpose(rows)
    times = np.median(clock), max(clock), np.median(processor), max(processor), max(block)
    cells = "".join(f"{ms:9.0f}" for ms in (page.evaluate(LOADED), *times))
    print(f"{f'Student, {dof}' if dof else 'Gaussian':<12}{cells}{max(error):9.2f}", flush=True)
    page.close()


def main():
    warnings.simplefilter("ignore")
    sizes = (6,) if QUICK else (53, 200)
    markets = {size: synthetic_market(size, market_shock=0.05).spreads for size in sizes}
    if REAL and not QUICK:
        markets[53] = Path(REAL) / "data/vendor/cdx-ig-constituents.xlsx"
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    headings = ("load", "click", "slowest", "its CPU", "slowest", "stress", "error")
    print("network           issuers    MB" + "".join(f"{word:>9}" for word in headings))
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        for spreads in markets.values():
            for estimator in ("regime-network", "bayesian-network"):
                network = bncredit.learn(spreads, estimator=estimator, replicates=10)
                print(f"{estimator:<18}", end="")
                measure(browser, network, Path(folder))
        headings = ("load", "loss", "slowest", "its CPU", "slowest", "block", "error, %")
        print("\ncopula      " + "".join(f"{word:>9}" for word in headings))
        for dof in (None,) if QUICK else (None, 4):
            measure_losses(browser, dof, Path(folder) / "book")


if __name__ == "__main__":
    main()
