"""How results and their numbers are shown: at a prompt, in Jupyter and in reports."""

import html
import math
import numbers
from abc import ABC, abstractmethod
from datetime import date

import pandas as pd

# Okabe and Ito's palette, for plots and for the report, which does not load Matplotlib.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#5f6368"


class Result(ABC):
    """Shows a result as its summary table. Declare dataclasses with `repr=False, eq=False`."""

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The main figures as one table."""

    def __repr__(self) -> str:
        table = format_table(self.summary()).to_string(index=False, max_rows=60)
        return f"{type(self).__name__}\n{table}"

    def _repr_html_(self) -> str:
        table = format_table(self.summary()).to_html(index=False, max_rows=60, border=0)
        return f"<strong>{html.escape(type(self).__name__)}</strong>{table}"


def format_table(table: pd.DataFrame) -> pd.DataFrame:
    """A table of text for people to read. A named or labelled index becomes columns.

    A table whose numbers differ only far behind the point says so in `attrs["decimals"]`.
    """
    decimals = table.attrs.get("decimals")
    if any(table.index.names) or not pd.api.types.is_integer_dtype(table.index):
        table = table.reset_index(names=[name or "" for name in table.index.names])
    columns = [_format_column(column, name, decimals) for name, column in table.items()]
    text = pd.DataFrame(dict(enumerate(columns)), dtype=object)
    text.columns = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        for name in table.columns
    ]
    return text


def format_value(value: object) -> str:
    """Money with separators, small numbers to four digits, dates as ISO, missing as blank."""
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, date):
        return value.strftime("%Y-%m-%d")
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    if isinstance(value, numbers.Real):
        number = float(value) + 0.0
        if math.isnan(number):
            return ""
        return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.4g}"
    return str(value)


def format_level(level: float) -> str:
    """A confidence level such as 0.999 as "99.9%"."""
    return "" if math.isnan(level) else f"{100 * level:.10g}%"


def _format_column(column: pd.Series, name: object, decimals: int | None) -> list[str]:
    values = column.tolist()
    if name == "year":
        return [str(value) for value in values]
    if pd.api.types.is_float_dtype(column):
        if name == "level":
            return [format_level(value) for value in values]
        if decimals is not None:
            return ["" if pd.isna(value) else f"{value:z.{decimals}f}" for value in values]
        size = column.abs()[lambda sizes: (sizes > 0) & (sizes < math.inf)]
        # One number of decimals for the column, where that loses nothing, lines it up.
        for low, high, layout in ((0.005, 10, ".3f"), (100, math.inf, ",.0f")):
            if len(size) and size.min() >= low and size.max() < high:
                return ["" if pd.isna(value) else format(value + 0.0, layout) for value in values]
    return [format_value(value) for value in values]
