import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bncredit.datasets import synthetic_communities
from bncredit.errors import InputError
from bncredit.losses import read_portfolio, simulate
from bncredit.losses.internal import years_left
from bncredit.study import default_risk_charge


@pytest.fixture(autouse=True)
def warned(warned):
    """A function that gives the text of every warning so far."""
    return lambda: "\n".join(map(str, warned))


def exact_tail(beta, signs, probability):
    """P(loss > x) by x, for unit long and short positions on one factor, by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    total = np.zeros(len(beta) + 1)
    for z, weight in zip(nodes, weights / weights.sum(), strict=True):
        law = np.ones(1)
        given = stats.norm.cdf((stats.norm.ppf(probability) - beta**0.5 * z) / (1 - beta) ** 0.5)
        for p, sign in zip(given, signs, strict=True):
            law = np.convolve(law, [1 - p, p][::sign])
        total += weight * law
    return pd.Series(1 - total.cumsum(), np.arange(len(total)) - np.sum(signs < 0))


@pytest.mark.parametrize("signs", [np.ones(36, int), np.tile([1, -1], 18)], ids=["long", "hedged"])
def test_the_charge_matches_quadrature(planted, signs):
    book = pd.DataFrame(
        {"issuer": planted.spreads.columns, "exposure": signs, "lgd": 1, "pd": 0.01}
    )
    result = default_risk_charge(planted.spreads, book, factor_models="global")
    tail = exact_tail(result.comparison.models["global"].beta.to_numpy(), signs, 0.01)
    var = tail.index[tail <= 0.001][0]
    charge = result.charge.iloc[0]
    assert charge["value"] == var
    assert charge["share"] == pytest.approx(var / np.sum(signs > 0))
    error = result.risk.query("measure == 'es' and level == 0.999")["std_error"].item()
    assert charge["es"] == pytest.approx(var + tail.loc[var:].sum() / 0.001, abs=4 * error)


def test_pds_are_floored_at_three_basis_points(planted, warned):
    book = pd.DataFrame(
        {"issuer": ["name 01", "Name 02", "Name 03"], "exposure": 1, "lgd": 1}
        | {"pd": [0.00001, None, 0.002], "rating": [None, "AAA", None]}
    )
    result = default_risk_charge(planted.spreads, book, factor_models="global", scenarios=200_000)
    assert result.books["portfolio"].issuers["pd"].tolist() == [0.0003, 0.0003, 0.002]
    mean = result.risk.query("measure == 'mean'").iloc[0]
    assert mean["value"] == pytest.approx(0.0026, abs=4 * mean["std_error"])
    assert "floor of 3 bp for Name 01 (0.1 bp)" in warned()


def test_a_global_factor_misses_the_risk_of_one_community_against_another(planted):
    sides = planted.groups["community"].map({1: 1, 2: -1}).dropna()
    book = pd.DataFrame({"issuer": sides.index, "exposure": sides.array, "lgd": 1, "pd": 0.01})
    kinds = ["global", "subcommunity"]
    result = default_risk_charge(planted.spreads, book, factor_models=kinds, scenarios=200_000)
    assert result.charge["es"][1] > 1.3 * result.charge["es"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "other"),
    [
        ({}, {"beta": 0.01}),
        ({"beta": 0.6}, {"beta": 0.01}),
        ({"sector": "Energy"}, {"sector": ["Energy"] * 18 + ["Retail"] * 12}),
        ({}, {"sector": ["Energy"] * 18 + ["Retail"] * 12, "beta": 0.9}),
    ],
)
def test_a_book_has_the_charge_that_it_has_alone(planted, warned, own, other):
    names, terms = planted.spreads.columns, {"exposure": 100, "lgd": 1, "pd": 0.01}
    books = {
        "other": pd.DataFrame({"issuer": names[:30]} | terms | other),
        "own": pd.DataFrame({"issuer": [*names[:12], "Unquoted"]} | terms | own),
    }
    together = default_risk_charge(planted.spreads, books, scenarios=20_000)
    for name, book in books.items():
        alone = default_risk_charge(planted.spreads, {name: book}, scenarios=20_000)
        rows = together.charge.merge(alone.charge[["book", "model"]])
        pd.testing.assert_frame_equal(rows, alone.charge)
    for model in together.models["own"].values():
        assert ((model.beta - own.get("beta", model.beta)).abs() < 1e-12).all()
        assert ((model.beta - other.get("beta", 2)).abs() > 1e-6).all()
    assert ("own has too few labels" in warned()) == ("sector" in other and not own)


def test_the_ten_years_are_counted_in_each_issuers_own_quotes(warned):
    spreads = synthetic_communities(36, 2900, seed=1).spreads.iloc[:, :8].copy()
    spreads.iloc[:-522, 0] = spreads.iloc[261:-522, 1] = spreads.iloc[:-522, 7] = np.nan
    book = pd.DataFrame({"issuer": spreads.columns[:7], "exposure": 1, "lgd": 1, "pd": 0.01})
    default_risk_charge(spreads, book[2:], factor_models="global", scenarios=1000)
    assert "regulatory" not in warned()
    default_risk_charge(spreads, book, factor_models="global", scenarios=1000)
    assert "too few for Name 01 (2.0), Name 02 (3.0); a regulatory" in warned()


def hedged(planted, maturity, **columns):
    """Each issuer long, and as much short until `maturity`."""
    long = pd.DataFrame({"issuer": planted.spreads.columns, "exposure": 1.0, "lgd": 1, "pd": 0.01})
    short = long.assign(exposure=-1.0, maturity=maturity)
    return pd.concat([long, short], ignore_index=True).assign(**columns)


def charged(planted, books, **options):
    options = {"factor_models": "global", "scenarios": 200_000, "stress_months": 0} | options
    return default_risk_charge(planted.spreads, books, **options)


def test_a_month_of_hedge_is_nearly_none_and_a_year_is_whole(planted):
    partial = hedged(planted, "13m").iloc[:-9]
    books = {"month": hedged(planted, "1m"), "open": hedged(planted, None).iloc[:36]}
    books |= {"beyond": partial, "undated": partial.drop(columns="maturity")}
    charge = charged(planted, books).charge.set_index("book").drop(columns="model")
    assert 0.88 < charge.at["month", "es"] / charge.at["open", "es"] < 0.96
    assert charge.at["month", "share"] == charge.at["month", "value"] / 36
    assert charge.loc["beyond"].tolist() == charge.loc["undated"].tolist()


@pytest.mark.parametrize("importance_sampling", [False, True])
def test_an_expiring_hedge_matches_quadrature(planted, importance_sampling):
    result = charged(
        planted, hedged(planted, 0.5, pd=0.05), importance_sampling=importance_sampling
    )
    late = (0.95**0.5 - 0.95) / 0.05
    tail = exact_tail(result.comparison.models["global"].beta.to_numpy(), np.ones(36, int), 0.05)
    counts = -np.diff(tail, prepend=1)
    thinned = stats.binom.sf(np.arange(37)[:, None], np.arange(37), late) @ counts
    var = np.argmax(thinned <= 0.001)
    es = result.risk.query("measure == 'es' and level == 0.999").iloc[0]
    assert es["value"] == pytest.approx(var + thinned[var:].sum() / 0.001, abs=4 * es["std_error"])


@pytest.mark.parametrize("lgd_std", [None, 0.25])
def test_an_issuer_has_one_default_time_and_one_recovery(planted, lgd_std, warned):
    matched = hedged(planted, "3m", lgd=0.6, lgd_std=lgd_std).assign(maturity="3m")
    # The hedge outlives the position, so it can gain but never lose.
    longer = matched.assign(maturity=np.repeat(["3m", "9m"], 36))
    risk = charged(planted, {"matched": matched, "longer": longer}, levels=[0.99999]).risk
    assert (risk.query("book == 'matched' or measure != 'mean'")["value"].abs() < 1e-9).all()
    mean = risk.query("book == 'longer' and measure == 'mean'").iloc[0]
    exact = -36 * 0.6 * (0.99**0.25 - 0.99**0.75)
    assert mean["value"] == pytest.approx(exact, abs=4 * mean["std_error"])
    assert "nothing replaces 36 long positions" in warned()


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Maturity", "6M"),
        ("maturity", "0,5"),
        ("Residual maturity (months)", 6),
        ("days_to_expiry", 182.625),
        ("Maturity Date", "2020-07-02"),
        ("Maturity Date", "2 Jul 2020"),
        ("expiry", pd.Timestamp("2020-07-02")),
    ],
)
def test_maturities_are_read_in_their_units(planted, header, cell):
    book = read_portfolio(hedged(planted, cell).rename(columns={"maturity": header}))
    years = years_left("book", book, pd.Timestamp("2020-01-01"))
    assert years == pytest.approx(np.repeat([np.inf, 0.5], 36), abs=0.002)


@pytest.mark.parametrize("cell", [0, -1, 365, 2031, "soon", "2001-01-31"])
def test_a_maturity_that_is_past_or_unclear_is_an_error(planted, cell):
    with pytest.raises(InputError, match="a maturity must"):
        charged(planted, hedged(planted, cell))


def test_a_maturity_is_never_ignored_or_guessed_in_silence(planted, warned):
    charged(planted, hedged(planted, 3), scenarios=1000)
    assert "read as years" in warned() and "is not used" not in warned()
    charged(planted, hedged(planted, 3).rename(columns={"maturity": "Tenor"}), scenarios=1000)
    assert "'Tenor' is not used; rename it maturity" in warned()
    simulate(hedged(planted, "1m"), scenarios=1000)
    assert "'maturity' is not used, so every position lasts the whole year" in warned()


def test_the_stressed_window_is_the_planted_one_and_is_charged_alone():
    rng, dates = np.random.default_rng(0), pd.bdate_range("2010-01-01", "2019-12-31", name="date")
    crisis = np.where((dates.year >= 2013) & (dates.year <= 2015), 2.0, 0.4)[:, None]
    moves = crisis * rng.normal(size=(len(dates), 1)) + rng.normal(size=(len(dates), 20))
    spreads = pd.DataFrame(100 * np.exp(0.005 * moves.cumsum(axis=0)), dates).add_prefix("N")
    book = pd.DataFrame({"issuer": spreads.columns, "exposure": 1, "lgd": 1, "pd": 0.01})
    options = {"factor_models": "global", "scenarios": 50_000, "frequency": "weekly"}
    result = default_risk_charge(spreads, book, **options)
    start, end = result.stressed.loc[0, ["start", "end"]]
    assert abs(end - pd.Timestamp("2015-12-31")).days < 100
    alone = default_risk_charge(spreads[start:end], book, stress_months=0, **options)
    pd.testing.assert_frame_equal(result.stressed[alone.charge.columns], alone.charge)
    assert result.stressed.at[0, "ratio"] > 1.1 and alone.stressed is None
    pairs = np.log(spreads[start:end]).resample("W").last().diff().corr().to_numpy()
    found = result.windows.set_index("end").at[end, "correlation"]
    assert found == pytest.approx(pairs[np.triu_indices(20, 1)].mean(), abs=0.005)


def test_a_short_history_has_no_stressed_charge(planted, warned):
    result = default_risk_charge(planted.spreads[:600], factor_models="global", scenarios=1000)
    assert result.stressed is None and "no window of 36 months" in warned()
