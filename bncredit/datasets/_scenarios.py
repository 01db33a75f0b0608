"""Example stress scenarios and arc constraints for the synthetic market."""

from collections.abc import Callable

import pandas as pd

from bncredit.datasets._market import synthetic_market


def _scenarios() -> pd.DataFrame:
    issuers = synthetic_market().portfolio.groupby("sector")["issuer"].agg(list)
    sovereign, banks = issuers["Government"], issuers["Financial"]
    parts = [
        ("Sovereign", sovereign, "default"),
        ("Three banks", banks[:3], "default"),
        ("Four energy firms", issuers["Energy"][:4], "default"),
        ("Banks alone", banks[:3], "default"),
        ("Banks alone", sovereign, "calm"),
        ("Bank rescued", sovereign, "default"),
        ("Bank rescued", banks[:1], "force-calm"),
    ]
    rows = [(name, issuer, state) for name, members, state in parts for issuer in members]
    return pd.DataFrame(rows, columns=["scenario", "issuer", "state"])


def _forbidden_arcs() -> pd.DataFrame:
    return pd.DataFrame({"from": ["any"], "to": [synthetic_market().spreads.columns[0]]})


EXAMPLES: dict[str, Callable[[], pd.DataFrame]] = {
    "scenarios.csv": _scenarios,
    "forbidden-arcs.csv": _forbidden_arcs,
}
