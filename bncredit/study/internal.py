"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.study._book import quoted_names
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = ["quoted_names"]
