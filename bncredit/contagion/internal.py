"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.contagion._held_out import (
        BASE,
        Case,
        Fold,
        default_gap,
        fit_all,
        held_out,
        make_folds,
        recalibrated,
        resample_weights,
        score_folds,
        source_sets,
    )
    from bncredit.contagion._protocol import (
        block_length,
        check_events,
        check_sources,
        drawup_counts,
    )
    from bncredit.contagion._registry import Estimators, fitted_copy, gamma_rows, named_estimators
    from bncredit.contagion._scores import Record, by_size
    from bncredit.contagion._t_copula import LEAST_SHARED, given_one, rises
    from bncredit.contagion._uncertainty import excess_over
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "BASE",
    "Case",
    "Estimators",
    "Fold",
    "LEAST_SHARED",
    "Record",
    "block_length",
    "by_size",
    "check_events",
    "check_sources",
    "default_gap",
    "drawup_counts",
    "excess_over",
    "fit_all",
    "fitted_copy",
    "gamma_rows",
    "given_one",
    "held_out",
    "make_folds",
    "named_estimators",
    "recalibrated",
    "resample_weights",
    "rises",
    "score_folds",
    "source_sets",
]
