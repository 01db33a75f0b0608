"""Running tasks on a Dask cluster, and turning its failures into messages."""

import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import lru_cache
from typing import Any

from bncredit._checks import import_extra
from bncredit._version import __version__
from bncredit.errors import InputError

CONNECT_SECONDS = 10
NO_WORKER_SECONDS = 60
_POLL_SECONDS = 0.25
_FETCH_SECONDS = 300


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
    client: Any, call: Callable[[Any], Any], tasks: Sequence[Any]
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
        for number, task in enumerate(tasks):
            arguments = shared, _packed(task), __version__
            pending.append(client.submit(_apply, *arguments, key=(run, number), priority=-number))
            if number % 32 == 31:
                threads = _threads(client)  # workers may have joined
            while len(pending) >= 4 * max(threads, 2):
                yield _result(client, pending[0])
                pending.popleft().release()
        while pending:
            yield _result(client, pending[0])
            pending.popleft().release()
    finally:
        # A traceback can keep these futures alive, and with them the work on the cluster.
        for future in filter(None, (*pending, shared)):
            with suppress(RuntimeError):
                future.release()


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


def _result(client: Any, future: Any) -> Any:
    distributed = import_extra("distributed", "dask")
    staffed = time.monotonic()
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
            elif time.monotonic() - staffed > NO_WORKER_SECONDS:
                raise InputError(
                    f"the Dask scheduler has had no workers for {NO_WORKER_SECONDS} s; "
                    "start one with `dask worker ADDRESS`"
                )
    except distributed.KilledWorker as error:
        raise InputError(
            "one task was on several Dask workers when they died; see their logs and memory limits"
        ) from error
    except CancelledError as error:
        raise _lost() from error


def _lost() -> InputError:
    return InputError("the connection to the Dask scheduler is closed, or the work was cancelled")
