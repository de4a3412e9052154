"""A recording as counts in cells, which are consecutive stretches of its clock. Drift is constant within a cell."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from kinising_ppl.core.compiled.vector import add_rows
from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.data.layout import Layout
from kinising_ppl.core.threads import ROWS_IN_A_CHUNK
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.parallel.field import Field, over_stretches
from kinising_ppl.learning.terms.binned import Binned, Stretch

FEWEST_CELLS = 16
NEWTON_STEPS = 8
_CHANCES_FOR_A_COUNT = 1e5  # a Poisson count is the sum of very many unlikely spikes
_LONGEST_STEP = 1.5  # in the log odds


def cell_edges(layout: Layout, most: int, fewest_rows: int) -> np.ndarray:
    """The times between cells of equally many rows.

    Many like trials stay whole, so that the response to a repeated stimulus is the same in every cell.
    """
    clock = np.sort(layout.clock(), kind="stable")
    n_cells = min(most, layout.n_rows // fewest_rows)
    lengths = layout.lengths[np.argsort(layout.trial_onsets(), kind="stable")]
    firsts = np.cumsum(lengths)[:-1]
    are_blocks = (clock[firsts] - clock[firsts - 1] < (layout.bin_width or 1) / 2).any()  # which share a row
    if layout.n_trials >= FEWEST_CELLS and lengths.max() <= 2 * np.median(lengths) and not are_blocks:
        stride = -(-layout.n_trials // max(n_cells, 1))
        firsts = firsts[stride - 1 : len(firsts) - stride // 2 : stride]
    else:
        firsts = np.linspace(0, layout.n_rows, n_cells + 1)[1:-1].astype(np.int64)
    return np.unique((clock[firsts] + clock[firsts - 1]) / 2)


def _chances_in_a_step(data: Binned) -> float:
    return 1.0 if data.trials.counts is None else _CHANCES_FOR_A_COUNT


@dataclass(frozen=True)
class Counts:
    """All are `(cell, seen spin)`: the steps on which it was seen, those on which it was +1, and a model's log odds."""

    steps: np.ndarray
    events: np.ndarray
    log_odds: np.ndarray

    @classmethod
    def of(cls, data: Binned, cells: np.ndarray, n_cells: int) -> "Counts":
        """At constant rates. `cells` has the cell of each row."""
        steps, events = np.zeros((2, n_cells, data.n_spins))
        counts = data.trials.counts
        for first in range(0, len(cells), ROWS_IN_A_CHUNK):
            rows = slice(first, first + ROWS_IN_A_CHUNK)
            values, is_a_step = data.trials.values[rows], data.is_a_step[rows, None]
            add_rows(steps, cells[rows], is_seen(values) & is_a_step)
            add_rows(events, cells[rows], (values == 1 if counts is None else counts[rows]) * is_a_step)
        steps, events = _chances_in_a_step(data) * steps[:, data.seen], events[:, data.seen]
        return cls(steps, events, 0 * steps + logit((events.sum(0) + 0.5) / (steps.sum(0) + 1)))

    def under(self, regression: Design, point: np.ndarray, data: Binned, cells: np.ndarray) -> "Counts":
        """With the log odds that a regression among the seen spins expects."""
        field = Field(regression, regression.matrix(point))

        def job(stretches: Iterator[Stretch]) -> np.ndarray:
            sums = np.zeros(self.steps.shape)
            for stretch in stretches:
                odds = np.exp((data.log_odds_of_a_field * field.on(stretch)).astype(np.float32).clip(max=30))
                is_scored = is_seen(data.trials.values[stretch.rows, data.seen]) & stretch.is_a_step[:, None]
                add_rows(sums, cells[stretch.rows], is_scored * odds / (1 + odds / _chances_in_a_step(data)))
            return sums

        means = sum(over_stretches(regression, job)) / np.maximum(self.steps, 1)
        return replace(
            self, log_odds=logit(np.where(self.steps > 0, means, 0.5).clip(5e-8 / _chances_in_a_step(data), 1 - 5e-8))
        ).shifted_by_unit()[0]

    def shifted(self, shifts: np.ndarray) -> "Counts":
        return replace(self, log_odds=self.log_odds + shifts)

    @property
    def residuals(self) -> np.ndarray:
        return self.events - self.steps * expit(self.log_odds)

    @property
    def information(self) -> np.ndarray:
        return self.steps * expit(self.log_odds) * expit(-self.log_odds)

    def shifted_by_unit(self, curves: np.ndarray | None = None) -> tuple["Counts", np.ndarray]:
        """A logistic regression of each unit on a constant and on `(cell, curve)`. Returns the curves' loadings too."""
        regressors = np.ones((len(self.steps), 1))
        regressors = regressors if curves is None else np.hstack([regressors, curves])
        width = regressors.shape[1]
        prior = np.diag(np.append(0.01, np.ones(width - 1)))
        products = (regressors[:, :, None] * regressors[:, None]).reshape(len(regressors), -1)
        weights = np.zeros((self.steps.shape[1], width))
        fitted = self
        for _ in range(NEWTON_STEPS):
            curvature = (fitted.information.T @ products).reshape(-1, width, width) + prior
            moves = np.linalg.solve(curvature, (fitted.residuals.T @ regressors - weights @ prior)[..., None])[..., 0]
            weights += shortened(moves, regressors)
            fitted = self.shifted(regressors @ weights.T)
            if np.abs(moves).max() < 1e-2:
                break
        return fitted, weights[:, 1:]


def shortened(moves: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """Newton steps `(..., regressor)`, cut so that none moves a cell's log odds far."""
    longest = np.abs(moves @ regressors.T).max(-1, keepdims=True)
    return moves / np.maximum(1, longest / _LONGEST_STEP)
