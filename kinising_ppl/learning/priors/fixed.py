"""A prior that stays as it is while an optimiser climbs: a Gaussian, and perhaps a corner at zero."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.penalty import Penalty

LOG_SCALE = 2.0  # the standard deviation of the logarithm of a positive parameter, around its guess
_NEWTON_STEPS = 12


@dataclass(frozen=True)
class FixedPrior:
    """Minus the log density of the prior at a point, and what optimisers need of it.

    Attributes:
        design: of the model.
        precision: `(N, width)`, of each weight.
        lasso: `(N, N)`, the L1 penalty on each coupling, if there is one.
        on_filters: whether that penalty is on the length of all the weights of the coupling's pair.
    """

    design: Design
    precision: np.ndarray
    lasso: np.ndarray | None = None
    on_filters: bool = False

    @classmethod
    def of(cls, design: Design, penalty: Penalty) -> "FixedPrior":
        lasso = None if penalty.kind == "gaussian" else penalty._on_pairs(design.data.is_seen) * design.units
        return cls(
            design, design.precision(penalty), lasso, penalty.kind == "group" and design.pair_columns.shape[1] > 1
        )

    def on(self, design: Design, share: float = 1.0) -> "FixedPrior":
        """The prior for a part of the data, or for its seen spins, with a `share` of its strength."""
        spins = np.arange(design.n_spins) if design.shape == self.design.shape else self.design.data.seen
        lasso = None if self.lasso is None else share * self.lasso[np.ix_(spins, spins)]
        return replace(
            self, design=design, precision=share * Parameters(self.precision).among(spins).matrix, lasso=lasso
        )

    def penalty_gradient(self, point: np.ndarray) -> np.ndarray:
        """That of the Gaussian part, which is its precision times the point."""
        return self.design.point(self.precision, LOG_SCALE**-2) * point

    @cached_property
    def corners(self) -> np.ndarray:
        """For each entry of a point, the slope of the L1 penalty, or of its pair's group penalty."""
        slopes = np.zeros(self.design.pair_columns.shape)[None].repeat(self.design.n_spins, axis=0)
        if self.lasso is not None:
            slopes[..., : None if self.on_filters else 1] = self.lasso[..., None]
        return self.design.point(self.design.with_pairs(np.zeros(self.design.shape), slopes))

    def corner_penalty(self, point: np.ndarray) -> float:
        """What the L1 or the group penalty takes off the objective."""
        if not self.on_filters:
            return float(self.corners @ np.abs(point))
        return float((self.lasso * np.linalg.norm(self.design.by_pair(self.design.matrix(point)), axis=-1)).sum())

    def penalty(self, point: np.ndarray) -> float:
        """What the whole prior takes off the objective."""
        return float(self.penalty_gradient(point) @ point / 2) + self.corner_penalty(point)

    def shrink(self, moved: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The minimiser of `corner_penalty` plus the sum of (point - moved)^2 / (2 sizes). It has exact zeros."""
        reach = sizes * self.corners
        if not self.on_filters or self.lasso is None:
            return moved - np.clip(moved, -reach, reach)
        design = self.design
        pairs = design.by_pair(design.matrix(moved))
        reach = design.by_pair(design.matrix(reach))
        reach = np.where(reach > 0, reach, 1.0)  # such a weight is held at zero, or its pair has no penalty
        is_penalised = self.lasso > 0
        survives = is_penalised & (np.linalg.norm(pairs / reach, axis=-1) > 1)
        shrunk = np.where(is_penalised[..., None], 0.0, pairs)
        shrunk[survives] = _shrink_groups(pairs[survives], reach[survives])
        return design.point(design.with_pairs(design.matrix(moved), shrunk), design.logs(moved))


def _shrink_groups(values: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A group of final length r is values * r / (r + reach). So r solves 1 / |values / (r + reach)| = 1."""
    length = np.zeros((len(values), 1))
    for _ in range(_NEWTON_STEPS):
        squares = (values / (length + reach)) ** 2
        norm = np.sqrt(squares.sum(1, keepdims=True))
        slope = (squares / (length + reach)).sum(1, keepdims=True) / norm**3
        length += (1 - 1 / norm) / slope
    return values * length / (length + reach)
