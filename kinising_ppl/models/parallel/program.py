"""The kinetic Ising model as a Pyro program. This is its definition: every engine is tested against it."""

from __future__ import annotations

import pyro
import torch

from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.sites import ProgramData, join_row, joint_site, spin_site
from kinising_ppl.models.parallel.spin import Spin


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

    Examples:
        >>> network = kp.KineticIsing.random(3, n_hidden=1, seed=0)
        >>> trace = pyro.poutine.trace(kp.models.kinetic_ising).get_trace(network, n_steps=1)
        >>> trace.stochastic_nodes
        ['seen_0', 'hidden_0_2', 'seen_1', 'hidden_1_2']
    """
    data = ProgramData(network, observed, n_steps, inputs, n_trials)
    rows: list[torch.Tensor] = []
    simulated: list[torch.Tensor] = []  # the seen spins so far; the history of given data is in its drive already
    with data.plate:
        for t in pyro.markov(range(data.n_rows)):
            if t == 0:
                field = torch.zeros_like(data.drive[..., 0, :])  # the first row is uniform
            else:
                field = rows[-1] @ network.couplings.T + data.drive[..., t, :]
            seen, unseen = data.columns(t)
            if simulated and network.lagged_couplings is not None:
                for lag, older in enumerate(simulated[-2::-1][: network.lagged_couplings.shape[-1]]):
                    field = field + (older + 1) @ network.lagged_couplings[:, seen, lag].T
            parts = []
            if seen:
                law = Spin(logits=2 * field[..., seen]).to_event(1)
                parts.append(pyro.sample(f"seen_{t}", law, obs=data.values(t, seen)))
                if observed is None:
                    simulated.append(parts[0])
            if unseen and joint:
                parts.append(joint_site(f"hidden_{t}", field[..., unseen], data.values(t, unseen)))
            else:
                for i in unseen:
                    spin = spin_site(f"hidden_{t}_{i}", field[..., i], data.values(t, i))
                    parts.append(spin[..., None])
            rows.append(join_row(parts, seen + unseen))
    return rows
