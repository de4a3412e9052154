"""Units that cannot be told apart, or that tell nothing."""

import hashlib
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Trials

MANY_MERGED = 0.05  # the share of the spikes


class UnitCounts(NamedTuple):
    """For each column: its name, its +1, -1 and unseen entries, and the first column that it repeats, or -1."""

    names: tuple[str, ...]
    up: np.ndarray
    down: np.ndarray
    gaps: np.ndarray
    copy_of: np.ndarray

    @property
    def constant(self) -> np.ndarray:
        """Seen, but with one value only."""
        return (self.up == 0) != (self.down == 0)


def count_units(trials: Trials) -> UnitCounts:
    """Survey the columns."""
    values = trials.values
    entries = values if trials.counts is None else trials.counts
    n = trials.values.shape[1]
    up = np.count_nonzero(values == 1, axis=0)
    down = np.count_nonzero(values == -1, axis=0)
    copy_of = np.full(n, -1)
    alike = defaultdict(list)
    for column in np.flatnonzero((up > 0) & (down > 0)):
        alike[up[column], down[column]].append(column)
    for columns in (group for group in alike.values() if len(group) > 1):
        firsts: dict[bytes, int] = {}
        for column in columns:
            first = firsts.setdefault(hashlib.sha256(entries[:, column].tobytes()).digest(), int(column))
            copy_of[column] = -1 if first == column else first
    return UnitCounts(trials.names or tuple(map(str, range(n))), up, down, len(values) - up - down, copy_of)


def on_merged_spikes(recording: Recording) -> list[str]:
    """A sentence if many spikes are lost when a bin is taken as one spin."""
    n_spikes = int(recording.n_spikes.sum())
    n_merged = n_spikes - np.count_nonzero(recording.values == 1)
    if n_merged <= MANY_MERGED * n_spikes:
        return []
    return [
        f"Of {n_spikes:,} spikes, {n_merged / n_spikes:.0%} shared a bin with an earlier one of their unit, and spins "
        "lose those. Keep them with emission='negative_binomial' or 'poisson' (--emission), or use narrower bins."
    ]
