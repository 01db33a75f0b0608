"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.scenarios._model import CreditModel, Names, name_panel, unlinked_pairs
    from bncredit.scenarios._plots import MOST_ROWS, row_figure
    from bncredit.scenarios._stress import rare_share
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "CreditModel",
    "MOST_ROWS",
    "Names",
    "name_panel",
    "rare_share",
    "row_figure",
    "unlinked_pairs",
]
