"""The joint state of the hidden spins: for each, the age of its last +1, up to the lags over which it acts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinising_ppl.core.errors import InputError

MOST_STATES = 1024


def most_hidden(n_lags: int) -> int:
    """How many hidden spins are within reach."""
    return int(np.log(MOST_STATES) / np.log(n_lags + 1) + 1e-9)


@dataclass(frozen=True)
class States:
    """(L + 1)^H states of H spins that act over L lags. With one lag, they are in the order of `spin_states`."""

    n_hidden: int
    n_lags: int

    def __post_init__(self) -> None:
        most = most_hidden(self.n_lags)
        if self.n_hidden > most:
            raise InputError(
                f"With counts or hidden_lags, inference is exact, over at most {MOST_STATES:,} states. With "
                f"hidden_lags={self.n_lags} that allows {most} hidden spins, but got {self.n_hidden}. Lower either."
            )

    def __len__(self) -> int:
        return (self.n_lags + 1) ** self.n_hidden

    @property
    def _places(self) -> np.ndarray:
        return (self.n_lags + 1) ** np.arange(self.n_hidden)

    @cached_property
    def ages(self) -> np.ndarray:
        """`(state, hidden spin)`: 0 if the spin is +1 on this row, and L if it has not been for so many rows."""
        return self.n_lags - np.arange(len(self))[:, None] // self._places % (self.n_lags + 1)

    @cached_property
    def spins(self) -> np.ndarray:
        """`(state, hidden spin)`, of -1 and +1."""
        return 2.0 * (self.ages == 0) - 1

    @cached_property
    def regressors(self) -> np.ndarray:
        """`(state, hidden spin * lag)`: the spin at the first lag, and 2 at a later lag where its last +1 lies."""
        regressors = 2.0 * (self.ages[..., None] == np.arange(self.n_lags))
        regressors[..., 0] -= 1
        return regressors.reshape(len(self), -1)

    @cached_property
    def successors(self) -> np.ndarray:
        """`(state, 2^H)`: the next state, for each pattern of next spins in the order of `spin_states`."""
        fires = np.arange(2**self.n_hidden)[:, None] >> np.arange(self.n_hidden) & 1
        ages = np.minimum(self.ages + 1, self.n_lags)[:, None] * (1 - fires)
        return (self.n_lags - ages) @ self._places
