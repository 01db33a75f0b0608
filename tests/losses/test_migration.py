"""Rating migration against CreditMetrics, quadrature and a plain simulation."""

from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from bncredit import workers
from bncredit.errors import InputError
from bncredit.factors import FactorModel
from bncredit.losses import Cascade, TwoThreshold, read_curves, read_transitions, simulate
from bncredit.losses._rating_kernels import normal_depth, normal_tail
from bncredit.rivals import DavisLo, Structural

pytestmark = pytest.mark.usefixtures("warned")
DATA = Path(__file__).parents[2] / "data"
MATRIX, CURVES = read_transitions(DATA / "transitions.csv"), read_curves(DATA / "curves.csv")
BONDS = pd.read_csv(DATA / "bonds.csv")
ZERO = pd.DataFrame({"rate": 0.0}, MATRIX.index)
PAIR = pd.DataFrame(
    {
        "issuer": ["State", "Bank"],
        "exposure": [100.0, 60.0],
        "rating": ["BB", "B"],
        "sovereign": [None, "State"],
        "gamma": [None, 0.5],
    }
).assign(lgd=0.5, coupon=0.05, maturity=4.5, beta=0.3)
Z, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)
WEIGHTS /= WEIGHTS.sum()


def migrate(book=BONDS, mechanisms=None, factor_model=None, **options):
    options = {"transitions": MATRIX, "curves": CURVES, "scenarios": 20_000} | options
    return simulate(book, factor_model, mechanisms, **{"levels": [0.99]} | options)


def assert_near(result, model, measure, exact):
    row = result.risk.query("model == @model and measure == @measure").iloc[0]
    assert row["value"] == pytest.approx(exact, abs=4 * row["std_error"])


def assert_rows_hold(result):
    rates = result.migration.transitions
    p = rates["probability"]
    error = np.maximum(rates["std_error"], np.sqrt(p * (1 - p) / result.settings["scenarios"]))
    assert ((rates["simulated"] - p).abs() <= 4.5 * error).all()


def below(cuts, beta=0.3):
    """Cuts x nodes of the factor: the chance of a latent value below each cut."""
    return special.ndtr((np.asarray(cuts)[..., None] - beta**0.5 * Z) / (1 - beta) ** 0.5)


def outcomes(cuts):
    return -np.diff(below([np.inf, *cuts, -np.inf]), axis=0)


def standard_cuts(row):
    return special.ndtri(np.clip(1 - np.cumsum(row.to_numpy())[:-1], 0, 1))


def shortfall(losses, chances, level):
    order = np.argsort(-losses, axis=None)
    taken = np.diff(np.minimum(chances.ravel()[order].cumsum(), 1 - level), prepend=0)
    return taken @ losses.ravel()[order] / (1 - level)


def position_losses(result):
    values = result.migration.values
    return values[["unchanged"]].to_numpy() - values[MATRIX.columns].to_numpy()


@pytest.fixture(scope="module")
def pair_law():
    """The joint year-end ratings of PAIR under contagion, solved with SciPy alone."""
    state = outcomes(standard_cuts(MATRIX.loc["BB"]))
    falls, targets = state[-1], 1 - MATRIX.loc["B"].cumsum().to_numpy()[:-1]

    def root(function, target):
        return optimize.brentq(lambda cut: function(cut) @ WEIGHTS - target, -12, 12, xtol=1e-12)

    calm = root(lambda cut: (1 - falls) * below(cut), 0.045 - 0.5 * 0.01)
    shift = root(lambda cut: falls * below(cut), 0.5 * 0.01) - calm
    cuts = np.array(
        [root(lambda c: (1 - falls) * below(c) + falls * below(c + shift), p) for p in targets]
    )
    bank = np.array([outcomes(cuts)] * 7 + [outcomes(cuts + shift)])
    return np.einsum("sn,sbn,n->sb", state, bank, WEIGHTS)


def test_the_kernels_normal_functions():
    t, tails = np.linspace(0, 9, 300, dtype="f4"), np.geomspace(1e-10, 0.5, 300, dtype="f4")
    both = numba.njit(lambda t, tail: (normal_tail(t), normal_depth(tail)))
    tail, depth = np.array(list(map(both, t, tails))).T
    assert tail == pytest.approx(special.ndtr(-t.astype(float)), rel=1e-5, abs=0)
    assert depth == pytest.approx(-special.ndtri(tails.astype(float)), abs=3e-5)


def test_the_creditmetrics_examples(market_data):
    names = ("transitions", "curves")
    tables = {name: market_data / f"reference/creditmetrics-{name}.csv" for name in names}
    book = PAIR.iloc[:, :3].assign(exposure=100, rating=["BBB", "A"], lgd=0.4887, beta=0.3)
    book = book.assign(coupon=[0.06, 0.05], maturity=[5, 3])
    one = migrate(book[:1], scenarios=1_000_000, **tables)
    values = [109.35, 109.17, 108.64, 107.53, 102.01, 98.09, 83.63, 51.13]
    assert one.migration.values.loc[0, MATRIX.columns].tolist() == pytest.approx(values, abs=0.005)
    assert one.value("standard", "var", 0.99) == pytest.approx(9.445, abs=0.0005)
    assert one.capital.at[0, "std"] == pytest.approx(2.99, rel=0.03)
    assert_near(one, "standard", "mean", 0.4616)
    two = migrate(book, scenarios=1_000_000, keep_losses=True, **tables)
    assert (two.losses["standard"] == 0).mean() == pytest.approx(0.7969, abs=0.0016)
    assert two.capital.at[0, "std"] == pytest.approx(3.373, rel=0.03)
    assert_near(two, "standard", "mean", 0.5645)
    assert_near(two, "standard", "es", 23.08)


def test_a_broken_term_is_valued_by_hand():
    curves = pd.DataFrame({1: 0.02, 3: 0.04}, MATRIX.index)
    values = migrate(PAIR.assign(maturity=[3.5, 0.25]), curves=curves).migration.values
    long = 5 + 2.5 / 1.02**0.5 + 5 / 1.025**1.5 + 105 / 1.035**2.5
    assert values["unchanged"].tolist() == pytest.approx([long, 60 * (1 + 0.05 / 4)])
    assert values["D"].tolist() == [50, 30]


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_contagion_matches_quadrature(pair_law, importance_sampling):
    result = migrate(PAIR, scenarios=300_000, importance_sampling=importance_sampling)
    state, bank = position_losses(result)
    losses = state[:, None] + bank
    assert_near(result, "contagion", "mean", (losses * pair_law).sum())
    assert_near(result, "contagion", "es", shortfall(losses, pair_law, 0.99))
    split = result.migration.split.query("model == 'contagion' and measure == 'mean'").iloc[0]
    assert split["default"] == pytest.approx(0.01 * state[-1] + 0.045 * bank[-1], rel=0.04)


def test_a_named_default_downgrades_the_survivors(pair_law):
    rates = migrate(PAIR, defaults="State", scenarios=100_000).migration.transitions
    bank = rates[rates["issuer"] == "Bank"].set_index(["model", "to"])
    exact = pair_law[-1] / 0.01
    error = np.maximum(bank.loc["contagion", "std_error"], 2e-5)
    assert ((bank.loc["contagion", "simulated"] - exact).abs() < 4 * error).all()
    assert bank.at[("contagion", "CCC"), "simulated"] > bank.at[("standard", "CCC"), "simulated"]


@pytest.mark.parametrize(
    "options", [{}, {"dof": 2}, {"importance_sampling": True}], ids=lambda options: str(options)
)
def test_transitions_match_the_matrix_under_every_model(options):
    book = BONDS[:6].assign(rating=["B", "BB", "CCC", "A", "BB", "B"])  # two gammas are capped
    loadings = np.array([[0.6, 0.1], [0.5, 0.3], [0.4, -0.3], [0.3, 0.5], [0.7, 0], [0.2, 0.2]])
    factors = FactorModel.from_loadings(pd.DataFrame(loadings, book["issuer"], ["a", "b"]))
    links = pd.DataFrame({"source": book["issuer"][[1, 4]], "issuer": "Mimsy Foods", "gamma": 0.6})
    models = {"two": TwoThreshold(), "cascade": Cascade(links)}
    assert_rows_hold(migrate(book, models, factors, scenarios=200_000, **options))


class Swap:
    """Keeps PDs by moving defaults from bad years to good ones, which skews the survivors."""

    preserves_pd = True

    def calibrate(self, model):
        return lambda block: -block.latent < model.thresholds


def test_transitions_hold_under_models_without_thresholds(warned):
    book = PAIR.assign(rating=["B", "CCC"])
    assert_rows_hold(migrate(book, {"blend": Structural(0.5), "swap": Swap()}, scenarios=100_000))
    assert "'blend' has no thresholds to move" in str(warned)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"defaults": "Ruritania"},
        {"lgd_concentration": 4, "dof": 5, "importance_sampling": True},
    ],
)
def test_equal_curves_give_the_default_only_model(options):
    book = BONDS.assign(coupon=0.0, maturity=3, pd=BONDS["rating"].map(MATRIX["D"]))
    options = options | {"keep_losses": True, "scenarios": 20_000, "levels": [0.99]}
    migrated, plain = migrate(book, curves=ZERO, **options), simulate(book, **options)
    pd.testing.assert_frame_equal(migrated.losses, plain.losses, rtol=1e-9)
    pd.testing.assert_frame_equal(migrated.risk, plain.risk, rtol=1e-6)
    assert (migrated.migration.split["migration"] == 0).all()


def test_every_split_adds_up():
    book = BONDS.assign(desk=np.arange(20) % 3, seller=[None] * 18 + ["Brillig Bank"] * 2)
    result = migrate(book, by="desk", seller_from="seller", lgd_concentration=5)
    totals = result.risk[result.risk["measure"] != "var"]["value"]
    assert result.migration.split["value"].tolist() == pytest.approx(totals.tolist())
    parts, issuers = result.contributions(), result.migration.contributions
    for measure, column in (("es", "value"), ("mean", "mean")):
        split = issuers.loc[issuers["measure"] == measure, "value"]
        assert split.tolist() == pytest.approx(parts.issuers[column].tolist())
        desks = parts.by["desk"].groupby("model", sort=False)[column].sum()
        assert desks.tolist() == pytest.approx(parts.total[column].tolist())


def test_a_ranked_hedge_is_a_year_of_protection():
    best = migrate().hedges(size=300_000).iloc[0]
    hedge = BONDS[BONDS["issuer"] == best["issuer"]][:1]
    hedge = hedge.assign(exposure=-300_000, coupon=0, maturity=1)
    hedged = migrate(pd.concat([BONDS, hedge], ignore_index=True))
    assert hedged.value("contagion", "es", 0.99) == pytest.approx(best["es_hedged"])


def test_an_expiring_hedge_covers_only_earlier_defaults():
    book = PAIR.iloc[[1, 1], :3].assign(exposure=[100, -100], maturity=[1, 0.25], rating="CCC")
    result = migrate(book.assign(lgd=0.5, coupon=0.0), scenarios=100_000)
    assert_near(result, "standard", "mean", 50 * (0.75**0.25 - 0.75))


def test_sellers_and_guarantors_match_quadrature(pair_law):
    def mean_loss(**columns):
        book = PAIR.assign(**columns)
        keyword = {f"{role}_from": role for role in ("seller", "guarantor") if role in columns}
        result = migrate(book, scenarios=300_000, **keyword)
        return result, position_losses(result)

    result, (short, _) = mean_loss(exposure=[-100, 0], seller=["Bank", None])
    losses = np.tile(short[:, None], 8)
    losses[:, -1] = np.maximum(short, 0)
    assert_near(result, "contagion", "mean", (losses * pair_law).sum())
    result, (_, backed) = mean_loss(exposure=[0, 100], guarantor=[None, "State"])
    assert backed[MATRIX.columns.get_loc("BB")] == 0  # the guarantor's rating, the better one
    losses = backed[np.minimum.outer(np.arange(8), np.arange(8))]
    assert_near(result, "contagion", "mean", (losses * pair_law).sum())


def test_a_shock_moves_every_cut_and_lowers_no_loss():
    losses = [migrate(PAIR, keep_losses=True).losses]
    for shock in (0.02, "B", 0.2):
        result = migrate(PAIR, shock_pd={"State": shock}, keep_losses=True)
        losses.append(result.losses)
        assert result.settings["shock_pd"] == {"State": 0.045 if shock == "B" else shock}
    assert (np.diff(losses, axis=0) >= 0).all()
    cuts = standard_cuts(MATRIX.loc["BB"])
    exact = outcomes(cuts + special.ndtri(0.2) - cuts[-1]) @ WEIGHTS
    rates = result.migration.transitions.query("model == 'contagion' and issuer == 'State'")
    assert rates["simulated"].tolist() == pytest.approx(exact, abs=0.012)


def test_the_books_pd_wins_and_a_blank_takes_the_matrixs(warned):
    result = migrate(PAIR.assign(pd=[None, 0.1]))
    assert result.portfolio.issuers["pd"].tolist() == [0.01, 0.1]
    row = result.migration.transitions.query("issuer == 'Bank'")["probability"][:7]
    assert row.tolist() == pytest.approx((MATRIX.loc["B"][:7] * 0.9 / 0.955).tolist())
    assert "pd wins over that of the transition matrix for Bank (10.000%, not 4.500%)" in str(
        warned
    )
    assert "not used" not in str(warned)
    other = MATRIX.mul(0.9).assign(D=lambda table: table["D"] + 0.1)
    again = migrate(result.portfolio, transitions=other).portfolio
    assert again.issuers["pd"].tolist() == pytest.approx([0.109, 0.1])


def test_a_pd_that_the_matrix_moves_far_is_named(warned):
    migrate(PAIR.assign(pd=[0.01, None]))
    assert "default losses change too" not in str(warned)
    riskier = MATRIX.mul(0.9).assign(D=lambda table: table["D"] + 0.1)
    migrate(PAIR.assign(pd=[None, 0.1405]), transitions=riskier)
    assert "to State (10.900%, not 0.490%), so default losses change too" in str(warned)


def test_a_notch_falls_back_to_its_letter_grade(warned):
    notched = PAIR.assign(rating=["Ba1", "B- (neg)"])
    pd.testing.assert_frame_equal(migrate(notched).risk, migrate(PAIR).risk)
    assert "matrix takes that of its letter grade: B for B-, BB for BB+" in str(warned)
    assert "curve takes that of its letter grade" in str(warned)
    finer = pd.concat([CURVES, CURVES.loc[["BBB"]].rename(index={"BBB": "BB+"})])
    values = migrate(notched, curves=finer).migration.values
    assert values.at[0, "unchanged"] == pytest.approx(values.at[0, "BBB"])


def test_a_source_that_is_not_held_needs_no_terms():
    book = PAIR.assign(exposure=[0, 60], rating=[None, "B"], pd=[0.01, None])
    result = migrate(book.assign(coupon=[None, 0.05], maturity=[None, 4.5]))
    assert set(result.migration.transitions["issuer"]) == {"Bank"}
    assert_rows_hold(result)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (
            {},
            {"transitions": MATRIX.drop("B")},
            "no row of the transition matrix for B, which Bank",
        ),
        ({}, {"curves": CURVES.drop("CCC")}, "no curve for CCC, which State, Bank"),
        ({}, {"curves": None}, "got no `curves`"),
        ({"maturity": [4, 11.5]}, {}, r"beyond the AAA curve.*11.5 years for Bank \(row 3\)"),
        ({"maturity": [4, "perpetual"]}, {}, "needs a maturity.*Bank"),
        ({"coupon": [0.05, None]}, {}, "needs a coupon.*Bank"),
        ({"coupon": [0.05, 4.5]}, {}, "4.5 for Bank"),
        ({"coupon": [0.05, "floating"]}, {}, "row 3.*'floating' is not a number"),
        ({"rating": ["BB", None], "pd": 0.05}, {}, "needs a rating; got none for Bank"),
        ({"rating": ["BB", "7"], "pd": 0.05}, {}, "no row for the rating '7' of Bank"),
        ({"pd": [0, 0.05]}, {"shock_pd": {"State": 0.1}}, "needs a PD above 0.*State"),
        ({}, {"mechanisms": {"pool": DavisLo(0.1, within=None)}}, "keep each PD.*'pool'"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(InputError, match=message):
        migrate(PAIR.assign(**columns), **options)


def test_maturity_dates_count_from_as_of():
    dated = migrate(PAIR.assign(maturity="2028-01-01"), as_of="2024-01-01")
    pd.testing.assert_frame_equal(dated.risk, migrate(PAIR.assign(maturity=4)).risk)


def results_on(**where):
    with workers(**where):
        result = migrate(scenarios=600_000, keep_losses=True)
        return result.losses, result.risk, result.migration.contributions


@pytest.mark.slow
def test_threads_and_a_cluster_give_the_same_result():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**options) as client:
        runs = [results_on(jobs=1), results_on(jobs=3), results_on(scheduler=client)]
    for first, *others in zip(*runs, strict=True):
        assert all(first.equals(other) for other in others)


@pytest.mark.slow
def test_the_command_writes_the_split(cli, tmp_path):
    tables = "--transitions", DATA / "transitions.csv", "--curves", DATA / "curves.csv"
    said = cli(
        "simulate", DATA / "bonds.csv", *tables, "--scenarios", 5000, "--out", tmp_path / "o"
    )
    assert "Loss on defaults and on rating changes" in said.out and "not used" not in said.err
    risk, split = (pd.read_csv(tmp_path / f"o/{name}.csv") for name in ("risk", "migration-split"))
    total = split["default"] + split["migration"]
    assert total.tolist() == pytest.approx(risk.loc[risk["measure"] != "var", "value"].tolist())
