"""Other contagion models: Rösch-Winterfeldt, Davis-Lo and structural weights."""

from bncredit.losses._rivals._comparison import MechanismComparison, compare_mechanisms
from bncredit.losses._rivals._davis_lo import DavisLoFit, davis_lo_distribution, fit_davis_lo
from bncredit.losses._rivals._defaults_fit import fit_defaults
from bncredit.losses._rivals._defaults_result import DefaultsFit
from bncredit.losses._rivals._histories import implied_pds
from bncredit.losses._rivals._sector_contagion import DavisLo, RoeschWinterfeldt
from bncredit.losses._rivals._structural import Structural
from bncredit.losses._rivals._structural_fit import fit_structural
from bncredit.losses._rivals._structural_result import StructuralFit

__all__ = [
    "DavisLo",
    "DavisLoFit",
    "DefaultsFit",
    "MechanismComparison",
    "RoeschWinterfeldt",
    "Structural",
    "StructuralFit",
    "compare_mechanisms",
    "davis_lo_distribution",
    "fit_davis_lo",
    "fit_defaults",
    "fit_structural",
    "implied_pds",
]
