"""The bookkeeping behind the Pyro program: padded data, the plate of trials, and sites with gaps."""

from __future__ import annotations

import math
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
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.simulation import blank_trials
from kinising_ppl.models.parallel.spin import JointSpins, Spin
from kinising_ppl.models.problem import Problem, bind, replayed_on_network

_CERTAIN = 1e100  # a field under which a spin is +1 with log probability 0


def spin_site(name: str, field: torch.Tensor, observed: torch.Tensor | None = None) -> torch.Tensor:
    """Sample one enumerable spin in a field, holding it to `observed` in the trials where that is not NaN.

    Examples:
        >>> kp.models.spin_site("spin", torch.tensor(50.0)).item()
        1.0
    """
    spin = pyro.sample(name, Spin(logits=2 * field), infer={"enumerate": "parallel"})
    if observed is not None and _may_show_something(observed):
        pyro.factor(f"{name}_clamp", torch.where(spin == -observed, -math.inf, 0.0).to(field.dtype))
    return spin


def joint_site(name: str, fields: torch.Tensor, observed: torch.Tensor | None) -> torch.Tensor:
    """`spin_site` for a vector of spins."""
    spins = pyro.sample(name, JointSpins(2 * fields), infer={"enumerate": "parallel"})
    if observed is not None and _may_show_something(observed):
        contradicted = (spins == -observed).any(-1)
        pyro.factor(f"{name}_clamp", torch.where(contradicted, -math.inf, 0.0).to(fields.dtype))
    return spins


def _may_show_something(observed: torch.Tensor) -> bool:
    """A trace may be run again on data with fewer gaps."""
    return torch.jit.is_tracing() or not observed.isnan().all()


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
            self.plate = pyro.plate("trials", trials.n_trials, dim=-1)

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

    def columns(self, t: int) -> tuple[list[int], list[int]]:
        """The spins that every trial shows in row t, and the others."""
        return np.flatnonzero(self.seen[t]).tolist(), np.flatnonzero(~self.seen[t]).tolist()

    def values(self, t: int, columns: int | list[int]) -> torch.Tensor | None:
        """Some entries of row t, or None when simulating."""
        return None if self.spins is None else self.spins[..., t, :][..., columns]


def _padded(trials: Trials, rows: torch.Tensor, padding: float) -> torch.Tensor:
    """`(row, N)` as `(trial, time, N)`, or as `(time, N)` if the data has no trial axis."""
    if trials.shape == ():
        return rows
    return pad_sequence(list(rows.split(trials.lengths.tolist())), batch_first=True, padding_value=padding)


def _seen_in_every_trial(trials: Trials) -> np.ndarray:
    seen = np.ones((trials.lengths.max(), trials.values.shape[1]), dtype=bool)
    np.logical_and.at(seen, row_numbers(trials.lengths), ~trials.unseen)
    return seen


def join_row(parts: list[torch.Tensor], columns: list[int]) -> torch.Tensor:
    """One row of all N spins, from vectors that hold the given columns, broadcast over the enumerated values."""
    leading = torch.broadcast_tensors(*(part[..., :1] for part in parts))[0]
    widened = [part.to(torch.float64).expand(*leading.shape[:-1], -1) for part in parts]
    return torch.cat(widened, -1)[..., np.argsort(columns).tolist()]
