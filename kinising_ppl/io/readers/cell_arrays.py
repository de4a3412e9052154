"""Arrays of arrays, such as MATLAB's cells: spike times or bins for each unit, or a matrix for each trial."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from kinising_ppl.core.checks import unique_names
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, spike_ticks
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.binned import axis_names, axis_order, binned_spins, spins_or_counts
from kinising_ppl.io.readers.containers.variable import as_cells, is_nested, leaves
from kinising_ppl.io.readers.padded import rises
from kinising_ppl.io.spikes import Found, SpikeTrains, join_trains

_LARGEST_COUNT = 30


def _unnested(cells: np.ndarray, reading: Reading) -> tuple[np.ndarray, list[str] | None]:
    """Cells of cells as one vector of units with their names, or as a grid of units and trials."""
    inner = list(cells.flat)
    is_grid = all(map(is_nested, inner)) and len({entry.size for entry in inner}) == 1
    is_grid = is_grid and not any(is_nested(leaf) for entry in inner for leaf in entry.flat)
    if is_grid and min(len(inner), inner[0].size) == 1:
        return as_cells([leaf for entry in inner for leaf in entry.flat]), None
    axes = reading.get("axes")
    if is_grid and axes is None:
        raise InputError(
            f"The cells are nested: {len(inner)} of {inner[0].size} each. To flatten them, so that each inner cell is "
            "a unit, pass axes='group,unit'. If one level is trials, pass axes='unit,trial' or axes='trial,unit'."
        )
    if axes is not None and axis_names(axes) != ["group", "unit"]:
        if not is_grid:
            raise InputError(
                "The nested cells differ in number, so they are no grid of units and trials. Leave axes= out."
            )
        return np.stack([entry.ravel() for entry in inner]), None
    units = dict(leaves(cells))
    reading.note(
        "The cells are nested. Each inner one that is not empty is a unit, named by its positions.", loud=axes is None
    )
    return as_cells(list(units.values())), list(units)


def _holds_bins(entries: list[np.ndarray], reading: Reading) -> bool:
    """Whether the vectors hold spins or counts. Times would not repeat a few small whole numbers."""
    if reading.layout() is not None:
        return reading.layout() == "spins"
    vectors = [entry.ravel() for entry in entries if entry.size]
    if not vectors or any(vector.dtype.kind not in "biuf" for vector in vectors):
        return False
    for vector in vectors:
        seen = vector[~np.isnan(vector)]
        if not are_whole(seen) or seen.max(initial=0) > _LARGEST_COUNT:
            return False
    return not all(map(rises, vectors))


def _as_grid(cells: np.ndarray, reading: Reading) -> tuple[np.ndarray, bool]:
    """The cells as `(unit, trial)`, and whether they have trials."""
    if cells.size == max(cells.shape, default=1):
        are_trials = reading.options.get("axes") == "trial" and bool(reading.get("axes"))
        return (cells.reshape(1, -1) if are_trials else cells.reshape(-1, 1)), are_trials
    if reading.get("axes") is None or cells.ndim != 2:
        raise InputError(f"The cells have shape {cells.shape}. Pass axes='unit,trial' or axes='trial,unit'.")
    return cells.transpose(axis_order(reading.get("axes"), ("unit", "trial"), cells.shape, reading)), True


def _binned_units(grid: np.ndarray, has_trials: bool, names: Sequence[str] | None, reading: Reading) -> Recording:
    trials = []
    for column in grid.T:
        if len({entry.size for entry in column}) > 1:
            raise InputError(
                "The cells hold spins or counts, but differ in length, so they are not units recorded together. "
                "If they are spike times, pass layout='spikes'."
            )
        trials.append(spins_or_counts(np.column_stack([entry.ravel() for entry in column]), reading))
    reading.note("Each cell holds the bins of one unit.")
    return Recording(trials if has_trials else trials[0], names=names, bin_width=reading.get("bin_width"))


def read_cells(cells: np.ndarray, name: str, reading: Reading, names: Sequence[str] | None = None) -> Found:
    """`name` may state the unit of time, and `names` are those of the units."""
    if any(map(is_nested, cells.flat)):
        cells, names = _unnested(cells, reading)
    entries = [entry.toarray() if sparse.issparse(entry) else np.asarray(entry) for entry in cells.flat]
    if entries and all(entry.ndim == 2 and min(entry.shape) > 1 for entry in entries):
        reading.note("Each cell is a trial.")
        return Recording([binned_spins(entry, reading) for entry in entries], bin_width=reading.get("bin_width"))
    grid, has_trials = _as_grid(as_cells(entries).reshape(cells.shape), reading)
    n_units, n_trials = grid.shape
    if names is not None and len(names) != n_units:
        names = None
    if _holds_bins(entries, reading):
        return _binned_units(grid, has_trials, names, reading)
    positions, times = join_trains(grid.flat)
    units, trials = np.divmod(positions, n_trials)
    reading.note(
        f"The cells hold the spike times of {n_units} units" + ("." if names else ", named by position from 0.")
    )
    spikes = SpikeTrains(unique_names(names or range(n_units)), units, times, spike_ticks(times, units, name, reading))
    if has_trials:
        spikes.trials = trials
        spikes.n_trials = n_trials
    return spikes
