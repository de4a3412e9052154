"""Spins in the one layout that every engine reads: all trials end to end, one byte an entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeGuard, cast

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, listing, real_tensor, require_memory, unique_names
from kinising_ppl.core.data.encoding import (
    UNSEEN,
    all_unseen,
    as_array,
    count_seen,
    decode,
    encode,
    encode_counts,
    holds_counts,
    is_seen,
    is_unseen,
)
from kinising_ppl.core.data.layout import Layout, Spins, ranges, starts_of
from kinising_ppl.core.data.place import PlaceBasis
from kinising_ppl.core.data.splits import Pieces, whole_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import refuse_other_families


@dataclass(frozen=True, kw_only=True, eq=False)
class Trials(Layout):
    """Spins and inputs in a layout.

    Attributes:
        values: `(row, spin)`, stored as `encoding.py` says.
        counts: `(row, spin)`, if the data is taken as counts. A gap has 0, and `values` is +1 where a unit fired.
        inputs: `(input row, input)`, or None.
        input_starts: for each trial, the input row that drives its first row. All zero if the trials share inputs.
        input_names: one for each input, if they have any.
        place_bases: those of the positions among the inputs, by name.
    """

    values: np.ndarray
    counts: np.ndarray | None = None
    inputs: torch.Tensor | None = None
    input_starts: np.ndarray | None = None
    input_names: tuple[str, ...] | None = None
    place_bases: dict[str, PlaceBasis] | None = None

    @classmethod
    def blank(cls, shape: tuple[int, ...], n_rows: int, n_spins: int) -> Trials:
        """Wholly unseen trials of `n_rows` rows each, on the axes `shape`."""
        total = math.prod(shape) * n_rows
        return cls(values=all_unseen(total, n_spins), starts=np.arange(0, total + 1, n_rows), shape=shape)

    @property
    def n_columns(self) -> int:
        return self.values.shape[1]

    @property
    def n_inputs(self) -> int:
        return 0 if self.inputs is None else self.inputs.shape[1]

    @property
    def unseen(self) -> np.ndarray:
        """`(row, spin)`: true where an entry is unseen. It is built on each use."""
        return is_unseen(self.values)

    @property
    def n_unseen(self) -> int:
        return self.values.size - int(count_seen(self.values))

    @property
    def is_complete(self) -> bool:
        """Whether every entry is seen."""
        return self.n_unseen == 0

    @property
    def ever_seen(self) -> np.ndarray:
        """For each column, whether any of its entries is seen."""
        return np.any(is_seen(self.values), axis=0)

    @property
    def events(self) -> np.ndarray:
        """`(row, spin)`: the counts, or else whether each spin is +1."""
        return self.values == 1 if self.counts is None else self.counts

    @property
    def mean_events(self) -> np.ndarray:
        """For each column, over its seen entries."""
        return self.events.sum(0) / np.maximum(count_seen(self.values, axis=0), 1)

    def with_entries(self, change: Callable[[np.ndarray], np.ndarray]) -> Trials:
        """After the same change to the spins and to any counts. An entry that it sets to zero is unseen."""
        return replace(self, values=change(self.values), counts=None if self.counts is None else change(self.counts))

    def widened(self, n_columns: int, positions: np.ndarray) -> Trials:
        """So many unnamed columns, of which those at these positions are kept, and all others are unseen."""

        def widen(entries: np.ndarray) -> np.ndarray:
            wide = np.full((len(entries), n_columns), UNSEEN, dtype=entries.dtype)
            wide[:, positions] = entries[:, positions]
            return wide

        return replace(self.with_entries(widen), names=None)

    @property
    def shares_inputs(self) -> bool:
        return self.input_starts is None or not self.input_starts.any()

    def describe(self) -> str:
        """The layout in words, for a message."""
        return f"{self.describe_rows()} and {self.n_columns} columns"

    def hiding(self, columns: Sequence[int] | np.ndarray) -> Trials:
        """A copy in which these columns are unseen, or the entries of a `(row, spin)` mask."""

        def hide(entries: np.ndarray) -> np.ndarray:
            hidden = entries.copy()
            hidden[columns if np.ndim(columns) == 2 else np.s_[:, columns]] = UNSEEN
            return hidden

        return self.with_entries(hide)

    def only(self, columns: np.ndarray) -> Trials:
        """These columns alone."""
        names = None if self.names is None else unique_names(self.names[column] for column in columns)
        return replace(self.with_entries(lambda entries: entries.take(columns, axis=1)), names=names)

    def without_inputs(self) -> Trials:
        return replace(self, inputs=None, input_starts=None, input_names=None, place_bases=None)

    def input_rows(self) -> np.ndarray:
        """For each row, the input row that drives it (0 if there are no inputs)."""
        if self.input_starts is None:
            return np.zeros(len(self.values), dtype=np.int64)
        return ranges(self.input_starts, self.lengths)

    def spins(self, dtype: type = np.float64) -> Spins:
        """The spins as floats with NaN, in the layout that they came in."""
        return self.restore(decode(self.values, dtype))

    def entries(self, dtype: type = np.float64) -> np.ndarray:
        """`(row, spin)`: the counts, or else the spins, as floats with NaN."""
        return (
            decode(self.values, dtype)
            if self.counts is None
            else np.where(self.unseen, np.nan, self.counts.astype(dtype))
        )

    def given_inputs(self) -> Spins | None:
        """The inputs in the layout that `inputs=` takes."""
        if self.inputs is None or self.shares_inputs:
            return self.inputs
        return self.restore(self.inputs[self.input_rows()])

    def take(self, pieces: Pieces | np.ndarray) -> Trials:
        """Each piece as a trial, or the whole trials at some positions. Shared inputs stay shared if they can."""
        trials, firsts, lengths = pieces if isinstance(pieces, Pieces) else whole_trials(self, pieces)
        starts = starts_of(lengths)
        inputs = None
        input_starts = None
        if self.inputs is not None and self.input_starts is not None:
            begins = self.input_starts[trials] + firsts
            if (begins == begins[0]).all():
                inputs = self.inputs[begins[0] : begins[0] + lengths.max()]
                input_starts = np.zeros_like(begins)
            else:
                inputs = self.inputs[ranges(begins, lengths)]
                input_starts = starts[:-1]
        shape = (len(lengths),) if (lengths == lengths[0]).all() else None
        rows = self._rows(ranges(self.starts[trials] + firsts, lengths))
        onsets = self.trial_onsets()[trials] + self.since_the_first_row(trials, firsts)
        return replace(rows, starts=starts, shape=shape, onsets=onsets, inputs=inputs, input_starts=input_starts)

    def _rows(self, rows: np.ndarray) -> Trials:
        return replace(
            self.with_entries(lambda entries: entries[rows]), times=None if self.times is None else self.times[rows]
        )

    def with_inputs(self, inputs: Inputs) -> Trials:
        """Attach inputs: `(time, input)` for all trials, `(trial, time, input)`, or a list with one array a trial."""
        n_own = self.n_trials if not self.shape else self.shape[-1]
        if is_list_of_trials(inputs):
            parts = [real_tensor("inputs", part) for part in inputs]
            if any(part.ndim != 2 or part.shape[1] != parts[0].shape[1] for part in parts):
                raise InputError(f"Each trial's inputs must be (time, input), but got {_shapes(parts)}.")
            flat = torch.cat(parts)
            rows = np.array([len(part) for part in parts])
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
        return replace(self.without_inputs(), inputs=flat, input_starts=np.resize(starts_of(rows)[:-1], self.n_trials))

    def broadcast(self, shape: tuple[int, ...]) -> Trials:
        """Repeat the trials over batch axes. The inputs are not copied."""
        own = (self.n_trials,) if self.shape is None else self.shape
        if shape == own:
            return self
        n_bytes = self.values.size * math.prod(shape) / self.n_trials
        require_memory(n_bytes, "Repeating the spins for each network", "Pass fewer networks at a time.")
        index = np.broadcast_to(np.arange(self.n_trials).reshape(own), shape).ravel()
        rows = self._rows(ranges(self.starts[index], self.lengths[index]))
        input_starts = None if self.input_starts is None else self.input_starts[index]
        return replace(rows, starts=starts_of(self.lengths[index]), shape=shape, onsets=None, input_starts=input_starts)


class HoldsTrials(Protocol):
    """A `Recording`."""

    def as_trials(self, *, counts: bool = False) -> Trials: ...


SpinData = Numbers | Sequence[Numbers] | HoldsTrials | Trials  # (..., time, spin), a list of trials or a Recording
Inputs = Numbers | Sequence[Numbers]  # (time, input), (trial, time, input) or a list of trials


def is_list_of_trials(data: object) -> TypeGuard[Sequence[Numbers]]:
    """Whether the data is a list of `(time, column)` arrays, and not one such array written as nested lists."""
    return isinstance(data, list | tuple) and len(data) > 0 and as_array(data[0]).ndim == 2


def _shapes(parts: Sequence[np.ndarray | torch.Tensor]) -> str:
    return listing(dict.fromkeys(tuple(part.shape) for part in parts))


def _from_rows(rows: np.ndarray, layout: Layout, counts: bool | None) -> Trials:
    values, counted = (
        encode_counts(rows) if (holds_counts(rows) if counts is None else counts) else (encode(rows), None)
    )
    return Trials(values=values, counts=counted, **vars(layout))


def as_trials(data: SpinData, inputs: Inputs | None = None, *, counts: bool | None = False) -> Trials:
    """Read arrays, tensors, lists of trials or a `Recording`. `inputs` replace those of a recording.

    `counts` says whether to take the data as counts. With None, an array is so taken if it has a value above 1.
    """
    refuse_other_families(data, "spins")
    if isinstance(data, Trials):
        trials = replace(data, counts=data.events.astype(np.uint16)) if counts and data.counts is None else data
    elif hasattr(data, "as_trials"):
        trials = cast(HoldsTrials, data).as_trials(counts=bool(counts))
    elif is_list_of_trials(data):
        parts = [as_array(part) for part in data]
        if any(part.ndim != 2 or part.shape[1] != parts[0].shape[1] or not part.size for part in parts):
            raise InputError(f"Trials must be (time, spin), not empty and equally wide, but got {_shapes(parts)}.")
        layout = Layout(starts=starts_of([len(part) for part in parts]), shape=None)
        trials = _from_rows(np.concatenate(parts), layout, counts)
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
        layout = Layout(starts=starts, shape=array.shape[:-2], names=names)
        trials = _from_rows(array.reshape(n_rows, array.shape[-1]), layout, counts)
    return trials if inputs is None else trials.with_inputs(inputs)
