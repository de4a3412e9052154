"""Codes that stand for a missing value: the option `missing=`, and the question that a likely code gets."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading

Missing = float | str | Sequence[float | str] | None
_FAR = 20.0  # times the range of all other values


def codes_of(reading: Reading) -> tuple[list[str], np.ndarray]:
    """Those of `missing=` as text, and as numbers. Commas separate several."""
    given = reading.get("missing")
    parts = given.split(",") if isinstance(given, str) else np.ravel(np.array([] if given is None else given, object))
    texts = [str(part).strip().casefold() for part in parts]
    return texts, pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").dropna().to_numpy(float)


def with_gaps(values: np.ndarray, reading: Reading) -> np.ndarray:
    """NaN in place of each code, and of each masked entry."""
    is_a_gap = np.ma.getmask(values)
    if len(numbers := codes_of(reading)[1]):
        is_a_gap = is_a_gap | np.isin(values, numbers)
    return np.where(is_a_gap, np.nan, np.asarray(values)) if np.any(is_a_gap) else np.asarray(values)


def ask_about_codes(values: np.ndarray, reading: Reading) -> None:
    """A whole number far from all other values is likely a code, if it comes more than once or is all nines."""
    if reading.get("missing") is not None or not values.size:
        return
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        if not (np.isfinite(extreme) and abs(extreme) >= 9 and extreme == round(extreme)):
            continue
        is_it = values == extreme
        others = values[~is_it & np.isfinite(values)].astype(float)
        is_like_a_code = is_it.sum() > 1 or set(f"{abs(extreme):.0f}") == {"9"}
        if is_like_a_code and len(others) and 0 < _FAR * np.ptp(others) < np.abs(others - extreme).min():
            raise InputError(
                f"The value {extreme:.0f} lies far outside all others. If it marks a missing value, pass "
                f"missing={extreme:.0f}. If it is real, pass missing='none'."
            )
