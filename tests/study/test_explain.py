import itertools
import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bncredit
from bncredit._core.warnings import collect_warnings
from bncredit.cli import main
from bncredit.errors import InputError
from bncredit.factors import FactorModel
from bncredit.study._explain_steps import CAUSES, _acyclic

FEW = 8000
QUICK = {"estimators": "pairwise", "replicates": 0, "refits": 0, "scenarios": 5000}
OLD = pd.DataFrame(
    {
        "issuer": ["Arcadia", "Alder", "Birch", "Snark Oil", "Gone"],
        "exposure": [100.0, 71, 53, -17, 37],
        "lgd": [0.5, 0.6, 0.4, 0.6, 0.45],
        "pd": [0.004, 0.01, 0.02, 0.01, 0.008],
        "beta": [0.4, 0.3, 0.25, 0.2, 0.3],
        "sovereign": [None, "Arcadia", "Arcadia", None, "Arcadia"],
        "gamma": [None, 0.5, 0.6, None, 0.6],
    }
)
NEW = pd.DataFrame(
    {
        "issuer": ["Arcadia", "Alder", "Birch", "Snark Oil", "<b>Come</b>"],
        "exposure": [130.0, 71, 41, -17, 59],
        "lgd": [0.5, 0.7, 0.45, 0.6, 0.55],
        "pd": [0.006, 0.01, 0.03, 0.012, 0.015],
        "beta": [0.4, 0.45, 0.35, 0.1, 0.2],
        "sovereign": [None, "Arcadia", "Arcadia", None, "Arcadia"],
        "gamma": [None, 0.75, 0.7, None, 0.55],
    }
)


@pytest.fixture(scope="module")
def base(quick_run, book, tmp_path_factory):
    """With one factor, which any book that is priced on it inherits."""
    folder = tmp_path_factory.mktemp("base")
    quick_run(factor_model=FactorModel.from_beta(pd.Series(0.3, book["issuer"])), **QUICK).save(
        folder
    )
    return folder


@pytest.fixture(scope="module")
def networked(quick_run, panel, examples, tmp_path_factory):
    """The folder of a run with fitted factors, its book, and the ends of a learned link."""
    folder, book = tmp_path_factory.mktemp("networked"), pd.read_csv(examples / "portfolio.csv")
    quick_run(panel, book, **QUICK).save(folder)
    links = pd.read_csv(folder / "links.csv").query("kind == 'learned'")
    return folder, book, *links.nlargest(1, "gamma")[["source", "issuer"]].iloc[0]


@pytest.fixture(scope="module")
def priced(base, tmp_path_factory):
    def price(book=None, on=base, **options):
        folder = tmp_path_factory.mktemp("priced")
        with collect_warnings(forward=False):
            bncredit.reprice(on, book, **options).save(folder)
        return folder

    return price


@pytest.fixture(scope="module")
def book(market):
    return market.portfolio


def explain(old, new, **options):
    with collect_warnings(forward=False):
        return bncredit.explain(old, new, **{"scenarios": FEW} | options)


def values(result):
    return result.causes.set_index("cause")["value"]


def only(result, cause):
    """The total, once it is known to have this cause alone."""
    causes = result.causes.set_index("cause")
    assert (causes.drop([cause, "total"]) == 0).all(axis=None)
    assert set(result.changes["cause"]) == {cause}
    assert causes.loc[cause, "value"] == pytest.approx(causes.loc["total", "value"], rel=1e-12)
    return causes.loc["total"]


def assert_near_the_runs(result):
    assert (result.runs["gap"].abs() < 4).all()


def test_scaled_exposures_are_a_tenth_of_each_measure_in_positions(base, priced, book):
    new = priced(book.assign(exposure=1.1 * book["exposure"]))
    for measure in ("es", "var", "mean"):
        result = explain(base, new, measure=measure)
        total = only(result, "positions")["value"]
        assert total == pytest.approx(result.runs["paired"][0] / 10, rel=1e-9)
        assert result.issuers["total"].sum() == pytest.approx(total)


def test_the_seed_and_the_scenarios_of_a_run_are_no_cause(base, priced, book):
    result = explain(base, priced(book[::-1], seed=5, scenarios=3000))
    assert (result.causes[["value", "std_error"]] == 0).all(axis=None)
    assert result.changes.empty
    assert result.runs["own"][2] != 0


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"lgd_concentration": 3, "unquoted": "peers"}])
def test_a_loan_of_one_moves_the_total_by_at_most_one_in_any_row_order(priced, book, options):
    old, loan = priced(**options), book.tail(1).assign(exposure=1, lgd=0.9)
    for row in (loan, loan.assign(issuer="Aardvark", pd=0.2)):
        books = pd.concat([book, row]), pd.concat([row, book.sample(frac=1, random_state=1)])
        first, second = (explain(old, priced(rows, **options)) for rows in books)
        assert 0 < only(first, "positions")["value"] <= 1
        pd.testing.assert_frame_equal(first.causes, second.causes, check_exact=True)


@pytest.mark.slow
def test_two_per_cent_on_all_pds_has_the_right_sign_far_outside_its_error(base, priced, book):
    total = only(explain(base, priced(book.assign(pd=1.02 * book["pd"])), scenarios=None), "pds")
    assert total["value"] > 10 * total["std_error"] > 0


def exact_losses(book, dof, given):
    """The probability of each joint state of a one-factor book, in which Arcadia infects."""
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    scale, weights = np.ones((1, 1)), weights[None] / weights.sum()
    law = stats.norm if dof is None else stats.t(dof)
    if dof is not None:
        scale = np.linspace(0.01, 3, 150)[:, None]
        weights = weights * stats.chi(dof, scale=dof**-0.5).pdf(scale) * (scale[1] - scale[0])

    def chance(threshold, beta):
        return stats.norm.cdf((threshold * scale - beta**0.5 * z) / (1 - beta) ** 0.5)

    def solved(weight, beta, target):
        root = optimize.brentq(lambda d: (weight * chance(d, beta)).sum() - target, -40, 40)
        return chance(root, beta)

    (_, source_pd, source_beta, _), *others = book
    source = chance(law.ppf(source_pd), source_beta)
    chances = []
    for _, pd_, beta, gamma in others:
        calm = stressed = chance(law.ppf(pd_), beta)
        if gamma is not None and gamma * source_pd > (weights * source * calm).sum():
            calm = solved(weights * (1 - source), beta, pd_ - gamma * source_pd)
            stressed = solved(weights * source, beta, gamma * source_pd)
        chances.append((calm, stressed))
    states = np.array(list(itertools.product((0, 1), repeat=len(book))))
    masses = []
    for hit, *state in states:
        terms = [p[hit] if fell else 1 - p[hit] for p, fell in zip(chances, state, strict=True)]
        masses.append((weights * (source if hit else 1 - source) * np.prod(terms, axis=0)).sum())
    masses = np.array(masses) * states[:, [row[0] in given for row in book]].all(axis=1)
    return states, masses / masses.sum()


def exact_causes(settings, level):
    old, new = OLD.set_index("issuer"), NEW.set_index("issuer")
    names = [*old.index, new.index[-1]]
    books = [a.combine_first(b).loc[names] for a, b in ((old, new), (new, old))]
    exposures = [table["exposure"].reindex(names, fill_value=0) for table in (old, new)]

    @cache
    def law(pds, factors, contagion, chosen):
        gammas = [None if pd.isna(gamma) else gamma for gamma in books[contagion]["gamma"]]
        rows = list(zip(names, books[pds]["pd"], books[factors]["beta"], gammas, strict=True))
        options = settings if chosen else {}
        return exact_losses(rows, options.get("dof"), options.get("defaults", []))

    @cache
    def es(positions, pds, lgds, *rest):
        states, masses = law(pds, *rest)
        losses = states @ (exposures[positions] * books[lgds]["lgd"]).to_numpy()
        return min(x + masses @ np.maximum(losses - x, 0) / (1 - level) for x in losses)

    causes = np.zeros(6)
    for order in itertools.permutations(range(6)):
        mix = [0] * 6
        for cause in order:
            before, mix[cause] = es(*mix), 1
            causes[cause] += (es(*mix) - before) / 720
    return np.append(causes, causes.sum())


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"dof": 6}, {"defaults": ["Alder"]}], ids=str)
def test_each_cause_agrees_with_quadrature(priced, settings):
    level = 0.995 if "dof" in settings else 0.9
    shared = {"scenarios": 50_000, "levels": [level]}
    old, new = priced(OLD, **shared), priced(NEW, **shared, **settings)
    result = explain(old, new, level=level, scenarios=200_000)
    errors = result.causes["std_error"]
    assert (np.abs(result.causes["value"] - exact_causes(settings, level)) < 4 * errors).all()
    assert (errors < 0.005 * result.runs["paired"][1]).all()
    assert values(result).drop("total").sum() == pytest.approx(values(result)["total"])
    np.testing.assert_allclose(result.issuers[[*CAUSES, "total"]].sum(), values(result))
    assert_near_the_runs(result)
    named = result.changes.dropna(subset="issuer").groupby(["cause", "change"])["issuer"].agg(set)
    assert named.drop("settings", errors="ignore").to_dict() == {
        ("positions", "exposure"): {"Arcadia", "Birch"},
        ("positions", "entered"): {"<b>Come</b>"},
        ("positions", "link added"): {"<b>Come</b>"},
        ("positions", "left"): {"Gone"},
        ("positions", "link dropped"): {"Gone"},
        ("pds", "pd"): {"Arcadia", "Birch", "Snark Oil"},
        ("lgds", "lgd"): {"Alder", "Birch"},
        ("factors", "beta"): {"Alder", "Birch", "Snark Oil"},
        ("contagion", "gamma"): {"Alder", "Birch"},
    }


@pytest.mark.slow
def test_errors_match_the_spread_over_seeds_and_workers_change_nothing(priced):
    old, new = priced(OLD), priced(NEW)
    results = [explain(old, new, seed=seed).causes.drop(5) for seed in range(16)]
    spread = np.std([causes["value"] for causes in results], axis=0, ddof=1)
    ratios = spread / np.mean([causes["std_error"] for causes in results], axis=0)
    assert ratios.min() > 0.55
    assert ratios.max() < 1.6
    for jobs in (1, 3):
        with bncredit.workers(jobs):
            assert explain(old, new).causes.drop(5).equals(results[0])


@pytest.mark.slow
def test_rotated_factors_are_no_change(quick_run, book, tmp_path):
    rng = np.random.default_rng(0)
    loadings = pd.DataFrame(rng.uniform(0.1, 0.5, (len(book), 2)), book["issuer"], ["a", "b"])
    turned = loadings @ stats.ortho_group.rvs(3, random_state=1)[:2]
    for name, table in {"old": loadings, "same": turned, "new": 1.02 * turned}.items():
        model = FactorModel.from_loadings(table.rename(columns=str))
        quick_run(factor_model=model, **QUICK).save(tmp_path / name)
    assert (values(explain(tmp_path / "old", tmp_path / "same")) == 0).all()
    result = explain(tmp_path / "old", tmp_path / "new", model="standard", scenarios=100_000)
    total = only(result, "factors")
    assert total["value"] > 5 * total["std_error"]


@pytest.mark.slow
def test_a_link_that_turns_when_pds_cross_belongs_to_pds(networked, priced):
    base, book, source, issuer = networked
    pds = book.set_index("issuer")["pd"]
    crossed = book.assign(pd=book["pd"].mask(book["issuer"] == source, 2 * pds[issuer]))
    result = explain(base, priced(crossed, base))
    only(result, "pds")
    turned = result.changes.query("change == 'link turned'")
    assert [issuer, source] in turned[["source", "issuer"]].to_numpy().tolist()


@pytest.mark.slow
def test_a_source_that_leaves_takes_its_links_into_positions(networked, priced):
    base, book, source, _ = networked
    result = explain(base, priced(book[book["issuer"] != source], base))
    assert only(result, "positions")["value"] < 0
    assert source in str(result.warnings[0])


def test_a_cycle_through_an_entering_issuer_is_opened_at_the_same_joint_probability():
    links = pd.DataFrame({"source": ["A", "New", "B"], "issuer": ["New", "B", "A"], "gamma": 0.4})
    pds = pd.Series({"A": 0.01, "New": 0.01, "B": 0.02})
    opened = _acyclic(links, pd.Index(["A", "B"]), pds)
    assert opened.to_numpy().tolist() == [["A", "New", 0.4], ["B", "New", 0.2], ["B", "A", 0.4]]


@pytest.mark.slow
def test_an_issuers_positions_are_matched_one_by_one(priced):
    def rows(*loans):
        table = OLD.iloc[[1] * len(loans)].assign(
            **pd.DataFrame(loans, [1] * len(loans)).set_axis(["exposure", "lgd"], axis=1)
        )
        return priced(pd.concat([OLD.drop(1), table]))

    old = rows((100, 0.4), (110, 0.45), (-30, 0.6))
    only(explain(old, rows((110, 0.4), (121, 0.45), (-33, 0.6))), "positions")
    only(explain(old, rows((110, 0.5), (-30, 0.6), (100, 0.45))), "lgds")
    only(explain(old, rows((100, 0.4), (110, 0.45), (5, 0.9))), "positions")


@pytest.mark.slow
def test_an_issuer_keeps_its_identity_when_it_gains_an_alias(priced, book):
    last = book["issuer"].iloc[-1]
    renamed = book.assign(issuer=book["issuer"].replace(last, "Obligor 7"))
    alias = pd.DataFrame({"issuer": ["Obligor 7"], "quoted_as": [last]})
    quoted = priced(renamed, alias=alias)
    assert explain(priced(book), quoted).changes.empty
    changes = explain(priced(renamed), quoted).changes
    assert "positions" not in set(changes["cause"])
    assert "Obligor 7" in set(changes["issuer"])
    assert last not in set(changes["issuer"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("settings", {"lgd_concentration": 3}),
        ("settings", {"shock_pd": {"Arcadia": "2%"}}),
        ("positions", {"seller_from": "by", "guarantor_from": "by"}),
    ],
)
def test_options_of_a_run_reach_the_paired_figure(priced, cause, options):
    book = OLD.assign(by=[None, "Birch", None, "Alder", None])
    precise = {"scenarios": 50_000, "importance_sampling": True, "levels": [0.99]}
    old, new = priced(book, **precise), priced(book, **precise, **options)
    result = explain(old, new, scenarios=50_000)
    total = only(result, cause)
    assert abs(total["value"]) > 5 * total["std_error"]
    assert_near_the_runs(result)


@pytest.mark.slow
def test_each_model_of_a_run_can_be_explained(priced):
    precise = {"scenarios": 50_000, "importance_sampling": True, "levels": [0.99]}
    old, new = priced(OLD, **precise), priced(NEW, **precise)
    for model in pd.read_csv(new / "risk.csv")["model"].unique():
        result = explain(old, new, model=model, scenarios=30_000)
        assert (values(result)["contagion"] == 0) == (model == "standard")
        assert_near_the_runs(result)


@pytest.mark.slow
def test_the_command_writes_the_causes_and_a_page_that_stands_alone(priced, tmp_path, capsys):
    old, new, out = priced(OLD), priced(NEW), tmp_path / "why"
    words = ["explain", old, new, "--to", tmp_path / "why.csv", "--out", out, "--level", 0.98]
    with pytest.raises(SystemExit) as stopped:
        main([*map(str, words), "--scenarios", str(FEW)])
    assert stopped.value.code == 0
    assert "Left: Gone" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "why.csv")
    assert list(table) == ["cause", "value", "std_error"]
    assert table["cause"].tolist() == [*CAUSES, "total"]
    pd.testing.assert_frame_equal(table, explain(old, new, level=0.98).causes)
    page = (out / "explain.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Come&lt;/b&gt;" in page
    assert "not at this level" in page
    assert not any(text in page for text in ("<b>Come", "<script", "src=", "http://", "https://"))
    assert (out / "waterfall.png").read_bytes().startswith(b"\x89PNG")


def test_the_screen_keeps_a_small_pds_digits(priced, cli):
    old, new = (priced(OLD.assign(pd=[0.004, own, 0.02, 0.01, 0.008])) for own in (0.0065, 0.0125))
    assert "0.0065  0.0125" in cli("explain", old, new, "--level", 0.98, "--scenarios", FEW).out


@pytest.mark.slow
def test_a_run_with_rating_migration_is_refused(networked, priced, examples):
    tables = {name: examples / f"{name}.csv" for name in ("transitions", "curves")}
    with pytest.raises(InputError, match="priced with `transitions`"):
        explain(networked[0], priced(examples / "bonds.csv", networked[0], **tables))


def test_bad_input_names_its_cause(base, tmp_path):
    for options, message in [
        ({"model": "cascad"}, "cascade"),
        ({"measure": "cvar"}, "measure"),
        ({"measure": "mean", "level": 0.99}, "no `level`"),
        ({"level": 99.9}, "level"),
        ({"scenarios": 10}, "scenarios"),
    ]:
        with pytest.raises(InputError, match=message):
            explain(base, base, **options)
    with pytest.raises(InputError, match="as its folder"):
        explain(base, OLD)
    copy = shutil.copytree(base, tmp_path / "copy")
    (copy / "risk.csv").unlink()
    with pytest.raises(InputError, match="run --from"):
        explain(base, copy)
    for name in ("run.toml", "estimates.json"):
        (copy / name).unlink()
    with pytest.raises(InputError, match="Run it once more"):
        explain(copy, base)
