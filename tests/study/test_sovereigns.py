"""Who stands for a country, and the names that a book keeps through linking."""

from itertools import permutations

import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.factors.internal import read_groups
from bncredit.losses import read_portfolio
from bncredit.losses.internal import named_issuers
from bncredit.spreads import Panel
from bncredit.study import link_portfolio
from bncredit.study._book import _LEGAL_FORMS, _NearestNames, _similarity
from bncredit.study._countries import country_key, plain_words

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")
ITALY = [("Italy", "Government", "IT"), ("Banca Uno", "Financial", "IT")]


def link(lines, quoted, **options):
    table = pd.DataFrame(lines, columns=["issuer", "sector", "country"])
    panel = Panel(pd.DataFrame(100.0, pd.bdate_range("2020-01-06", periods=5), quoted))
    table = table.assign(exposure=1.0, lgd=0.5, pd=0.01)
    return link_portfolio(table, panel, sovereign_from="country", **options)


def links(*arguments, **options):
    return link(*arguments, **options).issuers["sovereign"].dropna().to_dict()


@pytest.mark.parametrize(
    ("name", "sector"),
    [
        ("Tove Homes", "Real Estate"),
        ("Tove Power", "Public Utilities"),
        ("Tove", "Local government"),
        ("Tove", "Government Agency"),
        ("Tove", "State-owned enterprise"),
        ("Tove", "Sub-sovereign"),
        ("Tove", "Public sector"),
        ("City of Tove", "Government"),
        ("SE", "Technology"),
    ],
)
def test_a_fragment_of_a_sector_makes_no_sovereign(name, sector):
    lines = [*ITALY, (name, sector, "SE"), ("Snark Steel", "Industrial", "SE")]
    book = link(lines, [line[0] for line in lines])
    assert book.issuers["sovereign"].dropna().to_dict() == {"Banca Uno": "Italy"}
    assert book.countries["sovereign"].isna().tolist() == [False, True]


def test_a_government_under_another_name_is_taken_and_shown(warned):
    book = link([("Bund", "Central Governments", "DE"), ("Firm", None, "DE")], ["BUND"])
    assert book.countries.to_numpy().tolist() == [["DE", "BUND", "Bund", "sector", 2]]
    assert "Bund stands for country DE" in str(warned[0])


@pytest.mark.parametrize(("country", "ticker"), [("Germany", "DE"), ("Morocco", "MAR")])
def test_a_ticker_in_the_spreads_is_not_the_state(country, ticker, warned):
    lines = [(country, "Government", country), ("Firm", "Industrial", country)]
    assert links(lines, ["DBR", "Firm", ticker]) == {"Firm": country}
    assert f"{country} is not matched to {ticker}" in str(warned[0])
    assert links(lines, ["DBR", "Firm", ticker], alias={country: ticker}) == {"Firm": ticker}


def test_spreads_that_go_by_codes_are_states():
    assert links(ITALY, ["DE", "ES", "IT", "Banca Uno"]) == {"Banca Uno": "IT"}


@pytest.mark.parametrize("sector", ["Industrial", None])
@pytest.mark.parametrize(("held", "quoted"), [("Deere", "DE"), ("DE", "DEERE"), ("DE", "DE")])
def test_a_companys_alias_is_not_the_state(sector, held, quoted):
    lines = [("Germany", None, "DE"), ("Firm", None, "DE"), (held, sector, "US")]
    assert links(lines, [quoted, "Firm"], alias={held: quoted}) == {"Firm": "Germany"}


def test_a_namesake_abroad_is_not_the_state():
    lines = [*ITALY, ("Georgia", "Government", "US"), ("Tbilisi Bank", "Financial", "GE")]
    assert links(lines, ["Italy", "Georgia"]) == {"Banca Uno": "Italy"}


@pytest.mark.parametrize(
    ("code", "names"),
    [
        ("GB", ["Großbritannien", "GROSSBRITANNIEN", "Royaume-Uni", "U.K.", "England"]),
        ("NL", ["Holanda", "Netherlands (the)", "Paesi Bassi", "NL - Netherlands"]),
        ("KR", ["Korea, South", "Korea (South)", "Korea, Rep.", "Südkorea", "Republic of Korea"]),
        ("KP", ["Korea, North"]),
        ("DE", ["Tyskland", "Niemcy", "Германия", "德国", "Germany (DE)"]),
        ("CD", ["Congo, Dem. Rep."]),
        ("TR", ["Türkiye", "Türkei"]),
    ],
)
def test_names_of_countries(code, names):
    assert {country_key(name) for name in names} == {code}


def test_a_portfolio_already_read_links_as_its_file_does():
    table = pd.DataFrame({"issuer": ["Italy", "Firm"], "country": "IT", "rating": "BB"})
    book = read_portfolio(table.assign(exposure=1.0), default_lgd=0.5)
    panel = Panel(pd.DataFrame(columns=["ITALY"]))
    linked = link_portfolio(book, panel, sovereign_from="country")
    assert linked.issuers["pd"].tolist() == [0.0049, 0.0065]
    assert linked._options == {"default_lgd": 0.5}


def test_a_column_of_names_follows_the_renaming():
    table = pd.DataFrame(
        {"issuer": ["Alder SpA", "007", "Arm"], "Parent": [None, "alder spa", "7"], "exposure": 1.0}
    )
    panel = Panel(pd.DataFrame(columns=["ALDR", "ARM"]))
    options = {"alias": {"Alder SpA": "ALDR"}, "default_lgd": 0.5, "default_pd": 0.01}
    book = link_portfolio(table, panel, **options)
    assert book.issuers["book_name"].to_dict() == {"ALDR": "Alder SpA", "007": "007", "ARM": "Arm"}
    assert book.positions.columns[-1] == book.issuers.columns[-1] == "book_name"
    for same in (book, read_portfolio(book.positions)):
        assert named_issuers(same, "parent", "parent_from").tolist() == [-1, 0, 1]
    with pytest.raises(InputError, match=r"'Alder Sp', not an issuer.*did you mean 'ALDR'"):
        named_issuers(
            link_portfolio(table.replace("7", "Alder Sp"), panel, **options), "Parent", "x"
        )


def test_the_column_of_countries_is_kept_and_not_called_unused(warned):
    book = link(ITALY, ["Italy", "Banca Uno"])
    read_groups(book.issuers)
    assert list(book.issuers.columns[-2:]) == ["country", "book_name"] and not warned


def test_the_nearest_names_are_those_of_a_search_of_all():
    words = ["Alder", "Birch", "Bank", "Banca", "Öl", "Power", "AB", "ALD", "BP", "银行"]
    names = [" ".join(pair) for pair in permutations(words, 2)] + words
    nearest = _NearestNames(names[::2])
    for name in names[1::2]:
        text = plain_words(name, _LEGAL_FORMS)
        every = sorted(_similarity(text, matcher) for matcher in nearest.matchers)
        assert sorted(nearest.scores(name, 3).values())[-3:] == [s for s in every if s >= 0.6][-3:]
