"""The bookkeeping behind the Pyro program: padded data, and the plate of trials."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import numpy as np
import pyro
import torch
from torch.nn.utils.rnn import pad_sequence

from kinising_ppl.core.data.encoding import decode
from kinising_ppl.core.data.layout import row_numbers
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import untraced
from kinising_ppl.models import handlers
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.simulation import blank_trials
from kinising_ppl.models.problem import Problem, bind, replayed_on_network

_CERTAIN = 1e30  # a field under which a spin is +1 with log probability 0


class ProgramData:
    """The arguments of `kinetic_ising` as rectangular tensors.

    Short trials are padded with spins that are +1 under a drive that makes them certain, so the padding has
    probability one.

    Attributes:
        spins: `(time, N)` or `(trial, time, N)`, NaN where unseen; None when simulating.
        drive: biases plus weighted inputs, of the same shape.
        seen: `(time, N)`, true where every trial shows the entry.
    """

    def __init__(
        self,
        network: Network,
        observed: SpinData | None,
        n_steps: int | None,
        inputs: Inputs | None,
        n_trials: int | None,
    ) -> None:
        self._n_steps = n_steps
        self._n_trials = n_trials
        with untraced():
            trials = self._bind(network, observed, inputs).trials
        self.n_rows = int(trials.lengths.max())
        self.seen = _seen_in_every_trial(trials)
        if observed is None:
            self.seen[:] = True
            self.seen[:, network.hidden] = False
        self.spins = None if observed is None else replayed_on_network(self._spins, network, observed, inputs).detach()
        self.drive = replayed_on_network(self._drive, network, observed, inputs)
        self.plate: AbstractContextManager[object] = nullcontext()
        if trials.shape != ():
            self.plate = _plate_of_trials(trials.n_trials)

    def _bind(self, network: Network, observed: SpinData | None, inputs: Inputs | None) -> Problem:
        if observed is None:
            problem = bind(network, blank_trials(network, self._n_steps, self._n_trials, inputs))
        else:
            problem = bind(network, observed, inputs)
        trials = problem.trials
        if trials.shape is not None and len(trials.shape) > 1:
            raise InputError(
                "The Pyro program takes one network and no batch axes. For a batch, use HiddenKineticIsing."
            )
        n_steps = trials.lengths.max() - 1
        if self._n_steps not in (None, n_steps) or self._n_trials not in (None, trials.n_trials):
            raise InputError(
                f"The data has {trials.n_trials} trials of {n_steps} steps, but n_trials={self._n_trials} and "
                f"n_steps={self._n_steps}. With data, leave both out."
            )
        return problem

    def _spins(self, network: Network, observed: SpinData | None, inputs: Inputs | None) -> torch.Tensor:
        trials = self._bind(network, observed, inputs).trials
        if not np.array_equal(_seen_in_every_trial(trials), self.seen):
            raise InputError(
                "The program was traced on data with other gaps or another length. Run it without the JIT."
            )
        return _padded(trials, torch.from_numpy(decode(trials.values)), 1.0)

    def _drive(self, network: Network, observed: SpinData | None, inputs: Inputs | None) -> torch.Tensor:
        problem = self._bind(network, observed, inputs)
        return _padded(problem.trials, problem.drive[problem.drive_of_row], _CERTAIN)


def _plate_of_trials(n_trials: int) -> AbstractContextManager[object]:
    """The program's own, unless the user has put it in one over the same trials, as for a minibatch."""
    for plate in handlers.plates():
        is_over_them = plate.subsample_size == n_trials
        if plate.dim == -1 and is_over_them:
            return nullcontext()
        if plate.dim == -1 or (is_over_them and plate.size > n_trials):
            raise InputError(
                f"The plate {plate.name!r} cannot hold these {n_trials} trials. For a minibatch, write `with "
                "pyro.plate('trials', n, subsample_size=m, dim=-1) as batch: kinetic_ising(network, spins[batch])`."
            )
    return pyro.plate("trials", n_trials, dim=-1)


def _padded(trials: Trials, rows: torch.Tensor, padding: float) -> torch.Tensor:
    """`(row, N)` as `(trial, time, N)`, or as `(time, N)` if the data has no trial axis."""
    if trials.shape == ():
        return rows
    return pad_sequence(list(rows.split(trials.lengths.tolist())), batch_first=True, padding_value=padding)


def _seen_in_every_trial(trials: Trials) -> np.ndarray:
    seen = np.ones((trials.lengths.max(), trials.values.shape[1]), dtype=bool)
    np.logical_and.at(seen, row_numbers(trials.lengths), ~trials.unseen)
    return seen
