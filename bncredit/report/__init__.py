"""The HTML report of a run, and the files beside it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.report._explanation import explanation_page
    from bncredit.report._folder import save_report
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = ["explanation_page", "save_report"]
