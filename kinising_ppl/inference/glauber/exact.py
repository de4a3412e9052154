"""Exact inference on one trial, at about (N + 15 H) 2^H operations a seen flip.

The forward pass keeps its weights at every stop. Where those would not fit, it keeps them at the start of each window
alone, and the backward pass runs the forward one again for one window at a time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.checks import memory_refusal
from kinising_ppl.core.compiled.lanes import WIDTH
from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.errors import InputError, TooExtreme
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.inference.glauber.kernels.backward import Gradient, backward
from kinising_ppl.inference.glauber.kernels.forward import forward
from kinising_ppl.inference.glauber.kernels.rates import Rates, fill_hidden_odds, strongest_field
from kinising_ppl.inference.glauber.schedule import NONE, Schedule
from kinising_ppl.models.glauber.network import Glauber

_BYTES_FOR_A_WINDOW = 5e8
_STRONGEST_FIELD = 345.0  # exp of twice this is near the largest float
_LEAST_OVERLAP = 1e-200  # of alpha and beta. Above it, what underflow may have taken from either cannot matter.
_TYPICAL_TERMS = 15
_NO_ROWS = np.empty((0, 0))


class Dynamics(NamedTuple):
    """A network's numbers."""

    couplings: np.ndarray
    biases: np.ndarray
    input_weights: np.ndarray
    rate: float

    @classmethod
    def of(cls, network: Glauber) -> "Dynamics":
        weights = np.zeros((network.n_spins, 0)) if network.input_weights is None else to_numpy(network.input_weights)
        return cls(to_numpy(network.couplings), to_numpy(network.biases), weights, float(to_numpy(network.rate)))

    def drives(self, inputs: np.ndarray) -> np.ndarray:
        """`(piece, N)`. Fields that would leave the range of floats are refused."""
        drives = self.biases + inputs @ self.input_weights.T
        strongest = strongest_field(self.couplings, drives)
        if strongest > _STRONGEST_FIELD:
            raise TooExtreme(
                f"A field in this network can reach {strongest:.4g}. Beyond {_STRONGEST_FIELD:g}, its rates leave the "
                "range of floats. Use weaker couplings."
            )
        return drives


def _window(schedule: Schedule) -> int:
    """The stops whose weights are held at once."""
    n_states = max(WIDTH, 2.0**schedule.n_slots)
    return max(int(_BYTES_FOR_A_WINDOW / (8 * n_states)), math.isqrt(len(schedule.times)), 1)


def operations(schedule: Schedule) -> float:
    """A rough count for both passes."""
    n_states = max(WIDTH, 2.0 ** min(schedule.n_slots, 100))
    return 2 * len(schedule.times) * n_states * (4 * len(schedule.first_state) + _TYPICAL_TERMS * schedule.n_slots)


def refusal(schedule: Schedule) -> str | None:
    """Why the tables would not fit in memory, or None."""
    n_rows = 3 * len(schedule.first_state) + 4 * schedule.n_slots + 4 * _TYPICAL_TERMS
    if schedule.n_slots < 60:
        n_rows += min(len(schedule.times), _window(schedule)) + len(schedule.times) // _window(schedule)
    job = f"Exact inference with {schedule.n_slots} spins unseen at once"
    advice = "infer and sample_paths offer method='gibbs'. Where all spins are unseen, cut the trial with Flips.take."
    return memory_refusal(8.0 * n_rows * 2.0 ** min(schedule.n_slots, 100), job, advice)


class _Checkpoint(NamedTuple):
    first: int
    alpha: np.ndarray
    seen: np.ndarray
    occupants: np.ndarray


class Pass:
    """The forward pass over a trial, and whatever can follow it. Each of those may be called once.

    Attributes:
        log_evidence: of the seen changes, given the seen part of the first state.
        filtered: `(row, N)` means given the past alone, if rows were asked for.
    """

    def __init__(self, dynamics: Dynamics, schedule: Schedule, n_filtered_rows: int = 0) -> None:
        if reason := refusal(schedule):
            raise InputError(reason)
        # With nothing unseen there is no series to sum, so a quiet stretch costs the same at any rate.
        self.schedule = schedule.in_short_pieces(len(dynamics.biases) * dynamics.rate * (schedule.n_slots > 0))
        self.rates = Rates.at_the_start(dynamics.couplings, dynamics.drives(schedule.inputs), dynamics.rate, schedule)
        self.filtered = np.empty((n_filtered_rows, len(dynamics.biases)))
        window = min(_window(self.schedule), len(self.schedule.times))
        self._alphas = np.empty((window + 1, len(self.rates.staying)))
        self._checkpoints: list[_Checkpoint] = []
        self._is_extreme = False
        self.log_evidence = 0.0

        used_bits = sum(1 << slot for slot in np.flatnonzero(schedule.first_occupants != NONE).tolist())
        is_possible = np.arange(len(self.rates.staying)) & ~used_bits == 0
        alpha = is_possible / is_possible.sum()
        for first in range(0, len(self.schedule.times), window):
            self._checkpoints.append(_Checkpoint(first, alpha, self.rates.seen.copy(), self.rates.occupants.copy()))
            self.log_evidence += self._forward(self._checkpoints[-1])
            alpha = self._alphas[len(self._orders)].copy()
        self._last_alpha = alpha
        self._require_digits(math.isfinite(self.log_evidence))

    def _forward(self, checkpoint: _Checkpoint) -> float:
        self._alphas[0] = checkpoint.alpha
        self._orders = np.empty(min(len(self._alphas) - 1, len(self.schedule.times) - checkpoint.first), dtype=np.int64)
        value, is_extreme = forward(
            self.rates, self.schedule, checkpoint.first, self._alphas, self._orders, self.filtered
        )
        self._is_extreme |= is_extreme
        return value

    def _return_to(self, seen: np.ndarray, occupants: np.ndarray) -> None:
        self.rates.seen[:] = seen
        self.rates.occupants[:] = occupants
        fill_hidden_odds(self.rates)

    def _windows_backward(self) -> Iterator[tuple[Rates, Schedule, int, np.ndarray, np.ndarray]]:
        """The first arguments of a backward kernel, for each window."""
        for checkpoint in reversed(self._checkpoints):
            if checkpoint is not self._checkpoints[-1]:
                self._return_to(checkpoint.seen, checkpoint.occupants)
                self._forward(checkpoint)
            yield self.rates, self.schedule, checkpoint.first, self._alphas, self._orders

    @staticmethod
    def _require_digits(has_digits: bool) -> None:
        if not has_digits:
            raise TooExtreme(
                "These flips are so unlikely under this network that their weights leave the range of floats. Check "
                "that the network belongs to the data, or use weaker couplings."
            )

    def _backward(self, smoothed: np.ndarray, gradient: Gradient) -> None:
        beta = np.ones(len(self._last_alpha))
        for window in self._windows_backward():
            smallest = backward(*window, beta, smoothed, gradient)
            self._require_digits(smallest > _LEAST_OVERLAP and bool(np.isfinite(beta).all()))

    def checked(self) -> "Pass":
        """Only the backward pass shows whether a weight that was lost to underflow would have mattered later."""
        if self._is_extreme:
            self.smoothed(0)
        return self

    def smoothed(self, n_rows: int) -> np.ndarray:
        """`(row, N)` means given the whole trial."""
        means = np.empty((n_rows, len(self.rates.seen)))
        self._backward(means, Gradient.zeros(self.rates, False))
        return means

    def gradient(self) -> tuple[np.ndarray, ...]:
        """Of the log evidence, in the couplings, the biases, the rate and the input weights."""
        gradient = Gradient.zeros(self.rates, True)
        self._backward(_NO_ROWS, gradient)
        by_rate = np.array(gradient.log_rate[0] / self.rates.rate)
        return gradient.by_source.T, gradient.drives.sum(0), by_rate, gradient.drives.T @ self.schedule.inputs

    def paths(
        self, n_samples: int, generator: np.random.Generator, n_rows: int = 0
    ) -> tuple[list[Changes], np.ndarray]:
        """Independent draws of all N spins, and `smoothed(n_rows)`."""
        from kinising_ppl.inference.glauber.kernels.paths import draw_backward

        means = np.empty((n_rows, len(self.rates.seen)))
        beta = np.ones(len(self._last_alpha))
        states = generator.choice(len(beta), n_samples, p=self._last_alpha)
        found = []
        for window in self._windows_backward():
            if n_rows or self._is_extreme:
                at_the_end = self.rates.seen.copy(), self.rates.occupants.copy()
                self._require_digits(backward(*window, beta, means, Gradient.zeros(self.rates, False)) > _LEAST_OVERLAP)
                self._return_to(*at_the_end)
            found.append(draw_backward(*window, states, generator))
        flips = np.concatenate(found)[::-1]
        flips = flips[np.argsort(flips[:, 0], kind="stable")]
        of_each = np.split(flips, np.searchsorted(flips[:, 0], np.arange(1, n_samples)))
        return [self._completed(state, own) for state, own in zip(states, of_each, strict=True)], means

    def _completed(self, state: int, unseen_flips: np.ndarray) -> Changes:
        """The seen flips, with a first hidden state and the unseen flips."""
        schedule = self.schedule
        first_state = schedule.first_state.copy()
        slots = np.flatnonzero(schedule.first_occupants != NONE)
        first_state[schedule.first_occupants[slots]] = 2 * (state >> slots & 1) - 1
        stops = Changes(first_state, schedule.times, schedule.spins, schedule.after, float(schedule.times[-1]))
        return stops.only(is_seen(schedule.before) & is_seen(schedule.after)).joined(*unseen_flips[:, 1:].T)
