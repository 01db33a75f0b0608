"""The asset correlations that a structural fit takes as known."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._checks import check_number, counted, list_names
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses._rivals._counts import Source
from bncredit.spreads import Panel
from bncredit.tables import read_matrix

MIN_CHANGES = 20


def root_time(dates: pd.Index) -> NDArray:
    """Time passes on weekdays."""
    days = dates.to_numpy().astype("datetime64[D]")
    return np.sqrt(np.maximum(np.busday_count(days[:-1], days[1:]), 1))


def asset_model(
    correlation: float | Source | None, factor_model: FactorModel | None, values: pd.DataFrame
) -> float | FactorModel:
    if factor_model is not None:
        if correlation is not None:
            raise InputError("give correlation or factor_model, not both")
        if not isinstance(factor_model, FactorModel):
            raise InputError(f"factor_model must be a FactorModel; got {factor_model!r}")
        return factor_model
    if correlation is None:
        return _mean_correlation(values)
    if isinstance(correlation, int | float | np.number):
        return check_number("correlation", correlation, 0, 0.999)
    matrix = read_matrix(correlation, what="correlation matrix")
    cells = matrix.to_numpy()
    if not (np.allclose(cells, cells.T, atol=1e-6) and np.allclose(np.diag(cells), 1)):
        raise InputError("a correlation matrix must be full and symmetric, with a diagonal of 1")
    variances, axes = np.linalg.eigh(cells)
    if variances[0] < 1e-5:
        raise InputError(
            f"a correlation matrix must be positive definite; got eigenvalue {variances[0]:.3g}"
        )
    # The least eigenvalue serves as everybody's own noise, and the rest as factors.
    keep = (variances > variances[0] + 1e-10) | (np.arange(len(cells)) == len(cells) - 1)
    loadings = (axes * np.sqrt(variances - variances[0]))[:, keep]
    return FactorModel.from_loadings(pd.DataFrame(loadings, matrix.index).add_prefix("factor "))


def _mean_correlation(values: pd.DataFrame) -> float:
    changes = values.diff().iloc[1:].div(root_time(values.index), axis=0)
    pairs = changes.corr(min_periods=MIN_CHANGES).to_numpy()[np.triu_indices(values.shape[1], 1)]
    if np.isnan(pairs).all():
        raise InputError(
            "correlation must be given: it can be estimated only from two or more issuers "
            f"without parents that share {MIN_CHANGES} changes of PD"
        )
    mean = float(np.clip(np.nanmean(pairs), 0, 0.999))
    warn(
        DataWarning(
            f"no asset correlation was given, so {mean:.3f} stands in for every pair: the mean "
            f"among the {counted(values.shape[1], 'issuer')} without parents. Any co-movement "
            "beyond it is read as contagion"
        )
    )
    return mean


def asset_correlations(assets: float | FactorModel, panel: Panel) -> pd.DataFrame:
    names = panel.quotes.columns
    if not isinstance(assets, FactorModel):
        return FactorModel.from_beta(pd.Series(assets, names)).correlation()
    spelling = {own: given for given, own in panel.match(assets.loadings.index).items()}
    if absent := [name for name in names if name not in spelling]:
        raise InputError(
            f"the asset correlations must cover every issuer of the history; not so for "
            f"{list_names(absent)}. Add them there, or leave them out of the history"
        )
    own = [spelling[name] for name in names]
    return assets.correlation().loc[own, own].set_axis(names).set_axis(names, axis=1)
