"""The evidence of some flips, with its gradient."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch

from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.encoding import count_seen
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.threads import thread_map
from kinising_ppl.core.tracing import Context, with_first_derivatives_only
from kinising_ppl.inference.glauber import exact
from kinising_ppl.inference.glauber.exact import Dynamics, Pass
from kinising_ppl.inference.glauber.schedule import Schedule, schedule_of
from kinising_ppl.models.glauber.network import Glauber

Value = TypeVar("Value")


def first_states(trials: list[Changes]) -> np.ndarray:
    """The log probability of each trial's seen first state."""
    return -math.log(2) * np.array([count_seen(trial.first_state) for trial in trials])


def over_trials(work: Callable[[int], Value], schedules: list[Schedule]) -> Iterator[Value]:
    """Trials share the threads, unless they are too short for that to pay or too large to hold at once."""
    typical = np.mean([exact.operations(schedule) for schedule in schedules])
    return thread_map(work, range(len(schedules)), threaded=bool(1e6 < typical < 1e10))


class _Evidence(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context, dynamics: Dynamics, schedules: list[Schedule], wants_gradient: bool, *_tensors: torch.Tensor
    ) -> torch.Tensor:
        def run(number: int) -> tuple[float, tuple[np.ndarray, ...]]:
            forward = Pass(dynamics, schedules[number])
            return (
                (forward.log_evidence, forward.gradient()) if wants_gradient else (forward.checked().log_evidence, ())
            )

        values, ctx.gradients = zip(*over_trials(run, schedules), strict=True)
        return torch.tensor(values, dtype=torch.float64)

    @staticmethod
    def backward(ctx: Context, upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        blocks = (torch.from_numpy(np.array(block)) for block in zip(*ctx.gradients, strict=True))
        return None, None, None, *(torch.tensordot(upstream, block, 1) for block in blocks)


def evidence_of(network: Glauber, schedules: list[Schedule]) -> torch.Tensor:
    """Each trial's log evidence given its first state, with first derivatives in the network."""
    weights = torch.zeros(network.n_spins, 0) if network.input_weights is None else network.input_weights
    tensors = network.couplings, network.biases, network.rate, weights
    wants_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return with_first_derivatives_only(_Evidence.apply(Dynamics.of(network), schedules, wants_gradient, *tensors))


def log_evidence(network: Glauber, observed: Flips | Sequence[Flips], *, given_first_row: bool = False) -> torch.Tensor:
    """The exact log density of the seen flips in each trial. It depends on the unit of time."""
    flips = Flips.of(observed)

    def of_network(network: Glauber) -> torch.Tensor:
        trials = network.as_seen(flips)
        evidence = evidence_of(network, [schedule_of(trial) for trial in trials])
        if not given_first_row:
            evidence = evidence + torch.from_numpy(first_states(trials))
        return evidence if flips.has_trials else evidence[0]

    return Glauber.of(network, may_be_a_batch=True).for_each(of_network)
