"""The record of one run of an optimiser: its history, its best parameters, and whoever is watching."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from tqdm.auto import tqdm

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.task import Task
from kinising_ppl.models.parallel.network import KineticIsing

Callback = Callable[[int, KineticIsing, float], object]


class Stopped(Exception):
    """The callback asked to stop."""


def _says_stop(answer: object) -> bool:
    """True of Python, NumPy or torch. A callback that just logs may return anything else, such as a count."""
    if isinstance(answer, np.generic | np.ndarray | torch.Tensor) and answer.reshape(-1).shape == (1,):
        answer = answer.item()
    return answer is True


@dataclass
class Monitor:
    """`parameters` always holds the fit to return if the run ends now."""

    task: Task
    parameters: Parameters
    callback: Callback | None = None
    bar: tqdm | None = None
    history: list[float] = field(default_factory=list)
    converged: bool = False

    def record(self, parameters: Parameters, objective: float) -> None:
        """Note one iteration."""
        self.parameters = parameters
        self.history.append(objective)
        if self.bar is not None:
            self.bar.set_postfix_str(f"objective {objective:.1f}", refresh=False)
            self.bar.update()
        if self.callback is not None:
            answer = self.callback(len(self.history), self.task.network(parameters), objective)
            if _says_stop(answer):
                raise Stopped
