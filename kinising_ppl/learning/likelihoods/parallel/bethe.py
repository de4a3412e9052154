"""The Bethe estimate of the log evidence, from the cavity equations (Yedidia, Freeman and Weiss, 2005)."""

from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np
import torch

from kinising_ppl.inference.parallel import cavity
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.learning.likelihoods.parallel.steps import Steps
from kinising_ppl.learning.optimisers.adam import Part

_UPDATES_IN_A_SWEEP = 2  # the parameters move little in one sweep, so the messages need not settle
_DAMPING = 0.3


class BetheEvidence:
    """An `Estimator`, whose messages persist while the parameters move."""

    description: ClassVar[str] = "penalised Bethe evidence"

    def __init__(self, steps: Steps, start: np.ndarray, seed: int, path: np.ndarray | None) -> None:
        self.steps = steps
        self.centring = steps.centring()
        self.rows = np.arange(steps.trials.n_rows)
        self.messages = cavity.Equations(steps.problem(start), 0, self.rows).start(None)

    @property
    def path(self) -> np.ndarray:
        return np.where(self.messages.magnetization.numpy() >= 0, np.int8(1), np.int8(-1))

    def sweep(self, current: Callable[[], np.ndarray]) -> Iterator[Part]:
        """Update the messages. Then dL/dJ_ij = sum over t of gamma_i m_j + J_ij gamma'_i (1 - m_j^2)."""
        problem = self.steps.problem(current())
        equations = cavity.Equations(problem, 0, self.rows)
        for _ in range(_UPDATES_IN_A_SWEEP):
            self.messages = equations.update(self.messages, _DAMPING)[0]
        m = self.messages.magnetization[:-1]
        surprise = self.messages.surprise
        slope = self.messages.surprise_slope
        by_coupling = surprise[1:].T @ m + problem.couplings[0] * (slope[1:].T @ (1 - m**2))
        by_drive = torch.zeros_like(problem.drive).index_add_(0, torch.from_numpy(self.steps.drive_rows), surprise)
        value = self.messages.evidence_by_row(equations.unseen).sum().item()
        yield Part(1.0, value, self.steps.gradient(by_coupling.numpy(), by_drive.numpy()).matrix.ravel())

    def posterior(self, point: np.ndarray, seed: int) -> tuple[Posterior, list[str]]:
        problem = self.steps.problem(point)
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
