"""A matrix with the spike times of one unit in each column or row, padded to one length with NaN or zeros."""

from collections.abc import Sequence

import numpy as np

from kinising_ppl.core.checks import unique_names
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole, spike_ticks, stated_ticks
from kinising_ppl.io.coding import advice_on
from kinising_ppl.io.options import Reading
from kinising_ppl.io.spikes import SpikeTrains, join_trains

_MOST_DOUBLED = 0.02  # a sorter lists a spike twice now and then, but a column of labels or counts repeats far more


def without_padding(values: np.ndarray) -> np.ndarray:
    """The values up to the last that is neither NaN nor zero. If there is NaN, that alone is the padding."""
    is_nan = np.isnan(values)
    real = np.flatnonzero(~is_nan if is_nan.any() else values != 0)
    return values[: real[-1] + 1] if len(real) else values[:0]


def rises(times: np.ndarray) -> bool:
    """Whether these could be one unit's spike times, in order."""
    return bool(
        (times[1:] >= times[:-1]).all() and np.count_nonzero(times[1:] == times[:-1]) <= _MOST_DOUBLED * len(times)
    )


def looks_like_trains(lines: Sequence[np.ndarray] | np.ndarray) -> bool:
    """Whether every line rises until its padding, as counts, spins and the two columns of a list of spikes do not."""
    trains = []
    for line in lines:
        trains.append(without_padding(line))
        if not rises(trains[-1]):
            return False
    sizes = sorted(map(len, trains))
    whole = [are_whole(train) for train in trains if len(train)]
    if len(trains) < 2 or sizes[-1] < (3 if all(whole) else 2) or sizes[-2] == 0:
        return False
    if all(whole) and max(train.max() for train in trains if len(train)) <= 1:
        return False
    is_a_list = len(trains) == 2 and sizes[0] == sizes[1] and any(whole)  # of a few spikes, each from the next unit
    return not is_a_list


def are_amplitudes(lines: Sequence[np.ndarray] | np.ndarray) -> bool:
    """Whether most values before the padding are zero, as in deconvolved calcium and never in spike times."""
    values = np.concatenate([without_padding(line) for line in lines])
    return bool(np.count_nonzero(values == 0) > max(len(values) / 2, len(lines)))


def as_trains(
    lines: Sequence[np.ndarray] | np.ndarray, names: Sequence[str] | None, kind: str, source: str, reading: Reading
) -> SpikeTrains:
    """Each line, which is a "column" or a "row", as a unit. `source` is a name that may state the unit of time."""
    if are_amplitudes(lines):
        advice = advice_on(np.concatenate(lines))
        raise InputError(f"Most of these values are zero, so they are no spike times. Leave layout= out. {advice}")
    trains = [without_padding(line) for line in lines]
    units, times = join_trains(train[~np.isnan(train)] for train in trains)
    if len(times) and are_whole(times) and stated_ticks(source, reading) is None:
        raise InputError(
            f"The {kind}s rise to {times.max():.12g}, so they look like padded spike times and not like counts. They "
            "are whole numbers in no stated unit: pass time_unit= or sample_rate=. If they are counts, pass "
            "layout='spins'."
        )
    reading.note(
        f"Each {kind} holds the spike times of one unit, {len(trains)} in all. Padding at its end is left out."
    )
    labels = unique_names(names or range(len(trains)))
    return SpikeTrains(labels, units, times, spike_ticks(times, units, source, reading))


def orientation(by_column: bool, by_row: bool, reading: Reading) -> str | None:
    """Whether the units are in "column"s or "row"s, as `layout=` says or the values show; or None if neither."""
    layout = reading.layout()
    if layout is not None:
        return {"columns": "column", "rows": "row"}.get(layout)
    if by_column and by_row:
        raise InputError(
            "The values rise both down the columns and along the rows, so either could be a unit's spike times. "
            "Pass layout='columns' or layout='rows'."
        )
    if by_column or by_row:
        return "column" if by_column else "row"
    return None
