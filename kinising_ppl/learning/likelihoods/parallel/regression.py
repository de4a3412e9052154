"""The likelihood of spins that are all known, which is one logistic regression for each."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.lanes import WIDTH, load, splat, store, where_positive
from kinising_ppl.core.compiled.vector import aligned_zeros, lane_exp
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.likelihood import Evaluation
from kinising_ppl.learning.likelihoods.parallel.field import Field, over_stretches, sums_over_steps
from kinising_ppl.learning.likelihoods.parallel.steps import Steps
from kinising_ppl.learning.terms.binned import Stretch
from kinising_ppl.models.history import Spikes, spikes_between

_TARGETS_IN_A_GROUP = 32
_CERTAIN_FIELD = 50.0
_MOST_FACTORS = 512  # a product of so many factors up to 2 fits in a float


@compiled()
def _as_if_all_down(fields: np.ndarray) -> np.ndarray:
    """Replace each field by -1 - tanh g, and return each column's sum of log P(-1). The columns fill whole lanes."""
    n = fields.shape[1]
    totals, products = np.zeros(n), np.empty(n)
    zero, one = splat(0.0), splat(1.0)
    for first in range(0, len(fields), _MOST_FACTORS):
        for lane in range(0, n, WIDTH):
            total, product = load(totals, lane), one
            for at in range(first * n + lane, min((first + _MOST_FACTORS) * n, fields.size), n):
                log_odds = splat(2.0) * load(fields, at)
                odds = lane_exp(where_positive(log_odds, zero - log_odds, log_odds))  # of the less likely value
                total = total - where_positive(log_odds, log_odds, zero)
                product = product * (one + odds)
                store(fields, at, splat(-2.0) * where_positive(log_odds, one, odds) / (one + odds))
            store(totals, lane, total)
            store(products, lane, product)
        for i in range(n):
            totals[i] -= np.log(products[i])
    return totals


@compiled()
def _residuals_of_spikes(
    spikes: Spikes, columns: np.ndarray, first: int, is_a_step: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    """`steps_to_residuals` for fields in lanes from row `first` on, with the log likelihood of each column.

    `columns` has that of each unit, or -1 if it is no target.
    """
    rows, units, _ = spikes_between(spikes, first, first + len(fields))
    totals = np.zeros(fields.shape[1])
    for spike in range(len(rows)):
        column = columns[units[spike]]
        if column >= 0:
            totals[column] += 2 * fields[rows[spike] - first, column]
    totals += _as_if_all_down(fields)
    for spike in range(len(rows)):
        column = columns[units[spike]]
        if column >= 0:
            fields[rows[spike] - first, column] += 2
    for t in range(len(fields)):
        if not is_a_step[t]:
            fields[t] = 0.0
            totals += np.log(2)  # which its field of zero took off
    return totals


@compiled()
def steps_to_residuals(spins: np.ndarray, is_a_step: np.ndarray, fields: np.ndarray) -> float:
    """Replace the fields on steps by x - tanh g and the others by zero, and return the log likelihood."""
    n = fields.shape[1]
    in_lanes = aligned_zeros(-(-fields.size // WIDTH), WIDTH)
    against = in_lanes.reshape(-1)  # -x g, under which a spin is as likely to be down as it is to be x under g
    n_idle = in_lanes.size - n * np.count_nonzero(is_a_step)
    for t in range(len(fields)):
        start = np.uint64(t * n)  # an index without a sign lets the loop be vectorised
        for i in range(np.uint64(n * is_a_step[t])):
            against[start + i] = -spins[t, i] * fields[t, i]
    value = _as_if_all_down(in_lanes).sum() + n_idle * np.log(2)
    for t in range(len(fields)):
        start = np.uint64(t * n)
        for i in range(np.uint64(n)):
            fields[t, i] = -spins[t, i] * against[start + i] * is_a_step[t]
    return value


def to_residuals(spins: np.ndarray, has_next: np.ndarray, fields: np.ndarray) -> float:
    """`steps_to_residuals` for a block whose first row is given, and gets a residual of zero."""
    fields[0] = 0.0
    return steps_to_residuals(spins[1:], has_next[:-1], fields[1:])


def of_targets(design: Design, weights: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood of each of some targets, and its gradient in the weights onto them."""
    spikes = design.bins.spikes
    size = size_of_a_group(design)

    def of_a_group(group: slice) -> tuple[np.ndarray, np.ndarray]:
        field = Field(design, weights[group])
        columns = np.full(design.n_spins, -1)
        columns[targets[group]] = range(field.n_targets)

        def residuals(stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
            fields = field.in_lanes(stretch)
            values = _residuals_of_spikes(spikes, columns, stretch.rows.start, stretch.is_a_step, fields)
            return values[: field.n_targets], fields

        return sums_over_steps(design, field.n_targets, residuals)

    found = [of_a_group(slice(first, first + size)) for first in range(0, len(targets), size)]
    return np.concatenate([each[0] for each in found]), np.vstack([each[1] for each in found])


def size_of_a_group(design: Design) -> int:
    """All targets at once, unless many sparse units would push their weights out of the cache."""
    n = design.n_spins
    return _TARGETS_IN_A_GROUP if design.bins.is_sparse and n > 2 * _TARGETS_IN_A_GROUP else n


@dataclasses.dataclass(eq=False)
class LogisticRegressions:
    """`Regressions`: `of_targets` with a memory, since each climb starts where the last one ended."""

    design: Design
    last: dict[int, Evaluation] = dataclasses.field(default_factory=dict)

    def __call__(self, weights: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = np.empty(len(targets)), np.empty(weights.shape)
        is_new = np.ones(len(targets), dtype=bool)
        for k, target in enumerate(targets.tolist()):
            if (known := self.last.get(target)) and np.array_equal(known[0], weights[k]):
                is_new[k], values[k], gradients[k] = False, *known[1:]
        if is_new.any():
            values[is_new], gradients[is_new] = of_targets(self.design, weights[is_new], targets[is_new])
        for k in np.flatnonzero(is_new).tolist():
            self.last[int(targets[k])] = weights[k].copy(), values[k], gradients[k].copy()
        return values, gradients

    @cached_property
    def at_the_spikes(self) -> np.ndarray:
        """That is the gradient where no spike is expected."""
        never = np.zeros(self.design.shape)
        never[:, len(never)] = -_CERTAIN_FIELD
        return of_targets(self.design, never, np.arange(len(never)))[1]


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
