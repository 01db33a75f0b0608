"""Reading and checking balance sheets and matrices over the same banks."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bncredit._core.checks import check_choice, check_number, counted, list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses import rating_pd
from bncredit.tables import read_matrix, read_table
from bncredit.tables.internal import PORTFOLIO, aliases_of, read_header

DIRECTIONS = {
    "rows-lend": "each row lists a bank's claims on the banks of the columns",
    "rows-owe": "each row lists a bank's debts to the banks of the columns",
}
TOTALS = ["interbank_assets", "interbank_liabilities"]
# Petrone and Latora's figures for a large European bank.
ASSUMED = {"pd": 0.001, "lgd": 0.6}

_NUMBERS = ("assets", "capital", *TOTALS, "pd", "lgd")
_ALIASES = {
    "bank": ("bank name", "name", "issuer", "institution", "id", "institution name")
    + (
        "company name latin alphabet",
        *PORTFOLIO["issuer"],
        "bank id",
        "bank code",
        "lei",
        "lei code",
    ),
    "assets": ("asset", "total assets", "total asset"),
    "capital": ("equity", "total equity", "own funds", "tier 1 capital", "cet1")
    + ("shareholders' equity", "shareholders' funds", "equity capital", "cet1 capital", "tier 1")
    + ("common equity tier 1", "common equity tier 1 capital"),
    "interbank_assets": (
        *("claim on banks", "claims on banks", "interbank claims", "loans to banks"),
        *("intra-financial system assets", "loans and advances to banks", "due from banks"),
        *("loans & advances to banks", "net loans and advances to banks", "interbank loans"),
        *("net loans & advances to banks", "loans and advances to credit institutions"),
        "interbank lending",
    ),
    "interbank_liabilities": (
        *("liability to banks", "liabilities to banks", "deposits from banks"),
        *("intra-financial system liabilities", "deposits by banks", "due to banks"),
        *("bank deposits", "deposits from credit institutions", "interbank deposits"),
        *("interbank borrowing", "interbank borrowings"),
    ),
    **aliases_of("pd", "lgd", "rating"),
}


def read_banks(source: Any, defaults: dict[str, float | None]) -> pd.DataFrame:
    """One row for each bank. `defaults` holds the user's pd and lgd for banks without one."""
    rows = read_table(
        source,
        required=("bank", "assets", "capital"),
        optional=(*TOTALS, "pd", "rating", "lgd"),
        aliases=_ALIASES,
        numbers=_NUMBERS,
        what="bank table",
    )
    _check_headers(rows)
    if len(rows) < 2:
        raise InputError(f"the bank table must have at least 2 banks; got {len(rows)}")
    if rows["bank"].isna().any():
        raise InputError(
            f"bank must not be blank; got a blank in row {rows['bank'].isna().idxmax()}"
        )
    names = pd.Index([_label(name) for name in rows["bank"]], name="bank")
    if (repeated := names.map(name_key).duplicated()).any():
        raise InputError(
            f"each bank must have one row; got several for {list_names(names[repeated])}"
        )
    rows = rows.set_axis(names)
    banks = rows.reindex(columns=list(_NUMBERS)).astype(float)

    assets, capital = banks["assets"], banks["capital"]
    require(assets, np.isfinite(assets) & (assets > 0), "assets must be above 0")
    require(capital, (capital > 0) & (capital < assets), "capital must be above 0 and below assets")
    for column in TOTALS:
        total = banks[column]
        require(
            total, total.isna() | total.between(0, assets), f"{column} must be from 0 to assets"
        )
    if "rating" in rows:
        for bank, rating in rows["rating"][banks["pd"].isna()].dropna().items():
            try:
                banks.at[bank, "pd"] = rating_pd(rating)
            except InputError as error:
                raise InputError(f"{bank}: {error}") from None
    for column, default in defaults.items():
        banks[column] = _shares(banks[column], column, default)
    return banks


def _check_headers(rows: pd.DataFrame) -> None:
    """Amounts must be alike in unit and year, and no column that could be ours goes unnamed."""
    headers = rows.attrs["headers"]
    amounts = [headers[name] for name in ("assets", "capital", *TOTALS) if name in headers]
    units, listed = [read_header(header) for header in amounts], list_names(map(repr, amounts))
    if ratios := [header for header, unit in zip(amounts, units, strict=True) if unit.divisor > 1]:
        raise InputError(f"the bank table needs amounts, but {ratios[0]!r} is a ratio")
    multiples = {unit.multiple for unit in units}
    if len(multiples - {0}) > 1 or len({unit.currency for unit in units} - {""}) > 1:
        raise InputError(f"the bank table's amounts must be in one unit; got {listed}")
    if len(multiples) > 1:
        warn(DataWarning(f"the bank table's amounts are taken to be in one unit: {listed}"))
    if len(set(re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", listed))) > 1:
        warn(DataWarning(f"the bank table's amounts are of different years: {listed}"))
    hints = {"pd": r"\bpd\b|default prob", "lgd": r"\blgd\b|recovery"}
    hints |= dict.fromkeys(TOTALS, r"inter.?bank|(to|from|by|on) banks")
    for header in rows.columns.difference(list(headers), sort=False):
        words = header.lower().replace("_", " ")
        if near := [n for n, hint in hints.items() if n not in headers and re.search(hint, words)]:
            roles = " or ".join(near)
            warn(DataWarning(f"column {header!r} is not used; only a column {roles} would be"))


def read_exposures(source: Any, banks: pd.DataFrame, direction: str | None) -> pd.DataFrame:
    """A lender x borrower matrix in the order of `banks`."""
    if direction is None:
        choices = ", or ".join(f"{name} if {meaning}" for name, meaning in DIRECTIONS.items())
        raise InputError(f"direction must be given with an exposure matrix: {choices}")
    check_choice("direction", direction, DIRECTIONS)
    matrix = read_bank_matrix(source, banks.index, "exposure matrix")
    if blanks := (matrix.isna().to_numpy() & ~np.eye(len(matrix), dtype=bool)).sum():
        warn(
            DataWarning(
                f"read {counted(blanks, 'blank cell')} of the exposure matrix as no exposure"
            )
        )
    matrix = matrix.fillna(0.0)
    require(matrix.min(axis=1), matrix.min(axis=1) >= 0, "exposures must be at least 0")
    own = pd.Series(np.diag(matrix), banks.index)
    require(own, own == 0, "a bank's exposure to itself must be 0")
    matrix = matrix.T if direction == "rows-owe" else matrix
    _compare_totals(matrix, banks, direction)
    return matrix.rename_axis(index="lender", columns="borrower")


def read_bank_matrix(source: Any, names: pd.Index, what: str) -> pd.DataFrame:
    """A square matrix over exactly these banks, in their order."""
    matrix = read_matrix(source, what=what)
    known = {name_key(name): name for name in names}
    labels = [known.get(name_key(_label(name)), _label(name)) for name in matrix.index]
    if sorted(labels) != sorted(names):
        raise InputError(
            f"the {what} must have each bank of the bank table once; missing are "
            f"{list_names(names.difference(labels))}, and unknown are "
            f"{list_names(pd.Index(labels).difference(names))}"
        )
    return pd.DataFrame(matrix.to_numpy(float), labels, labels).loc[names, names]


def require(values: pd.Series, good: pd.Series, rule: str) -> None:
    """Raise an error that names the banks whose `values` are not `good`."""
    if not good.all():
        found = (
            f"{'a blank' if np.isnan(value) else format(value, 'g')} for {bank}"
            for bank, value in values[~good].items()
        )
        raise InputError(f"{rule}; got {list_names(found, 5)}")


def _label(name: object) -> str:
    """A bank's name. Spreadsheets write a numbered bank as 1, 1.0 or 1.00."""
    text = " ".join(str(name).split())
    whole, point, rest = text.partition(".")
    return whole if whole.isdigit() and point and not rest.strip("0") else text


def _shares(values: pd.Series, column: str, default: float | None) -> pd.Series:
    rule = f"{column} must be between 0 and 1 (write 45% or 0.45, not 45)"
    require(values, values.isna() | values.between(0, 1), rule)
    if default is not None:
        return values.fillna(check_number(f"default_{column}", default, 0, 1))
    if values.isna().any():
        which = "any bank" if values.isna().all() else list_names(values.index[values.isna()])
        warn(
            DataWarning(
                f"no {column} is given for {which}, so {ASSUMED[column]:g} is assumed, as in "
                f"Petrone and Latora. Fill in the {column} column, or set default_{column}"
            )
        )
    return values.fillna(ASSUMED[column])


def _compare_totals(matrix: pd.DataFrame, banks: pd.DataFrame, direction: str) -> None:
    """Say so if the balance sheets contradict the matrix's direction or its size."""
    stated = banks[TOTALS].to_numpy()
    summed = np.column_stack([matrix.sum(axis=1), matrix.sum(axis=0)])
    if np.isnan(stated).any() or not (stated.sum(axis=0).all() and summed.any()):
        return
    shares, summed_shares = stated / stated.sum(axis=0), summed / summed.sum(axis=0)
    gap, turned_gap = (np.abs(shares - s).sum() for s in (summed_shares, summed_shares[:, ::-1]))
    if turned_gap < gap / 2:
        (other,) = (name for name in DIRECTIONS if name != direction)
        warn(
            DataWarning(
                f"the banks' interbank totals fit the matrix far better as {other} than as "
                f"{direction}, which is used. Check the direction"
            )
        )
    cover = summed[:, 0].sum() / stated.sum(axis=0).min()
    if not 0.5 <= cover <= 2:
        warn(
            DataWarning(
                f"the exposure matrix sums to {cover:.1%} of the banks' interbank totals, and is "
                "used as it is. Check that the two files have the same units"
            )
        )
