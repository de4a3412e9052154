"""The field of sparse spikes, and its gradient, without a matrix of regressors.

A filter that is a sum of exponentials needs one decaying trace for each. A spike adds its weights to the traces two
rows later, and takes what is left of them away again when it passes the last lag. The gradient is the same recursion
run backward. `weights[source * n_functions + b]` holds the weights of exponential b onto all targets.

The targets are the last axis of every array, and fill whole lanes.
"""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.lanes import WIDTH, load, splat, store
from kinising_ppl.core.compiled.vector import aligned_zeros
from kinising_ppl.models.history import Spikes, spikes_between


@compiled(inline=True)
def _add(total: np.ndarray, at: int, factor: float, term: np.ndarray, position: int) -> None:
    store(total, at, load(total, at) + splat(factor) * load(term, position))


@compiled()
def exchange_with_every_row(constant: np.ndarray, fields: np.ndarray, transposed: bool) -> None:
    """Add a constant to each row of the fields; or, transposed, each row to the constant."""
    n = fields.shape[1]
    for lane in range(0, n, WIDTH):
        total = load(constant, lane)
        for at in range(lane, fields.size, n):
            if transposed:
                total = total + load(fields, at)
            else:
                store(fields, at, load(fields, at) + total)
        if transposed:
            store(constant, lane, total)


@compiled()
def exchange_with_a_table(table: np.ndarray, index: np.ndarray, fields: np.ndarray, transposed: bool) -> None:
    """`fields[k] += table[index[k]]` for each k; or the transpose."""
    n = fields.shape[1]
    for k in range(len(fields)):
        for lane in range(0, n, WIDTH):
            if transposed:
                _add(table, index[k] * n + lane, 1.0, fields, k * n + lane)
            else:
                _add(fields, k * n + lane, 1.0, table, index[k] * n + lane)


@compiled()
def exchange_with_last_bin(spikes: Spikes, table: np.ndarray, first: int, fields: np.ndarray, transposed: bool) -> None:
    """Add the table's last row to every field, and a source's row after each of its spikes; or the transpose."""
    n = fields.shape[1]
    exchange_with_every_row(table[-1], fields, transposed)
    for spike in range(spikes.first_of_row[max(first - 1, 0)], spikes.first_of_row[first + len(fields) - 1]):
        in_the_fields, in_the_table = (spikes.rows[spike] + 1 - first) * n, spikes.units[spike] * n
        for lane in range(0, n, WIDTH):
            if transposed:
                _add(table, in_the_table + lane, spikes.heights[spike], fields, in_the_fields + lane)
            else:
                _add(fields, in_the_fields + lane, spikes.heights[spike], table, in_the_table + lane)


@compiled()
def _pieces(trial_starts: np.ndarray, first: int, stop: int, n_lags: int) -> list[tuple[int, int, int]]:
    """For each trial among these rows: the first row whose spikes act on them, the first of them, and their end."""
    trials = range(np.searchsorted(trial_starts, first, side="right") - 1, np.searchsorted(trial_starts, stop))
    return [
        (max(trial_starts[k], first - n_lags), max(trial_starts[k], first), min(trial_starts[k + 1], stop))
        for k in trials
    ]


@compiled()
def _by_unit(
    rows: np.ndarray, units: np.ndarray, heights: np.ndarray, n_units: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A counting sort: where each unit's spikes start and the last end, and then their rows and heights."""
    firsts = np.zeros(n_units + 2, dtype=np.int64)
    for unit in units:
        firsts[unit + 2] += 1
    for unit in range(n_units):
        firsts[unit + 2] += firsts[unit + 1]
    sorted_rows, sorted_heights = np.empty_like(rows), np.empty_like(heights)
    for spike in range(len(rows)):
        place = firsts[units[spike] + 1]
        sorted_rows[place], sorted_heights[place] = rows[spike], heights[spike]
        firsts[units[spike] + 1] += 1
    return firsts[:-1], sorted_rows, sorted_heights


@compiled()
def add_field(
    spikes: Spikes, weights: np.ndarray, decays: np.ndarray, n_lags: int, first: int, out: np.ndarray
) -> None:
    """Add to `out[k]` what earlier spikes of its trial add to the field on row `first + k`."""
    n = out.shape[1]
    pulses = aligned_zeros(len(out) + n_lags, WIDTH)  # the summed weights of each row's spikes, from the earliest row
    for earliest, start, stop in _pieces(spikes.trial_starts, first, first + len(out), n_lags):
        rows, units, heights = spikes_between(spikes, earliest, stop)
        pulses[: stop - earliest] = 0.0
        for lane in range(0, n, WIDTH):
            for b in range(len(decays)):
                total, row = splat(0.0), -1
                for spike in range(len(rows)):  # a row's sum stays in registers, and its last store holds
                    of_the_source = load(weights, (units[spike] * len(decays) + b) * n + lane)
                    total = splat(1.0 * (rows[spike] == row)) * total + splat(heights[spike]) * of_the_source
                    row = rows[spike]
                    store(pulses, (row - earliest) * WIDTH, total)
                decay, left_at_the_end, trace = splat(decays[b]), splat(decays[b] ** (n_lags - 1)), splat(0.0)
                for k in range(2, stop - earliest):
                    change = load(pulses, (k - 2) * WIDTH)
                    if k > n_lags:
                        change = change - left_at_the_end * load(pulses, (k - n_lags - 1) * WIDTH)
                    trace = decay * trace + change
                    if earliest + k >= start:
                        at = (earliest + k - first) * n + lane
                        store(out, at, load(out, at) + trace)


@compiled()
def add_gradient(
    spikes: Spikes, by_weight: np.ndarray, decays: np.ndarray, n_lags: int, first: int, by_field: np.ndarray
) -> None:
    """The transpose of `add_field`: add the gradient in the weights, given that in the fields."""
    n = by_field.shape[1]
    traces = aligned_zeros(len(by_field) + n_lags, WIDTH)  # what a spike on each row would add, from the earliest row
    for earliest, start, stop in _pieces(spikes.trial_starts, first, first + len(by_field), n_lags):
        firsts, rows, heights = _by_unit(*spikes_between(spikes, earliest, stop), len(by_weight) // len(decays))
        for lane in range(0, n, WIDTH):
            for b in range(len(decays)):
                decay, left_at_the_end, trace = splat(decays[b]), splat(decays[b] ** (n_lags - 1)), splat(0.0)
                for row in range(stop - 1, earliest - 1, -1):
                    change = load(by_field, (row + 2 - first) * n + lane) if start <= row + 2 < stop else splat(0.0)
                    if row + n_lags + 1 < stop:
                        change = change - left_at_the_end * load(by_field, (row + n_lags + 1 - first) * n + lane)
                    trace = decay * trace + change
                    store(traces, (row - earliest) * WIDTH, trace)
                for unit in range(len(firsts) - 1):
                    at = (unit * len(decays) + b) * n + lane
                    total = load(by_weight, at)
                    for spike in range(np.uint64(firsts[unit]), np.uint64(firsts[unit + 1])):
                        total = total + splat(heights[spike]) * load(traces, (rows[spike] - earliest) * WIDTH)
                    store(by_weight, at, total)
