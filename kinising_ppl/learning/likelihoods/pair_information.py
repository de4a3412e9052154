"""Each pair's own part of the information, with its target's bias profiled out.

Among hundreds of units, a whole block for each target costs too much. These small blocks take a few products of
matrices, in single precision and a chunk of rows at a time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kinising_ppl.learning.design import Design


class PairInformation(NamedTuple):
    """All are `(target, source, ...)`: the regressors' weighted means, the blocks, and the `Information.skew`."""

    means: np.ndarray
    blocks: np.ndarray
    skew: np.ndarray

    def slopes(self, design: Design, gradient: np.ndarray) -> np.ndarray:
        """Those in each pair's weights if the bias follows them, from a `(target, width)` gradient."""
        return design.by_pair(gradient) - self.means * gradient[:, design.n_spins, None, None]


def skew_of(means: np.ndarray, variances: np.ndarray, tilted: np.ndarray) -> np.ndarray:
    """`tilted` has the weighted means of the tilt times the regressors' powers, from the zeroth to the third."""
    zeroth, first, second, third = tilted
    centred = third - 3 * means * second + 3 * means**2 * first - means**3 * zeroth
    varies = variances > 1e-12 * means**2
    return varies * centred / np.where(varies, variances, 1)


@dataclass
class PairSums:
    """Weighted sums over rows of the regressors less a `centre`, which is near their means and saves digits.

    Attributes:
        totals: `(2, target)`, of the weights and of those times the tilts.
        of_weights: `(product, target, source)`, of each regressor of a pair, and then of the product of each two.
        of_tilts: `(power, depth, target, source)`, of the first three powers, or empty.
    """

    design: Design
    centre: np.ndarray
    totals: np.ndarray
    of_weights: np.ndarray
    of_tilts: np.ndarray

    @classmethod
    def of_nothing(cls, design: Design, centre: np.ndarray, has_tilts: bool) -> "PairSums":
        n, depth = design.pair_columns.shape
        of_weights = np.zeros((depth * (depth + 3) // 2, n, n), dtype=np.float32)
        return cls(
            design, centre, np.zeros((2, n)), of_weights, np.zeros((3 * has_tilts, depth, n, n), dtype=np.float32)
        )

    def centred(self, regressors: np.ndarray) -> np.ndarray:
        """`(row, width)` regressors in the form that `add` takes, which is `(width, row)`."""
        return np.ascontiguousarray((regressors - self.centre).astype(np.float32).T)

    def add(self, centred: np.ndarray, weights: np.ndarray, tilts: np.ndarray | None = None) -> None:
        """The weights and the tilts are `(target, row)`."""
        by_depth = centred[self.design.pair_columns.T]
        self.totals[0] += weights.sum(1, dtype=np.float64)
        for k, regressors in enumerate(by_depth):
            self.of_weights[k] += weights @ regressors.T
        for k, (first, second) in enumerate(zip(*np.triu_indices(len(by_depth)), strict=True), len(by_depth)):
            self.of_weights[k] += weights @ (by_depth[first] * by_depth[second]).T
        if tilts is not None:
            tilted, power = weights * tilts, np.ones_like(by_depth)
            self.totals[1] += tilted.sum(1, dtype=np.float64)
            for sums in self.of_tilts:
                power *= by_depth
                sums += tilted @ power.mT

    def information(self) -> PairInformation:
        design = self.design
        exists = design.by_pair(np.ones(design.shape[1]))
        depth = exists.shape[1]
        totals = self.totals[0, :, None, None].clip(1e-300)
        means, products = np.split(np.moveaxis(self.of_weights, 0, -1) / totals, [depth], axis=-1)
        first, second = np.triu_indices(depth)
        blocks = np.empty((*means.shape, depth))
        blocks[..., first, second] = blocks[..., second, first] = products
        blocks -= means[..., None] * means[..., None, :]
        blocks *= exists[..., None] * exists[:, None]
        skew = np.zeros(means.shape)
        if len(self.of_tilts):
            zeroth = np.broadcast_to(self.totals[1, :, None, None], (1, *means.shape))
            tilted = np.concatenate([zeroth, np.moveaxis(self.of_tilts, 1, -1)]) / totals
            skew = skew_of(means, blocks.diagonal(0, -2, -1), tilted)
        return PairInformation(exists * means + design.by_pair(self.centre), blocks * totals[..., None], skew)
