"""Vendor files to a clean panel of CDS spreads, and the panel to drawup events."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.spreads._cleaning import clean_spreads
    from bncredit.spreads._drawups import Events, find_drawups
    from bncredit.spreads._inspect import Inspection, inspect_spreads
    from bncredit.spreads._panel import Panel
    from bncredit.spreads._read import read_spreads
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "Events",
    "Inspection",
    "Panel",
    "clean_spreads",
    "find_drawups",
    "inspect_spreads",
    "read_spreads",
]
