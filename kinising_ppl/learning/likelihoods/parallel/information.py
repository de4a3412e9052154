"""The rows of the information of spins in bins: each step, with the weight sech^2 g for each target.

Real units fire at very different rates. All that is known of a rare unit's effects lies in the few rows after its
spikes, and an even sample of a long recording would miss those. So rows are drawn by their leverage.
"""

from functools import cached_property

import numpy as np

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.data.encoding import is_unseen
from kinising_ppl.core.threads import in_chunks
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.curvature import Information, systematic_sample
from kinising_ppl.learning.likelihoods.likelihood import Purpose
from kinising_ppl.learning.likelihoods.parallel.field import Field, for_each_stretch, means_of_regressors
from kinising_ppl.learning.terms.binned import Stretch
from kinising_ppl.learning.terms.term import NONE

_MOST_IN_THE_POOL = 80_000  # rows; only the errors need more
_FEWEST_TO_WRITE_OUT = 8000  # fewer rows are not sampled, and keep double precision
_MOST_FLOATS_WRITTEN_OUT = 1.5e8
_LEAST_WEIGHT = 1e-4
_DAMPING = 0.03  # of the whole weight; it keeps a step short where the data tells nothing of an unseen spin


def _leverage(design: Design) -> np.ndarray:
    """For each row, the mean over the seen spins' regressors of each one's distance from rest, over its usual one.

    That is linear in the regressors, so it is the field on a single target.
    """
    data = design.bins
    means = means_of_regressors(design)
    at_rest = np.where(np.arange(len(means)) < design.n_spins, data.rest, 0.0)
    counts = (design.sources != NONE) & data.is_seen[design.sources] & (means - at_rest > 1e-9)
    weights = counts / np.where(counts, means - at_rest, 1) / max(counts.sum(), 1)
    field = Field(design, weights[None])
    leverage = np.zeros(data.trials.n_rows)
    for_each_stretch(design, lambda stretch: np.copyto(leverage[stretch.rows], field.on(stretch)[:, 0]))
    return np.abs(leverage - weights @ at_rest) + 0.2


class Rows:
    """The steps of some data, and a pool of them that stands for all while a fit climbs."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.steps = np.flatnonzero(design.bins.is_a_step)

    @cached_property
    def _leverage(self) -> np.ndarray:
        return _leverage(self.design) if len(self.steps) > _FEWEST_TO_WRITE_OUT else np.ones(self.steps[-1] + 1)

    @cached_property
    def _pool(self) -> tuple[np.ndarray, np.ndarray]:
        """Its rows, and the chance that each had."""
        if len(self.steps) <= _MOST_IN_THE_POOL:
            return self.steps, np.ones(len(self.steps))
        chosen, chances = systematic_sample(self._leverage[self.steps], _MOST_IN_THE_POOL)
        return self.steps[chosen], chances

    @cached_property
    def _written_out(self) -> np.ndarray | None:
        """The pool's regressors in single precision, if that pays and they fit. The spins are filled in at each use."""
        rows = self._pool[0]
        if len(rows) <= _FEWEST_TO_WRITE_OUT or len(rows) * self.design.shape[1] > _MOST_FLOATS_WRITTEN_OUT:
            return None
        values = self.design.bins.trials.values
        return np.vstack(list(in_chunks(lambda some: self.design.regressors(some, values).astype(np.float32), rows)))

    def chosen_for(self, purpose: Purpose) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, the chance that each had, and their leverage."""
        rows, chances = (self.steps, np.ones(len(self.steps))) if purpose == "errors" else self._pool
        return rows, chances, self._leverage[rows]

    def information(self, point: np.ndarray, spins: np.ndarray, purpose: Purpose) -> Information:
        """`spins` are `(row, N)`: a path, or the magnetizations.

        But for the errors, a step on which the target is unseen counts by what the data tells of it, which is the
        square of its score m - tanh g. With the whole weight, the climb takes twice as many iterations.
        """
        design = self.design
        data = design.bins
        values = data.trials.values
        matrix = design.matrix(point)
        single = matrix.T.astype(np.float32)
        is_precise = purpose == "errors"
        rows, chances, leverage = self.chosen_for(purpose)
        written_out = None if is_precise else self._written_out
        columns = np.arange(design.n_spins) if data.has_gaps else data.hidden  # those with unseen entries
        require_memory(6.0 * design.n_spins * len(rows), "The curvature", "Use fewer units, or a shorter recording.")
        weights = np.empty((design.n_spins, len(rows)), dtype=np.float32)
        tilts = None if purpose == "steps" else np.empty(weights.shape, dtype=np.float16)

        def weigh(positions: slice, fields: np.ndarray) -> None:
            means = np.tanh(fields.astype(np.float32, copy=False))
            slopes = 1 - means**2
            if not is_precise and len(columns):
                entries = np.ix_(rows[positions], columns)
                told = (spins[entries] - means[:, columns]) ** 2 + (purpose == "steps") * _DAMPING * slopes[:, columns]
                slopes[:, columns] = np.where(is_unseen(values[entries]), told, slopes[:, columns])
            weights[:, positions] = ((1e-12 if is_precise else _LEAST_WEIGHT) + slopes.T) / chances[positions]
            if tilts is not None:
                tilts[:, positions] = -2 * means.T

        def of_chunk(chunk: np.ndarray) -> None:
            regressors = design.regressors(rows[chunk], spins) if written_out is None else written_out[chunk]
            weigh(slice(chunk[0], chunk[-1] + 1), regressors.astype(np.float32, copy=False) @ single)

        if written_out is not None and len(columns):
            written_out = written_out.copy()  # restarts may share these rows
            written_out[:, columns] = spins[np.ix_(rows - 1, columns)]
        if written_out is not None or len(rows) < len(self.steps):
            list(in_chunks(of_chunk, np.arange(len(rows))))
        else:
            field = Field(design, matrix)

            def fill(stretch: Stretch) -> None:
                fields = field.on(stretch)
                if len(columns):
                    before = stretch.rows_before
                    fields += (is_unseen(values[before, columns]) * spins[before, columns]) @ matrix[:, columns].T
                positions = slice(*np.searchsorted(rows, [stretch.rows.start, stretch.rows.stop]))
                weigh(positions, fields[rows[positions] - stretch.rows.start])

            for_each_stretch(design, fill)
        return Information(
            design,
            rows,
            lambda some, n_terms: design.regressors(some, spins, n_terms),
            weights,
            tilts,
            has_mean_spins=purpose == "steps",
            leverage=leverage,
            written_out=written_out,
        )
