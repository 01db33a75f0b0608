"""Numbers, dates and text as they are spelt around the world."""

import pandas as pd
import pytest

from bncredit.errors import DataWarning, InputError
from bncredit.tables import read_table, reading


@pytest.fixture
def column(tmp_path):
    """Read cells as one column of a file."""

    def read(cells, kind, header="x", encoding="utf-8", **options):
        lines = [f"n\t{header}", *(f"row {n}\t{cell}" for n, cell in enumerate(cells))]
        (tmp_path / "t.tsv").write_bytes("\n".join(lines).encode(encoding))
        return read_table(tmp_path / "t.tsv", **{kind: ["x"]}, **options).x.tolist()

    return read


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((cell, 1e6) for cell in ("1,000,000", "1.000.000,00", "1 000 000", "1'000'000", "1E+06")),
        *((cell, 1e6) for cell in ("10,00,000", "€1.000.000", "$ 1,000,000.00", "1000000 EUR")),
        *((cell, -1234.5) for cell in ("(1,234.50)", "1234,5-", "−1\xa0234,5", "-$1,234.5")),
        *(
            (cell, 0.45)
            for cell in ("45%", "45,0 %", ".45", "4500bp", "０．４５", '="0.45"', "'0.45")
        ),
    ],
)
def test_numbers(column, cell, value):
    assert column([cell], "numbers") == [value]


def test_a_unit_in_the_header(column):
    assert column(["45", "0.5", "20%"], "numbers", "X (%)") == [0.45, 0.005, 0.2]
    assert column(["45"], "numbers", "x_bp") == [0.0045]


def test_an_unclear_decimal_mark_is_not_guessed(column):
    with pytest.raises(InputError, match="may be 1.234 or 1234.*decimal=.point"):
        column(["1.234", "7"], "numbers")
    assert column(["1.234", "7,5"], "numbers") == [1234, 7.5]
    assert column(["1.234"], "numbers", decimal="comma") == [1234]
    with reading(decimal="comma"), reading("t.tsv", decimal="point"):
        assert column(["1.234"], "numbers") == [1.234]


@pytest.mark.parametrize("cell", ["inf", "1e999", "1,23,4", "5m", "about 5", "1.2.3", "=1+1"])
def test_what_is_no_number_is_named(column, cell):
    with pytest.raises(InputError, match="row 3: x .* is not a number"):
        column(["1", cell], "numbers")


@pytest.mark.parametrize(
    "cell",
    [
        *("2021-03-15", "15/3/2021", "3/15/2021", "15MAR2021", "15-Mar-21", "2021.03.15."),
        *("Monday, March 15th, 2021", "Mo, 15. März 2021", "15 mars 2021", "15-mrt-21"),
        *("15 de marzo de 2021", "15 Mart 2021", "15 марта 2021 г.", "15 marca 2021"),
        *("2021年3月15日", "2021년 3월 15일", "X2021.03.15", "20210315", "44270", "44270.75"),
        *("1615766400", "1615766400000", "2021-03-15T23:30:00-05:00", "3/15/2021 11:30:00 PM"),
        *("Mon Mar 15 00:00:00 CET 2021", "15MAR2021:17:00:00"),
    ],
)
def test_dates(column, cell):
    assert column([cell], "dates") == [pd.Timestamp("2021-03-15")]


@pytest.mark.parametrize(
    "months",
    [
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
        "Jan Feb Mrz Apr Mai Jun Jul Aug Sep Okt Nov Dez",
        "ene feb mar abr may jun jul ago sept oct nov dic",
        "gen feb mar apr mag giu lug ago set ott nov dic",
        "jan fev mar abr mai jun jul ago set out nov dez",
        "Oca Şub Mar Nis May Haz Tem Ağu Eyl Eki Kas Ara",
        "sty lut mar kwi maj cze lip sie wrz paź lis gru",
        "янв фев мар апр май июн июл авг сен окт ноя дек",
    ],
)
def test_month_names(column, months):
    days = column([f"04-{month}-19" for month in months.split()], "dates")
    assert days == [pd.Timestamp(2019, month, 4) for month in range(1, 13)]


def test_dates_in_two_orders_are_refused(column):
    with pytest.raises(InputError, match="row 4: '03/17/2021' is not a date in the order"):
        column(["15/03/2021", "16/03/2021", "03/17/2021"], "dates")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode(column, encoding):
    assert column(["Société 中国"], "required", encoding=encoding) == ["Société 中国"]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Société Générale"), ("cp1251", "Российская Федерация"), ("cp932", "みずほ銀行")]
    + [("gbk", name) for name in ("中国银行", "万科", "招商银行股份有限公司", "华为", "碧桂园")]
    + [
        ("cp949", "삼성전자 한국전력"),
        ("cp1251", "Сбербанк России"),
        ("cp1252", "INFORMAÇÕES AÇÃO"),
    ],
)
def test_a_guessed_code_page_is_shown(column, encoding, name):
    with pytest.warns(DataWarning, match=f"{name}.*`encoding`"):
        assert column([name], "required", encoding=encoding) == [name]


def test_a_named_code_page_and_a_stray_byte(tmp_path):
    path = tmp_path / "t.csv"
    path.write_bytes("x,y\nŁódź,1\n".encode("cp1250"))
    assert read_table(path, encoding="cp1250").x.tolist() == ["Łódź"]
    path.write_bytes("x,y\nSociété Générale,1\nCr".encode() + b"\xe9dit\0\0,2\n")
    with pytest.warns(DataWarning, match="mixes UTF-8"):
        assert read_table(path).x.tolist() == ["Société Générale", "Crédit"]
