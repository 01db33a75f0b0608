import errno
import os
import subprocess
import sys

import pandas as pd
import pytest

from bncredit.errors import InputError
from bncredit.tables import atomic_file, read_table, write_csv, write_folder

OLD = {"a.csv": "old a", "b.csv": "old b", "mine.txt": "kept"}
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and resource limits")


@pytest.fixture
def folder(tmp_path):
    write_folder(tmp_path / "out", OLD)
    return tmp_path / "out"


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def test_a_folder_gets_new_files_and_keeps_others(folder):
    write_folder(folder, {"a.csv": pd.DataFrame({"x": [1]}), "c.txt": b"c"})
    assert contents(folder) == OLD | {"a.csv": "x\n1\n", "c.txt": "c"}


@posix
def test_a_kill_while_writing_leaves_the_earlier_result(folder):
    code = (
        "import os, sys; from bncredit.tables import atomic_file, write_folder\n"
        "class Fatal:\n"
        "    def savefig(self, path, dpi): path.write_text('half'); os.kill(os.getpid(), 9)\n"
        "with atomic_file(sys.argv[1] + '/mine.txt') as path:\n"
        "    path.write_text('half')\n"
        "    write_folder(sys.argv[1], {'a.csv': 'new', 'b.csv': Fatal()})"
    )
    assert subprocess.run([sys.executable, "-c", code, folder]).returncode == -9
    assert {name: text for name, text in contents(folder).items() if name[0] != "."} == OLD


@posix
def test_a_write_that_the_system_cuts_short_leaves_the_earlier_result(folder, examples):
    code = (
        "import resource, sys; from bncredit.cli import main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)); main(sys.argv[1:])"
    )
    arguments = ["inspect", examples / "spreads.csv", "--to", folder / "a.csv"]
    done = subprocess.run([sys.executable, "-Bc", code, *arguments], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (2, f"error: {folder / 'a.csv'}: File too large\n")
    assert contents(folder) == OLD


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_full_disk_at_the_second_file_changes_nothing(folder, monkeypatch, step):
    real, calls = getattr(os, step), []

    def fail_once(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(*arguments)

    monkeypatch.setattr(os, step, fail_once)
    with pytest.raises(OSError, match="No space left.*out'"):
        write_folder(folder, {"a.csv": "new", "b.csv": "new", "c.csv": "new"})
    assert contents(folder) == OLD


def test_a_path_of_the_wrong_kind(folder):
    with pytest.raises(InputError, match="must be a file"), atomic_file(folder):
        pass
    with pytest.raises(InputError, match="must be a folder"):
        write_folder(folder / "a.csv", {})


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text_and_read_back(tmp_path, dtype):
    names = ["=SUM(A1)", "+cmd", "-2+3", "@x", "'=x", '="x"', 'O\'Neil, "Ltd"', "Åland"]
    values = [-0.1 * n for n in range(8)]
    frame = pd.DataFrame({"=head": values}, pd.Index(names, dtype=dtype, name="issuer"))
    write_csv(frame, tmp_path / "t.csv")
    raw = pd.read_csv(tmp_path / "t.csv")
    assert not any(cell[0] in "=+-@" for cell in [*raw.columns, *raw.issuer])
    assert raw.iloc[:, 1].dtype == float
    assert read_table(tmp_path / "t.csv").to_dict("list") == {"issuer": names, "=head": values}
