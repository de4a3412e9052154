"""A part of a long recording. Hidden spins take hundreds of iterations to find their roles, and can do so on it."""

from dataclasses import replace

import numpy as np

from kinising_ppl.core.data.layout import row_numbers
from kinising_ppl.core.data.splits import Pieces
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.lags import History
from kinising_ppl.learning.objectives.exact import ExactEvidence
from kinising_ppl.learning.optimisers import lbfgs
from kinising_ppl.learning.optimisers.monitor import Monitor
from kinising_ppl.learning.task import Task, bind_to_blank_network

_LONG = 2e7  # entries
_STRIDE = 8
_ROWS_IN_A_BLOCK = 4000
_TOLERANCE = 1e-5  # nats a step: the optimum of a part is further than this from that of the whole anyway


def part_of(task: Task) -> Task | None:
    """The task on every eighth block or trial, or None if the recording is not long."""
    trials = task.trials
    if trials.values.size < _LONG:
        return None
    n_blocks = -(-trials.lengths // _ROWS_IN_A_BLOCK)
    owners = np.repeat(np.arange(trials.n_trials), n_blocks)[::_STRIDE]
    firsts = _ROWS_IN_A_BLOCK * row_numbers(n_blocks)[::_STRIDE]
    part = trials.take(Pieces(owners, firsts, np.minimum(trials.lengths[owners] - firsts, _ROWS_IN_A_BLOCK)))
    if not part.n_steps or not np.array_equal(np.flatnonzero(part.ever_seen), task.seen):
        return None
    history = None if task.history is None else History.of(part.only(task.seen), task.history.basis)
    return replace(task, blank=bind_to_blank_network(part, task.n_spins), history=history)


def warmed_up(part: Task, whole: Task, start: Parameters) -> Parameters:
    """A rough fit of the part, under a penalty that weighs as much on each step as the whole's does."""
    share = part.trials.n_steps / whole.trials.n_steps
    task = replace(
        part, precision=Parameters(share * whole.precision.matrix), lasso=Parameters(share * whole.lasso.matrix)
    )
    monitor = Monitor(task, start)
    lbfgs.maximise(monitor, ExactEvidence(task), _TOLERANCE, None)
    return monitor.parameters
