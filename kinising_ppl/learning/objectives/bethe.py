"""The Bethe estimate of the log evidence, from the cavity equations (Yedidia, Freeman and Weiss, 2005)."""

from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np
import torch

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.inference.parallel import cavity
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.learning.objectives.protocols import Part
from kinising_ppl.learning.task import Task

_UPDATES_IN_A_SWEEP = 2  # the parameters move little in one sweep, so the messages need not settle
_DAMPING = 0.3


class BetheEvidence:
    """A `NoisyObjective`, whose messages persist while the parameters move."""

    description: ClassVar[str] = "penalised Bethe evidence"

    def __init__(self, task: Task, start: Parameters, seed: int) -> None:
        self.task = task
        self.rows = np.arange(task.trials.n_rows)
        self.messages = cavity.Equations(task.problem(start), 0, self.rows).start(None)

    @staticmethod
    def check(task: Task, *, with_posterior: bool) -> None:
        cavity.ENGINE.require(task.blank)

    def sweep(self, current: Callable[[], Parameters]) -> Iterator[Part]:
        """Update the messages. Then dL/dJ_ij = sum over t of gamma_i m_j + J_ij gamma'_i (1 - m_j^2)."""
        problem = self.task.problem(current())
        equations = cavity.Equations(problem, 0, self.rows)
        for _ in range(_UPDATES_IN_A_SWEEP):
            self.messages = equations.update(self.messages, _DAMPING)[0]
        m = self.messages.magnetization[:-1]
        surprise = self.messages.surprise
        slope = self.messages.surprise_slope
        by_coupling = surprise[1:].T @ m + problem.couplings[0] * (slope[1:].T @ (1 - m**2))
        by_drive = torch.zeros_like(problem.drive).index_add_(0, torch.from_numpy(self.task.drive_rows), surprise)
        value = self.messages.evidence_by_row(equations.unseen).sum().item()
        yield Part(1.0, value, self.task.gradient(by_coupling.numpy(), by_drive.numpy()))

    def posterior(self, parameters: Parameters, seed: int) -> tuple[Posterior, list[str]]:
        problem = self.task.problem(parameters)
        solution = cavity.solve(problem, initial=self.messages.magnetization, tolerance=1e-4, max_iterations=200)
        reason = cavity.warning_about(problem, solution)
        doubts = []
        if not solution.converged:
            doubts.append(
                "The cavity equations did not converge on the fitted network, so fit.posterior is unreliable. "
                "Fit again with e_step='gibbs'."
            )
        if reason:
            doubts.append(f"{reason} The fitted couplings rest on it, and may be wrong. Fit again with e_step='gibbs'.")
        return cavity.as_posterior(problem, solution, reason), doubts
