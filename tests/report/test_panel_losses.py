"""The panel's losses and commands, in a browser, against `bncredit run --default`."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pandas as pd
import pytest

import bncredit

pytestmark = pytest.mark.slow
FEW = ["--replicates", 0, "--refits", 0, "--scenarios", 20_000]
GO = """hash => new Promise(done => {
    addEventListener("hashchange", () => done(), {once: true});
    location.hash = hash;
})"""


def panel_answer(page, names):
    page.evaluate(GO, urlencode({"default": names}, doseq=True))
    strip = page.wait_for_selector("#scenario-loss[data-mean]").evaluate("e => ({...e.dataset})")
    rows = page.eval_on_selector_all(
        "[data-default-probability]", "a => a.map(e => ({...e.dataset}))"
    )
    table = pd.DataFrame(rows).set_index("issuer")[["defaultProbability", "defaultError"]]
    return strip.pop("model"), pd.Series(strip).astype(float), table.astype(float)


def check_agreement(answer, folder, scenarios):
    model, strip, rows = answer
    means = pd.read_csv(folder / "risk.csv").query("measure == 'mean'").set_index("model")
    chance = pd.read_csv(folder / "scenario.csv").set_index("model").loc[model]
    for shown, error, (value, its_error) in (
        ("mean", "error", means.loc[model, ["value", "std_error"]]),
        ("standardMean", "standardError", means.loc["standard", ["value", "std_error"]]),
        ("scenarioProbability", "scenarioError", chance[["probability", "std_error"]]),
    ):
        assert abs(strip[shown] - value) < 4 * np.hypot(strip[error], its_error), shown
    assert strip["error"] < 0.02 * strip["mean"]
    rates = pd.read_csv(folder / "default-rates.csv").query("model == @model").set_index("issuer")
    assert sorted(rates.index) == sorted(rows.index)
    # A count of few defaults understates its own error.
    shares = rows["defaultProbability"]
    least = np.sqrt((shares * (1 - shares) + 1 / scenarios) / scenarios)
    errors = np.hypot(
        rows["defaultError"], np.maximum(rates["std_error"].reindex(rows.index), least)
    )
    assert ((shares - rates["probability"]).abs() / errors).max() < 5


@pytest.mark.parametrize("case", ["demo", "euro18", "euro18, Student's t", "book"])
def test_one_to_four_defaults(case, cli, visit, request, tmp_path):
    folder = tmp_path
    if case == "demo":
        cli("demo", "--out", folder, *FEW)
    elif case == "book":
        folder = request.getfixturevalue("book_run")[0]
    else:
        data = request.getfixturevalue("market_data") / "data/euro18"
        options = ["--end", "2012-06-30", "--dof", 4] * (case != "euro18")
        files = data / "spreads.csv", "--portfolio", data / "portfolio.csv"
        cli("run", *files, "--estimator", "regime-network", "--out", folder, *FEW, *options)
    page = visit(folder / "report.html")
    rates = pd.read_csv(folder / "default-rates.csv").query("model == 'standard'")
    rarest = rates.sort_values("pd", kind="stable")["issuer"].tolist()
    sovereign, firm = rates.dropna(subset="source")[["source", "issuer"]].iloc[0]
    scenarios = [[firm], rarest[:4]]
    if case in ("demo", "euro18"):
        scenarios += [[sovereign, rarest[-1]], [*rarest[:2], rarest[-2]]]
    for names in scenarios:
        answer = panel_answer(page, names)
        assert answer[0] == ("cascade-proxied" if case == "book" else "cascade")
        cli(*shlex.split(page.inner_text("#loss-command"))[1:])
        check_agreement(answer, folder / "scenario", 20_000)


def test_the_copied_commands_run_in_a_shell_anywhere(
    market, odd_names, cli, visit, monkeypatch, tmp_path
):
    names = dict(zip(market.spreads.columns, odd_names, strict=False))
    monkeypatch.chdir(tmp_path)
    market.spreads.rename(columns=names).to_csv("spreads.csv")
    market.portfolio.replace(names).to_csv("book.csv", index=False)
    cli("run", "spreads.csv", "--portfolio", "book.csv", "--out", "out", "--dof", 4, *FEW)
    folder = Path("out").rename("50% of é's $HOME #1").absolute()
    page = visit(folder / "report.html", permissions=["clipboard-read", "clipboard-write"])
    answer = panel_answer(page, odd_names[2:])
    Path("elsewhere").mkdir()
    paths = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    paths["PYTHONPATH"] = str(Path(bncredit.__file__).parents[1])
    for button, more in zip(page.locator(".copy").all(), ["", " --to jumps.xlsx"], strict=True):
        button.click()
        page.wait_for_function(
            "button => button.textContent == 'Copied'", arg=button.element_handle()
        )
        command = page.evaluate("navigator.clipboard.readText()") + more
        subprocess.run(command, shell=True, check=True, cwd="elsewhere", env=os.environ | paths)
    model, strip, rows = answer
    check_agreement((model, strip, rows.rename({"=1+1": "'=1+1"})), folder / "scenario", 20_000)
    jumps = pd.read_excel("elsewhere/jumps.xlsx", engine="calamine", index_col="issuer")
    shown = page.get_attribute("[data-issuer='Tove Savings']", "data-probability")
    assert float(shown) == pytest.approx(jumps.at["Tove Savings", "probability"])
    # The scenario's own report opens on it.
    again = visit(folder / "scenario/report.html")
    assert float(again.wait_for_selector("[data-mean]").get_attribute("data-mean")) == strip["mean"]


def test_a_shock_reaches_the_panel(market, quick_run, cli, visit, tmp_path):
    sovereign, firm = market.portfolio.dropna(subset="sovereign")[["sovereign", "issuer"]].iloc[0]
    result = quick_run(estimators="regime-network", shock_pd={sovereign: 0.05}, by="region")
    result.save(tmp_path)
    page = visit(tmp_path / "report.html")
    assert f"after a shock to {sovereign}’s PD, to 5%" in page.inner_text("#shock")
    assert "By region" in page.inner_text("#contributions")
    mean = result.risk.query("model == 'cascade' and measure == 'mean'").iloc[0]
    shown = float(page.get_attribute("#scenario-loss", "data-mean"))
    assert shown == pytest.approx(mean["value"], abs=4 * mean["std_error"])
    answer = panel_answer(page, [firm])
    cli(*shlex.split(page.inner_text("#loss-command"))[1:])
    check_agreement(answer, tmp_path / "scenario", 20_000)
    sheets = pd.read_excel(tmp_path / "results.xlsx", sheet_name=None, engine="calamine")
    assert {"Shock risk", "Shock pds", "Splits"} <= set(sheets)


@pytest.mark.parametrize("beyond", ["rating migration", "guarantees"])
def test_a_loss_that_the_panel_cannot_simulate_is_not_shown(
    beyond, examples, quick_run, visit, tmp_path
):
    book = pd.read_csv(examples / "bonds.csv").drop(columns="gamma")
    options = {name: examples / f"{name}.csv" for name in ("transitions", "curves")}
    if beyond == "guarantees":
        book.loc[1, "backer"], options = "Ruritania", {"guarantor_from": "backer"}
    quick_run(examples / "spreads.csv", book, estimators="pairwise", **options).save(tmp_path)
    page = visit(tmp_path / "report.html", "#default=Ruritania")
    strip = page.wait_for_selector("#scenario-loss[data-scenario-probability]")
    assert f"losses include {beyond}" in strip.inner_text()
    assert strip.get_attribute("data-mean") is None
    assert page.locator("#scenario .loss, .costs, .flows path").count() == 0
    assert page.locator("[data-default-probability]").count() == book["issuer"].nunique()
    assert page.is_visible("#loss-command")
    assert page.is_visible("#migration") == (beyond == "rating migration")
    assert ("Protection that can fail" in page.inner_text("#detail")) == (beyond == "guarantees")
