"""The part of each field that is known: the sum of a design's terms.

It is computed for a stretch of rows at a time, so that memory does not grow with the recording.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import TypeVar

import numpy as np

from kinising_ppl.core.compiled.vector import aligned_zeros, in_whole_lanes, padded
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.terms.binned import Stretch

Value = TypeVar("Value")
_ROWS_IN_A_STRETCH = 1024
_FEWEST_HISTORIES_IN_A_STRETCH = 8  # each stretch first runs over the history before it
_FIELDS_IN_THE_CACHE = 50_000
_MOST_JOBS = 8


def stretches_of(design: Design, n_targets: int | None = None) -> list[slice]:
    """All rows but the first. For a few targets they are longer, or calling the kernels would take most of the time."""
    n_rows = design.bins.trials.n_rows
    fitting = min(_FIELDS_IN_THE_CACHE // in_whole_lanes(n_targets or design.n_spins), n_rows // _MOST_JOBS)
    length = max(_ROWS_IN_A_STRETCH, fitting, _FEWEST_HISTORIES_IN_A_STRETCH * design.n_lags)
    return [slice(first, min(first + length, n_rows)) for first in range(1, n_rows, length)]


def over_stretches(
    design: Design, work: Callable[[Iterator[Stretch]], Value], n_targets: int | None = None
) -> list[Value]:
    """Divide `stretches_of` among a few jobs, which run on all threads."""
    rows = stretches_of(design, n_targets)

    def job(numbers: np.ndarray) -> Value:
        return work(Stretch.of(design.bins, rows[k].start, rows[k].stop) for k in numbers)

    with single_threaded_blas():
        return list(thread_map(job, np.array_split(np.arange(len(rows)), min(_MOST_JOBS, 1 + len(rows) // 2))))


def for_each_stretch(design: Design, work: Callable[[Stretch], None]) -> None:
    """`over_stretches`, for work that writes its own results."""
    over_stretches(design, lambda stretches: list(map(work, stretches)))


class Field:
    """The known part of the fields under some weights. From the second term on, it is the drive."""

    def __init__(self, design: Design, matrix: np.ndarray, first_term: int = 0) -> None:
        self.n_targets = len(matrix)
        self.tables = [
            (kernel, padded(kernel.table(matrix[:, columns]))) for kernel, columns in design.kernels[first_term:]
        ]

    def on(self, stretch: Stretch) -> np.ndarray:
        """`(row, target)`. It is zero on a trial's first row."""
        return np.ascontiguousarray(self.in_lanes(stretch)[:, : self.n_targets])

    def in_lanes(self, stretch: Stretch) -> np.ndarray:
        """The same, with columns of zeros up to whole lanes."""
        fields = aligned_zeros(len(stretch.is_a_step), in_whole_lanes(self.n_targets))
        for kernel, table in self.tables:
            kernel.add_field(stretch, table, fields)
        fields[~stretch.is_a_step] = 0
        return fields


class FieldGradient:
    """The gradient in the weights of a `Field`, summed over stretches."""

    def __init__(self, design: Design, first_term: int = 0, n_targets: int | None = None) -> None:
        self.shape = n_targets or design.n_spins, design.shape[1]
        self.kernels = design.kernels[first_term:]
        self.sums = [
            aligned_zeros(len(kernel.table(np.zeros((0, columns.stop - columns.start)))), in_whole_lanes(self.shape[0]))
            for kernel, columns in self.kernels
        ]

    def add(self, stretch: Stretch, by_field: np.ndarray) -> None:
        """`by_field` must be zero on a trial's first row. It may have further columns, up to whole lanes."""
        if by_field.shape[1] != in_whole_lanes(self.shape[0]) or not by_field.flags.c_contiguous:
            by_field = padded(by_field)
        for (kernel, _), by_entry in zip(self.kernels, self.sums, strict=True):
            kernel.add_gradient(stretch, by_field, by_entry)

    def merge(self, other: "FieldGradient") -> "FieldGradient":
        """Take in the sums of another job."""
        for ours, theirs in zip(self.sums, other.sums, strict=True):
            ours += theirs
        return self

    def total(self) -> Parameters:
        gradient = np.zeros(self.shape)
        for (kernel, columns), by_entry in zip(self.kernels, self.sums, strict=True):
            gradient[:, columns] = kernel.from_table(by_entry[:, : self.shape[0]])
        return Parameters(gradient)


def sums_over_steps(
    design: Design, n_targets: int, by_row: Callable[[Stretch], tuple[np.ndarray | float, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """Each target's sum of some values, and that of each regressor times some `(row, target)` factors."""

    def job(stretches: Iterator[Stretch]) -> tuple[np.ndarray, FieldGradient]:
        total = np.zeros(n_targets)
        sums = FieldGradient(design, n_targets=n_targets)
        for stretch in stretches:
            value, factors = by_row(stretch)
            total += value
            sums.add(stretch, factors)
        return total, sums

    values, sums = zip(*over_stretches(design, job, n_targets), strict=True)
    return np.sum(values, axis=0), reduce(FieldGradient.merge, sums).total().matrix


def means_of_regressors(design: Design) -> np.ndarray:
    """Over all steps."""
    sums = sums_over_steps(design, 1, lambda stretch: (0.0, stretch.is_a_step[:, None].astype(np.float64)))[1]
    return sums[0] / design.bins.trials.n_steps
