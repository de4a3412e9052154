"""The information on the weights onto each spin, if the unseen spins were known: the curvature of EM's M-step.

In every family it is a weighted sum over rows of the outer products of the regressors. A likelihood gives the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kinising_ppl.core.threads import ROWS_IN_A_CHUNK, in_chunks
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.pair_information import PairInformation, PairSums, skew_of

# A rough block only steers the optimiser and sizes the prior, and neither needs it to better than some percent.
_MOST_ROWS = 20_000  # for each spin, drawn mostly in proportion to their weight
_ROWS_FOR_A_WIDE_REGRESSOR = 20
_FEWEST_WIDE_ROWS = 4_000  # such rows are held in single precision
_SINGLE_ROUNDING = 1e-5  # relative; this much more on the diagonal keeps such a block positive
_OPERATIONS = 3e11  # for the precise blocks of all spins
_FEWEST_ROWS_FOR_A_WEIGHT = 40
_MOST_ROWS_FOR_A_WEIGHT = 500  # which give a standard error to 2%
_ALWAYS_USED = 60_000  # rows


def systematic_sample(importance: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """About `most` positions, mostly in proportion to their importance, and the chance that each had."""
    chances = np.minimum(1, most * (0.8 * importance / max(importance.sum(), 1e-300) + 0.2 / len(importance)))
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chances)), prepend=0))
    return chosen, chances[chosen]


@dataclass
class Information:
    """Blocks `(width, width)`, one for each target, whether its weights are free or not.

    Attributes:
        design: of the model.
        rows: the rows of the data that stand for all.
        regressors: those of some rows, for all terms or for the first few.
        weights: `(target, row)`, minus the second derivative of the row's log likelihood in the target's field.
        tilts: `(target, row)`, the derivative of the logarithm of those in the field, if it was asked for.
        of_logs: the information on each logarithm in a point.
        leverage: for each row, how unusual its regressors are. A sample favours such rows.
        written_out: the regressors of all the rows in single precision, if a likelihood keeps them.
        surprises: `(target, row)`, the square of the score in the field over its weight, if the data may scatter more
            than the model says.
        has_mean_spins: whether the couplings' regressors are means of spins, whose squares are 1 all the same.
    """

    design: Design
    rows: np.ndarray
    regressors: Callable[[np.ndarray, int | None], np.ndarray]
    weights: np.ndarray
    tilts: np.ndarray | None = None
    of_logs: np.ndarray = field(default_factory=lambda: np.zeros(0))
    has_mean_spins: bool = False
    leverage: np.ndarray | float = 1.0
    written_out: np.ndarray | None = None
    surprises: np.ndarray | None = None

    def _drawn(self, target: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        """A systematic sample of about `most` positions, and the weights with which they stand for all."""
        weights = self.weights[target].astype(np.float64)
        if len(weights) <= most:
            return np.arange(len(weights)), weights
        chosen, chances = systematic_sample(weights * self.leverage, most)
        return chosen, weights[chosen] / chances

    def _in_single_precision(self, positions: np.ndarray, n_terms: int | None) -> np.ndarray:
        if self.written_out is None:
            return self.regressors(self.rows[positions], n_terms).astype(np.float32)
        return self.written_out[positions]

    def sample(self, target: int, n_terms: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, their regressors and their weights, at a cost that does not grow with the recording."""
        most = max(_FEWEST_WIDE_ROWS, _ROWS_FOR_A_WIDE_REGRESSOR * int((self.design.sources >= 0).sum()))
        if len(self.rows) <= 2 * most:
            positions, weights = self._drawn(target, _MOST_ROWS)
            return self.rows[positions], self.regressors(self.rows[positions], n_terms), weights
        positions, weights = self._drawn(target, most)
        width = sum(term.width for term in self.design.terms[:n_terms])
        return (
            self.rows[positions],
            self._in_single_precision(positions, n_terms)[:, :width],
            weights.astype(np.float32),
        )

    def block_of(self, regressors: np.ndarray, weights: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The rough block that a sample gives, with zeros for the weights that are not `free`."""
        rooted = (regressors if free.all() else regressors[:, free]) * np.sqrt(weights)[:, None]
        block = np.zeros((len(free), len(free)))
        block[np.ix_(free, free)] = rooted.T @ rooted
        if rooted.dtype == np.float32:
            block[np.diag_indices_from(block)] *= 1 + _SINGLE_ROUNDING
        if self.has_mean_spins:
            n = self.design.n_spins
            block[range(n), range(n)] = block[n, n] * free[:n]
        return block

    def rough_block(self, target: int, columns: np.ndarray) -> np.ndarray:
        """Among some of the columns."""
        if len(columns) == self.design.shape[1]:
            return self.block_of(*self.sample(target)[1:], self.design.free[target])
        positions, weights = self._drawn(target, _ROWS_FOR_A_WIDE_REGRESSOR * len(columns))
        rooted = self.regressors(self.rows[positions], None)[:, columns] * np.sqrt(weights)[:, None]
        return rooted.T @ rooted

    def _sums_of_powers(self, highest: int, factors: np.ndarray | None = None) -> np.ndarray:
        """`(power, target, width)`: weighted sums over all rows of the regressors' powers, from the first."""

        def of_chunk(positions: np.ndarray) -> np.ndarray:
            kept = self.written_out
            regressors = self.regressors(self.rows[positions], None) if kept is None else kept[positions].astype(float)
            weights = self.weights[:, positions].astype(np.float64) * (1 if factors is None else factors[:, positions])
            powers = [regressors]
            while len(powers) < highest:
                powers.append(powers[-1] * regressors)
            return np.stack([weights @ power for power in powers])

        return sum(in_chunks(of_chunk, np.arange(len(self.rows))), np.zeros((highest, *self.design.shape)))

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`(target, 1)` total weights, and each regressor's weighted mean and variance, `(target, width)`."""
        n = self.design.n_spins
        first, second = self._sums_of_powers(2)
        totals = first[:, n, None].clip(1e-300)  # the bias's regressor is 1
        if self.has_mean_spins:
            second[:, :n] = totals
        return totals, first / totals, np.maximum(second / totals - (first / totals) ** 2, 0)

    @cached_property
    def skew(self) -> np.ndarray:
        """`(target, width)`: the rate at which the logarithm of a weight's curvature grows with that weight.

        It is 4 between two units that seldom fire, and 0 between uncoupled spins that are up half the time.
        """
        if self.tilts is None:
            return np.zeros(self.design.shape)
        totals, means, variances = self.moments
        tilted = self._sums_of_powers(3, self.tilts) / totals
        zeroth = np.broadcast_to(tilted[:1, :, self.design.n_spins, None], (1, *means.shape))
        return skew_of(means, variances, np.concatenate([zeroth, tilted]))

    def overdispersion(self) -> np.ndarray:
        """`(target, source)`: how much more each pair's score varies than the model says (White, 1982), and at least 1.

        A pair with few coincidences says little of that, so it gets no less than its target has over all rows.
        """
        design = self.design
        if self.surprises is None:
            return np.ones(design.allowed.shape)
        totals, means, variances = self.moments
        first, second = self._sums_of_powers(2, self.surprises) / totals
        overall = first[:, design.n_spins, None]
        ratios = (second - 2 * means * first + means**2 * overall) / np.where(variances > 1e-12, variances, np.inf)
        of_pairs = design.by_pair(ratios).sum(-1) / design.by_pair(ratios > 0).sum(-1).clip(1)
        return np.maximum(of_pairs, overall).clip(1)

    @cached_property
    def of_pairs(self) -> PairInformation:
        """Each pair's own part of the blocks."""
        centre = self.regressors(self.rows[:: 1 + len(self.rows) // ROWS_IN_A_CHUNK], None).mean(0)
        sums = PairSums.of_nothing(self.design, centre, self.tilts is not None)
        for first in range(0, len(self.rows), ROWS_IN_A_CHUNK):
            chunk = slice(first, first + ROWS_IN_A_CHUNK)
            centred = sums.centred(self.regressors(self.rows[chunk], None))
            tilts = None if self.tilts is None else self.tilts[:, chunk].astype(np.float32)
            sums.add(centred, self.weights[:, chunk].astype(np.float32), tilts)
        return sums.information()

    def block(self, target: int) -> np.ndarray:
        """The precise block. Each variance comes from every row, and in a large fit the correlations from a sample."""
        total, means, variances = (moment[target] for moment in self.moments)
        n, width = self.design.shape
        affordable = min(int(_OPERATIONS / n / width**2), max(_MOST_ROWS_FOR_A_WEIGHT * width, _ALWAYS_USED))
        positions, weights = self._drawn(target, max(_FEWEST_ROWS_FOR_A_WEIGHT * width, affordable))
        products = np.zeros((width, width))
        for first in range(0, len(positions), ROWS_IN_A_CHUNK):
            part = slice(first, first + ROWS_IN_A_CHUNK)
            rooted = self.regressors(self.rows[positions[part]], None) - means
            rooted *= np.sqrt(weights[part])[:, None]
            products += rooted.T @ rooted
        sampled = products.diagonal()
        scales = np.sqrt(variances / np.where(sampled > 0, sampled, np.inf))
        covariance = products * np.outer(scales, scales)
        np.fill_diagonal(covariance, variances)
        return total * (covariance + np.outer(means, means))
