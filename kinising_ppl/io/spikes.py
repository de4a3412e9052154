"""Spike trains as the readers find them, before they are binned."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.clock import are_whole
from kinising_ppl.io.options import Reading


@dataclass
class SpikeTrains:
    """Spikes in any order. All intervals are `(interval, 2)` starts and stops in seconds.

    Attributes:
        names: of the units.
        units: for each spike, its position among the names.
        times: for each spike, in the source's own number type, whose precision decides what lies on an edge.
        ticks: units of `times` in a second.
        trials: for each spike, its trial, if the source says.
        n_trials: how many trials those are.
        trial_bounds: the interval of each of those trials, if the source says.
        extent: a start and a stop between which all was recorded, if the source says.
        tables: intervals that `trials=` can name.
        observed: for some units, the intervals outside which they were not recorded.
        invalid: intervals in which no unit was recorded.
        span: a bin that lies wholly outside this start and stop was not recorded.
        trials_end_apart: whether each trial has a length of its own, which only its last spike shows.
    """

    names: tuple[str, ...]
    units: np.ndarray
    times: np.ndarray
    ticks: float
    trials: np.ndarray | None = None
    n_trials: int = 1
    trial_bounds: np.ndarray | None = None
    extent: tuple[float, float] | None = None
    tables: dict[str, np.ndarray] = field(default_factory=dict)
    observed: dict[int, np.ndarray] = field(default_factory=dict)
    invalid: np.ndarray | None = None
    span: tuple[float, float] | None = None
    trials_end_apart: bool = False

    def at(self, kept: np.ndarray) -> SpikeTrains:
        """Some of the spikes."""
        trials = None if self.trials is None else self.trials[kept]
        return replace(self, units=self.units[kept], times=self.times[kept], trials=trials)

    def only(self, keep: np.ndarray) -> SpikeTrains:
        """The units in a mask."""
        if keep.all():
            return self
        new_position = np.cumsum(keep) - 1
        some = self.at(keep[self.units])
        return replace(
            some,
            names=tuple(name for name, wanted in zip(self.names, keep, strict=True) if wanted),
            units=new_position[some.units],
            observed={int(new_position[unit]): rows for unit, rows in self.observed.items() if keep[unit]},
        )


Found = SpikeTrains | Recording  # what a reader returns
Numbering = tuple[np.ndarray, tuple[str, ...]]  # for each row its position among some names, and those names


def in_natural_order(names: Sequence[str]) -> list[str]:
    """Sorted so that 2 comes before 10."""

    def key(name: str) -> tuple[list[int | str], str]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))], name

    return sorted(names, key=key)


def number_labels(labels: np.ndarray) -> Numbering:
    """Each label's position among the distinct ones, and those as names, in natural order."""
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    if labels.dtype.kind in "biuf":
        order = np.argsort(distinct)
        whole = are_whole(distinct)
        names = [str(int(label) if whole else label) for label in distinct]
    else:
        names = [str(label) for label in distinct]
        order = pd.Index(names).get_indexer(in_natural_order(names))
    return np.argsort(order).astype(np.int32)[codes], tuple(names[i] for i in order)


def number_together(numberings: Sequence[Numbering]) -> Numbering:
    """Number the combinations that occur, and name each like `channel/unit`."""
    codes, names = numberings[0]
    for other_codes, other_names in numberings[1:]:
        codes, pairs = pd.factorize(codes.astype(np.int64) * len(other_names) + other_codes, sort=True)
        names = tuple(f"{names[pair // len(other_names)]}/{other_names[pair % len(other_names)]}" for pair in pairs)
    return codes, names


def side_by_side(groups: Mapping[str, SpikeTrains]) -> SpikeTrains:
    """Several groups of units on one clock, such as shanks. If there are several, units are named `group/unit`."""
    parts = list(groups.values())
    if len(parts) == 1:
        return parts[0]
    firsts = np.cumsum([0] + [len(part.names) for part in parts[:-1]])
    ticks = parts[0].ticks
    return SpikeTrains(
        names=tuple(f"{group}/{name}" for group, part in groups.items() for name in part.names),
        units=np.concatenate([part.units + first for part, first in zip(parts, firsts, strict=True)]),
        times=np.concatenate(
            [part.times if part.ticks == ticks else part.times * (ticks / part.ticks) for part in parts]
        ),
        ticks=ticks,
    )


def join_trains(trains: Iterable[ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
    """For several arrays of spike times: each spike's array, and its time."""
    parts = [np.asarray(train) for train in trains]
    for position, part in enumerate(parts):
        if part.size and (part.dtype.kind not in "iuf" or part.size != max(part.shape, default=1)):
            raise InputError(
                f"Entry {position} must be a list of spike times, but is {part.dtype} of shape {part.shape}."
            )
    times = np.concatenate([part.ravel() for part in parts if part.size] or [np.zeros(0)])
    return np.repeat(np.arange(len(parts)), [part.size for part in parts]), times


def note_shared(n_spikes: int, n_shared: int, reading: Reading) -> None:
    """Say how many spikes the counts keep and the spins do not."""
    share = f"{n_shared:,} ({n_shared / max(n_spikes, 1):.1%})"
    reading.note(f"Of {n_spikes:,} spikes binned, {share} shared a bin with an earlier spike of their unit.")
