"""Groups of like issuers, each with a cheap upper bound on its members' conditional PDs.

The grouping decides only the speed: the kernel thins every candidate by its own exact PD.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

# The time to bound one bucket in one scenario, in units of the time to examine one candidate.
_BUCKET_COST = 0.4
_TRIAL_SCENARIOS = 256
_SLACK = 1e-9


@dataclass(frozen=True)
class Buckets:
    """For x = (R, Z), a member's slopes @ x is at most p0 @ x + |p1 @ x| + |p2 @ x| + radius |Z|.

    Bucket b has the issuers members[starts[b]:starts[b + 1]], planes[b] and radii[b].
    """

    members: NDArray[np.uint32]
    starts: NDArray[np.int64]
    slopes: NDArray[np.float64]
    planes: NDArray[np.float64]
    radii: NDArray[np.float64]


@dataclass(frozen=True)
class _Bucket:
    members: NDArray
    planes: NDArray
    radius: float
    cost: float


def make_buckets(slopes: NDArray, dof: float | None) -> Buckets:
    """Halve the issuers again and again, and keep the splits that save time on trial scenarios."""
    rng = np.random.default_rng(0)
    trial = rng.standard_normal((_TRIAL_SCENARIOS, slopes.shape[1]))
    trial[:, 0] = 1 if dof is None else np.sqrt(rng.chisquare(dof, len(trial)) / dof)
    certain = slopes[:, 0] == np.inf
    finite = slopes.copy()
    finite[certain] = 0
    finite[certain, 0] = 1e30
    groups = (np.flatnonzero(np.isfinite(slopes[:, 0])), np.flatnonzero(certain))
    found = [bucket for group in groups if len(group) for bucket in _split(finite, group, trial)]
    members = np.concatenate([np.zeros(0, int), *(bucket.members for bucket in found)])
    return Buckets(
        members.astype(np.uint32),
        np.cumsum([0, *(len(bucket.members) for bucket in found)]),
        finite[members],
        np.array([bucket.planes for bucket in found]).reshape(-1, 3, slopes.shape[1]),
        np.array([bucket.radius for bucket in found], dtype=float),
    )


def _split(slopes: NDArray, members: NDArray, trial: NDArray) -> list[_Bucket]:
    whole = _enclose(slopes[members], members, trial)
    if whole.cost < 2.5 * _BUCKET_COST:
        return [whole]
    side = _halves(slopes[members])
    if side.all() or not side.any():
        return [whole]
    parts = _split(slopes, members[side], trial) + _split(slopes, members[~side], trial)
    return parts if sum(part.cost for part in parts) < whole.cost else [whole]


def _halves(slopes: NDArray) -> NDArray:
    """Two-means from a cut across the widest direction."""
    points = slopes - slopes.mean(axis=0)
    points[:, 0] *= 0.5  # a spread of thresholds loosens the bound less than one of loadings
    side = points @ np.linalg.eigh(points.T @ points)[1][:, -1] > 0
    for _ in range(3):
        if side.all() or not side.any():
            break
        one, other = points[side].mean(axis=0), points[~side].mean(axis=0)
        side = (points - (one + other) / 2) @ (one - other) > 0
    if min(side.sum(), (~side).sum()) < len(side) // 50:
        # Peeling off a few outliers at a time would recurse too deep.
        side = np.argsort(np.argsort(points[:, np.ptp(points, axis=0).argmax()])) < len(side) // 2
    return side ^ side[0]


def _enclose(slopes: NDArray, members: NDArray, trial: NDArray) -> _Bucket:
    """A box along the loadings' two main axes, and a ball around what is left."""
    planes = np.zeros((3, slopes.shape[1]))
    planes[0] = slopes.mean(axis=0)
    rest = slopes - planes[0]
    axes = np.linalg.eigh(rest[:, 1:].T @ rest[:, 1:])[1].T[::-1]
    for plane, axis in zip(planes[1:], axes, strict=False):
        along = rest[:, 1:] @ axis
        if np.ptp(along) > _SLACK:
            direction = np.concatenate([[along @ rest[:, 0] / (along @ along)], axis])
            rest -= np.outer(along, direction)
            planes[0] += direction * (along.max() + along.min()) / 2
            plane[:] = direction * np.ptp(along) / 2
    planes[0, 0] += rest[:, 0].max() + _SLACK
    radius = float(np.sqrt((rest[:, 1:] ** 2).sum(axis=1).max())) + _SLACK
    centre, major, minor = planes @ trial.T
    bound = centre + abs(major) + abs(minor) + radius * np.linalg.norm(trial[:, 1:], axis=1)
    return _Bucket(members, planes, radius, _BUCKET_COST + len(members) * ndtr(bound).mean())
