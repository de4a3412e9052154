"""Arrays of spins or counts in bins."""

import re

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole
from kinising_ppl.io.coding import advice_on, is_coded, recoded
from kinising_ppl.io.missing import ask_about_codes
from kinising_ppl.io.options import Reading
from kinising_ppl.io.spikes import note_shared

PLAINLY_LONGER = 5  # an axis this many times as long as the other is time
_LARGEST_COUNT = 255  # more spikes in one bin are less likely than a column of times in no order
_SYNONYMS = {"spin": "unit", "neuron": "unit", "cell": "unit", "bin": "time", "step": "time", "repeat": "trial"}


def axis_names(given: object) -> list[str]:
    """The words of `axes=`, in one spelling."""
    words = re.findall(r"\w+", given if isinstance(given, str) else repr(np.atleast_1d(given).tolist()))  # type: ignore[call-overload]
    singular = [word.lower().removesuffix("s") for word in words]
    return [_SYNONYMS.get(word, word) for word in singular]


def axis_order(given: object, expected: tuple[str, ...], shape: tuple[int, ...], reading: Reading) -> list[int]:
    """The position of each expected axis."""
    names = axis_names(given)
    if sorted(names) != sorted(expected):
        raise InputError(
            f"axes must name the axes of shape {shape} with {listing(expected)}, in their order, but got {given!r}."
        )
    reading.note(f"The axes are {listing(f'{name} ({size})' for name, size in zip(names, shape, strict=True))}.")
    return [names.index(name) for name in expected]


def spins_or_counts(array: np.ndarray, reading: Reading) -> np.ndarray:
    """The array itself if it holds spins or counts, or what an option makes of it."""
    if is_coded(reading):
        return recoded(array, reading)
    ask_about_codes(array, reading)
    largest = np.fmax.reduce(array, axis=None)
    if not (largest > 1 and np.fmin.reduce(array, axis=None) >= 0 and are_whole(counts := np.nan_to_num(array))):
        if largest > 1 or not are_whole(np.nan_to_num(array[:1000]).ravel()):
            raise InputError(f"These values are neither spins nor counts. {advice_on(array)}")
        return array
    if largest > _LARGEST_COUNT and reading.layout() != "spins":
        raise InputError(
            f"Values up to {largest:.12g} are too large to be taken for counts in a bin. If they are, pass "
            "layout='spins'. For one unit's spike times in each column or row, pass layout='columns' or layout='rows'."
        )
    reading.note("The data holds counts. As a spin, a count above zero is +1.")
    note_shared(int(counts.sum()), int(counts.sum() - np.count_nonzero(counts)), reading)
    return array


def binned_spins(array: np.ndarray, reading: Reading) -> np.ndarray:
    """The array as `(time, unit)` or `(trial, time, unit)`."""
    axes = reading.get("axes")
    shape = array.shape
    if array.ndim > 3:
        raise InputError(f"Binned spins have two or three axes, but this array has shape {shape}.")
    if axes is None:
        if array.ndim == 3 or (min(shape) > 1 and max(shape) < PLAINLY_LONGER * min(shape)):
            options = "'trial,time,unit' or 'trial,unit,time'" if array.ndim == 3 else "'time,unit' or 'unit,time'"
            raise InputError(f"The shape {shape} does not show which axis is which. Pass axes=, such as {options}.")
        axes = "time,unit" if shape[0] >= shape[1] else "unit,time"
        reading.note(
            "The longer axis was taken as time, and the other as units. For one unit's trials, pass axes='trial,time'."
        )
    if array.ndim == 2 and sorted(axis_names(axes)) == ["time", "trial"]:
        return spins_or_counts(array.transpose(axis_order(axes, ("trial", "time"), shape, reading))[..., None], reading)
    order = axis_order(axes, ("trial", "time", "unit")[-array.ndim :], shape, reading)
    return spins_or_counts(array.transpose(order), reading)
