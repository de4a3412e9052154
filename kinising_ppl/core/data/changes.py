"""One trial in continuous time: a first state, and each change after it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.data.encoding import UNSEEN, is_seen
from kinising_ppl.core.data.stimulus import Stimulus


class Changes(NamedTuple):
    """Spin `spins[e]` takes the state `states[e]` at `times[e]`. States are stored as `encoding.py` says.

    A change between +1 and -1 is a flip. Any other takes a spin out of sight, or brings it back. The state at a time
    includes a change at that time.
    """

    first_state: np.ndarray
    times: np.ndarray
    spins: np.ndarray
    states: np.ndarray
    duration: float
    stimulus: Stimulus = Stimulus.none()

    @classmethod
    def sorted(
        cls, first_state: np.ndarray, times: np.ndarray, spins: np.ndarray, states: np.ndarray, duration: float
    ) -> "Changes":
        """From changes in any order. Those at one time keep theirs."""
        order = np.argsort(times, kind="stable")
        return cls(first_state, times[order], spins[order].astype(np.int64), states[order].astype(np.int8), duration)

    def _by_spin(self) -> np.ndarray:
        """The changes in the order of their spins, and then of their times. A short type sorts faster."""
        return np.argsort(self.spins.astype(np.min_scalar_type(len(self.first_state))), kind="stable")

    def of_each_spin(self) -> list[np.ndarray]:
        """The positions of each spin's changes."""
        return np.split(self._by_spin(), np.cumsum(np.bincount(self.spins, minlength=len(self.first_state)))[:-1])

    def states_before(self) -> np.ndarray:
        """The state that each change ends."""
        order = self._by_spin()
        spins = self.spins[order]
        before = np.empty_like(self.states)
        before[order[1:]] = self.states[order[:-1]]
        is_first = np.append(True, spins[1:] != spins[:-1])[: len(spins)]
        before[order[is_first]] = self.first_state[spins[is_first]]
        return before

    def are_flips(self) -> np.ndarray:
        """For each change, whether it is a seen flip."""
        return is_seen(self.states) & is_seen(self.states_before())

    def after(self, n_changes: np.ndarray) -> np.ndarray:
        """`(len(n_changes), spin)`: the state after so many changes."""
        # Each spin gets a range of keys: one for its first state, and then one for each change.
        everyone = np.arange(len(self.first_state))
        order = np.argsort(np.append(everyone, self.spins).astype(np.min_scalar_type(len(everyone))), kind="stable")
        width = len(self.spins) + 1
        keys = np.append(everyone * width, self.spins * width + np.arange(1, width))[order]
        latest = np.searchsorted(keys, (everyone * width)[:, None] + n_changes, side="right") - 1
        return np.ascontiguousarray(np.append(self.first_state, self.states)[order][latest].T)

    def at(self, times: np.ndarray) -> np.ndarray:
        """`(time, spin)`: the state at these times."""
        return self.after(np.searchsorted(self.times, times, side="right"))

    def only(self, kept: np.ndarray | slice) -> "Changes":
        """Some of the changes."""
        return self._replace(times=self.times[kept], spins=self.spins[kept], states=self.states[kept])

    def joined(self, times: np.ndarray, spins: np.ndarray, states: np.ndarray) -> "Changes":
        """With further changes, which follow this trial's own at the same time."""
        parts = zip((self.times, self.spins, self.states), (times, spins, states), strict=True)
        times, spins, states = (np.concatenate(pair) for pair in parts)
        return self.sorted(self.first_state, times, spins, states, self.duration)._replace(stimulus=self.stimulus)

    def between(self, start: float, stop: float) -> "Changes":
        """A stretch of the trial, with its clock set to zero."""
        first, last = np.searchsorted(self.times, [start, stop], side="right")
        part = self.only(slice(first, last))
        switches, values = self.stimulus.between(start, stop)
        return part._replace(
            first_state=self.at(np.array([start]))[0],
            times=part.times - start,
            duration=stop - start,
            stimulus=Stimulus(switches - start, values),
        )

    def hiding(self, columns: Sequence[int] | np.ndarray, start: float = 0.0, stop: float = np.inf) -> "Changes":
        """With these spins unseen from `start` until `stop`."""
        columns = np.unique(np.asarray(columns, dtype=np.int64))
        if not len(columns) or start >= self.duration or stop <= 0:
            return self
        found = self.only(~(np.isin(self.spins, columns) & (self.times >= start) & (self.times <= stop)))
        if start <= 0:
            first_state = self.first_state.copy()
            first_state[columns] = UNSEEN
            found = found._replace(first_state=first_state)
        else:
            leaving = columns[is_seen(found.at(np.array([start]))[0, columns])]
            found = found.joined(np.full(len(leaving), start), leaving, np.full(len(leaving), UNSEEN))
        if stop < self.duration:
            states = self.at(np.array([stop]))[0]
            returning = columns[is_seen(states[columns])]
            found = found.joined(np.full(len(returning), stop), returning, states[returning])
        return found

    def reversed(self) -> "Changes":
        """The trial, run backward, without any inputs."""
        last = self.at(np.array([self.duration]))[0]
        times = self.duration - self.times[::-1]
        return Changes(last, times, self.spins[::-1], self.states_before()[::-1], self.duration)

    def widened(self, n_spins: int) -> "Changes":
        """With further spins that are never seen."""
        return self._replace(
            first_state=np.pad(self.first_state, (0, n_spins - len(self.first_state)), constant_values=UNSEEN)
        )

    def ever_seen(self) -> np.ndarray:
        """For each spin, whether it is seen at any time."""
        return is_seen(self.first_state) | (np.bincount(self.spins, minlength=len(self.first_state)) > 0)
