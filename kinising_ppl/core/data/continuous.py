"""What data in continuous time has in common, and the verbs that need no more than that."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, Self, TypeVar, cast

import numpy as np

from kinising_ppl.core.checks import unique_names
from kinising_ppl.core.data.batch import PyroValue
from kinising_ppl.core.data.layout import starts_of
from kinising_ppl.core.data.recording import Selection, positions
from kinising_ppl.core.data.stimulus import Stimulus, TimedInputs, stimuli_of
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.results import Result

Piece = tuple[int, float, float]  # a trial, and a start and a stop on its clock


class TimedData(Result, PyroValue):
    """Trials of any duration, in which a spin may be unseen for a stretch of time."""

    family: ClassVar[str]
    _axes: ClassVar = {"input_times": ("piece",), "input_values": ("piece", "input"), "input_starts": ("trial_edge",)}

    starts: np.ndarray
    has_trials: bool
    names: tuple[str, ...] | None
    notes: tuple[str, ...]
    input_times: np.ndarray | None
    input_values: np.ndarray | None
    input_starts: np.ndarray | None

    @property
    def n_trials(self) -> int:
        """The number of trials."""
        return len(self.starts) - 1

    @property
    def n_spins(self) -> int:
        """The number of columns."""
        raise NotImplementedError

    @property
    def ever_seen(self) -> np.ndarray:
        """For each spin, whether it is seen at any time."""
        raise NotImplementedError

    @property
    def spans(self) -> np.ndarray:
        """`(trial, 2)`: the time at which each trial starts and stops."""
        raise NotImplementedError

    @property
    def total_duration(self) -> float:
        """The sum over the trials."""
        return float(np.diff(self.spans).sum())

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return 0 if self.input_values is None else self.input_values.shape[1]

    def with_inputs(self, inputs: TimedInputs | None) -> Self:
        """A copy that is driven by `(times, values)`, or by a list with such a tuple for each trial; or by nothing.

        Row k of the values, `(time, input)`, holds from `times[k]` until the next time.
        """
        return self._with_stimuli(None if inputs is None else stimuli_of(inputs, self.spans))

    def _with_stimuli(self, stimuli: Sequence[Stimulus] | None) -> Self:
        if stimuli is None or not stimuli[0].values.size:
            return self._with(input_times=None, input_values=None, input_starts=None)
        times, values = zip(*stimuli, strict=True)
        starts = starts_of(list(map(len, times)))
        return self._with(input_times=np.concatenate(times), input_values=np.concatenate(values), input_starts=starts)

    def _stimuli(self) -> list[Stimulus]:
        if self.input_times is None or self.input_values is None or self.input_starts is None:
            return [Stimulus.none()] * self.n_trials
        edges = self.input_starts[1:-1]
        return list(map(Stimulus, np.split(self.input_times, edges), np.split(self.input_values, edges)))

    def take(self, pieces: Sequence[Piece]) -> Self:
        """Each `(trial, start, stop)` as a trial of its own."""
        raise NotImplementedError

    def only(self, columns: Selection) -> Self:
        """These spins alone, by position or name."""
        chosen = positions("columns", columns, self.n_spins, self.names)
        if len(set(chosen)) < max(len(chosen), 1):
            raise InputError("columns must name at least one spin, and none twice.")
        return self._only(chosen, None if self.names is None else tuple(self.names[i] for i in chosen))

    def _only(self, columns: np.ndarray, names: tuple[str, ...] | None) -> Self:
        raise NotImplementedError

    def _hiding(self, columns: np.ndarray, start: float, stop: float) -> Self:
        raise NotImplementedError

    def _reversed(self) -> Self:
        """Each trial, run backward, without any inputs."""
        raise NotImplementedError

    def _without_entries(self, _mask: object) -> Self | None:
        """If the data has rows and this is a mask of their entries, a copy in which those are unseen."""
        return None

    @classmethod
    def _joined(cls, parts: Sequence[Self]) -> Self:
        raise NotImplementedError

    def _with(self, **changes: object) -> Self:
        """A copy with other fields, which are neither copied nor checked."""
        return type(self).__new__(type(self))._set(**self._fields() | changes)

    def _set(self, **fields: object) -> Self:
        vars(self).update(fields)
        return self

    @classmethod
    def of(cls, data: object) -> Self:
        """The data itself, or a list of such data as one with several trials."""
        if isinstance(data, cls):
            return data
        if not (isinstance(data, list | tuple) and data and all(isinstance(part, cls) for part in data)):
            raise InputError(f"Expected {cls.__name__} or a list of them, but got {type(data).__name__}.")
        if len({(part.n_spins, part.names) for part in data}) > 1:
            raise InputError("All trials must have the same spins, with the same names.")
        if len({part.n_inputs for part in data}) > 1:
            raise InputError("All trials must have as many inputs.")
        return cls._joined(data)

    def blocks(self, n_blocks: int) -> Self:
        """The trials cut into about so many pieces of similar duration."""
        pieces = []
        for trial, (start, stop) in enumerate(self.spans):
            edges = np.linspace(start, stop, 1 + max(1, round(n_blocks * (stop - start) / self.total_duration)))
            pieces += [(trial, first, last) for first, last in zip(edges[:-1], edges[1:], strict=True)]
        return self.take(pieces)

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        return {"unit": self.names} if self.names else {}

    def __repr__(self) -> str:
        sizes = f"n_spins={self.n_spins}, n_trials={self.n_trials}, total_duration={self.total_duration:.6g}"
        sizes += f", n_inputs={self.n_inputs}" if self.n_inputs else ""
        return f"{type(self).__name__}({sizes})"


Data = TypeVar("Data", bound=TimedData)


def checked_names(names: Sequence[object] | None, n_spins: int) -> tuple[str, ...] | None:
    """One distinct name for each spin, or None."""
    labels = None if names is None else unique_names(names)
    if labels is not None and len(labels) != n_spins:
        raise InputError(f"Expected {n_spins} names, one for each spin, but got {len(labels)}.")
    return labels


def as_timed(data: object) -> TimedData:
    """`Flips` or `Traces`, or a list of either as one."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    if not isinstance(first, TimedData):
        raise InputError(f"Expected Flips or Traces, but got {type(first).__name__}.")
    return type(first).of(data)


def hide(spins: Data | Sequence[Data], columns: Selection, *, during: tuple[float, float] | None = None) -> Data:
    """A copy in which these spins are unseen: always, or `during` a `(start, stop)` in each trial."""
    data = cast(Data, as_timed(spins))
    if columns is None:
        raise InputError("columns must say which spins to hide, but got None.")
    if during is None and (hidden := data._without_entries(columns)) is not None:
        return hidden
    chosen = positions("columns", columns, data.n_spins, data.names)
    if during is None:
        return data._hiding(chosen, -np.inf, np.inf)
    if np.shape(during) != (2,) or not during[0] < during[1]:
        raise InputError(f"during must be a start and a later stop, but got {during!r}.")
    return data._hiding(chosen, float(during[0]), float(during[1]))
