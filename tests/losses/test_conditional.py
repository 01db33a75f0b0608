"""Losses given named defaults, against quadrature over every pattern of defaults."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from bncredit import workers
from bncredit.errors import InputError
from bncredit.factors import FactorModel
from bncredit.losses import expected_shortfall, simulate
from bncredit.rivals import DavisLo, RoeschWinterfeldt, Structural
from tests.losses.plain import plain_measures

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.ReliabilityWarning")

# TOP -> BANK -> FIRM -> UNIT is a chain, OTHER -> SHORT a second one, and two stand alone.
BOOK = pd.DataFrame(
    [
        ("TOP", 50, 0.0003, None, None, 0.6, 0.1),
        ("BANK", 31, 0.001, "TOP", 0.6, 0.5, 0.3),
        ("FIRM", 23, 0.002, "BANK", 0.5, 0.4, -0.2),
        ("UNIT", 17, 0.0003, "FIRM", 0.1, 0.3, 0.3),
        ("OTHER", 0, 0.0003, None, None, 0.4, 0.5),
        ("SHORT", -13, 0.02, "OTHER", 0.7, 0.3, 0.4),
        ("LONE", 11, 0.0003, None, None, 0.5, -0.3),
        ("WEAK", 7, 0.05, None, None, 0.4, 0.2),
    ],
    columns=["issuer", "exposure", "pd", "sovereign", "gamma", "first", "second"],
).assign(lgd=0.5)
LOADINGS = BOOK.set_index("issuer")[["first", "second"]]
FACTORS = FactorModel.from_loadings(LOADINGS)
NAMES = BOOK["issuer"].tolist()
PATTERNS = np.array(list(itertools.product([False, True], repeat=len(BOOK))))
LOSSES = PATTERNS @ (BOOK["exposure"] * BOOK["lgd"]).to_numpy()
SCENARIOS = [
    ["TOP"],
    ["UNIT"],
    ["LONE"],
    ["TOP", "OTHER"],
    ["TOP", "FIRM"],
    ["UNIT", "SHORT"],
    ["TOP", "BANK", "FIRM", "UNIT"],
    ["UNIT", "BANK", "OTHER", "LONE"],
]


def pattern_law(calibration, dof):
    """The probability of each pattern, on a plain grid over both factors and R."""
    axis = np.arange(-8.4, 8.5, 0.6)
    logs = np.arange(-4.5, 1.3, 0.2) if dof else np.zeros(1)
    r, x, y = (a.ravel() for a in np.meshgrid(np.exp(logs), axis, axis))
    mass = np.exp(-(x * x + y * y) / 2) * (stats.chi2.pdf(dof * r * r, dof) * r * r if dof else 1)
    law = np.tile(mass / mass.sum(), (len(PATTERNS), 1))
    links = calibration.set_index("issuer")
    for at, row in enumerate(BOOK.itertuples()):
        limits = np.full(2, (stats.t(dof) if dof else stats.norm).ppf(row.pd))
        infected = np.zeros(len(PATTERNS), dtype=int)
        if row.issuer in links.index:
            limits = links.loc[row.issuer, ["threshold_calm", "threshold_stressed"]].to_numpy(float)
            infected = PATTERNS[:, NAMES.index(row.sovereign)].astype(int)
        probit = limits[:, None] * r - row.first * x - row.second * y
        probit /= np.sqrt(1 - row.first**2 - row.second**2)
        law *= special.ndtr([-probit, probit])[PATTERNS[:, at].astype(int), infected]
    return law.sum(axis=1)


@pytest.fixture(scope="module", params=[None, 5], ids=["gaussian", "student"])
def laws(request):
    table = simulate(BOOK, FACTORS, scenarios=10, dof=request.param).calibration
    found = {"standard": table[:0], "contagion": table}
    return request.param, {name: pattern_law(own, request.param) for name, own in found.items()}


def given(law, named):
    joint = law * PATTERNS[:, [NAMES.index(name) for name in named]].all(axis=1)
    return joint.sum(), joint / joint.sum()


@pytest.mark.parametrize("tilted", [False, True], ids=["plain", "importance"])
@pytest.mark.parametrize("named", SCENARIOS, ids="+".join)
def test_agrees_with_quadrature(laws, named, tilted):
    dof, laws = laws
    options = {"scenarios": 100_000, "levels": [0.9], "dof": dof, "importance_sampling": tilted}
    result = simulate(BOOK, FACTORS, defaults=named, **options)
    order = np.argsort(LOSSES)
    for model, law in laws.items():
        chance, law = given(law, named)
        found = result.scenario.set_index("model").loc[model]
        assert abs(found["probability"] - chance) < 4 * found["std_error"] < 0.04 * chance
        risk = result.risk[result.risk["model"] == model].set_index("measure")
        es = plain_measures(LOSSES[order], law[order], 0.9)[1]
        for measure, value in {"mean": law @ LOSSES, "es": es}.items():
            error = risk.loc[measure, "std_error"]
            assert abs(risk.loc[measure, "value"] - value) < 4 * error + 1e-9 < 0.04 * abs(value)
        rates = result.default_rates[result.default_rates["model"] == model]
        assert (abs(rates["probability"] - law @ PATTERNS) < 4 * rates["std_error"] + 1e-4).all()


@pytest.mark.slow
def test_errors_match_the_spread_over_seeds():
    found, errors = [], []
    for seed in range(60):
        options = {"scenarios": 3000, "levels": [0.8], "lgd_concentration": 3, "seed": seed}
        result = simulate(BOOK, FACTORS, defaults=["FIRM", "LONE"], **options)
        parts = result.contributions()
        tables = result.scenario, parts.total, parts.issuers.query("issuer == 'BANK'")
        found.append([*tables[0]["probability"], *tables[1]["value"], *tables[2]["value"]])
        errors.append([error for table in tables for error in table["std_error"]])
        found[-1].append(parts.total["contagion"][1])
        errors[-1].append(parts.total["contagion_std_error"][1])
    assert np.std(found, axis=0) == pytest.approx(np.mean(errors, axis=0), rel=0.3)


def test_a_followers_pd_given_its_source_is_its_gamma():
    result = simulate(BOOK, FACTORS, defaults="top", scenarios=50_000)
    rates = result.default_rates.set_index(["model", "issuer"]).loc["contagion"]
    assert rates.loc["TOP", ["probability", "std_error"]].tolist() == [1, 0]
    assert abs(rates.loc["BANK", "probability"] - 0.6) < 4 * rates.loc["BANK", "std_error"]
    assert result.settings["defaults"] == ["TOP"]


def test_contributions_and_kept_losses_give_the_same_es():

    options = {"scenarios": 20_000, "levels": [0.99], "keep_losses": True, "lgd_concentration": 4}
    result = simulate(BOOK, FACTORS, defaults=["UNIT", "LONE"], **options)
    sums = result.contributions().issuers.groupby("model")["value"].sum()
    for model in result.models:
        kept = expected_shortfall(result.losses[model], 0.99, weights=result.weights[model])
        assert [sums[model], kept] == pytest.approx([result.value(model, "es", 0.99)] * 2)


def test_the_workers_do_not_matter():
    found = []
    for jobs in (1, 2):
        with workers(jobs=jobs):
            found.append(simulate(BOOK, FACTORS, defaults=["FIRM"], scenarios=300_000).risk)
    pd.testing.assert_frame_equal(*found, check_exact=True)


def test_own_factor_draws_are_conditioned_too():
    def either(generator, count):
        return generator.choice([-2.0, 0.0], (count, 1))

    book = pd.DataFrame({"issuer": ["A", "B"], "exposure": 1, "lgd": 1, "pd": 0.1, "beta": 0.36})
    result = simulate(book, defaults=["A"], factor_draws=either, scenarios=50_000)
    p = special.ndtr((special.ndtri(0.1) + np.array([1.2, 0])) / 0.8)
    assert result.scenario["probability"][0] == pytest.approx(p.mean(), rel=0.02)
    assert result.value("standard", "mean") == pytest.approx(1 + p @ p / p.sum(), abs=0.01)


@dataclass
class Follow:
    """WEAK defaults whenever LONE does."""

    infectable: object
    preserves_pd = False

    def calibrate(self, model):
        def rule(block):
            defaults = block.latent < model.thresholds
            defaults[:, -1] |= defaults[:, -2]
            return defaults

        if self.infectable is not None:
            rule.infectable = self.infectable
        return rule


def test_a_mechanism_that_leaves_the_named_alone():
    mechanisms = {"own": Follow(np.array(NAMES) == "WEAK")}
    result = simulate(BOOK, FACTORS, mechanisms, defaults=["LONE"], scenarios=5000)
    rates = result.default_rates.pivot(index="issuer", columns="model", values="probability")
    assert rates.loc["WEAK", "own"] == pytest.approx(1)
    assert rates["own"].drop("WEAK").tolist() == pytest.approx(
        rates["standard"].drop("WEAK").tolist()
    )


@pytest.mark.parametrize(
    ("infectable", "message"),
    [
        (None, "'own' cannot be conditioned on defaults: its rule has no `infectable`"),
        (np.array(NAMES) == "WEAK", "default of WEAK, which its contagion can cause"),
        ([True], "must be a boolean for each issuer, 8 in all"),
        (np.zeros(8, bool), "changes the default of WEAK, although"),
    ],
)
def test_a_mechanism_without_an_exact_weight_is_refused(infectable, message):
    with pytest.raises(InputError, match=message):
        simulate(BOOK, FACTORS, {"own": Follow(infectable)}, defaults=["WEAK", "LONE"])


@pytest.mark.parametrize(
    "rival",
    [RoeschWinterfeldt(1.0), Structural(0.4), DavisLo({"States": 0, "Firms": 0.2})],
    ids=lambda rival: type(rival).__name__,
)
def test_rivals_agree_with_waiting_for_a_common_default(rival):
    book = pd.DataFrame({"issuer": list("SABC"), "exposure": [8, 4, 2, 1], "lgd": 1, "beta": 0.3})
    book = book.assign(pd=0.1, sovereign=[None, *"SSS"], sector="Firms")
    if isinstance(rival, DavisLo):
        book.loc[0, "sector"] = "States"
    options = {"mechanisms": {"rival": rival}, "scenarios": 100_000}
    losses = simulate(book, keep_losses=True, seed=1, **options).losses["rival"]
    waited = losses[losses >= 8]
    mean = simulate(book, defaults=["S"], **options).value("rival", "mean")
    assert abs(mean - waited.mean()) < 4 * waited.sem()
    with pytest.raises(InputError, match="default of B, which its contagion can cause"):
        simulate(book, defaults=["S", "B"], **options)


def test_bad_scenarios():
    with pytest.raises(InputError, match="unknown issuer to default 'BANC'; did you mean 'BANK'"):
        simulate(BOOK, FACTORS, defaults=["BANC"])
    with pytest.raises(InputError, match="defaults must be a list"):
        simulate(BOOK, FACTORS, defaults=3)
    book = pd.DataFrame({"issuer": list("ABCD"), "exposure": 1, "lgd": 1, "beta": 0})
    with pytest.raises(InputError, match="probability 0, since the pd of B is 0"):
        simulate(book.assign(pd=[0.1, 0, 0.1, 0.1]), defaults=["A", "B"])
    with pytest.raises(InputError, match="probability below 1e-100"):
        simulate(book.assign(pd=1e-30), defaults=list("ABCD"))


def test_the_folder_has_the_scenario_only_if_there_is_one(tmp_path):
    result = simulate(BOOK, FACTORS, defaults=["TOP", "LONE"], scenarios=2000)
    result.save(tmp_path)
    table = pd.read_csv(tmp_path / "scenario.csv")
    assert table.columns.tolist() == ["model", "defaults", "probability", "std_error"]
    assert table["defaults"].tolist() == ["TOP; LONE"] * 2
    assert "given the default of TOP, LONE" in result.plot().axes[0].get_title()
    simulate(BOOK, FACTORS, scenarios=2000).save(tmp_path)
    assert not (tmp_path / "scenario.csv").exists()
