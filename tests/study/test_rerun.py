import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import bncredit
from bncredit.contagion import CountryRank, NetworkEstimator
from bncredit.errors import InputError
from bncredit.factors import FactorModel
from bncredit.tables import reading

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
QUICK = {"replicates": 0, "refits": 0, "scenarios": 2000, "levels": [0.9]}
QUICK |= {"importance_sampling": False}
FLAGS = ("--replicates", 5, "--refits", 3, "--scenarios", 5000, "--estimator", "countryrank")
FIXTURES = Path(__file__).with_name("fixtures")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def said(result):
    return "\n".join(map(str, result.warnings))


@pytest.fixture(scope="module")
def project(market, tmp_path_factory):
    """Inputs, and a run of all but the last issuer of the book."""
    root = tmp_path_factory.mktemp("project")
    market.spreads.to_csv(root / "spreads.csv")
    market.portfolio[:-1].to_csv(root / "book.csv", index=False)
    spreads = bncredit.read_spreads(root / "spreads.csv", end="2017")
    result = bncredit.run(spreads, root / "book.csv", estimators="pairwise", dof=6, **QUICK)
    result.save(root / "q1")
    return root, result


@pytest.fixture
def copy(project, tmp_path):
    return Path(shutil.copytree(project[0], tmp_path / "moved"))


@pytest.mark.slow
def test_a_replay_gives_the_same_bytes_after_a_move(cli, market, tmp_path, monkeypatch):
    (home := tmp_path / "home/inputs").mkdir(parents=True)
    monkeypatch.chdir(home)
    market.spreads.assign(Unquoted=np.nan).to_csv("spreads.csv", date_format="%d/%m/%Y")
    market.portfolio.assign(desk="a").to_csv("book.csv", index=False, sep=";", decimal=",")
    options = ("--end", "2017", "--date-order", "spreads.csv=dmy", "--dof", 5, "--by", "desk")
    cli("run", "spreads.csv", "--portfolio", home / "book.csv", "--out", "../q1", *options, *FLAGS)
    monkeypatch.chdir(tmp_path)
    home.parent.rename("elsewhere")
    outcome = cli("run", "--config", "elsewhere/q1/run.toml", "--out", "elsewhere/again")
    assert "changed" not in outcome.err
    assert contents("elsewhere/again") == contents("elsewhere/q1")

    cli("run", "--config", "elsewhere/q1", "--out", "other", "--seed", 0, "--dof", 9, "--refits", 0)
    record = tomllib.loads(Path("other/run.toml").read_text())
    assert (record["dof"], record["refits"], record["end"]) == (9, 0, "2017-12-31")

    cli("run", "--from", "elsewhere/q1", "--portfolio", "elsewhere/inputs/book.csv", "--out", "q2")
    cli("run", "--config", "q2/run.toml", "--out", "q3")
    assert contents("q3") == contents("q2")
    old, new = (pd.read_csv(f"{folder}/risk.csv") for folder in ("elsewhere/q1", "q2"))
    assert new["value"].equals(old["value"])


def test_a_replay_names_the_input_and_the_version_that_changed(project, copy):
    same = bncredit.replay(copy / "q1/run.toml")
    assert same.risk.equals(project[1].risk) and "changed" not in said(same)
    book = pd.read_csv(copy / "book.csv")
    book.assign(lgd=0.9).to_csv(copy / "book.csv", index=False)
    text = (
        (copy / "q1/run.toml").read_text().replace(f'numpy = "{np.__version__}"', 'numpy = "1.0"')
    )
    (copy / "q1/run.toml").write_text(text)
    warnings = said(bncredit.replay(copy / "q1"))
    assert "was written: portfolio (" in warnings and "spreads (" not in warnings
    assert f"numpy 1.0 is now {np.__version__}" in warnings


def test_different_inputs_give_different_records(market, project):
    spreads = bncredit.read_spreads(project[0] / "spreads.csv")
    betas = pd.Series(0.2, market.portfolio["issuer"])
    cases = [(spreads, betas), (spreads.select(start="2016"), betas), (spreads, betas + 0.1)]
    records = set()
    for panel, beta in cases:
        options = {"factor_model": FactorModel.from_beta(beta), "estimators": "pairwise"}
        result = bncredit.run(panel, market.portfolio[:1], **options, **QUICK)
        records.add(json.dumps([result.settings, result.inputs.to_dict()]))
    assert len(records) == 3


class Mine(CountryRank):
    pass


@pytest.mark.slow
def test_objects_and_reading_options_from_python_are_recorded(market, project, tmp_path):
    estimators = {"tree": NetworkEstimator(replicates=0, search_options={"max_parents": 1})}
    with reading("book.csv", decimal="point"):
        book = bncredit.read_portfolio(project[0] / "book.csv", default_lgd=0.3)
    first = bncredit.run(project[0] / "spreads.csv", book, estimators=estimators, **QUICK)
    first.save(tmp_path)
    record = tomllib.loads((tmp_path / "run.toml").read_text())
    assert record["default_lgd"] == 0.3
    assert record["reading"] == [{"file": "book.csv", "decimal": "point"}]
    assert bncredit.replay(tmp_path).contagion.equals(first.contagion)

    bncredit.run(market.spreads, market.portfolio, estimators=[Mine()], **QUICK).save(tmp_path)
    with pytest.raises(InputError, match="would run its code.*--estimator .*:Mine"):
        bncredit.replay(tmp_path)
    with pytest.raises(InputError, match="`spreads`, `portfolio`, which the run was given in mem"):
        bncredit.replay(tmp_path, estimators=[Mine()])
    given = {"spreads": market.spreads, "portfolio": market.portfolio.assign(lgd=0.1)}
    assert "written: portfolio" in said(bncredit.replay(tmp_path, estimators=[Mine()], **given))


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("scenarois = 5\n", "", "unknown key 'scenarois'; did you mean 'scenarios'"),
        ("", "scenarois = 5\n", "did you mean 'scenarios'"),
        ("", "lag = 5\n", r"lag is an option, so it must stand above \[sha256\]"),
        ('score = "this:Class"\n', "", "would run its code.*--score this:Class"),
        ('alias = "lost.csv"\n', "", "takes its alias from .*lost.csv, which does not exist"),
        ('window = "ten"\n', "", "window must be a whole number"),
        ("reading = 3\n", "", "reading must be a list of tables"),
        ("lag = \n", "", "is not a run file"),
    ],
)
def test_a_bad_run_file_is_named(copy, before, after, message):
    path = copy / "q1/run.toml"
    path.write_text(before + path.read_text() + after)
    with pytest.raises(InputError, match=message):
        bncredit.replay(path)


def test_repricing_needs_only_the_folder_and_refits_nothing(project, copy, monkeypatch):
    for name in ("spreads.csv", "book.csv"):
        (copy / name).unlink()
    monkeypatch.delattr("bncredit.contagion._protocol.Estimator.fit")
    again, first = bncredit.reprice(copy / "q1"), project[1]
    for name in ("risk", "contagion", "hedges", "sovereign_losses"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(first, name), check_exact=True)
    assert again.settings == first.settings
    with pytest.raises(InputError, match="`lag` would need new estimates"):
        bncredit.reprice(copy / "q1", lag=5)


def test_a_new_book_gets_the_estimates_of_names_that_the_old_did_not_hold(market, project):
    root, first = project
    book = pd.concat([market.portfolio, market.portfolio[-1:].assign(issuer="Newco")])
    new = bncredit.reprice(root / "q1", book.reset_index(drop=True))
    spreads = bncredit.read_spreads(root / "spreads.csv", end="2017")
    whole = bncredit.run(spreads, market.portfolio, estimators="pairwise", dof=6, **QUICK)
    gammas = [r.cascade.links.set_index(["source", "issuer"])["gamma"] for r in (new, whole)]
    pd.testing.assert_series_equal(gammas[0].sort_index(), gammas[1].sort_index())
    betas, last = new.factor_model.beta, market.portfolio["issuer"].iloc[-1]
    assert betas[first.factor_model.beta.index].tolist() == pytest.approx(first.factor_model.beta)
    assert betas[last] == pytest.approx(whole.factor_model.beta[last], abs=0.03)
    assert first.factor_model.beta.min() < betas["Newco"] < first.factor_model.beta.max()
    assert "Newco: new to these estimates" in said(new)
    given = bncredit.reprice(root / "q1", book.assign(beta=[np.nan] * 7 + [0.6, 0.7]))
    assert given.factor_model.beta[[last, "Newco"]].tolist() == pytest.approx([0.6, 0.7])


def test_a_quoted_newcomer_is_regressed_on_the_factors_of_its_groups(examples, tmp_path):
    book = pd.read_csv(examples / "portfolio.csv")
    name, sector = book[book["sector"] == "Financial"].iloc[-1][["issuer", "sector"]]
    old = book[book["issuer"] != name]
    first = bncredit.run(examples / "spreads.csv", old, estimators="pairwise", min_group=3, **QUICK)
    first.save(tmp_path)
    model = bncredit.reprice(tmp_path, book).factor_model
    used = model.loadings.columns[model.loadings.loc[name] != 0]
    assert f"sector:{sector}" in used and len(used) < len(model.covariance)
    factors, returns = first.factor_model.factor_returns[used], first.factor_model._returns[name]
    fit = sm.OLS(returns, sm.add_constant(factors), missing="drop").fit()
    assert model.beta[name] == pytest.approx(fit.rsquared)
    assert model.loadings.loc[name, used].tolist() == pytest.approx(fit.params[used].tolist())


def test_a_folder_that_cannot_be_priced_on_says_what_to_run(copy):
    (copy / "q1/estimates.json").write_text('{"version": 1}')
    with pytest.raises(InputError, match="is damaged.*bncredit run --config"):
        bncredit.reprice(copy / "q1")
    for name in ("estimates.json", "run.toml"):
        (copy / "q1" / name).unlink()
    with pytest.raises(InputError, match="once more.*bncredit run .*spreads.csv --portfolio"):
        bncredit.reprice(copy / "q1")


def test_a_folder_of_version_1_still_gives_its_figures():
    """Never change this fixture: a later format gets one of its own."""
    folder = FIXTURES / "run-v1"
    result, saved = bncredit.reprice(folder), pd.read_csv(folder / "risk.csv")
    assert result.risk["model"].tolist() == saved["model"].tolist()
    shortfalls = saved["measure"] != "var"
    gaps = (result.risk["value"] - saved["value"]).abs()
    assert (gaps <= 5 * saved["std_error"])[shortfalls].all()
    links = pd.read_csv(folder / "links.csv").set_index(["source", "issuer"])["gamma"]
    ours = result.cascade.links.set_index(["source", "issuer"])["gamma"]
    assert dict(ours) == pytest.approx(dict(links))
