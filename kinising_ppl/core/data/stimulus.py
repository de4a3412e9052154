"""Inputs in continuous time, which keep their values from one switch to the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from kinising_ppl.core.checks import Numbers, real_tensor
from kinising_ppl.core.errors import InputError

TimesAndValues = tuple[Numbers, Numbers]
TimedInputs = TimesAndValues | Sequence[TimesAndValues]  # for all trials, or for each


class Stimulus(NamedTuple):
    """The inputs of one trial. `values[k]` holds from `times[k]` on, and the first time is the trial's start."""

    times: np.ndarray
    values: np.ndarray

    @classmethod
    def none(cls) -> Stimulus:
        """One piece, with no input."""
        return cls(np.zeros(1), np.zeros((1, 0)))

    def at(self, times: np.ndarray) -> np.ndarray:
        """`(time, input)`. A switch at a time counts."""
        return self.values[np.searchsorted(self.times[1:], times, side="right")]

    def pieces_until(self, times: np.ndarray) -> np.ndarray:
        """The piece that holds just before each time."""
        return np.searchsorted(self.times[1:], times)

    def between(self, start: float, stop: float) -> Stimulus:
        """The pieces of a stretch, on the same clock."""
        switches = (start < self.times) & (self.times < stop)
        times = np.append(start, self.times[switches])
        return Stimulus(times, self.at(times))

    def means_over_steps(self, times: np.ndarray) -> np.ndarray:
        """`(time, input)`: the mean since the time before, and at the first time the value there."""
        means = self.at(np.append(times[0], times[:-1]))
        steps = np.searchsorted(times, self.times[1:])
        inside = np.flatnonzero((steps < len(times)) & (steps > 0))
        steps = steps[inside]
        shares_left = (times[steps] - self.times[1:][inside]) / (times[steps] - times[steps - 1])
        np.add.at(means, steps, shares_left[:, None] * np.diff(self.values, axis=0)[inside])
        return means


def _checked(pair: object, start: float, stop: float) -> Stimulus:
    if not (isinstance(pair, tuple) and len(pair) == 2):
        raise InputError(
            "In continuous time, inputs must be a tuple (times, values), or a list with one for each trial. Each row "
            "of the values holds from its time until the next."
        )
    times, values = (
        real_tensor(f"The inputs' {name}", each).detach().numpy()
        for name, each in zip(Stimulus._fields, pair, strict=True)
    )
    values = values[:, None] if values.ndim == 1 else values
    if times.ndim != 1 or values.ndim != 2 or len(values) != len(times) or not values.size:
        raise InputError(
            f"The inputs need a row of values for each time, but have the shapes {times.shape} and {values.shape}."
        )
    if (np.diff(times) <= 0).any():
        raise InputError("The inputs' times must rise.")
    if times[0] > start:
        raise InputError(
            f"The inputs begin at time {times[0]:g}, but a trial at {start:g}. Give a value for its start."
        )
    return Stimulus(times, values).between(start, stop)


def stimuli_of(inputs: object, spans: np.ndarray) -> list[Stimulus]:
    """A user's `TimedInputs` for trials with these `(trial, 2)` starts and stops."""
    is_for_each = isinstance(inputs, list) and bool(inputs) and isinstance(inputs[0], tuple)
    pairs = cast(list[object], inputs) if is_for_each else [inputs] * len(spans)
    if len(pairs) != len(spans):
        raise InputError(f"inputs must have an entry for each of the {len(spans)} trials, but has {len(pairs)}.")
    stimuli = [_checked(pair, *span) for pair, span in zip(pairs, spans, strict=True)]
    if len({each.values.shape[1] for each in stimuli}) > 1:
        raise InputError("All trials must have as many inputs.")
    return stimuli
