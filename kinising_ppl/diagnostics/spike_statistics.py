"""What the predictive check measures in spins in bins."""

import numpy as np

from kinising_ppl.core.data.encoding import count_seen, is_seen
from kinising_ppl.core.data.layout import Layout, row_numbers
from kinising_ppl.core.data.trials import Trials

STATISTICS = {
    "rate": "spikes in a bin",
    "equal_time": "equal-time correlation",
    "delayed": "correlation at a delay of one step",
    "correlograms": "correlation at 2–4 and 5–16 steps",
    "intervals": "share of short intervals",
    "active_together": "share of bins with k or more active",
    "fano_factor": "variance over mean of the counts",
}
_ROWS_AT_ONCE = 2**14
_LAGS = ((0, 0), (1, 1), (2, 4), (5, 16))  # the first and the last of each class
_INTERVALS = 2 ** np.arange(7)  # bins


def _pair_sums(rows: np.ndarray, numbers: np.ndarray, n_earlier: int) -> np.ndarray:
    """`(class of lags, later, earlier)`: sums of products within trials. `n_earlier` rows only precede the rest."""
    own = np.arange(n_earlier, len(rows))
    running = np.cumsum(np.vstack([np.zeros_like(rows[:1]), rows]), axis=0)
    sums = []
    for nearest, farthest in _LAGS:
        first = own - np.minimum(farthest, numbers[own])
        stop = np.maximum(own - nearest + 1, first)
        sums.append(rows[n_earlier:].T @ (running.take(stop, axis=0) - running.take(first, axis=0)))
    return np.stack(sums)


def _correlations(data: Trials, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """`(class of lags, later, earlier)`. A constant unit has correlations of 0."""
    values, events, n = data.values, data.events, data.n_columns
    complete = count_seen(values) == values.size
    scale = np.divide(1, np.sqrt(variance), out=np.zeros(n), where=variance > 0)
    all_numbers = row_numbers(data.lengths)
    products = np.zeros((len(_LAGS), n, n))
    counts = np.zeros((len(_LAGS), n, n))
    for first in range(0, len(values), _ROWS_AT_ONCE):
        n_earlier = min(first, _LAGS[-1][1])
        rows = slice(first - n_earlier, first + _ROWS_AT_ONCE)
        seen = is_seen(values[rows]).astype(np.float32)
        standardised = seen * ((events[rows] - mean.astype(np.float32)) * scale.astype(np.float32))
        products += _pair_sums(standardised, all_numbers[rows], n_earlier)
        # Without gaps, every pair has the same count.
        counts += _pair_sums(seen[:, :1] if complete else seen, all_numbers[rows], n_earlier)
    return products / np.maximum(counts, 1)


def _short_intervals(is_up: np.ndarray, layout: Layout) -> np.ndarray:
    """`(unit, length)`: the share of a unit's intervals within trials that are no longer than each length."""
    shares = []
    for column in is_up.T:
        rows = np.flatnonzero(column)
        intervals = np.diff(rows)[np.diff(np.searchsorted(layout.starts, rows, "right")) == 0]
        counts = np.bincount(np.minimum(intervals, _INTERVALS[-1] + 1), minlength=_INTERVALS[-1] + 1)
        shares.append(np.cumsum(counts)[_INTERVALS] / max(len(intervals), 1))
    return np.array(shares)


def statistics(data: Trials) -> dict[str, np.ndarray]:
    """Each mean is over the entries, or pairs of entries, that were seen."""
    n, mean = data.n_columns, data.mean_events
    is_up = data.values == 1
    if data.counts is None:
        variance = mean * (1 - mean)
        n_active = np.bincount(np.count_nonzero(is_up, axis=1), minlength=n + 1)
        last = {"active_together": np.cumsum(n_active[::-1])[-2::-1] / data.n_rows}
    else:
        squares = np.einsum("tu,tu->u", data.counts, data.counts, dtype=np.float64) / count_seen(data.values, axis=0)
        variance = (squares - mean**2).clip(0)
        last = {"fano_factor": variance / mean.clip(1e-300)}
    correlations = _correlations(data, mean, variance)
    return {
        "rate": mean,
        "equal_time": correlations[0][np.triu_indices(n, 1)],
        "delayed": correlations[1].ravel(),
        "correlograms": correlations[2:].ravel(),
        "intervals": _short_intervals(is_up, data).ravel(),
        **last,
    }
