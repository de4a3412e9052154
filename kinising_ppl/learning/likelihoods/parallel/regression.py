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


def weighted_sums(design: Design, weights: np.ndarray) -> np.ndarray:
    """For the weights onto some targets, each regressor's sum over the steps with the factor sech^2 g."""
    field = Field(design, weights)

    def variances(stretch: Stretch) -> tuple[float, np.ndarray]:
        return 0.0, (1 - np.tanh(field.on(stretch)) ** 2) * stretch.is_a_step[:, None]

    return sums_over_steps(design, len(weights), variances)[1]


def of_targets(design: Design, weights: np.ndarray, targets: slice) -> tuple[float, np.ndarray]:
    """The log likelihood of some targets, and its gradient in the weights onto them."""
    field = Field(design, weights)

    def residuals(stretch: Stretch) -> tuple[float, np.ndarray]:
        fields = field.on(stretch)
        spins = np.ascontiguousarray(design.bins.trials.values[stretch.rows, targets])
        return steps_to_residuals(spins, stretch.is_a_step, fields), fields

    return sums_over_steps(design, len(weights), residuals)


def groups_of_targets(design: Design) -> list[slice]:
    """All at once, unless many sparse units would push their weights out of the cache."""
    n = design.n_spins
    size = _TARGETS_IN_A_GROUP if design.bins.is_sparse and n > 2 * _TARGETS_IN_A_GROUP else n
    return [slice(first, first + size) for first in range(0, n, size)]


def value_and_gradient(steps: Steps, parameters: Parameters) -> tuple[float, Parameters]:
    """For complete data. It holds a few thousand rows at a time, however long the recording."""
    design = steps.design
    parts = (of_targets(design, parameters.matrix[targets], targets) for targets in groups_of_targets(design))
    values, gradients = zip(*parts, strict=True)
    return sum(values), Parameters(np.vstack(gradients))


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
