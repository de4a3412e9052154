"""Where new hidden spins start among counted units, and where new hidden cells do."""

import numpy as np

from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.spike_times.cliques import grown_from
from kinising_ppl.core.spike_times.correlograms import count_pairs
from kinising_ppl.learning.likelihoods.parallel.starts import outgoing_couplings
from kinising_ppl.learning.likelihoods.spiking.complete import Bound, CompleteData

_PERSISTENCE = 1.0  # a hidden spin's coupling to itself, with which it keeps its state for 8 bins
_TRANSMISSION = 0.3  # of a cell's spikes to each target
_REFRACTORINESS = -0.5
_NOISE = 0.03  # it lets restarts differ


def with_spins(bound: Bound, point: np.ndarray, new: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The errors of units with mean counts m and m' have the correlation w w' sqrt(m m'), for couplings w and w'."""
    design = bound.design
    seen = design.data.seen
    errors = np.concatenate(list(CompleteData(bound).innovations(point)))
    errors = np.pad(errors, ((0, 0), (0, design.n_spins - len(seen))))
    start = point.copy()
    matrix = design.matrix(start)
    outgoing = outgoing_couplings(errors, len(new), generator) / (errors.std(0)[:, None] + 1e-3)
    matrix[seen[:, None], new] = outgoing[: len(seen)].clip(-1, 1)
    matrix[seen, design.n_spins] -= np.log(np.cosh(matrix[seen[:, None], new])).sum(1)
    matrix[new, new] = _PERSISTENCE
    matrix *= design.free
    return start


def _excess_coincidences(trials: Trials, n_lags: int) -> tuple[np.ndarray, np.ndarray]:
    """`(first, second, lag)` within so many bins either way: beyond those at longer lags, and in standard errors."""
    rows, units = np.nonzero(trials.values == 1)
    counts = np.zeros((trials.n_columns, trials.n_columns, 4 * n_lags + 1), dtype=np.int32)
    count_pairs(rows.astype(np.float64), np.ascontiguousarray(units), 1.0, counts)
    expected = np.median(counts, axis=-1, keepdims=True)
    excess = (counts - expected)[..., n_lags + 1 : 3 * n_lags] * ~np.eye(trials.n_columns, dtype=bool)[..., None]
    return excess, 2 * (np.sqrt(excess + expected + 1) - np.sqrt(expected + 1))


def with_cells(bound: Bound, point: np.ndarray, new: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Each cell takes over the clearest clique of coincidences that is left, whose own couplings go back to zero."""
    design, n_lags = bound.design, bound.states.n_lags
    trials, bias = design.bins.trials, design.n_spins
    gain = bound.law(point).gain
    means = trials.mean_events.clip(1e-6)
    excess, z = _excess_coincidences(trials, n_lags)
    start = point.copy()
    matrix = design.matrix(start)
    for cell in new:
        first, second, lag = map(int, np.unravel_index(z.argmax(), z.shape))
        targets, delays = grown_from(first, second, lag - (n_lags - 1), z.__getitem__)
        pairs = np.ix_(targets, targets)
        at_their_lags = (*pairs, delays - delays[:, None] + n_lags - 1)
        rate = np.median(excess[at_their_lags][np.triu_indices(len(targets), 1)]) / _TRANSMISSION**2 / trials.n_rows
        rate = np.clip(rate, 1e-5, min(0.2, means[targets].min() / _TRANSMISSION / 1.5))
        for shift in (-1, 0, 1):
            z[*pairs, (at_their_lags[2] + shift).clip(0, z.shape[-1] - 1)] = 0
        among = np.ix_(targets, np.isin(design.sources, targets))
        is_another = targets[:, None] != design.sources[among[1]]
        matrix[targets, bias] += design.bins.rest * (matrix[pairs] * ~np.eye(len(targets), dtype=bool)).sum(1)
        matrix[among] *= ~is_another
        lags = delays - delays.min() + (n_lags - 1 - np.ptp(delays)) // 2  # the cell's clock leaves room on both sides
        weights = np.zeros((design.n_spins, n_lags))
        weights[design.data.seen] = _NOISE * generator.standard_normal((len(design.data.seen), n_lags))
        background = means[targets] - _TRANSMISSION * rate
        weights[targets, lags] = np.log1p(_TRANSMISSION / background) / gain / 2
        weights[cell, 0] = _REFRACTORINESS
        matrix[:, design.pair_columns[cell, :n_lags]] = weights
        matrix[:, bias] += weights[:, 0]  # at rest, the first lag adds nothing
        matrix[targets, bias] += np.log(background / means[targets]) / gain
        matrix[cell, bias] += np.log(rate) / 2
    matrix *= design.free
    return start
