"""Soft spins as a Pyro program, which defines the model."""

from __future__ import annotations

import pyro
import pyro.distributions as dist
import torch

from kinising_ppl.core.data.traces import Traces
from kinising_ppl.models.soft.grid import Grid, StepLaw
from kinising_ppl.models.soft.network import SoftSpins
from kinising_ppl.models.soft.transitions import Steps, transitions


def _row(
    t: int, mean: torch.Tensor, covariance: torch.Tensor, given: torch.Tensor, reading_noise: torch.Tensor | None
) -> torch.Tensor:
    """Observe what is seen of one row, and draw the rest."""
    seen = ~given.isnan()
    if reading_noise is not None:
        state = pyro.sample(f"hidden_{t}", dist.MultivariateNormal(mean, covariance))
        if seen.any():
            readings = dist.Normal(state[seen], reading_noise.expand(len(seen))[seen])
            pyro.sample(f"seen_{t}", readings.to_event(1), obs=given[seen])
        return state
    hidden_mean = mean[~seen]
    hidden_covariance = covariance[~seen][:, ~seen]
    if seen.any():
        pyro.sample(f"seen_{t}", dist.MultivariateNormal(mean[seen], covariance[seen][:, seen]), obs=given[seen])
        # Over a step, the noise of one spin reaches the others. So what is seen shifts what is not.
        regression = torch.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen]).T
        hidden_mean = hidden_mean + regression @ (given[seen] - mean[seen])
        hidden_covariance = hidden_covariance - regression @ covariance[seen][:, ~seen]
    if seen.all():
        return given
    hidden = pyro.sample(f"hidden_{t}", dist.MultivariateNormal(hidden_mean, hidden_covariance))
    return given.masked_scatter(~seen, hidden)


def soft_spins(network: SoftSpins, traces: Traces) -> torch.Tensor:
    """Each row t as two Gaussian sites: `seen_{t}` is observed, and `hidden_{t}` holds its unseen spins.

    With reading noise, `hidden_{t}` holds all N spins. Rows count on through the trials. A tanh network has further
    rows where a step is long. Returns the `(row, N)` spins. To sum the hidden ones out, use `HiddenSoftSpins`.

    Examples:
        >>> network = kp.SoftSpins.random(3, n_hidden=1, seed=0)
        >>> trace = pyro.poutine.trace(kp.models.soft_spins).get_trace(network, network.simulate(0.1, seed=0))
        >>> trace.stochastic_nodes
        ['hidden_0', 'hidden_1']
    """
    traces = Traces.of(traces)
    is_linear = SoftSpins.of(network).activation == "linear"
    if is_linear:
        values = network.as_seen(traces)
        steps = Steps.of(traces.row_times, traces.starts)
        resting, propagators, factors = transitions(network, steps.lengths, traces._row_inputs)
        resting = resting.expand(len(values), -1)
    else:
        grid = Grid.of(network, traces)
        values = grid.values
        law = StepLaw.of(network, grid)
    rows = [torch.zeros(network.n_spins, dtype=torch.float64)]
    for t, given in enumerate(torch.from_numpy(values)):
        if is_linear:
            kind = steps.kinds[t]
            mean = resting[t] + propagators[kind] @ (rows[-1] - resting[t])
            covariance = factors[kind] @ factors[kind].T
        else:
            mean = law.means(network, rows[-1], t)
            covariance = torch.diag(law.deviation[t] ** 2)
        rows.append(_row(t, mean, covariance, given, network.reading_noise))
    return torch.stack(rows[1:])
