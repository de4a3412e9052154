"""The objective of the M-step, for people who write their own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.data.encoding import is_unseen, seen_part
from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.inference.parallel.exact.chain import as_chain
from kinising_ppl.inference.parallel.exact.engine import evidence_and_gradient, state_probabilities
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.problem import Problem, bind


def _fields_by_state(
    problem: Problem, probabilities: np.ndarray, edges: np.ndarray
) -> tuple[torch.Tensor, torch.Tensor]:
    """The field `(step and state, N)` out of each state of each row, and that state's probability."""
    values = problem.trials.values
    steps = np.flatnonzero(problem.trials.has_next)
    patterns, groups = np.unique(is_unseen(values[steps]), axis=0, return_inverse=True)
    couplings = problem.couplings[0]
    fields = []
    weights = []
    for group, pattern in enumerate(patterns):
        rows = steps[groups.ravel() == group]
        unseen = np.flatnonzero(pattern)
        states = np.arange(1 << len(unseen))
        signs = torch.from_numpy(2.0 * (states[:, None] >> np.arange(len(unseen)) & 1) - 1)
        seen = (
            torch.from_numpy(seen_part(values[rows]).astype(np.float64)) @ couplings.T
            + problem.drive[problem.drive_of_row[rows + 1]]
        )
        fields.append((seen[:, None] + signs @ couplings[:, unseen].T).flatten(0, 1))
        weights.append(torch.from_numpy(probabilities[edges[rows, None] + states]).flatten())
    return torch.cat(fields), torch.cat(weights)[:, None]


@by_family
def expected_log_joint(
    network: KineticIsing, observed: SpinData, current: KineticIsing | None = None, *, inputs: Inputs | None = None
) -> torch.Tensor:
    """EM's objective: the mean of log P(all spins | network) under the exact posterior of `current`, over all trials.

    It has derivatives of any order in `network`, and none in `current`, which is by default `network` itself. There
    its gradient is that of the log evidence. It holds 2^H N numbers for each row.

    Examples:
        >>> couplings = torch.zeros(3, 3, dtype=torch.float64, requires_grad=True)
        >>> objective = kp.expected_log_joint(kp.KineticIsing(couplings, n_hidden=1), [[1, 1], [1, -1]])
        >>> torch.autograd.grad(objective, couplings)[0][:, 0].tolist()
        [1.0, -1.0, 0.0]
    """
    new = bind(network, observed, inputs)
    old = bind(network if current is None else current, observed, inputs)
    old = replace(old, couplings=old.couplings.detach(), drive=old.drive.detach())
    old.require_precision()
    if new.network.batch_shape or old.network.batch_shape or not np.array_equal(new.trials.values, old.trials.values):
        raise InputError(
            f"network and current must be single networks with the same spins hidden, but are {network} and {current}."
        )
    trials = old.trials
    chain = as_chain(old)
    require_memory(
        50.0 * chain.edges[-1] * network.n_spins,
        "The expected log joint",
        "Pass less data at a time, or use log_evidence.",
    )
    first_rows = torch.tensor(-np.log(2) * trials.n_trials * network.n_spins)
    if not trials.has_next.any():
        return first_rows
    probabilities = state_probabilities(chain, trials.starts)
    fields, weights = _fields_by_state(new, probabilities, chain.edges)
    old_fields = _fields_by_state(old, probabilities, chain.edges)[0].detach()
    # log P = x' g - log 2 cosh g, and E[x' dg] is the evidence's gradient plus E[tanh(g_old) dg].
    by_coupling, by_drive = map(torch.from_numpy, evidence_and_gradient(chain, trials.starts)[1:])
    linear = (by_coupling * new.couplings).sum() + (by_drive * new.drive).sum()
    return first_rows + linear + (weights * (fields * (old_fields.tanh() - 1) + logsigmoid(2 * fields))).sum()
