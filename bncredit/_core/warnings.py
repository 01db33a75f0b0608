"""Issuing and collecting warnings. `warnings.catch_warnings` is not safe across threads."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bncredit.errors import BncreditWarning

_collector: ContextVar[list[BncreditWarning] | None] = ContextVar("warnings", default=None)


def warn(warning: BncreditWarning) -> None:
    """Hand `warning` to the innermost collector, or to Python if there is none."""
    found = _collector.get()
    if found is None:
        warnings.warn(as_public(warning), stacklevel=_caller_level())
    elif not any(type(old) is type(warning) and old.args == warning.args for old in found):
        found.append(warning)


@contextmanager
def collect_warnings(*, forward: bool) -> Iterator[list[BncreditWarning]]:
    """Gather the distinct warnings of a block, and with `forward` issue them again after it."""
    found: list[BncreditWarning] = []
    token = _collector.set(found)
    try:
        yield found
    finally:
        _collector.reset(token)
        if forward:
            for warning in found:
                warn(warning)


def kind_of(warning: BncreditWarning) -> type[BncreditWarning]:
    """Its public class. A private subclass carries fields for our own code to tell it by."""
    return next(kind for kind in type(warning).__mro__ if kind.__module__ == "bncredit.errors")


def as_public(warning: BncreditWarning) -> BncreditWarning:
    """The warning as users get it, whose programs may compare its class with ours."""
    return warning if type(warning) is (kind := kind_of(warning)) else kind(*warning.args)


def _caller_level() -> int:
    """The stack level of the user's own line, as seen from `warn`."""
    frame, level = sys._getframe(1), 1
    inside = ("bncredit", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    return level


@contextmanager
def before_compiling(notice: Callable[[], None]) -> Iterator[None]:
    """Call `notice` once if Numba has to compile in this block. This does not load Numba."""
    compile_notices.append(notice)
    try:
        yield
    finally:
        if notice in compile_notices:
            compile_notices.remove(notice)


compile_notices: list[Callable[[], None]] = []
