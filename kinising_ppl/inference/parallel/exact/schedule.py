"""Divide a chain among threads and windows, and fall back to log space where linear space is not enough."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from kinising_ppl.core.checks import memory_limit
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.inference.parallel.exact.chain import Chain
from kinising_ppl.inference.parallel.exact.window import RangeExceeded, Window

Value = TypeVar("Value")

_BYTES_IN_A_GROUP = 2**22  # short trials are grouped up to this size, which stays in cache
_BYTES_IN_A_WINDOW = 2**29  # a longer trial is checkpointed
_WORK_FOR_THREADS = 2e7  # operations below which starting threads costs more than it saves


@dataclass(frozen=True)
class TrialGroup:
    """Whole trials: rows `start` to `stop` of the chain."""

    chain: Chain
    trial_starts: np.ndarray
    load: np.ndarray  # bytes that a window needs, summed up to each row
    in_logs: bool
    threaded: bool
    log_readings: np.ndarray | None  # as a `Window` takes them

    @property
    def start(self) -> int:
        return int(self.trial_starts[0])

    @property
    def stop(self) -> int:
        return int(self.trial_starts[-1])

    def _spans(self) -> list[slice]:
        """Ranges of rows that each fit the budget. Each shares its last row with the next."""
        budget = min(_BYTES_IN_A_WINDOW, memory_limit() / 8)
        spans = []
        first = self.start
        if self.load[self.stop] - self.load[first] > budget:
            budget = max(budget / 8, np.sqrt(self.stop - first) * np.diff(self.load[first : self.stop + 1]).mean())
        while True:
            stop = min(max(int(np.searchsorted(self.load, self.load[first] + budget)), first + 2), self.stop)
            spans.append(slice(first, stop))
            if stop == self.stop:
                return spans
            first = stop - 1

    def _window(self, rows: slice) -> Window:
        states = slice(self.chain.edges[rows.start], self.chain.edges[rows.stop])
        log_readings = None if self.log_readings is None else self.log_readings[states]
        return Window(
            self.chain.rows(rows.start, rows.stop), log_readings, in_logs=self.in_logs, threaded=self.threaded
        )

    def filtered_windows(self) -> Iterator[tuple[slice, Window]]:
        """Windows in the order of time, each with its forward pass done."""
        message = None
        for rows in self._spans():
            window = self._window(rows)
            message = window.forward(message)
            yield rows, window

    def windows_from_the_end(self, *, maximise: bool = False) -> Iterator[tuple[slice, Window, np.ndarray | None]]:
        """Windows from last to first, each with the forward message of its first row.

        Only those messages are kept from the first forward pass, so memory does not grow with the trial's length.
        """
        spans = self._spans()
        checkpoints: list[np.ndarray | None] = [None]
        for rows in spans[:-1]:
            checkpoints.append(self._window(rows).forward(checkpoints[-1], maximise=maximise))
        for rows in reversed(spans):
            yield rows, self._window(rows), checkpoints.pop()

    def smoothed_windows(self) -> Iterator[tuple[slice, Window]]:
        """Windows from last to first, each with both passes done."""
        message = None
        for rows, window, checkpoint in self.windows_from_the_end():
            message = window.smooth(checkpoint, message)
            yield rows, window


def _attempt(work: Callable[[TrialGroup], Value], group: TrialGroup) -> list[Value]:
    try:
        return [work(group)]
    except RangeExceeded:
        starts = group.trial_starts
        if len(starts) == 2:
            return [work(replace(group, in_logs=True))]
        trials = (replace(group, trial_starts=starts[i : i + 2]) for i in range(len(starts) - 1))
        return [value for trial in trials for value in _attempt(work, trial)]


def run(
    chain: Chain,
    starts: np.ndarray,
    work: Callable[[TrialGroup], Value],
    *,
    in_logs: bool = False,
    log_readings: np.ndarray | None = None,
) -> Iterator[Value]:
    """Apply `work` to groups of whole trials, and yield its results in order. It may be called twice on a trial."""
    n_rows, n = chain.spins.shape
    load = 32 * chain.edges + 16 * n * np.arange(n_rows + 1)
    states = chain.edges[-1] / n_rows
    threaded = n_rows * (4 * states**2 + 16 * n * states + 100 * n) > _WORK_FOR_THREADS
    size = min(_BYTES_IN_A_GROUP, load[-1] // 2 + 1) if threaded else _BYTES_IN_A_GROUP
    breaks = np.diff(load[starts[:-1]] // size) != 0
    breaks |= np.diff(chain.network[starts[:-1]]) < 0  # within a group, networks come in order
    bounds = [0, *(np.flatnonzero(breaks) + 1), len(starts) - 1]
    alone = len(bounds) == 2
    groups = [
        TrialGroup(chain, starts[a : b + 1], load, in_logs, threaded and alone, log_readings)
        for a, b in zip(bounds, bounds[1:], strict=False)
    ]
    with single_threaded_blas():
        for values in thread_map(lambda group: _attempt(work, group), groups, threaded=threaded):
            yield from values
