"""The part of the field that comes from seen spins two or more rows back.

Before a trial's start and in a gap, a spin counts as resting at -1. So only the entries that are +1, the spikes, move
the field away from its resting value, and the cost is in proportion to their number.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch.autograd.function import once_differentiable

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.data.layout import starts_of
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.tracing import Context, to_numpy

SPIKE_HEIGHT = 2.0  # from -1 to +1


class Spikes(NamedTuple):
    """The entries that are +1, in the order of their rows."""

    rows: np.ndarray
    units: np.ndarray
    first_of_row: np.ndarray  # the position of each row's first spike, then the number of spikes
    trial_starts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, trial_starts: np.ndarray) -> "Spikes":
        rows, units = np.divmod(np.flatnonzero(values == 1), values.shape[1])
        return cls(rows, units, starts_of(np.bincount(rows, minlength=len(values))), trial_starts)


@compiled()
def filtered_spikes(spikes: Spikes, rows: np.ndarray, basis: np.ndarray, out: np.ndarray) -> None:
    """Add to `out[k, j * n_functions + b]` the sum over lags of `basis[lag - 1, b] * (x_j(rows[k] - lag) + 1)`."""
    n_lags, n_functions = basis.shape
    for k, row in enumerate(rows):
        trial = np.searchsorted(spikes.trial_starts, row, side="right") - 1
        earliest = max(spikes.trial_starts[trial], row - n_lags)
        for spike in range(spikes.first_of_row[earliest], spikes.first_of_row[row]):
            lag = row - spikes.rows[spike]
            column = spikes.units[spike] * n_functions
            for b in range(n_functions):
                out[k, column + b] += SPIKE_HEIGHT * basis[lag - 1, b]


@compiled()
def _exchange(spikes: Spikes, by_source: np.ndarray, fields: np.ndarray, transposed: bool) -> None:
    """Add each spike's `by_source[source, lag - 2]` to the fields after it; or, transposed, the fields to that."""
    for spike, row in enumerate(spikes.rows):
        end = spikes.trial_starts[np.searchsorted(spikes.trial_starts, row, side="right")]
        for later in range(row + 2, min(end, row + 2 + by_source.shape[1])):
            weights = by_source[spikes.units[spike], later - row - 2]
            total, term = (weights, fields[later]) if transposed else (fields[later], weights)
            for i in range(len(total)):
                total[i] += SPIKE_HEIGHT * term[i]


def by_source(lagged_couplings: torch.Tensor) -> np.ndarray:
    """`(source, lag, target)`, so that what one spike adds to one row is contiguous."""
    return np.ascontiguousarray(to_numpy(lagged_couplings).transpose(1, 2, 0))


class _FieldOfSpikes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, lagged_couplings: torch.Tensor, trials: Trials) -> torch.Tensor:
        ctx.spikes = Spikes.of(trials.values, trials.starts)
        ctx.n_lags = lagged_couplings.shape[-1]
        fields = np.zeros(trials.values.shape)
        _exchange(ctx.spikes, by_source(lagged_couplings), fields, False)
        return torch.from_numpy(fields)

    @staticmethod
    @once_differentiable
    def backward(ctx: Context, by_field: torch.Tensor) -> tuple[torch.Tensor, None]:
        n = by_field.shape[1]
        gradient = np.zeros((n, ctx.n_lags, n))
        _exchange(ctx.spikes, gradient, np.array(to_numpy(by_field), order="C"), True)
        return torch.from_numpy(gradient).permute(2, 0, 1), None


def history_field(lagged_couplings: torch.Tensor, trials: Trials) -> torch.Tensor:
    """`(row, N)`, with first derivatives in the lagged couplings."""
    at_rest = -lagged_couplings.sum((1, 2))
    return _FieldOfSpikes.apply(lagged_couplings, trials).add_(at_rest)
