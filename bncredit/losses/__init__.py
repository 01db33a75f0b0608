"""Portfolios, contagion mechanisms, the Monte Carlo loss engine and risk measures."""

from bncredit.losses._contributions import Contributions
from bncredit.losses._draws import ScenarioBlock
from bncredit.losses._measures import LEVELS, expected_shortfall, risk_table, value_at_risk
from bncredit.losses._mechanisms import ContagionMechanism, DefaultRule, NoContagion
from bncredit.losses._merton import MertonModel
from bncredit.losses._portfolio import Portfolio
from bncredit.losses._ratings import rating_pd
from bncredit.losses._read import read_loadings, read_portfolio
from bncredit.losses._result import LossResult
from bncredit.losses._rivals import (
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
from bncredit.losses._sensitivity import SensitivityResult, sensitivity
from bncredit.losses._simulate import simulate
from bncredit.losses._two_threshold import TwoThreshold

__all__ = [
    "LEVELS",
    "ContagionMechanism",
    "Contributions",
    "DavisLo",
    "DavisLoFit",
    "DefaultRule",
    "DefaultsFit",
    "LossResult",
    "MechanismComparison",
    "MertonModel",
    "NoContagion",
    "Portfolio",
    "RoeschWinterfeldt",
    "ScenarioBlock",
    "SensitivityResult",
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
    "read_loadings",
    "read_portfolio",
    "risk_table",
    "sensitivity",
    "simulate",
    "value_at_risk",
]
