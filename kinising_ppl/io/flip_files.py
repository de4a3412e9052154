"""`read_flips`: from a table of changes or of intervals to `Flips`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import one_of, positive_number, real_number
from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.encoding import UNSEEN
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.layout import row_numbers
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import PathLike
from kinising_ppl.core.seeds import stream
from kinising_ppl.io.flip_tables import Rows, rows_of
from kinising_ppl.io.missing import Missing
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.tables.frames import table_of_frame
from kinising_ppl.io.timed_tables import open_source

_LATE_START = 5  # times the longest quiet stretch within the data


def _clock(rows: Rows, reading: Reading) -> tuple[float, float]:
    """When the watching of one trial started and stopped."""
    distinct = np.unique(rows.times)
    start, duration = reading.get("start"), reading.get("duration")
    if start is None and rows.has_dates:
        start = distinct[0]
        reading.note("Each trial starts at its first row.")
    elif start is None:
        if distinct[0] < 0 or (len(distinct) > 2 and distinct[0] > _LATE_START * np.diff(distinct).max()):
            raise InputError(
                f"The first row is at time {distinct[0]:.12g}, far from 0, and a quiet start would count as evidence. "
                "Say when the watching began with start=, which is 'first' for each trial's first row."
            )
        start = 0.0
    start = distinct[0] if start == "first" else real_number("start", start)
    if duration is None:
        reading.note("Each trial ends at its last row. If the spins were watched for longer, pass duration=.")
    stop = distinct[-1] if duration is None else start + positive_number("duration", duration)
    if not start <= distinct[0] <= distinct[-1] <= stop or start == stop:
        raise InputError(
            f"The rows run from {distinct[0]:.12g} to {distinct[-1]:.12g}, but the trial from {start:.12g} to "
            f"{stop:.12g}. Check start= and duration=, which are in seconds if the times state a unit."
        )
    return start, stop


def _from_changes(rows: Rows, start: float, stop: float, reading: Reading) -> Changes:
    """A row at the start gives a first state. A later row that repeats a state is no change."""
    table = pd.DataFrame({"time": rows.times - start, "spin": rows.spins, "state": rows.states}).drop_duplicates()
    if (twice := table.duplicated(["time", "spin"])).any():
        time, spin, _ = table[twice].iloc[0]
        raise InputError(
            f"{rows.names[int(spin)]} has two states at time {time + start:.12g}. Keep one, or give finer times."
        )
    table = table.sort_values("time", kind="stable")
    repeats = table.groupby("spin").state.diff() == 0
    is_a_log = (repeats & (table.time < stop - start)).any()
    first_state = np.full(len(rows.names), UNSEEN, dtype=np.int8)
    firsts = table.drop_duplicates("spin")
    is_late = firsts.time > 0
    first_state[firsts.spin] = np.where(is_late, UNSEEN if is_a_log else -firsts.state, firsts.state)
    if is_a_log:
        reading.note(
            "Some rows repeat a unit's state, so they are readings: a unit is unseen until its first.",
            loud=bool(is_late.any()),
        )
    elif is_late.any():
        reading.note("A unit without a row at the start begins opposite to its first change.")
    if len(firsts) < len(rows.names):
        reading.note("A unit without any row in a trial is unseen in that trial.", loud=True)
    later = table[(table.time > 0) & ~repeats]
    changes = Changes.sorted(
        first_state, later.time.to_numpy(), later.spin.to_numpy(), later.state.to_numpy(), stop - start
    )
    return changes.only(changes.states != changes.states_before())


def _from_intervals(rows: Rows, start: float, stop: float, reading: Reading) -> Changes:
    """A unit is +1 within its intervals. Those that touch are one, and one that reaches the end does not stop there."""
    table = pd.DataFrame({"time": rows.times - start, "spin": rows.spins, "step": rows.states.astype(np.int64)})
    steps = table.groupby(["spin", "time"]).step.sum().reset_index()
    steps["level"] = steps.groupby("spin").step.cumsum()
    if (overlaps := steps.level > 1).any():
        spin, time = steps[overlaps].iloc[0][["spin", "time"]]
        raise InputError(
            f"Two intervals of {rows.names[int(spin)]} overlap at time {time + start:.12g}. Merge them, or name the "
            "column of trials with trial_column=."
        )
    first_state = np.full(len(rows.names), -1, dtype=np.int8)
    first_state[steps.spin[steps.time == 0]] = 1
    later = steps[(steps.step != 0) & (steps.time > 0) & (steps.time < stop - start)]
    reading.note("A unit is +1 within its intervals, and -1 outside them. An offset at a trial's end is no flip.")
    return Changes.sorted(
        first_state, later.time.to_numpy(), later.spin.to_numpy(), later.step.to_numpy(), stop - start
    )


def _untied(trial: Changes, number: int, start: float, reading: Reading) -> Changes:
    flips = np.flatnonzero(trial.are_flips())
    distinct, groups, sizes = np.unique(trial.times[flips], return_inverse=True, return_counts=True)
    rule = one_of("ties", reading.get("ties") or "refuse", ("refuse", "spread"))
    if not (sizes > 1).any():
        return trial
    if rule == "refuse":
        raise InputError(
            f"{sizes[sizes > 1].sum()} flips share their time with another, first at "
            f"{start + distinct[np.argmax(sizes > 1)]:.12g}. "
            "Glauber dynamics never flips two spins at once. Pass ties='spread' to put them in a random order. If "
            "ties are common, the times are bins, and read_recording suits them better."
        )
    tick = np.diff(np.unique(np.append(trial.times, 0.0))).min()
    order = np.lexsort((stream(0, "ties", number).random(len(flips)), groups))
    ranks = np.empty(len(flips))
    ranks[order] = row_numbers(sizes)
    times = trial.times.copy()
    times[flips] -= ranks / sizes[groups] * tick / 2
    reading.note(
        "Flips at one instant were put in a random order, within half the clock's smallest step before it.", loud=True
    )
    return Changes.sorted(trial.first_state, times, trial.spins, trial.states, trial.duration)


def read_flips(
    source: PathLike | pd.DataFrame | np.ndarray,
    *,
    start: float | str | None = None,
    duration: float | None = None,
    ties: str | None = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    time_column: str | int | Sequence[str | int] | None = None,
    unit_column: str | int | None = None,
    state_column: str | int | None = None,
    trial_column: str | int | Sequence[str | int] | None = None,
    ignore_columns: str | int | Sequence[str | int] | None = None,
    variable: str | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Missing = None,
) -> Flips:
    """Read a table of changes (time, unit, new state) or of intervals at +1 (unit, onset, offset).

    A state is +-1, 0/1, or a word such as on, off, open or closed. An empty one starts a stretch in which the unit is
    unseen. Rows may come in any order. The result's `notes` say what was decided.

    Args:
        source: a table as for `read_recording`, an array of three columns, or saved flips.
        start: when the watching began: 0 by default, or `"first"` for each trial's first row. It becomes time 0.
        duration: of each trial; by default until its last row.
        ties: `"refuse"` two flips at one instant, which is the default, or `"spread"` them in a random order.
        time_unit: as in `read_recording`. Times with a unit become seconds, and others stay as they are.
        sample_rate: in Hz, if times count samples.
        time_column: its name or position; for intervals, those of the onset and the offset.
        unit_column: its name or position.
        state_column: its name or position.
        trial_column: its name or position, or several.
        ignore_columns: those that do not matter.
        variable: the sheet of a workbook, or the array of a file.
        header: whether a first row of numbers is a header.
        decimal: `"."` or `","`.
        encoding: as in `read_recording`.
        missing: one or more codes among the states that start a stretch in which the unit is unseen.

    Examples:
        >>> _ = (folder / "open.csv").write_text("unit,onset,offset\\na,0.5,1.5\\nb,1.0,3.0\\n")
        >>> flips = kp.read_flips(folder / "open.csv", duration=4.0)
        >>> flips.times.tolist(), flips.flipped.tolist()
        ([0.5, 1.0, 1.5, 3.0], [0, 1, 0, 1])
    """
    reading = Reading({name: value for name, value in locals().items() if name != "source"})
    found = open_source(source, reading, Flips)
    if isinstance(found, Flips):
        reading.refuse_unused()
        return found
    if isinstance(found, np.ndarray):
        if found.ndim != 2:
            raise InputError(f"An array of flips must have a row for each change or interval, but is {found.shape}.")
        found = table_of_frame(pd.DataFrame(found), reading)
    by_trial, has_trials = rows_of(found, reading)
    trials = []
    for number, rows in enumerate(by_trial):
        first, last = _clock(rows, reading)
        changes = (_from_intervals if rows.are_intervals else _from_changes)(rows, first, last, reading)
        trials.append(_untied(changes, number, first, reading))
    reading.refuse_unused()
    return Flips._of(trials, has_trials, by_trial[0].names, reading.notes)
