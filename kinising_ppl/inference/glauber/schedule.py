"""A trial as the kernels read it: a list of stops, between which no seen spin and no input changes.

The hidden state is a number whose bits are slots. A spin takes a free slot when it goes out of sight, and gives it up
when it comes back. So the cost depends on how many spins are unseen at once, and not on how many ever are. A set bit
is +1. A free slot has no weight on its set bit.
"""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.checks import memory_refusal
from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.encoding import UNSEEN, is_seen, is_unseen
from kinising_ppl.core.data.layout import row_numbers
from kinising_ppl.core.errors import TooExtreme

NONE = -1  # in place of a spin, a slot or a row
# Between two stops, at most so many updates are expected. The series then sums to less than e to that power.
MOST_UPDATES = 48.0


class Schedule(NamedTuple):
    """For each stop: its time, the spin that changes, its states and its slot, and the row of the answer to write."""

    times: np.ndarray
    spins: np.ndarray
    before: np.ndarray
    after: np.ndarray
    slots: np.ndarray
    rows: np.ndarray
    pieces: np.ndarray  # the row of `inputs` that holds until the stop
    inputs: np.ndarray
    first_state: np.ndarray
    first_occupants: np.ndarray  # the spin in each slot

    @property
    def n_slots(self) -> int:
        return len(self.first_occupants)

    def with_pauses(self, times: np.ndarray, rows: np.ndarray) -> "Schedule":
        """With further stops at rising times, at which nothing changes. They follow any change at the same time."""
        places = np.searchsorted(self.times, times, side="right")
        added: dict[str, np.ndarray | int] = {
            "times": times,
            "spins": NONE,
            "before": UNSEEN,
            "after": UNSEEN,
            "slots": NONE,
            "rows": rows,
            "pieces": np.append(self.pieces, len(self.inputs) - 1)[places],
        }
        return self._replace(**{name: np.insert(getattr(self, name), places, value) for name, value in added.items()})

    def asking_at(self, times: np.ndarray) -> "Schedule":
        """With a stop for each row of an answer."""
        order = np.argsort(times, kind="stable")
        return self.with_pauses(times[order], order)

    def in_short_pieces(self, updates_in_unit_time: float) -> "Schedule":
        """With enough stops in each quiet stretch."""
        lengths = np.diff(self.times, prepend=0.0)
        long = np.flatnonzero(lengths * updates_in_unit_time > MOST_UPDATES)
        if not len(long):
            return self
        n_pieces = np.ceil(lengths[long] * updates_in_unit_time / MOST_UPDATES)
        advice = "Check that the network's rate is in the data's unit of time."
        if reason := memory_refusal(100.0 * n_pieces.sum(), "Crossing the quiet stretches", advice):
            raise TooExtreme(reason)
        n_added = n_pieces.astype(np.int64) - 1
        before_the_end = np.repeat(n_added, n_added) - row_numbers(n_added)
        times = np.repeat(self.times[long], n_added) - before_the_end * np.repeat(lengths[long] / n_pieces, n_added)
        return self.with_pauses(times, np.full(len(times), NONE))


def schedule_of(trial: Changes) -> Schedule:
    """A stop at each change, one at each switch of the inputs, and one at the end."""
    before = trial.states_before()
    first_occupants = np.flatnonzero(is_unseen(trial.first_state)).tolist()
    occupants = list(first_occupants)
    slots = np.full(len(before), NONE)
    for change in np.flatnonzero(is_seen(before) != is_seen(trial.states)):
        spin = trial.spins[change]
        is_leaving = is_seen(before[change])
        if is_leaving and NONE not in occupants:
            occupants.append(NONE)
            first_occupants.append(NONE)
        slots[change] = occupants.index(NONE if is_leaving else spin)
        occupants[slots[change]] = spin if is_leaving else NONE
    changes = Schedule(
        times=trial.times,
        spins=trial.spins,
        before=before,
        after=trial.states,
        slots=slots,
        rows=np.full(len(before), NONE),
        pieces=np.zeros(len(before), dtype=np.int64),
        inputs=np.array(trial.stimulus.values, order="C"),
        first_state=trial.first_state,
        first_occupants=np.array(first_occupants, dtype=np.int64),
    )
    pauses = np.append(trial.stimulus.times[1:], trial.duration)
    schedule = changes.with_pauses(pauses, np.full(len(pauses), NONE))
    return schedule._replace(pieces=trial.stimulus.pieces_until(schedule.times))
