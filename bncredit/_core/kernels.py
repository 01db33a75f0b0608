"""Numba kernels: their decorators, their cache on disk, and the random bits that they share."""

from __future__ import annotations

import functools
import hashlib
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba import extending
from numba.core import event

from bncredit._core.warnings import compile_notices, warn
from bncredit.errors import BncreditWarning

F = TypeVar("F", bound=Callable[..., Any])
_DEBUGGING = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
_HOLDS_KERNELS = re.compile(rb"\n *@[\w.]*(?:kernel|intrinsic)\b")


def _stamp_sources() -> dict[Path, bytes]:
    """For each file with kernels, a hash of those that they may call: its package's and these."""
    here = Path(__file__).parent
    texts = {path: path.read_bytes() for path in sorted(here.parent.rglob("[!.]*.py"))}
    texts = {path: text for path, text in texts.items() if _HOLDS_KERNELS.search(text)}
    stamps = {
        folder: hashlib.sha256(
            b"".join(text for path, text in texts.items() if path.parent in (here, folder))
        ).digest()
        for folder in {path.parent for path in texts}
    }
    return {path: stamps[path.parent] for path in texts}


# Taken on import, so that they describe the code in memory even if an upgrade follows.
_STAMPS = _stamp_sources()


def _constants(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """The globals that Numba freezes into a kernel and its callees. Any file may define them."""
    seen.add(function)
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, int | float | str | tuple | np.generic):
            yield repr(value).encode()
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        elif extending.is_jitted(value) and value.py_func not in seen:
            yield from _constants(value.py_func, seen)


# These classes are private to Numba. If a release changes them, kernels go without a cache.
_caching = getattr(numba.core, "caching", None)
_NumbaFiles: Any = getattr(_caching, "IndexDataCacheFile", object)
_NumbaCache: Any = getattr(_caching, "FunctionCache", object)


class _CheckedFiles(_NumbaFiles):
    """Machine code is saved with a checksum, since damaged code would crash or give wrong numbers.

    The sum covers the stamp and the key too: Numba writes an index before the code that it points
    to, so a kill or a second process can leave another kernel's code there.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, data))
        super().save(key, (hashlib.sha256(self._source_stamp + content).digest(), content))

    def load(self, key: Any) -> Any:
        checksum, content = super().load(key) or (b"", b"")
        if checksum != hashlib.sha256(self._source_stamp + content).digest():
            return None
        saved_key, data = pickle.loads(content)
        return data if saved_key == key else None

    def _load_index(self) -> dict:
        try:
            return dict(super()._load_index())
        except Exception:  # a damaged pickle can raise anything
            return {}


class _Cache(_NumbaCache):
    """Numba's cache, in which whatever is stale or unreadable is absent, and so compiled again."""

    def __init__(self, function: Callable[..., Any], lean: bool) -> None:
        super().__init__(function)
        # Were an override never called, stale code could be loaded.
        _require(self, "_cache_file", "_py_func", "_load_overload")
        _require(_NumbaCache, "_index_key", "load_overload", "save_overload")
        _require(_NumbaFiles, "save", "load", "_load_index", "_dump")
        self._lean = lean
        stamp = _STAMPS[Path(function.__code__.co_filename)]
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)
        _require(self._cache_file, "_source_stamp")

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        constants = hashlib.sha256(b",".join(_constants(self._py_func, set()))).digest()
        fields = tuple(getattr(argument, "fields", None) for argument in sig)
        return super()._index_key(sig, codegen), constants, repr(fields)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        with suppress(Exception):
            # Numba would first load its whole compiler and SciPy's linear algebra, which takes
            # half a second. Code that allocates nothing calls nothing of theirs.
            load = self._load_overload if self._lean else super().load_overload
            return load(*arguments, **keywords)

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        try:
            super().save_overload(*arguments, **keywords)
        except OSError:  # a full disk costs only the time to compile again
            pass
        except Exception:
            _warn_of_no_cache()


def _require(holder: object, *names: str) -> None:
    for name in names:
        getattr(holder, name)


@functools.cache
def _warn_of_no_cache() -> None:
    warn(
        BncreditWarning(
            f"the kernel cache does not work with Numba {numba.__version__}, so each start "
            "compiles again. Results are the same. Upgrade bncredit, or install an earlier Numba"
        )
    )


class _Notice(event.Listener):
    def on_start(self, _: object) -> None:
        while compile_notices:
            compile_notices.pop()()

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(**options: Any) -> Callable[[F], F]:
    """`numba.njit` without the GIL, cached on disk wherever a folder can be written."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: F) -> Any:
        if _DEBUGGING:
            return _quiet(function)
        compiled = numba.njit(**options)(function)
        if Path(function.__code__.co_filename) in _STAMPS:
            try:
                _require(compiled, "_cache")
                compiled._cache = _Cache(function, lean=options.get("_nrt") is False)
            except RuntimeError:  # no folder can be written, so each start compiles
                pass
            except Exception:
                _warn_of_no_cache()
        return compiled

    return decorate


# These kernels work in arrays that Python owns, so Numba need not count references to them,
# which would cost more than the work in a small family.
lean_kernel = kernel(_nrt=False, no_cfunc_wrapper=True)
# As above, for kernels that only other kernels call. It spares compiling an entry from Python.
inner_kernel = kernel(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)


def intrinsic(plain: Callable[..., Any], prefer_literal: bool = False) -> Callable[[Any], Any]:
    """Numba's `intrinsic`. `plain` does the same in Python, and runs under NUMBA_DISABLE_JIT=1."""
    return (lambda _: plain) if _DEBUGGING else extending.intrinsic(prefer_literal=prefer_literal)


def _quiet(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled code wraps integers round and makes infinities without a warning."""

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return run


@kernel(forceinline=True, no_cfunc_wrapper=True)
def split_mix(key: np.uint64, counter: np.uint64) -> np.uint64:
    """Output number `counter`, from 1, of the SplitMix64 sequence that starts at `key`."""
    z = key + counter * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inner_kernel
def random_bits(seed: int, position: int) -> np.uint64:
    """Output number `position` of the SplitMix64 generator started at `seed`."""
    return split_mix(np.uint64(seed), np.uint64(position + 1))


@inner_kernel
def random_unit(seed: int, position: int) -> float:
    """A uniform number in [0, 1)."""
    return float(np.int64(random_bits(seed, position) >> np.uint64(11))) * 2.0**-53
