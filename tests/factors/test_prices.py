import numpy as np
import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.factors import fit_factor_model, read_prices


@pytest.fixture
def prices(planted):
    return 40 / planted.spreads.iloc[:, :6]


def test_prices_that_mirror_the_spreads_give_the_same_model(planted):
    shares, spreads = (
        fit_factor_model(x) for x in (read_prices(1 / planted.spreads), planted.spreads)
    )
    np.testing.assert_allclose(shares.correlation(), spreads.correlation(), atol=1e-10)
    np.testing.assert_allclose(shares.factor_returns, spreads.factor_returns, atol=1e-10)


def test_shares_load_positively_on_their_index(prices):
    index = np.exp(np.log(prices).mean(axis=1)).rename("global")
    assert (fit_factor_model(read_prices(prices), factors=index).loadings > 0).all(axis=None)


def test_no_unit_or_cleaning_of_spreads_is_applied(prices, warned):
    prices = prices * [1e-3, 1, 1, 1, 1, 1e6]
    prices.iloc[100, 1] *= 3
    prices.iloc[200:260, 2] = prices.iloc[200, 2]
    np.testing.assert_allclose(read_prices(prices).quotes, prices, rtol=1e-12)
    assert "if that is a split" in warned() and "Name 03: the price repeats" in warned()


def test_only_a_holiday_is_bridged(prices, warned):
    prices.iloc[10, 0] = prices.iloc[20:60, 1] = prices.iloc[-2:, 2] = np.nan
    quotes = read_prices(prices).quotes
    assert quotes.iat[10, 0] == quotes.iat[9, 0]
    assert quotes.iloc[26:60, 1].isna().all() and quotes.iloc[-2:, 2].isna().all()
    assert "missing prices" in warned()


@pytest.mark.parametrize("layout", ["folder", "long"])
def test_the_adjusted_close_is_read(prices, tmp_path, layout):
    tables = {
        name: pd.DataFrame({"Open": 1.5, "Close": 2 * own, "Adj Close": own, "Volume": 9})
        for name, own in prices[:40].items()
    }
    if layout == "long":
        tables = {"all": pd.concat(tables, names=["Ticker"]).swaplevel()}
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv")
    quotes = read_prices(tmp_path).quotes
    assert list(quotes) == list(prices)
    np.testing.assert_allclose(quotes, prices[:40])


def test_returns_and_repeated_issuers_are_refused(prices):
    with pytest.raises(InputError, match="Give prices, not returns"):
        read_prices(np.log(prices).diff())
    with pytest.raises(InputError, match="several for Name 01"):
        read_prices([prices, prices])


def test_the_command_takes_prices(cli, examples, tmp_path):
    given = ["drc", examples / "community-prices.csv", "--prices", "--factor-model", "global"]
    given += ["--portfolio", examples / "drc-long.csv", "--scenarios", 20_000]
    assert "most stressed window" in cli(*given, "--out", tmp_path).out
    assert pd.read_csv(tmp_path / "fit.csv")["r_squared_mean"].item() == pytest.approx(
        0.4, abs=0.05
    )
    assert len(pd.read_csv(tmp_path / "stressed-charge.csv")) == 1
    assert "--units is for spreads" in cli(*given, "--units", "bp", status=2).err
