import gc
import io
import itertools
import os
import signal
import sys
import threading
import time
import warnings

import pytest

from bncredit import workers
from bncredit._core import progress
from bncredit._core.tasks import chunks, map_tasks, stage
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses._draws import Sampler

PATIENCE = 60  # seconds, so that a broken test fails and does not hang


def test_chunks_cover_the_range():
    assert chunks(7, 3) == [range(3), range(3, 6), range(6, 7)]
    assert chunks(0, 3) == list(map_tasks(abs, [], "Nothing")) == []


def test_results_keep_their_order_when_a_later_task_finishes_first():
    second_done = threading.Event()

    def work(task):
        if task == 0:
            assert second_done.wait(PATIENCE)
        if task == 2:
            second_done.set()
        return task

    with workers(2):
        assert list(map_tasks(work, range(30), "Order")) == list(range(30))


def test_only_a_few_tasks_run_ahead_of_the_reader():
    started = []
    with workers(2):
        for task in map_tasks(lambda task: started.append(task) or task, range(200), "Ahead"):
            assert max(started) < task + 8


def test_one_job_and_nested_work_stay_on_their_thread():
    def threads(_=None):
        inner = map_tasks(lambda _: threading.get_ident(), range(5), "Inner")
        return {threading.get_ident(), *inner}

    with workers(2):
        assert [len(seen) for seen in map_tasks(threads, range(4), "Outer")] == [1] * 4
        with workers(1):
            assert len(threads()) == 1
        assert len(threads()) > 1


@pytest.mark.parametrize("jobs", [1, 2])
def test_warnings_arrive_once_and_in_order(jobs):
    with workers(jobs), collect_warnings(forward=False) as found:
        list(map_tasks(lambda task: warn(DataWarning(f"gap {task // 4}")), range(12), "Warn"))
    assert [str(warning) for warning in found] == ["gap 0", "gap 1", "gap 2"]


def test_an_error_reaches_the_caller_and_ends_nested_work():
    running, finished = threading.Event(), []

    def work(task):
        if task == 0:
            assert running.wait(PATIENCE)
            raise InputError("task 0 is bad")
        for _ in map_tasks(threading.Event().wait, [0.01] * 100 * PATIENCE, "Long"):
            running.set()
        finished.append(task)

    with workers(2), pytest.raises(InputError, match="task 0 is bad"):
        list(map_tasks(work, range(2), "Outer"))
    assert finished == []
    assert not any(thread.name.startswith("bncredit") for thread in threading.enumerate())


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_stops_a_long_run_and_writes_nothing(jobs, cli, examples, tmp_path, monkeypatch):
    blocks, draw = itertools.count(), Sampler.draw

    def interrupted(*arguments):
        if next(blocks) == 20:
            os.kill(os.getpid(), signal.SIGINT)
        return draw(*arguments)

    monkeypatch.setattr(Sampler, "draw", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.disable()  # an interrupt that lands in Hypothesis's collection callback is swallowed
    options = "--scenarios", 10**9, "--jobs", jobs, "--to", tmp_path / "risk.csv"
    try:
        shown = cli("simulate", examples / "portfolio-gamma.csv", *options, status=130)
    finally:
        gc.enable()
        signal.signal(signal.SIGINT, before)
    assert next(blocks) < 100  # of 30,000
    assert "Traceback" not in shown.err and list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("terminal", "wanted"), [(True, True), (True, False), (False, True)])
def test_bars_show_only_on_a_terminal_and_when_wanted(terminal, wanted, monkeypatch):
    class Screen(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    with workers(1, progress=wanted):
        list(map_tasks(abs, range(3), "[bold]Counting"))
    assert ("[bold]Counting" in screen.getvalue()) == (terminal and wanted)


def test_a_log_names_the_stage_of_a_long_job(monkeypatch):
    def wait_for_the_log(task):
        deadline = time.monotonic() + PATIENCE
        while task and "50%" not in log.getvalue() and time.monotonic() < deadline:
            time.sleep(0.001)

    monkeypatch.setattr(progress, "LOOK_SECONDS", 0.002)
    monkeypatch.setattr(progress, "REPEAT_SECONDS", 0.002)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with workers(1, progress=True), stage("Estimating"):
        list(map_tasks(wait_for_the_log, range(2), "Refits"))
    assert " s] Estimating: Refits 50%\n" in log.getvalue()
    assert "progress" not in [thread.name for thread in threading.enumerate()]


def test_tasks_that_catch_warnings_on_two_threads_silence_none():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def work(task):
        if task:
            assert first_in.wait(PATIENCE)
        with warnings.catch_warnings(record=True):
            warnings.simplefilter("ignore")
            (second_in if task else first_in).set()
            assert (first_out if task else second_in).wait(PATIENCE)
        warn(DataWarning(f"task {task}"))

    with warnings.catch_warnings(record=True) as shown, workers(2):
        warnings.simplefilter("always")
        results = map_tasks(work, range(2), "Catching")
        next(results)
        first_out.set()
        next(results)
        warnings.warn("later", stacklevel=1)
    assert [str(warning.message) for warning in shown] == ["task 0", "task 1", "later"]


@pytest.mark.parametrize("jobs", [0, -1, 1.5, "2"])
def test_bad_jobs(jobs):
    with pytest.raises(InputError, match="jobs must be a whole number"), workers(jobs):
        pass
