"""The record of one run of a fit: its history, its best parameters, and whoever is watching."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kinising_ppl.learning.task import Task

Callback = Callable[..., Any]


class Stopped(Exception):
    """The callback asked to stop."""


@dataclass
class Monitor:
    """`parameters` always holds the fit to return if the run ends now."""

    task: Task
    parameters: np.ndarray
    callback: Callback | None = None
    bar: Any = None
    history: list[float] = field(default_factory=list)
    converged: bool = False

    def record(self, parameters: np.ndarray, objective: float) -> None:
        """Note one iteration."""
        self.parameters = parameters
        self.history.append(objective)
        if self.bar is not None:
            self.bar.set_postfix_str(f"objective {objective:.1f}", refresh=False)
            self.bar.update()
        if (
            self.callback is not None
            and self.callback(len(self.history), self.task.network(parameters), objective) is True
        ):
            raise Stopped
