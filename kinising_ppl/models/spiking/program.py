"""A network of counted units or hidden cells as a Pyro program. Its engine is tested against this."""

from __future__ import annotations

import pyro
import pyro.distributions as dist
import torch
from torch.nn.functional import logsigmoid

from kinising_ppl.core.data.trials import Inputs, SpinData, as_trials
from kinising_ppl.core.families import SPINS
from kinising_ppl.models import handlers
from kinising_ppl.models.parallel.spin import spin_states
from kinising_ppl.models.problem import with_all_columns
from kinising_ppl.models.spiking.fields import known_fields, weights_of_states
from kinising_ppl.models.spiking.network import SpikingNetwork


def _emission(network: SpikingNetwork, fields: torch.Tensor) -> dist.TorchDistribution:
    if network.emission == SPINS:
        return dist.Bernoulli(logits=2 * fields)
    if network.dispersion is None:
        return dist.Poisson(fields.exp())
    dispersion = network.dispersion.to(fields.dtype)
    return dist.NegativeBinomial(1 / dispersion, logits=fields + dispersion.log())


def spiking_network(network: SpikingNetwork, observed: SpinData, inputs: Inputs | None = None) -> None:
    """Score `observed`, given the seen entries of each trial's first row. The rows of all trials are numbered in turn.

    The site `seen_{t}` has the counts of row t, or 0 and 1 for spins. The site `state_{t}` is enumerated, and is a
    position among `network.states`, whose `ages` say how long ago each hidden spin was last +1. To draw data, use
    `network.simulate`.

    Examples:
        >>> network = kp.SpikingNetwork([[0.0, 1.0], [0.0, 0.5]], n_hidden=1)
        >>> elbo = pyro.infer.TraceEnum_ELBO(max_plate_nesting=0)
        >>> loss = elbo.loss(kp.models.spiking_network, lambda *_: None, network, [[0], [3], [1]])
        >>> round(loss, 4) == -round(kp.log_evidence(network, [[0], [3], [1]]).item(), 4)
        True
    """
    trials = with_all_columns(network, as_trials(observed, inputs, counts=network.emission != SPINS))
    dtype = handlers.type_for_enumeration()
    states, seen, hidden = network.states, network.seen, list(network.hidden)
    known = torch.minimum(known_fields(network, trials), torch.from_numpy(network.dynamics().highest)).to(dtype)
    from_states = (torch.from_numpy(states.regressors) @ weights_of_states(network).T).to(dtype)
    events, is_seen = torch.tensor(trials.events[:, seen] * 1.0, dtype=dtype), torch.from_numpy(~trials.unseen[:, seen])
    patterns = spin_states(len(hidden), dtype) if hidden else torch.zeros(1, 0, dtype=dtype)
    leads_to = torch.eye(len(states), dtype=dtype)[states.successors]  # (state, pattern, next state)
    state = torch.tensor(0)
    for t in pyro.markov(range(trials.n_rows)):
        if t in trials.starts:
            chances = leads_to[0].mean(0)  # from rest, each hidden spin is a fair coin
        else:
            fields = known[t] + from_states[state]
            pyro.sample(f"seen_{t}", _emission(network, fields[..., seen]).mask(is_seen[t]).to_event(1), obs=events[t])
            of_patterns = logsigmoid(2 * fields[..., None, hidden] * patterns).sum(-1).exp()
            chances = (of_patterns[..., None] * leads_to[state]).sum(-2)
        state = pyro.sample(
            f"state_{t}", dist.Categorical(logits=chances.clamp(min=1e-30).log()), infer={"enumerate": "parallel"}
        )
