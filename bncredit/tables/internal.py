"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.tables._cells import (
        BLANK,
        DATE,
        MISSING,
        NO_DAY,
        NUMBER,
        TEXT,
        Grid,
        WrongTable,
        header_key,
        iso,
        number_as_day,
        parse_date,
        read_numbers,
    )
    from bncredit.tables._dates import DATE_HEADER, Dated, as_index, find_dated
    from bncredit.tables._folder import Saved, check_writable, mend_folder, write_result
    from bncredit.tables._headers import IN_A_YEAR, header_scale, read_header
    from bncredit.tables._load import Source, find_encoding, fitting_sheets, load, one_sheet
    from bncredit.tables._options import Options, Sheets, make_options, options_in_force
    from bncredit.tables._records import (
        PORTFOLIO,
        UnusedColumnWarning,
        aliases_of,
        amount_factors,
        one_spelling,
        warn_of_country,
    )
    from bncredit.tables._series import DUPLICATES, join_series, one_a_day, read_chosen
    from bncredit.tables._terms import is_term, read_years
    from bncredit.tables._workbooks import pick_sheets, refuse_errors, warn_of_errors
    from bncredit.tables._write import (
        Share,
        as_named,
        check_table_name,
        in_formats,
        protecting,
        with_columns,
        workbook,
    )
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "BLANK",
    "DATE",
    "DATE_HEADER",
    "DUPLICATES",
    "Dated",
    "Grid",
    "IN_A_YEAR",
    "MISSING",
    "NO_DAY",
    "NUMBER",
    "Options",
    "PORTFOLIO",
    "Saved",
    "Share",
    "Sheets",
    "Source",
    "TEXT",
    "UnusedColumnWarning",
    "WrongTable",
    "aliases_of",
    "amount_factors",
    "as_index",
    "as_named",
    "check_table_name",
    "check_writable",
    "find_dated",
    "find_encoding",
    "fitting_sheets",
    "header_key",
    "header_scale",
    "in_formats",
    "is_term",
    "iso",
    "join_series",
    "load",
    "make_options",
    "mend_folder",
    "number_as_day",
    "one_a_day",
    "one_sheet",
    "one_spelling",
    "options_in_force",
    "parse_date",
    "pick_sheets",
    "protecting",
    "read_chosen",
    "read_header",
    "read_numbers",
    "read_years",
    "refuse_errors",
    "warn_of_country",
    "warn_of_errors",
    "with_columns",
    "workbook",
    "write_result",
]
