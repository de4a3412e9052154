"""`method="reference"`: the plain forward-backward algorithm, as in appendix C of the paper.

A state is one way to fill in the unseen spins of a row, so a row with H of them has 2^H states. All is in logarithms
and in ordinary torch, so it is right at any coupling strength, has derivatives of any order, and runs on any device.
The exact engine gives the same numbers far faster, and is tested against this file.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch.nn.functional import logsigmoid


class Smoothed(NamedTuple):
    """The posterior of one trial.

    Attributes:
        magnetization: `(time, N)`: E[x_i(t)].
        equal_time: `(time, N, N)`: E[x_i(t) x_j(t)]; None unless pairs were asked for.
        delayed: `(time - 1, N, N)`: E[x_i(t + 1) x_j(t)]; likewise.
        log_evidence: log P(seen entries), the first row included.
    """

    magnetization: torch.Tensor
    equal_time: torch.Tensor | None
    delayed: torch.Tensor | None
    log_evidence: torch.Tensor


def states_of(row: torch.Tensor) -> torch.Tensor:
    """`(state, N)`: the row with its NaN filled in every way."""
    unseen = row.isnan().nonzero()[:, 0]
    fillings = list(itertools.product([-1.0, 1.0], repeat=len(unseen)))
    states = row.repeat(len(fillings), 1)
    states[:, unseen] = row.new_tensor(fillings)
    return states


def log_transition(couplings: torch.Tensor, drive: torch.Tensor, now: torch.Tensor, then: torch.Tensor) -> torch.Tensor:
    """`(state now, state then)`: log P(x(t + 1) | x(t)), a sum over spins of log sigmoid(2 x_i(t + 1) g_i(t))."""
    field = now @ couplings.T + drive
    is_up = (1 + then.T) / 2
    return logsigmoid(2 * field) @ is_up + logsigmoid(-2 * field) @ (1 - is_up)


def smooth(couplings: torch.Tensor, drive: torch.Tensor, spins: torch.Tensor, *, pairs: bool = False) -> Smoothed:
    """`spins` is `(time, N)` with NaN where unseen, and `drive[t]` holds the biases and inputs that act on row t."""
    states = [states_of(row) for row in spins]
    steps = range(len(spins) - 1)
    transition = [log_transition(couplings, drive[t + 1], states[t], states[t + 1]) for t in steps]

    # forward[t] = log P(state of row t | seen entries of rows 0 to t). The first row is uniform.
    forward = [spins.new_zeros(len(states[0])).log_softmax(0)]
    log_evidence = -math.log(2) * spins[0].isfinite().sum().to(spins.dtype)
    for t in steps:
        # Predict: sum over where the chain was. Condition: divide by the probability of what row t + 1 shows.
        predicted = (forward[t][:, None] + transition[t]).logsumexp(0)
        log_probability_of_row = predicted.logsumexp(0)
        forward.append(predicted - log_probability_of_row)
        log_evidence = log_evidence + log_probability_of_row

    # backward[t] = log P(seen entries of rows t + 1 to T | state of row t), up to a constant.
    backward = [spins.new_zeros(len(own)) for own in states]
    for t in reversed(steps):
        backward[t] = (transition[t] + backward[t + 1]).logsumexp(1).log_softmax(0)

    # Bayes' rule joins the past and the future.
    posterior = [(past + future).softmax(0) for past, future in zip(forward, backward, strict=True)]
    means = torch.stack([weights @ own for weights, own in zip(posterior, states, strict=True)])
    magnetization = torch.where(spins.isnan(), means, spins)
    if not pairs:
        return Smoothed(magnetization, None, None, log_evidence)

    equal_time = torch.stack([own.T * weights @ own for weights, own in zip(posterior, states, strict=True)])
    delayed = torch.empty_like(equal_time[1:])
    for t in steps:
        log_joint = forward[t][:, None] + transition[t] + backward[t + 1]
        joint = (log_joint - log_joint.logsumexp((0, 1))).exp()
        delayed[t] = states[t + 1].T @ joint.T @ states[t]
    return Smoothed(magnetization, equal_time, delayed, log_evidence)
