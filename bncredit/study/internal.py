"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.study._book import quoted_names
    from bncredit.study._comparison import SCORE_COLUMNS, in_all_formats
    from bncredit.study._rerun import run_options
    from bncredit.study._run_folder import saved_files
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = ["SCORE_COLUMNS", "in_all_formats", "quoted_names", "run_options", "saved_files"]
