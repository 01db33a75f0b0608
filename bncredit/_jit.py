"""The decorator for Numba kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[F], F]:
    """`numba.njit` without the GIL, cached on disk wherever a folder can be written."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: F) -> F:
        compiled: Any
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # Neither the install nor the home folder is writable: compile on each start.
            compiled = numba.njit(**options)(function)
        return compiled

    return decorate
