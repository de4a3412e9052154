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
from kinising_ppl.io.readers.quality import keep_by_columns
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


def _named(trains: Sequence[NeoObject], groups: Mapping[int, str]) -> dict[object, NeoObject]:
    """By the first kind of name that tells all apart. `groups` has the name of each train's group, by its id."""
    for names in (
        [train.name for train in trains],
        [groups.get(id(train)) for train in trains],
        [train.annotations.get("cluster_id") for train in trains],
    ):
        if None not in names and "" not in names and len(set(names)) == len(names):
            return dict(zip(names, trains, strict=True))
    return dict(enumerate(trains))


def _groups(segment: NeoObject) -> dict[int, str]:
    """Those of a block tie one unit's trains together across its segments."""
    groups = [each for group in getattr(segment.block, "groups", ()) for each in group.walk()]
    of_one_unit = [
        group for group in groups if len({id(t.segment) for t in group.spiketrains}) == len(group.spiketrains)
    ]
    return {id(train): group.name or str(k) for k, group in enumerate(of_one_unit) for train in group.spiketrains}


def _joined(trains: Sequence[NeoObject]) -> tuple[np.ndarray, np.ndarray, float]:
    """Each spike's train, its time, and the ticks in a second. The times keep their type, and so their precision."""
    scales = {float(in_seconds(train.units)) for train in trains}
    if len(scales) == 1:
        return *join_trains(train.magnitude for train in trains), 1 / scales.pop()
    return *join_trains(map(in_seconds, trains)), 1.0


def _accepted(spikes: SpikeTrains, trains: Sequence[NeoObject], reading: Reading) -> SpikeTrains:
    names = {name for train in trains for name in train.annotations}
    return keep_by_columns(spikes, {name: [t.annotations.get(name, "") for t in trains] for name in names}, reading)


def read_trains(trains: Mapping[object, NeoObject], reading: Reading) -> SpikeTrains:
    """Spike trains on one clock."""
    loaded = [_loaded(train) for train in trains.values()]
    spikes = SpikeTrains(unique_names(trains), *_joined(loaded))
    reading.note(f"Took {len(loaded)} spike trains from Neo, in their own units of time.")
    bounds = np.array([_bounds(train) for train in loaded])
    for position, train in enumerate(loaded):
        # Some of Neo's readers know no bounds, and give the last spike as the stop, and perhaps the first as the start.
        is_a_spike = np.isin(bounds[position], in_seconds(train))
        spikes.observed[position] = np.where(is_a_spike & is_a_spike[1], [-np.inf, np.inf], bounds[position])[None]
    if len(loaded):
        reading.note(
            f"Neo's trains span start={bounds.min():.12g}, stop={bounds.max():.12g}. Pass those to keep all of it."
        )
    return _accepted(spikes, loaded, reading)


def _read_segments(segments: Sequence[NeoObject], reading: Reading) -> SpikeTrains:
    groups = _groups(segments[0]) if segments else {}
    trials = [{key: _loaded(t) for key, t in _named(list(each.spiketrains), groups).items()} for each in segments]
    if len(trials) == 1:
        return read_trains(trials[0], reading)
    if not trials or not trials[0] or any(set(trial) != set(trials[0]) for trial in trials):
        raise InputError("The segments must all hold spike trains of the same units. Pass one segment at a time.")
    names = list(trials[0])
    positions, times, ticks = _joined([trial[name] for trial in trials for name in names])
    trial_of_spike, units = np.divmod(positions, len(names))
    bounds = np.array([[_bounds(train) for train in trial.values()] for trial in trials])
    shared = np.column_stack([bounds[..., 0].max(1), bounds[..., 1].min(1)])
    reading.note(f"Each of Neo's {len(trials)} segments is a trial, over the time that all its spike trains cover.")
    spikes = SpikeTrains(unique_names(names), units, times, ticks, trial_of_spike, len(trials), shared)
    return _accepted(spikes, list(trials[0].values()), reading)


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
    return read_trains(_named(items, {}), reading)


def recognises(path: Path) -> bool:
    return path.suffix.lower() in _READERS


def read(path: Path, reading: Reading) -> SpikeTrains:
    reader = getattr(optional_module("neo.io", "neuro"), _READERS[path.suffix.lower()])
    return read_object(reader(str(path)).read(lazy=True), reading)  # lazily, so that no continuous signal is loaded
