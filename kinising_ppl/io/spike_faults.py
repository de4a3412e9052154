"""Signs in the spike times that a recording is not what it seems."""

import numpy as np
from scipy.stats import binom

from kinising_ppl.core.data.recording import Recording

_TOGETHER = 0.0005  # seconds: less than any synapse takes
_AROUND = 0.01  # the pairs within this say how many to expect, whatever the slower correlations
_TIMES_CHANCE = 3
_FALSE_ALARMS = 0.001  # for a whole recording
_MOST_STRAYS = 3  # at each end
_FEWEST_SPIKES = 100
_MOST_UNITS = 3000


def units_with_strays(recording: Recording) -> set[int]:
    """The units of a few first or last spikes, if those lie apart from the rest by more than half of its span."""
    times, units = recording.spike_times, recording.spike_units
    if times is None or units is None or recording.n_trials > 1 or len(times) < _FEWEST_SPIKES:
        return set()
    first, last = np.partition(times, [_MOST_STRAYS, -_MOST_STRAYS - 1])[[_MOST_STRAYS, -_MOST_STRAYS - 1]]
    margin = (last - first) / 2
    return set(units[(times < first - margin) | (times > last + margin)].tolist())


def fire_together(recording: Recording) -> np.ndarray | None:
    """`(unit, unit)`: true where spikes coincide far above chance, as when one neuron was sorted twice."""
    n = recording.n_units
    rows, units = recording.spike_rows, recording.spike_units
    if recording.spike_times is None or rows is None or units is None or n > _MOST_UNITS:
        return None
    # Trials may share a clock, so they are laid end to end.
    times = rows * (recording.bin_width or 0) + (recording.spike_times - recording.row_times[rows])
    order = np.argsort(times)
    times = times[order]
    units = units[order].astype(np.int64)
    intervals = np.diff(times)
    if not ((intervals > 1e-7) & (intervals < _TOGETHER)).any():  # the clock is too coarse to tell
        return None
    together = np.zeros(n * n)
    around = np.zeros(n * n)
    firsts = np.arange(len(times))
    for distance in range(1, len(times)):
        firsts = firsts[firsts + distance < len(times)]
        firsts = firsts[times[firsts + distance] - times[firsts] <= _AROUND]
        if not len(firsts):
            break
        pairs = units[firsts] * n + units[firsts + distance]
        is_together = times[firsts + distance] - times[firsts] <= _TOGETHER
        together += np.bincount(pairs[is_together], minlength=n * n)
        around += np.bincount(pairs[~is_together], minlength=n * n)
    together, around = (counts.reshape(n, n) + counts.reshape(n, n).T for counts in (together, around))
    by_chance = _TOGETHER / _AROUND  # the share of the pairs that would be together
    n_pairs = together + around
    is_sure = binom.sf(together - 1, n_pairs, by_chance) < _FALSE_ALARMS / n**2
    is_far_above = is_sure & (together > _TIMES_CHANCE * by_chance * n_pairs)
    return is_far_above & ~np.eye(n, dtype=bool)
