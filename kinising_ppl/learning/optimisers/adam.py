"""Adam (Kingma and Ba, 2015) on a noisy objective: each estimate of the gradient makes one step.

On sampled spins this is stochastic-gradient EM. The last steps are averaged (Polyak and Juditsky, 1992).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kinising_ppl.learning.optimisers.centring import Centring
from kinising_ppl.learning.optimisers.monitor import Monitor, Shrinkage, Stopping

# A step moves a parameter by about the rate. At the first, a coupling crosses its whole range within one window, and
# slowly enough for the hidden spins to follow. The last is below a coupling's standard error up to some 1e5 steps.
_RATES = (0.03, 0.01, 0.003)
# In sweeps. The first stage must outlast the plateaus on which a hidden spin has not yet found its role. The later ones
# only remove noise.
_FIRST_WINDOW = 100
_LATER_WINDOW = 25
_SWEEPS_AVERAGED_AT_FIRST = 3  # a longer mean would lag behind parameters that are still moving
# Adam's memories are 10 and 50 steps. The second is shorter than usual, because a fit takes hundreds of steps, not
# millions, and its gradient shrinks as it goes.
_MEAN_RATE = 0.1
_SQUARE_RATE = 0.02
_SMALLEST_GRADIENT = 1e-3  # in nats; it keeps a parameter that the data never touches from taking full steps


class Part(NamedTuple):
    """An estimate of the log likelihood from some of the data."""

    share: float  # of the data
    value: float
    gradient: np.ndarray


# One pass over the data. Each part uses the point that is current when it starts.
Sweep = Callable[[Callable[[], np.ndarray]], Iterator[Part]]


class _Adam:
    """Adam on centred and scaled regressors. An L1 or group penalty is a shrinkage after each step."""

    def __init__(self, start: np.ndarray, prior: Shrinkage, centring: Centring) -> None:
        self.point = start
        self.prior = prior
        self.centring = centring
        self.mean_gradient = np.zeros(len(start))
        self.mean_square = np.zeros(len(start))
        self.n_steps = 0

    def step(self, by_point: np.ndarray, rate: float) -> None:
        """Move along the gradient of the log likelihood, less that of the penalty."""
        self.n_steps += 1
        gradient = self.centring.pull_back(by_point - self.prior.penalty_gradient(self.point))
        self.mean_gradient += _MEAN_RATE * (gradient - self.mean_gradient)
        self.mean_square += _SQUARE_RATE * (gradient**2 - self.mean_square)
        typical = np.sqrt(self.mean_square / (1 - (1 - _SQUARE_RATE) ** self.n_steps))
        size = rate * self.centring.scales / (typical + self.prior.corners + _SMALLEST_GRADIENT)
        moved = self.point + size * self.mean_gradient / (1 - (1 - _MEAN_RATE) ** self.n_steps)
        self.point = self.point + self.centring.move(self.prior.shrink(moved, size) - self.point)


def _gain(history: list[float], window: int) -> float:
    """How much the objective rose from one window of sweeps to the next."""
    return float(np.mean(history[-window:]) - np.mean(history[-2 * window : -window]))


def maximise(monitor: Monitor, sweep: Sweep, prior: Shrinkage, centring: Centring, stopping: Stopping) -> None:
    """At each of three falling rates, sweep until a window gains less than `least_gain` nats on the one before.

    The result is the mean of the points over the last window, which averages the sampling noise away.
    """
    history = monitor.history
    adam = _Adam(monitor.point, prior, centring)
    for stage, rate in enumerate(_RATES):
        window = _FIRST_WINDOW if stage == 0 else _LATER_WINDOW
        most_averaged = _SWEEPS_AVERAGED_AT_FIRST if stage == 0 else window
        begun = len(history)
        mean = adam.point
        while len(history) - begun < 2 * window or _gain(history, window) > stopping.least_gain:
            if len(history) >= stopping.max_iterations:
                return
            total = 0.0
            for part in sweep(lambda: adam.point):
                if not np.isfinite(part.gradient).all():
                    return
                adam.step(part.gradient / part.share, rate)
                total += part.value
            mean = mean + (adam.point - mean) / min(len(history) - begun + 1, most_averaged)
            shrunk_to_zero = (adam.point == 0) & (prior.corners > 0)
            fewest_to_come = max(begun + 2 * window - len(history) - 1, 0)
            monitor.n_left = fewest_to_come + 2 * _LATER_WINDOW * (len(_RATES) - 1 - stage)
            monitor.record(np.where(shrunk_to_zero, 0, mean), total - prior.penalty(adam.point))
    monitor.converged = True
