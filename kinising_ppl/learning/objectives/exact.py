"""The exact log evidence. By Fisher's identity, its gradient is the E-step's: no derivative passes through time."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.inference.parallel.exact import api, engine
from kinising_ppl.inference.parallel.exact.chain import Chain, as_chain
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.learning.objectives import regression
from kinising_ppl.learning.task import Task


class ExactEvidence:
    """A `SmoothObjective`."""

    description: ClassVar[str] = "penalised log evidence"

    def __init__(self, task: Task, start: Parameters | None = None, seed: int = 0) -> None:
        self.task = task

    @staticmethod
    def check(task: Task, *, with_posterior: bool) -> None:
        api.ENGINE.require(task.blank, "Pass e_step='auto'.")

    @cached_property
    def _chain(self) -> Chain:
        return as_chain(self.task.blank)._replace(drive_row=self.task.drive_rows)

    def value_and_gradient(self, parameters: Parameters) -> tuple[float, Parameters]:
        if self.task.history is not None and self.task.trials.is_complete:
            return regression.value_and_gradient(self.task, parameters)
        couplings, drive = self.task.couplings_and_drive(parameters)
        chain = self._chain._replace(couplings=couplings[None], drive=drive)
        by_trial, by_coupling, by_drive = engine.evidence_and_gradient(chain, self.task.trials.starts)
        return by_trial.sum(), self.task.gradient(by_coupling[0], by_drive)

    def magnetization(self, parameters: Parameters) -> np.ndarray:
        if self.task.trials.is_complete:
            return self.task.trials.values
        return engine.marginals(self.task.problem(parameters))[0]

    def log_likelihood(self, blocks: Mapping[str, torch.Tensor]) -> torch.Tensor:
        return api.evidence_of(self.task.blank.with_blocks(blocks), given_first_row=False).sum()

    def posterior(self, parameters: Parameters, seed: int) -> tuple[Posterior, list[str]]:
        if self.task.history is not None and self.task.trials.is_complete:  # this spares a drive for each row
            trials = self.task.trials
            evidence = regression.value_by_trial(self.task, parameters) + self.task.blank.first_row_log_probability()
            return posterior_of(self.task.blank, trials.values.astype(np.float64), "exact", evidence), []
        return api.infer(self.task.problem(parameters)), []
