"""The weights W of a stimulus or of covariates."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.learning.penalty import Penalty, spread_out
from kinising_ppl.learning.terms.abilities import (
    GroupedPrior,
    KnownSpread,
    Recoverable,
    Sampled,
)
from kinising_ppl.learning.terms.binned import Binned, Columns
from kinising_ppl.learning.terms.kernels import HasKernel, Kernel, LookedUp
from kinising_ppl.learning.terms.term import Blocks, Specification, Term

_MOST_APART = 32  # more inputs are a basis, whose functions share a prior
_SHARE_OF_ORDINARY_SAMPLES = 0.9
_STRAY = 50.0  # times as far from the median as those lie
_GAP = 5.0  # between the nearest stray and the farthest other sample
_GREAT_OFFSET = 100.0  # half ranges; such an input is so like the bias that rounding would decide between them
_OFFSET_FOR_A_SAMPLER = 3.0  # half ranges
_MOST_DIGITS = 100
_FEWEST_IN_A_BASIS = 4
_RANGE_IN_SPREADS = 3  # a brief input would otherwise get huge steps from an optimiser


def _strays(values: np.ndarray) -> np.ndarray:
    """Which samples of one input lie far beyond all others. Those that equal its median do not set the scale.

    The peak of a rare bump is far beyond its own tails too. But those have no scale, or lead up to it without a gap.
    """
    distances = np.abs(values - np.median(values))
    moving = distances[distances > 0]
    none = np.zeros(len(values), dtype=bool)
    if len(moving) < 2:
        return none
    typical, large = np.quantile(moving, [0.5, _SHARE_OF_ORDINARY_SAMPLES], method="lower")
    is_far = distances > _STRAY * large
    if not is_far.any() or large > _STRAY * typical:
        return none
    return is_far if distances[is_far].min() > _GAP * distances[~is_far].max() else none


def _size_and_offset(values: np.ndarray, great: float) -> tuple[float, float]:
    """Half of an input's range without its strays, which is fair for a brief event too; and any offset of so many."""
    ordinary = values[~_strays(values)]
    size = np.ptp(ordinary) / 2
    if size == 0:
        return abs(values[0]) or 1.0, 0.0
    middle = ordinary.min() + size
    return size, middle - np.copysign(size, middle) if abs(middle) > great * size else 0.0


def _with_those_of_whole_bumps(sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A function of a basis of which the data holds only the foot takes the size of the next one, which covers it.

    By its own tiny range it would get a huge weight, which new data meets in full.
    """
    if values.shape[1] < _FEWEST_IN_A_BASIS:
        return sizes
    is_a_bump = (values.min(0) >= 0) & (np.median(values, axis=0) <= values.max(0) / 2)
    sizes = np.where(values.any(0), sizes, 0)
    columns = np.arange(values.shape[1])
    for order in (columns, columns[::-1]):
        for before, column in itertools.pairwise(order):
            if is_a_bump[before] and is_a_bump[column] and (values[:, column] <= values[:, before]).all():
                sizes[column] = max(sizes[column], sizes[before])
    return np.where(sizes > 0, sizes, 1)


def refuse_strays(values: np.ndarray, names: tuple[str, ...] | None) -> None:
    """A few such samples of `(row, input)` would decide an input's weights, and its effect would become couplings."""
    found = [
        f"{name} ({strays.sum():,}, such as {column[strays][0]:g})"
        for name, column in zip(names or range(values.shape[1]), values.T, strict=True)
        if (strays := _strays(column)).any()
    ]
    if found:
        raise InputError(
            f"These inputs have samples far beyond all their others, which decide their weights: {listing(found)}. "
            "Replace those by the input's median. If they are real events, also mark them in an input of 0 and 1."
        )


@dataclass(frozen=True)
class InputWeights(Term, GroupedPrior, HasKernel, KnownSpread, Recoverable, Sampled):
    """Each input has its entry of `offsets` taken off and is divided by that of `sizes`, so neither matters."""

    sizes: np.ndarray
    offsets: np.ndarray

    name: ClassVar = "input_weights"
    is_explicit: ClassVar = True
    follows_inputs: ClassVar = True

    @classmethod
    def of(cls, data: Columns, specification: Specification) -> Self | None:
        values = data.inputs
        if not values.shape[1]:
            return None
        if specification.input_units == "given":
            return cls(data, np.ones(values.shape[1]), np.zeros(values.shape[1]))
        # In continuous time a bias has a prior, so it must not have to cancel even a small offset.
        great = _GREAT_OFFSET if isinstance(data, Binned) else 1.0
        sizes, offsets = np.transpose([_size_and_offset(column, great) for column in values.T])
        sizes = _with_those_of_whole_bumps(sizes, values)
        if (is_extreme := np.abs(np.log10(sizes)) > _MOST_DIGITS).any():
            raise InputError(
                f"Input {np.argmax(is_extreme)} varies by about {sizes[is_extreme][0]:.0e}, and the square of that "
                "does not fit in a floating-point number. Give it in another unit."
            )
        if specification.input_units == "round":
            return cls(data, 1000 ** np.round(np.log10(sizes) / 3), 0 * offsets)
        return cls(data, sizes, offsets)

    @property
    def width(self) -> int:
        return len(self.sizes)

    @cached_property
    def values(self) -> np.ndarray:
        """`(input row, input)`."""
        return (self.data.inputs - self.offsets) / self.sizes

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        return self.values[self.bins.input_rows[rows]]

    def kernel(self) -> Kernel | None:
        trials_share_them = 2 * len(self.values) <= self.bins.trials.n_rows
        return LookedUp(self.values, self.bins.input_rows) if trials_share_them else None

    def means_and_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        shares = np.bincount(self.bins.input_rows, minlength=len(self.values)) / self.bins.trials.n_rows
        means = shares @ self.values
        spreads = np.sqrt(np.maximum(shares @ self.values**2 - means**2, 0))
        spreads = np.maximum(spreads, np.abs(self.values).max(0) / _RANGE_IN_SPREADS)
        return means, np.where(spreads > 0, spreads, 1)

    def precision(self, penalty: Penalty) -> np.ndarray:
        if penalty.biases and self.offsets.any():
            raise InputError(
                "A penalty on the biases cannot go with an input far from zero. Subtract the input's mean."
            )
        return spread_out(penalty.input_weights, (self.width,), "input_weights") / self.sizes**2

    def groups(self) -> tuple[np.ndarray, int]:
        n_groups = self.width if self.width <= _MOST_APART else 1
        return np.arange(self.width) % n_groups, n_groups

    def as_penalty(self, precisions: np.ndarray, penalty: Penalty) -> Penalty:
        return replace(penalty, input_weights=torch.from_numpy(precisions[self.groups()[0]] * self.sizes**2))

    def place(self, weights: np.ndarray, network: Blocks) -> None:
        network.input_weights[:] += weights / self.sizes
        network.biases[:] -= weights @ (self.offsets / self.sizes)

    def weights_in(self, network: Blocks) -> np.ndarray:
        return network.input_weights * self.sizes

    def scales(self, of_couplings: float, of_inputs: float | None) -> np.ndarray:
        if of_inputs is not None:
            return of_inputs * self.sizes
        sizes, offsets = np.transpose([_size_and_offset(column, _OFFSET_FOR_A_SAMPLER) for column in self.values.T])
        if (is_far := (offsets != 0) & (np.ptp(self.values, axis=0) > 0)).any():
            raise InputError(
                f"Input {np.argmax(is_far)} lies far from zero, so the prior of the biases would decide its weights. "
                "Subtract the input's mean."
            )
        spreads = np.sqrt(np.mean(self.values**2, axis=0))
        return 1 / np.where(self.values.min(0) < 0, spreads, _with_those_of_whole_bumps(2 * sizes, self.values))
