"""The data as the terms read it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kinising_ppl.core.data.encoding import is_unseen, seen_part
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.models.history import Spikes
from kinising_ppl.models.spiking.fields import spikes_with_gaps

_MOST_SHARE_OF_SPARSE_SPIKES = 0.12


def are_sparse(trials: Trials, n_seen: int) -> bool:
    """Whether adding up spikes beats multiplying matrices."""
    return bool(np.count_nonzero(trials.values == 1) <= _MOST_SHARE_OF_SPARSE_SPIKES * trials.n_rows * n_seen)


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

    rest = -1.0  # the value of a seen unit that has not fired
    log_odds_of_a_field = 2.0

    def __init__(self, trials: Trials) -> None:
        super().__init__(
            trials.ever_seen, None if trials.inputs is None else trials.inputs.detach().numpy(), trials.input_names
        )
        self.trials = trials
        self.input_rows = trials.input_rows()
        self.is_a_step = np.roll(trials.has_next, 1)  # false on a trial's first row, on which no field acts
        self.has_gaps = trials.n_unseen > len(self.hidden) * trials.n_rows
        self.is_sparse = not self.has_gaps and are_sparse(trials, len(self.seen))

    def acting(self, rows: np.ndarray) -> np.ndarray:
        """`(row, spin)`: the values with which the seen entries of some rows act. Any other has 0."""
        return seen_part(self.trials.values.take(rows, axis=0)).astype(np.float64)

    def some_steps(self, most: int) -> np.ndarray:
        """The rows of up to so many steps, evenly spaced."""
        steps = np.flatnonzero(self.is_a_step)
        return steps[:: 1 + len(steps) // most]

    @cached_property
    def spikes(self) -> Spikes:
        """Those of the seen spins, which are numbered without the hidden ones."""
        return Spikes.of(self.trials.values.take(self.seen, axis=1), self.trials.starts)


class Imputed(Binned):
    """Counts or spins, in which a gap is not summed over but acts with its unit's mean."""

    def __init__(self, trials: Trials) -> None:
        super().__init__(trials)
        self.has_gaps, self.is_sparse = False, True
        self.means = trials.mean_events
        if trials.counts is not None:
            self.rest, self.log_odds_of_a_field = 0.0, 1.0

    def acting(self, rows: np.ndarray) -> np.ndarray:
        values, counts = self.trials.values[rows], self.trials.counts
        events = np.where(is_unseen(values), self.means, values == 1 if counts is None else counts[rows])
        return (self.rest + (1 - self.rest) * events) * self.is_seen

    @cached_property
    def spikes(self) -> Spikes:
        return spikes_with_gaps(self.trials.only(self.seen), self.means[self.seen])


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
