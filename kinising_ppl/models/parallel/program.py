"""The kinetic Ising model as a Pyro program. This is its definition: every engine is tested against it."""

from __future__ import annotations

import numpy as np
import pyro
import torch

from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.models import handlers
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.sites import ProgramData
from kinising_ppl.models.parallel.step import kinetic_step


def kinetic_ising(
    network: Network,
    observed: SpinData | None = None,
    n_steps: int | None = None,
    inputs: Inputs | None = None,
    *,
    n_trials: int | None = None,
    joint: bool = False,
) -> list[torch.Tensor]:
    """Score `observed`, or simulate `n_steps` steps without it. Returns the rows, one tensor `(..., N)` each.

    The sites, all with values -1 and +1, sit in a plate `trials` if the data has a trial axis:

    - `seen_{t}`: a vector of the spins that every trial shows in row t. Without data, the network's seen spins.
    - `hidden_{t}_{i}`: each other spin i of row t, enumerated in parallel at 4^H operations a step.
    - `hidden_{t}`: with `joint=True`, those spins as one site of 2^H values instead, which Pyro sums faster.

    `pyro.do` and `pyro.condition` reach any one spin as `seen_{t}_{i}` or `hidden_{t}_{i}`. A plate of your own at
    `dim=-1`, as for a minibatch, takes the place of `trials`. To hang a site on a spin, use `kinetic_step`.

    Examples:
        >>> network = kp.KineticIsing.random(3, n_hidden=1, seed=0)
        >>> trace = pyro.poutine.trace(kp.models.kinetic_ising).get_trace(network, n_steps=1)
        >>> trace.stochastic_nodes
        ['seen_0', 'hidden_0_2', 'seen_1', 'hidden_1_2']
    """
    data = ProgramData(network, observed, n_steps, inputs, n_trials)
    dtype = handlers.type_for_enumeration()
    couplings, lagged = network.couplings.to(dtype), network.lagged_couplings
    rows: list[torch.Tensor] = []
    shown: list[torch.Tensor] = []  # their seen spins
    with data.plate:
        for t in pyro.markov(range(data.n_rows)):
            drive = data.drive[..., t, :]
            seen = np.flatnonzero(data.seen[t]).tolist()
            if lagged is not None and observed is None:  # the history of given data is in its drive already
                for lag, older in enumerate(shown[-2::-1][: lagged.shape[-1]]):
                    drive = drive + (older + 1).double() @ lagged[:, seen, lag].T
            elif lagged is not None and any(handlers.intervention(f"seen_{t}_{i}") is not None for i in seen):
                raise InputError("The history comes from the data, so pyro.do cannot change it. Change the data too.")
            values = None if data.spins is None else data.spins[..., t, :]
            previous = rows[-1] if rows else None
            rows.append(kinetic_step(t, previous, couplings, drive.to(dtype), values, seen=seen, joint=joint))
            shown.append(_without_enumeration(rows[-1][..., seen], drive.ndim))
    return rows


def _without_enumeration(seen: torch.Tensor, n_axes: int) -> torch.Tensor:
    """Seen spins are the same for every enumerated value of the hidden ones."""
    n_enumerated = seen.ndim - max(n_axes, 1 + len(handlers.plate_shape()))
    return seen[(0,) * max(n_enumerated, 0)]
