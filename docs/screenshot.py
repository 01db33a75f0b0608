"""Remake the README's picture, of the synthetic demo's report: python docs/screenshot.py"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
WIDTH = 1180

with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
    subprocess.run([sys.executable, "-m", "bncredit", "demo", "--out", folder], check=True)
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    browser = playwright.chromium.launch(executable_path=program, args=QUIET)
    page = browser.new_page(offline=True, viewport={"width": WIDTH, "height": 800})
    page.goto(Path(folder, "report.html").as_uri() + "#default=Ruritania")
    page.wait_for_selector("#scenario-loss[data-mean]")
    page.evaluate("scrollTo(0, 0)")
    end = page.evaluate("document.querySelector('.board').getBoundingClientRect().bottom + scrollY")
    area = {"x": 0, "y": 0, "width": WIDTH, "height": end + 4}
    page.screenshot(path=Path(__file__).with_name("report.png"), full_page=True, clip=area)
