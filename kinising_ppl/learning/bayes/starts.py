"""Where the samplers start: at fits under the Gaussian that resembles their prior."""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.seeds import child_seed
from kinising_ppl.learning.objectives.protocols import SmoothObjective
from kinising_ppl.learning.objectives.sampled import SampledJoint
from kinising_ppl.learning.solver import Run, Settings, learn
from kinising_ppl.learning.task import Task

_RESTARTS = 3  # of an exact fit; one beyond the exact range is dear, and has one
_NEGLIGIBLE_MODE = 10.0  # nats below the best optimum: a weight of 1 in 20,000
_NOISE_OF_A_SAMPLED_LEVEL = 0.05  # nats a step


class Start(NamedTuple):
    """Parameters, and a path `(row, N)` that is likely under them."""

    parameters: Parameters
    spins: np.ndarray


def _start_of(run: Run) -> Start:
    parameters = run.monitor.parameters
    if isinstance(run.objective, SampledJoint):
        return Start(parameters, run.objective.spins.astype(np.int8))
    assert isinstance(run.objective, SmoothObjective)
    return Start(parameters, np.where(run.objective.magnetization(parameters) >= 0, np.int8(1), np.int8(-1)))


def starts(task: Task, e_step: str, n_chains: int, seed: int) -> list[Start]:
    """Each chain gets a fit of its own, so that it can find another mode, unless that one has next to no weight."""
    is_exact = e_step == "exact"
    settings = Settings(e_step=e_step, n_restarts=_RESTARTS if is_exact else 1)
    fits = [learn(task, settings, child_seed(seed, "start", chain)).best for chain in range(n_chains)]
    best = max(fits, key=lambda fit: fit.level)
    margin = _NEGLIGIBLE_MODE + (0 if is_exact else _NOISE_OF_A_SAMPLED_LEVEL * task.trials.n_steps)
    return [_start_of(fit if fit.level > best.level - margin else best) for fit in fits]


def fit_from(task: Task, start: Start, seed: int) -> Start:
    """Go on from a start, under another prior."""
    return _start_of(learn(task, Settings(initial=task.network(start.parameters)), seed).best)
