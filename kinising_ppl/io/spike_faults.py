"""Signs in the spike times that a recording is not what it seems."""

from collections.abc import Sequence

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.spike_times import suspects

_MOST_STRAYS = 3  # at each end
_FEWEST_SPIKES = 100
_OF_TWINS = {
    suspects.SHARED_SPIKES: "fires within 0.5 ms of",
    suspects.SHARED_REFRACTORINESS: "shares its refractory period with",
}


def units_with_strays(recording: Recording) -> set[int]:
    """The units of a few first or last spikes, if those lie apart from the rest by more than half of its span."""
    times, units = recording.spike_times, recording.spike_units
    if times is None or units is None or recording.n_trials > 1 or len(times) < _FEWEST_SPIKES:
        return set()
    first, last = np.partition(times, [_MOST_STRAYS, -_MOST_STRAYS - 1])[[_MOST_STRAYS, -_MOST_STRAYS - 1]]
    margin = (last - first) / 2
    return set(units[(times < first - margin) | (times > last + margin)].tolist())


def sorting_flags(recording: Recording, names: Sequence[str]) -> list[list[str]]:
    """For each unit, the signs that it counts spikes twice, or that one neuron was sorted into it and another."""
    flags: list[list[str]] = [[] for _ in names]
    if (counted := suspects.near_zero(recording)) is None:
        return flags
    for unit in np.flatnonzero(suspects.of_units(counted)[suspects.DOUBLE_COUNTS]):
        flags[unit].append(suspects.DOUBLE_COUNTS)
    pairs = suspects.of_pairs(counted)
    for sign, words in _OF_TWINS.items():
        for unit in np.flatnonzero(pairs[sign].any(1)):
            flags[unit].append(f"{words} {listing(np.array(names)[pairs[sign][unit]], 3)}")
    return flags
