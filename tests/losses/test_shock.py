"""A shock to a PD, against published values and enumeration."""

import numpy as np
import pandas as pd
import pytest

from bncredit._core.warnings import collect_warnings
from bncredit.errors import InputError
from bncredit.losses import rating_pd, simulate
from bncredit.rivals import DavisLo
from tests.losses.plain import enumerate_defaults, linked_book, one_factor_book
from tests.losses.test_cascade import BOOK, LINKS, within_errors

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")


def test_the_reference_values():
    options = {"links": LINKS, "scenarios": 300_000, "levels": [0.99]}
    result = simulate(BOOK, shock_pd={"arcadia": "2%"}, **options)
    pds = result.shock.pds.set_index("model")["pd_shocked"]
    expected = [0.02, 0.010850, 0.010904, 0.010434, 0.012389]
    assert pds["cascade"].tolist() == pytest.approx(expected, abs=6e-7)
    assert pds["standard"].tolist() == [0.02, *BOOK["pd"][1:]]
    assert within_errors(result.default_rates, pds.to_numpy(), "probability")
    cascade = result.risk.query("model == 'cascade' and measure != 'var'")
    assert within_errors(cascade, [20.937, 1143.62])
    assert result.shock.risk["shocked"].equals(result.risk["value"])
    assert result.shock.risk["unshocked"].equals(simulate(BOOK, **options).risk["value"])
    parts = result.contributions().issuers.query("model == 'cascade'")
    assert parts["value"].sum() == pytest.approx(result.value("cascade", "es", 0.99))


@pytest.mark.parametrize(
    "options", [{"dof": 5}, {"importance_sampling": True}, {"defaults": ["N6"]}], ids=str
)
def test_several_shocks_agree_with_enumeration(options):
    book, model, links = linked_book(links=14)
    shocks = {"N5": 0.2, "N0": 0.01, "N3": 0.05}
    settings = {"links": links, "shock_pd": shocks, "scenarios": 40_000, "levels": [0.99]}
    result = simulate(book, model, **settings, **options)
    rule = simulate(book, model, **settings | {"scenarios": 10}, dof=options.get("dof"))._plan.rules
    patterns, chances = enumerate_defaults(rule["cascade"])
    pds = result.shock.pds.query("model == 'cascade'").set_index("issuer")["pd_shocked"]
    assert pds.to_numpy() == pytest.approx(chances @ patterns, rel=2e-3)
    assert pds[list(shocks)].to_dict() == shocks
    chances = chances * (patterns[:, 6] if "defaults" in options else 1)
    rates = result.default_rates.query("model == 'cascade'")
    assert within_errors(rates, chances @ patterns / chances.sum(), "probability")


@pytest.mark.parametrize("more", [{"dof": 8}, {"importance_sampling": 0.15}], ids=str)
def test_no_scenario_loses_less_as_a_shock_grows(more):
    book, options = one_factor_book(), {"scenarios": 10_000, "keep_losses": True, **more}
    book.loc[1, "pd"] = 0.001  # capped: it defaults only with its sovereign
    links = pd.DataFrame({"source": ["C02"], "issuer": "C17", "gamma": 0.6})
    runs = [
        simulate(book, links=links, lgd_concentration=3, shock_pd=shock, **options).losses
        for shock in (None, {"SOV": 0.005}, {"SOV": 0.0051}, {"SOV": 0.07}, {"SOV": 1})
    ]
    assert np.diff(runs, axis=0).min() > -1e-6
    np.testing.assert_allclose(runs[0], runs[1])
    assert (runs[-1] > 0).all(axis=None)


def test_a_rating_is_read_on_the_issuers_scale():
    book = one_factor_book().assign(sector=["Government", *["Energy"] * 17])
    result = simulate(book, shock_pd={"SOV": "B+", "C01": "B2", "C02": "900bp"}, scenarios=100)
    expected = {"SOV": rating_pd("B", sovereign=True), "C01": rating_pd("B"), "C02": 0.09}
    assert result.settings["shock_pd"] == expected


def test_a_shock_that_another_overtakes_is_reported():
    with collect_warnings(forward=False) as warnings:
        simulate(BOOK, links=LINKS, shock_pd={"Arcadia": 0.02, "Alder Bank": 0.006}, scenarios=100)
    assert "already raise the PD of Alder Bank to 1.09%" in str(warnings[0])


def test_a_typed_in_stress_points_to_the_shock():
    book = one_factor_book()
    book.loc[0, "pd"] = 0.07
    with pytest.warns(match="most of the links of SOV.*`shock_pd`"):
        simulate(book, scenarios=100)


@pytest.mark.parametrize(
    ("shock", "message"),
    [
        ({"Arcadya": 0.1}, "did you mean 'Arcadia'"),
        ({"Arcadia": 5}, "write 5% or 0.05"),
        ({"Arcadia": "AA"}, "not lower a PD; got 0.03%, the corporate rate of AA"),
        ({"Arcadia": "bad"}, "of Arcadia: rating must be like"),
        ({"Arcadia": 0.1, "ARCADIA": 0.2}, "each issuer once"),
        ("Arcadia=0.1", "must be a dict"),
    ],
)
def test_bad_shocks(shock, message):
    with pytest.raises(InputError, match=message):
        simulate(BOOK, shock_pd=shock)


def test_a_model_without_thresholds_is_refused():
    with pytest.raises(InputError, match="'pool' has no thresholds"):
        simulate(BOOK, None, {"pool": DavisLo(0.05)}, shock_pd={"Arcadia": 0.1})
