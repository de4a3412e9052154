"""Coordinates for the regressions of many units, whose curvatures are one Gram matrix up to each target's weights.

That matrix is taken as a small block for each source, plus a few factors that many sources share, as in a wave. A
target scales each regressor by how much more it fires where that one is active. Woodbury's identity inverts the sum.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from kinising_ppl.core.threads import in_chunks
from kinising_ppl.learning.climbing.whitening import RIDGE
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.parallel.field import means_of_regressors
from kinising_ppl.learning.optimisers.centring import Centring
from kinising_ppl.learning.optimisers.lbfgs import Axes
from kinising_ppl.learning.terms.term import NONE

_ROWS_FOR_COVARIANCES = 30_000
_LARGEST_RATIO = 1e3  # of a target's variance where a regressor is active, to its usual one
_MOST_FACTORS = 96
_LEAST_EIGENVALUE = 2.0  # of a factor, where each source alone has 1


def _inverse_factors(curvatures: np.ndarray, precisions: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factors of blocks `(..., k, k)` with their priors `(..., k)`, among the free weights."""
    diagonal = (precisions + RIDGE)[..., None] * np.eye(free.shape[-1])
    blocks = curvatures * free[..., None] * free[..., None, :] + diagonal
    return np.linalg.inv(np.linalg.cholesky(blocks)) * free[..., None, :]


@dataclass(frozen=True)
class Gram:
    """The regressors' plain means, and their covariances.

    Attributes:
        of_sources: `(source, depth, depth)`, beyond the factors.
        loadings: `(source, depth, factor)`.
        of_others: among the regressors that have no source.
    """

    means: np.ndarray
    of_sources: np.ndarray
    loadings: np.ndarray
    of_others: np.ndarray

    @classmethod
    def of(cls, design: Design) -> "Gram":
        means = means_of_regressors(design)
        rows = design.bins.some_steps(_ROWS_FOR_COVARIANCES)
        n, depth = design.pair_columns.shape

        def products(some: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            centred = design.regressors(some, design.bins.trials.values) - means
            by_source, others = design.by_pair(centred).transpose(1, 0, 2), centred[:, design.sources == NONE]
            return by_source.mT @ by_source, others.T @ others, by_source.mT.astype(np.float32)

        own, others, samples = zip(*in_chunks(products, rows), strict=True)
        of_sources = np.sum(own, axis=0) / len(rows)
        # The sample may miss the few spikes of a unit, whose variance in the last bin is known from its mean.
        of_sources[:, 0, 0] = np.maximum(of_sources[:, 0, 0], 1 - means[:n] ** 2)
        roots = np.linalg.cholesky(of_sources + np.eye(depth) / len(rows))
        whitening = np.linalg.inv(roots).astype(np.float32)
        correlations = np.zeros((n * depth, n * depth), dtype=np.float32)
        for sample in samples:
            whitened = (whitening @ sample).reshape(n * depth, -1)
            correlations += whitened @ whitened.T
        largest = max(n * depth - _MOST_FACTORS, 0), n * depth - 1
        values, axes = eigh(correlations / len(rows), subset_by_index=largest)
        is_kept = values > _LEAST_EIGENVALUE
        loadings = roots @ (axes[:, is_kept] * np.sqrt(values[is_kept] - 1)).reshape(n, depth, -1)
        return cls(means, roots @ roots.mT - loadings @ loadings.mT, loadings, np.sum(others, axis=0) / len(rows))


class SharedAxes(Axes):
    """For some targets. `sums` are `(target, width)`: those of the regressors with each target's weight sech^2 g."""

    def __init__(
        self, design: Design, gram: Gram, sums: np.ndarray, precision: np.ndarray, free: np.ndarray, origin: np.ndarray
    ) -> None:
        super().__init__(origin)
        self.design = design
        self.is_other = design.sources == NONE
        n = design.n_spins
        totals = sums[:, n, None].clip(1e-300)  # the bias's regressor is 1
        means = sums / totals
        at_rest = np.where(np.arange(len(gram.means)) < n, -1.0, 0.0)
        activity = gram.means - at_rest
        ratios = np.where(activity > 0, (means - at_rest) / np.where(activity > 0, activity, 1), 1)
        roots = design.by_pair(np.sqrt(totals * ratios.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO)))
        curvatures = gram.of_sources * roots[..., None] * roots[..., None, :]
        self.of_pairs = _inverse_factors(curvatures, design.by_pair(precision), design.by_pair(free))
        # With the factors V in these coordinates, the inverse root of 1 + V V^T is 1 - U U^T.
        factors = ((self.of_pairs * roots[..., None, :]) @ gram.loadings).reshape(len(sums), roots[0].size, -1)
        values, axes = np.linalg.eigh(factors.mT @ factors)
        lengths = np.sqrt(1 + values.clip(0))
        self.shared = (factors @ (axes / np.sqrt(lengths * (1 + lengths))[:, None])).astype(np.float32)
        curvatures = totals[..., None] * gram.of_others
        curvatures[:, 0, 0] = totals[:, 0]  # the bias comes first among the others, and is not centred
        self.of_others = _inverse_factors(curvatures, precision[:, self.is_other], free[:, self.is_other])
        means[:, n] = 0
        self.centring = Centring(means, np.ones(means.size), n)

    def _without_the_shared(self, pairs: np.ndarray) -> np.ndarray:
        along = pairs.reshape(len(pairs), 1, -1).astype(np.float32) @ self.shared
        return pairs - (self.shared @ along.mT).reshape(pairs.shape)

    def move(self, coordinates: np.ndarray) -> np.ndarray:
        matrix = coordinates.reshape(-1, self.design.shape[1])
        pairs = self._without_the_shared(self.design.by_pair(matrix))
        found = self.design.with_pairs(matrix, np.einsum("tsij,tsi->tsj", self.of_pairs, pairs))
        found[:, self.is_other] = np.einsum("tij,ti->tj", self.of_others, matrix[:, self.is_other])
        return self.centring.move(found.ravel())

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        matrix = self.centring.pull_back(gradient).reshape(-1, self.design.shape[1])
        pairs = np.einsum("tsij,tsj->tsi", self.of_pairs, self.design.by_pair(matrix))
        found = self.design.with_pairs(matrix, self._without_the_shared(pairs))
        found[:, self.is_other] = np.einsum("tij,tj->ti", self.of_others, matrix[:, self.is_other])
        return found.ravel()
