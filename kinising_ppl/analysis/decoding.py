"""`decode`: the posterior of a covariate, such as position, from a fit and new spikes.

The fit gives each row's likelihood if the covariate stood in each cell of a grid. The covariate moves between cells as
it did in the training data, and forward-backward joins the two.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
import xarray as xr

from kinising_ppl.core.checks import listing, require_memory, whole_number
from kinising_ppl.core.data.layout import row_numbers
from kinising_ppl.core.data.named_covariate import NamedCovariate
from kinising_ppl.core.data.splits import every_nth_block
from kinising_ppl.core.data.trials import SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import SPINS, by_family
from kinising_ppl.core.significance import probability
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.inference.spiking.api import readings_of, smoother_at
from kinising_ppl.learning.fitted import BinnedModel
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.spiking.fields import known_fields
from kinising_ppl.models.spiking.network import SpikingNetwork, sizes_of

_BLUR = 0.6  # cells; it lets the covariate go a little beyond where it was seen
_CHANCE_OF_A_JUMP = 1e-4  # in a window, to anywhere
_LONGEST_WINDOW = 64  # rows
_WINDOWS_FOR_CALIBRATION = 3000
_WINDOWS_IN_A_BLOCK = 100
_POWERS = 0.7 ** np.arange(8)  # of the likelihood


@dataclass(frozen=True, repr=False, eq=False)
class Decoding:
    """The outcome of `decode`. Its first axis is `time`, with all trials end to end.

    Attributes:
        posterior: `(time, covariate)` or `(time, x, y)`, which sums to 1 on each row.
        estimate: `(time, coordinate)`, the cell with the least expected distance from the truth.
        truth: likewise, if the recording has the covariate, and else None.
        error: `(time,)`, the distance between the two.
        level_needed: `(time,)`, the probability of the smallest region of highest density that holds the truth.
        power: to which the likelihood was raised, since real spikes tell less than the model takes them to.

    Examples:
        >>> place = np.sin(np.arange(3000) / 50)[:, None]
        >>> counts = np.random.default_rng(0).poisson(np.exp(place * [-2, 2]))
        >>> found = kp.decode(kp.fit(counts, inputs=place, drift=False), kp.Recording(counts, inputs=place), "input 0")
        >>> float(found.error.median()) < 0.1
        True
    """

    posterior: xr.DataArray
    estimate: xr.DataArray
    truth: xr.DataArray | None
    error: xr.DataArray | None
    level_needed: xr.DataArray | None
    power: float

    def coverage(self, level: float = 0.9) -> float:
        """The share of the rows on which the region of that probability holds the truth."""
        if self.level_needed is None:
            raise InputError("The recording does not have the covariate, so there is no truth to cover.")
        return float((self.level_needed <= probability("level", level)).mean())

    def __repr__(self) -> str:
        scores = (
            ""
            if self.error is None
            else f", median error {float(self.error.median()):.3g}, 90% regions cover {self.coverage():.0%}"
        )
        return f"Decoding({self.posterior.name!r} on {len(self.posterior):,} rows{scores})"


def _windows(trials: Trials, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each window, and whether that starts a trial."""
    numbers = row_numbers(trials.lengths)
    firsts = np.flatnonzero(numbers % n_rows == 0)
    return firsts, numbers[firsts] == 0


@dataclass(frozen=True)
class _Walk:
    """The covariate's prior: the cells that it can be in, and its moves `(from, to)` over a window of so many rows."""

    cells: np.ndarray
    occupancy: np.ndarray
    moves: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, covariate: NamedCovariate, training: Trials, n_bins: int) -> _Walk:
        """A window is as long as the covariate takes to move by a cell."""
        values, grid = covariate.values_in(training), covariate.grid(n_bins)
        widths = np.ptp(covariate.limits, axis=1) / n_bins + 1e-300
        numbers = row_numbers(training.lengths)

        def pairs(lag: int) -> tuple[np.ndarray, np.ndarray]:
            later = np.flatnonzero(numbers >= lag)
            return values[later - lag], values[later]

        n_rows = 1
        while 2 * n_rows <= min(_LONGEST_WINDOW, numbers.max()):
            if np.square(covariate.offsets(*pairs(2 * n_rows)) / widths).sum(1).mean() > 1:
                break
            n_rows *= 2
        require_memory(8.0 * 8 * len(grid) ** 2, "The moves between the cells", "Lower n_bins.")
        counted = np.zeros((len(grid), len(grid)))
        np.add.at(counted, tuple(covariate.cells_of(each, n_bins) for each in pairs(n_rows)), 1)
        squares = np.square(covariate.offsets(grid[:, None], grid) / widths).sum(-1)
        cells = np.flatnonzero((squares[counted.any(0) | counted.any(1)] < 1.5).any(0))
        blur = np.exp(-squares[cells] / _BLUR**2 / 2)
        flows = blur @ counted @ blur.T + 1e-300
        occupancy = flows.sum(1) / flows.sum()
        return cls(
            cells,
            occupancy,
            (1 - _CHANCE_OF_A_JUMP) * flows / flows.sum(1, keepdims=True) + _CHANCE_OF_A_JUMP * occupancy,
            n_rows,
        )

    def smoothed(self, logs: np.ndarray, is_first: np.ndarray, power: float) -> np.ndarray:
        """`(window, cell)`: the posterior, given log likelihoods of that shape."""
        likelihoods = np.exp(power * (logs - logs.max(1, keepdims=True))).clip(1e-100)
        laws = np.empty(logs.shape)
        for t, likelihood in enumerate(likelihoods):
            laws[t] = likelihood * (self.occupancy if is_first[t] else laws[t - 1] @ self.moves)
            laws[t] /= laws[t].sum()
        future = np.ones(logs.shape[1])
        for t in range(len(laws) - 1, 0, -1):
            future = np.ones(len(future)) if is_first[t] else self.moves @ (future * likelihoods[t])
            future /= future.max()
            laws[t - 1] *= future
        return laws / laws.sum(1, keepdims=True)


def _as_spiking(fit: BinnedModel, network: KineticIsing) -> SpikingNetwork:
    """Plain spins take the same road as counts. A gap then acts with its mean, and is not summed over."""
    if isinstance(network, SpikingNetwork):
        return network
    arguments = network._fields()
    arguments.update(sizes_of(fit.new_trials(None)), start_rates=None, emission=SPINS)
    return SpikingNetwork(**arguments)


def _log_likelihoods(
    fit: BinnedModel, data: Trials, covariate: NamedCovariate, places: np.ndarray, firsts: np.ndarray
) -> np.ndarray:
    """`(window, place)`. Hidden spins are filtered as if the covariate had always been at that place."""
    assert data.inputs is not None
    inputs = data.inputs.clone()
    training = fit.new_trials(None).inputs
    assert training is not None
    usual = training[:, covariate.columns].mean(0)
    inputs[:, covariate.columns] = usual  # so nothing is read of the truth, not even to follow a drift
    plain, trials = fit.predictor.in_bins(replace(data, inputs=inputs))
    network = _as_spiking(fit, plain)
    assert network.input_weights is not None
    readings = readings_of(network, trials)
    fields = to_numpy(known_fields(network, readings.trials))
    shifts = (covariate.expand(places) - usual.numpy()) @ to_numpy(network.input_weights[:, covariate.columns]).T
    return np.column_stack(
        [np.add.reduceat(smoother_at(network, readings, fields + shift).filtered()[1], firsts) for shift in shifts]
    )


def _best_power(fit: BinnedModel, covariate: NamedCovariate, walk: _Walk, n_bins: int) -> float:
    """The one under which the posterior gives the truth of some training data the highest probability."""
    training = fit.new_trials(None)
    stride = 1 + training.n_rows // walk.n_rows // _WINDOWS_FOR_CALIBRATION
    part = training.take(every_nth_block(training, stride, _WINDOWS_IN_A_BLOCK * walk.n_rows))
    firsts, is_first = _windows(part, walk.n_rows)
    logs = _log_likelihoods(fit, part, covariate, covariate.grid(n_bins)[walk.cells], firsts)
    truth = np.searchsorted(walk.cells, covariate.cells_of(covariate.values_in(part), n_bins)).clip(
        max=len(walk.cells) - 1
    )
    windows = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=part.n_rows))
    return float(
        max(_POWERS, key=lambda power: np.log(walk.smoothed(logs, is_first, power)[windows, truth] + 1e-300).sum())
    )


def _with_the_covariate(fit: BinnedModel, recording: SpinData, covariate: NamedCovariate) -> tuple[Trials, bool]:
    """The data with the fit's inputs, and whether it has the covariate itself."""
    data = as_trials(recording, counts=fit.network.emission != SPINS)
    training = fit.new_trials(None)
    if data.n_inputs == training.n_inputs:
        return fit.new_trials(data), True
    others = np.setdiff1d(np.arange(training.n_inputs), covariate.columns)
    names = training.input_names and tuple(training.input_names[k] for k in others)
    if data.n_inputs != len(others) or (data.input_names and names and data.input_names != names):
        raise InputError(f"The recording needs the fit's other inputs, in their order: {listing(names or others)}.")
    inputs = torch.zeros(data.n_rows, training.n_inputs, dtype=torch.float64)
    if data.inputs is not None:
        inputs[:, others] = data.inputs[data.input_rows()]
    return fit.new_trials(replace(data.without_inputs(), inputs=inputs, input_starts=data.starts[:-1])), False


@by_family
def decode(fit: BinnedModel, recording: SpinData, covariate: str, *, n_bins: int = 30) -> Decoding:
    """The posterior of a covariate on each row, given all the spikes. It costs a pass over the data for each cell.

    Args:
        fit: of spins or counts, with that covariate.
        recording: new data, with the fit's other inputs. If it has the covariate too, that serves only for the `error`.
        covariate: the name of a `Position`, or of a single input such as a sampled signal.
        n_bins: the cells along each coordinate.

    Examples:
        >>> place = np.sin(np.arange(3000) / 50)[:, None]
        >>> spins = np.random.default_rng(0).random((3000, 2)) < 0.5 + 0.4 * place * [-1, 1]
        >>> kp.decode(kp.fit(spins, inputs=place, drift=False), spins[:500], "input 0").posterior.shape
        (500, 30)
    """
    training = BinnedModel.of(fit).new_trials(None)
    along = NamedCovariate.of(covariate, training)
    if fit.modulation_basis is not None:
        raise InputError("Decoding needs constant couplings. Fit without vary_with.")
    data, has_truth = _with_the_covariate(fit, recording, along)
    n_bins = whole_number("n_bins", n_bins, 2)
    n_cells = float(n_bins) ** len(along.limits)
    require_memory(12.0 * data.n_rows * n_cells, "The posterior on every row", "Lower n_bins, or pass less data.")
    walk = _Walk.of(along, training, n_bins)
    places = along.grid(n_bins)[walk.cells]
    power = _best_power(fit, along, walk, n_bins)
    firsts, is_first = _windows(data, walk.n_rows)
    laws = walk.smoothed(_log_likelihoods(fit, data, along, places, firsts), is_first, power)
    windows = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=data.n_rows))
    estimate = places[(laws @ np.linalg.norm(along.offsets(places[:, None], places), axis=-1)).argmin(1)][windows]
    posterior = np.zeros((data.n_rows, int(n_cells)), dtype=np.float32)
    posterior[:, walk.cells] = laws.astype(np.float32)[windows]

    axes = ["x", "y"] if len(along.limits) == 2 else [f"{covariate} value" if covariate == "time" else covariate]
    time = {"time": data.clock()}
    by_coordinate = time | {"coordinate": axes}
    found = Decoding(
        xr.DataArray(
            posterior.reshape(-1, *[n_bins] * len(axes)),
            time | dict(zip(axes, along.centres(n_bins), strict=True)),
            ["time", *axes],
            covariate,
        ),
        xr.DataArray(estimate, by_coordinate, list(by_coordinate)),
        None,
        None,
        None,
        power,
    )
    if not has_truth:
        return found
    truth = along.values_in(data)
    at_the_truth = posterior[np.arange(data.n_rows), along.cells_of(truth, n_bins), None]
    return replace(
        found,
        truth=found.estimate.copy(data=truth),
        error=xr.DataArray(np.linalg.norm(along.offsets(truth, estimate), axis=1), time, ["time"]),
        level_needed=xr.DataArray(posterior.sum(1, where=posterior > at_the_truth), time, ["time"]),
    )
