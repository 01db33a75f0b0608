"""An issuer whose dates are a day out from the others' is named."""

import numpy as np
import pandas as pd
import pytest

from bncredit import inspect_spreads
from bncredit.factors import read_prices
from bncredit.spreads import clean_spreads
from tests.spreads.exports import said

DAYS = pd.bdate_range("2021-01-04", periods=400)
STEPS = np.random.default_rng(0).normal(0, 0.02, (400, 5))
QUOTES = pd.DataFrame(100 * np.exp((STEPS[:, :4] + 2 * STEPS[:, 4:]).cumsum(0)), DAYS, list("ABCD"))
DAY = pd.Timedelta(days=1)
SUMMER = DAYS.month.isin(range(4, 11))


@pytest.mark.parametrize(
    ("dates", "words"),
    [
        (DAYS - DAY, "Sunday to Thursday"),
        (DAYS + DAY, "Tuesday to Saturday"),
        (DAYS.where(~SUMMER, DAYS - DAY), "Sunday to Thursday"),
        (DAYS - pd.offsets.BDay(), "a day early"),
        (DAYS + pd.offsets.BDay(), "a day late"),
    ],
)
def test_every_reader_names_it(dates, words):
    moved = QUOTES["B"].set_axis(dates)[~dates.duplicated()]
    quotes = pd.concat([QUOTES.drop(columns="B"), moved], axis=1, sort=True)
    found = said(inspect_spreads, quotes)[0].findings.query("finding == 'dates'")
    assert found["issuer"].tolist() == ["B"] and words in found["detail"].item()
    for read in (clean_spreads, read_prices):
        assert f"B: {found['detail'].item()}" in said(read, quotes)[1]


def test_a_market_in_step_is_not_named_whatever_its_week():
    for quotes in (QUOTES, QUOTES.set_axis(DAYS - DAY), QUOTES.asfreq("D").ffill()):
        assert "dates" not in said(inspect_spreads, quotes)[0].findings["finding"].tolist()
