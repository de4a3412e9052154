"""The exact law of one step of a linear network: x(t + d) - mean ~ Normal(F (x(t) - mean), Q).

F = exp(A d), and Q is the integral of exp(A s) S exp(A s)^T, with A the drift and S the squared noise. Both come from
their series at a short step, which is then doubled. Unlike Van Loan's block exponential, that cannot overflow at a
long step. The start of a trial is one more kind of step, so long that F is zero and Q the stationary covariance.
"""

from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.errors import TooExtreme
from kinising_ppl.models.soft.dynamics import SoftDynamics

_TERMS = 15
_SHORT = 0.25  # the norm of A d at which the series is summed
_FOREVER = 1000.0  # time constants


class Steps(NamedTuple):
    """The distinct lengths of the steps, rising, and the kind of the step into each row. The last kind is a start."""

    lengths: np.ndarray
    kinds: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, starts: np.ndarray) -> "Steps":
        """Lengths that differ only by the rounding of the times are one kind."""
        is_a_step = np.ones(len(times), dtype=bool)
        is_a_step[starts[:-1]] = False
        lengths = np.diff(times, prepend=0.0)[is_a_step]
        rounding = 4 * np.spacing(np.abs(times).max())
        if len(lengths) and np.ptp(lengths) <= rounding:
            return cls(lengths.mean(keepdims=True), (~is_a_step).astype(np.int64))
        distinct, positions = np.unique(lengths, return_inverse=True)
        of_steps = np.cumsum(np.diff(distinct, prepend=distinct[:1]) > rounding)[positions]
        means = np.bincount(of_steps, lengths) / np.bincount(of_steps)
        kinds = np.full(len(times), len(means))
        kinds[is_a_step] = of_steps
        return cls(means, kinds)


class Transitions(NamedTuple):
    """For each kind of step, F and the Cholesky factor of Q. They have derivatives in the network."""

    means: torch.Tensor  # (row, N), to which each row's inputs would bring the spins. Without inputs, one row.
    propagators: torch.Tensor
    noise_factors: torch.Tensor


def _series(drift: torch.Tensor, noise: torch.Tensor, lengths: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    """F and Q for short steps. All steps share the matrices of the series."""
    powers = [torch.eye(len(drift), dtype=torch.float64)]
    spreads = [noise]
    for _ in range(_TERMS - 1):
        powers.append(drift @ powers[-1])
        half = drift @ spreads[-1]
        spreads.append(half + half.T)
    weights = torch.from_numpy(np.cumprod(lengths[:, None] / np.arange(1, _TERMS + 1), axis=1))
    propagators = powers[0] + torch.tensordot(weights[:, :-1], torch.stack(powers[1:]), 1)
    return propagators, torch.tensordot(weights, torch.stack(spreads), 1)


def transitions(network: SoftDynamics, lengths: np.ndarray, inputs: np.ndarray) -> Transitions:
    """For steps of these rising lengths, and then for a start. It costs about 40 N^3 operations, and N^3 a length."""
    n = network.n_spins
    advice = "Round the times, so that fewer steps differ in length."
    require_memory(150.0 * len(lengths) * n**2, f"Holding {len(lengths):,} kinds of step", advice)
    drift = network.drift
    forever = _FOREVER / network._slowest_decay()
    sizes = drift.detach().abs()
    norm = max(sizes.sum(0).max().item(), sizes.sum(1).max().item())
    scaled = norm * np.append(np.minimum(lengths, forever), forever)
    n_doublings = np.ceil(np.log2(scaled / _SHORT)).clip(0).astype(np.int64)
    noise = torch.diag(network.noise.expand(n) ** 2)
    propagator, covariance = _series(drift / norm, noise / norm, scaled / 2.0**n_doublings)
    propagators = []
    covariances = []
    for n_finished in np.bincount(n_doublings).tolist():
        if n_finished:
            propagators.append(propagator[:n_finished])
            covariances.append(covariance[:n_finished])
            propagator = propagator[n_finished:]
            covariance = covariance[n_finished:]
        covariance = covariance + propagator @ covariance @ propagator.mT
        propagator = propagator @ propagator
    is_a_step = torch.arange(len(scaled))[:, None, None] < len(lengths)
    factors, failures = torch.linalg.cholesky_ex(torch.cat(covariances))
    if failures.any():
        raise TooExtreme("Some directions of this network vary too little beside others for floats. Rescale its spins.")
    return Transitions(
        torch.linalg.solve(drift, -network.drives(inputs).T).T.contiguous(), is_a_step * torch.cat(propagators), factors
    )
