"""Between a `Penalty`, which is on a network's own couplings, and precisions in the units of a point."""

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.errors import InputError
from kinising_ppl.learning.continuous.likelihood import Likelihood
from kinising_ppl.learning.priors import DEFAULT_PENALTY, Penalty, Prior, as_penalty

_FOR_BIASES = 0.01  # at least: the bias of a spin that never changes would grow without end


def groups_of_couplings(likelihood: Likelihood) -> list[np.ndarray]:
    """`(N, N + 1)` masks of those that share a prior: between seen spins, own, from hidden spins, and onto them."""
    is_seen = np.isin(np.arange(likelihood.n_spins), likelihood.seen)
    own = np.diag(is_seen)
    groups = [np.outer(is_seen, is_seen) & ~own, own, np.outer(is_seen, ~is_seen), np.outer(~is_seen, is_seen | True)]
    return [np.pad(group, ((0, 0), (0, 1))) for group in groups if group.any()]


def first_precision(likelihood: Likelihood) -> np.ndarray:
    """A weak prior, under which the fit starts before the data chooses."""
    own = likelihood.parts(likelihood.guess)[0].diagonal()
    precision = np.full((len(own), len(own) + 1), DEFAULT_PENALTY / (1 + np.mean(own**2)))
    precision[:, -1] = _FOR_BIASES
    return precision


def precision_of(penalty: float | Numbers | Penalty, likelihood: Likelihood) -> np.ndarray:
    """`(N, N + 1)`."""
    given = as_penalty(penalty)
    if given.kind != "gaussian":
        raise InputError(f"A penalty of the kind {given.kind!r} does not apply in continuous time. Use edges instead.")
    is_seen = np.isin(np.arange(likelihood.n_spins), likelihood.seen)
    on_couplings = Prior.from_penalty(given, is_seen, np.empty(0), 0).penalties()[0].couplings
    return np.column_stack([on_couplings * likelihood.units**2, np.full(len(is_seen), max(given.biases, _FOR_BIASES))])


def penalty_of(precision: np.ndarray, likelihood: Likelihood) -> Penalty:
    """Undo `precision_of`."""
    return Penalty(torch.from_numpy(precision[:, :-1] / likelihood.units**2), biases=float(precision[0, -1]))
