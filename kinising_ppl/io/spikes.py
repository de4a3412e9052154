"""Spike trains, and the one rule that bins them: a bin holds its left edge and not its right."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing, positive_number, real_tensor, require_memory, unique_names
from kinising_ppl.core.data.encoding import UNSEEN, count_seen
from kinising_ppl.core.data.layout import row_numbers, starts_of
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, spike_ticks
from kinising_ppl.io.options import Reading

_MANY_SHARED = 0.05
_SPIKES_AT_ONCE = 2**20


@dataclass
class SpikeTrains:
    """Spikes in any order.

    Attributes:
        names: of the units.
        units: for each spike, its position among the names.
        times: for each spike, in the source's own number type, whose precision decides what lies on an edge.
        ticks: units of `times` in a second.
        trials: for each spike, its trial, if the source says.
        n_trials: how many trials those are.
        tables: `(interval, 2)` starts and stops in seconds, which `trials=` can name.
        observed: for some units, the intervals outside which they were not recorded.
        invalid: intervals in which no unit was recorded.
    """

    names: tuple[str, ...]
    units: np.ndarray
    times: np.ndarray
    ticks: float
    trials: np.ndarray | None = None
    n_trials: int = 1
    tables: dict[str, np.ndarray] = field(default_factory=dict)
    observed: dict[int, np.ndarray] = field(default_factory=dict)
    invalid: np.ndarray | None = None


def number_labels(labels: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each label's position among the distinct ones, and those as names, in natural order: 2 comes before 10."""
    codes, distinct = pd.factorize(labels)
    if labels.dtype.kind in "biuf":
        order = np.argsort(distinct)
        whole = are_whole(distinct)
        names = [str(int(label) if whole else label) for label in distinct]
    else:
        names = [str(label) for label in distinct]
        keys = [[int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))] for name in names]
        order = np.array(sorted(range(len(names)), key=lambda i: (keys[i], names[i])), dtype=np.int64)
    return np.argsort(order).astype(np.int32)[codes], tuple(names[i] for i in order)


def join_trains(trains: Iterable[object]) -> tuple[np.ndarray, np.ndarray]:
    """For several arrays of spike times: each spike's array, and its time."""
    parts = [np.asarray(train) for train in trains]
    for position, part in enumerate(parts):
        if part.size and (part.dtype.kind not in "iuf" or part.size != max(part.shape, default=1)):
            raise InputError(
                f"Entry {position} must be a list of spike times, but is {part.dtype} of shape {part.shape}."
            )
    times = np.concatenate([part.ravel() for part in parts if part.size] or [np.zeros(0)])
    return np.repeat(np.arange(len(parts)), [part.size for part in parts]), times


def from_mapping(trains: Mapping[Any, Any], reading: Reading) -> SpikeTrains:
    """A dict from each unit's name to its spike times."""
    units, times = join_trains(trains.values())
    return SpikeTrains(unique_names(trains), units, times, spike_ticks(times, units, "", reading))


def _bins(times: np.ndarray, ticks: float, origin: float, width: float) -> np.ndarray:
    """The bin of each time. A time within its own rounding of an edge is on that edge."""
    precision = max(np.finfo(times.dtype).eps / 2 if times.dtype.kind == "f" else 0.0, 4 * np.finfo(float).eps)
    bins = np.empty(len(times), dtype=np.int64)
    for first in range(0, len(times), _SPIKES_AT_ONCE):
        seconds = times[first : first + _SPIKES_AT_ONCE].astype(np.float64) / ticks
        bins[first : first + len(seconds)] = np.floor((seconds - origin + np.abs(seconds) * precision) / width + 1e-9)
    return bins


def _intervals(given: object, spikes: SpikeTrains, reading: Reading) -> np.ndarray:
    if isinstance(given, str):
        if given not in spikes.tables:
            raise InputError(
                f"There is no interval table {given!r}. The tables are: {listing(spikes.tables) or 'none'}."
            )
        reading.note(f"Trials are the {len(spikes.tables[given])} rows of {given!r}.")
        given = spikes.tables[given]
    intervals = np.atleast_2d(real_tensor("trials", getattr(given, "values", given)).numpy())
    if intervals.shape[1:] != (2,) or not len(intervals) or (intervals[:, 1] <= intervals[:, 0]).any():
        raise InputError(f"trials must be pairs (start, stop) in seconds with start < stop, but got {intervals!r:.80}.")
    return intervals


def _blank(lengths: np.ndarray, n_units: int, width: float) -> np.ndarray:
    n_rows = float(np.sum(lengths, dtype=float))
    job = f"Binning {n_units} units into {n_rows:.3g} bins of {width:g} s"
    require_memory(n_rows * (2 * n_units + 32), job, "Check bin_width=, which is in seconds, and time_unit=.")
    return np.full((int(n_rows), n_units), -1, dtype=np.int8)


def _by_intervals(spikes: SpikeTrains, intervals: np.ndarray, width: float, reading: Reading) -> tuple[Any, ...]:
    _blank(np.diff(intervals) / width, 0, width)
    lengths = np.array([_bins(pair[1:], 1.0, pair[0], width)[0] for pair in intervals])
    if not lengths.all():
        raise InputError(f"Trial {lengths.argmin()} is shorter than one bin of {width:g} s. Lower bin_width=.")
    values = _blank(lengths, len(spikes.names), width)
    order = np.argsort(spikes.times)
    n_binned = 0
    edges = np.searchsorted(spikes.times[order] / spikes.ticks, intervals + [-width, width])
    for (first, last), origin, start, length in zip(edges, intervals[:, 0], starts_of(lengths), lengths, strict=False):
        bins = _bins(spikes.times[order[first:last]], spikes.ticks, origin, width)
        inside = (bins >= 0) & (bins < length)
        values[start + bins[inside], spikes.units[order[first:last][inside]]] = 1
        n_binned += int(inside.sum())
    reading.note(
        "Bins start at each trial's start; a partial last bin and spikes outside the trials are left out.",
        loud=not n_binned,
    )
    return values, lengths, intervals[:, 0], n_binned


def _by_extent(spikes: SpikeTrains, width: float, reading: Reading) -> tuple[Any, ...]:
    extremes = np.array([spikes.times.min(), spikes.times.max()], dtype=float) / spikes.ticks
    if np.abs(extremes).max() / width > 2**52:
        raise InputError(
            f"Times up to {np.abs(extremes).max():.3g} s cannot resolve bins of {width:g} s. Check time_unit=."
        )
    bins = _bins(spikes.times, spikes.ticks, 0.0, width)
    firsts = np.full(spikes.n_trials, bins.min())
    lasts = np.full(spikes.n_trials, bins.max())
    if spikes.trials is not None:
        own = pd.Series(bins).groupby(spikes.trials).agg(["min", "max"])
        in_order = own.sort_values("min").to_numpy()
        one_clock = len(own) == spikes.n_trials > 1 and (in_order[1:, 0] >= in_order[:-1, 1]).all()
        firsts, lasts = own.to_numpy().T if one_clock else (firsts, lasts)
        reading.note(
            "The trials follow one another on one clock." if one_clock else "Times count from each trial's start."
        )
    lengths = lasts - firsts + 1
    values = _blank(lengths, len(spikes.names), width)
    bins += (starts_of(lengths)[:-1] - firsts)[0 if spikes.trials is None else spikes.trials]
    values[bins, spikes.units] = 1
    reading.note(f"Bins run from the first spike's, at {firsts.min() * width:.12g} s, to the last spike's.")
    return values, lengths, firsts * width, len(bins)


def _mark_gaps(values: np.ndarray, times: np.ndarray, width: float, spikes: SpikeTrains, reading: Reading) -> None:
    slack = 1e-6 * width
    for unit, intervals in spikes.observed.items():
        starts, stops = intervals[np.argsort(intervals[:, 0])].T
        stops = np.maximum.accumulate(stops)
        opens = np.flatnonzero(starts > np.append(-np.inf, stops[:-1]) + slack)  # touching intervals are one
        reach = np.append(-np.inf, np.append(stops[opens[1:] - 1], stops[-1:]))
        values[reach[np.searchsorted(starts[opens], times + slack)] < times + width - slack, unit] = UNSEEN
    for start, stop in () if spikes.invalid is None else spikes.invalid:
        values[(times + width > start + slack) & (times < stop - slack)] = UNSEEN
    if n_gaps := values.size - count_seen(values):
        reading.note(f"{n_gaps:,} entries are gaps, because their unit was not observed for the whole bin.")


def bin_spikes(spikes: SpikeTrains, reading: Reading) -> Recording:
    """+1 where a unit fired at least once in a bin, in time linear in the number of spikes."""
    if not len(spikes.times):
        raise InputError("There are no spikes in this data.")
    if not np.isfinite([spikes.times.min(), spikes.times.max()]).all():
        raise InputError(
            f"Spike {np.flatnonzero(~np.isfinite(spikes.times))[0]} has no finite time. Remove such spikes."
        )
    if reading.get("bin_width") is None:
        raise InputError(
            f"This data holds spike times of {len(spikes.names)} units. Pass bin_width= in seconds, such as 0.02."
        )
    width = positive_number("bin_width", reading.get("bin_width"))
    given = reading.get("trials")
    if given is not None and spikes.trials is not None:
        raise InputError("The data has trials of its own, so leave trials= out, or pass trial_column=False.")
    if given is None and spikes.tables:
        reading.note(f"Read as one continuous recording; trials= can name {listing(map(repr, spikes.tables))}.")
    values, lengths, origins, n_binned = (
        _by_extent(spikes, width, reading)
        if given is None
        else _by_intervals(spikes, _intervals(given, spikes, reading), width, reading)
    )
    n_shared = n_binned - np.count_nonzero(values > 0)
    note_shared(n_binned, n_shared, reading)
    times = np.repeat(origins, lengths) + width * row_numbers(lengths)
    _mark_gaps(values, times, width, spikes, reading)
    shape = () if given is None and spikes.trials is None else None
    return Recording(
        Trials(values=values, starts=starts_of(lengths), shape=shape, names=spikes.names), times=times, bin_width=width
    )


def note_shared(n_spikes: int, n_shared: int, reading: Reading) -> None:
    """Say how many spikes were lost by making counts binary."""
    many = bool(n_shared > _MANY_SHARED * n_spikes)
    share = f"{n_shared:,} ({n_shared / max(n_spikes, 1):.1%})"
    text = f"Of {n_spikes:,} spikes binned, {share} shared a bin with an earlier spike of their unit."
    reading.note(text + " Narrower bins would lose fewer." * many, loud=many)
