"""Data sets in continuous time as values that Pyro can stack, reshape and put in a plate."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache
from typing import Self, cast

import numpy as np
import torch

from kinising_ppl.core.errors import InputError


@cache
def _open_subclass(kind: type) -> type:
    return type(kind.__name__, (kind,), {})


class PyroValue:
    """What Pyro and ArviZ ask of a site's value. To them, a whole data set is one scalar."""

    def _cells(self) -> np.ndarray:
        cells = np.empty((), dtype=object)
        cells[()] = self
        return cells

    @property
    def shape(self) -> torch.Size:
        """The batch axes."""
        return torch.Size(self._cells().shape)

    @property
    def data(self) -> Self:
        return self

    def dim(self) -> int:
        return len(self.shape)

    def numel(self) -> int:
        return self._cells().size

    def reshape(self, *shape: int | Sequence[int]) -> DataBatch:
        return DataBatch._of(self._cells().reshape(np.hstack([np.zeros(0, dtype=int), *shape]).astype(int)))

    def expand(self, shape: Sequence[int]) -> DataBatch:
        return DataBatch._of(np.broadcast_to(self._cells(), shape))

    def detach(self) -> Self:
        """A copy on which Pyro can leave its marks. A frozen dataclass takes none, but its subclass does."""
        copy: Self = object.__new__(_open_subclass(cast(Hashable, type(self))))
        vars(copy).update(vars(self))
        return copy

    def cpu(self) -> Self:
        return self

    def numpy(self) -> np.ndarray:
        """The data sets in an array of objects."""
        return self._cells()

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., object],
        _types: object,
        arguments: Sequence[Sequence[PyroValue]] = (),
        _options: object = None,
    ) -> DataBatch:
        return DataBatch(arguments[0]) if function is torch.stack else NotImplemented


class DataBatch(PyroValue):
    """Several `Flips` or `Traces` along batch axes: what `Predictive` returns, and what a plate of groups observes.

    Indexing gives the data sets back. A plain list is something else: the trials of one data set.

    Examples:
        >>> subjects = kp.DataBatch([kp.Glauber.random(2, seed=0).simulate(time, seed=0) for time in (5.0, 9.0)])
        >>> subjects.shape, subjects[1].duration
        (torch.Size([2]), 9.0)
    """

    _array: np.ndarray

    def __init__(self, data_sets: Sequence[PyroValue]) -> None:
        if not data_sets or not all(
            isinstance(each, PyroValue) and each.shape == data_sets[0].shape for each in data_sets
        ):
            raise InputError("A DataBatch takes a list of Flips or of Traces, or of batches of one shape.")
        self._array = np.stack([each._cells() for each in data_sets])

    @classmethod
    def _of(cls, cells: np.ndarray) -> DataBatch:
        batch = cls.__new__(cls)
        batch._array = cells
        return batch

    def _cells(self) -> np.ndarray:
        return self._array

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> PyroValue:
        found = self._array[index]
        return self._of(found) if isinstance(found, np.ndarray) else found

    def __iter__(self) -> Iterator[PyroValue]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        return f"DataBatch(shape={tuple(self.shape)}, of {type(self._array.flat[0]).__name__})"
