"""An output folder through kills, rival writers and reruns."""

import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from bncredit._core.warnings import collect_warnings
from bncredit.errors import InputError
from bncredit.tables import _folder, write_folder
from bncredit.tables._folder import MARK, RECORD, mend_folder

OLD = {"a.csv": "old", "b.csv": "old", "stale.csv": "old"}
NEW = {"a.csv": "new", "b.csv": "new", "c.csv": "new"}
MINE = {"mine.txt": "mine"}
QUICK = ("--scenarios", 2000)
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and SIGKILL")

# For each step in turn: copy a folder, and fork a child that is killed at that step of its work.
KILLER = """
import itertools, json, os, shutil, sys, warnings
from pathlib import Path
from bncredit.tables._folder import mend_folder, write_folder
warnings.simplefilter("ignore")
start, copies, files = Path(sys.argv[1]), Path(sys.argv[2]), json.loads(sys.argv[3])
for step in itertools.count():
    folder = copies / f"{step:03}"
    if start.exists():
        shutil.copytree(start, folder)
    if not (child := os.fork()):
        steps = itertools.count()
        def strike(event, _):
            if event in ("open", "os.rename", "os.remove", "os.mkdir", "os.rmdir"):
                if next(steps) == step:
                    os.kill(os.getpid(), 9)
        sys.addaudithook(strike)
        write_folder(folder, files, result="job") if files else mend_folder(folder)
        os._exit(0)
    if (status := os.waitpid(child, 0)[1]) != 9:
        sys.exit(bool(status))
"""


def killed_at_each_step(start, copies, files):
    subprocess.run([sys.executable, "-c", KILLER, start, copies, json.dumps(files)], check=True)
    return sorted(copies.iterdir())


def visible(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


def names(folder):
    return {path.name for path in folder.iterdir()}


def write(folder, files, result="job"):
    with collect_warnings(forward=False) as found:
        write_folder(folder, files, result=result)
    return " | ".join(map(str, found))


@pytest.fixture
def folder(tmp_path):
    write(tmp_path / "out", OLD)
    (tmp_path / "out" / "mine.txt").write_text("mine")
    return tmp_path / "out"


@pytest.mark.slow
@posix
@pytest.mark.filterwarnings("ignore:a write to")
def test_a_kill_at_any_step_of_writing_or_of_mending(folder, tmp_path):
    outcomes, half = [], None
    for copy in killed_at_each_step(folder, tmp_path / "writes", NEW):
        seen = visible(copy)
        assert not {"old", "new"} <= set(seen.values()) and seen["mine.txt"] == "mine"
        assert MARK in seen or seen in (OLD | MINE, NEW | MINE)
        if half is None and "c.csv" in seen:
            half = shutil.copytree(copy, tmp_path / "half")
        rewritten = shutil.copytree(copy, tmp_path / "again" / copy.name)
        write(rewritten, {"d.csv": "next"})
        assert names(rewritten) == {"d.csv", "mine.txt", RECORD}
        mend_folder(copy)
        outcomes.append([OLD | MINE, NEW | MINE].index(visible(copy)))
    assert outcomes == sorted(outcomes) and outcomes.count(0) > 20 and outcomes[-1] == 1

    copies = killed_at_each_step(half, tmp_path / "mends", {})
    assert len(copies) > 10
    for copy in copies:
        assert MARK in visible(copy) or visible(copy) == OLD | MINE
        mend_folder(copy)
        assert visible(copy) == OLD | MINE
        assert (copy / RECORD).read_bytes() == (folder / RECORD).read_bytes()


@posix
def test_a_kill_at_any_step_in_a_new_folder(tmp_path):
    for copy in killed_at_each_step(tmp_path / "absent", tmp_path / "writes", NEW):
        assert MARK in visible(copy) or visible(copy) in ({}, NEW)
        write(copy, {"d.csv": "next"})
        assert names(copy) == {"d.csv", RECORD}


def test_processes_that_write_at_once_leave_one_result(tmp_path):
    code = (
        "import sys; from pathlib import Path; from bncredit.tables import _folder\n"
        "out, me = Path(sys.argv[1]), sys.argv[2]; print(flush=True); input()\n"
        "for _ in range(15):\n"
        "    _folder.write_folder(out, dict.fromkeys(['a', 'b', 'c', me], me), result='job')\n"
        "    with _folder._locked(out, out):\n"
        "        seen = [path.read_text() for path in out.glob('[!.]*')]\n"
        "    assert len(seen) == 4 and len(set(seen)) == 1, seen"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", code, tmp_path / "out"]
    children = [subprocess.Popen([*command, me], **pipes) for me in "xyz"]
    for child in children:
        child.stdout.readline()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda child: child.communicate(b"\n"), children))
    assert [child.returncode for child in children] == [0, 0, 0]
    last = (tmp_path / "out" / "a").read_text()
    assert names(tmp_path / "out") == {"a", "b", "c", last, RECORD}


def test_threads_take_turns_too(folder):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda me: write(folder, dict.fromkeys(["a", "b", me], me)), "stuvwxyz"))
    last = (folder / "a").read_text()
    assert visible(folder) == dict.fromkeys(["a", "b", last], last) | MINE


def test_a_writer_that_never_ends_is_an_error(folder, monkeypatch):
    monkeypatch.setattr(_folder, "_LOCK_SECONDS", 0.05)
    with _folder._locked(folder, folder), pytest.raises(InputError, match="another command"):
        write(folder, NEW)
    assert visible(folder) == OLD | MINE


@posix
def test_a_disk_without_locks_is_written_with_a_warning(folder, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    assert "cannot be locked" in write(folder, NEW) and visible(folder) == NEW | MINE


@pytest.mark.parametrize("failing", range(9))
def test_a_file_that_will_not_move_changes_nothing(folder, monkeypatch, failing):
    real, calls, before = os.replace, iter(range(99)), names(folder)

    def replace(*paths):
        if next(calls) == failing:
            raise PermissionError(errno.EACCES, "Open in another program")
        real(*paths)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(PermissionError):
        write(folder, NEW)
    assert visible(folder) == OLD | MINE and names(folder) == before


def test_a_failure_leaves_no_new_folder(tmp_path):
    with pytest.raises(AttributeError):
        write(tmp_path / "out", {"a.csv": "new", "b.png": None})
    assert names(tmp_path) == set()


def test_an_edited_file_becomes_the_users(folder):
    (folder / "stale.csv").write_text("edited")
    assert "keeps what you edited" in write(folder, NEW)
    assert write(folder, NEW) == "" and visible(folder) == NEW | MINE | {"stale.csv": "edited"}


def test_a_result_of_another_kind_stays_whole_or_goes_whole(folder):
    assert "also holds an earlier result of job" in write(folder, {"x.csv": "x"}, "other")
    assert visible(folder) == OLD | MINE | {"x.csv": "x"}
    assert "replaced the result of job" in write(folder, {"a.csv": "x"}, "other")
    assert visible(folder) == MINE | {"a.csv": "x"}


@pytest.mark.parametrize("text", ["", "[]", '{"job": 3}'])
def test_a_damaged_record_removes_nothing(folder, text):
    (folder / RECORD).write_text(text)
    assert "is damaged" in write(folder, NEW) and visible(folder) == OLD | NEW | MINE


def test_a_record_reaches_no_file_outside_its_folder(folder, tmp_path):
    (tmp_path / "stale.csv").write_text("old")
    (folder / RECORD).write_text((folder / RECORD).read_text().replace("stale", "../stale"))
    write(folder, NEW)
    assert (tmp_path / "stale.csv").exists()


@pytest.mark.slow
def test_a_rerun_with_fewer_outputs_leaves_what_a_first_run_would(cli, examples, tmp_path):
    command = "fit-defaults", examples / "default-counts.csv"
    book = "--portfolio", examples / "portfolio-rated.csv", "--level", 0.99, *QUICK
    used, fresh = tmp_path / "used", tmp_path / "fresh"
    cli(*command, *book, "--out", used, "--to", used / "mine.csv")
    before = names(used)
    cli(*command, "--out", used)
    cli(*command, "--out", fresh)
    assert names(used) == names(fresh) | {"mine.csv"} < before


def test_a_command_keeps_an_earlier_output_that_it_reads(cli, examples, tmp_path):
    write(tmp_path, {"book.csv": (examples / "portfolio.csv").read_bytes()}, "simulate")
    shown = cli("simulate", tmp_path / "book.csv", *QUICK, "--out", tmp_path)
    assert "used as input" in shown.err and (tmp_path / "book.csv").exists()


@posix
def test_a_command_mends_the_folder_that_it_reads_from(cli, examples, tmp_path):
    write(tmp_path / "out", {"book.csv": (examples / "portfolio.csv").read_bytes()})
    copies = killed_at_each_step(tmp_path / "out", tmp_path / "writes", NEW)
    half = next(copy for copy in copies if not (copy / "book.csv").exists())
    assert "was cut short" in cli("simulate", half / "book.csv", *QUICK).err
    assert names(half) == {"book.csv", RECORD}
