"""Groups of units that fire together at lags that add up, as the targets of one cell do."""

from collections.abc import Callable

import numpy as np

MOST_MEMBERS = 12
_LEAST_TYPICAL_Z = 2.5  # of a newcomer's pairs with the members
_LEAST_JOINT_Z = 4.5  # of those pairs together, without the best one


def grown_from(
    first: int, second: int, lag: int, peaks_of: Callable[[int], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The members of the group around one pair, and the delay of each in bins.

    `peaks_of(unit)` gives `(other unit, lag)` z-scores of coincidences, with the lag 0 in the middle.
    """
    members, delays = [int(first), int(second)], [0, int(lag)]
    rows = [peaks_of(member) for member in members]
    middle = rows[0].shape[1] // 2
    while len(members) < MOST_MEMBERS:
        candidates = np.arange(max(delays) - middle, min(delays) + middle + 1)
        z = np.sort([row[:, middle + candidates - delay] for row, delay in zip(rows, delays, strict=True)], axis=0)
        # One strong pair may be a synapse, so it does not count.
        joint = z[:-1].sum(0) / np.sqrt(len(z) - 1)
        fits = (z[(len(z) - 1) // 2] > _LEAST_TYPICAL_Z) & (joint > min(_LEAST_JOINT_Z, len(z) + 1.5))
        fits[members] = False
        if not fits.any():
            break
        newcomer, position = np.unravel_index(np.where(fits, joint + z[-1] / 100, -np.inf).argmax(), fits.shape)
        members.append(int(newcomer))
        delays.append(int(candidates[position]))
        rows.append(peaks_of(members[-1]))
    return np.array(members), np.array(delays)
