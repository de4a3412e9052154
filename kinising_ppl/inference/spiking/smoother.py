"""The likelihood of each row in each hidden state, and all that follows from it.

The state of row t multiplies the odds of row t + 1 by a factor for each unit. So the seen data is one table
`(row, state)`, and the gradient of the log evidence in that table is the smoothed law.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.threads import ROWS_IN_A_CHUNK, single_threaded_blas, thread_map
from kinising_ppl.inference.spiking.courses import course_of
from kinising_ppl.models.spiking.emissions import Emission
from kinising_ppl.models.spiking.states import States

Value = TypeVar("Value")
LARGEST_EXPONENT = 300.0  # a product of two such factors fits in a float
_TABLES = 5


@dataclass(frozen=True)
class Readings:
    """Data with all N columns, and the positions of the hidden ones."""

    trials: Trials
    hidden: np.ndarray

    @cached_property
    def seen(self) -> np.ndarray | slice:
        """A slice where that will do, since it takes no copy."""
        seen = np.setdiff1d(np.arange(self.trials.n_columns), self.hidden)
        return slice(len(seen)) if np.array_equal(seen, np.arange(len(seen))) else seen

    @cached_property
    def is_scored(self) -> np.ndarray:
        """`(row, seen unit)`: false in a gap, and on a trial's first row."""
        return is_seen(self.trials.values[:, self.seen]) & np.roll(self.trials.has_next, 1)[:, None]

    @cached_property
    def events(self) -> np.ndarray:
        """Those that are scored."""
        return self.trials.events[:, self.seen] * self.is_scored

    def require_room(self, states: States) -> None:
        n_bytes = 8.0 * self.trials.n_rows * (_TABLES * len(states) + 2 * self.trials.n_columns)
        require_memory(
            n_bytes, f"A sum over {len(states)} hidden states", "Use fewer hidden spins or lags, or less data."
        )


class Gradient(NamedTuple):
    """The log evidence of each trial, and the gradient of their sum."""

    log_evidence: np.ndarray
    by_field: np.ndarray
    by_weight: np.ndarray
    by_log_dispersion: np.ndarray


class Smoother:
    """From the known fields `(row, N)`, and the weights `(N, regressor)` on the states' regressors."""

    def __init__(
        self, readings: Readings, emission: Emission, states: States, fields: np.ndarray, weights: np.ndarray
    ) -> None:
        self.readings, self.emission, self.states, self.fields = readings, emission, states, fields
        self.log_factors = np.clip(
            emission.gain * states.regressors @ weights[readings.seen].T, -LARGEST_EXPONENT, LARGEST_EXPONENT
        )
        self.factors = np.exp(self.log_factors)
        self._likeliest = np.zeros(len(fields))  # the log likelihood of the next row in the state that suits it best
        logs = np.zeros((len(fields), len(states)))

        def fill(rows: slice, before: slice) -> None:
            events, log_odds, odds = self.on(rows)
            table = events @ self.log_factors.T - emission.costs_by_state(events, odds, self.factors)
            highest = table.max(1)
            logs[before] = table - highest[:, None]
            self._likeliest[before] = highest + (events * log_odds + emission.constant(events)).sum(1)

        list(self.over_steps(fill))
        hidden = readings.hidden
        self.course = course_of(readings.trials, fields[:, hidden], weights[hidden], logs, states)

    def over_steps(self, work: Callable[[slice, slice], Value]) -> Iterator[Value]:
        """Map over some rows at a time, and the rows before those."""
        n_rows = len(self.fields)
        ends = [(first, min(first + ROWS_IN_A_CHUNK, n_rows)) for first in range(1, n_rows, ROWS_IN_A_CHUNK)]
        with single_threaded_blas():
            yield from thread_map(lambda end: work(slice(*end), slice(end[0] - 1, end[1] - 1)), ends)

    def on(self, rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The seen units' events, the known part of their log odds, and those odds where the entry is scored."""
        log_odds = np.minimum(self.emission.gain * self.fields[rows, self.readings.seen], LARGEST_EXPONENT)
        return self.readings.events[rows].astype(np.float64), log_odds, np.exp(log_odds) * self.readings.is_scored[rows]

    def filtered(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's law of the state given the rows up to it, and its log likelihood given the rows before."""
        laws, log_steps = self.course.filtered()
        return laws, np.roll(log_steps + self._likeliest, 1)

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's law of the state given all rows, and each trial's log evidence."""
        found = self.course.smoothed()
        return found.laws, found.log_evidence + self._by_trial(self._likeliest)

    def _by_trial(self, by_row: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_row, self.readings.trials.starts[:-1])

    def gradient(self) -> Gradient:
        """By Fisher's identity, it is the posterior mean of the gradient with the states known."""
        emission, seen, hidden = self.emission, self.readings.seen, self.readings.hidden
        smoothed = self.course.smoothed()
        by_field = np.zeros(self.fields.shape)

        def sums(rows: slice, before: slice) -> tuple[np.ndarray, np.ndarray]:
            events, _, odds = self.on(rows)
            laws = smoothed.laws[before]
            by_row, by_state = emission.mean_slopes(events, odds, self.factors, laws)
            by_field[rows, seen] = emission.gain * (events - by_row)
            return laws.T @ events - by_state, emission.mean_by_log_dispersion(events, odds, self.factors, laws)

        by_state, by_log_dispersion = (
            np.zeros(self.factors.shape),
            emission.by_log_dispersion(*np.zeros((2, 1, self.factors.shape[1])))[0],
        )
        for of_states, of_dispersions in self.over_steps(sums):
            by_state += of_states
            by_log_dispersion += of_dispersions
        by_field[:, hidden] = smoothed.by_field
        by_weight = np.zeros((self.fields.shape[1], self.states.regressors.shape[1]))
        by_weight[seen] = emission.gain * by_state.T @ self.states.regressors
        by_weight[hidden] = smoothed.by_weight
        return Gradient(smoothed.log_evidence + self._by_trial(self._likeliest), by_field, by_weight, by_log_dispersion)

    def expected(self, laws: np.ndarray, of_an_entry: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """`(row, seen unit)`: the mean of a function of the events and the log odds, over the state of the row before.

        It is NaN on a trial's first row.
        """
        means = np.full(self.readings.events.shape, np.nan)

        def fill(rows: slice, before: slice) -> None:
            events, log_odds, _ = self.on(rows)
            each = (
                law[:, None] * of_an_entry(events, log_odds + more)
                for law, more in zip(laws[before].T, self.log_factors, strict=True)
            )
            means[rows] = sum(each)

        list(self.over_steps(fill))
        means[self.readings.trials.starts[:-1]] = np.nan
        return means
