"""Histories of default probabilities: read from a table, or implied by CDS spreads."""

from typing import Any

import numpy as np
import pandas as pd

from bncredit._checks import check_number, list_names
from bncredit.errors import InputError
from bncredit.losses._rivals._counts import Source
from bncredit.spreads import Panel, clean_spreads
from bncredit.tables._series import read_chosen

# `clean_spreads` restates every spread at this recovery rate.
_RECOVERY = 0.4
_PD_FIELDS = ("pd|pd1y|1ypd", r"edf\w*|prob\w*default|defaultprob\w*")


def implied_pds(spreads: Source | Panel, *, horizon: float = 1.0, **policy: Any) -> pd.DataFrame:
    """Date x issuer risk-neutral PDs over `horizon` years, from a flat hazard of spread / LGD.

    LGD is 1 less the recovery rate that the file gives, and else 0.6. The spreads first go
    through `bncredit.spreads.clean_spreads`, which takes `policy`. A missing quote gives NaN.
    """
    horizon = check_number("horizon", horizon, 0, strict=True)
    hazard = clean_spreads(spreads, **policy).quotes / 10_000 / (1 - _RECOVERY)
    return -np.expm1(-horizon * hazard)


def read_history(history: Source | Panel, needed: list[str], policy: dict[str, Any]) -> Panel:
    """PDs in a panel, which knows each issuer's other names. Cleaning spares the `needed`."""
    if isinstance(history, Panel):
        keep = policy.get("keep", ())
        policy = {**policy, "keep": [*needed, *([keep] if isinstance(keep, str) else keep)]}
        pds = implied_pds(history, **policy)
        panel = Panel(pds, aliases=history.aliases, labels=history.labels)
    elif policy:
        raise InputError(
            f"a history of PDs takes no {list_names(policy)}: cleaning options are for a Panel of "
            "spreads (--from-spreads)"
        )
    else:
        panel = Panel(read_chosen(history, "PD history", list, fields=_PD_FIELDS))
    pds = panel.quotes
    bad = (pds <= 0) | (pds >= 1)
    if bad.any(axis=None):
        firsts = bad.idxmax()[bad.any()]
        found = (
            f"{pds.at[day, name]:g} for {name} on {day:%Y-%m-%d}" for name, day in firsts.items()
        )
        raise InputError(
            f"a PD must be above 0 and below 1; got {list_names(found, 3)}. Write 1.5% as 0.015 or "
            "with its sign. If these are CDS spreads, use --from-spreads (implied_pds in Python)"
        )
    return panel
