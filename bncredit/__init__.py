"""Credit contagion from CDS spreads. Each name loads on first use, so importing is instant."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use
from bncredit._version import __version__

if TYPE_CHECKING:
    from bncredit._core.tasks import workers
    from bncredit.bayesnet import load_network
    from bncredit.losses import read_portfolio, simulate
    from bncredit.report import save_report
    from bncredit.scenarios import stress
    from bncredit.spreads import find_drawups, inspect_spreads, read_spreads
    from bncredit.study import compare, experiment, extremes, learn, run
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "__version__",
    "compare",
    "experiment",
    "extremes",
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
