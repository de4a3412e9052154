"""The plot of an unrecorded cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from kinising_ppl.analysis.connections.cells.result import UnrecordedCell
from kinising_ppl.core.data.recording import Recording, positions
from kinising_ppl.core.spike_times.correlograms import REACH, spikes_in_order
from kinising_ppl.diagnostics.plot.style import COLOURS, DASHES, as_text, expect, finish, name_ticks, several_axes

_BIN = 0.5  # ms
_SPIKES_SHOWN = 5  # of the cell's


def unrecorded_cell(cell: UnrecordedCell, recording: Recording, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """Its filters, which are each target's rate after the cell's spikes, and a raster with its likely spikes on top.

    The cell's spikes were timed by the targets' own, so the filters look sharper than they are.

    Examples:
        >>> cell, *noise = np.random.default_rng(0).uniform(0, 300, (6, 2000))
        >>> passed = np.random.default_rng(1).random((5, 2000)) < 0.4
        >>> trains = {k: np.append(noise[k], cell[passed[k]] + 0.003 * k) for k in range(5)}
        >>> recording = kp.read_recording(trains, bin_width=0.005)
        >>> axes = kp.plot.unrecorded_cell(kp.unrecorded_cells(recording)[0], recording)
    """
    expect(cell, UnrecordedCell)
    expect(recording, Recording)
    filters, raster = axes = several_axes(ax, 1, 2, (10, 3))
    spikes = spikes_in_order(recording, REACH)
    shifts = np.zeros(recording.n_trials)
    shifts[spikes.trials] = spikes.times - spikes.clock
    events = cell.spikes.assign(end_to_end=cell.spikes.time + shifts[cell.spikes.trial])
    likeliest = events[events.probability >= min(0.5, events.probability.max())]
    first = int(np.argmin(likeliest.end_to_end.diff(-_SPIKES_SHOWN + 1).abs().fillna(np.inf)))  # of the densest run
    shown = likeliest[first : first + _SPIKES_SHOWN]
    shown = shown[shown.trial == shown.trial.iloc[0]]
    start, stop = shown.time.iloc[0] - REACH, shown.time.iloc[-1] + REACH
    lags = np.arange(-2, 1000 * cell.targets.latency.max() + 5, _BIN)
    for row, unit in enumerate(positions("targets", cell.targets.target, recording.n_units, recording.names)):
        is_own = spikes.units == unit
        sums = [
            np.searchsorted(spikes.times[is_own], events.end_to_end + lag / 1000) @ events.probability for lag in lags
        ]
        look = {"color": COLOURS[row % 5], "linestyle": DASHES[row // 5], "label": as_text(cell.targets.target[row])}
        filters.stairs(1000 * np.diff(sums) / _BIN / cell.n_spikes, lags, **look)
        times = spikes.clock[is_own & (spikes.trials == shown.trial.iloc[0])]
        raster.vlines(times[(start < times) & (times < stop)], row - 0.4, row + 0.4, color=COLOURS[row % 5])
    bottom = len(cell.targets) - 0.4
    near = events[(events.trial == shown.trial.iloc[0]) & events.time.between(start, stop)]
    raster.vlines(near.time, bottom, bottom + near.probability, color="black")
    name_ticks(raster.yaxis, [*map(str, cell.targets.target), cell.name])
    finish(filters, f"time after a spike of {cell.name} (ms)", "rate (Hz)")
    raster.set(xlabel="time (s)", xlim=(start, stop))
    return axes
