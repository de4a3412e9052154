"""`unrecorded_cells`: each cell that the search finds, with its targets and its likely spikes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import ndtri

from kinising_ppl.analysis.connections.cells.search import Found, search
from kinising_ppl.analysis.connections.screen import Screen
from kinising_ppl.core.checks import optional_module
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.significance import probability
from kinising_ppl.learning.fitted import FittedModel

FIRST_LATENCY = 0.002  # seconds; only the differences between latencies are known


@dataclass(frozen=True, repr=False, eq=False)
class UnrecordedCell:
    """A source of sharp common input. Its clock is set so that it reaches its first target after 2 ms.

    Attributes:
        name: as in the table of `connections`.
        targets: a row for each, with the `latency` in seconds, and the `transmission` with its interval.
        spikes: a row for each event in which a target fired: its `trial`, its `time` and the `probability` that the
            cell caused it.
        n_spikes: the cell's expected number, with those that no target passed on.
        evidence: in nats, by which the cell explains its targets' coincidences better than synapses among them can.

    Examples:
        >>> cell, *noise = np.random.default_rng(0).uniform(0, 300, (6, 2000))
        >>> passed = np.random.default_rng(1).random((5, 2000)) < 0.4
        >>> trains = {k: np.append(noise[k], cell[passed[k]] + 0.003 * k) for k in range(5)}
        >>> (found,) = kp.unrecorded_cells(kp.read_recording(trains, bin_width=0.005))
        >>> found.targets.latency.round(3).tolist()
        [0.002, 0.005, 0.008, 0.011, 0.014]
    """

    name: str
    targets: pd.DataFrame
    spikes: pd.DataFrame
    n_spikes: float
    evidence: float

    def spike_times(self, least: float = 0.5) -> np.ndarray:
        """The times of the spikes that have at least this probability."""
        return self.spikes.time[self.spikes.probability >= probability("least", least)].to_numpy()

    def to_pynapple(self, least: float = 0.5) -> object:
        """`spike_times` as a `Tsd`, whose values are the probabilities."""
        if not self.spikes.time.is_monotonic_increasing:
            raise InputError("pynapple needs one clock for all trials. Use the table `spikes`.")
        likely = self.spikes[self.spikes.probability >= probability("least", least)]
        return optional_module("pynapple", "neuro").Tsd(likely.time.to_numpy(), likely.probability.to_numpy())

    def __repr__(self) -> str:
        targets = ", ".join(map(str, self.targets.target))
        return f"UnrecordedCell({self.name!r}, about {self.n_spikes:,.0f} spikes, onto {targets})"


def described(cells: list[Found], data: Recording, level: float) -> list[UnrecordedCell]:
    """In the recording's names and on its clock."""
    labels = np.array(data.names or range(data.n_units))
    results = []
    for number, cell in enumerate(cells, 1):
        group, spikes, is_a_target = cell.group, cell.spikes, cell.targets
        lead = FIRST_LATENCY - group.delays[is_a_target].min()
        transmissions, errors = cell.transmissions
        reach = ndtri((1 + level) / 2) * errors
        targets = pd.DataFrame(
            {
                "target": labels[group.members],
                "transmission": transmissions,
                "transmission_lower": (transmissions - reach).clip(0),
                "transmission_upper": transmissions + reach,
                "latency": np.round(group.delays + lead, 6),
            }
        )
        targets = targets[is_a_target].sort_values("latency", ignore_index=True)
        firsts = group.events.firsts
        events = {
            "trial": spikes.trials[firsts],
            "time": group.events.times - spikes.times[firsts] + spikes.clock[firsts] - lead,
            "probability": cell.chances,
        }
        n_spikes = float(cell.account.n_spikes[cell.number])
        results.append(UnrecordedCell(f"unrecorded {number}", targets, pd.DataFrame(events), n_spikes, cell.gain))
    return results


def cells_of(fit: FittedModel, found: list[Found] | None = None) -> list[Found]:
    """Those in a fit's own recording, unless `connections` has `found` them already."""
    return search(Screen(cast(Recording, fit.data), None)).cells if found is None else found


def unrecorded_cells(
    recording: Recording | FittedModel, *, level: float = 0.95, max_latency: float | None = None
) -> list[UnrecordedCell]:
    """The cells that `connections` finds: each drives four recorded units or more, after delays of their own.

    Args:
        recording: with spike times or bins of 2 ms or less, or a fit of one.
        level: of the intervals.
        max_latency: as in `screen_connections`.

    Examples:
        >>> trains = dict(enumerate(np.random.default_rng(0).uniform(0, 100, (5, 1000))))
        >>> kp.unrecorded_cells(kp.read_recording(trains, bin_width=0.005))
        []
    """
    data = recording.data if isinstance(recording, FittedModel) else recording
    if not isinstance(data, Recording):
        raise InputError(f"Unrecorded cells are found in a Recording of spike times, but got a {type(data).__name__}.")
    level = probability("level", level)
    if isinstance(recording, FittedModel) and max_latency is None:
        return described(recording.answer(cells_of), data, level)
    return described(search(Screen(data, max_latency)).cells, data, level)
