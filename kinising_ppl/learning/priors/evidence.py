"""The prior under which the data is most probable (MacKay, 1992), if the log likelihood were quadratic.

Weights come in groups that share a Gaussian prior. With P its precision and C the posterior's covariance, a group's
precision is best multiplied by

    gamma / sum_j P_j theta_j^2,    gamma = sum_j (1 - C_jj P_j),

where gamma counts the weights that the data determines.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.terms.term import NONE

_UPDATES = 16  # of the fixed point
_OPERATIONS_OF_AN_UPDATE = 1e9  # a group's precision needs only some of the targets
_FEWEST_TARGETS = 6
_MOST_TARGETS = 64
_MOST_WEIGHTS_OF_PAIRS = 640  # of a target; the weights from any further sources are held at their estimates


class Choice(NamedTuple):
    """The precision of each group of a design and, for a sparse network, a factor for each pair."""

    precisions: np.ndarray
    pair_factors: np.ndarray | None = None

    def prior(self, design: Design) -> FixedPrior:
        precision = np.where(design.groups == NONE, design.precision(Penalty()), self.precisions[design.groups])
        return FixedPrior(design, precision * design.of_each_weight(self.pair_factors))

    def penalty(self, design: Design) -> Penalty:
        factors = None if self.pair_factors is None else torch.from_numpy(self.pair_factors)
        return replace(design.as_penalty(self.precisions), pair_factors=factors)


class Quadratic(NamedTuple):
    """The log likelihood of some targets' weights, by its curvature and by its slope where they are zero."""

    targets: np.ndarray
    columns: np.ndarray
    curvature: np.ndarray
    slope_at_zero: np.ndarray

    @classmethod
    def of(
        cls,
        information: Information,
        point: np.ndarray,
        gradient: np.ndarray,
        targets: np.ndarray,
        columns: np.ndarray | None = None,
    ) -> "Quadratic":
        """Around a point, at which the likelihood has this gradient. It may keep to some columns."""
        design = information.design
        columns = np.arange(design.shape[1]) if columns is None else columns
        free, weights, slope = (
            each[targets][:, columns] for each in (design.free, *map(design.matrix, (point, gradient)))
        )
        block = partial(information.rough_block, columns=columns)
        with single_threaded_blas():
            curvature = np.stack(list(thread_map(block, targets.tolist()))) * (free[..., None] & free[:, None])
        slope = slope + (curvature @ weights[..., None])[..., 0]
        # A little more on the diagonal keeps rounding from making the curvature indefinite.
        curvature += (1e-9 * curvature.diagonal(0, 1, 2) + 1e-12 + ~free)[..., None] * np.eye(free.shape[1])
        return cls(targets, columns, curvature, free * slope)

    def posterior(self, prior: FixedPrior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each target: the prior's precision, and the posterior's covariance and mode."""
        precisions = prior.precision[np.ix_(self.targets, self.columns)]
        matrices = torch.from_numpy(self.curvature) + torch.diag_embed(torch.from_numpy(precisions))
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(matrices)).numpy()
        return precisions, covariance, (covariance @ self.slope_at_zero[..., None])[..., 0]


def _evenly(spins: np.ndarray, n: int) -> np.ndarray:
    return spins[np.linspace(0, len(spins) - 1, min(n, len(spins))).round().astype(np.int64)]


def _some_weights(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Targets and columns: those of the hidden spins, and of as many seen ones as is cheap."""
    seen, hidden = design.data.seen, design.data.hidden
    sources = _evenly(seen, max(_FEWEST_TARGETS, _MOST_WEIGHTS_OF_PAIRS // design.pair_columns.shape[1]))
    columns = np.flatnonzero(np.isin(design.sources, [NONE, *sources, *hidden]))
    n = min(len(sources), _MOST_TARGETS, max(_FEWEST_TARGETS, int(_OPERATIONS_OF_AN_UPDATE / len(columns) ** 3)))
    n_bytes = 32.0 * (n + len(hidden)) * len(columns) ** 2
    require_memory(n_bytes, "Choosing the penalty from the data", "Pass a penalty, or use fewer units or inputs.")
    return np.append(_evenly(sources, n), hidden), columns


def improved(
    choice: Choice, information: Information, point: np.ndarray, gradient: np.ndarray, bounds: tuple[np.ndarray, ...]
) -> tuple[Choice, np.ndarray]:
    """The best precisions between the bounds, and each group's gamma. The gradient is the likelihood's."""
    design = information.design
    targets, columns = _some_weights(design)
    quadratic = Quadratic.of(information, point, gradient, targets, columns)
    chosen = np.ix_(targets, columns)
    is_grouped = design.free[chosen] & (design.groups[chosen] != NONE)
    groups = design.groups[chosen][is_grouped]
    for _ in range(_UPDATES):
        precisions, covariance, mode = quadratic.posterior(choice.prior(design))
        gamma = np.bincount(groups, 1 - (covariance.diagonal(0, 1, 2) * precisions)[is_grouped], design.n_groups)
        squares = np.bincount(groups, (precisions * mode**2)[is_grouped], design.n_groups)
        is_informed = (gamma > 1e-9) & (squares > 0)
        before = choice.precisions
        choice = Choice((before * np.where(is_informed, gamma / np.where(is_informed, squares, 1), 1)).clip(*bounds))
        if np.allclose(choice.precisions, before, rtol=0.02):
            break
    return choice, gamma
