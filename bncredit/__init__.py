"""Credit contagion from CDS spreads."""

from bncredit._version import __version__

__all__ = ["__version__"]
