"""Any table that a user saved in; safe, atomic files out."""

from bncredit.tables._folder import write_folder
from bncredit.tables._matrix import read_matrix
from bncredit.tables._options import reading
from bncredit.tables._records import read_table
from bncredit.tables._series import read_series
from bncredit.tables._write import atomic_file, write_csv

__all__ = [
    "atomic_file",
    "read_matrix",
    "read_series",
    "read_table",
    "reading",
    "write_csv",
    "write_folder",
]
