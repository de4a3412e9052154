"""Checks on arguments. Each failure is an `InputError` that says what was expected and what came."""

import difflib
import importlib
import math
import operator
import os
from collections import Counter
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import SupportsFloat, SupportsIndex, cast

import numpy as np
import torch
from numpy.typing import ArrayLike

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import to_numpy

DEFAULT_MEMORY_LIMIT_GB = 4.0

Numbers = ArrayLike | torch.Tensor  # a tensor, an array, a number or nested lists of numbers


def whole_number(name: str, value: object, minimum: int = 0) -> int:
    """`value` as an int of at least `minimum`."""
    try:
        number = None if isinstance(value, bool) else operator.index(cast(SupportsIndex, value))
    except TypeError:
        number = None
    if number is None or number < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, but got {value!r}.")
    return number


def _range_in_words(low: float, high: float) -> str:
    if math.isfinite(high):
        return f" between {low:g} and {high:g}"
    return f" of at least {low:g}" if math.isfinite(low) else ""


def real_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float in [low, high]."""
    try:
        number = float(cast(SupportsFloat, value))
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not (math.isfinite(number) and low <= number <= high):
        raise InputError(f"{name} must be a finite number{_range_in_words(low, high)}, but got {value!r}.")
    return number


def positive_number(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    number = real_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above zero, but got {value!r}.")
    return number


def real_tensor(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> torch.Tensor:
    """`value` as a float64 tensor with finite entries in [low, high]. A tensor keeps its gradient."""
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries, but needs a value in each. Fill those, as with its median.")
    if not isinstance(value, torch.Tensor):
        try:
            array = np.array(value, order="C")
            value = torch.from_numpy(array if array.dtype.kind == "c" else array.astype(np.float64, copy=False))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a rectangular array of numbers, but got {value!r:.80}.") from error
    elif value.is_inference() and not torch.is_inference_mode_enabled():
        value = value.clone()  # autograd cannot keep a tensor that was made under inference_mode
    if value.is_complex():
        raise InputError(f"{name} must be real, but got complex numbers.")
    tensor = value.to(device="cpu", dtype=torch.float64)
    numbers = to_numpy(tensor)
    if numbers.size:
        smallest = numbers.min()
        largest = numbers.max()
        if not (math.isfinite(smallest) and math.isfinite(largest) and low <= smallest and largest <= high):
            first = numbers[~(np.isfinite(numbers) & (numbers >= low) & (numbers <= high))].flat[0]
            raise InputError(f"{name} must hold finite numbers{_range_in_words(low, high)}, but got {first:g}.")
    return tensor


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """`value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")
    return value


def check_options(owner: str, given: Iterable[str], known: Collection[str], hint: str = "") -> None:
    """Refuse an option that is not known, naming the one that it resembles."""
    for name in given:
        if name not in known:
            similar = difflib.get_close_matches(name, known, n=1)
            mend = f"Did you mean {similar[0]}?" if similar else hint or f"It takes {listing(known, 20)}."
            raise InputError(f"{owner} has no option {name}. {mend}")


def unique_names(names: Iterable[object]) -> tuple[str, ...]:
    """`names` as distinct strings."""
    if isinstance(names, str):
        raise InputError(f"names must be a list with one name for each spin, but got the single string {names!r}.")
    strings = tuple(str(name) for name in names)
    repeated = [name for name, count in Counter(strings).items() if count > 1]
    if repeated:
        raise InputError(f"Names must be distinct, but {listing(repeated)} came more than once. Rename the repeats.")
    return strings


def listing(items: Iterable[object], most: int = 8) -> str:
    """A short comma-separated list for a message."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def memory_limit() -> float:
    """The largest allocation allowed, in bytes: `KINISING_MEMORY_GB`, or 4 GB."""
    return 1e9 * positive_number("KINISING_MEMORY_GB", os.environ.get("KINISING_MEMORY_GB", DEFAULT_MEMORY_LIMIT_GB))


def memory_refusal(n_bytes: float, job: str, advice: str) -> str | None:
    """Why a job would exceed the memory limit, or None."""
    if n_bytes <= memory_limit():
        return None
    return (
        f"{job} needs about {n_bytes / 1e9:.3g} GB, above the limit of {memory_limit() / 1e9:.3g} GB. "
        f"{advice} The environment variable KINISING_MEMORY_GB sets the limit."
    )


def require_memory(n_bytes: float, job: str, advice: str) -> None:
    """Refuse a job that would exceed the memory limit, before it allocates."""
    if reason := memory_refusal(n_bytes, job, advice):
        raise InputError(reason)


def optional_module(name: str, extra: str) -> ModuleType:
    """Import a dependency that an extra provides."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"This needs {name}, which is not installed. In the project's folder, run: pip install '.[{extra}]'"
        ) from error
