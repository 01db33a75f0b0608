"""What would run out of memory, or could not be written, is refused before the work."""

import subprocess
import sys
from pathlib import Path

import pytest

from bncredit import read_portfolio
from bncredit.errors import InputError
from bncredit.tables.internal import check_writable, protecting
from tests.tables.test_error_cells import ods, xlsb, zipped

CASES = Path(__file__).parent / "cases"


def test_a_stray_cell_is_named():
    with pytest.raises(InputError, match="too large: in sheet 1, the stray cell GH1048576"):
        read_portfolio(CASES / "stray-cell.xlsx")


def test_a_stray_cell_in_other_workbooks(tmp_path):
    rows = [["issuer", "exposure"], ["A", 1.0], *[[]] * 20_000, ["x"] * 60]
    for write in (ods, xlsb):
        with pytest.raises(InputError, match="stray cell [A-Z]+20003 "):
            read_portfolio(write(tmp_path / f"book.{write.__name__}", rows))
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    gaps = '<table:table-row table:number-rows-repeated="999998"/><table:table-row>'
    gaps += '<table:table-cell table:number-columns-repeated="26"/>'
    content = f"<table:table><table:table-row>{cell * 3}</table:table-row>{gaps}{cell}"
    with pytest.raises(InputError, match="stray cell AA1000000 "):
        read_portfolio(zipped(tmp_path / "far.ods", {"content.xml": content}))


@pytest.mark.parametrize(
    ("name", "is_folder", "message"),
    [
        ("file/out", True, "file is a file, not a folder"),
        ("file/deeper/a.csv", False, "file is a file, not a folder"),
        ("file", True, "must be a folder"),
        (".", False, "must be a file"),
        ("new/" + "x" * 300, True, "cannot write"),
        ("new/" + "x" * 300 + ".csv", False, "cannot write"),
        ("file", False, "would replace the input"),
    ],
)
def test_an_impossible_output(tmp_path, name, is_folder, message):
    (tmp_path / "file").touch()
    with protecting([tmp_path / "file"]), pytest.raises(InputError, match=message):
        check_writable(tmp_path / name, is_folder=is_folder)
    check_writable(tmp_path / "new" / "out", is_folder=is_folder)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on address space")
def test_small_jobs_run_under_a_limit_on_address_space(examples):
    code = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30));"
        "import bncredit; [bncredit.read_portfolio(sys.argv[1]) for _ in range(2)]"
    )
    subprocess.run([sys.executable, "-c", code, examples / "portfolio.csv"], check=True)
