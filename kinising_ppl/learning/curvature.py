"""The curvature of the log likelihood in the parameters that act on one spin, estimated from a sample of the steps."""

import threading
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.data.encoding import is_unseen
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.objectives.seen_field import (
    SeenField,
    Stretch,
    for_each_stretch,
    stretches_of,
)
from kinising_ppl.learning.task import Task

# The curvature only steers the optimiser and sizes the prior, and neither needs it to better than some percent.
_MOST_ROWS = 20_000  # for each spin, drawn mostly in proportion to their weight
_ROWS_FOR_A_WIDE_REGRESSOR = 20
_FEWEST_WIDE_ROWS = 4_000  # with history or many spins; such rows are held in single precision
_SINGLE_ROUNDING = 1e-5  # relative; this much more on the diagonal keeps such a curvature positive
_WIDE = 100  # regressors
_MOST_CANDIDATES = 100_000  # rows, in stretches spread over the recording
_MOST_CANDIDATE_FLOATS = 1.5e8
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
        if rooted.dtype == np.float32:
            matrix[np.diag_indices_from(matrix)] *= 1 + _SINGLE_ROUNDING
        return matrix


class Regressors:
    """The expected regressors of every step, and each step's weight sech^2 g for each target.

    That is the curvature of EM's M-step. With `of_the_evidence`, a step on which the target is unseen counts only by
    what the data tells of it, which is the square of its score m - tanh g. Of a long recording, some stretches stand
    for all, unless `every_step` is set.
    """

    def __init__(
        self,
        task: Task,
        parameters: Parameters,
        magnetization: np.ndarray,
        *,
        of_the_evidence: bool = False,
        every_step: bool = False,
    ) -> None:
        self.task = task
        self.magnetization = magnetization
        least_weight = 1e-12 if every_step else _LEAST_WEIGHT
        stride = 1 if every_step else 1 + task.trials.n_rows // _MOST_CANDIDATES
        self.steps = np.concatenate(
            [one.first - 1 + np.flatnonzero(one.is_a_step) for one in stretches_of(task, stride)]
        )
        share = len(self.steps) / task.trials.n_steps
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
            weights = least_weight + (1 - means**2)
            if of_the_evidence:
                scores = magnetization[stretch.rows, columns] - means[:, columns]
                unseen = is_unseen(task.trials.values[stretch.rows, columns])
                weights[:, columns] = np.where(unseen, least_weight + scores**2, weights[:, columns])
            first, stop = np.searchsorted(self.steps, [stretch.rows_before.start, stretch.rows_before.stop])
            self.weights[:, first:stop] = weights[stretch.is_a_step].T / share

        for_each_stretch(task, fill, stride)
        self._written_out: dict[int, np.ndarray] = {}
        self._lock = threading.Lock()

    def of_steps(self, steps: np.ndarray, n_inputs: int) -> np.ndarray:
        """The regressors of the steps out of these rows, in the order of the parameters, with the first inputs."""
        task = self.task
        blocks = [self.magnetization[steps], np.ones((len(steps), 1))]
        if task.history is not None:
            blocks.append(task.history.regressors(steps + 1))
        return np.hstack([*blocks, task.inputs[task.input_rows[steps + 1], :n_inputs]])

    def weighted_steps(self, target: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        """A systematic sample of about `most` steps, and the weights with which they stand for all."""
        weights = self.weights[target].astype(np.float64)
        if len(self.steps) <= most:
            return self.steps, weights
        share = np.minimum(1, most * (0.8 * weights / weights.sum() + 0.2 / len(self.steps)))
        chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(share)), prepend=0))
        return self.steps[chosen], weights[chosen] / share[chosen]

    def _in_single_precision(self, steps: np.ndarray, n_inputs: int) -> np.ndarray:
        """`of_steps`. All targets draw from the same steps, so their regressors are written out once if they fit."""
        width = self.task.n_spins + 1 + self.task.n_lagged + n_inputs
        if len(self.steps) * width > _MOST_CANDIDATE_FLOATS:
            return self.of_steps(steps, n_inputs).astype(np.float32)
        with self._lock:
            if n_inputs not in self._written_out:
                parts = np.array_split(self.steps, 1 + len(self.steps) // 1024)
                self._written_out[n_inputs] = np.vstack([self.of_steps(p, n_inputs).astype(np.float32) for p in parts])
        return self._written_out[n_inputs][np.searchsorted(self.steps, steps)]

    def sample(self, target: int, n_inputs: int, *, rough: bool = False) -> Sample:
        """A sample whose cost does not grow with the recording. A `rough` one is good enough to precondition with."""
        task = self.task
        most = max(_FEWEST_WIDE_ROWS, _ROWS_FOR_A_WIDE_REGRESSOR * (task.n_spins + task.n_lagged))
        is_dear = task.history is not None or task.n_spins > _WIDE or (rough and len(self.steps) > _MOST_ROWS)
        if len(self.steps) > 2 * most and is_dear:
            steps, weights = self.weighted_steps(target, most)
            regressors = self._in_single_precision(steps, n_inputs)
        else:
            steps, weights = self.weighted_steps(target, _MOST_ROWS)
            regressors = self.of_steps(steps, n_inputs)
        return Sample(regressors, task.input_rows[steps + 1], weights.astype(regressors.dtype))
