"""Spins in continuous time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, positive_number, real_tensor, require_memory
from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.continuous import Piece, TimedData, checked_names
from kinising_ppl.core.data.encoding import as_array, decode, encode, is_unseen
from kinising_ppl.core.data.layout import Spins, starts_of
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def times_within(name: str, times: Numbers, duration: float) -> np.ndarray:
    """A list of times from 0 to the duration. One that rounding has moved past the end counts as the end."""
    found = real_tensor(name, times, 0, duration * (1 + 1e-12)).detach().numpy()
    if found.ndim != 1:
        raise InputError(f"{name} must be a list of times, but has shape {found.shape}.")
    return np.minimum(found, duration)


def _checked(first_state: Numbers, times: Numbers, flipped: Numbers, duration: float) -> Changes:
    """One trial whose changes are all flips."""
    first = as_array(first_state)
    if first.ndim != 1:
        raise InputError(f"first_state must have one entry for each spin, but has shape {first.shape}.")
    first = encode(first)
    duration = positive_number("duration", duration)
    times = times_within("times", times, duration)
    spins = real_tensor("flipped", flipped, 0, len(first) - 1).numpy()
    if spins.shape != times.shape or (spins % 1).any():
        raise InputError(f"flipped must hold one spin's position for each of the {len(times)} times.")
    changes = Changes.sorted(first, times, spins, np.zeros(len(times)), duration)
    if (ties := np.diff(changes.times) == 0).any():
        raise InputError(
            f"Two flips happen at time {changes.times[ties.argmax()]:.12g}, which Glauber dynamics never does. "
            "Give finer times, or use read_flips with ties='spread'."
        )
    if is_unseen(first[changes.spins]).any():
        raise InputError("A spin that flips needs a first state, but has NaN. To hide it for a while, use hide.")
    for state, own in zip(first, changes.of_each_spin(), strict=False):
        changes.states[own] = np.where(np.arange(len(own)) % 2, state, -state)
    return changes


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Flips(TimedData):
    """The path of some spins in continuous time: spin `flipped[e]` flips at `times[e]`.

    Every verb takes a list of these as several trials, and `Flips.of` joins such a list. `hide(flips, spins,
    during=(start, stop))` makes spins unseen for a while. `with_inputs` adds a stimulus. `read_flips` reads a table.

    Args:
        first_state: +-1, 0/1 or boolean, and NaN for a spin that is never seen. Last such columns may be left out.
        times: from 0 to the duration, all distinct.
        flipped: the position of the spin that flips at each time.
        duration: for how long the spins were watched. A quiet end is evidence too.
        names: one for each spin.

    Examples:
        >>> flips = kp.Flips([1, -1], times=[0.5, 1.2], flipped=[1, 0], duration=2.0)
        >>> flips.at([0.0, 1.0, 2.0]).tolist()
        [[1.0, -1.0], [1.0, 1.0], [-1.0, 1.0]]
    """

    first_states: np.ndarray
    change_times: np.ndarray
    change_spins: np.ndarray
    change_states: np.ndarray
    starts: np.ndarray
    durations: np.ndarray
    has_trials: bool
    names: tuple[str, ...] | None
    notes: tuple[str, ...]
    input_times: np.ndarray | None = None
    input_values: np.ndarray | None = None
    input_starts: np.ndarray | None = None

    family: ClassVar = "glauber"
    _axes: ClassVar = {
        **TimedData._axes,
        "first_states": ("trial", "unit"),
        **dict.fromkeys(("change_times", "change_spins", "change_states"), ("change",)),
        "starts": ("trial_edge",),
        "durations": ("trial",),
    }

    def __init__(
        self,
        first_state: Numbers,
        times: Numbers,
        flipped: Numbers,
        duration: float,
        *,
        names: Sequence[object] | None = None,
    ) -> None:
        trial = _checked(first_state, times, flipped, duration)
        self._set(**self._of([trial], False, checked_names(names, len(trial.first_state)))._fields())

    @classmethod
    def _of(
        cls, trials: Sequence[Changes], has_trials: bool, names: tuple[str, ...] | None, notes: Sequence[str] = ()
    ) -> Flips:
        flips = cls.__new__(cls)._set(
            first_states=np.array([trial.first_state for trial in trials], dtype=np.int8),
            change_times=np.concatenate([trial.times for trial in trials]),
            change_spins=np.concatenate([trial.spins for trial in trials]),
            change_states=np.concatenate([trial.states for trial in trials]),
            starts=starts_of([len(trial.times) for trial in trials]),
            durations=np.array([trial.duration for trial in trials], dtype=np.float64),
            has_trials=has_trials,
            names=names,
            notes=tuple(dict.fromkeys(notes)),
        )
        return flips._with_stimuli([trial.stimulus for trial in trials])

    @classmethod
    def _joined(cls, parts: Sequence[Flips]) -> Flips:
        notes = [note for part in parts for note in part.notes]
        return cls._of([trial for part in parts for trial in part._trials], True, parts[0].names, notes)

    @cached_property
    def _trials(self) -> list[Changes]:
        arrays = (self.change_times, self.change_spins, self.change_states)
        times, spins, states = (np.split(array, self.starts[1:-1]) for array in arrays)
        return list(map(Changes, self.first_states, times, spins, states, self.durations.tolist(), self._stimuli()))

    @cached_property
    def _are_flips(self) -> np.ndarray:
        return np.concatenate([trial.are_flips() for trial in self._trials])

    @property
    def n_spins(self) -> int:
        """The number of columns."""
        return self.first_states.shape[1]

    @property
    def first_state(self) -> torch.Tensor:
        """`(spin,)` or `(trial, spin)`, with NaN where unseen."""
        return torch.from_numpy(decode(self.first_states if self.has_trials else self.first_states[0]))

    @property
    def times(self) -> torch.Tensor:
        """Of the seen flips, one trial after another."""
        return torch.from_numpy(self.change_times[self._are_flips])

    @property
    def flipped(self) -> torch.Tensor:
        """The spin that flips at each of `times`."""
        return torch.from_numpy(self.change_spins[self._are_flips])

    @property
    def n_flips(self) -> int:
        """The number of seen flips."""
        return int(self._are_flips.sum())

    @property
    def duration(self) -> float | torch.Tensor:
        """A number, or one for each trial."""
        return torch.tensor(self.durations) if self.has_trials else float(self.durations[0])

    @property
    def ever_seen(self) -> np.ndarray:
        """For each spin, whether it is seen at any time."""
        return np.any([trial.ever_seen() for trial in self._trials], axis=0)

    @property
    def spans(self) -> np.ndarray:
        """`(trial, 2)`: zero, and each duration."""
        return np.column_stack([np.zeros(self.n_trials), self.durations])

    def at(self, times: Numbers) -> Spins:
        """The states `(time, spin)` or `(trial, time, spin)`, with NaN where unseen. A flip at a time counts."""
        grid = times_within("times", times, self.durations.min())
        states = torch.from_numpy(decode(np.array([trial.at(grid) for trial in self._trials])))
        return states if self.has_trials else states[0]

    def take(self, pieces: Sequence[Piece]) -> Flips:
        """Each `(trial, start, stop)` as a trial of its own, whose clock starts at zero."""
        for trial, start, stop in pieces:
            if not (0 <= trial < self.n_trials and 0 <= start < stop <= self.durations[trial]):
                raise InputError(
                    f"A piece must be a trial, a start and a stop within it, but got {trial, start, stop}."
                )
        trials = [self._trials[trial].between(start, stop) for trial, start, stop in pieces]
        return self._of(trials, self.has_trials or len(trials) > 1, self.names, self.notes)

    def _only(self, columns: np.ndarray, names: tuple[str, ...] | None) -> Flips:
        places = np.full(self.n_spins, -1)
        places[columns] = np.arange(len(columns))
        moved = (
            trial._replace(first_state=trial.first_state[columns], spins=places[trial.spins]) for trial in self._trials
        )
        return self._of([trial.only(trial.spins >= 0) for trial in moved], self.has_trials, names, self.notes)

    def _hiding(self, columns: np.ndarray, start: float, stop: float) -> Flips:
        trials = [trial.hiding(columns, start, stop) for trial in self._trials]
        return self._of(trials, self.has_trials, self.names, self.notes)

    def _reversed(self) -> Flips:
        return self._of([trial.reversed() for trial in self._trials], self.has_trials, self.names, self.notes)

    def to_recording(self, bin_width: float) -> Recording:
        """The states at the start of each bin. Two flips of one spin within a bin are lost, and inputs are averaged."""
        width = positive_number("bin_width", bin_width)
        require_memory(20.0 * self.total_duration / width * self.n_spins, "The recording", "Use wider bins.")
        grids = [width * np.arange(1 + int(duration / width + 1e-9)) for duration in self.durations]
        spins = [decode(trial.at(grid), np.float32) for trial, grid in zip(self._trials, grids, strict=True)]
        inputs = [trial.stimulus.means_over_steps(grid) for trial, grid in zip(self._trials, grids, strict=True)]
        given = None if not self.n_inputs else inputs if self.has_trials else inputs[0]
        return Recording(
            spins if self.has_trials else spins[0], inputs=given, names=self.names, bin_width=width, notes=self.notes
        )

    def summary(self) -> pd.DataFrame:
        """For each spin: its flips, and the shares of the time for which it is +1 and unseen."""
        import pandas as pd

        times = np.zeros((2, self.n_spins))
        for trial in self._trials:
            for spin, own in enumerate(trial.of_each_spin()):
                lengths = np.diff(trial.times[own], prepend=0.0, append=trial.duration)
                states = np.append(trial.first_state[spin], trial.states[own])
                times[:, spin] += lengths[states == 1].sum(), lengths[is_unseen(states)].sum()
        up, unseen = times / self.total_duration
        columns = {"flips": np.bincount(self.flipped, minlength=self.n_spins), "share_up": up, "share_unseen": unseen}
        return pd.DataFrame(columns, pd.Index(self.names or range(self.n_spins), name="unit"))

    def to_dataframe(self) -> pd.DataFrame:
        """The table that `read_flips` reads: each state at time 0, the changes, and the states again at the end."""
        import pandas as pd

        labels = np.array(self.names or range(self.n_spins))
        everyone = np.arange(self.n_spins)
        tables = []
        for number, trial in enumerate(self._trials):
            end = np.full(self.n_spins, trial.duration)
            columns = {
                "trial": number,
                "time": np.concatenate([0 * end, trial.times, end]),
                "unit": labels[np.concatenate([everyone, trial.spins, everyone])],
                "state": decode(np.concatenate([trial.first_state, trial.states, trial.at(end[:1])[0]])),
            }
            tables.append(pd.DataFrame(columns).astype({"state": "Int8"}))
        table = pd.concat(tables, ignore_index=True)
        return table if self.has_trials else table.drop(columns="trial")
