"""Long tables, whose rows say which issuer and contract they quote."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bncredit.errors import InputError
from bncredit.spreads._headers import ROLES, Header, role_of, term
from bncredit.spreads._labels import Label, parse_label, part_of
from bncredit.tables import _limits
from bncredit.tables._dated import Dated
from bncredit.tables._error_cells import refuse_errors
from bncredit.tables._words import BLANK, MISSING, NUMBER, TEXT, header_key

Group = tuple[Header, np.ndarray | slice]
# These name the issuer only where nothing better does, and are no second name for it.
_VAGUE = ("country", "sovereign", "id", "series", "variable", "description")


def key_columns(
    dated: Dated, titles: list[str], kinds: dict[int, int]
) -> tuple[dict[str, int], list[int]]:
    """The columns of a long table that say whose quote a row holds, and of which contract."""
    grid = dated.grid
    if len(dated.days) > 1:
        return {}, []
    days = next(iter(dated.days.values()))
    repeats = len(np.unique(days)) < 0.75 * len(days)
    keys: dict[str, int] = {}
    names = []
    for column, kind in kinds.items():
        role = role_of(titles[column])
        if kind == BLANK or (kind == NUMBER and not (role == "tenor" or (role and repeats))):
            continue
        if role == "name":
            names.append(column)
        elif role:
            keys.setdefault(role, column)
        elif repeats:
            words = grid.words.take(pd.unique(grid.codes[dated.rows, column])[:50])
            if part := part_of(words):
                keys.setdefault(part, column)
    spelling = {column: header_key(titles[column]) for column in names}
    names.sort(key=lambda c: (kinds[c] == NUMBER, ROLES["name"].index(spelling[c])))
    aliases = [column for column in names[1:] if spelling[column] not in _VAGUE]
    if repeats and (not names or spelling[names[0]] in _VAGUE):
        # Whatever its header, the column that tells a day's rows apart best names the issuer.
        free = [c for c in kinds if kinds[c] == TEXT and c not in (*keys.values(), *names)]
        known = [days, *(grid.codes[dated.rows, column] for column in keys.values())]

        def distinct(column: int | None) -> int:
            extra = [] if column is None else [grid.codes[dated.rows, column]]
            return int((~pd.MultiIndex.from_arrays(known + extra).duplicated()).sum())

        best = max([None, *names[:1], *free], key=distinct)
        names = names if best is None else [best]
    if names:
        keys["name"] = names[0]
    return keys, aliases


def row_groups(dated: Dated, keys: dict[str, int], alias_columns: list[int]) -> list[Group]:
    """The rows of each issuer and contract, in the order of the file."""
    if not keys:
        return [(Header(Label(), ""), slice(None))]
    grid = dated.grid
    if not grid.turned:
        refuse_errors(grid, dated.rows, {column: role for role, column in keys.items()})
    codes = {role: grid.codes[dated.rows, column] for role, column in keys.items()}
    if "name" in codes:
        codes["name"] = _fill_down(dated, codes["name"])
    numbers = pd.DataFrame(codes).groupby(list(codes), sort=False).ngroup().to_numpy()
    _limits.check_limit(grid.name, int(numbers.max()), 50 * _limits.ISSUERS, "series")
    order = np.argsort(numbers, kind="stable")
    groups: list[Group] = []
    title = grid.cell(dated.head[-1], keys["tenor"]) if dated.head and "tenor" in keys else ""
    in_months = "month" in title.lower()
    if "tenor" in codes:
        in_months |= "60" in grid.words.take(pd.unique(codes["tenor"]))
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        label, name = Label(), ""
        for role, column in codes.items():
            text = grid.words[column[rows[0]]]
            if role == "name":
                name = text
                parsed = replace(parse_label(text), measure="")
                label = label.over(parsed if parsed.name else Label(text))
            elif grid.words.kind[column[rows[0]]] > MISSING:
                unit = "M" if role == "tenor" and in_months and text.isdecimal() else ""
                label = term(role, text + unit).over(label)
        others = pd.unique(grid.codes[dated.rows[rows[[0, -1]]]][:, alias_columns].ravel())
        groups.append((Header(label, name, tuple(filter(None, grid.words.take(others)))), rows))
    return groups


def _fill_down(dated: Dated, codes: np.ndarray) -> np.ndarray:
    """A name that is written only on the first row of its block, as in a pivot table."""
    blank = dated.grid.words.kind[codes] == BLANK
    if blank.any() and (blank[0] or len(np.unique(codes[~blank])) < (~blank).sum()):
        where = dated.grid.where(dated.rows[blank.argmax()])
        raise InputError(f"{where} names no issuer; fill it in or delete the row")
    return codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(codes))))]
