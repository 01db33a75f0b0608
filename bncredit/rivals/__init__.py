"""The other papers' loss models: Rösch-Winterfeldt, Davis-Lo and structural weights."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.rivals._comparison import ContagionBounds, MechanismComparison, compare_mechanisms
    from bncredit.rivals._davis_lo import DavisLoFit, davis_lo_distribution, fit_davis_lo
    from bncredit.rivals._roesch_winterfeldt import DefaultsFit, fit_defaults
    from bncredit.rivals._sector_contagion import DavisLo, RoeschWinterfeldt
    from bncredit.rivals._structural import Structural
    from bncredit.rivals._structural_fit import StructuralFit, fit_structural, implied_pds
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "ContagionBounds",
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
