"""How well a fit predicts each unit's spikes: in bits a spike, and by time rescaling."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.stats import kstest

from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.data.recording import Selection, positions
from kinising_ppl.core.data.trials import SpinData, Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import SPINS, by_family
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.significance import probability, with_discoveries
from kinising_ppl.evaluation.scoring import BLOCKS, error_of_ratio
from kinising_ppl.fitting.result import Fit
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.inference.spiking.api import expected_events
from kinising_ppl.models.spiking.network import SpikingNetwork

_NEARLY_SURE = 1e-15


class Predicted(NamedTuple):
    """The rows on which one unit was both seen and predicted, its spikes on those, and their chances or mean counts."""

    rows: np.ndarray
    spikes: np.ndarray
    chances: np.ndarray


def _from_the_others(fit: Fit, trials: Trials, units: np.ndarray, *, smoothed: bool) -> np.ndarray:
    """`(row, column)`: the predictions if these units are unseen."""
    if not smoothed:
        return flat_rows(fit.predict(trials, held_out=units)).numpy()
    if isinstance(fit.network, SpikingNetwork):
        network, data = fit.predictor.in_bins(trials.hiding(units))
        return expected_events(cast(SpikingNetwork, network), data, smoothed=True)
    return (1 + flat_rows(cast(Posterior, fit.infer(trials.hiding(units))).magnetization).numpy()) / 2


def _unbiased(fit: Fit, trials: Trials, units: np.ndarray, *, smoothed: bool) -> np.ndarray:
    """An unseen count acts with its mean, which leaves its bursts out. So its rate is matched on the training data."""
    predictions = _from_the_others(fit, trials, units, smoothed=smoothed)
    if trials.counts is not None:
        training = fit.new_trials(None)
        expected = _from_the_others(fit, training, units, smoothed=smoothed)[:, units]
        is_scored = is_seen(training.values[:, units]) & ~np.isnan(expected)
        predictions[:, units] *= (training.events[:, units].sum(0, where=is_scored) + 0.5) / (
            expected.sum(0, where=is_scored) + 0.5
        )
    return predictions


def predicted_units(
    fit: Fit, data: SpinData | None, *, from_the_others: bool | str = False, units: Selection | None = None
) -> dict[str, Predicted]:
    """Each seen unit by its name, or some that are left out together. By default the data is the fit's own."""
    trials = Fit.of(fit).new_trials(data)
    chosen = np.setdiff1d(positions("units", units, trials.n_columns, trials.names or fit.data.names), fit.hidden)
    events = trials.events
    found = {}
    for group in chosen[:, None] if from_the_others and units is None else [chosen]:
        if from_the_others:
            predictions = _unbiased(fit, trials, group, smoothed=from_the_others == "smoothed")
        else:
            predictions = flat_rows(fit.predict(trials)).numpy()
        for unit in group:
            rows = np.flatnonzero(is_seen(trials.values[:, unit]) & ~np.isnan(predictions[:, unit]))
            chances = predictions[rows, unit].clip(_NEARLY_SURE, 1 - _NEARLY_SURE if trials.counts is None else None)
            found[fit.network.names[unit] if fit.network.names else str(unit)] = Predicted(
                rows, events[rows, unit], chances
            )
    return found


def _bits_a_spike(unit: Predicted, *, are_counts: bool) -> tuple[int, float, float]:
    n_spikes = int(unit.spikes.sum())
    if not n_spikes or (n_spikes == len(unit.rows) and not are_counts):
        return n_spikes, np.nan, np.nan
    rate = unit.spikes.mean()
    if are_counts:
        gains = (unit.spikes * np.log(unit.chances / rate) - (unit.chances - rate)) / np.log(2)
    else:
        gains = np.log2(np.where(unit.spikes, unit.chances / rate, (1 - unit.chances) / (1 - rate)))
    blocks = np.arange(len(gains)) * min(BLOCKS, len(gains)) // len(gains)
    error = error_of_ratio(np.bincount(blocks, gains), np.bincount(blocks, unit.spikes))
    return n_spikes, gains.sum() / n_spikes, error


@by_family
def bits_per_spike(
    fit: Fit, held_out: SpinData, *, from_the_others: bool | str = False, units: Selection | None = None
) -> pd.DataFrame:
    """For each unit, how much better the fit predicts it than a constant rate does, in bits for each of its spikes.

    The constant is the unit's rate in this same data, so no constant scores above zero. Counts are scored by the
    Poisson likelihood of their predicted means under either emission, as in the Neural Latents Benchmark (Pei and
    others, 2021).

    Args:
        fit: of spins or counts in bins.
        held_out: as in `Fit.score`.
        from_the_others: with True, each unit is predicted from the past of the others alone. With `"smoothed"`, the
            hidden spins are inferred from their future too, which is co-smoothing. Each takes a pass for each unit.
        units: those to score, by default all. They are left out together, in one pass.

    Returns:
        A row for each seen unit, with its `spikes`, its `bits_per_spike` and their `standard_error` across 20 blocks.
        `attrs["pooled"]` is the gain of all over the spikes of all, which is the benchmark's number.

    Examples:
        >>> spins = kp.KineticIsing([[0.0, 0.0], [1.0, 0.0]]).simulate(2000, seed=0)
        >>> kp.bits_per_spike(kp.fit(spins[:1000]), spins[1000:]).bits_per_spike.round().abs().tolist()
        [0.0, 1.0]
    """
    if from_the_others not in (False, True, "smoothed"):
        raise InputError(f"from_the_others must be False, True or 'smoothed', but got {from_the_others!r}.")
    found = predicted_units(fit, held_out, from_the_others=from_the_others, units=units)
    rows = [_bits_a_spike(unit, are_counts=fit.network.emission != SPINS) for unit in found.values()]
    table = pd.DataFrame(rows, pd.Index(found, name="unit"), ["spikes", "bits_per_spike", "standard_error"])
    table.attrs["pooled"] = float((table.spikes * table.bits_per_spike).sum() / max(table.spikes.sum(), 1))
    return table


def rescaled_intervals(fit: Fit, data: SpinData | None, seed: int | None) -> dict[str, np.ndarray]:
    """For each unit, its intervals as quantiles, which are uniform under a right model.

    A bin holds -log(1 - p) of rescaled time, and a spike ends the interval at a random point within its bin (Haslinger,
    Pipa and Brown, 2010). Rescaled time has no memory, so an interval goes on across a gap or into the next trial.
    """
    generator = stream(Fit.of(fit).seed if seed is None else seed, "time rescaling")
    if fit.network.emission != SPINS:
        raise InputError("Time rescaling needs at most one spike in a bin. For counts, use kp.predictive_check.")
    intervals = {}
    for name, (_, spikes, chances) in predicted_units(fit, data).items():
        passed = -np.log1p(-chances * np.where(spikes, generator.random(len(spikes)), 1))
        intervals[name] = -np.expm1(-np.diff(np.cumsum(passed)[spikes], prepend=0))
    return intervals


@by_family
def time_rescaling(
    fit: Fit, data: SpinData | None = None, *, fdr: float = 0.05, seed: int | None = None
) -> pd.DataFrame:
    """Test whether each unit's spikes come when the fit says that they should. The test is exact for any bin width.

    Args:
        fit: of spins in bins.
        data: best held out. By default it is the training data, on which the test is lenient.
        fdr: the false discovery rate at which a unit is `rejected`.
        seed: for the place of each spike within its bin. By default the fit's.

    Returns:
        A row for each seen unit: its number of `intervals`, their Kolmogorov `distance` from the law that they should
        have, `p_value`, `q_value` and `rejected`. With many spikes even a small distance is rejected.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(500, seed=0)
        >>> bool(kp.time_rescaling(kp.fit(spins, seed=0)).rejected.any())
        False
    """
    fdr = probability("fdr", fdr)
    intervals = rescaled_intervals(fit, data, seed)
    rows = [(len(each), *(kstest(each, "uniform") if len(each) else (np.nan, np.nan))) for each in intervals.values()]
    table = pd.DataFrame(rows, pd.Index(intervals, name="unit"), ["intervals", "distance", "p_value"])
    return with_discoveries(table, fdr).rename(columns={"significant": "rejected"})
