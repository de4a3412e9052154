"""The history of the seen spins as regressors: a few basis functions over the lags, for each source."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinising_ppl.core.checks import Numbers, real_tensor, require_memory, whole_number
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.models.parallel.history import Spikes, filtered_spikes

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
class History:
    """The regressors of a recording. They are computed from its spikes when needed, and never stored."""

    basis: np.ndarray
    spikes: Spikes
    n_sources: int

    @classmethod
    def of(cls, seen: Trials, basis: np.ndarray) -> "History":
        history = cls(basis, Spikes.of(seen.values, seen.starts), seen.n_columns)
        if history.spans_the_couplings and not seen.is_complete:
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
        return self.n_sources * self.n_functions

    @property
    def spans_the_couplings(self) -> bool:
        """Whether the basis covers the last bin too, so that the seen spins have no further couplings."""
        return bool(self.basis[0].any())

    @cached_property
    def decays(self) -> np.ndarray | None:
        """Each function's factor from one lag to the next, if all are exponentials that start at the second lag."""
        if len(self.basis) < 3 or self.spans_the_couplings:
            return None
        decays = self.basis[2].copy()
        exponentials = decays ** np.arange(len(self.basis) - 1)[:, None]
        are_exponentials = (np.abs(decays) < 1).all() and np.allclose(self.basis[1:], exponentials, rtol=0, atol=1e-13)
        return decays if are_exponentials else None

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        """`(row, source * function)`: what acts on each of these rows. It is zero at rest."""
        regressors = np.zeros((len(rows), self.width))
        filtered_spikes(self.spikes, rows, self.basis, regressors)
        return regressors

    def filters(self, weights: np.ndarray) -> np.ndarray:
        """`(target, source, lag)` from `(target, source * function)`."""
        return weights.reshape(len(weights), self.n_sources, -1) @ self.basis.T

    def nearest_weights(self, filters: np.ndarray) -> np.ndarray:
        """Undo `filters` by least squares. They may have any number of lags."""
        n_lags = min(len(self.basis), filters.shape[-1])
        return (filters[..., :n_lags] @ np.linalg.pinv(self.basis).T[:n_lags]).reshape(len(filters), -1)
