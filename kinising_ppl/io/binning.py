"""The one rule that bins spikes: a bin holds its left edge and not its right."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import listing, positive_number, real_number, real_tensor, require_memory
from kinising_ppl.core.data.encoding import UNSEEN, count_seen, is_seen
from kinising_ppl.core.data.layout import ranges, row_numbers, starts_of
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import in_seconds
from kinising_ppl.io.options import Reading
from kinising_ppl.io.spikes import SpikeTrains, note_shared

_SPIKES_AT_ONCE = 2**20
_SHORTENING = 1.001e-6  # in seconds: pynapple ends an interval a microsecond early if the next one touches it


class _Placed(NamedTuple):
    """The trials, and where the spikes fall in them. A spike in two overlapping trials comes twice."""

    lengths: np.ndarray
    origins: np.ndarray  # the time at which each trial's first bin starts
    spikes: np.ndarray | slice  # which of the source's
    rows: np.ndarray  # for each of those


def _slack(width: float) -> float:
    """An interval that misses the edge of a bin by this much still reaches it."""
    return max(1e-6 * width, _SHORTENING if width > 20 * _SHORTENING else 0.0)


def _bins(times: np.ndarray, ticks: float, origins: float | np.ndarray, width: float) -> np.ndarray:
    """The bin of each time. A time within its own rounding of an edge is on that edge."""
    precision = max(np.finfo(times.dtype).eps / 2 if times.dtype.kind == "f" else 0.0, 4 * np.finfo(float).eps)
    origins = np.broadcast_to(origins, times.shape)
    bins = np.empty(len(times), dtype=np.int64)
    for first in range(0, len(times), _SPIKES_AT_ONCE):
        part = slice(first, first + _SPIKES_AT_ONCE)
        seconds = times[part].astype(np.float64) / ticks
        bins[part] = np.floor((seconds - origins[part] + np.abs(seconds) * precision) / width + 1e-9)
    return bins


def _require_room(n_rows: float, n_units: int, width: float) -> None:
    job = f"Binning {n_units} units into {n_rows:.3g} bins of {width:g} s"
    require_memory(n_rows * (2 * n_units + 32), job, "Check bin_width=, which is in seconds, and time_unit=.")


def _intervals(given: object, spikes: SpikeTrains, reading: Reading) -> np.ndarray:
    if isinstance(given, str):
        if given not in spikes.tables:
            raise InputError(
                f"There is no interval table {given!r}. The tables are: {listing(spikes.tables) or 'none'}."
            )
        is_open = np.isnan(spikes.tables[given]).any(1)
        if is_open.any():
            reading.note(
                f"Left out row {listing(np.flatnonzero(is_open))} of {given!r}, which lacks an end.", loud=True
            )
        reading.note(f"Trials are the {np.count_nonzero(~is_open)} rows of {given!r}.")
        given = spikes.tables[given][~is_open]
    if hasattr(given, "durations"):  # Neo's epochs
        starts = in_seconds(given)
        given = np.column_stack([starts, starts + in_seconds(given.durations)])
    elif isinstance(given, list | tuple):
        given = [
            [in_seconds(end) for end in pair] if isinstance(pair, list | tuple) else in_seconds(pair) for pair in given
        ]
    return np.atleast_2d(real_tensor("trials", in_seconds(getattr(given, "values", given))).numpy())


def _by_intervals(spikes: SpikeTrains, intervals: np.ndarray, width: float, reading: Reading) -> _Placed:
    if intervals.shape[1:] != (2,) or not len(intervals) or not (intervals[:, 0] < intervals[:, 1]).all():
        raise InputError(f"trials must be pairs (start, stop) in seconds with start < stop, but got {intervals!r:.80}.")
    origins, stops = intervals.T
    _require_room((stops - origins).sum() / width, len(spikes.names), width)
    lengths = _bins(stops + _slack(width), 1.0, origins, width)
    if not lengths.all():
        raise InputError(f"Trial {lengths.argmin()} is shorter than one bin of {width:g} s. Lower bin_width=.")
    if spikes.trials is None:
        order = np.argsort(spikes.times, kind="stable")
        firsts, lasts = np.searchsorted(spikes.times[order] / spikes.ticks, intervals + [-width, width]).T
        require_memory(
            64.0 * (lasts - firsts).sum(), "Placing the spikes in the trials", "Pass trials that overlap less."
        )
        chosen = order[ranges(firsts, lasts - firsts)]
        trials = np.repeat(np.arange(len(intervals)), lasts - firsts)
    else:
        chosen = np.arange(len(spikes.times))
        trials = spikes.trials
    bins = _bins(spikes.times[chosen], spikes.ticks, origins[trials], width)
    inside = (bins >= 0) & (bins < lengths[trials])
    reading.note(
        "Bins start at each trial's start; a partial last bin and spikes outside the trials are left out.",
        loud=not inside.any(),
    )
    return _Placed(lengths, origins, chosen[inside], (starts_of(lengths)[trials] + bins)[inside])


def _by_extent(spikes: SpikeTrains, width: float, reading: Reading) -> _Placed:
    farthest = max(abs(float(spikes.times.min())), abs(float(spikes.times.max()))) / spikes.ticks
    if farthest / width > 2**52:
        raise InputError(f"Times up to {farthest:.3g} s cannot resolve bins of {width:g} s. Check time_unit=.")
    bins = _bins(spikes.times, spikes.ticks, 0.0, width)
    firsts = np.full(spikes.n_trials, bins.min())
    lasts = np.full(spikes.n_trials, bins.max())
    if spikes.trials is not None:
        own = pd.Series(bins).groupby(spikes.trials).agg(["min", "max"])
        in_order = own.sort_values("min").to_numpy()
        if spikes.trials_end_apart:
            lasts = own["max"].reindex(range(spikes.n_trials), fill_value=bins.min()).to_numpy()
            reading.note("Each trial ends with its own last spike.")
        elif len(own) == spikes.n_trials > 1 and (in_order[1:, 0] >= in_order[:-1, 1]).all():
            firsts, lasts = own.to_numpy().T
            reading.note("The trials follow one another on one clock.")
        else:
            reading.note("Times count from each trial's start.")
    if spikes.extent is None:
        reading.note(f"Bins run from the first spike's, at {firsts.min() * width:.12g} s, to the last spike's.")
    else:
        _require_room((spikes.extent[1] - spikes.extent[0]) / width, len(spikes.names), width)
        first, stop = _bins(np.array(spikes.extent), 1.0, 0.0, width)
        firsts = np.minimum(firsts, first)
        lasts = np.maximum(lasts, stop - 1)
        reading.note(f"Bins cover the {spikes.extent[1] - spikes.extent[0]:g} s that the file says were recorded.")
    lengths = lasts - firsts + 1
    _require_room(lengths.sum(dtype=float), len(spikes.names), width)
    bins += (starts_of(lengths)[:-1] - firsts)[0 if spikes.trials is None else spikes.trials]
    return _Placed(lengths, firsts * width, slice(None), bins)


def _with_both_ends(intervals: np.ndarray, reading: Reading) -> np.ndarray:
    """An interval with an end missing is taken to run on without limit."""
    if np.isnan(intervals).any():
        reading.note(
            "An interval lacks its start or its stop, and was taken to run to that end of the recording.", loud=True
        )
    return np.where(np.isnan(intervals), [-np.inf, np.inf], intervals)


def _touched(intervals: np.ndarray, times: np.ndarray, width: float) -> np.ndarray:
    """For each bin, whether any of the intervals overlaps it."""
    slack = _slack(width)
    real = intervals[(intervals[:, 1] > intervals[:, 0] + slack) | (intervals[:, 1] == intervals[:, 0])]
    starts, stops = real[np.argsort(real[:, 0])].T
    reach = np.append(-np.inf, np.maximum.accumulate(stops))  # of the intervals that start before a bin ends
    return reach[np.searchsorted(starts, times + width - slack)] > times + slack


def _between(intervals: np.ndarray) -> np.ndarray:
    """The time that none of the intervals covers."""
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    gaps = np.column_stack([np.append(-np.inf, np.maximum.accumulate(stops)), np.append(starts, np.inf)])
    return gaps[gaps[:, 0] < gaps[:, 1]]


def _mark_gaps(values: np.ndarray, times: np.ndarray, width: float, spikes: SpikeTrains, reading: Reading) -> None:
    units_alike: dict[bytes, list[int]] = {}
    for unit, intervals in spikes.observed.items():
        units_alike.setdefault(intervals.tobytes(), []).append(unit)
    for units in units_alike.values():
        unobserved = _between(_with_both_ends(spikes.observed[units[0]], reading))
        values[np.ix_(_touched(unobserved, times, width), np.array(units))] = UNSEEN
    if spikes.invalid is not None:
        values[_touched(_with_both_ends(spikes.invalid, reading), times, width)] = UNSEEN
    if spikes.span is not None:
        values[(times + width <= spikes.span[0] - _slack(width)) | (times > spikes.span[1] + _slack(width))] = UNSEEN
    if n_gaps := values.size - count_seen(values):
        reading.note(f"{n_gaps:,} entries are gaps, because their unit was not observed for the whole bin.")


def _window(spikes: SpikeTrains, width: float, reading: Reading) -> np.ndarray | None:
    """For each trial, the interval that `start=` and `stop=` give. An end that is not given is that of the spikes."""
    start, stop = reading.get("start"), reading.get("stop")
    if start is None and stop is None:
        return None
    if start is None:
        start = width * _bins(spikes.times.min(keepdims=True), spikes.ticks, 0.0, width)[0]
    start = real_number("start", in_seconds(start))
    if stop is None:
        stop = start + width * (_bins(spikes.times.max(keepdims=True), spikes.ticks, start, width)[0] + 1)
    stop = real_number("stop", in_seconds(stop))
    if reading.get("trials") is not None or not start < stop:
        raise InputError(
            f"start must lie before stop, and neither goes with trials=, but got {start:g} and {stop:g} s."
        )
    return np.tile([start, stop], (spikes.n_trials, 1))


def _placed(spikes: SpikeTrains, width: float, reading: Reading) -> _Placed:
    if (window := _window(spikes, width, reading)) is not None:
        return _by_intervals(spikes, window, width, reading)
    given = reading.get("trials")
    if given is not None and spikes.trials is not None:
        raise InputError("The data has trials of its own, so leave trials= out, or pass trial_column=False.")
    if given is not None:
        return _by_intervals(spikes, _intervals(given, spikes, reading), width, reading)
    if spikes.trial_bounds is not None:
        return _by_intervals(spikes, spikes.trial_bounds, width, reading)
    if spikes.tables:
        reading.note(f"Read as one continuous recording; trials= can name {listing(map(repr, spikes.tables))}.")
    return _by_extent(spikes, width, reading)


def bin_spikes(spikes: SpikeTrains, reading: Reading) -> Recording:
    """+1 where a unit fired at least once in a bin. The recording keeps the times of the spikes in its seen bins."""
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
    lengths, origins, chosen, rows = _placed(spikes, width, reading)
    units = spikes.units[chosen]
    values = np.full((lengths.sum(), len(spikes.names)), -1, dtype=np.int8)
    values[rows, units] = 1
    note_shared(len(rows), len(rows) - int(np.count_nonzero(values == 1)), reading)
    times = np.repeat(origins, lengths) + width * row_numbers(lengths)
    if spikes.trial_bounds is not None:  # start= and stop= may reach past them
        starts, stops = np.repeat(spikes.trial_bounds, lengths, axis=0).T
        values[(times < starts - _slack(width)) | (times + width > stops + 2 * _slack(width))] = UNSEEN
    _mark_gaps(values, times, width, spikes, reading)
    has_trials = reading.get("trials") is not None or spikes.trials is not None
    trials = Trials(values=values, starts=starts_of(lengths), shape=None if has_trials else (), names=spikes.names)
    seen = slice(None) if trials.is_complete else is_seen(values[rows, units])
    seconds = np.divide(spikes.times[chosen][seen], spikes.ticks, dtype=np.float64)
    return Recording(trials, times=times, bin_width=width)._with_spikes(seconds, units[seen], rows[seen])
