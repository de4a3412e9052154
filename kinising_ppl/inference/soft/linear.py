"""Exact inference in a linear network. With even steps, a row costs about 5 N^2 operations.

The log joint density is quadratic in the unknown entries. So one Newton step from any guess reaches their posterior
mean, and the Gaussian integral around it is the evidence.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.data.layout import starts_of
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.core.tracing import Context, to_numpy, with_first_derivatives_only
from kinising_ppl.inference.soft import banded
from kinising_ppl.inference.soft import rows as passes
from kinising_ppl.inference.soft.gaussian import NOTHING, Gaussian
from kinising_ppl.models.soft.network import SoftSpins
from kinising_ppl.models.soft.transitions import Steps, transitions

_FLOATS_FOR_TWO_THREADS = 1e5
_FLOATS_IN_A_CHUNK = 4e6  # of matrices, if every row had one of its own


class Smoother:
    """The posterior of some traces. `smooth` or `filter` may be called once, and turns `values` into its means."""

    converged = True
    data_rows = slice(None)

    def __init__(self, network: SoftSpins, traces: Traces) -> None:
        require_memory(40.0 * len(traces.row_times) * network.n_spins, "Smoothing these traces", "Pass fewer rows.")
        self.network = network
        self.traces = traces
        network.check_columns(traces)
        lengths, self.kinds = Steps.of(traces.row_times, traces.starts)
        self.resting, propagators, factors = transitions(network, lengths, traces._row_inputs)
        joined = torch.cat([-propagators, torch.eye(network.n_spins).expand_as(propagators)], -1)
        self.steps = torch.linalg.solve_triangular(factors, joined, upper=False)
        self.log_deviations = factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        self.values = np.empty((len(self.kinds), network.n_spins))
        self.unseen = np.empty(self.values.shape, dtype=bool)
        is_hidden = np.isin(np.arange(network.n_spins), network.hidden)
        data = np.ascontiguousarray(traces.row_values)
        repeats = passes.fill(data, is_hidden, to_numpy(self.resting), self.kinds, self.values, self.unseen)

        self.unknown = self.unseen
        diagonal = NOTHING
        if network.reading_noise is not None:
            self.unknown = np.ones_like(self.unseen)
            diagonal = (~self.unseen / to_numpy(network.reading_noise) ** 2).ravel()
        steps = np.ascontiguousarray(to_numpy(self.steps))
        with single_threaded_blas():
            self.gaussian = Gaussian(steps, self.kinds, self.unknown, diagonal, repeats)
        self.columns = np.flatnonzero(
            self.unknown[self.gaussian.factors.first_rows[:-1]].any(0)
        )  # that are ever unknown

    def _chunks(self) -> list[slice]:
        size = int(np.clip(_FLOATS_IN_A_CHUNK / self.steps[0].numel(), 16, 2048))
        return [slice(first, first + size) for first in range(0, len(self.kinds), size)]

    def _pairs(self, values: np.ndarray, rows: slice) -> np.ndarray:
        """[x(t - 1), x(t)], less the resting mean of row t. A trial's start has no weight on the row before it."""
        own = values[rows]
        pairs = np.empty((len(own), 2, own.shape[1]))
        pairs[:, 1] = own
        pairs[1:, 0] = own[:-1]
        pairs[0, 0] = values[rows.start - 1]
        pairs -= np.broadcast_to(to_numpy(self.resting), self.values.shape)[rows, None]
        return pairs.reshape(len(own), -1)

    def innovations(self, path: np.ndarray) -> Iterator[np.ndarray]:
        """`(row, N)`: the standard normal noise of each step of a path."""
        for rows in self._chunks():
            kinds = self.kinds[rows]
            is_a_step = kinds < len(self.steps) - 1
            yield (self.gaussian.steps[kinds] @ self._pairs(path, rows)[..., None])[is_a_step, :, 0]

    def _expansion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At the guess: each row's squared residual, and each unknown entry's slope from the steps in and out."""
        first_entries = starts_of(self.gaussian.sizes())
        squares = np.empty(len(self.kinds))
        slopes = np.zeros((2, first_entries[-1]))
        arguments = self.values, to_numpy(self.resting), self.gaussian.steps, self.kinds, self.unknown, self.columns
        edges = (
            np.linspace(0, len(squares), 3 if self.values.size > _FLOATS_FOR_TWO_THREADS else 2).astype(int).tolist()
        )
        with single_threaded_blas():
            list(
                thread_map(
                    lambda rows: passes.expand(*arguments, first_entries, rows, squares, slopes), list(pairwise(edges))
                )
            )
        return squares, slopes[0], slopes[1]

    def smooth(self) -> torch.Tensor:
        """Returns each trial's log evidence, with first derivatives in the network."""
        squares, arriving, leaving = self._expansion()
        slope = arriving + leaving
        shift = self.gaussian.solve(slope)
        gains = passes.move(self.values, self.unknown, self.columns, slope, shift)
        by_row = (gains - squares) / 2 + self.gaussian.log_volumes()
        by_row -= self.network.n_spins * math.log(2 * math.pi) / 2
        noise = self.network.reading_noise
        reading_noise = torch.ones(self.network.n_spins) if noise is None else noise.expand(self.network.n_spins)
        rows = _Integral.apply(self, by_row, self.steps, self.resting, reading_noise)
        rows = rows - self.log_deviations[torch.from_numpy(self.kinds)]
        if noise is not None:
            rows = rows - torch.from_numpy(~self.unseen).double() @ (math.sqrt(2 * math.pi) * reading_noise).log()
        return with_first_derivatives_only(sum_by_trial(rows, self.traces.starts))

    def filter(self) -> np.ndarray:
        """Returns the variances given the rows up to each one."""
        _, arriving, leaving = self._expansion()
        gaussian = self.gaussian
        pull = gaussian.eliminated(arriving + leaving) - leaving
        variances = np.zeros(self.values.shape)
        banded.filter_rows(gaussian.factors, gaussian.steps, self.kinds, self.unknown, pull, self.values, variances)
        return variances

    def gradients(self, weights: np.ndarray) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor | None]:
        """Fisher's identity: the evidence has the gradient of the log joint density, averaged over the posterior."""
        variances, covariances = self.gaussian.variances_and_moments(weights)
        moments = torch.from_numpy(covariances)
        steps = self.steps.detach()
        n = self.network.n_spins
        onto_resting = steps.mT @ (steps[..., :n] + steps[..., n:])  # from a pair to its slope in the resting mean
        by_resting = torch.empty(self.values.shape, dtype=torch.float64)
        for rows in self._chunks():
            pairs = torch.from_numpy(self._pairs(self.values, rows))
            weighted = pairs * torch.from_numpy(weights[rows, None])
            kinds = torch.from_numpy(self.kinds[rows])
            is_common = kinds == kinds[len(kinds) // 2]
            moments[kinds[len(kinds) // 2]] += (weighted * is_common[:, None]).T @ pairs
            moments.index_add_(0, kinds[~is_common], weighted[~is_common, :, None] * pairs[~is_common, None])
            by_resting[rows] = weighted @ onto_resting[kinds[len(kinds) // 2]]
            by_resting[rows][~is_common] = (weighted[~is_common, None] @ onto_resting[kinds[~is_common]])[:, 0]
        by_reading_noise = None
        if self.network.reading_noise is not None:
            errors = np.nan_to_num((self.network.as_seen(self.traces) - self.values) ** 2 + variances)
            by_reading_noise = torch.from_numpy(weights @ errors / to_numpy(self.network.reading_noise) ** 3)
        return -steps @ moments, by_resting.sum_to_size(self.resting.shape), by_reading_noise


class _Integral(torch.autograd.Function):
    """Each row's share of the evidence, less the normalisers. Only their sums over trials have this gradient."""

    @staticmethod
    def forward(ctx: Context, smoother: Smoother, by_row: np.ndarray, *_tensors: torch.Tensor) -> torch.Tensor:
        ctx.smoother = smoother
        return torch.from_numpy(by_row)

    @staticmethod
    def backward(ctx: Context, *upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, None, *ctx.smoother.gradients(np.ascontiguousarray(to_numpy(upstream[0])))


def sum_by_trial(rows: torch.Tensor, starts: np.ndarray) -> torch.Tensor:
    """One number a row to one a trial."""
    trials = torch.from_numpy(np.repeat(np.arange(len(starts) - 1), np.diff(starts)))
    return rows.new_zeros(len(starts) - 1).index_add(0, trials, rows)
