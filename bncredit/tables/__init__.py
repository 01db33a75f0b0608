"""Any table that a user saved in; safe, atomic files out."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.tables._folder import write_folder
    from bncredit.tables._options import reading
    from bncredit.tables._records import read_matrix, read_table
    from bncredit.tables._series import read_series
    from bncredit.tables._write import atomic_file, write_csv, write_table
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "atomic_file",
    "read_matrix",
    "read_series",
    "read_table",
    "reading",
    "write_csv",
    "write_folder",
    "write_table",
]
