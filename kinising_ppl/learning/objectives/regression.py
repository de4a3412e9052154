"""The likelihood of spins that are all known, which is one logistic regression for each."""

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.threads import in_chunks
from kinising_ppl.learning.task import Task


@compiled()
def to_residuals(spins: np.ndarray, has_next: np.ndarray, fields: np.ndarray) -> float:
    """Replace the fields by x - tanh g, or by 0 on a first row, and return the log likelihood of the rows."""
    total = 0.0
    odds = np.empty(spins.shape[1])
    fields[0] = 0.0
    for t in range(1, len(spins)):
        row = spins[t]
        field = fields[t]
        if not has_next[t - 1]:
            continue
        for i in range(len(row)):
            odds[i] = -2 * abs(field[i])
        exp_in_place(odds)
        for first in range(0, len(row), 512):
            product = 1.0
            for i in range(first, min(first + 512, len(row))):
                product *= 1 + odds[i]
                total += min(2 * row[i] * field[i], 0.0)
                field[i] = row[i] - np.copysign((1 - odds[i]) / (1 + odds[i]), field[i])
            total -= np.log(product)
    return total


def value_and_gradient(task: Task, parameters: Parameters) -> tuple[float, Parameters]:
    """For complete data with history. It holds a few thousand rows at a time, however long the recording."""
    history = task.history
    assert history is not None
    has_next = task.trials.has_next
    input_drive = task.input_drive(parameters)
    couplings = np.ascontiguousarray(parameters.couplings.T)
    lag_weights = np.ascontiguousarray(parameters.input_weights[:, : task.n_lagged].T)

    def part(targets: np.ndarray) -> tuple[float, np.ndarray]:
        rows = np.arange(targets[0] - 1, targets[-1] + 1)
        spins = task.trials.values[rows].astype(np.float64)
        lagged = history.regressors(rows)
        fields = lagged @ lag_weights
        fields += input_drive[task.input_rows[rows]]
        fields[1:] += spins[:-1] @ couplings
        fields[1:][~has_next[rows[:-1]]] = 0
        value = to_residuals(spins, has_next[rows], fields)
        residuals = fields
        gradient = task.gradient_on(rows, residuals, lagged)
        gradient.couplings[:] = residuals[1:].T @ spins[:-1]
        return value, gradient.matrix

    total = 0.0
    gradient = task.zeros()
    for value, matrix in in_chunks(part, np.arange(1, task.trials.n_rows)):
        total += value
        gradient.matrix[:] += matrix
    return total, gradient


def value_by_trial(task: Task, parameters: Parameters) -> np.ndarray:
    """Each complete trial's log likelihood, given its first row."""
    values = task.trials.values
    input_drive = task.input_drive(parameters)
    by_row = np.zeros(len(values))

    def fill(rows: np.ndarray) -> None:
        fields = values[rows - 1] @ parameters.couplings.T + task.drive_on(rows, parameters, input_drive)
        by_row[rows] = logsigmoid(torch.from_numpy(2 * values[rows] * fields)).sum(1).numpy()

    list(in_chunks(fill, np.flatnonzero(task.trials.has_next) + 1))
    return np.add.reduceat(by_row, task.trials.starts[:-1])
