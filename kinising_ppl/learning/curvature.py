"""The curvature of the log likelihood in the parameters that act on one spin, estimated from a sample of the steps."""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.data.encoding import is_unseen
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.objectives.seen_field import SeenField, Stretch, over_stretches
from kinising_ppl.learning.task import Task

# The curvature only steers the optimiser and sizes the prior, and neither needs it to better than some percent.
_MOST_ROWS = 20_000  # for each spin, drawn mostly in proportion to their weight
_MOST_ROWS_WITH_HISTORY = 8_000  # a row is much wider there
_LEAST_WEIGHT = 1e-4


class Sample(NamedTuple):
    """For one target spin: regressors, the input row and the weight of the steps that stand for all."""

    regressors: np.ndarray
    input_rows: np.ndarray
    weights: np.ndarray

    def curvature(self, free: np.ndarray) -> np.ndarray:
        """The weighted sum of the outer products of the regressors, or zero for parameters that are not `free`."""
        rooted = (self.regressors if free.all() else self.regressors[:, free]) * np.sqrt(self.weights)[:, None]
        matrix = np.zeros((len(free), len(free)))
        matrix[np.ix_(free, free)] = rooted.T @ rooted
        return matrix


class Regressors:
    """The expected regressors of every step, and each step's weight sech^2 g for each target.

    That is the curvature of EM's M-step. With `of_the_evidence`, a step on which the target is unseen counts only by
    what the data tells of it, which is the square of its score m - tanh g.
    """

    def __init__(
        self, task: Task, parameters: Parameters, magnetization: np.ndarray, *, of_the_evidence: bool = False
    ) -> None:
        self.task = task
        self.magnetization = magnetization
        self.steps = np.flatnonzero(task.has_next)
        self.weights = np.empty((task.n_spins, len(self.steps)), dtype=np.float32)
        field = SeenField(task, parameters)
        columns = np.arange(task.n_spins) if task.has_gaps else task.hidden  # those with unseen entries
        from_unseen = parameters.couplings[:, columns].T

        def fill(stretch: Stretch) -> None:
            fields = field.on(stretch)
            unseen = is_unseen(task.trials.values[stretch.rows_before, columns])
            if len(columns):
                fields += (unseen * magnetization[stretch.rows_before, columns]) @ from_unseen
            means = np.tanh(fields.astype(np.float32))
            weights = 1 + _LEAST_WEIGHT - means**2
            if of_the_evidence:
                scores = magnetization[stretch.rows, columns] - means[:, columns]
                unseen = is_unseen(task.trials.values[stretch.rows, columns])
                weights[:, columns] = np.where(unseen, _LEAST_WEIGHT + scores**2, weights[:, columns])
            first, stop = np.searchsorted(self.steps, [stretch.rows_before.start, stretch.rows_before.stop])
            self.weights[:, first:stop] = weights[stretch.is_a_step].T

        over_stretches(task, lambda stretches: [fill(stretch) for stretch in stretches])

    def of_steps(self, steps: np.ndarray, n_inputs: int) -> np.ndarray:
        """The regressors of the steps out of these rows, in the order of the parameters, with the first inputs."""
        task = self.task
        blocks = [self.magnetization[steps], np.ones((len(steps), 1))]
        if task.history is not None:
            blocks.append(task.history.regressors(steps + 1))
        return np.hstack([*blocks, task.inputs[task.input_rows[steps + 1], :n_inputs]])

    def sample(self, target: int, n_inputs: int) -> Sample:
        """A systematic sample, so that the cost does not grow with the recording."""
        weights = self.weights[target].astype(np.float64)
        steps = self.steps
        most = _MOST_ROWS if self.task.history is None else _MOST_ROWS_WITH_HISTORY
        if len(steps) > most:
            share = np.minimum(1, most * (0.8 * weights / weights.sum() + 0.2 / len(steps)))
            chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(share)), prepend=0))
            weights = weights[chosen] / share[chosen]
            steps = steps[chosen]
        return Sample(self.of_steps(steps, n_inputs), self.task.input_rows[steps + 1], weights)
