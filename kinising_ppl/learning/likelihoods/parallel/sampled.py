"""The log joint of the data and one draw of the unseen spins.

This is the objective of stochastic EM (Celeux and Diebolt, 1985).
"""

from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np

from kinising_ppl.core.seeds import stream
from kinising_ppl.core.threads import thread_map
from kinising_ppl.inference.parallel.gibbs import api as gibbs
from kinising_ppl.inference.parallel.gibbs.sweep import Influence, fields_of, influence_of, sweep
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.learning.likelihoods.parallel.field import Field, FieldGradient
from kinising_ppl.learning.likelihoods.parallel.regression import to_residuals
from kinising_ppl.learning.likelihoods.parallel.steps import Steps
from kinising_ppl.learning.optimisers.adam import Part
from kinising_ppl.learning.terms.binned import Stretch
from kinising_ppl.models.parallel.simulation import fill_forward

_ROWS_IN_A_BLOCK = 3200  # two blocks make a step of the optimiser, so a long recording makes many in each sweep
_FEWEST_ROWS_TO_DIVIDE = 200
_EDGE_JITTER = 20  # rows; the row on an edge is not resampled, so the edges must move
# The posterior that a fit returns starts from the last draw, and may cost a fraction of the fit.
FINAL_CHAINS = 2
_FINAL_TOLERANCE = 0.05
_FEWEST_FINAL_SWEEPS = 300
_MOST_FINAL_SWEEPS = 3000
_FINAL_UPDATES = 8e8  # of an entry; some seconds, in which a short recording can mix even at strong coupling


class SampledJoint:
    """An `Estimator`: one Gibbs chain that persists while the parameters move."""

    description: ClassVar[str] = "penalised log joint of the sampled spins"

    def __init__(self, steps: Steps, start: np.ndarray, seed: int, path: np.ndarray | None) -> None:
        self.steps = steps
        self.centring = steps.centring()
        self.seed = seed
        self.n_sweeps = 0
        self.unseen = steps.trials.unseen
        self.has_next = steps.trials.has_next
        self.columns = np.any(self.unseen, axis=0)
        uniforms = stream(seed, "stochastic EM start").random(self.unseen.shape)
        self.spins = (fill_forward(steps.problem(start), uniforms) if path is None else path).astype(np.float64)

    @property
    def path(self) -> np.ndarray:
        return self.spins.astype(np.int8)

    def _block(
        self, first: int, last: int, couplings: np.ndarray, drive: Field, influence: Influence
    ) -> tuple[float, np.ndarray]:
        """Resample between two rows. Those stay fixed, so that neighbouring blocks can run at once."""
        rows = slice(first, last + 1)
        spins = self.spins[rows]
        stretch = Stretch.of(self.steps.data, first, last + 1)
        unseen = self.unseen[rows].copy()
        unseen[0] &= first == 0
        unseen[-1] &= last == len(self.spins) - 1
        has_next = self.has_next[rows].copy()
        has_next[-1] = False
        fields = fields_of(spins, has_next, couplings, drive.on(stretch))
        generator = stream(self.seed, "stochastic EM", self.n_sweeps, first)
        unused_means = np.zeros(np.count_nonzero(unseen))
        sweep(spins, unseen, has_next, fields, influence, generator, 1, unused_means)
        value = to_residuals(spins, has_next, fields)
        residuals = fields
        by_drive = FieldGradient(self.steps.design, first_term=1)
        by_drive.add(stretch, residuals)
        gradient = by_drive.total()
        gradient.couplings[:] = residuals[1:].T @ spins[:-1]
        return value, gradient.matrix.ravel()

    def sweep(self, current: Callable[[], np.ndarray]) -> Iterator[Part]:
        """Two blocks at a time, with edges and an order that change from sweep to sweep."""
        self.n_sweeps += 1
        generator = stream(self.seed, "stochastic EM order", self.n_sweeps)
        last = len(self.spins) - 1
        n_blocks = 2 * max(1, round(last / (2 * _ROWS_IN_A_BLOCK))) if last > _FEWEST_ROWS_TO_DIVIDE else 1
        edges = np.linspace(0, last, n_blocks + 1).astype(np.int64)
        edges[1:-1] += generator.integers(-_EDGE_JITTER, _EDGE_JITTER + 1, n_blocks - 1)
        for pair in generator.permutation(n_blocks).reshape(-1, min(n_blocks, 2)):
            parameters = self.steps.parameters(current())
            couplings = np.ascontiguousarray(parameters.couplings)
            drive = Field(self.steps.design, parameters.matrix, first_term=1)
            influence = influence_of(couplings, self.columns)
            jobs = [(int(edges[i]), int(edges[i + 1]), couplings, drive, influence) for i in pair]
            values, gradients = zip(*thread_map(lambda job: self._block(*job), jobs), strict=True)
            yield Part(np.diff(edges)[pair].sum() / last, np.sum(values), np.sum(gradients, axis=0))

    def posterior(self, point: np.ndarray, seed: int) -> tuple[Posterior, list[str]]:
        problem = self.steps.problem(point)
        n_sweeps = int(np.clip(_FINAL_UPDATES / self.spins.size, _FEWEST_FINAL_SWEEPS, _MOST_FINAL_SWEEPS))
        posterior, _ = gibbs.sample(
            problem, seed, FINAL_CHAINS, self.spins, tolerance=_FINAL_TOLERANCE, max_iterations=n_sweeps
        )
        doubt = (
            "fit.posterior comes from a short Gibbs run, in which some entries did not mix (R-hat "
            f"{posterior.r_hat:.2f}). The fitted network does not depend on it. For a longer run, call "
            "fit.infer(fit.data, method='gibbs')."
        )
        return posterior, [] if posterior.converged else [doubt]
