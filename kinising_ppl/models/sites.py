"""The bookkeeping behind the Pyro program: padded data, the plate of trials, and sites with gaps."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pyro
import torch

from kinising_ppl.core.trials import decode
from kinising_ppl.models.dynamics import blank_trials
from kinising_ppl.models.network import KineticIsing
from kinising_ppl.models.problem import bind
from kinising_ppl.models.spin import Spin

_CERTAIN = 1e100  # a field under which a spin is +1 with log probability 0


def spin_site(name: str, field: torch.Tensor, observed: torch.Tensor | None = None) -> torch.Tensor:
    """Sample one enumerable spin in a field, holding it to `observed` in the trials where that is not NaN.

    Examples:
        >>> kp.models.spin_site("spin", torch.tensor(50.0)).item()
        1.0
    """
    spin = pyro.sample(name, Spin(logits=2 * field), infer={"enumerate": "parallel"})
    if observed is None or observed.isnan().all():
        return spin
    pyro.factor(f"{name}_clamp", torch.where(spin == -observed, -math.inf, 0.0).to(field.dtype))
    return spin


class ProgramData:
    """The arguments of `kinetic_ising` as rectangular tensors.

    Attributes:
        spins: `(time, N)` or `(trial, time, N)`, NaN where unseen.
        drive: biases plus weighted inputs, of the same shape. Short trials are padded with spins that are +1 under a
            drive that makes them certain, so the padding has probability one.
        seen: `(time, N)`, true where every trial shows the entry.
    """

    def __init__(
        self, network: KineticIsing, observed: Any, n_steps: int | None, inputs: Any, n_trials: int | None
    ) -> None:
        self.simulating = observed is None
        if self.simulating:
            problem = bind(network, blank_trials(network, n_steps, n_trials, inputs))
        else:
            problem = bind(network, observed, inputs)
        trials, lengths = problem.trials, problem.trials.lengths
        if trials.shape is not None and len(trials.shape) > 1:
            raise ValueError(
                "The Pyro program takes one network and no batch axes. For a batch, use HiddenKineticIsing."
            )
        if n_steps not in (None, lengths.max() - 1) or n_trials not in (None, trials.n_trials):
            raise ValueError(
                f"The data has {trials.n_trials} trials of {lengths.max() - 1} steps, but n_trials={n_trials} and "
                f"n_steps={n_steps}. With data, leave both out."
            )
        live = np.arange(lengths.max()) < lengths[:, None]
        rows = np.where(live, trials.starts[:-1, None] + np.arange(lengths.max()), 0)
        self.spins = torch.from_numpy(np.where(live[..., None], decode(trials.values)[rows], 1.0))
        self.drive = torch.where(torch.from_numpy(live[..., None]), problem.drive[problem.drive_of_row[rows]], _CERTAIN)
        self.seen = ~self.spins.isnan().any(0)
        if self.simulating:
            self.seen[:, : network.n_observed] = True
        self.plate: AbstractContextManager[Any] = nullcontext()
        if trials.shape == ():
            self.spins, self.drive = self.spins[0], self.drive[0]
        else:
            self.plate = pyro.plate("trials", trials.n_trials, dim=-1)

    def shown(self, t: int) -> torch.Tensor | None:
        """The values of the entries that every trial shows in row t, or None when simulating."""
        return None if self.simulating else self.spins[..., t, self.seen[t]]

    def unseen(self, t: int) -> list[int]:
        """The spins that some trial does not show in row t."""
        return (~self.seen[t]).nonzero()[:, 0].tolist()


def join_row(seen: torch.Tensor, shown: torch.Tensor | None, hidden: dict[int, torch.Tensor]) -> torch.Tensor:
    """One row of all N spins, broadcast over the enumerated values of the hidden ones."""
    columns = dict(hidden)
    if shown is not None:
        columns.update(zip(seen.nonzero()[:, 0].tolist(), shown.to(torch.float64).unbind(-1), strict=True))
    return torch.stack(torch.broadcast_tensors(*(columns[i] for i in range(len(seen)))), dim=-1)
