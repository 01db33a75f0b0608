"""Finding the market index, and keeping it out of the issuers."""

import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bncredit._checks import list_names, unknown_name
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.spreads._labels import MARKET_INDEX
from bncredit.spreads._panel import Panel
from bncredit.spreads._read import read_index

Market: TypeAlias = str | os.PathLike[str] | pd.Series | pd.DataFrame | Panel | None


def split_market(panel: Panel, market: Market) -> tuple[Panel, Panel | None]:
    """The panel without the index, and the index as a panel of one name."""
    if market is None:
        return panel, None
    index = _find(panel._whole or panel, market)
    name = index.issuers[0]
    found = panel.match([name, index.labels.get(name, name)]).values()
    # A Series may carry the name of the issuer that it was computed from.
    twins = [
        twin for twin in found if not isinstance(market, pd.Series) or _same(panel, twin, index)
    ]
    if not twins:
        return panel, index
    if len(panel.issuers) == 1:
        raise InputError(f"the market index {name} is the only name in the spreads; add issuers")
    return panel._with(panel.quotes.drop(columns=twins[0]).dropna(how="all")), index


def _find(panel: Panel, market: Market) -> Panel:
    if isinstance(market, str | os.PathLike) and not os.path.isfile(market):
        name = os.fspath(market)
        if panel.match([name]):
            return panel.select(name)
        if Path(name).suffix[1:].isalpha() or os.sep in name:
            raise InputError(f"the market file {name} does not exist")
        # "itraxx" is enough, where only one name holds it.
        partial = [issuer for issuer in panel.issuers if name.casefold() in issuer.casefold()]
        if len(partial) == 1 and MARKET_INDEX.search(name):
            return panel.select(partial)
        error = unknown_name(name, panel.issuers, "market")
        raise InputError(f"market must be a file or a name in the spreads: {error}")
    assert market is not None
    index = market if isinstance(market, Panel) else read_index(market)
    if len(index.issuers) > 1:
        raise InputError(
            f"market must hold one series; got {list_names(index.issuers, 5)}. Give that file "
            "among the spreads, and the name of the index as --market"
        )
    return index


def _same(panel: Panel, name: str, index: Panel) -> bool:
    both = pd.concat([panel.quotes[name], index.quotes.iloc[:, 0]], axis=1, join="inner").dropna()
    return bool((both.iloc[:, 0] == both.iloc[:, 1]).mean() > 0.9)


def warn_of_indices(panel: Panel) -> None:
    """An index that lies among the issuers is rarely meant as one."""
    if names := [name for name in panel.issuers if MARKET_INDEX.search(name)]:
        warn(
            DataWarning(
                f"{list_names(names)} looks like a market index but is treated as an issuer; "
                f'--market "{names[0]}" makes it the market filter'
            )
        )
