"""The control for a continuous recording: keep what is slow, and destroy what is fast (Amarasingham et al., 2012)."""

from __future__ import annotations

import numpy as np

from kinising_ppl.core.checks import positive_number
from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.data.layout import row_numbers
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.core.seeds import resolve_seed, stream

_WINDOW = 0.025  # seconds
_FEWEST_DEFAULT_BINS = 5


@by_family
def jitter_spikes(recording: SpinData, window: float | None = None, *, seed: int | None = None) -> Recording:
    """Shuffle each unit's bins within fixed windows, apart from the other units.

    Each unit keeps its count in each window, so a drive that is slower than the window stays. An edge or a gain that
    survives this and a refit is no evidence of a synapse. Gaps and inputs stay where they are. Spike times move with
    their bins, and are drawn anew within them.

    Args:
        recording: as in `fit`.
        window: in seconds, or in rows for data without a bin width; it is rounded to whole bins. By default it is
            25 ms, or five bins if that is longer.
        seed: fresh by default.

    Examples:
        >>> kp.jitter_spikes([[1], [0], [0], [0]], window=2, seed=0).spins[2:].tolist()
        [[-1.0], [-1.0]]
    """
    data = Recording(recording)
    seed = resolve_seed(seed)
    width = data.bin_width or 1.0
    n_bins = max(_FEWEST_DEFAULT_BINS, round(_WINDOW / width))
    if window is not None:
        n_bins = round(positive_number("window", window) / width)
    if n_bins < 2:
        raise InputError(f"window must span two bins or more, which is {2 * width:g}, but got {window:g}.")
    trials = data._as_stored()
    windows = np.cumsum(row_numbers(trials.lengths) % min(n_bins, trials.n_rows) == 0)
    generator = stream(seed, "jitter")
    origins = np.empty(data.values.shape, dtype=np.int32)  # the row that each entry comes from
    spike_rows = None if data.spike_rows is None else data.spike_rows.copy()
    for unit in range(data.n_units):
        rows = np.flatnonzero(is_seen(data.values[:, unit]))
        destinations = np.arange(trials.n_rows)
        destinations[rows] = rows[np.argsort(windows[rows] + generator.random(len(rows)))]
        origins[destinations, unit] = np.arange(trials.n_rows)
        if spike_rows is not None:
            is_its_spike = data.spike_units == unit
            spike_rows[is_its_spike] = destinations[spike_rows[is_its_spike]]
    note = f"Each unit's bins were shuffled within windows of {n_bins} bins, with seed {seed}."
    jittered = Recording(
        trials.with_entries(lambda entries: np.take_along_axis(entries, origins, 0)), notes=(*data.notes, note)
    )
    if spike_rows is None or data.spike_units is None:
        return jittered
    times = data.row_times[spike_rows] + width * generator.random(len(spike_rows))
    return jittered._with_spikes(times, data.spike_units, spike_rows)
