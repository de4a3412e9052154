"""The likelihood of spins that are all known, which is one logistic regression for each."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.likelihoods.parallel.field import Field, FieldGradient, over_stretches
from kinising_ppl.learning.likelihoods.parallel.steps import Steps
from kinising_ppl.learning.terms.binned import Stretch

_ENTRIES_AT_ONCE = 512  # a product of so many factors up to 2 fits in a float


@compiled()
def steps_to_residuals(spins: np.ndarray, is_a_step: np.ndarray, fields: np.ndarray) -> float:
    """Replace the fields on steps by x - tanh g and the others by zero, and return the log likelihood of the steps."""
    total = 0.0
    for t in np.flatnonzero(~is_a_step):
        fields[t] = 0.0
        total += fields.shape[1] * np.log(2)  # which the loop below takes off again
    all_spins = spins.ravel()
    all_fields = fields.reshape(-1)
    room = np.empty(_ENTRIES_AT_ONCE)
    for first in range(0, len(all_fields), _ENTRIES_AT_ONCE):
        field = all_fields[first : first + _ENTRIES_AT_ONCE]
        spin = all_spins[first : first + _ENTRIES_AT_ONCE]
        odds = room[: len(field)]
        for i in range(len(field)):
            odds[i] = -2 * abs(field[i])
        exp_in_place(odds)
        product = 1.0
        for i in range(len(field)):
            product *= 1 + odds[i]
            total += min(2 * spin[i] * field[i], 0.0)
            field[i] = spin[i] - np.copysign((1 - odds[i]) / (1 + odds[i]), field[i])
        total -= np.log(product)
    for t in np.flatnonzero(~is_a_step):
        fields[t] = 0.0
    return total


def to_residuals(spins: np.ndarray, has_next: np.ndarray, fields: np.ndarray) -> float:
    """`steps_to_residuals` for a block whose first row is given, and gets a residual of zero."""
    fields[0] = 0.0
    return steps_to_residuals(spins[1:], has_next[:-1], fields[1:])


def value_and_gradient(steps: Steps, parameters: Parameters) -> tuple[float, Parameters]:
    """For complete data. It holds a few thousand rows at a time, however long the recording."""
    field = Field(steps.design, parameters.matrix)

    def job(stretches: Iterator[Stretch]) -> tuple[float, FieldGradient]:
        value = 0.0
        gradient = FieldGradient(steps.design)
        for stretch in stretches:
            residuals = field.on(stretch)
            value += steps_to_residuals(steps.trials.values[stretch.rows], stretch.is_a_step, residuals)
            gradient.add(stretch, residuals)
        return value, gradient

    values, gradients = zip(*over_stretches(steps.design, job), strict=True)
    return sum(values), reduce(FieldGradient.merge, gradients).total()


def value_by_trial(steps: Steps, parameters: Parameters) -> np.ndarray:
    """Each complete trial's log likelihood, given its first row."""
    values = steps.trials.values
    field = Field(steps.design, parameters.matrix)
    by_row = np.zeros(len(values))

    def job(stretches: Iterator[Stretch]) -> None:
        for stretch in stretches:
            log_odds = torch.from_numpy(2 * values[stretch.rows] * field.on(stretch))
            by_row[stretch.rows] = logsigmoid(log_odds).sum(1).numpy() * stretch.is_a_step

    over_stretches(steps.design, job)
    return np.add.reduceat(by_row, steps.trials.starts[:-1])
