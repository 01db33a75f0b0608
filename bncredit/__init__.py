"""Credit contagion from CDS spreads. Each name loads on first use, so importing is instant."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use
from bncredit._version import __version__

if sys.platform != "win32":
    import resource

    # Arrow's own pool reserves a gigabyte of address space, and is chosen when Arrow loads.
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")

if TYPE_CHECKING:
    from bncredit._core.tasks import workers
    from bncredit.bayesnet import load_network
    from bncredit.losses import read_portfolio, simulate
    from bncredit.report import save_report
    from bncredit.scenarios import stress
    from bncredit.spreads import find_drawups, inspect_spreads, read_spreads
    from bncredit.study import compare, experiment, explain, extremes, learn, replay, reprice, run
else:
    _load, __dir__ = on_first_use(__name__)

    def __getattr__(name: str) -> object:
        """A name of `__all__`, or a package such as `bncredit.losses`."""
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        return _load(name)


__all__ = [
    "__version__",
    "compare",
    "experiment",
    "explain",
    "extremes",
    "find_drawups",
    "inspect_spreads",
    "learn",
    "load_network",
    "read_portfolio",
    "read_spreads",
    "replay",
    "reprice",
    "run",
    "save_report",
    "simulate",
    "stress",
    "workers",
]
