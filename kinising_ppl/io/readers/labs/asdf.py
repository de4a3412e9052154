"""ASDF, of the Beggs lab's toolboxes: spike times that count bins of a stated width in milliseconds.

The first form is cells: one for each unit, then the bin's width, then the number of units and of bins. The second,
`asdf2`, is a struct with the fields `raster`, `binsize` and `nbins`.
"""

import numpy as np

from kinising_ppl.core.checks import positive_number, unique_names
from kinising_ppl.io.clock import are_whole, format_ticks, spike_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.containers.variable import Variable, Variables
from kinising_ppl.io.spikes import SpikeTrains, join_trains


def _field(variable: Variable, variables: Variables, field: str) -> Variable | None:
    return next(
        (other for other in variables.values() if other.name.lower() == f"{variable.parent}{field}".lower()), None
    )


def _ends_in_metadata(cells: np.ndarray) -> bool:
    width, sizes = (np.asarray(entry) for entry in cells.ravel()[-2:])
    return width.size <= 1 and sizes.size == 2 and sizes.dtype.kind in "iuf" and sizes.flat[0] == cells.size - 2


def recognises(variable: Variable, variables: Variables) -> bool:
    if variable.kind != "cells" or not variable.is_vector:
        return False
    if variable.field == "raster" and _field(variable, variables, "binsize") and _field(variable, variables, "nbins"):
        return True
    return variable.size > 2 and _ends_in_metadata(variable.value)


def read(variable: Variable, variables: Variables, reading: Reading) -> SpikeTrains:
    cells = list(variable.value.flat)
    stated_width = _field(variable, variables, "binsize")
    stated_bins = _field(variable, variables, "nbins")
    if variable.field == "raster" and stated_width and stated_bins:
        width = stated_width.value
        n_bins = stated_bins.value.item()
    else:
        n_bins = cells.pop().flat[1]
        width = np.asarray(cells.pop())
    units, times = join_trains(cells)
    reading.note(f"This is ASDF: {len(cells)} units, named by position from 0, over {n_bins:g} of its own bins.")
    if width.size and width.dtype.kind in "iuf":
        ticks = format_ticks("ms", "ASDF's bin size", reading) / positive_number("ASDF's bin size", width.item())
        if len(times) and times.min() > 0:  # the toolbox puts a time t into bin ceil(t), and counts bins from 1
            times = times - 1.0 if are_whole(times) else times - 1e-6 * (times % 1 == 0)
    else:
        ticks = spike_ticks(times, units, "", reading)
    return SpikeTrains(unique_names(range(len(cells))), units, times, ticks, extent=(0.0, float(n_bins) / ticks))
