"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.spreads._cleaning import CommonDaysWarning
    from bncredit.spreads._columns import (
        closing_columns,
        fields_by_series,
        market_series,
        quote_columns,
        series_name,
    )
    from bncredit.spreads._drawups import with_every_issuer
    from bncredit.spreads._labels import parse_label
    from bncredit.spreads._quality import warn_of_misdated
    from bncredit.spreads._read import Spreads, folder_files
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "CommonDaysWarning",
    "Spreads",
    "closing_columns",
    "fields_by_series",
    "folder_files",
    "market_series",
    "parse_label",
    "quote_columns",
    "series_name",
    "warn_of_misdated",
    "with_every_issuer",
]
