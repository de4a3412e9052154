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
from kinising_ppl.core.tracing import Context, to_numpy

SPIKE_HEIGHT = 2.0  # from -1 to +1


class Spikes(NamedTuple):
    """The entries that are above rest, and by how much, in the order of their rows."""

    rows: np.ndarray
    units: np.ndarray
    heights: np.ndarray
    first_of_row: np.ndarray  # the position of each row's first spike, then the number of spikes
    trial_starts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, trial_starts: np.ndarray) -> "Spikes":
        """Those of stored spins."""
        return cls.at(np.flatnonzero(values == 1), SPIKE_HEIGHT, values.shape, trial_starts)

    @classmethod
    def at(
        cls, entries: np.ndarray, heights: np.ndarray | float, shape: tuple[int, ...], trial_starts: np.ndarray
    ) -> "Spikes":
        """From flat positions in a `(row, unit)` array."""
        rows, units = np.divmod(entries, shape[1])
        return cls(
            rows,
            units,
            np.full(len(rows), heights, dtype=np.float64),
            starts_of(np.bincount(rows, minlength=shape[0])),
            trial_starts,
        )


@compiled()
def spikes_between(spikes: Spikes, first: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, the units and the heights of the spikes on some rows."""
    among = slice(spikes.first_of_row[first], spikes.first_of_row[stop])
    return spikes.rows[among], spikes.units[among], spikes.heights[among]


@compiled()
def filtered_spikes(spikes: Spikes, rows: np.ndarray, basis: np.ndarray, out: np.ndarray) -> None:
    """Add to `out[k, j * n_functions + b]` the sum over lags of `basis[lag - 1, b]` times the height of unit j."""
    n_lags, n_functions = basis.shape
    for k, row in enumerate(rows):
        trial = np.searchsorted(spikes.trial_starts, row, side="right") - 1
        earliest = max(spikes.trial_starts[trial], row - n_lags)
        for spike in range(spikes.first_of_row[earliest], spikes.first_of_row[row]):
            lag = row - spikes.rows[spike]
            column = spikes.units[spike] * n_functions
            for b in range(n_functions):
                out[k, column + b] += spikes.heights[spike] * basis[lag - 1, b]


@compiled()
def _exchange(spikes: Spikes, by_source: np.ndarray, first_lag: int, fields: np.ndarray, transposed: bool) -> None:
    """Add each spike's `by_source[source, lag - first_lag]` to the fields after it; or the transpose of that."""
    for spike, row in enumerate(spikes.rows):
        end = spikes.trial_starts[np.searchsorted(spikes.trial_starts, row, side="right")]
        for later in range(row + first_lag, min(end, row + first_lag + by_source.shape[1])):
            weights = by_source[spikes.units[spike], later - row - first_lag]
            total, term = (weights, fields[later]) if transposed else (fields[later], weights)
            height = spikes.heights[spike]
            for i in range(len(total)):
                total[i] += height * term[i]


def by_source(lagged_couplings: torch.Tensor) -> np.ndarray:
    """`(source, lag, target)`, so that what one spike adds to one row is contiguous."""
    return np.ascontiguousarray(to_numpy(lagged_couplings).transpose(1, 2, 0))


class _FieldOfSpikes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, lagged_couplings: torch.Tensor, spikes: Spikes, first_lag: int) -> torch.Tensor:
        ctx.spikes, ctx.first_lag = spikes, first_lag
        ctx.n_lags = lagged_couplings.shape[-1]
        fields = np.zeros((spikes.trial_starts[-1], len(lagged_couplings)))
        _exchange(ctx.spikes, by_source(lagged_couplings), first_lag, fields, False)
        return torch.from_numpy(fields)

    @staticmethod
    @once_differentiable
    def backward(ctx: Context, by_field: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        n = by_field.shape[1]
        gradient = np.zeros((n, ctx.n_lags, n))
        _exchange(ctx.spikes, gradient, ctx.first_lag, np.array(to_numpy(by_field), order="C"), True)
        return torch.from_numpy(gradient).permute(2, 0, 1), None, None


def history_field(lagged_couplings: torch.Tensor, spikes: Spikes, first_lag: int = 2) -> torch.Tensor:
    """`(row, N)`: what the spikes add to the field at rest, with first derivatives in the lagged couplings."""
    return _FieldOfSpikes.apply(lagged_couplings, spikes, first_lag)
