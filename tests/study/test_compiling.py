import subprocess
import sys

import pytest

from bncredit import workers
from bncredit._core.warnings import compile_notices
from bncredit.study import _compiling


@pytest.mark.parametrize(
    ("jobs", "compiles", "started"), [(2, True, 2), (2, False, 0), (1, True, 0)]
)
def test_processes_start_only_to_compile_and_end_with_the_block(
    monkeypatch, jobs, compiles, started
):
    processes, popen = [], subprocess.Popen

    def sleeper(command, **options):
        processes.append(popen([sys.executable, "-c", "import time; time.sleep(60)"], **options))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", sleeper)
    with workers(jobs), _compiling.compiling_side_by_side():
        if compiles:
            compile_notices.pop()()
    assert len(processes) == started and all(process.returncode for process in processes)


@pytest.mark.slow
@pytest.mark.parametrize("job", _compiling._JOBS)
def test_each_toy_job_runs(job):
    """A run hides their failures, which would only make it slow."""
    subprocess.run([sys.executable, "-m", _compiling.__name__, job], check=True)
