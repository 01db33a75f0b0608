"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.factors._calibration import KINDS
    from bncredit.factors._comparison import stress_windows
    from bncredit.factors._market import LABELS, market_quotes, read_groups
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = ["KINDS", "LABELS", "market_quotes", "read_groups", "stress_windows"]
