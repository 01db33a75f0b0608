"""Credit contagion from CDS spreads. Each name loads on first use, so importing is instant."""

import importlib
from typing import TYPE_CHECKING, Any

from bncredit._version import __version__

if TYPE_CHECKING:
    from bncredit._parallel import workers
    from bncredit.bayesnet import load_network
    from bncredit.losses import read_portfolio, simulate
    from bncredit.report import save_report
    from bncredit.spreads import find_drawups, inspect_spreads, read_spreads
    from bncredit.study import compare, experiment, learn, run, stress

__all__ = [
    "__version__",
    "compare",
    "experiment",
    "find_drawups",
    "inspect_spreads",
    "learn",
    "load_network",
    "read_portfolio",
    "read_spreads",
    "run",
    "save_report",
    "simulate",
    "stress",
    "workers",
]

_HOMES = {
    "_parallel": ("workers",),
    "bayesnet": ("load_network",),
    "losses": ("read_portfolio", "simulate"),
    "report": ("save_report",),
    "spreads": ("find_drawups", "inspect_spreads", "read_spreads"),
    "study": ("compare", "experiment", "learn", "run", "stress"),
}

if not TYPE_CHECKING:  # a type checker should still catch a misspelt name

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"bncredit.{home}"), name)
        raise AttributeError(f"module 'bncredit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
