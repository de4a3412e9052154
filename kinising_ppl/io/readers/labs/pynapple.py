"""pynapple's objects, and the .npz file of a `TsGroup`. Times are seconds, and time outside the support is a gap."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import unique_names
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.containers.variable import Variable, Variables
from kinising_ppl.io.readers.quality import keep_by_columns
from kinising_ppl.io.readers.tables.frames import table_of_frame
from kinising_ppl.io.readers.tables.spikes_or_spins import read_table
from kinising_ppl.io.spikes import Found, SpikeTrains, join_trains

Series: TypeAlias = Any  # one of pynapple's, which is not a dependency


def is_pynapple(source: object) -> bool:
    return any(kind.__module__.startswith("pynapple.") for kind in type(source).__mro__)


def _within(spikes: SpikeTrains, support: np.ndarray) -> SpikeTrains:
    """A support that was never set runs from the first spike to the last. It says nothing against their own bins."""
    spikes.tables = {"time_support": support}
    if len(support) and len(spikes.times):
        spikes.span = (support[0, 0], support[-1, 1])
        before = -np.inf if support[0, 0] == spikes.times.min() else support[0, 0]
        after = np.inf if support[-1, 1] == spikes.times.max() else support[-1, 1]
        edges = np.concatenate([[-np.inf, before], support.ravel()[1:-1], [after, np.inf]]).reshape(-1, 2)
        spikes.invalid = edges[edges[:, 0] < edges[:, 1]]
    return spikes


def read_units(units: Mapping[object, Series], reading: Reading) -> SpikeTrains:
    """A dict of `Ts`, each with a support of its own."""
    spikes = SpikeTrains(unique_names(units), *join_trains(unit.times() for unit in units.values()), 1.0)
    reading.note(f"Took the {len(spikes.names)} units from pynapple. Times are in seconds.")
    supports = {
        position: np.asarray(unit.time_support.values) for position, unit in enumerate(units.values()) if len(unit)
    }
    if supports and all(np.array_equal(support, next(iter(supports.values()))) for support in supports.values()):
        return _within(spikes, next(iter(supports.values())))
    for position, unit in enumerate(units.values()):
        if len(unit) > 1 and supports[position].tolist() != [[unit.times()[0], unit.times()[-1]]]:
            spikes.observed[position] = supports[position]
    return spikes


def _read_binned(series: Series, reading: Reading) -> Found:
    """Counts, as `count` gives them. Their times are the bins' centres, and each epoch is a trial."""
    times = series.times()
    support = np.asarray(series.time_support.values)
    width = np.median(np.diff(times)) if len(times) > 1 else 0.0
    is_centred = len(times) > 1 and np.isclose(times[0] - support[0, 0], width / 2)
    frame = pd.DataFrame(
        np.asarray(series.values).reshape(len(times), -1),
        columns=[str(name) for name in getattr(series, "columns", ["0"])],
    )
    frame.insert(0, "time (s)", times - width / 2 if is_centred else times)
    if len(support) > 1:
        frame.insert(0, "trial", np.searchsorted(support[:, 0], times, "right"))
    reading.options["layout"] = "spins"
    return read_table(table_of_frame(frame, reading), reading)


def read_object(source: Series, reading: Reading) -> Found:
    """A `TsGroup`, a `Ts`, or a `Tsd` or `TsdFrame` of counts. A group's column `name` names its units."""
    if type(source).__name__ == "NWBFile":
        raise InputError("This is a whole NWB file. Pass its path, or its units, as in data['units'].")
    if hasattr(source, "keys"):
        metadata = pd.DataFrame(source.metadata)
        keys = list(source.keys())
        names = (
            metadata["name"].tolist()
            if "name" in metadata and metadata["name"].dropna().nunique() == len(keys)
            else keys
        )
        spikes = read_units({name: source[key] for name, key in zip(names, keys, strict=True)}, reading)
        spikes.observed = {}
        columns = {str(name): metadata[name].tolist() for name in metadata}
        return keep_by_columns(_within(spikes, np.asarray(source.time_support.values)), dict(columns), reading)
    return _read_binned(source, reading) if hasattr(source, "values") else read_units({0: source}, reading)


def recognises(variable: Variable, variables: Variables) -> bool:
    """The file that `TsGroup.save` writes."""
    return (
        variable.name == "t"
        and {"type", "index", "start", "end"} <= set(variables)
        and variables["type"].texts() == ["TsGroup"]
    )


def read(variable: Variable, variables: Variables, reading: Reading) -> SpikeTrains:
    index = variables["index"].value
    keys = np.unique(variables["keys"].value if "keys" in variables else index)
    reading.note(f"This is a TsGroup of {len(keys)} units, in seconds. Its metadata is pickled, and was not read.")
    spikes = SpikeTrains(unique_names(keys.astype(np.int64)), np.searchsorted(keys, index), variable.value, 1.0)
    return _within(spikes, np.column_stack([variables["start"].value, variables["end"].value]))
