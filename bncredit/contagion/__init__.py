"""Estimators of conditional default probability, and their uncertainty."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.contagion._connectedness import (
        CoVaR,
        DieboldYilmaz,
        DynamicNetwork,
        Granger,
        GraphicalLasso,
        Hawkes,
    )
    from bncredit.contagion._folds import PurgedFolds
    from bncredit.contagion._frequency import BaseRate, PairwiseFrequency
    from bncredit.contagion._gaussian import GaussianFactor
    from bncredit.contagion._latent_regime import LatentRegime
    from bncredit.contagion._networks import NetworkEstimator, PooledNetworks
    from bncredit.contagion._protocol import ContagionEstimator
    from bncredit.contagion._ranks import CountryRank, DebtRank
    from bncredit.contagion._regime_network import RegimeNetwork
    from bncredit.contagion._registry import (
        ESTIMATORS,
        brier_scorer,
        estimator_name,
        make_estimator,
    )
    from bncredit.contagion._t_copula import TCopula
    from bncredit.contagion._uncertainty import (
        GammaIntervals,
        PlaceboResult,
        gamma_intervals,
        placebo,
    )
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "BaseRate",
    "CoVaR",
    "ContagionEstimator",
    "CountryRank",
    "DebtRank",
    "DieboldYilmaz",
    "DynamicNetwork",
    "ESTIMATORS",
    "GammaIntervals",
    "GaussianFactor",
    "Granger",
    "GraphicalLasso",
    "Hawkes",
    "LatentRegime",
    "NetworkEstimator",
    "PairwiseFrequency",
    "PlaceboResult",
    "PooledNetworks",
    "PurgedFolds",
    "RegimeNetwork",
    "TCopula",
    "brier_scorer",
    "estimator_name",
    "gamma_intervals",
    "make_estimator",
    "placebo",
]
