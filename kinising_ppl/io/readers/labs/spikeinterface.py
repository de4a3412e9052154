"""A SpikeInterface sorting, as an .npz file or a folder: the segment, the sample and the unit of each spike."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import unique_names
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import sample_rate_of
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.containers.variable import Variable, Variables
from kinising_ppl.io.spikes import SpikeTrains, join_trains


def recognises(variable: Variable, variables: Variables) -> bool:
    return variable.name == "spike_indexes_seg0" and {"unit_ids", "sampling_frequency", "num_segment"} <= set(variables)


def read(_variable: Variable, variables: Variables, reading: Reading) -> SpikeTrains:
    """Each segment is a trial."""
    segments = range(variables["num_segment"].value.item())
    trials, times = join_trains(variables[f"spike_indexes_seg{k}"].value for k in segments)
    labels = np.concatenate([variables[f"spike_labels_seg{k}"].value for k in segments])
    units = pd.Index(variables["unit_ids"].value).get_indexer(labels)
    if len(units) != len(times) or (units < 0).any():
        raise InputError("Each spike of this SpikeInterface sorting must have a label that is among its unit_ids.")
    rate = sample_rate_of(str(variables["sampling_frequency"].value.item()), "sampling_frequency", reading)
    return _in_segments(
        SpikeTrains(unique_names(variables["unit_ids"].texts()), units, times, rate, trials, len(segments))
    )


def _in_segments(spikes: SpikeTrains) -> SpikeTrains:
    return replace(spikes, trials_end_apart=True) if spikes.n_trials > 1 else replace(spikes, trials=None)


def _settings_of(path: Path) -> Path:
    return (path.parent if path.name == "spikes.npy" else path) / "numpysorting_info.json"


def recognises_folder(path: Path) -> bool:
    return _settings_of(path).is_file()


def read_folder(path: Path, reading: Reading) -> SpikeTrains:
    """What `sorting.save` writes. A spike gives its unit's position, and not its name."""
    settings = json.loads(_settings_of(path).read_bytes())
    spikes = np.load(_settings_of(path).with_name("spikes.npy"), allow_pickle=False)
    names, units, trials = unique_names(settings["unit_ids"]), spikes["unit_index"], spikes["segment_index"]
    if not (np.isin(units, range(len(names))).all() and np.isin(trials, range(settings["num_segments"])).all()):
        raise InputError("Each spike of this SpikeInterface sorting must have one of its units and segments.")
    rate = sample_rate_of(str(settings["sampling_frequency"]), "sampling_frequency", reading)
    return _in_segments(SpikeTrains(names, units, spikes["sample_index"], rate, trials, settings["num_segments"]))
