"""Risk measures of any sample of losses."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bncredit._checks import check_number, counted
from bncredit._display import format_level
from bncredit._warn import warn
from bncredit.errors import InputError, ReliabilityWarning
from bncredit.losses._distribution import Z95, Distribution

LEVELS = (0.99, 0.995, 0.999, 0.9999)
COLUMNS = ["measure", "level", "value", "std_error", "lower", "upper"]
_FEW_SCENARIOS = 20


def value_at_risk(losses: ArrayLike, level: float, *, weights: ArrayLike | None = None) -> float:
    """The smallest loss whose distribution function reaches `level`, such as 0.999.

    `losses` has one value for each scenario, a gain being negative. `weights` are probabilities
    or likelihood ratios, on any scale. A NaN in either is an error.
    """
    sample = _sample(losses, weights)
    return float(sample.values[sample.position(check_level(level))])


def expected_shortfall(
    losses: ArrayLike, level: float, *, weights: ArrayLike | None = None
) -> float:
    """The mean of the worst 1 - `level` of losses, taking only the needed part of the mass at VaR.

    Arguments are as for `value_at_risk`.
    """
    return _sample(losses, weights).es(check_level(level))[0]


def risk_table(
    losses: ArrayLike, levels: Iterable[float] = LEVELS, *, weights: ArrayLike | None = None
) -> pd.DataFrame:
    """The mean, VaR and ES of independent scenarios, with their Monte Carlo errors.

    Columns are `measure` (mean, var, es), `level` (NaN for the mean), `value`, `std_error`, and
    the 95% interval `lower` to `upper`. Warns when few scenarios lie beyond a level.
    """
    return pd.DataFrame(risk_rows(_sample(losses, weights), check_levels(levels)), columns=COLUMNS)


def risk_rows(sample: Distribution, levels: tuple[float, ...]) -> list[tuple]:
    def symmetric(value: float, error: float) -> tuple[float, ...]:
        return value, error, value - Z95 * error, value + Z95 * error

    thin = [level for level in levels if sample.tail_scenarios(level) < _FEW_SCENARIOS - 1e-6]
    if thin:
        warn(
            ReliabilityWarning(
                f"fewer than {_FEW_SCENARIOS} scenarios lie beyond the {format_level(thin[0])} "
                "level, so VaR, ES and their errors there are rough and tend to be too low. "
                "Use more scenarios"
            )
        )
    return [
        ("mean", np.nan, *symmetric(*sample.mean())),
        *(("var", level, *sample.var(level)) for level in levels),
        *(("es", level, *symmetric(*sample.es(level))) for level in levels),
    ]


def check_level(level: float) -> float:
    return check_number("level", level, 0, 1, strict=True)


def check_levels(levels: Iterable[float]) -> tuple[float, ...]:
    given = list(levels) if isinstance(levels, Iterable) else [levels]
    if not given:
        raise InputError("levels must have at least one level, such as 0.999; got none")
    return tuple(sorted({check_level(level) for level in given}))


def _sample(losses: ArrayLike, weights: ArrayLike | None) -> Distribution:
    values = _vector("losses", losses)
    if weights is None:
        return Distribution.of(values)
    sizes = _vector("weights", weights)
    if len(sizes) != len(values):
        raise InputError(
            f"weights must be one for each of {counted(len(values), 'loss', 'losses')}; got "
            f"{len(sizes)}"
        )
    if sizes.min() < 0 or sizes.max() == 0:
        raise InputError(f"weights must be at least 0 and not all 0; got {sizes.min():g}")
    return Distribution.of(values[sizes > 0], sizes[sizes > 0] / sizes.max())


def _vector(name: str, given: ArrayLike) -> np.ndarray:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers; {error}") from None
    if values.ndim != 1 or not values.size:
        raise InputError(f"{name} must be one-dimensional and not empty; got shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite; got {values[~np.isfinite(values)][0]}")
    return values
