"""Spins in the one layout that every engine reads: all trials end to end, one byte an entry."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from kinising_ppl.core.checks import listing, real_tensor, require_memory, unique_names
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import to_numpy

Spins = torch.Tensor | list[torch.Tensor]


@dataclass(frozen=True)
class Trials:
    """Trials laid end to end.

    Attributes:
        values: `(row, spin)` int8: +1, -1, or 0 where the entry is unseen.
        starts: the first row of each trial, then the number of rows.
        shape: the axes that stood before `(time, spin)`, or None if the trials came as a list.
        names: the columns' names, if any.
        inputs: `(input row, input)`, or None.
        input_starts: for each trial, the input row that drives its first row. All zero if the trials share inputs.
    """

    values: np.ndarray
    starts: np.ndarray
    shape: tuple[int, ...] | None
    names: tuple[str, ...] | None = None
    inputs: torch.Tensor | None = None
    input_starts: np.ndarray | None = None

    @property
    def n_trials(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def has_next(self) -> np.ndarray:
        """For each row, whether a step leaves it."""
        mask = np.ones(len(self.values), dtype=bool)
        mask[self.starts[1:] - 1] = False
        return mask

    @property
    def shares_inputs(self) -> bool:
        return self.input_starts is None or not self.input_starts.any()

    def describe(self) -> str:
        """The layout in words, for a message."""
        return f"{self.n_trials} trial(s) of {listing(np.unique(self.lengths))} rows and {self.values.shape[1]} columns"

    def input_rows(self) -> np.ndarray:
        """For each row, the input row that drives it (0 if there are no inputs)."""
        if self.input_starts is None:
            return np.zeros(len(self.values), dtype=np.int64)
        return ranges(self.input_starts, self.lengths)

    def restore(self, flat: np.ndarray | torch.Tensor) -> Any:
        """Turn `(..., row, column)` back into the layout that the spins came in."""
        tensor = torch.as_tensor(flat)
        if self.shape is None:
            return list(tensor.split(self.lengths.tolist(), dim=-2))
        return tensor.reshape(*tensor.shape[:-2], *self.shape, int(self.starts[1]), tensor.shape[-1])

    def per_trial(self, values: np.ndarray | torch.Tensor) -> torch.Tensor:
        """Give one value a trial the axes that the trials came in."""
        return torch.as_tensor(values).reshape((self.n_trials,) if self.shape is None else self.shape)

    def spins(self, dtype: type = np.float64) -> Any:
        """The spins as floats with NaN, in the layout that they came in."""
        return self.restore(decode(self.values, dtype))

    def given_inputs(self) -> Any:
        """The inputs in the layout that `inputs=` takes."""
        if self.inputs is None or self.shares_inputs:
            return self.inputs
        return self.restore(self.inputs[self.input_rows()])

    def take(self, trials: np.ndarray, first: np.ndarray | int = 0, lengths: np.ndarray | None = None) -> Trials:
        """The given trials, each cut to `lengths` rows from row `first`. Shared inputs stay shared if they can."""
        lengths = self.lengths[trials] - first if lengths is None else lengths
        starts = starts_of(lengths)
        inputs, input_starts = self.inputs, None
        if inputs is not None and self.input_starts is not None:
            begins = self.input_starts[trials] + first
            if (begins == begins[0]).all():
                inputs, input_starts = inputs[begins[0] : begins[0] + lengths.max()], np.zeros_like(begins)
            else:
                inputs, input_starts = inputs[ranges(begins, lengths)], starts[:-1]
        values = self.values[ranges(self.starts[trials] + first, lengths)]
        shape = (len(lengths),) if (lengths == lengths[0]).all() else None
        return Trials(values, starts, shape, self.names, inputs, input_starts)

    def with_inputs(self, inputs: Any) -> Trials:
        """Attach inputs: `(time, input)` for all trials, `(trial, time, input)`, or a list with one array a trial."""
        n_own = self.n_trials if not self.shape else self.shape[-1]
        if is_list_of_trials(inputs):
            parts = [real_tensor("inputs", part) for part in inputs]
            if any(part.ndim != 2 or part.shape[1] != parts[0].shape[1] for part in parts):
                raise InputError(f"Each trial's inputs must be (time, input), but got {_shapes(parts)}.")
            flat, rows = torch.cat(parts), np.array([len(part) for part in parts])
        else:
            flat = real_tensor("inputs", inputs)
            if flat.ndim not in (2, 3):
                raise InputError(
                    f"inputs must be (time, input) or (trial, time, input), but got shape {tuple(flat.shape)}. "
                    "For a single input, pass inputs[:, None]."
                )
            rows = np.full(len(flat) if flat.ndim == 3 else 1, flat.shape[-2])
            flat = flat.flatten(0, -2)
        if len(rows) not in (1, n_own):
            raise InputError(f"The spins have {n_own} trials, but the inputs have {len(rows)}.")
        expected = self.lengths.max(keepdims=True) if len(rows) == 1 else self.lengths[:n_own]
        if (rows != expected).any():
            raise InputError(
                f"inputs need one row for each row of spins ({listing(expected)}), but have {listing(rows)}. "
                "Row t drives row t, and n_steps transitions make n_steps + 1 rows."
            )
        return replace(self, inputs=flat, input_starts=np.resize(starts_of(rows)[:-1], self.n_trials))

    def broadcast(self, shape: tuple[int, ...]) -> Trials:
        """Repeat the trials over batch axes. The inputs are not copied."""
        own = (self.n_trials,) if self.shape is None else self.shape
        if shape == own:
            return self
        n_bytes = self.values.size * math.prod(shape) / self.n_trials
        require_memory(n_bytes, "Repeating the spins for each network", "Pass fewer networks at a time.")
        index = np.broadcast_to(np.arange(self.n_trials).reshape(own), shape).ravel()
        values = self.values[ranges(self.starts[index], self.lengths[index])]
        input_starts = None if self.input_starts is None else self.input_starts[index]
        return Trials(values, starts_of(self.lengths[index]), shape, self.names, self.inputs, input_starts)


def starts_of(lengths: Any) -> np.ndarray:
    """Where each of several runs starts, then where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def row_numbers(lengths: np.ndarray) -> np.ndarray:
    """Each row's position within its trial."""
    return ranges(np.zeros_like(lengths), lengths)


def ranges(begins: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`arange(begin, begin + length)` for each pair, joined."""
    return np.arange(lengths.sum()) + np.repeat(begins - starts_of(lengths)[:-1], lengths)


def flat_rows(spins: Spins) -> torch.Tensor:
    """Undo `Trials.restore`: any layout as `(row, column)`."""
    return torch.cat(spins) if isinstance(spins, list) else spins.flatten(0, -2)


def decode(values: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """Compact spins as floats, with NaN where unseen."""
    floats: np.ndarray = values.astype(dtype)
    floats[values == 0] = np.nan
    return floats


def encode(array: np.ndarray) -> np.ndarray:
    """+-1, 0/1 or boolean spins as int8, with 0 for NaN."""
    up, down, zero = array == 1, array == -1, array == 0
    n_down, n_zero = np.count_nonzero(down), np.count_nonzero(zero)
    n_gaps = np.count_nonzero(np.isnan(array)) if array.dtype.kind == "f" else 0
    if np.count_nonzero(up) + n_down + n_zero + n_gaps != array.size:
        strangers = np.unique(array[~(up | down | zero) & (array == array)])
        raise InputError(
            f"Spins must be -1/+1, 0/1 or boolean, with NaN where unseen, but got {listing(strangers, 4)}. "
            "For spike counts, pass counts > 0."
        )
    if n_down and n_zero:
        raise InputError("Spins must be -1/+1 or 0/1, but both -1 and 0 occur. If 0 marks a gap, replace it by NaN.")
    return np.ascontiguousarray(up.view(np.int8) - (zero if n_zero else down).view(np.int8))


def as_array(spins: Any) -> np.ndarray:
    """Any rectangular collection of numbers as a NumPy array, without a copy where possible."""
    if isinstance(spins, torch.Tensor):
        spins = to_numpy(spins)
    if isinstance(spins, np.ma.MaskedArray):
        spins = np.ma.filled(spins.astype(float), np.nan)
    try:
        array = np.asarray(spins)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise InputError(
            f"Spins must be a rectangular array of numbers, a list of such trials or a Recording, but got "
            f"{spins!r:.60}. To read a file, call read_recording."
        )
    return array


def is_list_of_trials(data: Any) -> bool:
    """Whether the data is a list of `(time, column)` arrays, and not one such array written as nested lists."""
    return isinstance(data, list | tuple) and len(data) > 0 and as_array(data[0]).ndim == 2


def _shapes(parts: list[Any]) -> str:
    return listing(dict.fromkeys(tuple(part.shape) for part in parts))


def as_trials(data: Any, inputs: Any = None) -> Trials:
    """Read arrays, tensors, lists of trials or a `Recording`. `inputs` replace those of a recording."""
    if isinstance(data, Trials):
        trials = data
    elif hasattr(data, "as_trials"):
        trials = data.as_trials()
    elif is_list_of_trials(data):
        parts = [as_array(part) for part in data]
        if any(part.ndim != 2 or part.shape[1] != parts[0].shape[1] or not part.size for part in parts):
            raise InputError(f"Trials must be (time, spin), not empty and equally wide, but got {_shapes(parts)}.")
        trials = Trials(encode(np.concatenate(parts)), starts_of([len(part) for part in parts]), None)
    else:
        array = as_array(data)
        if array.ndim < 2 or 0 in array.shape[:-1]:
            raise InputError(
                "Spins must be (time, spin) or (trial, time, spin), with at least one row, "
                f"but got shape {array.shape}."
            )
        n_rows = math.prod(array.shape[:-1])
        starts = np.arange(0, n_rows + 1, array.shape[-2], dtype=np.int64)
        columns = getattr(data, "columns", None)  # a DataFrame's, unless they are merely its positions
        named = columns is not None and all(isinstance(name, str) for name in columns)
        names = unique_names(columns) if columns is not None and named else None
        trials = Trials(encode(array).reshape(n_rows, array.shape[-1]), starts, array.shape[:-2], names)
    return trials if inputs is None else trials.with_inputs(inputs)
