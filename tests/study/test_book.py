"""A bank's own book: its names, its countries, its unquoted obligors and its questions."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

import bncredit
from bncredit.datasets import synthetic_book
from bncredit.errors import InputError
from bncredit.study import link_portfolio
from bncredit.study._book import unmatched_names

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
RURITANIA = "REPUBLIC OF RURITANIA"


def quotes(*names):
    days = pd.bdate_range("2020-01-06", periods=5)
    return bncredit.spreads.Panel(pd.DataFrame(100.0, days, list(names)))


def rows(*lines):
    table = pd.DataFrame(lines, columns=["issuer", "sector", "country"])
    return table.assign(exposure=1.0, lgd=0.5, pd=0.01)


def links(table, panel, **options):
    book = link_portfolio(table, panel, sovereign_from="Country", **options)
    return book.issuers["sovereign"].dropna().to_dict()


@pytest.mark.parametrize(
    ("country", "held", "label"),
    [
        ("IT", "Italy", "REPUBLIC OF ITALY"),
        ("ita", "Repubblica Italiana", "ITALY"),
        (380, "Italy", "ITALY"),
        ("Greece", "GR", "HELLENIC REPUBLIC"),
        ("DE", "Germany", "DEUTSCHLAND"),
        ("Allemagne", "Germany", "FEDERAL REP GERMANY"),
        ("FR", "France", "FRANCE (GOVERNMENT)"),
        ("GB", "United Kingdom", "UK AND NI"),
        ("España", "Spain", "KINGDOM OF SPAIN"),
        ("Mexico", "Mexico", "MEX"),
        ("Ruritania", "Ruritania", RURITANIA),
    ],
)
def test_a_country_finds_its_sovereign(country, held, label):
    table = rows((held, "Government", country), ("Firm", "Energy", country))
    assert links(table, quotes(label, "AUSTRIA")) == {"Firm": label}


def test_a_ticker_that_is_a_country_code_stays_a_company():
    table = rows(("DE", "Industrial", "US"), ("USA", None, "US"), ("Firm", "Energy", "DE"))
    assert links(table, quotes("DE", "UNITED STATES")) == {
        "DE": "UNITED STATES",
    }


def test_a_given_link_is_kept_and_a_rating_is_read_on_the_sovereign_scale():
    table = rows(("Italy", None, "IT"), ("Bank", "Financial", "IT"), ("Arm", "Financial", "IT"))
    table = table.drop(columns="pd").assign(rating="BB", sovereign=[None, None, "Bank"])
    book = link_portfolio(table, quotes("ITALY"), sovereign_from="country").issuers
    assert book["sovereign"].dropna().to_dict() == {"Bank": "ITALY", "Arm": "Bank"}
    assert book["pd"].tolist() == [0.0049, 0.0065, 0.0065]


def test_an_alias_settles_a_ticker_that_names_no_country():
    table = rows(("South Africa", "Government", "ZA"), ("Mine", "Energy", "ZA"))
    for name in ("ZA", "south africa"):
        assert links(table, quotes("REPSOU"), alias={name: "repsou"}) == {"Mine": "REPSOU"}


def test_countries_without_a_sovereign_are_named(warned):
    table = rows(("Italy", None, "IT"), ("A", "Energy", "IT"), ("B", "Energy", "Itlay"))
    assert links(table, quotes("ITALY")) == {"A": "ITALY"}
    assert any("country Itlay (1 issuer), so 33.3%" in str(warning) for warning in warned)
    with pytest.raises(InputError, match=r"no row for the sovereign SPAIN \(country ES\).*PD"):
        links(table.replace("Itlay", "ES"), quotes("ITALY", "SPAIN"))
    with pytest.raises(InputError, match="no sovereign in the portfolio or the spreads"):
        links(table.iloc[1:], quotes("A"))
    with pytest.raises(InputError, match="did you mean 'country'"):
        link_portfolio(table, quotes("ITALY"), sovereign_from="county")


def test_bad_aliases_are_named(warned):
    table, panel = rows(("Fiat SpA", None, "IT"), ("Fiat Finance", None, "IT")), quotes("FIAT", "X")
    with pytest.raises(InputError, match=r"Fiat SpA names nothing.*did you mean 'FIAT'"):
        link_portfolio(table, panel, alias={"Fiat SpA": "FIATT"})
    with pytest.raises(InputError, match="one alias"):
        link_portfolio(table, panel, alias={"Fiat SpA": "FIAT", "fiat spa": "X"})
    alias = {"Fiat SpA": "FIAT", "Fiat Finance": "FIAT", "Eni": "X"}
    assert link_portfolio(table, panel, alias=alias).issuers["exposure"].to_dict() == {"FIAT": 2}
    said = " ".join(map(str, warned))
    assert "alias is not used: Eni" in said and "all FIAT, so they default together" in said


@pytest.fixture(scope="module")
def book():
    return synthetic_book(60, 15, 700)


@pytest.fixture(scope="module")
def ask(book, quick_run):
    def run(portfolio=book.portfolio, **options):
        usual = {"alias": book.alias, "estimators": ["pairwise", "countryrank"], "replicates": 0}
        return quick_run(book.spreads, portfolio, sovereign_from="country", **usual | options)

    return run


@pytest.fixture(scope="module")
def result(ask):
    return ask(unquoted="peers", refits=4, scenarios=100_000)


def test_the_candidates_make_the_alias_table(book, ask):
    table = ask(alias=None, estimators="pairwise").unmatched
    assert len(table) == 45 + len(book.alias)
    best = table.head(len(book.alias)).assign(quoted_as=table["candidate"])
    assert set(zip(best["issuer"], best["quoted_as"], strict=True)) == set(
        book.alias.itertuples(index=False)
    )
    linked = link_portfolio(book.portfolio, book.spreads, alias=best)
    assert set(book.alias["quoted_as"]) <= set(linked.issuers.index)


def test_coverage_counts_gross_exposure(book, ask):
    table = book.portfolio.copy()
    table.loc[[5, 30], "exposure"] *= -1
    coverage, gross = ask(table, unquoted="peers").coverage, table["exposure"].abs()
    assert coverage["standard"] == 0
    assert coverage["pairwise"] == pytest.approx(gross[:15].sum() / gross.sum())
    linked = gross[table["country"] != "Syldavia"].sum()
    assert coverage["pairwise-proxied"] == pytest.approx(linked / gross.sum())


def test_borrowed_gammas_are_their_peers_means(result):
    own = result.contagion.query("linked").set_index(["estimator", "issuer"])["gamma"]
    issuers, proxies = result.losses.portfolio.issuers, result.proxies
    for row in pd.concat([proxies.table, proxies.left_out]).itertuples():
        peers = row.peers.split("; ")
        assert row.issuer not in peers
        assert row.gamma == pytest.approx(own[row.estimator][peers].mean())
        for label in row.basis.split(", "):
            assert (issuers.loc[peers, label] == issuers.at[row.issuer, label]).all()
    table = proxies.table.query("estimator == 'pairwise'").set_index("issuer")
    used = result.losses.calibration.query("model == 'pairwise-proxied'").set_index("issuer")
    np.testing.assert_allclose(used.loc[table.index, "gamma"], table["gamma"])
    left = proxies.left_out.query("estimator == 'pairwise'")
    error = np.abs(left["gamma"].to_numpy() - own["pairwise"][left["issuer"]].to_numpy())
    assert proxies.errors["mean_error"][0] == pytest.approx(error.mean())
    row = result.summary().loc["pairwise-proxied"]
    assert row["es_range_lower"] <= row["es"] <= row["es_range_upper"] > row["es_range_lower"]


def test_peers_leave_the_other_models_alone(ask, result):
    plain = ask(scenarios=100_000).risk
    same = result.risk[result.risk["model"].isin(plain["model"])]
    np.testing.assert_array_equal(plain["value"], same["value"])


def test_each_beta_shown_is_what_choosing_it_gives(ask, result):
    basel = ask(unquoted="peers", unquoted_beta="basel", scenarios=100_000)
    for row in result.unquoted_betas.itertuples():
        assert row.es == (result if row.used else basel).losses.value(row.model, "es", 0.999)
    names = result.unmatched["issuer"]
    weight = (1 - np.exp(-50 * basel.losses.portfolio.issuers["pd"][names])) / (1 - np.exp(-50))
    np.testing.assert_allclose(basel.factor_model.beta[names], 0.24 - 0.12 * weight)
    assert basel.factor_model.beta[RURITANIA] == pytest.approx(result.factor_model.beta[RURITANIA])
    with pytest.raises(InputError, match="peers, basel or a number"):
        ask(unquoted_beta=1.5)


def test_the_add_on_is_the_leads_rise_in_es(result):
    es = result.summary()["es"]
    rises = es - es["standard"]
    for add_on, suffix in ((result.add_on, ""), (result.add_on.proxied, "-proxied")):
        own = rises[["pairwise" + suffix, "countryrank" + suffix]]
        expected = [own.iloc[0], own.min(), own.max()]
        assert [add_on.value, add_on.lower, add_on.upper] == pytest.approx(expected)


def test_a_sovereigns_loss_without_contagion_is_the_bivariate_normals(result):
    issuers, rho = result.losses.portfolio.issuers, result.factor_model.correlation()[RURITANIA]
    edges, mean = norm.ppf(issuers["pd"]), issuers.at[RURITANIA, "default_loss"]
    for at, (name, row) in list(enumerate(issuers.iterrows()))[1:]:
        both = multivariate_normal(cov=[[1, rho[name]], [rho[name], 1]]).cdf(edges[[0, at]])
        mean += row["default_loss"] * both / issuers["pd"].iloc[0]
    found = result.sovereign_losses.set_index(["sovereign", "model"]).loc[RURITANIA, "standard"]
    assert abs(found["mean"] - mean) < 4 * found["std_error"] < 0.05 * mean


def test_named_defaults_condition_the_losses_but_not_the_add_on(ask, result):
    given = ask(unquoted="peers", defaults="ruritania", refits=4, scenarios=100_000)
    assert given.losses.scenario["probability"].tolist() == pytest.approx([0.004] * 7, rel=0.03)
    means = result.sovereign_losses.query("sovereign == @RURITANIA").set_index("model")
    assert ((given.summary()["mean"] - means["mean"]).abs() < 5 * means["std_error"]).all()
    assert given.add_on == result.add_on
    mean = given.risk.query("measure == 'mean'").set_index("model").loc["pairwise"]
    assert 0.01 < (mean["range_upper"] - mean["range_lower"]) / mean["value"] < 0.5
    assert result.risk.query("measure == 'mean'")["range_lower"].isna().all()
    pd.testing.assert_frame_equal(given.hedges, result.hedges)
    with pytest.raises(InputError, match="unknown issuer to default 'Atlantis'"):
        ask(defaults="Atlantis")


def test_hedges_cost_the_last_quote(book, result):
    row = result.hedges.set_index("issuer").loc[RURITANIA]
    assert row["cost"] == pytest.approx(row["size"] * book.spreads[RURITANIA].iloc[-1] / 1e4)
    assert (row["model"], row["quoted_on"]) == ("pairwise-proxied", book.spreads.index[-1])


def test_stale_quotes_and_noise_among_the_hedges_are_named(book, quick_run):
    spreads = book.spreads.copy()
    spreads.loc[spreads.index[-40:], RURITANIA] = np.nan
    options = {"alias": book.alias, "sovereign_from": "country", "estimators": "regime-network"}
    found = quick_run(spreads, book.portfolio, replicates=0, scenarios=5000, **options)
    said = " ".join(map(str, found.warnings))
    assert f"but not that of {RURITANIA} ({spreads.index[-41]:%Y-%m-%d})" in said
    best = found.hedges.head(3).query("std_error > fall / 4")["issuer"]
    assert f"hedging {', '.join(best)} has a Monte Carlo error above 25%" in said


def test_a_states_full_name_and_a_ticker_within_a_name_are_candidates():
    table = rows(("Republic of Italy", "Government", "IT"), ("Banco Santander SA", "Bank", "ES"))
    book = bncredit.read_portfolio(table)
    found = unmatched_names(book, quotes("ITALY", "SANT", "SPAIN", "BBVA"))
    assert list(found["candidate"]) == ["ITALY", "SANT"] and found["candidate_2"].isna().all()


@pytest.mark.slow
def test_the_commands_take_a_book(book, cli, tmp_path):
    spreads, portfolio, alias = (tmp_path / f"{name}.csv" for name in "spa")
    book.spreads.to_csv(spreads)
    book.portfolio.to_csv(portfolio, index=False)
    book.alias.to_csv(alias, index=False)
    named, out = ["--portfolio", portfolio, "--alias", alias], tmp_path / "out"
    quick = ["--sovereign-from", "country", "--estimator", "pairwise", "--scenarios", 20_000]
    asked = ["--default", "Ruritania", "--unquoted", "peers", "--unquoted-beta", 0.2]
    said = cli("run", spreads, *named, *quick, *asked, "--refits", 0, "--out", out).out
    for words in (
        "exposure covered",
        "given the default of",
        "Best hedges",
        "add-on",
        "0.2 (used)",
    ):
        assert words in said
    for name in ("hedges", "proxies", "scenario", "sovereign-losses", "unmatched", "coverage"):
        assert len(pd.read_csv(out / f"{name}.csv"))
    assert "Expected shortfall" in cli("compare", spreads, *named, *quick).out
    aliased = book.alias["issuer"][0]
    stress = ["stress", out / "model.json", "--default", RURITANIA]
    assert aliased in cli(*stress, *named[:2]).err and aliased not in cli(*stress, *named).err
    by_alias = cli(*stress, "--calm", aliased, "--alias", alias).out
    assert by_alias == cli(*stress, "--calm", book.alias["quoted_as"][0]).out
    drc = ["drc", spreads, "--scenarios", 2000, "--factor-model", "global"]
    assert aliased in cli(*drc, *named[:2]).err and aliased not in cli(*drc, *named).err
