"""Pieces of work on local threads or a Dask cluster, with their results in order."""

from __future__ import annotations

import os
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any, TypeVar

from bncredit._core.checks import check_count, check_number
from bncredit._core.cluster import Patience, check_client, connect, on_cluster
from bncredit._core.progress import Bars, Log
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import BncreditWarning

T = TypeVar("T")
R = TypeVar("R")
_cancelled: ContextVar[Event | None] = ContextVar("cancelled", default=None)


@dataclass(frozen=True)
class _Setting:
    jobs: int | None = None
    client: Any = None
    progress: Bars | Log | None = None
    worker_wait: float | None = None


_DEFAULT = _Setting()
_setting: ContextVar[_Setting] = ContextVar("workers", default=_DEFAULT)


@contextmanager
def workers(
    jobs: int | None = None,
    *,
    scheduler: Any = None,
    progress: bool = False,
    worker_wait: float | None = None,
) -> Iterator[None]:
    """Choose where the work inside a `with` block runs. Results do not depend on it.

    Parameters
    ----------
    jobs
        Local threads. The default, also outside any block, is one for each core.
    scheduler
        A Dask scheduler's address or a `distributed.Client`, in place of threads.
    progress
        Show progress on standard error: bars on a terminal, and otherwise a line that names the
        stage once a job has taken five seconds.
    worker_wait
        Seconds to wait while the scheduler has no workers. The default is 3600.

    Notes
    -----
    Work is cut into tasks of about a tenth of a second, whose sizes do not depend on the number of
    workers. Each derives its random numbers from the seed and its own position, and results are
    combined in task order. On threads, four tasks for each are under way at once. A cluster is sent
    up to 500 for each thread, and fewer if their results would take over 128 MiB a thread, but at
    least four. A `Client` stays open after the block.

    For an adaptive cluster, pass its `scheduler_address` or a client. Dask asks for one thread for
    each 5 s of queued work, so a short job stays on few workers; ``adapt(target_duration="1s")``
    asks for more.

    The tasks of a worker that dies are run again elsewhere. These are errors, at which a command
    exits with status 2 and writes nothing:

    - Several workers die on the same task, which probably exhausts their memory.
    - No scheduler answers in 10 s, or the connection closes.
    - The scheduler has no workers for `worker_wait` seconds. After 10 s a command says that it is
      waiting.
    - A worker has another version of bncredit.

    At Ctrl-C, waiting tasks are dropped. Threads stop at the end of their current block, and a Dask
    worker finishes its current task.

    Examples
    --------
    >>> import bncredit
    >>> with bncredit.workers(1):
    ...     network = bncredit.learn("data/spreads.csv", replicates=20)
    >>> network.dag.arcs == bncredit.learn("data/spreads.csv", replicates=20).dag.arcs
    True
    """
    if worker_wait is not None:
        worker_wait = check_number("worker_wait", worker_wait, 0)
    jobs = None if jobs is None else check_count("jobs", jobs)
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(connect(scheduler))
        elif scheduler is not None:
            check_client(scheduler)
        display: Bars | Log | None = None
        if progress:
            display = Bars() if sys.stderr.isatty() else Log()
            stack.callback(display.close)
        stack.callback(
            _setting.reset, _setting.set(_Setting(jobs, scheduler, display, worker_wait))
        )
        yield


def map_tasks(
    function: Callable[[T], R], tasks: Sequence[T], label: str, *, threads: bool = True
) -> Iterator[R]:
    """Yield `function(task)` for each task, in order, with only a few in flight.

    `function` carries the shared data (use `functools.partial`) and must pickle. A task takes
    its random numbers from its own key, and should last well under a second so that Ctrl-C
    is prompt. Calls from inside a task run serially, and on threads stop at Ctrl-C too.
    Work that mostly holds the GIL is faster without `threads`; a cluster still takes it.
    """
    setting = _setting.get()
    call = partial(_run_task, function)
    jobs = min(local_threads(), len(tasks))
    if setting.client is not None:
        patience = Patience(setting.worker_wait, aloud=setting.progress is not None)
        outcomes = on_cluster(setting.client, call, tasks, patience)
    elif jobs > 1 and threads:
        outcomes = _on_threads(jobs, call, tasks)
    else:
        outcomes = (call(task) for task in tasks)
    issued: dict[str, BncreditWarning] = {}
    try:
        with closing(outcomes), stage(label, len(tasks)) as advance:
            for number, (result, raised) in enumerate(outcomes, 1):
                issued |= {str(warning): warning for warning in raised}
                advance()
                if number < len(tasks):
                    yield result
    finally:
        # Only now, since a running task may have Python's warnings switched off.
        for warning in issued.values():
            warn(warning)
    # The last comes after the clean-up, which a reader that stops here would put off.
    if len(tasks):
        yield result


def stage(label: str, parts: int | None = None) -> AbstractContextManager[Callable[[], None]]:
    """Name the work inside a `with` block, wherever progress is shown. Stages may nest.

    The block gets a function that marks one of `parts` done.
    """
    display = _setting.get().progress
    if display is None or parts in (0, 1):
        return nullcontext(lambda: None)
    return display.track(label, parts)


def chunks(total: int, size: int) -> list[range]:
    """Split `range(total)` into tasks. `size` must not depend on the number of workers."""
    return [range(start, min(start + size, total)) for start in range(0, total, size)]


def stop_if_cancelled() -> None:
    """End a thread's task early if Ctrl-C or an error means that nobody waits for it."""
    event = _cancelled.get()
    if event is not None and event.is_set():
        raise CancelledError


def _run_task(function: Callable[[T], R], task: T) -> tuple[R, list[BncreditWarning]]:
    stop_if_cancelled()
    with workers(1), collect_warnings(forward=False) as found:
        return function(task), found


def _on_threads(jobs: int, call: Callable[[T], R], tasks: Sequence[T]) -> Any:
    cancelled = Event()
    pool = ThreadPoolExecutor(jobs, "bncredit", _cancelled.set, (cancelled,))
    pending: deque[Future[R]] = deque()
    # Users' code may enter `catch_warnings` on two threads, and each then restores the other's
    # filters for good. This outer one restores the true ones.
    with warnings.catch_warnings():
        try:
            for task in tasks:
                pending.append(pool.submit(call, task))
                if len(pending) >= 4 * jobs:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)


def local_threads() -> int:
    """How many threads the work here may use."""
    if jobs := _setting.get().jobs:
        return jobs
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
