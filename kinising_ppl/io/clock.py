"""The unit of a column of times."""

import re
from typing import Any

import numpy as np

from kinising_ppl.core.checks import one_of, positive_number
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading

TICKS_IN_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
_SPELLINGS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec msecs millisecond milliseconds",
    "us": "us µs μs usec microsecond microseconds",
    "ns": "ns nanosecond nanoseconds",
    "min": "min minute minutes",
    "h": "h hour hours",
    "samples": "sample samples tick ticks",
}
UNIT_OF_WORD = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_ALSO_ORDINARY_WORDS = ("s", "h", "min", "us")
# Milliseconds taken for seconds make every unit look slower than this, in a recording that looks longer than this.
_SLOWEST_RATE = 0.1  # Hz
_LONG_SPAN = 600.0  # s


def words_of(name: str) -> list[str]:
    """The words of a column's name, in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def stated_unit(name: str) -> str | None:
    """The unit of time that a name states. "time (s)" states one, and "S" or "min_times" does not."""
    words = words_of(name)
    for position, word in reversed(list(enumerate(words))):
        ends_a_longer_name = 0 < position == len(words) - 1
        if word in UNIT_OF_WORD and (ends_a_longer_name or word not in _ALSO_ORDINARY_WORDS):
            return UNIT_OF_WORD[word]
    return None


def stated_ticks(name: str, reading: Reading) -> float | None:
    """Ticks in a second, if an option or the column's name states the unit."""
    unit = reading.get("time_unit")
    rate = reading.get("sample_rate")
    source = "as given"
    if unit is not None:
        unit = one_of("time_unit", UNIT_OF_WORD.get(unit, unit), [*TICKS_IN_A_SECOND, "samples"])
    elif rate is None:
        unit = stated_unit(name)
        source = f"from the name {name!r}"
    if rate is not None:
        if unit not in (None, "samples"):
            raise InputError(f"sample_rate= says that times count samples, but time_unit= says {unit!r}. Give one.")
        reading.note(f"Times count samples at {positive_number('sample_rate', rate):g} Hz, as given.")
        return float(rate)
    if unit == "samples":
        raise InputError(f"Times count samples ({source}), but the rate is unknown. Pass sample_rate= in Hz.")
    if unit is not None:
        reading.note(f"Times are in {unit}, {source}.")
    return None if unit is None else TICKS_IN_A_SECOND[unit]


def format_ticks(unit: str, source: str, reading: Reading) -> float:
    """Ticks in a second, where a format fixes the unit. An option overrides that, since files break their formats."""
    given = stated_ticks("", reading)
    if given is None:
        reading.note(f"Times are in {unit}, by {source}.")
    elif given != TICKS_IN_A_SECOND[unit]:
        reading.note(f"By {source}, they would be in {unit}.")
    return given or TICKS_IN_A_SECOND[unit]


def sample_rate_of(stated: str | None, file_name: str, reading: Reading) -> float:
    """The rate that `sample_rate=` gives, or else the one that a file of parameters states."""
    given = reading.get("sample_rate")
    if given is None and stated is None:
        raise InputError(
            f"Times count samples, and no {file_name} gives the rate as a number. Pass sample_rate= in Hz."
        )
    rate = positive_number("sample_rate", stated if given is None else given)
    if stated is not None and float(stated) != rate:
        reading.note(f"Times count samples at {rate:g} Hz, as given, though {file_name} says {stated}.", loud=True)
    else:
        reading.note(f"Times count samples at {rate:g} Hz, {f'from {file_name}' if given is None else 'as given'}.")
    return rate


def slowness(times: np.ndarray, units: np.ndarray, n_trials: int = 1) -> str | None:
    """Why these times are unlikely to be seconds, or None."""
    span = float(np.fmax.reduce(times)) - float(np.fmin.reduce(times)) if len(times) else 0.0
    span *= n_trials
    if span > _LONG_SPAN and np.bincount(units).max() / span < _SLOWEST_RATE:
        return f"as seconds, no unit reaches {_SLOWEST_RATE:g} Hz over {span:,.0f} s"
    return None


def spike_ticks(times: np.ndarray, units: np.ndarray, name: str, reading: Reading, n_trials: int = 1) -> float:
    """Ticks in a second for spike times. Without a stated unit they are seconds, unless that is doubtful."""
    ticks = stated_ticks(name, reading)
    if ticks is not None or not len(times):
        return ticks or 1.0
    mend = "Pass time_unit= ('s', 'ms' or 'us'), or sample_rate= if they count samples."
    if are_whole(times):
        raise InputError(f"The spike times are whole numbers, up to {times.max():.12g}, in no stated unit. {mend}")
    if doubt := slowness(times, units, n_trials):
        raise InputError(f"The spike times are in no stated unit, and {doubt}. {mend}")
    span = float(times.max()) - float(times.min())
    reading.note(f"Times state no unit and were taken as seconds; they span {span:.6g} s. time_unit= changes that.")
    return 1.0


def has_own_unit(value: object) -> bool:
    """Whether a value knows its unit, as those of quantities, pint, astropy, Brian and NumPy's durations do."""
    is_duration = getattr(getattr(value, "dtype", None), "kind", "") == "m"
    return is_duration or any(kind.__name__ == "Quantity" for kind in type(value).__mro__)


def in_seconds(value: Any) -> Any:
    """A value that knows its unit as plain seconds. Any other comes back as it is."""
    if not has_own_unit(value):
        return value
    try:
        if hasattr(value, "rescale"):
            return np.asarray(value.magnitude, dtype=float) * float(value.units.rescale("s").magnitude)
        if hasattr(value, "to"):
            seconds = value.to("s")
            return np.asarray(getattr(seconds, "magnitude", seconds))
    except (ValueError, TypeError) as error:
        raise InputError(f"Expected times, but got {value!r:.60}.") from error
    array = np.asarray(value)  # Brian keeps seconds
    return array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array


def are_whole(values: np.ndarray) -> bool:
    """Whether every value is an integer."""
    return values.dtype.kind in "biu" or all(np.array_equal(part, np.floor(part)) for part in (values[:1000], values))
