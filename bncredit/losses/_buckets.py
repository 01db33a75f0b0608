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
_BUCKET_COST = 0.05
MOST_MEMBERS = 256
_TRIAL_SCENARIOS = 128
_CERTAIN = 1e20


class Buckets(NamedTuple):
    """Bucket b has the issuers members[starts[b]:starts[b + 1]]; `slopes` is in that order.

    Its members' probits are also sums over the columns of `common @ basis.T`, and take the steps
    from step_starts[b] on. A step adds four columns for four members. It has 5 `steps`: the
    columns, then 1 if it begins the members' sums plus 2 if it ends them. It has 20 `terms`: the
    4 x 4 coefficients, then the members' constants.
    """

    members: NDArray[np.uint32]
    slopes: NDArray[np.float64]
    starts: NDArray[np.int64]
    basis: NDArray[np.float64]
    steps: NDArray[np.uint64]
    terms: NDArray[np.float32]
    step_starts: NDArray[np.int64]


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
    layouts = [_steps(coefficients[bucket], constants[bucket]) for bucket in buckets]
    members = np.concatenate([possible[:0], *buckets])
    return Buckets(
        members.astype(np.uint32),
        slopes[members],
        np.cumsum([0, *map(len, buckets)]),
        basis,
        np.concatenate([[], *(steps.ravel() for steps, _ in layouts)]).astype(np.uint64),
        np.concatenate([[], *(terms.ravel() for _, terms in layouts)]).astype(np.float32),
        np.cumsum([0, *(len(steps) for steps, _ in layouts)]),
    )


def _sparse_form(model: MertonModel, slopes: NDArray) -> tuple[NDArray, NDArray]:
    """A basis, and slopes on it: the correlated factors if issuers load on fewer of those."""
    basis, coefficients = np.eye(slopes.shape[1]), slopes.copy()
    if model.factor_model is not None:
        table = model.factor_model.loadings
        own = table.loc[resolve_names(model.names, table.index, "issuer")].to_numpy(float)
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


def _steps(coefficients: NDArray, constants: NDArray) -> tuple[NDArray, NDArray]:
    """One bucket's steps x 5 and steps x 20. Padding repeats members and has zero coefficients."""
    loaded = np.flatnonzero(coefficients.any(axis=0))
    passes, fours = max(-(-len(loaded) // 4), 1), -(-len(constants) // 4)
    who = np.arange(4 * fours) % len(constants)
    columns, padded = np.zeros(4 * passes, int), np.zeros((4 * fours, 4 * passes))
    columns[: len(loaded)], padded[:, : len(loaded)] = loaded, coefficients[who][:, loaded]
    steps, terms = np.zeros((fours, passes, 5), int), np.zeros((fours, passes, 5, 4))
    steps[:, :, :4] = columns.reshape(passes, 4)
    steps[:, 0, 4] += 1
    steps[:, -1, 4] += 2
    terms[:, :, :4] = padded.reshape(fours, 4, passes, 4).swapaxes(1, 2)
    terms[:, :, 4] = constants[who].reshape(fours, 1, 4)
    return steps.reshape(-1, 5), terms.reshape(-1, 20)
