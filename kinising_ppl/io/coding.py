"""Amplitudes and codes as spins: the options `threshold=` and `coding=`."""

from collections.abc import Mapping

import numpy as np

from kinising_ppl.core.checks import listing, real_number
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole
from kinising_ppl.io.options import Reading

_STATES = {
    "1": 1.0,
    "+1": 1.0,
    "0": 0.0,
    "-1": 0.0,
    "true": 1.0,
    "false": 0.0,
    "gap": np.nan,
    "none": np.nan,
    "nan": np.nan,
}
_MOST_CODES = 10


def is_coded(reading: Reading) -> bool:
    """Whether an option says how the values become spins."""
    return reading.options.get("threshold") is not None or reading.options.get("coding") is not None


def _states_of_codes(coding: Mapping[float, int | None] | str) -> dict[float, float]:
    try:
        pairs = [pair.split("=") for pair in coding.split(",")] if isinstance(coding, str) else list(coding.items())
        return {float(code): _STATES[str(state).strip().lower().removesuffix(".0")] for code, state in pairs}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"coding must give each code a state, as '2=1,0=0,9=gap' or {{2: 1, 0: 0, 9: None}} do, but got {coding!r}."
        ) from None


def recoded(values: np.ndarray, reading: Reading) -> np.ndarray:
    """1, 0, and NaN for a gap."""
    threshold, coding = reading.get("threshold"), reading.get("coding")
    if threshold is not None and coding is not None:
        raise InputError("Give threshold= or coding=, and not both.")
    if threshold is not None:
        is_up = values > real_number("threshold", threshold)
        reading.note(f"Values above {threshold:g} are +1, which {np.count_nonzero(is_up):,} of {values.size:,} are.")
        return np.where(np.isnan(values), np.float32("nan"), is_up)
    states = _states_of_codes(coding)
    spins = np.full(values.shape, np.nan, dtype=np.float32)
    for code, state in states.items():
        spins[values == code] = state
    if len(strangers := np.unique(values[~np.isin(values, list(states)) & ~np.isnan(values)])):
        raise InputError(f"The data also holds {listing(f'{code:g}' for code in strangers)}. Add those to coding=.")
    reading.note("The codes became spins as coding= says.")
    return spins


def advice_on(values: np.ndarray) -> str:
    """What to pass if these values, which are neither spins nor counts, lie in bins."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) > _MOST_CODES or not (are_whole(distinct) or values.size > _MOST_CODES * len(distinct)):
        level = 0 if (values == 0).mean() > 0.3 else np.nanmedian(values)
        return f"If they are amplitudes in bins, pass the level above which they are +1, as in threshold={level:.3g}."
    example = ",".join(f"{code:g}={int(code == distinct[-1])}" for code in distinct)
    return (
        f"They are the codes {listing((f'{code:g}' for code in distinct), _MOST_CODES)}. "
        f"Say whether each is 1, 0 or a gap, as in coding='{example}'."
    )
