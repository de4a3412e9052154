"""Where each trial lies when all trials are laid end to end, as rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike

from kinising_ppl.core.checks import listing

Spins = torch.Tensor | list[torch.Tensor]  # (..., time, spin), or one such tensor for each trial


@dataclass(frozen=True, kw_only=True, eq=False)
class Layout:
    """The arrangement of some data, without its values.

    Attributes:
        starts: the first row of each trial, then the number of rows.
        shape: the axes that stood before `(time, spin)`, or None if the trials came as a list.
        names: the columns' names, if any.
        times: the start of each row's bin, if that is known.
        bin_width: in seconds, if known.
        onsets: where each trial starts on the `clock`, if the trials were taken from a longer recording.
    """

    starts: np.ndarray
    shape: tuple[int, ...] | None
    names: tuple[str, ...] | None = None
    times: np.ndarray | None = None
    bin_width: float | None = None
    onsets: np.ndarray | None = None

    @property
    def n_trials(self) -> int:
        return len(self.starts) - 1

    @property
    def n_rows(self) -> int:
        return int(self.starts[-1])

    @property
    def n_steps(self) -> int:
        """The transitions in all trials."""
        return self.n_rows - self.n_trials

    @property
    def lengths(self) -> np.ndarray:
        """The rows in each trial."""
        return np.diff(self.starts)

    @property
    def has_next(self) -> np.ndarray:
        """For each row, whether a step leaves it."""
        mask = np.ones(self.n_rows, dtype=bool)
        mask[self.starts[1:] - 1] = False
        return mask

    def since_the_first_row(self, trials: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The time from the start of each of these trials to that row of it."""
        if self.times is None:
            return rows * (self.bin_width or 1.0)
        return self.times[self.starts[trials] + rows] - self.times[self.starts[trials]]

    def trial_onsets(self) -> np.ndarray:
        """Where each trial starts on the `clock`."""
        if self.onsets is not None:
            return self.onsets
        width = self.bin_width or 1.0
        durations = self.since_the_first_row(np.arange(self.n_trials), self.lengths - 1) + width
        firsts = np.zeros(self.n_trials) if self.times is None else self.times[self.starts[:-1]]
        order = np.argsort(firsts, kind="stable")
        overlap = (np.diff(firsts[order]) < durations[order[:-1]] - width / 2).any()
        return firsts[0] + np.cumsum(durations) - durations if overlap else firsts

    def clock(self) -> np.ndarray:
        """Each row's time in the whole recording. Trials whose own times overlap follow each other without a pause."""
        trials = np.repeat(np.arange(self.n_trials), self.lengths)
        return self.trial_onsets()[trials] + self.since_the_first_row(trials, row_numbers(self.lengths))

    def backward(self) -> np.ndarray:
        """The rows, with those of each trial in reverse."""
        return np.repeat(self.starts[1:] - 1, self.lengths) - row_numbers(self.lengths)

    def describe_rows(self) -> str:
        """The trials in words, for a message."""
        return f"{self.n_trials} trial(s) of {listing(np.unique(self.lengths))} rows"

    def restore(self, rows: np.ndarray | torch.Tensor) -> Spins:
        """Turn `(..., row, column)` back into the arrangement that the data came in."""
        tensor = torch.as_tensor(rows)
        if self.shape is None:
            return list(tensor.split(self.lengths.tolist(), dim=-2))
        return tensor.reshape(*tensor.shape[:-2], *self.shape, int(self.starts[1]), tensor.shape[-1])

    def per_row(self, values: np.ndarray) -> Spins:
        """`restore` for one value a row."""
        restored = self.restore(values[:, None].copy())
        return [trial[:, 0] for trial in restored] if isinstance(restored, list) else restored[..., 0]

    def per_trial(self, values: np.ndarray | torch.Tensor) -> torch.Tensor:
        """Give one value a trial the axes that the trials came in."""
        return torch.as_tensor(values).reshape((self.n_trials,) if self.shape is None else self.shape)


def starts_and_shape(spins: Spins) -> tuple[np.ndarray, tuple[int, ...] | None]:
    """The `starts` and the `shape` of the layout that `restore` would give these tensors."""
    if isinstance(spins, list):
        return starts_of([len(trial) for trial in spins]), None
    shape = tuple(spins.shape[:-2])
    return starts_of([spins.shape[-2]] * math.prod(shape)), shape


def flat_rows(spins: Spins) -> torch.Tensor:
    """Undo `Layout.restore`: any arrangement as `(row, column)`, without a gradient."""
    rows = torch.cat(spins) if isinstance(spins, list) else spins.flatten(0, -2)
    return rows.detach()


def starts_of(lengths: ArrayLike) -> np.ndarray:
    """Where each of several runs starts, then where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def row_numbers(lengths: np.ndarray) -> np.ndarray:
    """Each row's position within its trial."""
    return ranges(np.zeros_like(lengths), lengths)


def ranges(begins: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`arange(begin, begin + length)` for each pair, joined."""
    return np.arange(lengths.sum()) + np.repeat(begins - starts_of(lengths)[:-1], lengths)


def stretches(bin_starts: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The start and the stop of each run of bins that follow one another without a pause."""
    breaks = np.diff(bin_starts) > 1.5 * width
    return bin_starts[np.append(True, breaks)], bin_starts[np.append(breaks, True)] + width
