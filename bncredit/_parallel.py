"""Pieces of work on local threads or a Dask cluster, with their results in order."""

import os
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from bncredit._checks import check_count, import_extra
from bncredit._progress import progress_bar
from bncredit._warn import collect_warnings, warn
from bncredit.errors import BncreditWarning, InputError

T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 10


@dataclass(frozen=True)
class _Setting:
    jobs: int | None = None
    client: Any = None
    progress: bool = False


_DEFAULT = _Setting()
_setting: ContextVar[_Setting] = ContextVar("workers", default=_DEFAULT)


@contextmanager
def workers(
    jobs: int | None = None, *, scheduler: Any = None, progress: bool = False
) -> Iterator[None]:
    """Choose where the work inside a `with` block runs. Results do not depend on it.

    Args:
        jobs: Local threads. The default, also outside any block, is one for each core.
        scheduler: A Dask scheduler's address or a `distributed.Client`, in place of threads.
        progress: Show progress bars on standard error, if it is a terminal.
    """
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(_connect(scheduler))
        jobs = None if jobs is None else check_count("jobs", jobs)
        stack.callback(_setting.reset, _setting.set(_Setting(jobs, scheduler, progress)))
        yield


def map_tasks(function: Callable[[T], R], tasks: Sequence[T], label: str) -> Iterator[R]:
    """Yield `function(task)` for each task, in order, with only a few in flight.

    `function` carries the shared data (use `functools.partial`) and must pickle. A task takes
    its random numbers from its own key, and should last well under a second so that Ctrl-C
    is prompt. Calls from inside a task run serially.
    """
    setting = _setting.get()
    call = partial(_run_task, function)
    jobs = min(setting.jobs or _cores(), len(tasks))
    if setting.client is not None:
        outcomes = _on_cluster(setting.client, call, tasks)
    elif jobs > 1:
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


def _run_task(function: Callable[[T], R], task: T) -> tuple[R, list[BncreditWarning]]:
    with workers(1), collect_warnings(forward=False) as found:
        return function(task), found


def _on_threads(jobs: int, call: Callable[[T], R], tasks: Sequence[T]) -> Any:
    pool = ThreadPoolExecutor(jobs, thread_name_prefix="bncredit")
    try:
        yield from _in_order(lambda task: pool.submit(call, task), tasks, 4 * jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(client: Any, call: Callable[[T], R], tasks: Sequence[T]) -> Any:
    # The shared data is a task's result and is not scattered, so that the scheduler can send
    # it again when the worker that held it dies.
    shared = client.submit(_Parcel(call).open, key=f"bncredit-shared-{uuid.uuid4().hex}")
    window = 4 * max(sum(client.nthreads().values()), 2)

    def submit(task: T) -> Any:
        return client.submit(_apply, shared, _Parcel(task), pure=False)

    yield from _in_order(submit, tasks, window)


class _Parcel:
    """Hides a value from Dask, which would otherwise look for tasks inside containers."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value


def _apply(call: Callable[[Any], R], task: _Parcel) -> R:
    return call(task.value)


def _in_order(submit: Callable[[T], Any], tasks: Sequence[T], window: int) -> Any:
    pending: deque[Any] = deque()
    for task in tasks:
        pending.append(submit(task))
        if len(pending) >= window:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def _connect(address: str) -> Any:
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address!r}: {error}") from error


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
