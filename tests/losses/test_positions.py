"""Hedges and guarantees that can fail, and splits of positions, against enumeration."""

import numpy as np
import pandas as pd
import pytest

from bncredit._core.warnings import collect_warnings
from bncredit.errors import InputError
from bncredit.losses import _severity, simulate
from tests.losses.plain import enumerate_defaults, exact_es, mixed_book, plain_measures
from tests.losses.test_cascade import BOOK, LINKS, LOSSES, calibrated, within_errors

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning")

HEDGE = {"issuer": "Arcadia", "exposure": -800, "lgd": 0.5, "seller": "alder bank", "desk": "CDS"}
LOAN = {"issuer": "Birch Bank", "exposure": 500, "lgd": 0.4, "guarantor": "Borduria"}
PROTECTED = pd.concat([BOOK.assign(desk="Bonds"), pd.DataFrame([HEDGE, LOAN])], ignore_index=True)
OPTIONS = {"links": LINKS, "seller_from": "seller", "guarantor_from": "Guarantor", "levels": [0.99]}


@pytest.mark.parametrize(
    "more", [{}, {"importance_sampling": True}, {"lgd_concentration": 3}], ids=str
)
def test_protection_agrees_with_the_joint_default_probabilities(more):
    result = simulate(PROTECTED, scenarios=200_000, **OPTIONS, **more)
    table = result.protection()
    assert table[["kind", "provider"]][:2].to_numpy().tolist() == [
        ["hedge", "Alder Bank"],
        ["guarantee", "Borduria"],
    ]
    for model, links in (("standard", None), ("cascade", LINKS)):
        patterns, chances = enumerate_defaults(calibrated(BOOK, links))
        arcadia, borduria, alder, birch, _ = patterns.T
        payouts = np.array([400 * (arcadia & ~alder), 200 * (birch & ~borduria)])
        assert within_errors(table[table["model"] == model], payouts @ chances)
        losses = patterns @ LOSSES + 200 * birch - payouts.sum(axis=0)
        risk = result.risk.query("model == @model").set_index("measure")
        assert within_errors(risk.loc[["mean"]], losses @ chances)
        if "lgd_concentration" not in more:
            assert within_errors(risk.loc[["es"]], exact_es(losses, chances, 0.99))
    assert table["failure_rate"][2] == pytest.approx(0.45, abs=0.08)


def test_a_seller_that_cannot_default_changes_nothing():
    safe = {"issuer": "Safe", "exposure": 0, "lgd": 0.5, "pd": 0, "beta": 0.3}
    book = pd.concat([PROTECTED.replace({"alder bank": "Safe"}), pd.DataFrame([safe])])
    options = {"links": LINKS, "scenarios": 20_000, "keep_losses": True, "lgd_concentration": 2}
    sold = simulate(book, seller_from="seller", **options)
    np.testing.assert_allclose(sold.losses, simulate(book, **options).losses, atol=1e-6)
    assert sold.protection()["failure_rate"].eq(0).all()


def test_a_split_by_column_follows_positions(monkeypatch):
    monkeypatch.setattr(_severity, "_PIECE", 300)
    book = PROTECTED.assign(deal=range(7), lgd_std=[0.2, 0, 0, 0.1, 0, 0.3, 0.2])
    result = simulate(book, scenarios=50_000, by=["Desk", "deal", "Sector"], **OPTIONS)
    parts, protection = result.contributions(), result.protection()
    assert list(parts.by) == ["Desk", "deal", "sector"] and parts.by["sector"] is parts.sectors
    desks, deals = (parts.by[name].query("model == 'cascade'") for name in ("Desk", "deal"))
    assert desks["Desk"].tolist() == ["Bonds", "CDS", "(none)"]
    assert desks["value"].iloc[1] == pytest.approx(-protection["es_value"][2])
    columns = ["value", "mean", "var", "var_capital", "es_capital"]
    issuers = deals[columns].groupby(book["issuer"].to_numpy(), sort=False).sum()
    assert issuers.to_numpy() == pytest.approx(parts.issuers[5:][columns].to_numpy())
    totals = result.capital.rename(columns={"es": "value"}).iloc[1]
    assert desks[columns].sum().tolist() == pytest.approx(totals[columns].tolist())
    assert parts.total.iloc[1][columns].tolist() == pytest.approx(totals[columns].tolist())
    assert totals["var_capital"] == totals["capital"]


def test_var_contributions_on_a_lump_are_the_mean_losses_at_var():
    result = simulate(BOOK, links=LINKS, scenarios=300_000, levels=[0.995])
    patterns, chances = enumerate_defaults(calibrated(BOOK, LINKS))
    losses = patterns @ LOSSES
    order = np.argsort(losses)
    var = plain_measures(losses[order], chances[order], 0.995)[0]
    at_var = chances * (losses == var)
    rows = result.contributions().issuers[5:]
    assert result.value("cascade", "var", 0.995) == var
    exact = at_var @ patterns * LOSSES / at_var.sum()
    assert (np.abs(rows["var"] - exact) <= 4 * rows["var_std_error"]).all()


@pytest.mark.slow
def test_var_contributions_are_the_derivatives_of_var():
    book, model = mixed_book()
    options = {"scenarios": 400_000, "levels": [0.97]}
    rows = simulate(book, model, **options).contributions().sectors.query("model == 'contagion'")
    for row in rows.itertuples():
        scaled = (
            book["exposure"] * (1 + step * (book["sector"] == row.sector)) for step in (0.1, -0.1)
        )
        up, down = (simulate(book.assign(exposure=e), model, **options) for e in scaled)
        slope = (up.value("contagion", "var", 0.97) - down.value("contagion", "var", 0.97)) / 0.2
        assert row.var == pytest.approx(slope, rel=0.05)


def test_unusable_columns_are_named():
    with pytest.raises(InputError, match="'Elder Bank', not an issuer.*did you mean 'Alder Bank'"):
        simulate(PROTECTED.replace({"alder bank": "Elder Bank"}), seller_from="seller")
    with pytest.raises(InputError, match="did you mean 'desk'"):
        simulate(PROTECTED, by="desks")
    with pytest.raises(InputError, match="contributions-Total.csv is the name of another table"):
        simulate(PROTECTED.assign(Total="x"), by="Total")
    with collect_warnings(forward=False) as warnings:
        simulate(PROTECTED, seller_from="guarantor", scenarios=100)
    assert any("applies to shorts" in str(w) and "Birch Bank" in str(w) for w in warnings)
