"""A slow drive that reaches only neighbours, as narrow place fields and local waves do.

Few factors cannot describe it, and the history takes up nearly all of it, so no single control shows it. It fakes slow
filters of one sign in both directions of a pair. Pooled over those pairs, the same bin tells it from real filters: a
drive acts there as much as in the next bin, and a coupling does not act there at all.

All arrays are z-scores `(target, source)`: of the filters' slowest part, of their first lag, and of the same bin.
"""

import numpy as np
from scipy import stats

from kinising_ppl.analysis.drive.controls import LARGEST_Z

_CLEAR = 3.0  # a pooled z
_SUSPECT = 2.0


def _without_the_top(pattern: np.ndarray) -> np.ndarray:
    """Above the diagonal, and without its largest entry: a single reciprocal pair is no drive."""
    upper = np.triu(pattern, 1)
    upper.flat[np.abs(upper).argmax()] = 0
    return upper


def _along_reciprocal_pairs(slow: np.ndarray, z: np.ndarray) -> float:
    """The sum of standard normal numbers over the pairs whose slow filters agree, as a z."""
    weaker = np.minimum(np.abs(slow), np.abs(slow.T))
    pattern = _without_the_top(np.sign(slow) * (slow * slow.T > 0) * (weaker - 1).clip(0, LARGEST_Z))
    return float((z.clip(-LARGEST_Z, LARGEST_Z) * pattern).sum() / (np.linalg.norm(pattern) + 1e-300))


def chance_of_slow_pairs(slow: np.ndarray, same_bin: np.ndarray) -> float:
    """The p-value of the same bin, pooled over the reciprocal pairs. Without a drive it is noise, whatever they are."""
    return float(stats.norm.sf(_along_reciprocal_pairs(slow, same_bin)))


def may_be_driven(slow: np.ndarray, first_lag: np.ndarray, same_bin: np.ndarray, has_drive: bool) -> bool:
    """Whether such pairs act in the same bin; or are more than chance gives, and lack a coupling's step from that bin.

    If a drive was found, these are what its factors leave, and less is asked of them.
    """
    level = _SUSPECT if has_drive else _CLEAR
    clipped = slow.clip(-LARGEST_Z, LARGEST_Z)
    variance = np.triu(np.maximum(clipped**2, clipped.T**2)).sum()  # at most, if one direction of each pair is noise
    reciprocity = _without_the_top(clipped * clipped.T).sum() / np.sqrt(variance + 1e-300)
    step = _along_reciprocal_pairs(slow, ((first_lag + first_lag.T) / 2 - same_bin) / np.sqrt(1.5))
    lacks_a_step = step < max(_CLEAR, reciprocity / 2)  # a few synapses among those pairs give a small one
    return bool(_along_reciprocal_pairs(slow, same_bin) > level or (reciprocity > level and lacks_a_step))


def units_reached(slow: np.ndarray) -> np.ndarray:
    """Those whose slow filters agree with the reverse ones more than they disagree. That errs towards too many."""
    clipped = slow.clip(-LARGEST_Z, LARGEST_Z)
    return (clipped * clipped.T).sum(1) > 0
