"""A tanh network on a grid of times: the leak is integrated exactly over a step, and the couplings by Euler's rule."""

from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.checks import positive_number, require_memory
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.models.soft.network import SoftSpins

_LONGEST_STEP = 0.1  # over the leak


class Grid(NamedTuple):
    """The data's rows, with unseen ones put in wherever a step is too long."""

    values: np.ndarray  # (row, N)
    lengths: np.ndarray  # of the step into each row; infinite at a trial's start
    data_rows: np.ndarray
    starts: np.ndarray
    inputs: np.ndarray  # (row, input)

    @classmethod
    def of(cls, network: SoftSpins, traces: Traces, max_step: float | None = None) -> "Grid":
        longest = _LONGEST_STEP / network.leak if max_step is None else positive_number("max_step", max_step)
        lengths = np.diff(traces.row_times, prepend=0.0)
        lengths[traces.starts[:-1]] = 0.0
        n_parts = np.maximum(np.ceil(lengths / longest - 1e-6), 1)
        advice = "Cut the data at its long gaps, or check that the leak is in the data's unit of time."
        require_memory(200.0 * n_parts.sum() * network.n_spins**2, "The Laplace approximation", advice)
        n_parts = n_parts.astype(np.int64)
        lengths[traces.starts[:-1]] = np.inf
        data_rows = np.cumsum(n_parts) - 1
        values = np.full((n_parts.sum(), network.n_spins), np.nan)
        values[data_rows] = network.as_seen(traces)
        starts = np.append(data_rows[traces.starts[:-1]], len(values))
        return cls(
            values,
            np.repeat(lengths / n_parts, n_parts),
            data_rows,
            starts,
            np.repeat(traces._row_inputs, n_parts, axis=0),
        )


class StepLaw(NamedTuple):
    """x ~ Normal(decay x' + coupled J tanh x' + driven, deviation^2), for each row and the x' before it."""

    decay: torch.Tensor
    coupled: torch.Tensor
    driven: torch.Tensor
    deviation: torch.Tensor

    @classmethod
    def of(cls, network: SoftSpins, grid: Grid) -> "StepLaw":
        exponents = torch.from_numpy(-network.leak * grid.lengths)[:, None]
        driven = -exponents.expm1() / network.leak
        deviation = network.noise.expand(network.n_spins) * (-(2 * exponents).expm1() / (2 * network.leak)).sqrt()
        return cls(exponents.exp(), driven * exponents.isfinite(), driven * network.drives(grid.inputs), deviation)

    def means(self, network: SoftSpins, before: torch.Tensor, rows: int | slice = slice(None)) -> torch.Tensor:
        """Of these rows, given those before them."""
        field = before.tanh() @ network.couplings.T
        return self.decay[rows] * before + self.coupled[rows] * field + self.driven[rows]
