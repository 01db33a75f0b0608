"""Spreads and their issuers' labels, joined by name."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bncredit._checks import list_names, name_key
from bncredit.errors import InputError
from bncredit.spreads import clean_spreads
from bncredit.tables import read_table
from bncredit.tables._records import aliases_of, warn_of_country

LABELS = ("region", "sector")


@dataclass(frozen=True)
class Market:
    """What every fit starts from.

    Attributes:
        levels: Date x issuer, minus the log spread, so that a rise is good news as it is for
            asset values.
        groups: `region`, `sector` and `beta` for each issuer in either input; NaN if not given.
        listed: The issuers of the user's groups, or all if there were none.
    """

    levels: pd.DataFrame
    groups: pd.DataFrame
    listed: pd.Index

    def has(self, label: str) -> bool:
        return bool(self.groups[label].notna().any())


def load_market(spreads: Any, groups: pd.DataFrame | None) -> Market:
    """Clean the spreads and name their issuers as `groups`, from `read_groups`, does."""
    panel = clean_spreads(spreads, min_coverage=0)
    levels = -np.log(panel.quotes.where(panel.quotes > 0))
    return join_groups(levels, groups, {} if groups is None else panel.match(list(groups.index)))


def join_groups(
    levels: pd.DataFrame, groups: pd.DataFrame | None, matches: dict[str, str]
) -> Market:
    """`matches` maps names in `groups` to columns of `levels`."""
    if groups is None:
        groups = pd.DataFrame(np.nan, levels.columns, [*LABELS, "beta"])
    elif not matches:
        raise InputError(
            f"none of the issuers {list_names(groups.index, 5)} has usable spreads; "
            f"the spreads are for {list_names(levels.columns, 5)}"
        )
    columns = pd.Series(matches, dtype=object)
    if columns.duplicated().any():
        twice = list_names(columns.index[columns.duplicated(keep=False)])
        raise InputError(f"{twice} name the same spreads; use one spelling for each issuer")
    levels = levels.rename(columns={column: name for name, column in matches.items()})
    everyone = levels.columns.union(groups.index, sort=False).rename("issuer")
    return Market(levels, groups.reindex(everyone), groups.index.rename("issuer"))


def read_groups(source: Any) -> pd.DataFrame | None:
    """One row for each issuer with `region`, `sector` and `beta`, NaN where not given."""
    if source is None:
        return None
    if isinstance(getattr(source, "issuers", None), pd.DataFrame):
        source = source.issuers
    if isinstance(source, pd.DataFrame) and _names_in_index(source):
        source = source.rename_axis("issuer").reset_index()
    table = read_table(
        source,
        required=("issuer",),
        optional=(*LABELS, "beta"),
        aliases=aliases_of("issuer", *LABELS, "beta"),
        numbers=("beta",),
        what="groups",
    )
    if "region" not in table or table["region"].isna().all():
        for header in table:
            warn_of_country(header, ["region"])
    table = table.reindex(columns=["issuer", *LABELS, "beta"])
    for column in ("issuer", *LABELS):
        table[column] = _one_spelling(table[column])
    blank = table.index[table["issuer"].isna()]
    if len(blank):
        raise InputError(f"groups must name an issuer in each row; not so in {list_names(blank)}")
    by_issuer = table.groupby("issuer", sort=False)
    for column, counts in by_issuer.nunique().items():
        if (counts > 1).any():
            names = list_names(counts.index[counts > 1])
            raise InputError(f"{column} must be the same in every row of an issuer; see {names}")
    return by_issuer.first().astype({"beta": float})


def _names_in_index(frame: pd.DataFrame) -> bool:
    headers = {name_key(column) for column in frame.columns}
    named = frame.index.name != "issuer" and headers & {"obligor", "obligorname", "issuername"}
    return not (named or "issuer" in headers or pd.api.types.is_numeric_dtype(frame.index))


def _one_spelling(texts: pd.Series) -> pd.Series:
    """Texts that differ only in case or spacing take the first one's spelling."""
    spellings: dict[str, str] = {}
    stripped = ["" if pd.isna(text) else str(text).strip() for text in texts]
    chosen = [spellings.setdefault(name_key(text), text) or None for text in stripped]
    return pd.Series(chosen, texts.index, dtype=object)
