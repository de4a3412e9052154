"""The log joint of the data and one draw of the unseen spins.

This is the objective of stochastic EM (Celeux and Diebolt, 1985).
"""

from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.threads import thread_map
from kinising_ppl.inference.parallel.gibbs import api as gibbs
from kinising_ppl.inference.parallel.gibbs.sweep import Influence, fields_of, influence_of, sweep
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.learning.objectives.protocols import Part
from kinising_ppl.learning.objectives.regression import to_residuals
from kinising_ppl.learning.task import Task
from kinising_ppl.models.parallel.simulation import fill_forward

_ROWS_IN_A_BLOCK = 3200  # two blocks make a step of the optimiser, so a long recording makes many in each sweep
_FEWEST_ROWS_TO_DIVIDE = 200
_EDGE_JITTER = 20  # rows; the row on an edge is not resampled, so the edges must move
# The posterior that a fit returns starts from the last draw, and may cost a fraction of the fit.
_FINAL_CHAINS = 2
_FINAL_TOLERANCE = 0.05
_FEWEST_FINAL_SWEEPS = 300
_MOST_FINAL_SWEEPS = 3000
_FINAL_UPDATES = 8e8  # of an entry; some seconds, in which a short recording can mix even at strong coupling


class SampledJoint:
    """A `NoisyObjective`: one Gibbs chain that persists while the parameters move."""

    description: ClassVar[str] = "penalised log joint of the sampled spins"

    def __init__(self, task: Task, start: Parameters, seed: int) -> None:
        self.task = task
        self.seed = seed
        self.n_sweeps = 0
        self.unseen = task.trials.unseen
        self.has_next = task.trials.has_next
        self.columns = np.any(self.unseen, axis=0)
        uniforms = stream(seed, "stochastic EM start").random(self.unseen.shape)
        self.spins = fill_forward(task.problem(start), uniforms).astype(np.float64)

    @staticmethod
    def check(task: Task, *, with_posterior: bool) -> None:
        if with_posterior and (reason := gibbs.refusal(task.blank, _FINAL_CHAINS)):
            raise InputError(f"The fit would end with the posterior of its hidden spins. {reason}")

    def _block(
        self, first: int, last: int, parameters: Parameters, input_drive: np.ndarray, influence: Influence
    ) -> tuple[float, np.ndarray]:
        """Resample between two rows. Those stay fixed, so that neighbouring blocks can run at once."""
        rows = slice(first, last + 1)
        spins = self.spins[rows]
        numbers = np.arange(first, last + 1)
        unseen = self.unseen[rows].copy()
        unseen[0] &= first == 0
        unseen[-1] &= last == len(self.spins) - 1
        has_next = self.has_next[rows].copy()
        has_next[-1] = False
        drive = self.task.drive_on(numbers, parameters, input_drive)
        fields = fields_of(spins, has_next, np.ascontiguousarray(parameters.couplings), drive)
        generator = stream(self.seed, "stochastic EM", self.n_sweeps, first)
        unused_means = np.zeros(np.count_nonzero(unseen))
        sweep(spins, unseen, has_next, fields, influence, generator, 1, unused_means)
        value = to_residuals(spins, has_next, fields)
        residuals = fields
        gradient = self.task.gradient_on(numbers, residuals)
        gradient.couplings[:] = residuals[1:].T @ spins[:-1]
        return value, gradient.matrix

    def sweep(self, current: Callable[[], Parameters]) -> Iterator[Part]:
        """Two blocks at a time, with edges and an order that change from sweep to sweep."""
        self.n_sweeps += 1
        generator = stream(self.seed, "stochastic EM order", self.n_sweeps)
        last = len(self.spins) - 1
        n_blocks = 2 * max(1, round(last / (2 * _ROWS_IN_A_BLOCK))) if last > _FEWEST_ROWS_TO_DIVIDE else 1
        edges = np.linspace(0, last, n_blocks + 1).astype(np.int64)
        edges[1:-1] += generator.integers(-_EDGE_JITTER, _EDGE_JITTER + 1, n_blocks - 1)
        for pair in generator.permutation(n_blocks).reshape(-1, min(n_blocks, 2)):
            parameters = current()
            drive = self.task.input_drive(parameters)
            influence = influence_of(np.ascontiguousarray(parameters.couplings), self.columns)
            jobs = [(int(edges[i]), int(edges[i + 1]), parameters, drive, influence) for i in pair]
            values, gradients = zip(*thread_map(lambda job: self._block(*job), jobs), strict=True)
            yield Part(np.diff(edges)[pair].sum() / last, np.sum(values), Parameters(np.sum(gradients, axis=0)))

    def posterior(self, parameters: Parameters, seed: int) -> tuple[Posterior, list[str]]:
        problem = self.task.problem(parameters)
        n_sweeps = int(np.clip(_FINAL_UPDATES / self.spins.size, _FEWEST_FINAL_SWEEPS, _MOST_FINAL_SWEEPS))
        posterior, _ = gibbs.sample(
            problem, seed, _FINAL_CHAINS, self.spins, tolerance=_FINAL_TOLERANCE, max_iterations=n_sweeps
        )
        doubt = (
            "fit.posterior comes from a short Gibbs run, in which some entries did not mix (R-hat "
            f"{posterior.r_hat:.2f}). The fitted network does not depend on it. For a longer run, call "
            "fit.infer(fit.data, method='gibbs')."
        )
        return posterior, [] if posterior.converged else [doubt]
