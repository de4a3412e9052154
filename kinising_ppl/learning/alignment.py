"""Hidden spins are identified only up to their order and their signs."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.recording import positions
from kinising_ppl.core.results import Result
from kinising_ppl.core.trials import as_array
from kinising_ppl.learning.task import parameters_of
from kinising_ppl.models.network import KineticIsing


@dataclass(frozen=True, repr=False, eq=False)
class Alignment(Result):
    """A network with its hidden spins reordered and flipped to match a reference. Its evidence is unchanged.

    Attributes:
        network: the aligned network.
        order: spin i of the aligned network is spin `order[i]` of the original.
        signs: the factor, +1 or -1, that spin i then took.
        relative_error: the sum of squared differences of the couplings, over the reference's sum of squares.

    Examples:
        >>> network = kp.KineticIsing([[0.0, 1.0], [2.0, 0.0]], n_hidden=1)
        >>> kp.align(network.replace(couplings=-network.couplings), network).apply([[1, 0.5]]).tolist()
        [[1.0, -0.5]]
    """

    network: KineticIsing
    order: torch.Tensor
    signs: torch.Tensor
    relative_error: float

    _axes: ClassVar = {"order": ("spin",), "signs": ("spin",)}

    def apply(self, values: Any) -> Any:
        """Put spins or magnetizations `(..., N)` of the original network, or a list of them, in the aligned order."""
        if isinstance(values, list) and isinstance(values[0], torch.Tensor):
            return [self.apply(trial) for trial in values]
        array = as_array(values)
        if array.shape[-1:] != self.order.shape:
            raise InputError(f"Expected values with {len(self.order)} columns, but got shape {array.shape}.")
        return torch.from_numpy(array[..., self.order.numpy()] * self.signs.numpy())


def transformed(parameters: np.ndarray, order: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """`(N, N + 1 + n_inputs)` parameters with their spins reordered, then flipped."""
    moved = parameters[order] * signs[:, None]
    moved[:, : len(order)] = moved[:, order] * signs
    return moved


def best_match(parameters: np.ndarray, reference: np.ndarray, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order and signs that bring the parameters nearest to the reference.

    What joins hidden to seen spins gives an assignment problem. The couplings among hidden spins then enter with one
    side held at the last match, for as long as that lowers the distance.
    """
    n, block = len(parameters), np.ix_(hidden, hidden)
    seen, others = np.setdiff1d(np.arange(n), hidden), np.setdiff1d(np.arange(parameters.shape[1]), hidden)
    ours, theirs = (np.hstack([p[np.ix_(seen, hidden)].T, p[np.ix_(hidden, others)]]) for p in (parameters, reference))
    own, target = parameters[block], reference[block] - np.diag(reference[block].diagonal())
    unsigned, among = np.outer(reference[block].diagonal(), own.diagonal()), 0.0
    best, lowest = (np.arange(n), np.ones(n)), np.inf
    while True:
        similarity = theirs @ ours.T + among
        rows, match = linear_sum_assignment(np.abs(similarity) + unsigned, maximize=True)
        order, signs = np.arange(n), np.ones(n)
        order[hidden], signs[hidden] = hidden[match], np.where(similarity[rows, match] < 0, -1.0, 1.0)
        distance = np.square(transformed(parameters, order, signs) - reference).sum()
        if distance >= lowest:
            return best
        best, lowest, flips = (order, signs), distance, signs[hidden]
        among = target @ (own[:, match] * flips).T + target.T @ (own[match] * flips[:, None])


def align(network: Any, reference: Any, *, hidden: Any = None) -> Alignment:
    """Match the hidden spins of a network or a fit to those of another, in about H^2 N + H^3 operations.

    `hidden` gives their positions. By default they are a fit's, or else the hidden spins of either network.

    Examples:
        >>> network = kp.KineticIsing.random(5, n_hidden=2, seed=0)
        >>> swapped = network.replace(couplings=network.couplings[[0, 1, 2, 4, 3]][:, [0, 1, 2, 4, 3]])
        >>> kp.align(swapped, network).order.tolist()
        [0, 1, 2, 4, 3]
    """
    ours, theirs = (getattr(item, "network", item) for item in (network, reference))
    if not all(isinstance(item, KineticIsing) and not item.batch_shape for item in (ours, theirs)):
        raise InputError(
            f"align takes two networks or fits, without batch axes, but got {ours!r:.60} and {theirs!r:.60}."
        )
    n = ours.n_spins
    if (n, ours.n_inputs) != (theirs.n_spins, theirs.n_inputs):
        raise InputError(f"Networks to align must have as many spins and inputs, but are {ours} and {theirs}.")
    if hidden is None:
        fits = [item for item in (network, reference) if not isinstance(item, KineticIsing)]
        hidden = fits[0].hidden if fits else max(ours.hidden, theirs.hidden, key=len)
    parameters, target = parameters_of(ours), parameters_of(theirs)
    order, signs = best_match(parameters, target, np.unique(positions("hidden", hidden, n, ours.names)))
    moved = transformed(parameters, order, signs)
    aligned = ours.replace(
        couplings=moved[:, :n], biases=moved[:, n], input_weights=moved[:, n + 1 :] if ours.n_inputs else None
    )
    error = np.square(moved - target)[:, :n].sum() / max(np.square(target[:, :n]).sum(), 1e-300)
    return Alignment(aligned, torch.from_numpy(order), torch.from_numpy(signs), float(error))
