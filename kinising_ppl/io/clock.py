"""The unit of a column of times."""

import re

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
# in Hz and s: milliseconds taken for seconds look slower and longer than this
_SLOWEST_RATE = 0.1
_LONG_SPAN = 600.0


def words_of(name: str) -> list[str]:
    """The words of a column's name, in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def stated_ticks(name: str, reading: Reading) -> float | None:
    """Ticks in a second, if an option or the column's name states the unit."""
    unit = reading.get("time_unit")
    rate = reading.get("sample_rate")
    source = "as given"
    if unit is not None:
        unit = one_of("time_unit", UNIT_OF_WORD.get(unit, unit), [*TICKS_IN_A_SECOND, "samples"])
    elif rate is None:
        unit = next((UNIT_OF_WORD[word] for word in reversed(words_of(name)) if word in UNIT_OF_WORD), None)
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


def spike_ticks(times: np.ndarray, units: np.ndarray, name: str, reading: Reading) -> float:
    """Ticks in a second for spike times. Without a stated unit they are seconds, unless that is doubtful."""
    ticks = stated_ticks(name, reading)
    if ticks is not None or not len(times):
        return ticks or 1.0
    mend = "Pass time_unit= ('s', 'ms' or 'us'), or sample_rate= if they count samples."
    span = float(times.max()) - float(times.min())
    if are_whole(times):
        raise InputError(f"The spike times are whole numbers, up to {times.max():.12g}, in no stated unit. {mend}")
    if span > _LONG_SPAN and np.bincount(units).max() / span < _SLOWEST_RATE:
        raise InputError(
            f"The spike times span {span:.6g} in no stated unit; as seconds, no unit would reach 0.1 Hz. {mend}"
        )
    reading.note(f"Times state no unit and were taken as seconds; they span {span:.6g} s. time_unit= changes that.")
    return 1.0


def are_whole(values: np.ndarray) -> bool:
    """Whether every value is an integer."""
    return values.dtype.kind in "biu" or all(np.array_equal(part, np.floor(part)) for part in (values[:1000], values))
