"""Vendor files to a clean panel of CDS spreads, and the panel to drawup events."""

from bncredit.spreads._clean import clean_spreads
from bncredit.spreads._drawups import find_drawups
from bncredit.spreads._events import Events
from bncredit.spreads._inspect import Inspection, inspect_spreads
from bncredit.spreads._panel import Panel
from bncredit.spreads._read import read_spreads

__all__ = [
    "Events",
    "Inspection",
    "Panel",
    "clean_spreads",
    "find_drawups",
    "inspect_spreads",
    "read_spreads",
]
