"""Groups of like issuers, laid out for the kernel that finds each group's highest PD.

The grouping decides only the speed: the kernel thins every candidate by its own exact PD.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from bncredit._checks import resolve_names
from bncredit.losses._merton import MertonModel

# The time for one more bucket in one scenario, in units of the time to examine one candidate.
_BUCKET_COST = 0.07
MOST_MEMBERS = 32
_TRIAL_SCENARIOS = 128
_CERTAIN = 1e20


class Buckets(NamedTuple):
    """Row b of `starts` says where bucket b begins in `members`, in `columns` and in `terms`.

    A member's probit is a constant plus a sum over its bucket's columns of `common @ basis.T`.
    `terms` takes four members at a time: their constants, then their coefficients on each column.
    """

    members: NDArray[np.uint32]
    basis: NDArray[np.float64]
    columns: NDArray[np.int64]
    terms: NDArray[np.float32]
    starts: NDArray[np.int64]


def make_buckets(model: MertonModel, slopes: NDArray) -> Buckets:
    """Halve the issuers again and again, and keep the splits that save time on trial scenarios."""
    slopes = np.clip(slopes, -_CERTAIN, _CERTAIN)
    rng, dof = np.random.default_rng(0), model.dof
    trial = rng.standard_normal((_TRIAL_SCENARIOS, slopes.shape[1]))
    trial[:, 0] = 1 if dof is None else np.sqrt(rng.chisquare(dof, len(trial)) / dof)
    chances = ndtr(np.einsum("ik,sk->is", slopes, trial).astype(np.float32))
    basis, coefficients = _sparse_form(model, slopes)
    # The Student-t copula's far thresholds must not drown the loadings.
    points = np.column_stack([3.5 * np.arcsinh(slopes[:, 0] / 3), slopes[:, 1:]])
    points[:, 0] = np.clip(points[:, 0], -10, 10)
    possible = np.flatnonzero(model.pds > 0)
    buckets = [
        bucket
        for family in _families(coefficients[:, 1:] != 0, possible)
        for bucket in _split(points, chances, family)[0]
    ]
    constants = np.zeros(len(slopes))
    if dof is None:
        constants, coefficients[:, 0] = slopes[:, 0], 0
    layouts = [(own, *_terms(coefficients[own], constants[own])) for own in buckets]
    members, columns, terms = (
        np.concatenate([[], *(layout[at] for layout in layouts)]).astype(kind)
        for at, kind in enumerate((np.uint32, np.int64, np.float32))
    )
    sizes = [(0, 0, 0), *(tuple(map(len, layout)) for layout in layouts)]
    return Buckets(members, basis, columns, terms, np.cumsum(sizes, axis=0))


def _sparse_form(model: MertonModel, slopes: NDArray) -> tuple[NDArray, NDArray]:
    """A basis, and slopes on it: the correlated factors if issuers load on fewer of those."""
    basis, coefficients = np.eye(slopes.shape[1]), slopes.copy()
    if model.factor_model is not None:
        table = model.factor_model.loadings
        own = table.loc[
            resolve_names(model.names.tolist(), table.index.tolist(), "issuer")
        ].to_numpy(float)
        own = -own / model.noise_scale[:, None]
        if np.count_nonzero(own) < np.count_nonzero(slopes[:, 1:]):
            root = np.linalg.lstsq(own, slopes[:, 1:])[0]
            exact = np.abs(own @ root - slopes[:, 1:]).max() < 1e-9
            # Large terms that cancel would be beyond single precision.
            if exact and (np.abs(own) @ np.linalg.norm(root, axis=1)).max() < 100:
                basis[1:, 1:], coefficients[:, 1:] = root, own
    return basis, coefficients


def _families(loaded: NDArray, issuers: NDArray) -> list[NDArray]:
    """Issuers that load on the same factors, with all the small such groups as one."""
    patterns = [row.tobytes() for row in np.packbits(loaded[issuers], axis=1)]
    _, family, sizes = np.unique(patterns, return_inverse=True, return_counts=True)
    family = np.where(sizes[family] < 16, -1, family)
    return [issuers[family == label] for label in np.unique(family)]


def _split(points: NDArray, chances: NDArray, members: NDArray) -> tuple[list[NDArray], float]:
    """Buckets for these issuers, and the cost of their candidates and themselves."""
    own = chances[members]
    waste = (len(members) * own.max(axis=0) - own.sum(axis=0)).mean()
    if len(members) < 8 or (waste < 3 * _BUCKET_COST and len(members) <= MOST_MEMBERS):
        return [members], _BUCKET_COST + waste
    (left, one), (right, other) = (
        _split(points, chances, half) for half in _halves(points, members)
    )
    if one + other < _BUCKET_COST + waste or len(members) > MOST_MEMBERS:
        return left + right, one + other
    return [members], _BUCKET_COST + waste


def _halves(points: NDArray, members: NDArray) -> list[NDArray]:
    """Cut across the widest direction, at a multiple of four members."""
    centred = points[members] - points[members].mean(axis=0)
    along = centred @ centred[(centred**2).sum(axis=1).argmax()]
    for _ in range(3):
        along = centred @ (np.sign(along) @ centred)
    cut = np.clip((along < 0).sum(), len(members) // 4, 3 * len(members) // 4)
    order = members[np.argsort(along, kind="stable")]
    return np.split(order, [max(cut // 4 * 4, 4)])


def _terms(coefficients: NDArray, constants: NDArray) -> tuple[NDArray, NDArray]:
    """One bucket's columns and terms. Its first members are repeated to fill the last four."""
    columns = np.flatnonzero(coefficients.any(axis=0))
    table = np.column_stack([constants, coefficients[:, columns]])
    padded = table[np.arange(len(table) + -len(table) % 4) % len(table)]
    return columns, padded.reshape(-1, 4, table.shape[1]).swapaxes(1, 2).ravel()
