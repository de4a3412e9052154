"""How often one unit fires at each short lag after another."""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.data.encoding import count_seen, is_seen
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.threads import thread_map

_BIN = 0.001  # seconds
REACH = 0.05
_COARSEST_CLOCK = 0.002
_SAME_TIME = 1e-7


class Correlograms(NamedTuple):
    """`counts[source, target, k]` is the number of the target's spikes about `lags[k]` seconds after the source's."""

    counts: np.ndarray
    lags: np.ndarray
    n_spikes: np.ndarray

    @property
    def width(self) -> float:
        """That of a bin, in seconds."""
        return float(self.lags[len(self.lags) // 2 + 1])


class Spikes(NamedTuple):
    """For each spike: its time with all trials end to end, its unit, row and trial, and its time on the clock."""

    times: np.ndarray
    units: np.ndarray
    rows: np.ndarray
    trials: np.ndarray
    clock: np.ndarray


def spikes_in_order(recording: Recording, reach: float) -> Spikes:
    """Trials are laid too far apart for any pair within `reach` to span two."""
    assert recording.bin_width is not None
    if recording.spike_times is None or recording.spike_rows is None or recording.spike_units is None:
        rows, units = np.nonzero(recording.values == 1)
        within_bins = np.zeros(len(rows))
    else:
        rows, units = recording.spike_rows, recording.spike_units
        within_bins = recording.spike_times - recording.row_times[rows]
    trials = np.searchsorted(recording.starts, rows, side="right")
    times = rows * recording.bin_width + within_bins + trials * (2 * reach + recording.bin_width)
    order = np.argsort(times, kind="stable")
    clock = recording.row_times[rows] + within_bins
    return Spikes(times[order], units[order].astype(np.int64), rows[order], trials[order] - 1, clock[order])


def _tick(recording: Recording) -> float:
    """The step of the clock on which the spikes lie, or 0 if none shows."""
    assert recording.bin_width is not None
    if recording.spike_times is None or recording.spike_rows is None:
        return recording.bin_width
    trials = np.searchsorted(recording.starts, recording.spike_rows, side="right")
    order = np.lexsort((recording.spike_times, trials))
    intervals = np.diff(recording.spike_times[order])[np.diff(trials[order]) == 0]
    intervals = np.sort(intervals[intervals > _SAME_TIME])
    if len(intervals) < 20:
        return 0.0
    tick = float(intervals[intervals < 1.5 * intervals[0]].mean())
    in_ticks = intervals[: len(intervals) // 2] / tick
    return tick if np.abs(in_ticks - in_ticks.round()).max() < 0.1 else 0.0


def refusal(recording: Recording) -> str | None:
    """Why the recording has no correlograms, or None."""
    if recording.bin_width is None:
        return "It has no times. Read it from spike times, or pass bin_width= if its bins are 2 ms or less."
    if (tick := _tick(recording)) > _COARSEST_CLOCK * (1 + 1e-6):
        return f"Its spikes are known only to {1000 * tick:.3g} ms. Read it from spike times that are good to 2 ms."
    return None


@compiled()
def _count_around(sources: np.ndarray, times: np.ndarray, units: np.ndarray, width: float, counts: np.ndarray) -> None:
    """Add the spikes around each of some spikes to the counts of its unit."""
    middle = counts.shape[2] // 2
    for source in sources:
        of_the_source, reach = counts[units[source]], (middle + 1) * width
        first, stop = source, source
        while first > 0 and times[first - 1] > times[source] - reach:
            first -= 1
        while stop < len(times) and times[stop] < times[source] + reach:
            stop += 1
        for target in range(first, stop):
            lag = (times[target] - times[source]) / width
            k = middle + int(np.floor(lag + 0.5 - 1e-4))  # lags on an edge all go one way, whatever the rounding
            if 0 <= k < counts.shape[2] and target != source:
                of_the_source[units[target], k] += 1


def count_pairs(times: np.ndarray, units: np.ndarray, width: float, counts: np.ndarray) -> None:
    """Add each pair of spikes, whose times are in order, to `(source, target, lag)` counts.

    It takes one source at a time, whose counts then stay in the cache.
    """
    of_units = np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])
    list(thread_map(lambda sources: _count_around(sources, times, units, width, counts), of_units))


def correlograms(recording: Recording, reach: float = REACH) -> Correlograms:
    """Of all ordered pairs, within `reach` seconds. A bin is near 1 ms, and a whole number of the clock's ticks."""
    if reason := refusal(recording):
        raise InputError(f"This recording is too coarse to show a synapse's latency. {reason}")
    tick = _tick(recording)
    width = tick * max(1, round(_BIN / tick)) if tick else _BIN
    middle = round(reach / width)
    n = recording.n_units
    require_memory(4.0 * n * n * (2 * middle + 1), f"The correlograms of {n} units", "Select fewer units.")
    counts = np.zeros((n, n, 2 * middle + 1), dtype=np.int32)
    times, units = spikes_in_order(recording, reach)[:2]
    count_pairs(times, units, width, counts)
    return Correlograms(counts, width * np.arange(-middle, middle + 1), np.bincount(units, minlength=n))


def spikes_while_seen(recording: Recording) -> np.ndarray:
    """`(source, target)`: the source's spikes in the bins in which the target was seen."""
    rows, units = recording.spike_rows, recording.spike_units
    if rows is None or units is None:
        rows, units = np.nonzero(recording.values == 1)
    n = recording.n_units
    counts = np.tile(np.bincount(units, minlength=n)[:, None], n)
    for target in np.flatnonzero(count_seen(recording.values, axis=0) < len(recording.values)):
        counts[:, target] = np.bincount(units[is_seen(recording.values[rows, target])], minlength=n)
    return counts
