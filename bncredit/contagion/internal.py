"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.contagion._calibration import fit_logistic
    from bncredit.contagion._protocol import (
        block_length,
        check_events,
        check_sources,
        drawup_counts,
    )
    from bncredit.contagion._registry import Estimators, fitted_copy, gamma_rows, named_estimators
    from bncredit.contagion._t_copula import LEAST_SHARED, given_one, rises
    from bncredit.contagion._uncertainty import excess_over, refit_template
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "Estimators",
    "LEAST_SHARED",
    "block_length",
    "check_events",
    "check_sources",
    "drawup_counts",
    "excess_over",
    "fit_logistic",
    "fitted_copy",
    "gamma_rows",
    "given_one",
    "named_estimators",
    "refit_template",
    "rises",
]
