"""Compiling a run's kernels side by side, the first time on a machine.

Numba compiles one kernel at a time in a process. So while a run compiles the structure search
and the queries, two more processes do toy jobs that leave the other kernels in the cache on disk.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd

from bncredit._core.tasks import local_threads, workers
from bncredit._core.warnings import before_compiling


@contextmanager
def compiling_side_by_side() -> Iterator[None]:
    """Start the other processes if Numba has to compile in this block, and end them with it.

    They only save time: whatever they fail to do, the run does itself.
    """
    processes: list[subprocess.Popen] = []
    wanted = local_threads() > 1 and sys.executable and not getattr(sys, "frozen", False)

    def start() -> None:
        from bncredit._core.kernels import split_mix

        if not (wanted and split_mix.stats.cache_path):  # type: ignore[attr-defined]
            return
        # They import what this process does, and nothing from the current folder besides.
        variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        quiet = subprocess.DEVNULL
        for job in _JOBS:
            with suppress(OSError):
                command = [sys.executable, "-P", "-m", __name__, job]
                processes.append(
                    subprocess.Popen(
                        command, stdin=quiet, stdout=quiet, stderr=quiet, env=variables
                    )
                )

    try:
        with before_compiling(start):
            yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def _estimate() -> None:
    from bncredit.contagion import RegimeNetwork
    from bncredit.spreads import Events

    drawups = np.random.default_rng(0).random((200, 4)) < 0.1
    drawups[:, 1] = drawups[:, 0]  # so that there is a link to fit
    RegimeNetwork(replicates=0).fit(Events.from_drawups(pd.DataFrame(drawups * 1)))


def _price() -> None:
    from bncredit.losses import simulate

    book = pd.DataFrame(
        {"issuer": list("ABC"), "sovereign": [None, "A", None], "gamma": [None, 0.5, None]}
    )
    book = book.assign(pd=[0.002, 0.004, 0.01], exposure=1.0, lgd=0.5, beta=0.3)
    links = pd.DataFrame({"source": ["A", "B"], "issuer": "C", "gamma": 0.5})
    for defaults in (None, "A", "C"):
        simulate(
            book, links=links, defaults=defaults, scenarios=20_000, importance_sampling=True
        ).contributions()


_JOBS = {"estimate": _estimate, "price": _price}

if __name__ == "__main__":
    gc.disable()  # compiling makes millions of objects, and this process is soon gone
    with workers(1):
        _JOBS[sys.argv[1]]()
