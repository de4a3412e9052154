"""The field of sparse spikes, and its gradient, without a matrix of regressors.

A filter that is a sum of exponentials needs one decaying trace for each. A spike adds its weights to the traces two
rows later, and takes what is left of them away again when it passes the last lag. The gradient is the same recursion
run backward. `weights[source * n_functions + b]` holds the weights of exponential b onto all targets.
"""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.models.history import Spikes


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
        unit, height = spikes.units[spike], spikes.heights[spike]
        for i in range(fields.shape[1]):
            if transposed:
                table[unit, i] += height * fields[k, i]
            else:
                fields[k, i] += height * table[unit, i]


@compiled()
def add_field(
    spikes: Spikes, weights: np.ndarray, decays: np.ndarray, n_lags: int, first: int, out: np.ndarray
) -> None:
    """Add to `out[k]` what earlier spikes of its trial add to the field on row `first + k`."""
    n = out.shape[1]
    factors = np.repeat(decays, n)  # the traces of all functions and targets lie end to end
    left_at_the_end = np.repeat(decays ** (n_lags - 1), n)
    by_source = weights.reshape(-1, len(factors))
    traces = np.zeros(len(factors))
    earliest = max(first - n_lags, 0)  # the first row whose spikes are in the traces
    trial = np.searchsorted(spikes.trial_starts, earliest, side="right") - 1
    for row in range(earliest + 1, first + len(out)):
        if row == spikes.trial_starts[trial + 1]:
            trial += 1
            earliest = row
            traces[:] = 0.0
            continue
        for j in range(len(traces)):
            traces[j] *= factors[j]
        if row - 2 >= earliest:
            for spike in range(spikes.first_of_row[row - 2], spikes.first_of_row[row - 1]):
                unit, height = spikes.units[spike], spikes.heights[spike]
                for j in range(len(traces)):
                    traces[j] += height * by_source[unit, j]
        if row - n_lags - 1 >= earliest:
            for spike in range(spikes.first_of_row[row - n_lags - 1], spikes.first_of_row[row - n_lags]):
                unit, height = spikes.units[spike], spikes.heights[spike]
                for j in range(len(traces)):
                    traces[j] -= height * left_at_the_end[j] * by_source[unit, j]
        if row >= first:
            k = np.uint64(row - first)  # an index without a sign lets the loop be vectorised
            for b in range(len(decays)):
                start = np.uint64(b * n)
                for i in range(np.uint64(n)):
                    out[k, i] += traces[start + i]


@compiled()
def add_gradient(
    spikes: Spikes, by_weight: np.ndarray, decays: np.ndarray, n_lags: int, first: int, by_field: np.ndarray
) -> None:
    """The transpose of `add_field`: add the gradient in the weights, given that in the fields."""
    n = by_field.shape[1]
    by_source = by_weight.reshape(-1, len(decays) * n)
    traces = np.zeros(len(decays) * n)
    left_at_the_end = decays ** (n_lags - 1)
    end = first + len(by_field)  # the row after the last whose gradient is in the traces
    trial = np.searchsorted(spikes.trial_starts, end - 1, side="right") - 1
    for row in range(end - 2, max(first - n_lags, 0) - 1, -1):
        if row < spikes.trial_starts[trial]:
            trial -= 1
            end = row + 1
            traces[:] = 0.0
            continue
        near = np.uint64(min(max(row + 2 - first, 0), len(by_field) - 1))
        far = np.uint64(min(max(row + n_lags + 1 - first, 0), len(by_field) - 1))
        enters = 1.0 * (first <= row + 2 < end)
        for b in range(len(decays)):
            leaves = left_at_the_end[b] * (first <= row + n_lags + 1 < end)
            decay = decays[b]
            start = np.uint64(b * n)
            for i in range(np.uint64(n)):
                traces[start + i] = decay * traces[start + i] + enters * by_field[near, i] - leaves * by_field[far, i]
        for spike in range(spikes.first_of_row[row], spikes.first_of_row[row + 1]):
            unit, height = spikes.units[spike], spikes.heights[spike]
            for j in range(len(traces)):
                by_source[unit, j] += height * traces[j]
