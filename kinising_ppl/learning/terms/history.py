"""The history of the seen spins as regressors: a few basis functions over the lags, for each source."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, real_tensor, require_memory, whole_number
from kinising_ppl.core.errors import InputError
from kinising_ppl.learning.penalty import Penalty, spread_out
from kinising_ppl.learning.terms.abilities import (
    Constrained,
    GroupedPrior,
    PairFilter,
    Recoverable,
    Sampled,
)
from kinising_ppl.learning.terms.binned import Binned
from kinising_ppl.learning.terms.kernels import Exponentials, HasKernel, Kernel
from kinising_ppl.learning.terms.term import COPIES_OF_THE_WEIGHTS, Blocks, Specification, Term
from kinising_ppl.models.history import filtered_spikes

_RATIO_OF_TIME_CONSTANTS = 4  # closer exponentials are nearly collinear
_SHORTEST_TIME_CONSTANT = 2  # bins; what is faster belongs to the couplings

Lags = int | Numbers


def lag_basis(lags: Lags | None) -> np.ndarray | None:
    """`(lag, function)`, whose first row is the last bin; or None if there is no history.

    A number of bins gives exponentials with that time constant, a quarter of it, and so on. They start at the second
    lag, since the first has the couplings.
    """
    if lags is None:
        return None
    if np.ndim(lags) == 0:
        n_lags = whole_number("lags", lags, 1)
        if n_lags == 1:
            return None
        require_memory(200.0 * n_lags, "The basis of the history", "Use fewer lags.")
        n_functions = 1 + int(math.log(n_lags / _SHORTEST_TIME_CONSTANT, _RATIO_OF_TIME_CONSTANTS) + 1e-9)
        time_constants = n_lags / _RATIO_OF_TIME_CONSTANTS ** np.arange(n_functions)[::-1]
        return np.vstack([np.zeros(n_functions), np.exp(-np.arange(n_lags - 1)[:, None] / time_constants)])
    basis = real_tensor("lags", lags).detach().numpy()
    if basis.ndim != 2 or len(basis) < 2 or not basis.size:
        raise InputError(
            f"lags must be a number, or an array (lag, function) of two lags or more, but is {basis.shape}."
        )
    return np.ascontiguousarray(basis)


@dataclass(frozen=True)
class History(Term, Constrained, GroupedPrior, HasKernel, PairFilter, Recoverable, Sampled):
    """A regressor for each seen source and function. They are computed from the spikes when needed, and never stored.

    A regressor filters how far its source lies above rest: x + 1 for a spin, or else the count.
    """

    basis: np.ndarray

    name: ClassVar = "history_weights"

    @classmethod
    def of(cls, data: Binned, specification: Specification) -> Self | None:
        if specification.basis is None:
            return None
        n_lags, n_functions = specification.basis.shape
        n_floats = data.n_spins**2 * (3 * n_lags + COPIES_OF_THE_WEIGHTS * n_functions)
        require_memory(8.0 * n_floats, f"Filters of {n_lags} lags", "Use fewer lags, or fewer units.")
        history = cls(data, specification.basis)
        if history._spans_the_couplings and data.has_gaps:
            raise InputError(
                "With gaps, the last bin needs couplings of its own. Set the first row of lags to zero, or pass a "
                "number."
            )
        return history

    @property
    def n_functions(self) -> int:
        return self.basis.shape[1]

    @property
    def width(self) -> int:
        return len(self.data.seen) * self.n_functions

    @property
    def _spans_the_couplings(self) -> bool:
        return bool(self.basis[0].any())

    @property
    def n_lags(self) -> int:
        return len(self.basis)

    def kernel(self) -> Kernel | None:
        if len(self.basis) < 3 or self._spans_the_couplings or not self.bins.is_sparse:
            return None
        decays = self.basis[2].copy()
        exponentials = decays ** np.arange(len(self.basis) - 1)[:, None]
        are_exponentials = (np.abs(decays) < 1).all() and np.allclose(self.basis[1:], exponentials, rtol=0, atol=1e-13)
        return Exponentials(self.bins, decays, self.n_lags) if are_exponentials else None

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        regressors = np.zeros((len(rows), self.width))
        filtered_spikes(self.bins.spikes, rows, self.basis, regressors)
        return regressors

    def precision(self, penalty: Penalty) -> np.ndarray:
        seen = self.data.seen
        of_pairs = penalty._on_pairs(self.data.is_seen) * (penalty.kind != "group")
        precision = np.repeat(of_pairs[:, seen, None], self.n_functions, axis=2)
        if penalty.history is not None:
            precision[:] = spread_out(penalty.history, (self.n_functions,), "history")
        if penalty.self_history is not None:
            precision[seen, range(len(seen))] = spread_out(penalty.self_history, (self.n_functions,), "self_history")
        return precision.reshape(len(precision), -1)

    def groups(self) -> tuple[np.ndarray, int]:
        """Each function has one for the history of other spins, and one for a spin's own."""
        is_own = self.sources == np.arange(self.data.n_spins)[:, None]
        return np.arange(self.width) % self.n_functions + self.n_functions * is_own, 2 * self.n_functions

    def as_penalty(self, precisions: np.ndarray, penalty: Penalty) -> Penalty:
        of_others, of_itself = torch.tensor(precisions).chunk(2)
        return replace(penalty, history=of_others, self_history=of_itself)

    @property
    def sources(self) -> np.ndarray:
        return np.repeat(self.data.seen, self.n_functions)

    @property
    def lag_profiles(self) -> np.ndarray:
        return np.tile(self.basis.T, (len(self.data.seen), 1))

    def hold_at_zero(self, free: np.ndarray, columns: slice, allowed: np.ndarray) -> None:
        """A basis that covers the last bin takes the place of the seen spins' couplings."""
        free[:, self.data.seen] &= not self._spans_the_couplings

    def place(self, weights: np.ndarray, network: Blocks) -> None:
        filters = weights.reshape(len(weights), -1, self.n_functions) @ self.basis.T
        network.filters[:, self.data.seen, : len(self.basis)] += filters
        network.biases[:] -= self.bins.rest * filters.sum((1, 2))  # a network's filters also act at rest

    def weights_in(self, network: Blocks) -> np.ndarray:
        filters = network.filters[:, self.data.seen, : len(self.basis)]
        return (filters @ np.linalg.pinv(self.basis).T).reshape(len(filters), -1)

    def scales(self, of_couplings: float, of_inputs: float | None) -> np.ndarray:
        """Each function adds a filter whose length is that of a typical coupling."""
        lengths = np.linalg.norm(self.lag_profiles, axis=1)
        return of_couplings / np.where(lengths > 0, lengths, 1)

    def report(self, weights: np.ndarray, draws: dict[str, np.ndarray]) -> None:
        """Add draws of the weights, `(chain, draw, target, width)`, to those of the couplings and the biases."""
        by_pair = np.zeros((*weights.shape[:-1], self.data.n_spins, self.n_functions))
        by_pair[..., self.data.seen, :] = weights.reshape(*weights.shape[:-1], -1, self.n_functions)
        draws[self.name] = by_pair
        draws["couplings"] += by_pair @ self.basis[0]
        draws["biases"][..., 0] -= self.bins.rest * by_pair.sum(-2) @ self.basis.sum(0)
