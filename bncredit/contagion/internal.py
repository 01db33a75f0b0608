"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.contagion._change import LEAST_BLOCKS, blocks_of, change_tests, permutation_block
    from bncredit.contagion._folds import Fold, default_gap, make_folds
    from bncredit.contagion._held_out import (
        BASE,
        Case,
        Fit,
        fit_all,
        fold_gammas,
        held_out,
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
    from bncredit.contagion._registry import (
        Estimators,
        fitted_copy,
        gamma_rows,
        named_estimators,
        parameters_of,
    )
    from bncredit.contagion._scores import Record, by_size, constant_name, is_about
    from bncredit.contagion._t_copula import LEAST_SHARED, given_one, rises
    from bncredit.contagion._uncertainty import excess_over
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "BASE",
    "Case",
    "Estimators",
    "Fit",
    "Fold",
    "LEAST_BLOCKS",
    "LEAST_SHARED",
    "Record",
    "block_length",
    "blocks_of",
    "by_size",
    "change_tests",
    "check_events",
    "check_sources",
    "constant_name",
    "default_gap",
    "drawup_counts",
    "excess_over",
    "fit_all",
    "fitted_copy",
    "fold_gammas",
    "gamma_rows",
    "given_one",
    "held_out",
    "is_about",
    "make_folds",
    "named_estimators",
    "parameters_of",
    "permutation_block",
    "recalibrated",
    "resample_weights",
    "rises",
    "score_folds",
    "source_sets",
]
