"""The data as the terms read it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinising_ppl.core.data.trials import Trials
from kinising_ppl.models.history import Spikes

_MOST_SHARE_OF_SPARSE_SPIKES = 0.12


class Columns:
    """Which of a network's spins are ever seen, and the values `(input row, input)` that any inputs take."""

    def __init__(
        self, is_seen: np.ndarray, inputs: np.ndarray | None = None, input_names: tuple[str, ...] | None = None
    ) -> None:
        self.inputs = np.zeros((1, 0)) if inputs is None else inputs
        self.input_names = input_names
        self.is_seen = is_seen
        self.n_spins = len(is_seen)
        self.seen = np.flatnonzero(is_seen)
        self.hidden = np.flatnonzero(~is_seen)


class Binned(Columns):
    """Spins in bins, with a column for every spin. `input_rows` says which row of the inputs drives each."""

    def __init__(self, trials: Trials) -> None:
        super().__init__(
            trials.ever_seen, None if trials.inputs is None else trials.inputs.detach().numpy(), trials.input_names
        )
        self.trials = trials
        self.input_rows = trials.input_rows()
        self.is_a_step = np.roll(trials.has_next, 1)  # false on a trial's first row, on which no field acts
        self.has_gaps = trials.n_unseen > len(self.hidden) * trials.n_rows
        n_spikes = np.count_nonzero(trials.values == 1)
        # Then adding up spikes beats multiplying matrices.
        self.is_sparse = not self.has_gaps and n_spikes <= _MOST_SHARE_OF_SPARSE_SPIKES * trials.n_rows * len(self.seen)

    @cached_property
    def spikes(self) -> Spikes:
        """Those of the seen spins, which are numbered without the hidden ones."""
        return Spikes.of(self.trials.values.take(self.seen, axis=1), self.trials.starts)


@dataclass(frozen=True)
class Stretch:
    """Consecutive rows. `regressors` keeps what a term wrote out for the field, since the gradient needs it again."""

    rows: slice
    is_a_step: np.ndarray
    regressors: dict[str, np.ndarray]

    @classmethod
    def of(cls, data: Binned, first: int, stop: int) -> "Stretch":
        return cls(slice(first, stop), data.is_a_step[first:stop], {})

    @property
    def rows_before(self) -> slice:
        return slice(self.rows.start - 1, self.rows.stop - 1)
