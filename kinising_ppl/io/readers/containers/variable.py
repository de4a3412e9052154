"""A named array in a file, known by its shape until it is loaded."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from kinising_ppl.core.checks import require_memory


@dataclass
class Variable:
    """Attributes:
    name: in full, such as `spikes.times` or `spikes/net/timestamps`.
    shape: as the program that wrote it shows it.
    kind: "numbers", "cells", "text", or "other" for what cannot be read, such as a MATLAB object.
    loader: reads the array.
    n_bytes: what that takes.
    unit: the unit of its values, if the file states one.
    """

    name: str
    shape: tuple[int, ...]
    kind: str
    loader: Callable[[], np.ndarray | sparse.sparray]
    n_bytes: float = 0.0
    unit: str | None = None

    @classmethod
    def of(cls, name: str, array: np.ndarray | sparse.sparray) -> "Variable":
        """An array that is in memory already."""
        return cls(name, array.shape, kind_of(array.dtype), lambda: array)

    @cached_property
    def value(self) -> np.ndarray:
        """The array, which may be sparse."""
        require_memory(2 * self.n_bytes, f"Loading {self.name!r}", "Save a part of it, or name another variable=.")
        return self.loader()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size == max(self.shape, default=0)

    @property
    def field(self) -> str:
        """The last part of the name."""
        return re.split(r"[./]", self.name)[-1]

    @property
    def parent(self) -> str:
        """The name of its struct or group with the separator, or nothing."""
        return self.name.removesuffix(self.field)

    def texts(self) -> list[str]:
        """Its entries as names."""
        entries = [np.asarray(entry).ravel().tolist() for entry in self.value.flat]
        return ["".join(map(_as_text, entry)).strip() for entry in entries]


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def kind_of(dtype: np.dtype) -> str:
    """The `kind` of a variable with entries of this type."""
    if dtype.kind in "US":
        return "text"
    return "cells" if dtype.kind == "O" else "numbers"


def as_cells(entries: Sequence[object]) -> np.ndarray:
    """A vector of cells. NumPy would merge entries of equal length into a matrix."""
    cells = np.empty(len(entries), dtype=object)
    for position, entry in enumerate(entries):
        cells[position] = entry
    return cells


def is_nested(entry: object) -> bool:
    return isinstance(entry, np.ndarray) and entry.dtype == object and entry.size > 0


def leaves(cells: np.ndarray, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """The arrays that are not empty, each named by its position at every level."""
    for position, entry in enumerate(cells.flat):
        if is_nested(entry):
            yield from leaves(entry, f"{prefix}{position}.")
        elif entry is not None and np.size(entry):
            yield f"{prefix}{position}", entry


Variables = dict[str, Variable]
