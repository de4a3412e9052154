"""Things that were measured on a clock of their own, as inputs for a recording's bins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kinising_ppl.core.checks import Numbers, positive_number, real_number, real_tensor, require_memory, whole_number
from kinising_ppl.core.data import place
from kinising_ppl.core.data.layout import ranges
from kinising_ppl.core.errors import DataWarning, InputError, warn

Columns = dict[str, np.ndarray]
_MOST_LEVELS = 20  # a column of text with more names things, and is no condition
_LONG_GAP = 20  # typical intervals between samples


class Bins(NamedTuple):
    """The start of each row's bin, their width, and whether anything was seen in the row."""

    starts: np.ndarray
    width: float
    matters: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return self.starts + self.width / 2


@dataclass(frozen=True)
class Events:
    """Event times for `Recording.with_covariates`, each followed by a response whose shape is learnt.

    Args:
        times: in seconds, or a pynapple `Ts`.
        window: the start and the stop of the response, in seconds after the event.
        n_functions: tents that divide the window. Each becomes an input.

    Examples:
        >>> recording = kp.Recording(np.ones((9, 1)), bin_width=0.1)
        >>> recording.with_covariates(cue=kp.Events([0.2], (0.0, 0.3), 1)).inputs[:6, 0].tolist()
        [0.0, 0.0, 1.0, 1.0, 1.0, 0.0]
    """

    times: Numbers
    window: tuple[float, float] = (0.0, 1.0)
    n_functions: int = 6


@dataclass(frozen=True)
class Position:
    """A sampled position for `Recording.with_covariates`, on which a rate may depend in any smooth way.

    Args:
        signal: one or two coordinates, in any form that a sampled signal may have.
        n_functions: tents along each coordinate. Each product of them becomes an input.
        period: for an angle, such as `2 * pi`.
        limits: `(low, high)`, or such a pair for each coordinate. By default the tents span the signal's range. Either
            way, a fit puts new data on the tents that it learned with.

    Examples:
        >>> place = kp.Position(([0.0, 1.0], [0.0, 50.0]), n_functions=3)
        >>> kp.Recording(np.ones((10, 1)), bin_width=0.1).with_covariates(place=place).input_names
        ('place 0', 'place 1', 'place 2')
    """

    signal: object
    n_functions: int = 8
    period: float | None = None
    limits: Numbers | None = None


def _is_pynapple(value: object) -> bool:
    return type(value).__module__.startswith("pynapple")


def _seconds(name: str, times: Any) -> np.ndarray:
    """Times of pynapple, Neo and pandas state their unit. Plain numbers are seconds."""
    if _is_pynapple(times):
        times = times.times()
    elif hasattr(times, "rescale"):
        times = times.rescale("s").magnitude
    elif np.asarray(times).dtype.kind == "m":
        times = np.asarray(times) / np.timedelta64(1, "s")
    seconds = real_tensor(f"The times of {name}", times if np.ma.is_masked(times) else np.array(times)).numpy()
    if seconds.ndim != 1 or not len(seconds):
        raise InputError(f"{name} must be event times or a pair (times, values), but has shape {seconds.shape}.")
    return seconds


def _rows_within(starts: np.ndarray, stops: np.ndarray, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """Each row whose middle lies in an interval, and that interval. A row comes once for each that holds it."""
    order = np.argsort(bins.centres, kind="stable")
    firsts, ends = np.searchsorted(bins.centres[order], np.stack([starts, stops]))
    counts = np.maximum(ends - firsts, 0)
    require_memory(100.0 * counts.sum(), "Laying the intervals over the bins", "Use shorter ones.")
    return order[ranges(firsts, counts)], np.repeat(np.arange(len(starts)), counts)


def _event_columns(name: str, events: Events, bins: Bins) -> Columns:
    start, stop = (real_number("Each end of the window", end) for end in events.window)
    length = positive_number("The length of the window", stop - start)
    n = min(whole_number("n_functions", events.n_functions, 1), max(round(length / bins.width), 1))
    onsets = _seconds(name, events.times) + start
    rows, event = _rows_within(onsets, onsets + length, bins)
    if not len(rows):
        raise InputError(f"No event of {name} reaches a bin. Its times must be in seconds, on the recording's clock.")
    require_memory(24.0 * n * max(len(bins.starts), len(rows)), f"The inputs of {name}", "Use a shorter window.")
    responses = np.zeros((len(bins.starts), n))
    np.add.at(responses, rows, place.tents((bins.centres[rows] - onsets[event]) / length, n))
    return {name if n == 1 else f"{name} {start + length * k / (n - 1):+.3g} s": responses[:, k] for k in range(n)}


def _samples(name: str, signal: Any) -> tuple[np.ndarray, Columns]:
    """The times of a sampled signal, and each of its columns."""
    if _is_pynapple(signal):
        table = pd.DataFrame(np.asarray(signal.values), signal.times(), getattr(signal, "columns", None))
    elif isinstance(signal, pd.Series | pd.DataFrame):
        table = pd.DataFrame(signal)
        if "time" in table:
            table = table.set_index("time")
        elif isinstance(table.index, pd.RangeIndex):
            raise InputError(f"{name} has no times. Give it a column 'time' in seconds, or such an index.")
    elif isinstance(signal, tuple) and len(signal) == 2 and len(signal[0]) == len(signal[1]):
        values = np.ma.filled(signal[1].astype(float), np.nan) if np.ma.is_masked(signal[1]) else np.asarray(signal[1])
        table = pd.DataFrame(values, _seconds(name, signal[0]))
    else:
        raise InputError(f"{name} must be a pair (times, values) of equal lengths, a table with times, or a Tsd.")
    if not all(dtype.kind in "biuf" for dtype in table.dtypes):
        raise InputError(f"Every column of {name} must hold numbers.")
    table = table.sort_index(kind="stable")
    names = [name] if table.shape[1] == 1 else [f"{name} {column}" for column in table]
    return _seconds(name, table.index), dict(zip(names, table.to_numpy(np.float64).T, strict=True))


def _resampled(name: str, times: np.ndarray, values: np.ndarray, bins: Bins, period: float | None = None) -> np.ndarray:
    """The mean of the samples in each bin, or a line between the nearest ones. A sample of NaN is a missing one."""
    is_known = np.isfinite(values)
    times = times[is_known]
    values = values[is_known] if period is None else np.unwrap(values[is_known], period=period)
    if len(times) < 2:
        raise InputError(f"{name} needs two samples or more.")
    interval = max(float(np.median(np.diff(times))), bins.width)
    needed = bins.centres[bins.matters]
    if needed.min() < times[0] - 1.5 * interval or needed.max() > times[-1] + 1.5 * interval:
        raise InputError(
            f"{name} covers {times[0]:g} to {times[-1]:g} s, but the recording runs from {needed.min():g} to "
            f"{needed.max():g} s. Check its clock, or keep the covered part with select(steps=...)."
        )
    spans = np.diff(times)[(np.searchsorted(times, needed) - 1).clip(0, len(times) - 2)]
    if spans.max() > _LONG_GAP * interval:
        warn(f"{name} has no sample for up to {spans.max():.3g} s, and was interpolated there.", DataWarning)
    if interval > bins.width:
        return np.interp(bins.centres, times, values)
    firsts, ends = np.searchsorted(times, np.stack([bins.starts, bins.starts + bins.width]) - 1e-6 * bins.width)
    totals = np.append(0, np.cumsum(values - values[0]))
    means = values[0] + (totals[ends] - totals[firsts]) / np.maximum(ends - firsts, 1)
    return np.where(ends > firsts, means, np.interp(bins.centres, times, values))


def _limits(name: str, position: Position, coordinates: Columns) -> list[list[float]]:
    if position.period is not None:
        if position.limits is not None:
            raise InputError(f"Give {name} a period or limits, and not both.")
        return [[0.0, positive_number("period", position.period)] for _ in coordinates]
    if position.limits is None:
        return [
            [float(pick(values[np.isfinite(values)])) for pick in (np.min, np.max)] for values in coordinates.values()
        ]
    limits = np.atleast_2d(real_tensor("limits", position.limits).numpy())
    if limits.shape not in ((1, 2), (len(coordinates), 2)) or (limits[:, 0] >= limits[:, 1]).any():
        raise InputError(f"The limits of {name} must be (low, high), or such a pair for each of its coordinates.")
    return np.broadcast_to(limits, (len(coordinates), 2)).tolist()


def position_columns(name: str, position: Position, bins: Bins) -> tuple[Columns, place.PlaceBasis]:
    """The inputs that stand for a position, and their basis."""
    n = whole_number("n_functions", position.n_functions, 2)
    period = None if position.period is None else positive_number("period", position.period)
    times, coordinates = _samples(name, position.signal)
    if len(coordinates) > 2:
        raise InputError(f"A position has one or two coordinates, but {name} has {len(coordinates)}.")
    require_memory(24.0 * len(bins.starts) * n ** len(coordinates), f"The inputs of {name}", "Lower n_functions.")
    places = np.column_stack([_resampled(label, times, values, bins, period) for label, values in coordinates.items()])
    basis = place.PlaceBasis(limits=_limits(name, position, coordinates), n_functions=n, wraps=period is not None)
    low, high = np.transpose(basis["limits"])
    if position.limits is not None and (n_beyond := ((places < low) | (places > high)).any(1)[bins.matters].sum()):
        warn(f"In {n_beyond:,} bins, {name} lies beyond its limits, and counts as on them.", DataWarning)
    return dict(zip(place.input_names(name, basis), place.expanded(places, basis).T, strict=True)), basis


def _interval_columns(name: str, table: pd.DataFrame, bins: Bins) -> Columns:
    """Each column holds its value from `start_time` to `stop_time`, and is zero outside. Text gets an input a level."""
    table = table.copy()
    starts = _seconds(name, table.pop("start_time"))
    stops = _seconds(name, table.pop("stop_time"))
    rows, interval = _rows_within(starts, stops, bins)
    if not len(rows):
        raise InputError(f"No interval of {name} holds a bin. Its times must be in seconds, on the recording's clock.")
    n_rows = len(bins.starts)
    columns: Columns = {name: np.bincount(rows, minlength=n_rows).astype(np.float64)}
    if columns[name].max() > 1:
        warn(f"Some intervals of {name} overlap. Their values were added there.", DataWarning)
    for label, column in table.items():
        if column.isna().any() or (column.dtype.kind not in "biuf" and column.nunique() > _MOST_LEVELS):
            raise InputError(f"The column {label!r} of {name} has gaps, or too many levels. Fill it in, or drop it.")
        levels = column.to_frame("") if column.dtype.kind in "biuf" else pd.get_dummies(column)
        for level, values in levels.items():
            columns[f"{name} {label} {level}".strip()] = np.bincount(
                rows, values.to_numpy(np.float64)[interval], n_rows
            )
    return columns


def columns_of(name: str, covariate: Any, bins: Bins) -> Columns:
    """The inputs that stand for any other covariate, by name."""
    if isinstance(covariate, str) or hasattr(covariate, "__fspath__"):
        raise InputError(f"{name} is a path. Pass kp.read_covariates(path).")
    if type(covariate).__name__ == "IntervalSet":
        covariate = covariate.as_dataframe().rename(columns={"start": "start_time", "end": "stop_time"})
    if isinstance(covariate, pd.DataFrame) and {"start_time", "stop_time"} <= set(covariate):
        return _interval_columns(name, covariate, bins)
    is_pair = isinstance(covariate, tuple) and len(covariate) == 2 and np.ndim(covariate[0]) == 1
    is_series = isinstance(covariate, pd.Series) and covariate.index.dtype.kind in "fm"
    if is_pair or is_series or isinstance(covariate, pd.DataFrame) or type(covariate).__name__ in ("Tsd", "TsdFrame"):
        times, columns = _samples(name, covariate)
        return {label: _resampled(label, times, values, bins) for label, values in columns.items()}
    return _event_columns(name, covariate if isinstance(covariate, Events) else Events(covariate), bins)
