"""A stretch of the chain whose messages are held in memory at once, in linear or in log space."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from kinising_ppl.core.threads import thread_map
from kinising_ppl.inference.parallel.exact.chain import Chain
from kinising_ppl.inference.parallel.exact.kernels import linear, linear_gradient, logarithmic
from kinising_ppl.inference.parallel.exact.kernels.states import as_floats, magnetizations, seen_fields

Part = TypeVar("Part")

_FLOATS_IN_A_PART = 2**17  # less than this is not worth a thread


class RangeExceeded(Exception):
    """Linear space cannot hold this stretch to full accuracy."""


def _require(within_range: bool) -> None:
    if not within_range:
        raise RangeExceeded


class Window:
    """The factors of some consecutive rows, and the passes over them.

    With `threaded`, the forward and backward passes run side by side, and all else is split over time.
    `log_readings` holds the log likelihood of some further data for each state, and is at most 0.
    """

    def __init__(self, chain: Chain, log_readings: np.ndarray | None, *, in_logs: bool, threaded: bool) -> None:
        self.chain = chain
        self.in_logs = in_logs
        self.threaded = threaded
        self.n_rows = len(chain.spins)
        self.n_states = int(chain.edges[-1])
        block = np.empty(4 * self.n_states + chain.spins.size)  # one large block takes far fewer page faults
        self.departure, self.arrival, *self.messages = block[: 4 * self.n_states].reshape(4, -1)
        self.fields = block[4 * self.n_states :].reshape(chain.spins.shape)
        self.log_scale = np.zeros(self.n_rows)
        self._over_time(self._prepare)
        if log_readings is not None:  # they join the factor with which a state is left, which a last row lacks
            is_left = np.repeat(chain.has_next, np.diff(chain.edges))
            combine, factors = (np.add, log_readings) if in_logs else (np.multiply, np.exp(log_readings))
            combine(self.departure, factors, out=self.departure, where=is_left)

    def _over_time(self, work: Callable[[int, int], Part]) -> list[Part]:
        # The parts depend on the problem alone, so that sums round the same way on any number of threads.
        size = self.n_states + self.fields.size
        n_parts = max(1, min(size // _FLOATS_IN_A_PART, self.n_rows // 16), 2 if self.threaded else 1)
        bounds = [self.n_rows * part // n_parts for part in range(n_parts + 1)]
        return list(thread_map(lambda part: work(*bounds[part : part + 2]), range(n_parts), threaded=self.threaded))

    def _prepare(self, start: int, stop: int) -> None:
        seen_fields(self.chain, start, stop, self.fields)
        step_factors = logarithmic.step_factors if self.in_logs else linear.step_factors
        _require(step_factors(self.chain, start, stop, self.fields, self.departure, self.arrival, self.log_scale))

    def _propagate(self, backward: bool, boundary: np.ndarray | None, maximise: bool) -> tuple[np.ndarray, np.ndarray]:
        messages = self.messages[1] if backward else self.messages[0]
        edges = self.chain.edges
        first = messages[edges[-2] :] if backward else messages[: edges[1]]
        uniform = -np.log(len(first)) if self.in_logs else 1 / len(first)
        first[:] = uniform if boundary is None else boundary
        norms = np.full(self.n_rows, 0.0 if self.in_logs else 1.0)
        arguments = (self.chain, backward, self.departure, self.arrival, messages, norms)
        _require(logarithmic.propagate(*arguments, maximise) if self.in_logs else linear.propagate(*arguments))
        return messages, norms

    def forward(self, first: np.ndarray | None, *, maximise: bool = False) -> np.ndarray:
        """Filter from the first row's message, uniform by default. Returns the last row's message."""
        self.alpha, self.norms = self._propagate(False, first, maximise)
        return self.alpha[self.chain.edges[-2] :].copy()

    def smooth(self, first: np.ndarray | None, last: np.ndarray | None) -> np.ndarray:
        """Run both passes. Returns the first row's backward message."""
        passes = [(False, first, False), (True, last, False)]
        (self.alpha, self.norms), (self.beta, _) = thread_map(
            lambda p: self._propagate(*p), passes, threaded=self.threaded
        )
        return self.beta[: self.chain.edges[1]].copy()

    def log_steps(self) -> np.ndarray:
        """For each row but the last, log P(the next row's seen entries | the rows so far); 0 where a trial ends."""
        return (self.log_scale + (self.norms if self.in_logs else np.log(self.norms)))[:-1]

    def _normalised(self, log_weights: np.ndarray) -> np.ndarray:
        firsts = self.chain.edges[:-1]
        sizes = np.diff(self.chain.edges)
        weights = np.exp(log_weights - np.repeat(np.maximum.reduceat(log_weights, firsts), sizes))
        return weights / np.repeat(np.add.reduceat(weights, firsts), sizes)

    def posterior(self) -> np.ndarray:
        """Each row's probabilities of its states, given all rows."""
        return self._normalised(self.alpha + self.beta if self.in_logs else np.log(self.alpha) + np.log(self.beta))

    def filtered(self) -> np.ndarray:
        """Each row's probabilities of its states, given the rows up to its own."""
        with np.errstate(divide="ignore"):
            return self._normalised(self.alpha if self.in_logs else np.log(self.alpha))

    def write_magnetizations(self, out: np.ndarray, *, smoothed: bool) -> None:
        """Each spin's mean given all rows, or given the rows up to its own."""
        if self.in_logs:
            left = self._normalised(self.alpha + self.beta if smoothed else self.alpha)
            right = np.ones(self.n_states)
        else:
            left = self.alpha
            right = self.beta if smoothed else np.ones(self.n_states)
        self._over_time(lambda start, stop: magnetizations(self.chain, start, stop, left, right, out))

    def gradient(self, weights: np.ndarray) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
        """The gradient in each step's field, and terms `(first network, array)` of that in the couplings."""
        chain = self.chain
        residuals = np.zeros(self.fields.shape)
        kernel = logarithmic.gradient if self.in_logs else linear_gradient.gradient
        extra = self.posterior() if self.in_logs else self.norms
        messages = (self.fields, self.departure, self.arrival, self.alpha, self.beta, extra)

        def part(start: int, stop: int) -> tuple[int, np.ndarray]:
            networks = chain.network[start:stop]
            by_coupling = np.zeros((networks[-1] - networks[0] + 1, *chain.couplings.shape[1:]))
            _require(kernel(chain, start, stop, *messages, weights, residuals, by_coupling))
            bounds = start + np.searchsorted(networks, np.arange(networks[0], networks[-1] + 2))
            for total, first, last in zip(by_coupling, bounds, bounds[1:], strict=False):
                total += residuals[first:last].T @ as_floats(chain.spins[first:last])
            return int(networks[0]), by_coupling

        return residuals, self._over_time(part)

    def trace_back(self, uniforms: np.ndarray, paths: np.ndarray, *, last_is_set: bool) -> None:
        """Draw the unseen entries of each of `paths` backward from the filter; see `logarithmic.trace_back`."""
        with np.errstate(all="ignore"):  # the last row of a trial has no departure factor
            log_departure = self.departure if self.in_logs else np.log(self.departure)
            log_alpha = self.alpha if self.in_logs else np.log(self.alpha)
        for numbers, path in zip(uniforms, paths, strict=True):
            logarithmic.trace_back(self.chain, log_departure, log_alpha, numbers, last_is_set, path)
