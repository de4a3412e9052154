"""`read_recording`: from a file or an object in memory to a `Recording`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Inputs
from kinising_ppl.core.files import PathLike
from kinising_ppl.io.binning import bin_spikes
from kinising_ppl.io.clock import in_seconds
from kinising_ppl.io.coding import is_coded
from kinising_ppl.io.missing import Missing, codes_of
from kinising_ppl.io.non_units import only_units
from kinising_ppl.io.number_files import read_inputs
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.formats import read_source
from kinising_ppl.io.restarts import in_order
from kinising_ppl.io.spikes import SpikeTrains


def read_recording(
    source: PathLike | pd.DataFrame | Mapping[object, object] | object,
    *,
    bin_width: float | None = None,
    trials: str | Numbers | None = None,
    inputs: Inputs | PathLike | None = None,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    labels: str | Sequence[str] | None = None,
    layout: str | None = None,
    time_column: str | int | bool | None = None,
    unit_column: str | int | Sequence[str | int] | None = None,
    trial_column: str | int | Sequence[str | int] | None = None,
    value_column: str | int | None = None,
    ignore_columns: str | int | Sequence[str | int] | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    empty_rows: str | None = None,
    encoding: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    threshold: float | None = None,
    coding: Mapping[float, int | None] | str | None = None,
    missing: Missing = None,
    restarts: str | None = None,
) -> Recording:
    """Read spins or spike times, in time linear in their number. The result's `notes` say what was decided.

    Nothing that could tell units or trials apart is left out in silence. Where the source is ambiguous, the error names
    the option to pass. An option that does not apply is refused. A recording made from spike times keeps them.

    Args:
        source: a table (CSV, TSV, text, xlsx); `.npy`, `.npz`, `.mat`, HDF5 or `.nwb`; the files or the folder of
            Kilosort, Phy, ALF, Neurosuite, NEST, MountainSort or SpikeInterface; a folder with a file for each unit; a
            saved recording; a DataFrame, an array or a dict of spike times; or an object of Neo or pynapple.
        bin_width: in seconds. Spike times need it; for binned data it only sets the times.
        trials: for spike times, `(start, stop)` pairs in seconds, or the name of an NWB interval table.
        inputs: a stimulus with one row for each bin, or the path of a file of such numbers.
        variable: the array of an `.npz`, `.mat` or HDF5 file, the sheet of a workbook, or an NWB table of units. A
            pattern such as `"unit*"` takes each array, or each file of a folder, that it matches as one unit, and
            so do names with commas.
        axes: the order of a binned array's axes, such as `"trial,unit,time"`, or `"trial,time"` for one unit.
        time_unit: `"s"`, `"ms"`, `"us"`, `"ns"`, `"min"` or `"h"`.
        sample_rate: in Hz, if times count samples.
        labels: the sorter's or the curator's labels to keep, such as `"good"`. By default all but noise;
            `"all"` keeps every train.
        layout: `"spins"` or `"spikes"`: whether a row is a bin or a spike. Or `"columns"` or `"rows"`, if each of
            those holds one unit's spike times.
        time_column: its name or position. False ignores it and takes the rows as consecutive bins.
        unit_column: its name or position in a list of spikes, or several that name a unit together. False says that
            all spikes are one unit's.
        trial_column: its name or position, or several. False ignores it.
        value_column: that of the states, in a long table with a row for each unit at each time.
        ignore_columns: those that do not matter, by name or position.
        header: whether a first row of numbers is a header.
        decimal: `"."` or `","`.
        empty_rows: `"gap"` or `"skip"`, for rows of empty cells in a table of spins without times.
        encoding: of a text file that is not UTF-8 or Windows-1252, and has no byte-order mark.
        start: for spike times, when the first bin starts, in seconds. By default it is the first spike's bin.
        stop: when the last bin ends.
        threshold: for amplitudes in bins, such as deconvolved calcium. A value above it is +1.
        coding: for codes in bins, the state of each: `{2: 1, 0: 0, 9: None}` or `"2=1,0=0,9=gap"`.
        missing: one or more codes that mean a gap, such as 9999, or that stand among spike times for no spike.
        restarts: for a file in which a unit's times go back: `"trials"` if the clock starts again there, or `"sort"`.

    Examples:
        >>> recording = kp.read_recording({"a": [0.01, 0.05], "b": [0.02]}, bin_width=0.02)
        >>> recording.spins.tolist()
        [[1.0, -1.0], [-1.0, 1.0], [1.0, -1.0]]
    """
    reading = Reading({name: value for name, value in locals().items() if name not in ("source", "inputs")})
    if bin_width is not None:
        reading.options["bin_width"] = in_seconds(bin_width)
    if is_coded(reading) and layout is None:
        reading.options["layout"] = "spins"
        reading.get("layout")
    found = read_source(source, reading)
    if isinstance(found, SpikeTrains):
        if len(codes := codes_of(reading)[1]):
            found = found.at(~np.isin(found.times, codes))
        if not isinstance(source, Mapping):
            found = only_units(found, reading)
        if isinstance(source, str | os.PathLike):
            found = in_order(found, reading)
    recording = bin_spikes(found, reading) if isinstance(found, SpikeTrains) else found
    if recording.bin_width is not None and recording.bin_width == bin_width:
        reading.get("bin_width")
    if not isinstance(found, SpikeTrains) and time_unit is not None and "time_unit" not in reading.used:
        reading.get("time_unit")
        reading.note("The data is in bins and has no times, so time_unit= has no effect.", loud=True)
    reading.refuse_unused()
    if isinstance(inputs, str | os.PathLike):
        inputs = read_inputs(inputs, recording, reading)
    return Recording(recording, inputs=inputs, notes=reading.notes)
