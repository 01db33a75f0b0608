"""Factor models of asset returns, and the communities in a market's correlations."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.factors._calibration import FACTOR_KINDS, fit_factor_model
    from bncredit.factors._communities import Communities, CommunityStability, find_communities
    from bncredit.factors._comparison import FactorComparison, compare_factor_models
    from bncredit.factors._market import Prices, read_prices
    from bncredit.factors._model import FactorModel
    from bncredit.factors._partition import variation_of_information
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "Communities",
    "CommunityStability",
    "FACTOR_KINDS",
    "FactorComparison",
    "FactorModel",
    "Prices",
    "compare_factor_models",
    "find_communities",
    "fit_factor_model",
    "read_prices",
    "variation_of_information",
]
