"""Binary time series with their names, times and inputs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch

from kinising_ppl.core.checks import listing, optional_module, positive_number, real_number, real_tensor, unique_names
from kinising_ppl.core.data.encoding import LARGEST_COUNT, holds_counts, is_seen
from kinising_ppl.core.data.layout import Spins, ranges, row_numbers, starts_of, stretches
from kinising_ppl.core.data.place import PlaceBasis
from kinising_ppl.core.data.splits import Pieces, Split, at_fraction
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.results import Result

_SPIKE_FIELDS = ("spike_times", "spike_units", "spike_rows")

Selection = int | str | slice | Iterable[int | str] | torch.Tensor | np.ndarray  # positions, names or a mask


def positions(what: str, chosen: Selection | None, size: int, names: tuple[str, ...] | None = None) -> np.ndarray:
    """The indices that a slice, a mask, a position, a name or a list of positions or names picks among `size`."""
    if chosen is None or isinstance(chosen, slice):
        return np.arange(size)[chosen or slice(None)]
    if isinstance(chosen, torch.Tensor | np.ndarray):
        chosen = chosen.tolist()
    items = list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    unknown = [item for item in items if isinstance(item, str) and item not in (names or ())]
    if unknown:
        raise InputError(f"No {what} are named {listing(unknown)}. The names are: {listing(names or ['none'])}.")
    index = np.array([names.index(item) if names and isinstance(item, str) else item for item in items])
    if index.dtype == bool and index.shape == (size,):
        return np.flatnonzero(index)
    if index.size and (
        index.dtype.kind not in "iu" or index.ndim != 1 or not -size <= index.min() <= index.max() < size
    ):
        raise InputError(f"{what} must be positions below {size}, or a mask of that length, but got {listing(items)}.")
    return index.astype(np.int64) % max(size, 1)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Recording(Result):
    """Spins at one byte an entry, with names, times and inputs. `read_recording` makes one from a file.

    Args:
        spins: `(time, unit)`, `(trial, time, unit)` or a list of trials; +-1, 0/1, boolean or counts, with
            NaN where unseen.
        names: one for each unit. Without them, units are shown by position.
        times: the start of each bin in seconds, shaped like the spins without their last axis, or `(time,)` for all.
        bin_width: in seconds.
        inputs: a stimulus, `(time, input)` for all trials or one such array for each.
        notes: what a reader decided while reading the file.

    A recording that was read from spike times keeps those of its seen bins: see `spike_trains`. The attributes
    `spike_times` (in seconds), `spike_units` and `spike_rows` have an entry for each spike, and are otherwise None.
    Trials that were taken from a longer recording keep their place in it as `trial_onsets`, where `times` do not tell.
    `place_bases` holds the limits of each `Position`.

    Examples:
        >>> recording = kp.Recording([[0, 1], [1, 1], [0, 0], [1, 0]], names=["a", "b"], bin_width=0.02)
        >>> recording.select(units="b", steps=slice(1, 3)).spins.tolist()
        [[1.0], [-1.0]]
    """

    values: np.ndarray
    starts: np.ndarray
    row_times: np.ndarray
    has_trials: bool
    names: tuple[str, ...] | None
    bin_width: float | None
    input_values: torch.Tensor | None
    input_starts: np.ndarray | None
    notes: tuple[str, ...]
    spike_times: np.ndarray | None = None
    spike_units: np.ndarray | None = None
    spike_rows: np.ndarray | None = None
    input_names: tuple[str, ...] | None = None
    trial_onsets: np.ndarray | None = None
    place_bases: dict[str, PlaceBasis] | None = None
    count_values: np.ndarray | None = None  # only if some count is above 1, and no spike times give it

    _axes: ClassVar = {
        "values": ("row", "unit"),
        "count_values": ("row", "unit"),
        "starts": ("trial_edge",),
        "row_times": ("row",),
        "input_values": ("input_row", "input"),
        "input_starts": ("trial",),
        "trial_onsets": ("trial",),
        **dict.fromkeys(_SPIKE_FIELDS, ("spike",)),
    }

    def __init__(
        self,
        spins: SpinData,
        *,
        names: Iterable[object] | None = None,
        times: Inputs | None = None,
        bin_width: float | None = None,
        inputs: Inputs | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        keeps_its_clock = isinstance(spins, Recording) and times is None and bin_width in (None, spins.bin_width)
        has_a_new_clock = isinstance(spins, Recording) and not keeps_its_clock
        source = spins._as_stored() if isinstance(spins, Recording) and keeps_its_clock else spins
        trials = as_trials(source, inputs, counts=has_a_new_clock or None)
        if isinstance(spins, Recording):
            notes = (*spins.notes, *notes)
        if times is None:
            times = spins.row_times if isinstance(spins, Recording) else trials.times
        if bin_width is None:
            bin_width = trials.bin_width
        if trials.shape is not None and len(trials.shape) > 1:
            raise InputError(
                f"A recording is (time, unit) or (trial, time, unit), but got {len(trials.shape) + 2} axes."
            )
        labels = trials.names if names is None else unique_names(names)
        if labels is not None and len(labels) != trials.values.shape[1]:
            raise InputError(f"Expected {trials.values.shape[1]} names, one for each unit, but got {len(labels)}.")
        width = None if bin_width is None else positive_number("bin_width", bin_width)
        fields = {
            "values": trials.values,
            "count_values": trials.counts if trials.counts is not None and holds_counts(trials.counts) else None,
            "starts": trials.starts,
            "row_times": _row_times(trials, times, width),
            "has_trials": trials.shape != (),
            "names": labels,
            "bin_width": width,
            "input_values": trials.inputs,
            "input_starts": trials.input_starts,
            "input_names": trials.input_names,
            "place_bases": trials.place_bases,
            "notes": tuple(notes),
            **{name: getattr(spins, name) if keeps_its_clock else None for name in _SPIKE_FIELDS},
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        onsets = None if has_a_new_clock else trials.onsets
        if onsets is not None and np.abs(onsets - self.as_trials().trial_onsets()).max() > (width or 1) / 4:
            object.__setattr__(self, "trial_onsets", onsets)

    def _counted(self) -> np.ndarray:
        if self.count_values is not None:
            return self.count_values
        if self.spike_rows is None or self.spike_units is None:
            return (self.values == 1).astype(np.uint16)
        entries, counts = np.unique(
            self.spike_rows.astype(np.int64) * self.n_units + self.spike_units, return_counts=True
        )
        if counts.max(initial=0) > LARGEST_COUNT:
            raise InputError(f"A bin holds {counts.max():,} spikes of one unit, which is too many. Lower bin_width.")
        counted = np.zeros(self.values.shape, dtype=np.uint16)
        counted.flat[entries] = counts
        return counted

    def _as_stored(self) -> Trials:
        return replace(self.as_trials(), counts=self.count_values)

    def as_trials(self, *, counts: bool = False) -> Trials:
        """The compact form that the engines read, as spins or as counts."""
        lengths = np.diff(self.starts)
        shape: tuple[int, ...] | None = ()
        if self.has_trials:
            shape = (len(lengths),) if (lengths == lengths[0]).all() else None
        only_counts_rows = self.bin_width is None and np.array_equal(self.row_times, row_numbers(lengths))
        return Trials(
            values=self.values,
            counts=self._counted() if counts else None,
            starts=self.starts,
            shape=shape,
            names=self.names,
            times=None if only_counts_rows else self.row_times,
            bin_width=self.bin_width,
            onsets=self.trial_onsets,
            inputs=self.input_values,
            input_starts=self.input_starts,
            input_names=self.input_names,
            place_bases=self.place_bases,
        )

    @property
    def spins(self) -> Spins:
        """float32 +-1 with NaN, built on each use: `(time, unit)`, `(trial, time, unit)` or a list of trials."""
        return self.as_trials().spins(np.float32)

    @property
    def counts(self) -> Spins:
        """The number of spikes in each bin, shaped like `spins`, with NaN in a gap. It is built on each use.

        Examples:
            >>> kp.read_recording({"a": [0.011, 0.013, 0.05]}, bin_width=0.02).counts.tolist()
            [[2.0], [0.0], [1.0]]
        """
        trials = self.as_trials(counts=True)
        return trials.restore(trials.entries(np.float32))

    @property
    def n_spikes(self) -> np.ndarray:
        """For each unit, its spikes in all seen bins."""
        if self.spike_units is not None:
            return np.bincount(self.spike_units, minlength=self.n_units)
        return self._as_stored().events.sum(0, dtype=np.int64)

    @property
    def times(self) -> Spins:
        """The start of each bin, in seconds if the bin width is known and in rows otherwise."""
        return self.as_trials().per_row(self.row_times)

    @property
    def inputs(self) -> Spins | None:
        """The inputs: `(time, input)` where all trials share them, else one such array for each trial."""
        return self.as_trials().given_inputs()

    @property
    def n_units(self) -> int:
        """The number of columns."""
        return self.values.shape[1]

    @property
    def n_trials(self) -> int:
        """The number of trials; a continuous recording has one."""
        return len(self.starts) - 1

    def spike_trains(self, trial: int | None = None) -> dict[str, np.ndarray]:
        """Each unit's spike times in seconds, in order and on the clock of `times`. Several trials need a `trial`.

        Examples:
            >>> recording = kp.read_recording({"a": [0.011, 0.013, 0.05], "b": [0.02]}, bin_width=0.002)
            >>> recording.select(steps=slice(10)).spike_trains()["a"].tolist()
            [0.011, 0.013]
        """
        if self.spike_times is None or self.spike_units is None or self.spike_rows is None:
            raise InputError("This recording holds bins alone. Only one that was read from spike times keeps them.")
        if trial is None and self.n_trials > 1:
            raise InputError(f"The recording has {self.n_trials} trials. Say which with trial=.")
        (index,) = positions("trial", trial or 0, self.n_trials)
        own = (self.spike_rows >= self.starts[index]) & (self.spike_rows < self.starts[index + 1])
        times = self.spike_times[own]
        units = self.spike_units[own]
        trains = np.split(times[np.lexsort((times, units))], np.cumsum(np.bincount(units, minlength=self.n_units))[:-1])
        return dict(zip(self.names or map(str, range(self.n_units)), trains, strict=True))

    def _with_spikes(self, times: np.ndarray, units: np.ndarray, rows: np.ndarray) -> Recording:
        """This recording, which must be new, with the time, the column and the row of each spike."""
        row_type = np.int32 if len(self.values) < 2**31 else np.int64
        vars(self).update(
            spike_times=times,
            spike_units=units.astype(np.int32, copy=False),
            spike_rows=rows.astype(row_type, copy=False),
        )
        return self

    def _pass_spikes_to(self, part: Recording, rows: np.ndarray, columns: np.ndarray) -> Recording:
        """Give a part that was made of these rows and columns the spikes in its seen bins."""
        if self.spike_times is None or self.spike_units is None or self.spike_rows is None:
            return part
        by_row = np.argsort(self.spike_rows, kind="stable")
        counts = np.bincount(self.spike_rows, minlength=len(self.values))
        chosen = by_row[ranges(starts_of(counts)[rows], counts[rows])]
        new_rows = np.repeat(np.arange(len(rows)), counts[rows])
        new_column = np.full(self.n_units, -1)
        new_column[columns] = np.arange(len(columns))
        new_units = new_column[self.spike_units[chosen]]
        kept = (new_units >= 0) & is_seen(part.values[new_rows, new_units])
        return part._with_spikes(self.spike_times[chosen][kept], new_units[kept], new_rows[kept])

    def with_inputs(self, inputs: Inputs) -> Recording:
        """The same recording with these inputs, which then follow `select` and `split`."""
        return Recording(self, inputs=inputs)

    def with_covariates(self, **covariates: object) -> Recording:
        """The same recording with further inputs, made from things that have times of their own.

        The times are in seconds, on the clock of `times`. The inputs are named in `input_names`. A covariate may be:

        - a sampled signal: `(times, values)`, a table with a column `time` or such an index, or a `Tsd` or `TsdFrame`;
        - event times, as an array, a `Ts` or `Events`, which also sets the window of the response;
        - a `Position`;
        - intervals: an `IntervalSet`, or a table with `start_time`, `stop_time` and further columns.

        Examples:
            >>> recording = kp.Recording(np.ones((2, 1)), bin_width=0.5)
            >>> recording.with_covariates(speed=([-1.0, 3.0], [0.0, 4.0])).inputs.tolist()
            [[1.25], [1.75]]
        """
        from kinising_ppl.core.data.covariates import Bins, Position, columns_of, position_columns  # it loads pandas

        if self.bin_width is None:
            raise InputError("Covariates need a recording with times. Make it with bin_width=.")
        trials = self.as_trials()
        bins = Bins(self.row_times, self.bin_width, np.any(is_seen(self.values), axis=1))
        names = list(self.input_names or (f"input {k}" for k in range(trials.n_inputs)))
        blocks = [] if trials.inputs is None else [trials.inputs.detach().numpy()[trials.input_rows()]]
        bases = dict(self.place_bases or {})
        for name, covariate in covariates.items():
            if isinstance(covariate, Position):
                columns, bases[name] = position_columns(name, covariate, bins)
            else:
                columns = columns_of(name, covariate, bins)
            names += columns
            blocks += columns.values()
        if not blocks:
            return self
        inputs = torch.from_numpy(np.column_stack(blocks))
        part = Recording(self)
        vars(part).update(
            input_values=inputs,
            input_starts=self.starts[:-1],
            input_names=unique_names(names),
            place_bases=bases or None,
        )
        return part

    def to_spike_times(self) -> dict[str, np.ndarray]:
        """Each unit's spike times over all trials, on the clock of `times`. Without kept ones, all are mid-bin.

        Examples:
            >>> kp.Recording([[1], [0], [1]], bin_width=0.5).to_spike_times()["0"].tolist()
            [0.25, 1.25]
        """
        if self.bin_width is None:
            raise InputError("Spike times need a recording with times. Make it with bin_width=.")
        if (np.diff(self.row_times) <= 0).any():
            raise InputError("The clock starts again in each trial. Take one trial with select(trials=...).")
        names = self.names or map(str, range(self.n_units))
        if self.spike_times is None:
            centres = self.row_times + self.bin_width / 2
            return {name: centres.repeat(own) for name, own in zip(names, self._as_stored().events.T, strict=True)}
        return {name: np.sort(self.spike_times[self.spike_units == unit]) for unit, name in enumerate(names)}

    def to_pynapple(self) -> object:
        """`to_spike_times` as a `TsGroup`, whose support is the bins in which something was seen."""
        pynapple = optional_module("pynapple", "neuro")
        trains = self.to_spike_times()
        assert self.bin_width is not None
        support = pynapple.IntervalSet(*stretches(self.row_times[is_seen(self.values).any(1)], self.bin_width))
        units = {unit: pynapple.Ts(times, time_support=support) for unit, times in enumerate(trains.values())}
        return pynapple.TsGroup(units, time_support=support, metadata={"name": list(trains)})

    def select(
        self, *, units: Selection | None = None, trials: Selection | None = None, steps: slice | range | None = None
    ) -> Recording:
        """A part of the recording.

        Args:
            units: positions, names, a mask or a slice. An integer is always a position, never a name.
            trials: positions, a mask or a slice.
            steps: the consecutive rows to keep of each trial.
        """
        whole = self.as_trials()
        columns = positions("units", units, self.n_units, self.names)
        chosen = positions("trials", trials, self.n_trials)
        if not (steps is None or isinstance(steps, slice | range) and steps.step in (None, 1)):
            raise InputError(
                f"steps must be a slice of consecutive rows, but got {steps!r}. Skipping rows fakes steps."
            )
        rows = slice(None) if steps is None else slice(steps.start, steps.stop)
        bounds = np.array([rows.indices(length)[:2] for length in whole.lengths[chosen]]).reshape(-1, 2)
        if not len(columns) or not len(chosen) or (bounds[:, 1] <= bounds[:, 0]).any():
            raise InputError("The selection is empty: it must keep a unit, a trial, and a row of each trial.")
        return self._cut(Pieces(chosen, bounds[:, 0], bounds[:, 1] - bounds[:, 0]), None if units is None else columns)

    def split(self, fraction: float = 0.5, *, by: str | None = None) -> tuple[Recording, Recording]:
        """The first `fraction` of the recording, and the rest.

        `by="trials"`, the default where there are several, keeps trials whole. `by="time"` cuts each trial into two
        contiguous blocks, and the step between them belongs to neither.
        """
        fraction = real_number("fraction", fraction, 0, 1)
        by = by or ("trials" if self.n_trials > 1 else "time")
        if by not in ("trials", "time"):
            raise InputError(f"by must be 'trials' or 'time', but got {by!r}.")
        return self._sides(at_fraction(self.as_trials(), fraction, by))

    def _sides(self, split: Split) -> tuple[Recording, Recording]:
        return self._cut(split.train), self._cut(split.test)

    def _cut(self, pieces: Pieces, columns: np.ndarray | None = None) -> Recording:
        whole = replace(self._as_stored(), times=self.row_times)
        trials = (whole if columns is None else whole.only(columns)).take(pieces)
        part = Recording(
            trials if self.has_trials or trials.n_trials > 1 else replace(trials, shape=()), notes=self.notes
        )
        rows = ranges(self.starts[pieces.trials] + pieces.firsts, pieces.lengths)
        return self._pass_spikes_to(part, rows, np.arange(self.n_units) if columns is None else columns)

    def _hiding(self, columns: np.ndarray) -> Recording:
        hidden = Recording(self._as_stored().hiding(columns), notes=self.notes)
        return self._pass_spikes_to(hidden, np.arange(len(self.values)), np.arange(self.n_units))

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        labels = {"unit": self.names, "input": self.input_names}
        return {axis: names for axis, names in labels.items() if names}

    def __repr__(self) -> str:
        lengths = np.diff(self.starts)
        rows = f"{lengths[0]}" if (lengths == lengths[0]).all() else f"{lengths.min()} to {lengths.max()}"
        trials = f"{self.n_trials} trials of " if self.has_trials else ""
        width = f" of {self.bin_width:g} s" if self.bin_width else ""
        inputs = f", {self.input_values.shape[1]} inputs" if self.input_values is not None else ""
        return f"Recording({self.n_units} units, {trials}{rows} bins{width}{inputs})"


def _row_times(trials: Trials, times: Inputs | None, bin_width: float | None) -> np.ndarray:
    within = row_numbers(trials.lengths)
    if times is None:
        return within * (bin_width or 1.0)
    parts = times if isinstance(times, list) and len(times) and np.ndim(times[0]) else [times]
    flat = np.concatenate([real_tensor("times", part).numpy().ravel() for part in parts])
    if len(flat) == len(within):
        return flat
    if len(flat) == trials.lengths.max():
        return flat[within]
    raise InputError(f"Expected one time for each of the {len(within)} rows, but got {len(flat)}.")
