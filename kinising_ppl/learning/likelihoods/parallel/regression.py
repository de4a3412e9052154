"""The likelihood of spins that are all known, which is one logistic regression for each."""

from collections.abc import Iterator

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.parallel.field import Field, over_stretches, sums_over_steps
from kinising_ppl.learning.likelihoods.parallel.steps import Steps
from kinising_ppl.learning.terms.binned import Stretch

_TARGETS_IN_A_GROUP = 64
_ENTRIES_AT_ONCE = 1536
_MOST_FACTORS = 512  # a product of so many factors up to 2 fits in a float


@compiled()
def residuals_by_target(spins: np.ndarray, is_a_step: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Replace the fields on steps by x - tanh g and the others by zero, and return each target's log likelihood."""
    n = fields.shape[1]
    totals = np.zeros(n)
    for t in np.flatnonzero(~is_a_step):
        fields[t] = 0.0
        totals += np.log(2)  # which the loop below takes off again
    n_rows = min(max(_ENTRIES_AT_ONCE // max(n, 1), 32), _MOST_FACTORS)
    all_spins = spins.ravel()
    all_fields = fields.reshape(-1)
    room = np.empty((2, n_rows * n))
    products = np.empty(n)
    for first in range(0, len(fields), n_rows):
        field = all_fields[first * n : (first + n_rows) * n]
        spin = all_spins[first * n : (first + n_rows) * n]
        odds, misses = room[0, : len(field)], room[1, : len(field)]
        for i in range(len(field)):
            odds[i] = -2 * abs(field[i])
        exp_in_place(odds)
        for i in range(len(field)):
            misses[i] = min(2 * spin[i] * field[i], 0.0)
            field[i] = spin[i] - np.copysign((1 - odds[i]) / (1 + odds[i]), field[i])
        products[:] = 1.0
        for row in range(min(n_rows, len(fields) - first)):
            start = np.uint64(row * n)  # an index without a sign lets the loop be vectorised
            for i in range(np.uint64(n)):
                products[i] *= 1 + odds[start + i]
                totals[i] += misses[start + i]
        for i in range(n):
            totals[i] -= np.log(products[i])
    for t in np.flatnonzero(~is_a_step):
        fields[t] = 0.0
    return totals


def steps_to_residuals(spins: np.ndarray, is_a_step: np.ndarray, fields: np.ndarray) -> float:
    """`residuals_by_target`, with the log likelihood of all."""
    return float(residuals_by_target(spins, is_a_step, fields).sum())


def to_residuals(spins: np.ndarray, has_next: np.ndarray, fields: np.ndarray) -> float:
    """`steps_to_residuals` for a block whose first row is given, and gets a residual of zero."""
    fields[0] = 0.0
    return steps_to_residuals(spins[1:], has_next[:-1], fields[1:])


def weighted_sums(design: Design, weights: np.ndarray) -> np.ndarray:
    """For the weights onto some targets, each regressor's sum over the steps with the factor sech^2 g."""
    field = Field(design, weights)

    def variances(stretch: Stretch) -> tuple[float, np.ndarray]:
        return 0.0, (1 - np.tanh(field.on(stretch)) ** 2) * stretch.is_a_step[:, None]

    return sums_over_steps(design, len(weights), variances)[1]


def of_targets(design: Design, weights: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood of each of some targets, and its gradient in the weights onto them."""
    values = design.bins.trials.values
    size = size_of_a_group(design)

    def of_a_group(group: slice) -> tuple[np.ndarray, np.ndarray]:
        field = Field(design, weights[group])

        def residuals(stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
            fields = field.on(stretch)
            spins = values[stretch.rows]
            spins = spins if field.n_targets == design.n_spins else spins.take(targets[group], axis=1)
            return residuals_by_target(spins, stretch.is_a_step, fields), fields

        return sums_over_steps(design, field.n_targets, residuals)

    found = [of_a_group(slice(first, first + size)) for first in range(0, len(targets), size)]
    return np.concatenate([each[0] for each in found]), np.vstack([each[1] for each in found])


def size_of_a_group(design: Design) -> int:
    """All targets at once, unless many sparse units would push their weights out of the cache."""
    n = design.n_spins
    return _TARGETS_IN_A_GROUP if design.bins.is_sparse and n > 2 * _TARGETS_IN_A_GROUP else n


def value_and_gradient(steps: Steps, parameters: Parameters) -> tuple[float, Parameters]:
    """For complete data. It holds a few thousand rows at a time, however long the recording."""
    values, gradient = of_targets(steps.design, parameters.matrix, np.arange(steps.design.n_spins))
    return float(values.sum()), Parameters(gradient)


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
