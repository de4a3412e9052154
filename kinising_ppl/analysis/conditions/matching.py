"""The data of each condition: cut from one recording by epochs, or given apart, with the units in one order."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from kinising_ppl.core.checks import Numbers, listing, real_tensor
from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.layout import row_numbers
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.splits import Pieces
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import FAMILIES, PARALLEL, family_of

Condition = Recording | TimedData
Epochs = Mapping[str, Numbers]  # by name, a start and a stop, or several such rows
_ROUNDING = 1e-6  # of a bin


def _kept(data: AnyData) -> Condition:
    if (family_of(data) or PARALLEL) == PARALLEL:
        return Recording(cast(SpinData, data))
    return cast(TimedData, as_data(data))


def _names_of(conditions: Mapping[str, object], argument: str) -> list[str]:
    names = list(map(str, conditions))
    if len(set(names)) < max(len(names), 2):
        raise InputError(f"{argument} must have two or more different names, but has {listing(names or ['none'])}.")
    return names


def _intervals(name: str, given: Numbers) -> np.ndarray:
    """`(interval, 2)`, in order."""
    intervals = np.atleast_2d(real_tensor(f"The epochs of {name!r}", np.asarray(given)).numpy())
    if intervals.ndim != 2 or intervals.shape[1] != 2 or not len(intervals):
        raise InputError(f"The epochs of {name!r} must be a start and a stop, or rows of those, but got {given!r:.60}.")
    for start, stop in intervals[intervals[:, 1] <= intervals[:, 0]]:
        raise InputError(f"An epoch of {name!r} starts at {start:g} and stops at {stop:g}. It must stop later.")
    return intervals[np.argsort(intervals[:, 0])]


def _refuse_overlaps(epochs: dict[str, np.ndarray]) -> None:
    rows = sorted((start, stop, name) for name, intervals in epochs.items() for start, stop in intervals)
    for (start, stop, name), (next_start, next_stop, next_name) in zip(rows, rows[1:], strict=False):
        if next_start < stop - 1e-9 * (stop - start):
            raise InputError(
                f"The epoch of {name!r} from {start:g} to {stop:g} overlaps that of {next_name!r} from {next_start:g} "
                f"to {next_stop:g}. The same data cannot count twice."
            )


def _bins_within(recording: Recording, intervals: np.ndarray) -> Recording | None:
    """Each run of two or more bins that lie wholly in one interval becomes a trial."""
    width = recording.bin_width or 1.0
    starts = recording.row_times + _ROUNDING * width
    interval = np.searchsorted(intervals[:, 0], starts, "right") - 1
    interval[starts + (1 - 2 * _ROUNDING) * width > intervals[interval, 1]] = -1
    within = row_numbers(np.diff(recording.starts))
    firsts = np.flatnonzero((within == 0) | (np.diff(interval, prepend=-2) != 0))
    lengths = np.diff(firsts, append=len(interval))
    is_kept = (interval[firsts] >= 0) & (lengths > 1)
    firsts = firsts[is_kept]
    trials = np.searchsorted(recording.starts, firsts, "right") - 1
    return recording._cut(Pieces(trials, within[firsts], lengths[is_kept])) if is_kept.any() else None


def _times_within(data: TimedData, intervals: np.ndarray) -> TimedData | None:
    pieces = [
        (trial, max(start, first), min(stop, last))
        for trial, (first, last) in enumerate(data.spans)
        for start, stop in intervals
        if max(start, first) < min(stop, last)
    ]
    return data.take(pieces) if pieces else None


def cut_into(data: AnyData, epochs: Epochs) -> dict[str, Condition]:
    """The part of the data within the epochs of each name. If each trial has its own clock, they apply to each."""
    if not isinstance(epochs, Mapping):
        raise InputError("epochs must be a dict of starts and stops by name. kp.read_epochs makes one from a table.")
    whole = _kept(data)
    named = zip(_names_of(epochs, "epochs"), epochs.values(), strict=True)
    checked = {name: _intervals(name, given) for name, given in named}
    _refuse_overlaps(checked)
    if isinstance(whole, Recording):
        first, last = whole.row_times.min(), whole.row_times.max() + (whole.bin_width or 1)
    else:
        first, last = whole.spans.min(), whole.spans.max()
    parts = {}
    for name, intervals in checked.items():
        part = _bins_within(whole, intervals) if isinstance(whole, Recording) else _times_within(whole, intervals)
        outside = intervals[(intervals[:, 1] <= first) | (intervals[:, 0] >= last)]
        if part is None or len(outside):
            start, stop = (outside if len(outside) else intervals)[0]
            raise InputError(
                f"The epoch of {name!r} from {start:g} to {stop:g} holds no step of the recording, which runs from "
                f"{first:g} to {last:g}. Give the epochs on the recording's clock, and in its unit of time."
            )
        parts[name] = part
    return parts


def _in_the_order_of(first: Condition, other: Condition, names: tuple[str, str]) -> Condition:
    ours, theirs = first.names, other.names
    sizes = [len(as_data(each).ever_seen) for each in (first, other)]
    if ours is None and theirs is None:
        if sizes[0] != sizes[1]:
            raise InputError(
                f"{names[0]!r} has {sizes[0]} units and {names[1]!r} has {sizes[1]}, and no names by which to match "
                "them. Keep the same units in both, in one order."
            )
        return other
    if ours is None or theirs is None:
        raise InputError(f"Units are matched by name, but those of {names[theirs is None]!r} have none. Name them.")
    alone = {names[0]: [name for name in ours if name not in theirs], names[1]: [n for n in theirs if n not in ours]}
    if any(alone.values()):
        lacking = "; ".join(f"only {name!r} has {listing(units)}" for name, units in alone.items() if units)
        verb = "select(units=...)" if isinstance(other, Recording) else "only(...)"
        raise InputError(
            f"The units do not match: {lacking}. Keep those that all conditions have, with {verb} (--units)."
        )
    if ours == theirs:
        return other
    return other.select(units=ours) if isinstance(other, Recording) else other.only(ours)


def _refuse_unlike(first: Condition, other: Condition, names: tuple[str, str]) -> None:
    """Refuse conditions whose couplings would mean different things."""
    if isinstance(first, Recording) and isinstance(other, Recording):
        widths = first.bin_width, other.bin_width
        if widths[0] and widths[1] and abs(widths[0] / widths[1] - 1) > _ROUNDING:
            raise InputError(
                f"A coupling depends on the bin width, which is {widths[0]:g} s in {names[0]!r} and {widths[1]:g} s in "
                f"{names[1]!r}. Read both with one bin_width=."
            )
    if len(unlike := np.flatnonzero(as_data(first).ever_seen != as_data(other).ever_seen)):
        units = listing(first.names[unit] if first.names else unit for unit in unlike)
        raise InputError(f"These units are seen in only one of {names[0]!r} and {names[1]!r}: {units}. Leave them out.")


def matched(conditions: Mapping[str, AnyData]) -> dict[str, Condition]:
    """The conditions, with their units in the order of the first one's."""
    if not isinstance(conditions, Mapping):
        raise InputError("Give a dict of recordings by the names of their conditions, or one recording and epochs=.")
    found = dict(zip(_names_of(conditions, "conditions"), map(_kept, conditions.values()), strict=True))
    families = {FAMILIES[family_of(data) or PARALLEL] for data in found.values()}
    if len(families) > 1:
        raise InputError(f"All conditions must be of one family, but they are {listing(sorted(families))}.")
    first, *others = found
    for name in others:
        found[name] = _in_the_order_of(found[first], found[name], (first, name))
        _refuse_unlike(found[first], found[name], (first, name))
    return found
