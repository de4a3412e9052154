"""The field of sparse spikes, and its gradient, without a matrix of regressors.

A filter that is a sum of exponentials needs one decaying trace for each. A spike adds its weights to the traces two
rows later, and takes what is left of them away again when it passes the last lag. The gradient is the same recursion
run backward. `weights[source * n_functions + b]` holds the weights of exponential b onto all targets.
"""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.models.history import SPIKE_HEIGHT, Spikes


@compiled(inline=True)
def _add(total: np.ndarray, factor: float, term: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * term[i]


@compiled(inline=True)
def _scale(values: np.ndarray, factor: float) -> None:
    for i in range(len(values)):
        values[i] *= factor


@compiled()
def exchange_with_every_row(constant: np.ndarray, fields: np.ndarray, transposed: bool) -> None:
    """Add a constant to each row of the fields; or, transposed, each row to the constant."""
    for k in range(len(fields)):
        for i in range(len(constant)):
            if transposed:
                constant[i] += fields[k, i]
            else:
                fields[k, i] += constant[i]


@compiled()
def exchange_with_last_bin(spikes: Spikes, table: np.ndarray, first: int, fields: np.ndarray, transposed: bool) -> None:
    """Add the table's last row to every field, and a source's row after each of its spikes; or the transpose."""
    exchange_with_every_row(table[-1], fields, transposed)
    for spike in range(spikes.first_of_row[max(first - 1, 0)], spikes.first_of_row[first + len(fields) - 1]):
        k = spikes.rows[spike] + 1 - first
        if transposed:
            _add(table[spikes.units[spike]], SPIKE_HEIGHT, fields[k])
        else:
            _add(fields[k], SPIKE_HEIGHT, table[spikes.units[spike]])


@compiled()
def add_field(
    spikes: Spikes, weights: np.ndarray, decays: np.ndarray, n_lags: int, first: int, out: np.ndarray
) -> None:
    """Add to `out[k]` what earlier spikes of its trial add to the field on row `first + k`."""
    traces = np.zeros((len(decays), out.shape[1]))
    left_at_the_end = decays ** (n_lags - 1)
    earliest = max(first - n_lags, 0)  # the first row whose spikes are in the traces
    trial = np.searchsorted(spikes.trial_starts, earliest, side="right") - 1
    for row in range(earliest + 1, first + len(out)):
        if row == spikes.trial_starts[trial + 1]:
            trial += 1
            earliest = row
            traces[:] = 0.0
            continue
        for b in range(len(decays)):
            _scale(traces[b], decays[b])
            for source_row, height in ((row - 2, 1.0), (row - n_lags - 1, -left_at_the_end[b])):
                if source_row >= earliest:
                    for spike in range(spikes.first_of_row[source_row], spikes.first_of_row[source_row + 1]):
                        _add(traces[b], SPIKE_HEIGHT * height, weights[spikes.units[spike] * len(decays) + b])
        if row >= first:
            field = out[row - first]
            for b in range(len(decays)):
                _add(field, 1.0, traces[b])


@compiled()
def add_gradient(
    spikes: Spikes, by_weight: np.ndarray, decays: np.ndarray, n_lags: int, first: int, by_field: np.ndarray
) -> None:
    """The transpose of `add_field`: add the gradient in the weights, given that in the fields."""
    traces = np.zeros((len(decays), by_field.shape[1]))
    left_at_the_end = decays ** (n_lags - 1)
    end = first + len(by_field)  # the row after the last whose gradient is in the traces
    trial = np.searchsorted(spikes.trial_starts, end - 1, side="right") - 1
    for row in range(end - 2, max(first - n_lags, 0) - 1, -1):
        if row < spikes.trial_starts[trial]:
            trial -= 1
            end = row + 1
            traces[:] = 0.0
            continue
        for b in range(len(decays)):
            _scale(traces[b], decays[b])
            for target_row, height in ((row + 2, 1.0), (row + n_lags + 1, -left_at_the_end[b])):
                if first <= target_row < end:
                    _add(traces[b], height, by_field[target_row - first])
        for spike in range(spikes.first_of_row[row], spikes.first_of_row[row + 1]):
            for b in range(len(decays)):
                _add(by_weight[spikes.units[spike] * len(decays) + b], SPIKE_HEIGHT, traces[b])
