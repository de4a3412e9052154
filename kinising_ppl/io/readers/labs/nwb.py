"""Neurodata Without Borders, through pynwb: a table of units, with `obs_intervals` and `invalid_times` as gaps."""

import warnings
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from kinising_ppl.core.checks import listing, optional_module, unique_names
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import format_ticks, slowness
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.quality import keep_by_columns
from kinising_ppl.io.spikes import SpikeTrains

Container: TypeAlias = Any  # one of pynwb's, which is optional and has no types


def recognises(path: Path) -> bool:
    if path.suffix.lower() == ".nwb":
        return True
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with h5py.File(path) as file:
        return "nwb_version" in file.attrs


def _place_of(container: Container) -> str:
    return "" if container.parent is None else f"{_place_of(container.parent)}/{container.name}".lstrip("/")


def _units_table(file: Container, reading: Reading) -> Container:
    """The file's own table, or else the only one under `processing/`, or the one that `variable=` names."""
    tables = {
        _place_of(each): each
        for each in file.objects.values()
        if "spike_times" in (getattr(each, "colnames", None) or ())
    }
    if not tables:
        raise InputError("The file has no units table with spike times. Sort its spikes first.")
    wanted = reading.get("variable")
    if wanted is None and ("units" in tables or len(tables) == 1):
        wanted = "units" if "units" in tables else next(iter(tables))
    name = str(wanted).strip("/").removeprefix("processing/")
    if name not in tables:
        raise InputError(
            f"Say which table of units to read with variable=. They are: {listing(map(repr, sorted(tables)))}."
        )
    if others := sorted(set(tables) - {name}):
        reading.note(f"Read the table {name!r}. variable= can name {listing(map(repr, others))}.")
    return tables[name]


def _ragged(column: Container) -> tuple[np.ndarray, np.ndarray]:
    """All rows of a ragged column at once, and the number of entries in each."""
    return np.asarray(column.target.data[:]), np.diff(np.asarray(column.data[:]).astype(np.int64), prepend=0)


def _names(table: Container, texts: dict[str, list[object]], reading: Reading) -> tuple[str, ...]:
    candidates = {
        "unit_name": texts.get("unit_name", []),
        "their ids": list(table.id[:]),
        "position": list(range(len(table))),
    }
    source, names = next((source, names) for source, names in candidates.items() if len(set(names)) == len(table))
    reading.note(f"The table has {len(table)} units, named by {source}.")
    return unique_names(name.decode() if isinstance(name, bytes) else name for name in names)


def _in_seconds(intervals: np.ndarray, spikes: SpikeTrains, reading: Reading) -> np.ndarray:
    """Where the spikes are not in seconds, the intervals may or may not be. Their reach tells."""
    intervals = intervals.astype(float).reshape(-1, 2)
    if spikes.ticks == 1 or not np.isfinite(intervals).any() or not len(spikes.times):
        return intervals
    halfway = float(spikes.times.max()) / np.sqrt(spikes.ticks)
    if (intervals[np.isfinite(intervals)].max() > halfway) != (spikes.ticks > 1):
        return intervals
    reading.note("Intervals that reach as far as the spike times were taken to be in the same unit.")
    return intervals / spikes.ticks


def read(path: Path, reading: Reading) -> SpikeTrains:
    pynwb = optional_module("pynwb", "neuro")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pynwb warns of faults in parts of the file that are not read here
        with pynwb.NWBHDF5IO(str(path), "r") as source:
            file = source.read()
            table = _units_table(file, reading)
            times, counts = _ragged(table["spike_times"])
            plain = [name for name in table.colnames if type(table[name]).__name__ == "VectorData"]
            columns = {name: list(table[name].data[:]) for name in plain if np.ndim(table[name].data[:1]) == 1}
            names = _names(table, columns, reading)
            observed = _ragged(table["obs_intervals"]) if "obs_intervals" in table.colnames else None
            intervals = {
                name: np.column_stack([each["start_time"][:], each["stop_time"][:]])
                for name, each in file.intervals.items()
            }
    spikes = SpikeTrains(names, np.repeat(np.arange(len(names)), counts), times, format_ticks("s", "NWB", reading))
    if spikes.ticks == 1 and (doubt := slowness(spikes.times, spikes.units)):
        reading.note(
            f"NWB's times should be seconds, but {doubt}. If they are milliseconds, pass time_unit='ms'.", loud=True
        )
    if observed is not None:
        spikes.observed = dict(
            enumerate(np.split(_in_seconds(observed[0], spikes, reading), np.cumsum(observed[1])[:-1]))
        )
    spikes.tables = {name: _in_seconds(rows, spikes, reading) for name, rows in intervals.items()}
    spikes.invalid = spikes.tables.pop("invalid_times", None)
    return keep_by_columns(spikes, dict(columns), reading)
