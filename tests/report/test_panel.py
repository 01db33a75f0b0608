"""The scenario panel, in a browser, against `bncredit.stress`."""

import shlex
from urllib.parse import urlencode

import numpy as np
import pandas as pd
import pytest

import bncredit
from bncredit.bayesnet import BayesianNetwork, Dag
from bncredit.datasets import synthetic_market

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
YES = {"evidence": "yes", "event": "yes"}
GO = """hash => new Promise(done => {
    addEventListener("hashchange", () => done(), {once: true});
    location.hash = hash + "&".repeat(location.hash === "#" + hash);
})"""


def shown(page, value="probability"):
    rows = page.eval_on_selector_all(
        "#scenario [data-issuer]", "all => all.map(e => ({...e.dataset}))"
    )
    return pd.Series({row["issuer"]: float(row.get(value, "nan")) for row in rows})


def ask(page, default, calm=(), **network):
    page.evaluate(GO, urlencode({"default": default, "calm": calm, **network}, doseq=True))
    return shown(page)


def check_random_scenarios(page, model, count, states=None, **network):
    rng = np.random.default_rng(0)
    issuers = [name for name in model.nodes if name not in model.hidden]
    for size in [1, len(issuers) - 1, *rng.integers(2, min(len(issuers), 9), count - 2)]:
        names = rng.choice(issuers, size, replace=False).tolist()
        cut = rng.integers(size + 1)
        answer = bncredit.stress(model, names[:cut], calm=names[cut:], **states or {})
        table, found = (
            answer.table.set_index("issuer"),
            ask(page, names[:cut], names[cut:], **network),
        )
        assert answer.inference == "exact"
        assert sorted(found.index) == sorted(issuers)
        np.testing.assert_allclose(found[table.index], table["probability"], rtol=0, atol=1e-6)
        np.testing.assert_allclose(
            shown(page, "baseline")[table.index], table["baseline"], atol=1e-6
        )
        seen = page.get_attribute("[data-evidence-probability]", "data-evidence-probability")
        assert float(seen) == pytest.approx(answer.evidence_probability, rel=1e-5, abs=0)


@pytest.fixture
def page_of(cli, visit, tmp_path):
    def make(network, *options, name="model.json"):
        network.save(tmp_path / name)
        cli("stress", tmp_path / name, *options, "--to", tmp_path / "page.html")
        return visit(tmp_path / "page.html")

    return make


def two_state(tables, arcs):
    return BayesianNetwork(Dag(list(tables), arcs), dict.fromkeys(tables, ("no", "yes")), tables)


def test_both_networks_answer_as_stress_does(odd_run, visit):
    folder, result = odd_run
    page = visit(folder / "report.html")
    check_random_scenarios(page, result.regime_network, 5)
    check_random_scenarios(page, result.network, 5, network="published")


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["regime-network", "bayesian-network"])
@pytest.mark.parametrize("name", ["demo", "euro18/spreads.csv", "vendor/cdx-ig-constituents.xlsx"])
def test_whole_markets(name, estimator, page_of, request):
    if name == "demo":
        spreads = synthetic_market().spreads
    else:
        spreads = request.getfixturevalue("market_data") / "data" / name
    network = bncredit.learn(spreads, estimator=estimator, replicates=30)
    check_random_scenarios(page_of(network), network, 12)


@pytest.mark.slow
def test_the_runs_states_are_the_panels(quick_run, visit, tmp_path):
    states = {"evidence": ["0.5", "1"], "event": "1"}
    result = quick_run(estimators="bayesian-network", **states)
    result.save(tmp_path)
    page = visit(tmp_path / "report.html")
    check_random_scenarios(page, result.network, 4, states)
    assert page.inner_text("#stress-command").endswith("--evidence 0.5 --evidence 1 --event 1")
    assert page.locator("[type=radio]").count() == 0


def test_an_imported_network_with_states_of_its_own(page_of):
    rng, names = np.random.default_rng(1), list("ABCDEFG")
    arcs = [(a, b) for a in names for b in names if a > b and rng.random() < 0.5]
    states = {
        name: rng.permutation(["no", "yes", "x", "y", "z"][: rng.integers(2, 6)]) for name in names
    }
    dag = Dag(names, arcs)
    tables = {
        name: rng.dirichlet(np.ones(len(own)), [len(states[p]) for p in dag.parents(name)])
        for name, own in states.items()
    }
    network = BayesianNetwork(dag, states, tables)
    page = page_of(network, "--evidence", "yes", "--event", "yes", "--calm", "b", name="other.bif")
    opening = bncredit.stress(network, calm="B", **YES).table.set_index("issuer")["probability"]
    assert shown(page).to_dict() == pytest.approx(opening.to_dict())
    check_random_scenarios(page, network, 5, YES)


def test_evidence_that_underflows_and_evidence_that_cannot_be(page_of):
    # A and B make H 1e-400 times as likely as not, and C and D bring it back to 3 to 1.
    against, towards = [[0, 1], [1, 1e-200]], [[1, 1e-200], [0, 1]]
    tables = {"H": [0.25, 0.75], "A": against, "B": against, "C": towards, "D": towards}
    network = two_state(tables, [("H", name) for name in "ABCD"])
    page = page_of(network, "--evidence", "yes", "--event", "yes")
    assert ask(page, list("ABCD"))["H"] == pytest.approx(0.75)
    assert "Few days were like this" in page.inner_text("[role=status]")
    assert ask(page, [], ["A", "C"]).isna().all()
    assert "impossible" in page.inner_text("[role=status]")
    assert ask(page, ["H"])["C"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("observed", [("n1_2", "n2_0"), ("n23_23", "n23_20")])
def test_a_dense_network_is_sampled_within_its_errors(page_of, observed):
    # A grid, too wide to be exact, of copies: each node repeats the one above it with some noise.
    side, keep = 24, 0.96
    cells = [(row, column) for row in range(side) for column in range(side)]
    arcs = [(f"n{r - 1}_{c}", f"n{r}_{c}") for r, c in cells if r]
    arcs += [(f"n{r}_{c - 1}", f"n{r}_{c}") for r, c in cells if r and c]
    copy = np.array([[keep, 1 - keep], [1 - keep, keep]])
    tables = {
        f"n{r}_{c}": [0.5, 0.5] if not r else copy if not c else np.stack([copy, copy], axis=1)
        for r, c in cells
    }
    page = page_of(two_state(tables, arcs), "--evidence", "yes", "--event", "yes", "--draws", 100)
    found, errors = ask(page, list(observed)), shown(page, "error")
    truth = pd.Series(0.5, found.index)
    for name in observed:
        row, column = map(int, name[1:].split("_"))
        for other in range(side):
            truth[f"n{other}_{column}"] = 0.5 + 0.5 * (2 * keep - 1) ** abs(other - row)
    assert ((found - truth).abs() <= 4.5 * errors + 1e-9).all()
    assert 0.6 < ((found - truth) / errors)[errors > 1e-3].std() < 1.4
    status = page.inner_text("[role=status]")
    assert "Sampled" in status
    assert ("effective" in status) == (observed[0] == "n23_23")
    assert "±" in page.locator("#scenario tr[data-issuer]:visible").last.inner_text()


def test_clicks_go_to_the_address_and_the_command(
    odd_run, odd_names, visit, cli, monkeypatch, tmp_path
):
    folder, _ = odd_run
    page = visit(folder / "report.html")
    for name in [*odd_names, odd_names[2]]:
        page.locator("#scenario .node").filter(has_text=name).click()
    page.get_by_label("Published network").check()
    page.click("nav a[href='#losses']")
    assert page.locator("b").count() == 0
    shared = visit(folder / "report.html", "#" + page.url.partition("#")[2])
    assert shown(shared).to_dict() == shown(page).to_dict()
    assert shown(page)[odd_names].tolist() == [1, 1, 0, 1, 1]

    monkeypatch.chdir(tmp_path)
    _, *arguments = shlex.split(page.inner_text("#stress-command"))
    assert arguments[1] == str(folder / "model.json")
    cli(*arguments, "--to", "same.xlsx")
    table = pd.read_excel("same.xlsx", engine="calamine", index_col="issuer")
    assert shown(page).to_dict() == pytest.approx(table["probability"].to_dict())
    words = shlex.split(page.inner_text("#loss-command"))
    assert words[words.index("--default") + 1 : -2 : 2] == odd_names[:2] + odd_names[3:]


def test_by_keyboard_alone(odd_run, odd_names, visit):
    page = visit(odd_run[0] / "report.html", viewport={"width": 360, "height": 700})
    page.focus("[type=search]")
    page.keyboard.type("=1")
    assert page.locator("#scenario [data-issuer]:visible").count() == 1
    page.keyboard.press("Enter")
    assert page.url.endswith("#default=%3D1%2B1")
    for key in ["Tab"] * 4 + ["Space"]:
        page.keyboard.press(key)
    first = page.get_attribute("#scenario .node:focus", "data-node")
    assert page.get_attribute("#scenario .node:focus", "data-state") in ("default", "calm")
    page.keyboard.press("ArrowRight")
    assert page.get_attribute("#scenario .node:focus", "data-node") != first
    page.get_by_label(f"{odd_names[2]}: calm").press("Enter")
    page.keyboard.press("ArrowLeft")
    page.keyboard.press("Enter")
    assert shown(page)[odd_names[2]] == 1
    page.press("[data-sort=probability] button", "Enter")
    assert shown(page).is_monotonic_decreasing
    page.keyboard.press("Enter")
    assert shown(page).is_monotonic_increasing
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.press(".clear", "Enter")
    assert shown(page).equals(shown(page, "baseline"))


def test_a_bad_address_gets_a_message_and_no_figures(odd_run, visit):
    page = visit(odd_run[0] / "report.html")
    for fragment, message in {
        "default=Atlantis": "“Atlantis” is not in this network",
        "default=market_state": "is not in this network",
        "default=%3D1%2B1&calm=%3D+1%2B1": "both defaulted and calm",
        "force=%3D1%2B1": "it has “force”",
        "network=other": "no network “other”",
    }.items():
        page.evaluate(GO, fragment)
        assert message in page.inner_text("[role=status]")
        assert shown(page).isna().all()


def test_a_page_takes_no_other_question(cli, model):
    for question in (["--matrix"], ["--force-default", "Ruritania"]):
        assert (
            "a page takes only" in cli("stress", model, *question, "--to", "p.html", status=2).err
        )
    assert "writes CSV" in cli("simulate", "absent.csv", "--to", "p.html", status=2).err
