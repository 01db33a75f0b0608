"""The cascade against published values, enumeration and two thresholds."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import bncredit
from bncredit import workers
from bncredit._core.warnings import collect_warnings
from bncredit.errors import InputError
from bncredit.losses import (
    Cascade,
    MertonModel,
    TwoThreshold,
    _events,
    _quadrature,
    read_portfolio,
    simulate,
)
from bncredit.losses.internal import CascadeRule, GammaAdjustedWarning, NoGammaWarning, merton_model
from tests.losses.plain import (
    chi_square_p,
    enumerate_defaults,
    exact_es,
    linked_book,
    mixed_book,
)

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")

BOOK = pd.DataFrame(
    {
        "issuer": ["Arcadia", "Borduria", "Alder Bank", "Birch Bank", "Cedar Oil"],
        "exposure": [1000, 800, 600, 400, 200],
        "lgd": 0.5,
        "pd": [0.002, 0.004, 0.005, 0.006, 0.01],
        "beta": 0.3,
    }
)
LINKS = pd.DataFrame(
    [
        ("Arcadia", "Borduria", 0.5),
        ("Arcadia", "Alder Bank", 0.45),
        ("Borduria", "Birch Bank", 0.4),
        ("Alder Bank", "Birch Bank", 0.45),
        ("Borduria", "Cedar Oil", 0.3),
        ("Alder Bank", "Cedar Oil", 0.25),
    ],
    columns=["source", "issuer", "gamma"],
)
LOSSES = (BOOK["exposure"] * BOOK["lgd"]).to_numpy()


def calibrated(book, links, factors=None, dof=None):
    return Cascade(links).calibrate(merton_model(read_portfolio(book), factors, dof))


def exact_figures(rule):
    """Each issuer's PD and each link's gamma, by enumeration."""
    patterns, chances = enumerate_defaults(rule)
    pds = chances @ patterns
    return pds, chances @ (patterns[:, rule.sources] & patterns[:, rule.issuers]) / pds[
        rule.sources
    ]


def within_errors(rows, expected, column="value"):
    return (np.abs(rows[column] - expected) <= 4 * rows["std_error"] + 1e-9).all()


def test_the_reference_values():
    rule = calibrated(BOOK, LINKS)
    assert [rule.calm[3], *rule.shifts[2:4]] == pytest.approx(
        [-2.75109, 1.35276, 1.58738], abs=1e-5
    )
    patterns, chances = enumerate_defaults(rule)
    losses = patterns @ LOSSES
    assert chances @ losses == pytest.approx(6.3, rel=1e-6)
    exact = [exact_es(losses, chances, level) for level in (0.99, 0.999)]
    assert exact == pytest.approx([517.35, 1260.24], abs=0.006)
    options = {"scenarios": 100_000, "levels": [0.99, 0.999], "importance_sampling": True}
    risk = simulate(BOOK, links=LINKS, **options).risk.query("measure == 'es'")
    assert within_errors(risk, [405.51, 648.01, 517.35, 1260.24])
    assert (risk["std_error"] < 0.01 * risk["value"]).all()


@pytest.mark.parametrize(
    ("named", "mean"),
    [(["Arcadia"], 944.26), (["Birch Bank"], 508.18), (["Borduria", "Alder Bank"], 1373.09)],
)
def test_the_reference_values_given_defaults(named, mean):
    result = simulate(BOOK, links=LINKS, defaults=named, scenarios=50_000, levels=[0.9])
    assert within_errors(result.risk.query("model == 'cascade' and measure == 'mean'"), mean)
    if named == ["Birch Bank"]:
        arcadia = result.default_rates.query("model == 'cascade' and issuer == 'Arcadia'")
        assert within_errors(arcadia, 0.1352, "probability")


@pytest.mark.parametrize(
    ("factors", "dof", "seed", "error"),
    [
        (1, None, 0, 1e-5),
        (1, None, 1, 1e-5),
        (2, None, 2, 1e-3),
        (1, 4, 3, 1e-3),
        pytest.param(5, None, 4, 0.005, marks=pytest.mark.slow),
    ],
)
def test_every_pd_and_gamma_holds_on_graphs_with_loops(factors, dof, seed, error):
    book, model, links = linked_book(factors=factors, seed=seed)
    rule = calibrated(book, links, model, dof)
    pds, gammas = exact_figures(rule)
    assert pds == pytest.approx(book["pd"], rel=error)
    assert gammas == pytest.approx(rule.links["gamma_used"], abs=2 * error)
    assert (rule.links["adjustment"] == "none").sum() >= 3
    assert (rule.shifts[rule.links["adjustment"] == "raised"] == 0).all()


def test_thinned_states_still_hold_the_pds(monkeypatch):
    book, model, links = linked_book(names=11, links=40, seed=5, gammas=(0.4, 0.6))
    exact = calibrated(book, links, model)
    monkeypatch.setattr(_quadrature, "_ROWS", 1)
    thinned = calibrated(book, links, model)
    assert not np.array_equal(thinned.calm, exact.calm)
    assert exact_figures(thinned)[0] == pytest.approx(book["pd"], rel=0.01)


@pytest.mark.parametrize("dof", [None, 5])
def test_the_patterns_of_default_are_those_of_enumeration(dof):
    book, model, links = linked_book(6, 10, pds=(0.01, 0.1), gammas=(0.3, 0.7))
    book = book.assign(exposure=2.0 ** np.arange(6), lgd=1)
    result = simulate(book, model, links=links, dof=dof, scenarios=200_000, keep_losses=True)
    patterns, chances = enumerate_defaults(calibrated(book, links, model, dof))
    counts = np.bincount(result.losses["cascade"].astype(int), minlength=64)
    assert chi_square_p(counts[(patterns @ book["exposure"]).astype(int)], chances) > 0.001


@pytest.mark.parametrize(
    ("named", "dof", "tilted", "particles"),
    [(["N6"], None, False, 16), (["N5", "N2"], 4, True, 16), (["N6", "N4"], None, False, 4)],
)
def test_given_defaults_agree_with_enumeration(named, dof, tilted, particles, monkeypatch):
    monkeypatch.setattr(_events, "_EVENT_PARTICLES", particles)
    book, model, links = linked_book(links=15, gammas=(0.3, 0.6))
    patterns, chances = enumerate_defaults(calibrated(book, links, model, dof))
    chances = chances * patterns[:, book["issuer"].isin(named)].all(axis=1)
    options = {"dof": dof, "importance_sampling": tilted, "scenarios": 30_000, "levels": [0.9]}
    result = simulate(book, model, links=links, defaults=named, **options)
    assert within_errors(result.scenario.iloc[1:], chances.sum(), "probability")
    rates = result.default_rates.query("model == 'cascade'")
    assert within_errors(rates, chances @ patterns / chances.sum(), "probability")
    exact = exact_es(patterns @ (book["exposure"] / 2).to_numpy(), chances, 0.9)
    assert within_errors(result.risk.iloc[-1:], exact)


@dataclass
class Dense:
    """Hides a rule's sparse path."""

    mechanism: object
    preserves_pd = True

    def calibrate(self, model):
        rule = self.mechanism.calibrate(model)
        return lambda block: rule(block)


def test_the_sparse_kernel_gives_the_dense_rules_losses():
    book, model, links = linked_book(20, 50, 3, pds=(0.005, 0.1), gammas=(0.2, 1))
    mechanisms = {"sparse": Cascade(links), "dense": Dense(Cascade(links))}
    options = {"dof": 6, "lgd_concentration": 3, "scenarios": 20_000, "keep_losses": True}
    losses = simulate(book, model, mechanisms, **options).losses
    np.testing.assert_allclose(losses["sparse"], losses["dense"])
    assert (losses["sparse"] != losses["standard"]).mean() > 0.1


@pytest.mark.parametrize(
    ("factors", "dof", "error"), [(1, None, 1e-5), (1, 4, 1e-4), (5, None, 3e-3)]
)
def test_with_one_source_each_it_is_two_thresholds(factors, dof, error):
    book, model = mixed_book(30, factors)
    book.loc[[6, 7, 8], ["sovereign", "gamma"]] = [["N0", 1.0], ["N0", 0.0], ["N1", 0.9]]
    book.loc[8, "pd"] = 0.001
    mechanisms = {"two": TwoThreshold(), "cascade": Cascade()}
    result = simulate(book, model, mechanisms, dof=dof, scenarios=20_000, keep_losses=True)
    two, links = result.calibration, result.links
    assert links["adjustment"].tolist() == two["adjustment"].tolist()
    assert set(links["adjustment"]) == {"none", "capped", "raised"}
    assert links["gamma_used"].to_numpy() == pytest.approx(two["gamma_used"], abs=error)
    assert (result.losses["two"] != result.losses["cascade"]).mean() <= error


def test_the_order_of_rows_does_not_matter():
    book, model, links = linked_book(14, 35, 5)
    first = calibrated(book, links, model)
    other = calibrated(book[::-1], links.sample(frac=1, random_state=1), model)
    assert other.calm[::-1] == pytest.approx(first.calm, abs=1e-9)
    tables = (rule.links.set_index(["source", "issuer"]).sort_index() for rule in (first, other))
    pd.testing.assert_frame_equal(*tables, atol=1e-9)


def test_workers_contributions_and_hedges():
    options = {"links": LINKS, "defaults": "Birch Bank", "scenarios": 70_000, "levels": [0.9]}
    with workers(1):
        one = simulate(BOOK, **options)
    with workers(2):
        two = pickle.loads(pickle.dumps(simulate(BOOK, **options)))
        parts, hedge = two.contributions().issuers, two.hedges(size=100).iloc[0]
    pd.testing.assert_frame_equal(one.risk, two.risk, check_exact=True)
    es = one.value("cascade", "es", 0.9)
    assert parts.query("model == 'cascade'")["value"].sum() == pytest.approx(es)
    short = pd.DataFrame([{"issuer": hedge["issuer"], "exposure": -100, "lgd": 0.5}])
    hedged = simulate(pd.concat([BOOK, short]), **options)
    assert hedged.value("cascade", "es", 0.9) == pytest.approx(hedge["es_hedged"])


def two_claims(priority, gamma=(0.6, 0.6), dof=None):
    """A PD of 0.4% cannot pay for 60% of two PDs of 0.5%."""
    book = BOOK[:3].assign(issuer=["A", "B", "C"], pd=[0.005, 0.005, 0.004])
    links = pd.DataFrame(
        {"source": ["A", "B"], "issuer": "C", "gamma": gamma, "priority": priority}
    )
    rule = calibrated(book, links, dof=dof)
    pds, gammas = exact_figures(rule)
    assert pds == pytest.approx(book["pd"], rel=1e-4)
    assert gammas == pytest.approx(rule.links["gamma_used"], abs=1e-4)
    assert np.isfinite([*rule.calm, *rule.shifts]).all()
    return rule.links


@pytest.mark.parametrize("dof", [None, 4])
def test_the_first_in_priority_has_first_claim_on_the_pd(dof):
    assert two_claims([0, 1], dof=dof)["adjustment"].tolist() == ["none", "capped"]
    assert two_claims([0, -1], dof=dof)["adjustment"].tolist() == ["capped", "none"]
    equal = two_claims([0, 0], dof=dof)["gamma_used"]
    assert equal[0] == pytest.approx(equal[1]) and 0.4 < equal[0] < 0.6
    assert two_claims([0, 1], (1, 0.6), dof)["gamma_used"][0] == pytest.approx(0.8)


def test_a_subsidiary_follows_its_parent_for_certain():
    links = LINKS.assign(gamma=[0.5, 0.45, 0.4, 1, 0.3, 1])
    rule = calibrated(BOOK, links)
    pds, gammas = exact_figures(rule)
    assert pds == pytest.approx(BOOK["pd"], rel=1e-5)
    assert gammas[[3, 5]] == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dof", [None, 3])
def test_any_gammas_and_priorities_keep_the_pds(dof):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        book, model, links = linked_book(6, 11, seed=seed)
        book["pd"] = rng.choice([3e-4, 3e-4, 0.002, 0.01, 0.1, 0.5], 6)
        links["gamma"] = rng.choice([0, 0.05, 0.3, 0.6, 0.95, 1], 11)
        rule = calibrated(book, links.assign(priority=rng.integers(3, size=11)), model, dof)
        pds, gammas = exact_figures(rule)
        assert pds == pytest.approx(book["pd"], rel=0.002), seed
        assert gammas == pytest.approx(rule.links["gamma_used"], abs=0.005), seed


def test_pds_of_zero_and_one():
    book = BOOK.assign(pd=[0, 0.004, 1, 0, 0.01])
    with collect_warnings(forward=False) as warnings:
        result = simulate(book, links=LINKS, scenarios=50_000, levels=[0.9])
    assert "Arcadia has a pd of 0" in str(warnings[0])
    assert within_errors(result.default_rates[5:], book["pd"].to_numpy(), "probability")
    assert result.links["gamma_used"].tolist() == pytest.approx([0, 0, 0.3, 0.01])


def test_the_books_own_links_count_unless_the_table_has_the_pair():
    book = BOOK.assign(sovereign=[None, *["Arcadia"] * 4], gamma=[None, 0.2, 0.3, None, None])
    links = pd.DataFrame({"Source": "ARCADIA", "Issuer": ["borduria", "Cedar Oil"], "Gamma": "40%"})
    with collect_warnings(forward=False) as warnings:
        table = calibrated(book, links).links
    used = table.set_index("issuer")["gamma_used"].to_dict()
    assert used == {"Borduria": 0.4, "Cedar Oil": 0.4, "Alder Bank": 0.3}
    assert [(type(w), w.issuers) for w in warnings] == [(NoGammaWarning, ("Birch Bank",))]


def test_adjustments_name_their_links():
    links = LINKS.assign(gamma=[0.5, 0.45, 1, 1, 0.01, 0.25], priority=[0, 0, 0, 1, 0, 0])
    with collect_warnings(forward=False) as warnings:
        simulate(BOOK, None, {"mine": Cascade(links, name="mine")}, scenarios=1000, levels=[0.9])
    capped, raised = pickle.loads(pickle.dumps(warnings))
    assert isinstance(capped, GammaAdjustedWarning)
    assert (capped.model, capped.kind, capped.issuers) == ("mine", "capped", ("Birch Bank",))
    assert "Alder Bank -> Birch Bank from 1 to 0." in str(capped)
    assert (raised.kind, raised.links) == ("raised", (("Borduria", "Cedar Oil"),))
    with pytest.raises(InputError, match="would have to be capped for Alder Bank -> Birch Bank"):
        simulate(BOOK, links=links, strict=True)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("Birch Bank", "Arcadia", 0.1), "cycle; got .*Birch Bank -> Arcadia"),
        (("Arcadia", "Arcadia", 0.1), "cycle; got Arcadia -> Arcadia"),
        (("Arcadya", "Cedar Oil", 0.1), "Arcadya -> Cedar Oil: .* did you mean 'Arcadia'"),
        (("Arcadia", "Cedar Oil", 45), "got 45.0 for Arcadia -> Cedar Oil"),
        (("Arcadia", "Cedar Oil", None), "got a blank for Arcadia -> Cedar Oil"),
        ((None, "Cedar Oil", 0.1), "needs a source and an issuer"),
        (("arcadia", "Borduria", 0.1), "several for Arcadia -> Borduria"),
    ],
)
def test_bad_links_are_named(row, message):
    links = pd.DataFrame([*LINKS.itertuples(index=False, name=None), row], columns=LINKS.columns)
    with pytest.raises(InputError, match=message):
        simulate(BOOK, links=links)


@pytest.mark.slow
def test_every_pd_holds_within_one_per_cent_on_euro18(market_data):
    folder = market_data / "data" / "euro18"
    files = folder / "spreads.csv", folder / "portfolio.csv"
    run = bncredit.run(*files, replicates=20, refits=0, scenarios=2000)
    links = run.losses.links.query("model == 'cascade'")
    rule = calibrated(run.losses.portfolio, links, run.factor_model)
    assert rule.model.loadings.shape[1] == 5 and (rule.shifts > 0).sum() > 10
    for issuer in rule.parents:
        kept = np.array(sorted(_events.ancestors(rule.parents, [issuer])))
        patterns, chances = enumerate_defaults(part_of(rule, kept))
        pd_held = chances @ patterns[:, kept == issuer]
        assert pd_held == pytest.approx(rule.model.pds[issuer], rel=0.01)


def part_of(rule, kept):
    """The rule of some issuers, among whom are all their sources."""
    book, inner = rule.model.portfolio, np.isin(rule.issuers, kept) & (rule.shifts > 0)
    model = MertonModel(replace(book, issuers=book.issuers.iloc[kept]), rule.model.loadings[kept])
    ends = (np.searchsorted(kept, end[inner]) for end in (rule.sources, rule.issuers))
    return CascadeRule(model, rule.calm[kept], *ends, rule.shifts[inner])
