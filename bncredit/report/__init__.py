"""The HTML report of a run, and the files beside it."""

from bncredit.report._files import save_report

__all__ = ["save_report"]
