"""The log joint of the data and one whole path of the unseen spins, which can be drawn anew."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from kinising_ppl.core.data.encoding import is_seen, is_unseen
from kinising_ppl.core.threads import thread_map
from kinising_ppl.inference.engines import exact_is_cheap
from kinising_ppl.inference.parallel.exact import engine
from kinising_ppl.inference.parallel.gibbs.sweep import fields_of, influence_of, sweep
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.likelihoods.parallel.few_hidden import smoother_at
from kinising_ppl.learning.likelihoods.parallel.field import Field, FieldGradient, over_stretches, stretches_of
from kinising_ppl.learning.likelihoods.parallel.regression import steps_to_residuals
from kinising_ppl.learning.likelihoods.parallel.steps import Steps
from kinising_ppl.learning.terms.binned import Stretch
from kinising_ppl.models.problem import Problem

_SWEEPS = 3  # in place of an exact draw; they cost about as much as the rest of an iteration


def gibbs_sweeps(problem: Problem, spins: np.ndarray, n_sweeps: int, generator: np.random.Generator) -> np.ndarray:
    """Move the unseen entries of `spins`, which are floats, and return their conditional means over the sweeps."""
    couplings, drive = problem.arrays()
    unseen = problem.trials.unseen
    has_next = problem.trials.has_next
    fields = fields_of(spins, has_next, couplings[0], drive[problem.drive_of_row])
    sums = np.zeros(np.count_nonzero(unseen))
    sweep(
        spins, unseen, has_next, fields, influence_of(couplings[0], np.any(unseen, axis=0)), generator, n_sweeps, sums
    )
    return sums / n_sweeps


class CompleteData:
    """An `Imputer`, whose likelihood is smooth for as long as its path stays. `spins` is that path, `(row, N)`."""

    def __init__(self, steps: Steps, spins: np.ndarray) -> None:
        self.steps = steps
        self.columns = np.arange(steps.n_spins) if steps.has_gaps else steps.hidden
        self.draws_exactly = exact_is_cheap(steps.blank, in_a_fit=True)
        self.n_entries = spins.size
        self._adopt(spins)

    def _adopt(self, spins: np.ndarray) -> None:
        self.spins = spins.astype(np.int8, copy=False)
        self.drawn = self.spins[:, self.columns] * is_unseen(self.steps.trials.values[:, self.columns])

    def redraw(self, point: np.ndarray, generator: np.random.Generator) -> None:
        if not len(self.columns):
            return
        if drawn := smoother_at(self.steps, point, generator):
            self._adopt(drawn.magnetization(np.int8))
            return
        problem = self.steps.problem(point)
        if self.draws_exactly:
            self._adopt(engine.paths(problem, generator.random((1, len(self.spins))))[0])
        else:
            spins = self.spins.astype(np.float64)
            gibbs_sweeps(problem, spins, _SWEEPS, generator)
            self._adopt(spins)

    def fresh_gradient(self, point: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        if len(self.columns) and (drawn := smoother_at(self.steps, point, generator)):
            return drawn.gradient().matrix.ravel()
        self.redraw(point, generator)
        return self.value_and_gradient(point)[1]

    def information(self, point: np.ndarray) -> Information:
        return self.steps.rows.information(point, self.spins, "errors")

    def innovations(self, point: np.ndarray) -> Iterator[np.ndarray]:
        """x - tanh g for the seen spins, from the second row on. It is zero on a gap and on a trial's first row."""
        parameters = self.steps.parameters(point)
        field = Field(self.steps.design, parameters.matrix)
        seen = self.steps.data.seen

        def of_stretch(rows: slice) -> np.ndarray:
            stretch = Stretch.of(self.steps.data, rows.start, rows.stop)
            residuals = field.on(stretch)
            residuals += self.drawn[stretch.rows_before] @ parameters.couplings[:, self.columns].T
            steps_to_residuals(self.spins[rows], stretch.is_a_step, residuals)
            return (residuals.astype(np.float32) * is_seen(self.steps.trials.values[rows])).take(seen, axis=1)

        return thread_map(of_stretch, stretches_of(self.steps.design))

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        parameters = self.steps.parameters(point)
        field = Field(self.steps.design, parameters.matrix)
        from_drawn = parameters.couplings[:, self.columns].T

        def job(stretches: Iterator[Stretch]) -> tuple[float, FieldGradient, np.ndarray]:
            value = 0.0
            gradient = FieldGradient(self.steps.design)
            by_drawn = np.zeros(from_drawn.shape)
            for stretch in stretches:
                before = self.drawn[stretch.rows_before] * stretch.is_a_step[:, None].astype(np.float64)
                residuals = field.on(stretch)
                residuals += before @ from_drawn
                value += steps_to_residuals(self.spins[stretch.rows], stretch.is_a_step, residuals)
                gradient.add(stretch, residuals)
                by_drawn += before.T @ residuals
            return value, gradient, by_drawn

        values, gradients, by_drawn = zip(*over_stretches(self.steps.design, job), strict=True)
        gradient = reduce(FieldGradient.merge, gradients).total()
        gradient.couplings[:, self.columns] += np.sum(by_drawn, axis=0).T
        return sum(values), gradient.matrix.ravel()
