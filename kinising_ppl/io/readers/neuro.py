"""NWB files and pynapple's objects, whose times are seconds by definition."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from kinising_ppl.core.checks import optional_module, unique_names
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading
from kinising_ppl.io.spikes import SpikeTrains, join_trains


def read_nwb(path: Path, reading: Reading) -> SpikeTrains:
    """The units table, with `obs_intervals` and `invalid_times` as gaps."""
    pynwb = optional_module("pynwb", "neuro")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pynwb warns of faults in parts of the file that are not read here
        with pynwb.NWBHDF5IO(str(path), "r") as source:
            file = source.read()
            table = file.units
            if table is None or "spike_times" not in table.colnames:
                raise InputError(f"{path.name} has no units table with spike times. Sort its spikes first.")
            ids = list(table.id[:])
            rows = range(len(table))
            units, times = join_trains(table["spike_times"][row] for row in rows)
            spikes = SpikeTrains(unique_names(ids if len(set(ids)) == len(ids) else rows), units, times, 1.0)
            if "obs_intervals" in table.colnames:
                spikes.observed = {row: np.reshape(table["obs_intervals"][row], (-1, 2)) for row in rows}
            for name, intervals in file.intervals.items():
                spikes.tables[name] = np.column_stack([intervals["start_time"][:], intervals["stop_time"][:]])
    spikes.invalid = spikes.tables.pop("invalid_times", None)
    naming = "their ids" if len(set(ids)) == len(ids) else "position, as their ids repeat"
    reading.note(f"Took all {len(ids)} units of the units table, named by {naming}. Times are in seconds.")
    return spikes


def read_group(group: Any, reading: Reading) -> SpikeTrains:
    """A pynapple `TsGroup`. The time between the epochs of its support is a gap."""
    keys = list(group.keys())
    support = np.asarray(group.time_support.values)
    spikes = SpikeTrains(
        unique_names(keys), *join_trains(group[key].times() for key in keys), 1.0, tables={"time_support": support}
    )
    spikes.invalid = np.column_stack([support[:-1, 1], support[1:, 0]])
    reading.note(f"Took all {len(keys)} units of the TsGroup. Times are in seconds.")
    return spikes
