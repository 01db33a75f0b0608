"""Pieces of work on local threads or a Dask cluster, with their results in order."""

from __future__ import annotations

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any, TypeVar

from bncredit._core.checks import check_count, check_number
from bncredit._core.cluster import Patience, check_client, connect, on_cluster
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import BncreditWarning

T = TypeVar("T")
R = TypeVar("R")
_cancelled: ContextVar[Event | None] = ContextVar("cancelled", default=None)


@dataclass(frozen=True)
class _Setting:
    jobs: int | None = None
    client: Any = None
    progress: bool = False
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
        Show progress bars on standard error, if it is a terminal.
    worker_wait
        Seconds to wait while the scheduler has no workers. The default is 3600.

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
        stack.callback(
            _setting.reset, _setting.set(_Setting(jobs, scheduler, progress, worker_wait))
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
    jobs = min(setting.jobs or _cores(), len(tasks))
    if setting.client is not None:
        patience = Patience(setting.worker_wait, aloud=setting.progress)
        outcomes = on_cluster(setting.client, call, tasks, patience)
    elif jobs > 1 and threads:
        outcomes = _on_threads(jobs, call, tasks)
    else:
        outcomes = (call(task) for task in tasks)
    with closing(outcomes), progress_bar(label, len(tasks), setting.progress) as advance:
        seen: set[str] = set()
        for result, found in outcomes:
            for warning in found:
                if str(warning) not in seen:
                    seen.add(str(warning))
                    warn(warning)
            advance()
            yield result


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


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def progress_bar(label: str, total: int, wanted: bool) -> Iterator[Callable[[], None]]:
    """Yield a function that marks one step done. The bar shows only on a terminal."""
    if not (wanted and total > 1 and sys.stderr.isatty()):
        yield lambda: None
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda: bar.advance(task)
