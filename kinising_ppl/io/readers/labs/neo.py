"""Neo's objects with their units, and the files of recording systems that Neo reads.

A segment's spike trains are units, and a block's segments are trials. Time outside a train's own start and stop is a
gap.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from kinising_ppl.core.checks import optional_module, unique_names
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import in_seconds
from kinising_ppl.io.options import Reading
from kinising_ppl.io.spikes import SpikeTrains, join_trains

NeoObject: TypeAlias = Any  # Neo is optional, and has no types

# Neo would choose a reader by itself, but some of its readers unpickle.
_READERS = {".nex": "NeuroExplorerIO", ".plx": "PlexonIO", ".nev": "BlackrockIO", ".smr": "Spike2IO"}


def is_neo(source: object) -> bool:
    return any(kind.__module__.startswith("neo.") for kind in type(source).__mro__)


def _loaded(train: NeoObject) -> NeoObject:
    return train.load() if hasattr(train, "load") else train


def _bounds(train: NeoObject) -> np.ndarray:
    return np.array([in_seconds(train.t_start), in_seconds(train.t_stop)], dtype=float)


def _named(trains: Sequence[NeoObject]) -> dict[object, NeoObject]:
    names = [train.name for train in trains]
    are_distinct = all(names) and len(set(names)) == len(names)
    return dict(zip(names if are_distinct else range(len(trains)), trains, strict=True))


def read_trains(trains: Mapping[object, NeoObject], reading: Reading) -> SpikeTrains:
    """Spike trains on one clock."""
    loaded = [_loaded(train) for train in trains.values()]
    seconds = [np.asarray(in_seconds(train)) for train in loaded]
    spikes = SpikeTrains(unique_names(trains), *join_trains(seconds), 1.0)
    reading.note(f"Took {len(loaded)} spike trains from Neo, in their own units of time.")
    for position, (train, times) in enumerate(zip(loaded, seconds, strict=True)):
        start, stop = _bounds(train)
        # Some of Neo's readers know no bounds, and give the first spike and the last.
        bounds = [-np.inf if start in times else start, np.inf if stop in times else stop]
        spikes.observed[position] = np.array([bounds])
    return spikes


def _read_segments(segments: Sequence[NeoObject], reading: Reading) -> SpikeTrains:
    trials = [_named([_loaded(train) for train in segment.spiketrains]) for segment in segments]
    if len(trials) == 1:
        return read_trains(trials[0], reading)
    if not trials or not trials[0] or any(set(trial) != set(trials[0]) for trial in trials):
        raise InputError("The segments must all hold spike trains of the same units. Pass one segment at a time.")
    names = list(trials[0])
    positions, times = join_trains(in_seconds(trial[name]) for trial in trials for name in names)
    trial_of_spike, units = np.divmod(positions, len(names))
    bounds = np.array([[_bounds(train) for train in trial.values()] for trial in trials])
    shared = np.column_stack([bounds[..., 0].max(1), bounds[..., 1].min(1)])
    reading.note(f"Each of Neo's {len(trials)} segments is a trial, over the time that all its spike trains cover.")
    return SpikeTrains(
        unique_names(names), units, times, 1.0, trials=trial_of_spike, n_trials=len(trials), trial_bounds=shared
    )


def read_object(source: NeoObject, reading: Reading) -> SpikeTrains:
    """A block, a segment, a spike train, or a list of one of those."""
    is_list = isinstance(source, list | tuple) or type(source).__name__ in ("SpikeTrainList", "ObjectList")
    items = list(source) if is_list else [source]
    if items and all(hasattr(item, "segments") for item in items):
        if len(items) > 1:
            raise InputError(f"These are {len(items)} blocks, which may be different recordings. Pass one of them.")
        items = list(items[0].segments)
    if all(hasattr(item, "spiketrains") for item in items):
        return _read_segments(items, reading)
    if not all(type(item).__name__.startswith("SpikeTrain") for item in items):
        raise InputError(f"Expected Neo's spike trains, segments or a block, but got {type(items[0]).__name__}.")
    return read_trains(_named(items), reading)


def recognises(path: Path) -> bool:
    return path.suffix.lower() in _READERS


def read(path: Path, reading: Reading) -> SpikeTrains:
    reader = getattr(optional_module("neo.io", "neuro"), _READERS[path.suffix.lower()])
    return read_object(reader(str(path)).read(lazy=True), reading)  # lazily, so that no continuous signal is loaded
