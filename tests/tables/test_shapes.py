"""Records, matrices and series, and files that are none of them."""

import gzip
import io
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bncredit._core import limits
from bncredit.errors import DataWarning, InputError
from bncredit.spreads import read_spreads
from bncredit.tables import read_matrix, read_series, read_table

pytestmark = pytest.mark.filterwarnings("ignore::bncredit.errors.DataWarning")
BOOK = {"issuer": ["Arden", "Total"], "exposure": [1e6, -2500.5], "lgd": [0.45, 0.6]}
COLUMNS = {"required": list(BOOK), "numbers": ["exposure", "lgd"], "aliases": {"exposure": ["EAD"]}}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "t.csv"

    return write


@pytest.mark.parametrize(
    "content",
    [
        'issuer,exposure,lgd\nArden,"1,000,000",45%\nTotal,"(2,500.50)",0.6',
        "sep=;\r ISSUER ;EAD (EUR);LGD (%);\rArden;1.000.000,00;45;\rTotal;-2.500,50;60;\r;;;\r",
        "Book\nAs of,2024-01-31\n\nlgd,issuer,exposure\n.45,Arden,1e6\n\n.6,Total,-2500.5\n",
        "issuer,exposure,lgd\n,EUR,%\nArden,1e6,45\nTotal,-2500.5,60\nSum,997499.5,\n\nSource: us",
        "```csv\nissuer,exposure,lgd\nArden,1e6,.45\nTotal,-2500.5,.6\n```",
        '"issuer" "exposure" "lgd"\n"1" "Arden" 1e+06 0.45\n"2" "Total" -2500.5 0.6\n',
        ",exposure,lgd\nArden,1e6,.45\nTotal,-2500.5,.6\n",
        '"issuer;exposure;lgd"\n"Arden;1000000;0,45"\n"Total;-2500,5;0,6"\n',
        "issuer   exposure   lgd\nArden    1000000    0.45\nTotal    -2500.5    0.6\n",
    ],
)
def test_records(file, content):
    assert read_table(file(content), **COLUMNS).to_dict("list") == BOOK


def test_records_from_typed_sources(tmp_path):
    frame = pd.DataFrame(BOOK)
    frame.to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"note": ["x"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Book", startrow=3, startcol=2)
    for source in (frame.set_index("issuer"), tmp_path / "t.parquet", tmp_path / "t.xlsx"):
        assert read_table(source, **COLUMNS).to_dict("list") == BOOK
    with pd.ExcelWriter(tmp_path / "t.xlsx", mode="a", engine="openpyxl") as book:
        frame[:1].to_excel(book, sheet_name="Old")
    with pytest.raises(InputError, match="Book, Old.*sheet="):
        read_table(tmp_path / "t.xlsx", **COLUMNS)
    assert len(read_table(tmp_path / "t.xlsx", sheet="old", **COLUMNS)) == 1


def test_a_skipped_total_is_named(file):
    with pytest.warns(DataWarning, match=r"row 4 \('Total'\)"):
        assert (
            len(read_table(file("issuer,exposure,lgd\nA,1,.5\nB,2,.5\nTotal,3,1"), **COLUMNS)) == 2
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("issuer,exposure,lgd\n", "no rows"),
        ("issuer,exposur,lgd\nA,1,1", "If 'exposur' is the exposure"),
        ("issuer,exposure,lgd,LGD\nA,1,1,0", "2 different lgd columns"),
        ("issuer,exposure,lgd\nA,1,000,0.5\nB,1,0.5", "row 2 has more cells"),
        ('issuer,exposure,lgd\n"A,1,1\nB,1,1\nC,1,1', "row 2: a quotation mark"),
        ("<html><table>", "web page"),
        ("version https://git-lfs.github.com/spec/v1", "Git LFS"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01", "not a table"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"PAR1 broken", "damaged"),
    ],
)
def test_refusals(file, content, message):
    with pytest.raises(InputError, match=message):
        read_table(file(content), **COLUMNS)


@pytest.mark.parametrize(
    "content",
    [
        ",A,B\nA,0,2.5\nB,3,",
        "Loans\n\nlender;b;a;Total\nA;2,5;0;2,5\nB;-;3;3\nTotal;2,5;3;5,5",
        "B,A,lender\n2.5,0,A\n,3,B",
        "lender,A,B,Remarks\nA,0,2.5,checked\nB,3,,checked",
    ],
)
def test_matrices(file, content):
    expected = pd.DataFrame([[0.0, 2.5], [3, np.nan]], ["A", "B"], ["A", "B"])
    pd.testing.assert_frame_equal(read_matrix(file(content)), expected)


def test_a_matrix_needs_the_same_names_on_both_sides(file):
    with pytest.raises(InputError, match="only rows have C, and only columns have B"):
        read_matrix(file(",A,B\nA,0,1\nC,1,0"))


@pytest.mark.parametrize(
    "content",
    [
        "date,A,B\n2021-03-15,0.015,-0.02\n2021-03-16,0.01,",
        "Datum;A;B\n;%;%\n16.03.2021;1;k.A.\n15.03.2021;1,5;-2",
        "name,2021-03-15,2021-03-16\nA,1.5%,1%\nB,-2%,",
        "date,name,value\n2021-03-15,A,0.015\n2021-03-15,B,-0.02\n2021-03-16,A,0.01",
    ],
)
def test_series(file, content):
    series = read_series(file(content))
    assert list(series.index.day) == [15, 16] and list(series) == ["A", "B"]
    np.testing.assert_array_equal(series, [[0.015, -0.02], [0.01, np.nan]])


@pytest.mark.parametrize("limit", ["FILE_BYTES", "CELLS", "COLUMNS", "ISSUERS", "DAYS"])
def test_limits(file, monkeypatch, limit):
    path = file("date,A,B,C\n" + "".join(f"2021-03-{day},85,95,99\n" for day in (15, 16, 17)))
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="too large.*the limit is 2"):
        read_spreads(path)


def test_packed_files_are_refused_before_they_are_parsed(file, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100_000)
    packed = [gzip.compress(b"0" * 200_000)]
    for name in ("xl/sharedStrings.xml", "quotes.csv"):
        with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(name, b"0" * 200_000)
        packed.append(buffer.getvalue())
    for content in packed:
        with pytest.raises(InputError, match="200,000 bytes when unpacked"):
            read_table(file(content))


def test_a_stray_cell_in_the_far_corner_of_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD20000"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="327,680,000 cells"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize("seed", range(4))
def test_damaged_files_give_a_result_or_an_input_error(file, examples, seed):
    rng = random.Random(seed)
    name = ("spreads.csv", "portfolio.csv", "interbank-exposures.csv", "fx-rates.csv")[seed]
    lines = (examples / name).read_bytes().splitlines()[:8]
    cells = [b"", b"x", b"NA", b'"', b"2015-01-05", b"1,5", b"5Y", b"date", b"\n", b"\xff", b"1e30"]
    refused = 0
    for _ in range(25):
        rows = [line.split(b",")[: rng.choice([4, 4, 4, 2, 9])] for line in lines]
        for row in rng.choices(rows, k=3):
            row[rng.randrange(len(row))] = rng.choice(cells)
        path = file(b"\n".join(b",".join(row) for row in rows[: rng.randint(1, 8)]))
        for read in (read_spreads, read_series, read_matrix, read_table):
            try:
                read(path)
            except InputError:
                refused += 1
    assert 0 < refused < 100
