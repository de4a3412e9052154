"""Trains of times that a file keeps among its units, but that are none: its bounds, waveforms and noise."""

import re

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.io.clock import words_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.spikes import SpikeTrains

_WORDS_FOR_BOUNDS = ({"start", "starts", "begin"}, {"stop", "stops", "end", "ends"})
_WAVEFORMS = re.compile(r"(.+)_(wf|template)")
_BLACKROCKS_NOISE = "#255"
_NOISE = {"noise", "unassigned", "artifact", "artefact"}


def _take_bounds(spikes: SpikeTrains) -> list[int]:
    """Two trains that are named as a start and a stop, and take turns, become intervals."""
    ends = [[k for k, name in enumerate(spikes.names) if words & set(words_of(name))] for words in _WORDS_FOR_BOUNDS]
    if [len(units) for units in ends] != [1, 1] or ends[0] == ends[1]:
        return []
    starts, stops = (np.sort(spikes.times[spikes.units == unit]) / spikes.ticks for (unit,) in ends)
    starts = starts if len(starts) else np.zeros(1)  # a lone zero passes for padding
    if len(starts) != len(stops) or (np.diff(np.column_stack([starts, stops]).ravel()) < 0).any():
        return []
    spikes.extent = starts[0], stops[-1]
    if len(starts) > 1:
        spikes.tables["sweeps"] = np.column_stack([starts, stops])
        spikes.invalid = np.column_stack([stops[:-1], starts[1:]])[stops[:-1] < starts[1:]]
    return ends[0] + ends[1]


def only_units(spikes: SpikeTrains, reading: Reading) -> SpikeTrains:
    """`labels="all"` keeps every train."""
    names = spikes.names
    if reading.options.get("labels") == "all":
        reading.get("labels")
        return spikes
    numbers_from_zero = [name for name in names if name.startswith("-")] == ["-1"] and len(names) > 2
    kinds = {
        "the bounds of the recording": _take_bounds(spikes),
        "the waveforms of other units": [
            k for k, name in enumerate(names) if (twin := _WAVEFORMS.fullmatch(name)) and twin[1] in names
        ],
        "noise or unassigned spikes": [
            k
            for k, name in enumerate(names)
            if name.casefold() in _NOISE or name.endswith(_BLACKROCKS_NOISE) or (numbers_from_zero and name == "-1")
        ],
    }
    keep = np.ones(len(names), dtype=bool)
    for kind, units in kinds.items():
        if 0 < len(units) < keep.sum():
            keep[units] = False
            reading.note(f"Left out {listing(names[k] for k in units)}, as {kind}; labels='all' keeps them.", loud=True)
    return spikes.only(keep)
