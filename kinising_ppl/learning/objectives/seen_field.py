"""The part of each field that is known: what the seen spins, their history, the biases and the inputs give.

It is computed for a stretch of rows at a time, so that memory does not grow with the recording.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np

from kinising_ppl.core.compiled.vector import add_rows
from kinising_ppl.core.data.encoding import seen_part
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.learning.objectives import spike_kernels
from kinising_ppl.learning.task import Task

Value = TypeVar("Value")
_ROWS_IN_A_STRETCH = 1024
_FEWEST_HISTORIES_IN_A_STRETCH = 8  # each stretch first runs over the history before it
_MOST_JOBS = 8


class Stretch:
    """Consecutive rows, with those of their regressors that must be written out."""

    def __init__(self, task: Task, first: int, stop: int) -> None:
        self.task = task
        self.first = first
        self.rows = slice(first, stop)
        self.rows_before = slice(first - 1, stop - 1)

    @cached_property
    def spins_before(self) -> np.ndarray:
        return seen_part(self.task.trials.values[self.rows_before]).astype(np.float64)

    @cached_property
    def lagged(self) -> np.ndarray:
        assert self.task.history is not None
        return self.task.history.regressors(np.arange(self.rows.start, self.rows.stop))

    @property
    def input_rows(self) -> np.ndarray:
        return self.task.input_rows[self.rows]

    @property
    def is_a_step(self) -> np.ndarray:
        """False on a trial's first row, on which no field acts."""
        return self.task.has_next[self.rows_before]


def _firsts(task: Task, stride: int) -> tuple[np.ndarray, int]:
    n_lags = 1 if task.history is None else len(task.history.basis)
    length = max(_ROWS_IN_A_STRETCH, _FEWEST_HISTORIES_IN_A_STRETCH * n_lags)
    return np.arange(1, task.trials.n_rows, stride * length), length


def _stretches(task: Task, firsts: np.ndarray, length: int) -> Iterator[Stretch]:
    return (Stretch(task, first, min(first + length, task.trials.n_rows)) for first in firsts.tolist())


def stretches_of(task: Task, stride: int = 1) -> Iterator[Stretch]:
    """All rows but the first, or every `stride`-th stretch of them."""
    return _stretches(task, *_firsts(task, stride))


def over_stretches(task: Task, work: Callable[[Iterator[Stretch]], Value], stride: int = 1) -> list[Value]:
    """Divide `stretches_of` among a few jobs, which run on all threads."""
    firsts, length = _firsts(task, stride)
    jobs = np.array_split(firsts, min(_MOST_JOBS, 1 + len(firsts) // 2))
    with single_threaded_blas():
        return list(thread_map(lambda own: work(_stretches(task, own, length)), jobs))


def for_each_stretch(task: Task, work: Callable[[Stretch], None], stride: int = 1) -> None:
    """`over_stretches`, for work that writes its own results."""

    def job(stretches: Iterator[Stretch]) -> None:
        for stretch in stretches:
            work(stretch)

    over_stretches(task, job, stride)


class _Route:
    """Which parts go by the kernels for sparse spikes, and which by products of matrices."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.spikes = task.sparse_spikes
        history = task.history
        self.decays = np.empty(0)
        self.n_lags = 1
        if self.spikes is not None and history is not None and history.decays is not None:
            self.decays = history.decays
            self.n_lags = len(history.basis)
        self.writes_history_out = history is not None and not len(self.decays)
        self.inputs_repeat = 2 * len(task.inputs) <= task.trials.n_rows


class SeenField(_Route):
    """The known part of the fields under some parameters."""

    def __init__(self, task: Task, parameters: Parameters) -> None:
        super().__init__(task)
        seen = task.seen
        self.couplings = np.ascontiguousarray(parameters.couplings.T)
        self.lag_weights = np.ascontiguousarray(parameters.input_weights[:, : task.n_lagged].T)
        self.input_weights = np.ascontiguousarray(parameters.input_weights[:, task.n_lagged :].T)
        self.at_rest = parameters.biases.copy()
        if self.spikes is not None:
            self.at_rest -= self.couplings[seen].sum(0)
            self.by_source = np.empty((len(seen), 1 + len(self.decays), task.n_spins))
            self.by_source[:, 0] = self.couplings[seen]
            if len(self.decays):
                self.by_source[:, 1:] = self.lag_weights.reshape(len(seen), -1, task.n_spins)
        if self.inputs_repeat:
            self.drive = self.at_rest + task.inputs @ self.input_weights

    def on(self, stretch: Stretch) -> np.ndarray:
        """`(row, N)`. It is zero on a trial's first row."""
        if self.inputs_repeat:
            fields = self.drive[stretch.input_rows]
        else:
            fields = self.at_rest + self.task.inputs[stretch.input_rows] @ self.input_weights
        if self.spikes is None:
            fields += stretch.spins_before @ self.couplings
        else:
            spike_kernels.add_field(self.spikes, self.by_source, self.decays, self.n_lags, stretch.first, fields)
        if self.writes_history_out:
            fields += stretch.lagged @ self.lag_weights
        fields[~stretch.is_a_step] = 0
        return fields


class SeenGradient(_Route):
    """The gradient in the parameters of `SeenField`, summed over stretches."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.sums = task.zeros()
        self.by_source = np.zeros((len(task.seen), 1 + len(self.decays), task.n_spins))
        self.by_input_row = np.zeros((len(task.inputs) if self.inputs_repeat else 0, task.n_spins))

    def add(self, stretch: Stretch, by_field: np.ndarray) -> None:
        """`by_field` must be zero on a trial's first row."""
        task = self.task
        if self.inputs_repeat:
            add_rows(self.by_input_row, stretch.input_rows, by_field)
        else:
            self.sums.biases[:] += by_field.sum(0)
            self.sums.input_weights[:, task.n_lagged :] += by_field.T @ task.inputs[stretch.input_rows]
        if self.spikes is None:
            self.sums.couplings[:] += by_field.T @ stretch.spins_before
        else:
            spike_kernels.add_gradient(self.spikes, self.by_source, self.decays, self.n_lags, stretch.first, by_field)
        if self.writes_history_out:
            self.sums.input_weights[:, : task.n_lagged] += by_field.T @ stretch.lagged

    def merge(self, other: "SeenGradient") -> "SeenGradient":
        """Take in the sums of another job."""
        self.sums.matrix[:] += other.sums.matrix
        self.by_source += other.by_source
        self.by_input_row += other.by_input_row
        return self

    def total(self) -> Parameters:
        task = self.task
        gradient = self.sums.copy()
        if self.inputs_repeat:
            gradient.biases[:] = self.by_input_row.sum(0)
            gradient.input_weights[:, task.n_lagged :] = self.by_input_row.T @ task.inputs
        if self.spikes is not None:
            gradient.couplings[:, task.seen] = self.by_source[:, 0].T - gradient.biases[:, None]
        if len(self.decays):
            gradient.input_weights[:, : task.n_lagged] = self.by_source[:, 1:].reshape(-1, task.n_spins).T
        return gradient
