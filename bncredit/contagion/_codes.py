"""Events as one small array, which is all that the drawup estimators read.

An issuer's day is calm (0), has a drawup later within the lag (1), has one today (2), or is
MISSING.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bncredit.spreads import Events

LATER, TODAY, MISSING = 1, 2, 3


def day_codes(drawups: NDArray, follows: NDArray) -> NDArray[np.uint8]:
    """Issuer x day, from tables of day x issuer."""
    codes = (follows == 1).view(np.uint8) + (drawups == 1)
    codes[np.isnan(drawups)] = MISSING
    return np.ascontiguousarray(codes.T)


def codes_of(events: Events) -> NDArray[np.uint8]:
    """Issuer x day."""
    return day_codes(events.drawups.to_numpy(float), events.follows.to_numpy(float))


def canonical_order(codes: NDArray[np.uint8], issuers: Sequence[str]) -> NDArray[np.int64]:
    """The issuers' positions, sorted by their histories and only then by name.

    Ties and random draws that go by this order do not depend on the order of the columns.
    """
    return np.array(sorted(range(len(codes)), key=lambda j: (codes[j].tobytes(), issuers[j])))
