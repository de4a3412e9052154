"""The kinetic Ising model as a Pyro program. This is its definition: every engine is tested against it."""

from typing import Any

import pyro
import torch

from kinising_ppl.models.network import KineticIsing
from kinising_ppl.models.sites import ProgramData, join_row, spin_site
from kinising_ppl.models.spin import Spin


def kinetic_ising(
    network: KineticIsing,
    observed: Any = None,
    n_steps: int | None = None,
    inputs: Any = None,
    *,
    n_trials: int | None = None,
) -> list[torch.Tensor]:
    """Score `observed`, or simulate `n_steps` steps without it. Returns the rows, one tensor `(..., N)` each.

    The sites, all with values -1 and +1, sit in a plate `trials` if the data has a trial axis:

    - `seen_{t}`: a vector of the spins that every trial shows in row t. Without data, the network's seen spins.
    - `hidden_{t}_{i}`: each other spin i of row t, enumerated in parallel at 4^H operations a step.

    Examples:
        >>> network = kp.KineticIsing.random(3, n_hidden=1, seed=0)
        >>> trace = pyro.poutine.trace(kp.models.kinetic_ising).get_trace(network, n_steps=1)
        >>> trace.stochastic_nodes
        ['seen_0', 'hidden_0_2', 'seen_1', 'hidden_1_2']
    """
    data = ProgramData(network, observed, n_steps, inputs, n_trials)
    rows: list[torch.Tensor] = []
    with data.plate:
        for t in pyro.markov(range(len(data.seen))):
            if t == 0:
                field = torch.zeros_like(data.drive[..., 0, :])  # the first row is uniform
            else:
                field = rows[-1] @ network.couplings.T + data.drive[..., t, :]
            seen, shown = data.seen[t], None
            if seen.any():
                shown = pyro.sample(f"seen_{t}", Spin(logits=2 * field[..., seen]).to_event(1), obs=data.shown(t))
            hidden = {i: spin_site(f"hidden_{t}_{i}", field[..., i], data.spins[..., t, i]) for i in data.unseen(t)}
            rows.append(join_row(seen, shown, hidden))
    return rows
