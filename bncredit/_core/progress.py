"""What a job is doing: bars on a terminal, and otherwise a line now and then for the log."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

# A log looks this often, so a short job writes nothing. It repeats a stage more seldom.
LOOK_SECONDS, REPEAT_SECONDS = 5.0, 30.0


@dataclass(eq=False)
class _Step:
    label: str
    total: int | None
    done: int = 0

    def advance(self) -> None:
        self.done += 1

    def __str__(self) -> str:
        return f"{self.label} {self.done / self.total:.0%}" if self.total else self.label


class Log:
    """Names the open steps on standard error, from a thread, since a step may be one long call."""

    def __init__(self) -> None:
        self._steps: list[_Step] = []
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="progress", daemon=True)
        self._thread.start()

    @contextmanager
    def track(self, label: str, total: int | None) -> Iterator[Callable[[], None]]:
        """Yield a function that marks one of `total` parts done."""
        self._steps.append(step := _Step(label, total))
        try:
            yield step.advance
        finally:
            self._steps.remove(step)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _watch(self) -> None:
        start = written = time.monotonic()
        shown: list[str] = []
        while not self._closed.wait(LOOK_SECONDS):
            steps, now = list(self._steps), time.monotonic()
            labels = [step.label for step in steps]
            if steps and (labels != shown or now - written >= REPEAT_SECONDS):
                text = ": ".join(map(str, steps))
                print(f"[{now - start:,.0f} s] {text}", file=sys.stderr, flush=True)
                shown, written = labels, now


class Bars:
    """A bar for each open step. They leave no trace on the terminal."""

    def __init__(self) -> None:
        self._bars: Any = None

    @contextmanager
    def track(self, label: str, total: int | None) -> Iterator[Callable[[], None]]:
        """Yield a function that marks one of `total` parts done."""
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        if self._bars is None:
            self._bars = Progress(
                console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._bars.start()
        bars = self._bars
        task = bars.add_task(escape(label), total=total)
        try:
            yield lambda: bars.advance(task)
        finally:
            bars.remove_task(task)
            if not bars.tasks:
                self.close()

    def close(self) -> None:
        if self._bars is not None:
            self._bars.stop()
            self._bars = None
