"""The drift on rows that a fit has not seen.

Near the training data, it is that of the nearest cell. Further off it returns to its prior, an Ornstein-Uhlenbeck
process with the fitted drift's covariance and time constant. There a Kalman filter follows it through the new data. A
row's drift depends on earlier rows alone, so its score is still a prediction.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import joblib
import numpy as np
from scipy.fft import irfft, rfft

from kinising_ppl.core.data.encoding import is_seen, seen_part
from kinising_ppl.core.data.splits import every_nth_block
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.learning.drift.counts import NEWTON_STEPS
from kinising_ppl.learning.terms.bases import DriftBasis
from kinising_ppl.models.network import Network
from kinising_ppl.models.problem import bind, with_all_columns
from kinising_ppl.models.spiking.emissions import Emission, Spins
from kinising_ppl.models.spiking.fields import known_fields
from kinising_ppl.models.spiking.network import SpikingNetwork

_BLOCKS_FOR_CALIBRATION = 128
_MOST_UPDATES = 1000
_LARGEST_LOG_ODDS = 100.0
_OWN_SHARE = 0.05  # of a unit's variance: it may yet drift in a way that it has not so far


def distances(training: Trials, data: Trials) -> np.ndarray:
    """For each row, how far it is on the clock from the nearest training row. It is infinite in another recording.

    Other spins at the same time on the clock are what tells another recording.
    """
    clock = training.clock()
    order = np.argsort(clock, kind="stable")
    clock = clock[order]
    times = data.clock()
    nearest = np.searchsorted((clock[1:] + clock[:-1]) / 2, times)
    gaps = np.abs(times - clock[nearest])
    is_shared = gaps < (training.bin_width or 1) / 2
    width = min(training.n_columns, data.n_columns)
    products = seen_part(training.values[order[nearest[is_shared]], :width]) * seen_part(data.values[is_shared, :width])
    return np.full(len(gaps), np.inf) if (products < 0).any() else gaps * ~is_shared


class _Block(NamedTuple):
    """Some rows. The arrays are `(row, seen spin)`, and `is_scored` is false on a gap and on a trial's first row."""

    rows: np.ndarray
    law: Emission
    events: np.ndarray
    is_scored: np.ndarray
    fields: np.ndarray

    def slope_and_information(self, drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law = self.law
        odds = self.is_scored * np.exp((law.gain * (self.fields + drift)).clip(max=_LARGEST_LOG_ODDS))
        slopes = self.events - law.slope(self.events, odds)
        return law.gain * slopes.sum(0), law.gain**2 * law.information(odds)[0].sum(0)


def _fields_of(network: Network, data: Trials) -> Callable[[np.ndarray], np.ndarray]:
    """Those on any rows, without what unseen spins add."""
    if isinstance(network, SpikingNetwork):
        return np.minimum(to_numpy(known_fields(network, data)), network.dynamics().highest).__getitem__
    problem = bind(network, data)
    (couplings,), drive = problem.arrays()
    return lambda rows: drive[problem.drive_of_row[rows]] + seen_part(data.values[rows - 1]) @ couplings.T


def _blocks(network: Network, data: Trials, seen: np.ndarray, n_rows: int) -> Iterator[_Block]:
    """In the order of the clock. The fields lack the drift."""
    data = with_all_columns(network, data)
    fields_on, events = _fields_of(network, data), data.events
    law = network.law if isinstance(network, SpikingNetwork) else Spins()
    is_a_step = np.roll(data.has_next, 1)
    order = np.argsort(data.clock(), kind="stable")
    for rows in np.split(order, range(n_rows, len(order), n_rows)):
        is_scored = is_seen(data.values[rows][:, seen]) & is_a_step[rows, None]
        yield _Block(rows, law, 1.0 * is_scored * events[rows][:, seen], is_scored, fields_on(rows)[:, seen])


class _Departure(NamedTuple):
    """What the rows before some rows say of each seen spin's drift on those, beyond the fitted one."""

    rows: np.ndarray
    mean: np.ndarray


@dataclass(frozen=True)
class Tracker:
    """A fitted drift. `values` are `(cell, seen spin)`, and `seen` has the positions of those spins."""

    network: Network
    training: Trials
    basis: DriftBasis
    values: np.ndarray
    seen: np.ndarray
    # Scores, predictions and checks of held-out data all follow the drift through the same rows.
    _last: dict[str, list[_Departure]] = field(default_factory=dict)

    @property
    def _rows_in_a_cell(self) -> int:
        return self.training.n_rows // len(self.values)

    def _calibration(self) -> tuple[np.ndarray, np.ndarray]:
        """For each spin: what unseen spins add to its field on average, and how much its counts vary beyond chance."""
        stride = 1 + len(self.values) // _BLOCKS_FOR_CALIBRATION
        sample = self.training.take(every_nth_block(self.training, stride, self._rows_in_a_cell))
        cells = self.basis.cells_of(sample)
        blocks = [
            block._replace(fields=block.fields + self.values[cells[block.rows]])
            for block in _blocks(self.network, sample, self.seen, self._rows_in_a_cell)
        ]
        offsets = np.zeros(len(self.seen))
        is_complete = not self.network.hidden and self.training.is_complete
        for _ in range(1 if is_complete else NEWTON_STEPS):
            slopes, information = np.stack([block.slope_and_information(offsets) for block in blocks], axis=1)
            if not is_complete:
                offsets += (slopes.sum(0) / (information.sum(0) + 1)).clip(-1, 1)
        return offsets, np.maximum(1, (slopes**2).sum(0) / (information.sum(0) + 1))

    def _departures(self, data: Trials, fitted: np.ndarray, freedom: np.ndarray) -> list[_Departure]:
        """By a Kalman filter, which costs N^3 operations a block."""
        clock = data.clock()
        time_constant = time_constant_of(self.basis, self.values)
        prior = self.values.T @ self.values / len(self.values)
        prior += _OWN_SHARE * np.diag(prior.diagonal())
        mean, covariance = np.zeros(len(prior)), prior
        before = clock.min()
        departures = []
        offsets, dispersions = self._calibration()
        n_rows = max(self._rows_in_a_cell // 2, data.n_rows // _MOST_UPDATES, 1)
        for block in _blocks(self.network, data, self.seen, n_rows):
            now = clock[block.rows].mean()
            kept = np.exp((before - now) / time_constant)
            before = now
            mean, covariance = kept * mean, prior + kept**2 * (covariance - prior)
            departures.append(_Departure(block.rows, mean))
            free = freedom[block.rows]
            slope, information = block.slope_and_information(fitted[block.rows] + np.outer(free, mean) + offsets)
            # A burst where none was expected would otherwise move the field without bound.
            information = np.maximum(information, np.abs(slope)) * free.mean() ** 2 / dispersions
            covariance = np.linalg.solve(np.eye(len(mean)) + covariance * information, covariance)
            mean = mean + covariance @ (slope * free.mean() / dispersions)
        return departures

    def followed(self, data: Trials, gaps: np.ndarray) -> np.ndarray:
        """`(row, seen spin)`: the drift of new data, whose rows lie at these `distances`."""
        memory = np.exp(-gaps / time_constant_of(self.basis, self.values))
        freedom = np.sqrt(1 - memory**2)
        drift = self.values[self.basis.cells_of(data)] * memory[:, None]
        inputs = None if data.inputs is None else to_numpy(data.inputs)
        key = joblib.hash((data.values, data.counts, data.starts, data.clock(), data.input_starts, inputs))
        if (departures := self._last.get(key)) is None:
            with single_threaded_blas():
                departures = self._departures(data, drift, freedom)
            self._last.clear()
            self._last[key] = departures
        for rows, mean in departures:
            drift[rows] += np.outer(freedom[rows], mean)
        return drift


def correlation_time(values: np.ndarray) -> int:
    """The rows in which the autocorrelation of `(row, series)` falls to 1 / e."""
    centred = values - values.mean(0)
    autocovariance = irfft((np.abs(rfft(centred, 2 * len(values), axis=0)) ** 2).sum(1))[: len(values)]
    return max(int(np.argmax(autocovariance < autocovariance[0] / np.e)), 1)


def time_constant_of(basis: DriftBasis, values: np.ndarray) -> float:
    """That of a drift `(cell, spin)`, on the recording's clock."""
    return correlation_time(values) * float(np.median(np.diff(basis.edges)))
