"""The .npz file of a SpikeInterface sorting: for each segment, the sample and the unit of each spike."""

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
    names = unique_names(variables["unit_ids"].texts())
    return SpikeTrains(names, units, times, rate, trials if len(segments) > 1 else None, len(segments))
