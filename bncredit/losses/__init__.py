"""Portfolios, contagion mechanisms, the Monte Carlo loss engine and risk measures.

The names that moved to `bncredit.rivals` can still be imported from here.
"""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.losses._cascade import Cascade
    from bncredit.losses._contributions import Contributions
    from bncredit.losses._draws import ScenarioBlock
    from bncredit.losses._measures import LEVELS, expected_shortfall, risk_table, value_at_risk
    from bncredit.losses._mechanisms import ContagionMechanism, DefaultRule, NoContagion
    from bncredit.losses._merton import MertonModel
    from bncredit.losses._migration_result import Migration
    from bncredit.losses._portfolio import Portfolio, rating_pd, read_loadings, read_portfolio
    from bncredit.losses._rating_tables import read_curves, read_transitions
    from bncredit.losses._result import LossResult
    from bncredit.losses._sensitivity import SensitivityResult, sensitivity
    from bncredit.losses._shock import Shock
    from bncredit.losses._simulate import simulate
    from bncredit.losses._two_threshold import TwoThreshold
    from bncredit.rivals import (
        DavisLo,
        DavisLoFit,
        DefaultsFit,
        MechanismComparison,
        RoeschWinterfeldt,
        Structural,
        StructuralFit,
        compare_mechanisms,
        davis_lo_distribution,
        fit_davis_lo,
        fit_defaults,
        fit_structural,
        implied_pds,
    )
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "Cascade",
    "ContagionMechanism",
    "Contributions",
    "DavisLo",
    "DavisLoFit",
    "DefaultRule",
    "DefaultsFit",
    "LEVELS",
    "LossResult",
    "MechanismComparison",
    "MertonModel",
    "Migration",
    "NoContagion",
    "Portfolio",
    "RoeschWinterfeldt",
    "ScenarioBlock",
    "SensitivityResult",
    "Shock",
    "Structural",
    "StructuralFit",
    "TwoThreshold",
    "compare_mechanisms",
    "davis_lo_distribution",
    "expected_shortfall",
    "fit_davis_lo",
    "fit_defaults",
    "fit_structural",
    "implied_pds",
    "rating_pd",
    "read_curves",
    "read_loadings",
    "read_portfolio",
    "read_transitions",
    "risk_table",
    "sensitivity",
    "simulate",
    "value_at_risk",
]
