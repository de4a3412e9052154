"""The reference algorithm as an engine, and as a function of bare tensors."""

from __future__ import annotations

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.data.encoding import decode
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.tracing import refuse_transforms
from kinising_ppl.inference.engines import Engine
from kinising_ppl.inference.parallel.exact.chain import operations
from kinising_ppl.inference.parallel.reference import Smoothed, smooth
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.problem import Problem

_ADVICE = "Use method='auto'."


def _bytes_needed(n_unseen: np.ndarray, n_spins: int) -> float:
    """For these unseen entries on each row: a table for each step, and a few more that autograd keeps."""
    n_states = np.exp2(np.minimum(n_unseen, 200))
    return float(32 * (n_states[:-1] @ n_states[1:] + 2 * n_spins * n_states.sum()))


def infer(problem: Problem, *, progress: bool = False) -> Posterior:
    """Smooth one trial at a time. The magnetization and the evidence keep their gradients."""
    trials = problem.trials
    bounds = list(zip(trials.starts[:-1], trials.starts[1:], strict=True))
    n_unseen = trials.unseen.sum(1)
    sizes = [_bytes_needed(n_unseen[start:stop], trials.n_columns) for start, stop in bounds]
    keeps_all = problem.couplings.requires_grad or problem.drive.requires_grad
    require_memory(sum(sizes) if keeps_all else max(sizes), "The reference algorithm", _ADVICE)
    answers = []
    for trial, (start, stop) in enumerate(progress_bar(bounds, "Trials", progress)):
        couplings = problem.couplings[problem.network_of_trial[trial]]
        drive = problem.drive[problem.drive_of_row[start:stop]]
        answers.append(smooth(couplings, drive, torch.from_numpy(decode(trials.values[start:stop]))))
    magnetization = torch.cat([answer.magnetization for answer in answers]).clamp(-1, 1)
    return posterior_of(problem, magnetization, "reference", torch.stack([answer.log_evidence for answer in answers]))


ENGINE = Engine(infer, is_exact=True, operations=operations)


@by_family
def forward_backward(couplings: torch.Tensor, drive: torch.Tensor, spins: torch.Tensor) -> Smoothed:
    """The plain forward-backward algorithm on one trial, with pairwise marginals.

    It works in the tensors' own precision and on their device, and has derivatives of any order. It keeps 4^H numbers
    for each step. A pair's law is P(x = a, y = b) = (1 + a E[x] + b E[y] + a b E[x y]) / 4.

    Args:
        couplings: `(N, N)`.
        drive: the biases `(N,)`, or biases plus weighted inputs on each row, `(time, N)`.
        spins: `(time, N)`, +-1, with NaN where unseen.

    Returns:
        A named tuple: `magnetization`; `equal_time` and `delayed`, which hold E[x_i(t) x_j(t)] and E[x_i(t + 1) x_j(t)]
        for each t; and `log_evidence`.

    Examples:
        >>> spins = torch.tensor([[1.0, torch.nan], [-1.0, torch.nan]])
        >>> found = kp.forward_backward(torch.tensor([[0.0, 1.0], [0.0, 0.0]]), torch.zeros(2), spins)
        >>> round(found.delayed[0, 0, 1].item(), 4)  # tanh(1)
        0.7616
    """
    refuse_transforms("forward_backward")
    if not all(isinstance(tensor, torch.Tensor) for tensor in (couplings, drive, spins)):
        raise InputError("forward_backward takes three tensors. For a network and data, use infer(method='reference').")
    row = spins.shape[1:]
    if spins.ndim != 2 or not spins.numel() or couplings.shape != row + row or drive.shape not in (row, spins.shape):
        shapes = [tuple(tensor.shape) for tensor in (couplings, drive, spins)]
        raise InputError(f"Expected couplings (N, N), a drive (N,) or (time, N) and spins (time, N), but got {shapes}.")
    if not (spins.isnan() | (spins.abs() == 1)).all():
        raise InputError("Here spins must be -1 or +1, with NaN where unseen. For 0/1, pass 2 * spins - 1.")
    if not (couplings.is_floating_point() and couplings.isfinite().all() and drive.isfinite().all()):
        raise InputError("The couplings and the drive must be finite floating-point numbers.")
    pairs = 24.0 * spins.numel() * row[0]
    n_bytes = pairs + _bytes_needed(np.array(spins.isnan().sum(1).tolist()), row[0])
    require_memory(n_bytes, "The reference algorithm", "Pass fewer rows, or hide fewer spins.")
    return smooth(couplings, drive.to(couplings).expand(spins.shape), spins.to(couplings), pairs=True)
