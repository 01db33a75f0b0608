"""Running tasks on a Dask cluster, and turning its failures into messages."""

import pickle
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from bncredit._core.checks import import_extra
from bncredit._version import __version__
from bncredit.errors import InputError

CONNECT_SECONDS = 10
NO_WORKER_SECONDS = 3600  # a batch queue may take this long to start a worker
_NOTICE_SECONDS = 10
# An adaptive cluster asks for a thread for each 5 s of queued work, so it has to see far more
# tasks than it can run. Results wait on the workers until they are fetched, hence the bytes.
_TASKS_PER_THREAD = 500
_BYTES_PER_THREAD = 2**27
_POLL_SECONDS = 0.25
_FETCH_SECONDS = 300


@dataclass(frozen=True)
class Patience:
    """How long to wait while a scheduler has no workers, and whether to say so."""

    seconds: float | None = None
    aloud: bool = False


def connect(address: str) -> Any:
    """A client of the scheduler at `address`, to be closed by the caller."""
    distributed = import_extra("distributed", "dask")
    if not address.strip():
        raise InputError("scheduler must be an address such as tcp://host:8786; got a blank")
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address!r}: {error}") from error


def check_client(client: Any) -> None:
    if not isinstance(client, import_extra("distributed", "dask").Client):
        raise InputError(f"scheduler must be an address or a distributed.Client; got {client!r}")


def on_cluster(
    client: Any, call: Callable[[Any], Any], tasks: Sequence[Any], patience: Patience
) -> Generator[Any, None, None]:
    """Yield `call(task)` in order. The scheduler reruns whatever a lost worker had."""
    run = f"bncredit-{uuid.uuid4().hex}"
    pending: deque[Any] = deque()
    shared = None
    try:
        threads = _threads(client)
        # The shared data is a task's result and is not scattered, so that the scheduler can send
        # it again when the worker that held it dies.
        shared = client.submit(bytes, _packed(call), key=f"{run}-shared")
        sent, size = 0, 0
        for number in range(len(tasks)):
            stop = min(number + _window(threads, size), len(tasks))
            # In steps, so that results are fetched while the queue fills.
            for ahead in range(sent, min(stop, sent + max(4 * threads, 64))):
                arguments = shared, _packed(tasks[ahead]), __version__
                pending.append(client.submit(_apply, *arguments, key=(run, ahead), priority=-ahead))
                sent += 1
            result = _result(client, pending[0], patience)
            pending.popleft().release()
            if number % 32 == 0 and sent < len(tasks):
                threads = _threads(client)  # workers may have joined
                size = max(size, len(_packed((tasks[number], result))))
            yield result
    finally:
        # A traceback can keep these futures alive, and with them the work on the cluster.
        for future in filter(None, (*pending, shared)):
            with suppress(RuntimeError):
                future.release()


def _window(threads: int, size: int) -> int:
    """The tasks to keep in flight if each takes `size` bytes, which is 0 until one has ended."""
    each = min(_TASKS_PER_THREAD, _BYTES_PER_THREAD // size) if size else 0
    return max(each, 4) * max(threads, 2)


def _packed(value: Any) -> bytes:
    """As bytes, Dask neither looks for tasks inside a value nor makes its arrays read-only."""
    try:
        return import_extra("cloudpickle", "dask").dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"a mechanism, estimator or function must pickle to reach a cluster: {error}"
        ) from error


@lru_cache(maxsize=2)
def _unpacked(call: bytes) -> Callable[[Any], Any]:
    try:
        return pickle.loads(call)
    except ImportError as error:
        raise InputError(f"install the same packages on every Dask worker: {error}") from error


def _apply(call: bytes, task: bytes, version: str) -> Any:
    if version != __version__:
        raise InputError(f"Dask workers must have bncredit {version}; one has {__version__}")
    return _unpacked(call)(pickle.loads(task))


def _threads(client: Any) -> int:
    try:
        if client.status == "running":
            return sum(client.nthreads().values())
    except (OSError, RuntimeError, AttributeError, CancelledError) as error:
        raise _lost() from error
    raise _lost()


def _result(client: Any, future: Any, patience: Patience) -> Any:
    distributed = import_extra("distributed", "dask")
    limit = NO_WORKER_SECONDS if patience.seconds is None else patience.seconds
    staffed, announce = time.monotonic(), patience.aloud
    try:
        while True:
            try:
                # Fetching a finished result may take long, and a timeout would start it again.
                return future.result(_FETCH_SECONDS if future.done() else _POLL_SECONDS)
            except TimeoutError:
                if future.status == "error":
                    return future.result()
            if _threads(client):
                staffed = time.monotonic()
            elif time.monotonic() - staffed > limit:
                raise InputError(
                    f"the Dask scheduler has had no workers for {limit:g} s; "
                    "start one with `dask worker ADDRESS`, or give a longer worker_wait"
                )
            elif announce and time.monotonic() - staffed > _NOTICE_SECONDS:
                announce = False
                print(f"Waiting up to {limit:g} s for a Dask worker.", file=sys.stderr)
    except distributed.KilledWorker as error:
        raise InputError(
            "one task was on several Dask workers when they died; see their logs and memory limits"
        ) from error
    except CancelledError as error:
        raise _lost() from error


def _lost() -> InputError:
    return InputError("the connection to the Dask scheduler is closed, or the work was cancelled")
