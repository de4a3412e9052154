"""Continuous signals, sampled at any times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from kinising_ppl.core.checks import Numbers, real_tensor
from kinising_ppl.core.data.continuous import Piece, TimedData, checked_names
from kinising_ppl.core.data.encoding import as_array
from kinising_ppl.core.data.layout import Layout, Spins, ranges, starts_of
from kinising_ppl.core.data.masks import entries_of
from kinising_ppl.core.data.trials import is_list_of_trials
from kinising_ppl.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def _trials_of(values: Numbers | Sequence[Numbers]) -> tuple[list[np.ndarray], bool]:
    if is_list_of_trials(values):
        trials, has_trials = [as_array(trial) for trial in values], True
    else:
        array = as_array(values)
        has_trials = array.ndim == 3
        trials = list(array) if has_trials else [array]
    if not trials or any(trial.ndim != 2 or not len(trial) or trial.shape[1] != trials[0].shape[1] for trial in trials):
        raise InputError(
            "values must be (time, spin), (trial, time, spin) or a list of equally wide trials, with at least one row."
        )
    if any(np.isinf(trial).any() for trial in trials):
        raise InputError("values must be finite, with NaN where unseen, but one is infinite.")
    return trials, has_trials


def _clocks_of(times: Numbers | Sequence[Numbers], lengths: list[int]) -> list[np.ndarray]:
    is_a_list = isinstance(times, list | tuple) and len(times) > 0 and np.ndim(times[0]) == 1
    given = list(times) if is_a_list or np.ndim(times) == 2 else [times] * len(lengths)  # type: ignore[arg-type]
    clocks = [real_tensor("times", clock).detach().numpy() for clock in given]
    if [clock.shape for clock in clocks] != [(length,) for length in lengths]:
        raise InputError(f"times must have one entry for each row of values, of which a trial has {lengths[0]}.")
    for clock in clocks:
        if (is_late := np.diff(clock) <= 0).any():
            row = is_late.argmax()
            raise InputError(f"times must rise, but {clock[row + 1]:.12g} follows {clock[row]:.12g}.")
    return clocks


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Traces(TimedData):
    """The values of soft spins at some times, which need not be evenly spaced. `read_traces` reads a file.

    `with_inputs` adds a stimulus. From one row to the next, it acts by its mean over that step.

    Args:
        values: `(time, spin)`, `(trial, time, spin)` or a list of trials. NaN is unseen, and zero is a value. Last
            columns that are never seen may be left out. For the posterior at a further time, add a row of NaN.
        times: rising, `(time,)` for all trials or one such array for each.
        names: one for each spin.

    Examples:
        >>> kp.Traces([[0.3, np.nan], [0.0, -1.2]], times=[0.0, 0.25])
        Traces(n_spins=2, n_trials=1, total_duration=0.25)
    """

    row_values: np.ndarray
    row_times: np.ndarray
    starts: np.ndarray
    has_trials: bool
    names: tuple[str, ...] | None
    notes: tuple[str, ...]
    input_times: np.ndarray | None = None
    input_values: np.ndarray | None = None
    input_starts: np.ndarray | None = None

    family: ClassVar = "soft"
    _axes: ClassVar = {
        **TimedData._axes,
        "row_values": ("row", "unit"),
        "row_times": ("row",),
        "starts": ("trial_edge",),
    }

    def __init__(
        self,
        values: Numbers | Sequence[Numbers],
        times: Numbers | Sequence[Numbers],
        *,
        names: Sequence[object] | None = None,
    ) -> None:
        trials, has_trials = _trials_of(values)
        lengths = [len(trial) for trial in trials]
        columns = list(getattr(values, "columns", [None]))
        if names is None and all(isinstance(name, str) for name in columns):
            names = columns
        self._set(
            row_values=np.concatenate(trials, dtype=np.float64),
            row_times=np.concatenate(_clocks_of(times, lengths)),
            starts=starts_of(lengths),
            has_trials=has_trials,
            names=checked_names(names, trials[0].shape[1]),
            notes=(),
        )

    @classmethod
    def _joined(cls, parts: Sequence[Traces]) -> Traces:
        return (
            parts[0]
            ._with(
                row_values=np.concatenate([part.row_values for part in parts]),
                row_times=np.concatenate([part.row_times for part in parts]),
                starts=starts_of(np.concatenate([np.diff(part.starts) for part in parts])),
                has_trials=True,
                notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
            )
            ._with_stimuli([stimulus for part in parts for stimulus in part._stimuli()])
        )

    @property
    def layout(self) -> Layout:
        """Where each trial lies among the rows."""
        lengths = np.diff(self.starts)
        shape = (self.n_trials,) if (lengths == lengths[0]).all() else None
        return Layout(
            starts=self.starts, shape=shape if self.has_trials else (), names=self.names, times=self.row_times
        )

    @property
    def values(self) -> Spins:
        """`(time, spin)`, `(trial, time, spin)`, or a list if the trials differ in length."""
        return self.layout.restore(self.row_values)

    @property
    def times(self) -> Spins:
        """Shaped like `values` without their last axis."""
        return self.layout.per_row(self.row_times)

    @property
    def n_spins(self) -> int:
        """The number of columns."""
        return self.row_values.shape[1]

    @property
    def ever_seen(self) -> np.ndarray:
        """For each spin, whether it is seen at any time."""
        return ~np.isnan(self.row_values).all(0)

    @property
    def spans(self) -> np.ndarray:
        """`(trial, 2)`: the first and the last time of each trial."""
        return self.row_times[np.column_stack([self.starts[:-1], self.starts[1:] - 1])]

    @cached_property
    def _row_inputs(self) -> np.ndarray:
        """`(row, input)`: the mean over the step into each row, and on a trial's first row the value there."""
        if not self.n_inputs:
            return np.zeros((len(self.row_times), 0))
        clocks = np.split(self.row_times, self.starts[1:-1])
        return np.concatenate([own.means_over_steps(clock) for own, clock in zip(self._stimuli(), clocks, strict=True)])

    def take(self, pieces: Sequence[Piece]) -> Traces:
        """Each `(trial, start, stop)` as a trial of its own. It begins with the last row at or before its start."""
        bounds = []
        for trial, start, stop in pieces:
            if not (0 <= trial < self.n_trials and self.row_times[self.starts[trial]] <= start <= stop):
                raise InputError(
                    f"A piece must be a trial, a start and a stop within it, but got {trial, start, stop}."
                )
            clock = self.row_times[self.starts[trial] : self.starts[trial + 1]]
            bounds.append(self.starts[trial] + np.searchsorted(clock, [start, stop], side="right") - 1)
        firsts, lasts = np.transpose(bounds)
        rows = ranges(firsts, lasts + 1 - firsts)
        stimuli = self._stimuli()
        kept = [stimuli[piece[0]].between(*self.row_times[own]) for piece, own in zip(pieces, bounds, strict=True)]
        return self._with(
            row_values=self.row_values[rows],
            row_times=self.row_times[rows],
            starts=starts_of(lasts + 1 - firsts),
            has_trials=self.has_trials or len(pieces) > 1,
        )._with_stimuli(kept)

    def _only(self, columns: np.ndarray, names: tuple[str, ...] | None) -> Traces:
        return self._with(row_values=self.row_values.take(columns, axis=1), names=names)

    def _hiding(self, columns: np.ndarray, start: float, stop: float) -> Traces:
        values = self.row_values.copy()
        values[np.ix_((start <= self.row_times) & (self.row_times < stop), columns)] = np.nan
        return self._with(row_values=values)

    def _reversed(self) -> Traces:
        rows = self.layout.backward()
        return self._with(row_values=self.row_values[rows], row_times=-self.row_times[rows]).with_inputs(None)

    def _without_entries(self, mask: object) -> Traces | None:
        entries = entries_of(mask, self.layout, self.n_spins)
        return None if entries is None else self._with(row_values=np.where(entries, np.nan, self.row_values))

    def summary(self) -> pd.DataFrame:
        """For each spin: its readings, their mean and standard deviation, and their range."""
        import pandas as pd

        table = pd.DataFrame(self.row_values, columns=self.names)
        return table.describe().T[["count", "mean", "std", "min", "max"]].astype({"count": int}).rename_axis("unit")

    def to_dataframe(self) -> pd.DataFrame:
        """The table that `read_traces` reads: a row for each time."""
        import pandas as pd

        index = {"trial": np.repeat(np.arange(self.n_trials), np.diff(self.starts))} if self.has_trials else {}
        table = pd.DataFrame(self.row_values, columns=self.names or [f"spin {i}" for i in range(self.n_spins)])
        return table.set_index([pd.Index(v, name=name) for name, v in (index | {"time": self.row_times}).items()])
