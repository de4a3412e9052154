"""The exact log evidence. By Fisher's identity, its gradient is the E-step's: no derivative passes through time."""

from contextlib import suppress
from functools import cached_property
from typing import ClassVar

import numpy as np

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.inference.parallel.exact import api, engine
from kinising_ppl.inference.parallel.exact.chain import Chain, as_chain
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.learning.objectives import few_hidden, regression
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

    @cached_property
    def _streams(self) -> bool:
        """Whether to pass over the recording in stretches, which pays with history or with sparse spikes."""
        task = self.task
        suits = task.history is not None or task.sparse_spikes is not None
        return suits and not task.has_gaps and len(task.hidden) <= few_hidden.MOST_HIDDEN

    @property
    def _is_regression(self) -> bool:
        return self._streams and not len(self.task.hidden)

    def _smoother(self, parameters: Parameters) -> few_hidden.Smoother | None:
        """None if the general engine must do the work."""
        if self._streams:
            with suppress(few_hidden.OutOfRange):
                return few_hidden.Smoother(self.task, parameters)
        return None

    def value_and_gradient(self, parameters: Parameters) -> tuple[float, Parameters]:
        if self._is_regression:
            return regression.value_and_gradient(self.task, parameters)
        if smoother := self._smoother(parameters):
            return smoother.log_steps.sum(), smoother.gradient()
        couplings, drive = self.task.couplings_and_drive(parameters)
        chain = self._chain._replace(couplings=couplings[None], drive=drive)
        by_trial, by_coupling, by_drive = engine.evidence_and_gradient(chain, self.task.trials.starts)
        return by_trial.sum(), self.task.gradient(by_coupling[0], by_drive)

    def magnetization(self, parameters: Parameters) -> np.ndarray:
        if self.task.trials.is_complete:
            return self.task.trials.values
        if smoother := self._smoother(parameters):
            return smoother.magnetization(np.float32)
        return engine.marginals(self.task.problem(parameters))[0]

    def posterior(self, parameters: Parameters, seed: int) -> tuple[Posterior, list[str]]:
        task = self.task
        if self._is_regression:
            by_trial = regression.value_by_trial(task, parameters)
            magnetization = task.trials.values.astype(np.float64)
        elif smoother := self._smoother(parameters):
            by_trial = smoother.value_by_trial()
            magnetization = smoother.magnetization()
        else:
            return api.infer(task.problem(parameters)), []
        return posterior_of(task.blank, magnetization, "exact", by_trial + task.blank.first_row_log_probability()), []
