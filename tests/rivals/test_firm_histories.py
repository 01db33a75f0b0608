from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

from bncredit.datasets import synthetic_firm_histories
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.rivals import fit_davis_lo, fit_defaults
from bncredit.rivals._default_counts import CELL, count_firms, read_history

FIRMS = synthetic_firm_histories(8, obligors=160).drop(columns="rating")
SMALL = {"scenarios": 20_000, "levels": [0.99]}


def plain_counts(firms, percent):
    obligors, defaults = Counter(), Counter()
    for (year, sector), rows in firms.groupby(["year", "sector"]):
        ordered = sorted(zip(rows["size"], rows["default"], strict=True), reverse=True)
        for place, (_, default) in enumerate(ordered):
            cell = year, sector, "all", place < max(len(rows) * percent // 100, 1)
            obligors[cell] += 1
            defaults[cell] += default
    table = pd.DataFrame({"obligors": obligors, "defaults": defaults})
    return table.rename_axis(CELL).sort_index().reset_index()


@pytest.fixture(scope="module")
def fit():
    return fit_defaults(FIRMS, sweep_share=[0.35, 0.2])


@pytest.mark.parametrize("percent", [1, 20, 35])
def test_the_largest_firms_of_each_year_and_sector_infect(percent):
    found = count_firms(read_history(FIRMS.sample(frac=1, random_state=0)), percent / 100)
    found = found.sort_values(CELL, ignore_index=True)
    pd.testing.assert_frame_equal(found, plain_counts(FIRMS, percent), check_dtype=False)


def test_a_refit_is_the_fit_to_that_shares_counts(fit):
    for share, expected in ((0.2, fit), (0.35, fit_defaults(plain_counts(FIRMS, 35)))):
        rows = fit.refits[fit.refits["infector_share"] == share].reset_index(drop=True)
        pd.testing.assert_frame_equal(rows.iloc[:, 1:], expected.parameters, rtol=1e-4)


def test_the_planted_factor_is_found():
    row = fit_defaults(synthetic_firm_histories(10, obligors=1200)).parameters.iloc[-1]
    assert row["std_error"] < 0.5 and abs(row["estimate"] - 2) < 3 * row["std_error"]


def test_a_column_of_infectors_counts_unless_a_share_is_given():
    firms = read_history(FIRMS.assign(infecting=np.where(FIRMS["sector"] == "X", "yes", "no")))
    assert set(count_firms(firms).query("infecting")["sector"]) == {"X"}
    assert set(count_firms(firms, 0.2).query("infecting")["sector"]) == {"X", "Y", "Z"}


def test_without_sizes_nobody_infects():
    plain = fit_defaults(FIRMS.drop(columns="size"))
    assert plain.without_contagion is None and plain.counts["obligors"].sum() == len(FIRMS)
    assert fit_davis_lo(FIRMS).counts["defaults"].sum() == FIRMS["default"].sum()


def test_ties_do_not_follow_the_order_of_the_rows():
    found = []
    for ascending in (True, False):
        firms = read_history(FIRMS.assign(size=1).sort_values("default", ascending=ascending))
        with pytest.warns(DataWarning, match="equal sizes"):
            found.append(count_firms(firms).sort_values(CELL, ignore_index=True))
    pd.testing.assert_frame_equal(*found)


def test_a_firm_that_stays_after_its_default_is_named():
    with pytest.warns(DataWarning, match="at risk again, for Acme"):
        read_history(pd.DataFrame({"Year": [1, 2, 3], "Firm": "Acme", "Defaulted": [0, 1, 1]}))


def test_a_share_that_cannot_be_fitted_is_named():
    top = FIRMS.groupby(["year", "sector"])["size"].transform("max") == FIRMS["size"]
    with pytest.warns(ReliabilityWarning, match="left out the refit at a share of 0.01"):
        fit = fit_defaults(FIRMS.assign(default=FIRMS["default"] * ~top), sweep_share=[0.01, 0.3])
    assert set(fit.refits["infector_share"]) == {0.3}


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FIRMS.assign(default=FIRMS["default"].mask(FIRMS.index == 3)), {}, "or 0.; got a blank"),
        (FIRMS.assign(default=2), {}, "default must be yes or no"),
        (FIRMS.assign(size=FIRMS["size"].mask(FIRMS.index == 3)), {}, "size must be a number"),
        (FIRMS.assign(size=-1), {}, "size must be a number"),
        (pd.concat([FIRMS, FIRMS.head(1)], ignore_index=True), {}, "one row a year.*F0001"),
        (FIRMS.drop(columns="default"), {}, "a column default to be the firm histories"),
        (FIRMS.head(0), {}, "no rows|is empty"),
        (FIRMS.drop(columns="size"), {"infector_share": 0.1}, "needs a size column"),
        (plain_counts(FIRMS, 20), {"sweep_share": [0.1]}, "needs firm histories"),
        (FIRMS, {"sweep_share": [20]}, "sweep_share must be above 0 and below 1"),
        (FIRMS, {"sweep_share": [0.1], "contagion": False}, "sweep_share has no effect"),
    ],
)
def test_bad_histories_are_refused(table, options, message):
    with pytest.raises(InputError, match=message):
        fit_defaults(table, **options)


def test_the_last_years_firms_infect_by_their_size(fit):
    run = fit.simulate(infector_share=0.35, scenarios=2000, levels=[0.9]).simulation
    assert run.calibration["infecting"].sum() == 7 + 14 + 35


def exact_losses(cells, p, rho, beta):
    """The distribution of the number of defaults, by convolution on a grid of the factor."""
    grid, total = np.linspace(-6, 6, 121), 0
    for factor, weight in zip(grid, stats.norm.pdf(grid) * 0.1, strict=True):
        given = np.ones(1)
        for infected, infectors in cells:
            fallen = np.arange(infectors + 1)
            shifted = ndtri(p) + beta * fallen / infectors - np.sqrt(rho) * factor
            rates = ndtr(shifted / np.sqrt(1 - rho))
            counts = np.arange(infected + infectors + 1) - fallen[:, None]
            first = stats.binom.pmf(fallen, infectors, rates[0])
            given = np.convolve(given, first @ stats.binom.pmf(counts, infected, rates[:, None]))
        total += weight * given
    return total


def test_losses_at_the_bounds_are_those_of_the_exact_distribution(fit):
    bounds = fit.simulate_bounds(**SMALL)
    assert bounds.factors["upper 95%"] == pytest.approx(fit.parameters["upper"].iloc[-1])
    risk = bounds.risk.set_index(["model", "measure"])
    for model, beta in bounds.factors.items():
        cells = [(16, 4), (32, 8), (80, 20)]
        chances = exact_losses(cells, fit.pds.iloc[0], fit.correlations.iloc[0], beta)
        mean, var = chances @ np.arange(161), np.argmax(chances.cumsum() >= 0.99)
        value, error = risk.loc[model, "value"], risk.loc[model, "std_error"]
        assert abs(value["mean"] - mean) < 3.5 * error["mean"]
        assert abs(value["var"] - var) <= 3.5 * error["var"]
        assert value["relative_var"] == pytest.approx(value["var"] - value["mean"])
        rise = value / risk.loc["estimate", "value"] - 1
        assert np.allclose(risk.loc[model, "change"], rise)


def test_an_upper_bound_is_where_the_likelihood_ratio_test_turns(fit):
    beta = fit.simulate_bounds(sweep_confidence=[0.999], scenarios=500, levels=[0.9]).factors
    counts, grid = plain_counts(FIRMS, 20), np.linspace(-6, 6, 601)
    n, d = counts[["obligors", "defaults"]].to_numpy().T[:, :, None]
    pressure = np.where(counts[["infecting"]], 0, np.roll(d / n, -1))

    def cost(point):
        shifted = point[0] + beta["upper 99.9%"] * pressure - np.sin(point[1]) * grid
        given = stats.binom.pmf(d, n, ndtr(shifted / np.cos(point[1]))).reshape(8, 6, -1)
        return -np.log(given.prod(axis=1) @ stats.norm.pdf(grid) * 0.02).sum()

    least = optimize.minimize(cost, [-1.4, 0.3], method="Nelder-Mead").fun
    assert 2 * (fit.log_likelihood + least) == pytest.approx(stats.chi2.ppf(0.999, 1), abs=0.02)


def test_bounds_need_a_contagion_factor(fit):
    with pytest.raises(InputError, match="sweep_confidence has no effect"):
        fit.without_contagion.simulate_bounds()
