"""The record of one run of an optimiser, the rule by which it stops, and what it asks of a prior."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from tqdm.auto import tqdm

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a value and its gradient
_WINDOW = 10  # iterations over which the gain is averaged, since a single one may gain nothing by chance


class Stopping(NamedTuple):
    """A run ends when it gains less than `least_gain` nats, or no slope is above `flat` standard errors."""

    least_gain: float
    flat: float
    max_iterations: int


class Shrinkage(Protocol):
    """A prior, whose methods `FixedPrior` describes."""

    @property
    def corners(self) -> np.ndarray: ...
    def penalty_gradient(self, point: np.ndarray) -> np.ndarray: ...
    def penalty(self, point: np.ndarray) -> float: ...
    def corner_penalty(self, point: np.ndarray) -> float: ...
    def shrink(self, moved: np.ndarray, sizes: np.ndarray) -> np.ndarray: ...


@dataclass
class Monitor:
    """`point` always holds the fit to return if the run ends now. `watch` is called after each iteration.

    An optimiser keeps its guess of the iterations to come in `n_left`.
    """

    point: np.ndarray
    watch: Callable[["Monitor"], None] | None = None
    history: list[float] = field(default_factory=list)
    converged: bool = False
    n_left: int | None = None
    started: float = field(default_factory=time.monotonic)

    def record(self, point: np.ndarray, objective: float) -> None:
        """Note one iteration."""
        self.point = point
        self.history.append(objective)
        if self.watch is not None:
            self.watch(self)

    def extrapolate(self, stopping: Stopping) -> None:
        """Guess `n_left`, as if the gains went on falling by the ratio of those in the last two windows."""
        window = min(_WINDOW, (len(self.history) - 1) // 2)
        if window < 1:
            return
        earlier, later = np.diff(self.history[-1 - 2 * window :: window])
        if 0 < later < earlier:
            last = window * max(stopping.least_gain, stopping.flat**2)
            n_windows = math.log(later / last) / math.log(earlier / later)
            self.n_left = int(np.clip(window * n_windows, 0, stopping.max_iterations - len(self.history) - 1))

    def seconds_left(self) -> float | None:
        """At the pace so far."""
        return None if self.n_left is None else self.n_left * (time.monotonic() - self.started) / len(self.history)

    def show_on(self, bar: tqdm | None) -> None:
        """The last iteration, with the time left."""
        if bar is not None:
            seconds = self.seconds_left()
            left = "" if seconds is None else f", about {bar.format_interval(seconds)} left in this stage"
            bar.set_postfix_str(f"objective {self.history[-1]:.1f}{left}", refresh=False)
            bar.update()

    def has_settled(self, least_gain: float) -> bool:
        """Whether the last iterations gained less than so many nats each."""
        return len(self.history) > _WINDOW and self.history[-1] - self.history[-1 - _WINDOW] < _WINDOW * least_gain
