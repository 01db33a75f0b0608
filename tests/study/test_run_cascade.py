import numpy as np
import pandas as pd
import pytest

import bncredit
from bncredit.contagion import RegimeNetwork, placebo
from bncredit.datasets import synthetic_market
from bncredit.errors import InputError
from bncredit.losses import Cascade, read_loadings

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
PAIR = ["source", "issuer"]
PRECISE = {"importance_sampling": True, "scenarios": 40_000}


@pytest.fixture(scope="module")
def world():
    """It has links between firms."""
    return synthetic_market(9, 900, sovereigns=2, seed=4)


@pytest.fixture(scope="module")
def result(world):
    options = {"estimators": "regime-network", "replicates": 0, "refits": 0, **PRECISE}
    return bncredit.run(world.spreads, world.portfolio, **options)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    result.save(path := tmp_path_factory.mktemp("run"))
    return path


@pytest.fixture(scope="module")
def price(folder):
    def reprice(book=None, **options):
        quick = {"importance_sampling": False, "scenarios": 2000, "levels": [0.9]}
        return bncredit.reprice(folder, book, **quick | options)

    return reprice


def links_of(result):
    return result.cascade.links.set_index(PAIR).sort_index()


def said(result):
    return "\n".join(map(str, result.warnings))


def test_its_links_are_own_sovereigns_and_the_networks_at_their_excess(world, result):
    book, links = world.portfolio.set_index("issuer"), links_of(result)
    network = RegimeNetwork(replicates=0).fit(result.events)
    pairs = {*map(frozenset, network.links_[["from", "to"]].to_numpy())}
    pairs |= {frozenset(pair) for pair in book["sovereign"].dropna().items()}
    assert set(map(frozenset, links.index)) == pairs and len(links) == len(pairs)
    shifted = placebo(network, result.events, refits=10)
    chance, noise = shifted.table.set_index(PAIR), 3 * shifted.refits.std().median()
    for source, issuer in links.index:
        gamma, baseline = network.predict(source)[issuer], chance.at[(source, issuer), "baseline"]
        excess = (gamma - baseline) / (1 - baseline) if gamma - baseline >= noise else 0
        assert links.at[(source, issuer), "gamma"] == pytest.approx(excess)
    learned = links.query("kind == 'learned'").index
    rank = {name: (pd.notna(row["sovereign"]), row["pd"]) for name, row in book.iterrows()}
    assert len(learned) and all(rank[source] <= rank[issuer] for source, issuer in learned)
    assert result.lead == "cascade" == result.losses.models[-1]


@pytest.mark.slow
def test_its_gammas_depend_on_no_order_and_not_on_the_refits(world, quick_run, result):
    book = world.portfolio.assign(pd=0.004)  # so that every direction is a tie
    first = quick_run(world.spreads, book, estimators="pairwise")
    second = quick_run(world.spreads.iloc[:, ::-1], book[::-1], refits=5)
    pd.testing.assert_series_equal(links_of(first)["gamma"], links_of(second)["gamma"])
    pd.testing.assert_series_equal(
        links_of(first)["gamma_used"], links_of(second)["gamma_used"], rtol=5e-3
    )
    assert (links_of(second)["upper"] > links_of(second)["lower"]).any()


def test_simulate_repeats_it_from_the_folders_tables(result, folder):
    book, model = folder / "linked-book.csv", read_loadings(folder / "loadings.csv")
    published = {"published": Cascade(folder / "links-regime-network.csv")}
    again = bncredit.simulate(book, model, published, links=folder / "links.csv", **PRECISE)
    es = result.summary()
    for ours, theirs in ("cascade", "cascade"), ("regime-network", "published"):
        gap = again.value(theirs, "es", 0.999) - es.at[ours, "es"]
        assert abs(gap) < 6 * es.at[ours, "es_std_error"]
    used = again.links.query("model == 'cascade'").set_index(PAIR).sort_index()["gamma_used"]
    np.testing.assert_allclose(used, links_of(result)["gamma_used"], rtol=5e-3)


def test_parts_and_costs_are_what_taking_links_away_gives(world, result):
    links = result.cascade.links
    models = {"own": links[links["kind"] == "sovereign"], "all": links, "less": links[1:]}
    models = {name: Cascade(table) for name, table in models.items()}
    risk = bncredit.simulate(world.portfolio, result.factor_model, models, **PRECISE, seed=7).risk
    es = risk.query("measure == 'es' and level == 0.999").set_index("model")["value"]
    parts = result.cascade.parts.set_index("part")
    assert parts["value"].sum() == pytest.approx(result.cascade.add_on.value)
    expected = np.array([es["own"] - es["standard"], es["all"] - es["own"]])
    assert (abs(parts["value"] - expected) < 6 * parts["std_error"]).all()
    assert (parts["std_error"] < 0.1 * result.cascade.add_on.value).all()
    best = links.iloc[0]
    assert best["cost"] == links["cost"].max() > 10 * best["cost_std_error"]
    assert abs(best["cost"] - (es["all"] - es["less"])) < 6 * best["cost_std_error"]


def test_an_expert_adds_turns_and_switches_off_links(world, result, price):
    learned = links_of(result).query("kind == 'learned'").index[0]
    state, issuer = links_of(result).query("kind == 'sovereign'").index[0]
    rows = [(learned[1].upper(), learned[0], 0.05), (state, issuer, 0.0)]
    links = links_of(price(links=pd.DataFrame(rows, columns=[*PAIR, "gamma"])))
    assert learned not in links.index and len(links) == len(links_of(result))
    assert links.loc[learned[::-1], ["gamma", "kind"]].tolist() == [0.05, "expert"]
    assert links.at[(state, issuer), "adjustment"] == "raised"


def test_a_subsidiary_follows_its_parent_as_far_as_its_pd_allows(world, price):
    book = world.portfolio.set_index("issuer")
    parent, state = book.index[-1], book["sovereign"].iloc[-1]
    for name, share in ("Weak Sub", 2.0), ("Safe Sub", 0.5):
        book.loc[name] = book.loc[parent]
        book.loc[name, "pd"] *= share
    book["owner"] = pd.Series(parent, [parent, "Weak Sub", "Safe Sub"])
    result = price(book.reset_index(), parent_from="owner", unquoted="peers")
    links = links_of(result)
    used = links.loc[parent].loc[["Weak Sub", "Safe Sub"], "gamma_used"]
    assert used.tolist() == pytest.approx([1, 0.5], rel=1e-3)
    assert links.at[(state, "Weak Sub"), "kind"] == "borrowed"
    assert f"{parent} -> Safe Sub from 1 to 0.5" in said(result)
    assert result.lead == "cascade-proxied"
    assert result.cascade.parts["part"].iloc[-1] == "borrowed gammas"


def test_a_link_to_a_name_that_the_book_lacks_is_listed(world, result, price):
    source, issuer = links_of(result).query("kind == 'learned'").index[-1]
    priced = price(world.portfolio[world.portfolio["issuer"] != issuer])
    assert (issuer, source) in set(map(tuple, priced.cascade.absent[PAIR].to_numpy()))
    assert f"{issuer} with {source}" in said(priced) and "exposure 0" in said(priced)


def test_every_sovereign_has_its_loss_on_default_after_the_released_rows(world, price):
    book = world.portfolio.copy()
    first, second = book["issuer"].iloc[:2]
    book["sovereign"] = book["sovereign"].replace(second, np.nan)
    losses = price(book).sovereign_losses
    rows = list(losses[["sovereign", "model"]].itertuples(index=False, name=None))
    assert rows[:2] == [(first, "standard"), (first, "regime-network")]
    assert {(second, "standard"), (second, "cascade"), (first, "cascade")} < set(rows[2:])


def test_bad_links_are_named(world, price):
    issuer, state = world.portfolio[["issuer", "sovereign"]].iloc[-1]
    other = world.portfolio.query("sovereign == @state")["issuer"].iloc[0]
    cases = {
        f"{issuer} -> Nobody, but the portfolio has no Nobody": [(issuer, "Nobody", 0.5)],
        rf"cycle; got .*{issuer} -> {other} \(expert\)": [
            (issuer, other, 0.5),
            (other, issuer, 0.5),
        ],
        f"capped for {other} -> {issuer} from 1 to .* drop the strict": [(other, issuer, 1.0)],
    }
    book = world.portfolio.assign(pd=np.where(world.portfolio["issuer"] == other, 0.3, 0.02))
    for message, rows in cases.items():
        with pytest.raises(InputError, match=message):
            price(book, links=pd.DataFrame(rows, columns=[*PAIR, "gamma"]), strict=True)


def test_a_shock_reaches_the_followers_and_splits_add_up(world, price):
    book = world.portfolio.assign(desk=["a", "b", "c"] * 3)
    state = book["issuer"].iloc[0]
    result = price(book, shock_pd={state.lower(): 0.05}, by="desk")
    pds = result.losses.shock.pds.query("model == 'cascade'").set_index("issuer")
    followers = book.query("sovereign == @state")["issuer"]
    assert (pds.loc[followers, "pd_shocked"] > pds.loc[followers, "pd"]).all()
    desks = result.contributions.by["desk"].groupby("model")["value"].sum()
    np.testing.assert_allclose(desks[result.losses.models], result.summary()["es"])


@pytest.mark.slow
def test_migration_reaches_every_model_and_is_repriced(examples, quick_run, tmp_path):
    tables = {name: examples / f"{name}.csv" for name in ("transitions", "curves")}
    book = pd.read_csv(examples / "bonds.csv").drop(columns="gamma")
    result = quick_run(examples / "spreads.csv", book, estimators="pairwise", refits=3, **tables)
    alone = bncredit.simulate(book, result.factor_model, {}, scenarios=100_000, **tables).risk.iloc[
        0
    ]
    means = result.risk.query("measure == 'mean'")
    assert means["model"].tolist() == ["standard", "pairwise", "cascade"]
    errors = np.hypot(means["std_error"], alone["std_error"])
    assert ((means["value"] - alone["value"]).abs() < 4 * errors).all()
    result.save(tmp_path)
    assert (tmp_path / "migration-split.csv").exists()
    assert bncredit.reprice(tmp_path).risk["value"].equals(result.risk["value"])


@pytest.mark.slow
def test_finds_the_effect_of_planted_links_and_none_without(quick_run):
    shares = []
    for links in (True, False):
        world = synthetic_market(links=links, seed=2)
        options = {"factor_model": "global", "estimators": "pairwise", **PRECISE}
        result = quick_run(world.spreads, world.portfolio, **options)
        shares.append((result.cascade.add_on.share, result.add_on.share))
    (planted, _), (chance, published) = shares
    assert planted > 0.5 and chance < 0.01 and published > 0.5


@pytest.mark.slow
def test_euro18(market_data, quick_run):
    folder = market_data / "data/euro18"
    spreads, book = bncredit.read_spreads(folder / "spreads.csv").quotes, folder / "portfolio.csv"
    given = quick_run(spreads, book, defaults="ITALY", estimators="regime-network")
    rates = given.losses.default_rates.set_index(["model", "issuer"])["probability"]
    assert rates["standard", "SPAIN"] == pytest.approx(0.29, abs=0.02)
    assert rates["cascade", "SPAIN"] == pytest.approx(0.51, abs=0.04)
    assert given.losses.value("cascade", "mean") == pytest.approx(1.85e6, rel=0.03)
    assert {"BELGIUM", "PORTUGAL"} < set(given.sovereign_losses["sovereign"])

    rng, shares, changes = np.random.default_rng(0), [], np.log(spreads).diff().fillna(0)
    for _ in range(4):
        rolled = changes.apply(lambda column: np.roll(column, rng.integers(len(column))))
        shifted = spreads.iloc[0] * np.exp(rolled.cumsum())
        result = quick_run(shifted, book, estimators="regime-network", **PRECISE)
        shares.append((result.cascade.add_on.share, result.add_on.share))
    cascade, published = np.mean(shares, axis=0)
    assert abs(cascade) < 0.01 and published > 0.5


def test_a_country_may_be_named_in_any_spelling(world, tmp_path):
    state = world.portfolio["issuer"].iloc[0]
    book = world.portfolio.assign(
        country=np.where(world.portfolio["sovereign"] == state, "IT", None)
    )
    spreads = world.spreads.rename(columns={state: "REPUBLIC OF ITALY"})
    book = book.drop(columns="sovereign").replace(state, "REPUBLIC OF ITALY")
    quick = {"estimators": "pairwise", "replicates": 0, "refits": 0, "scenarios": 2000}
    result = bncredit.run(spreads, book, sovereign_from="country", defaults="Italien", **quick)
    assert result.losses.settings["defaults"] == ["REPUBLIC OF ITALY"]
