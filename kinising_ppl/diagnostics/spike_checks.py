"""How well a fit predicts each unit's spikes: in bits a spike, and by time rescaling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import kstest

from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.families import by_family
from kinising_ppl.core.seeds import stream
from kinising_ppl.core.significance import probability, with_discoveries
from kinising_ppl.evaluation.scoring import BLOCKS, error_of_ratio
from kinising_ppl.fitting.result import Fit

_NEARLY_SURE = 1e-15


class Predicted(NamedTuple):
    """The rows on which one unit was both seen and predicted, its spikes on those, and their chances."""

    rows: np.ndarray
    spikes: np.ndarray
    chances: np.ndarray


def predicted_units(fit: Fit, data: SpinData | None, *, from_the_others: bool = False) -> dict[str, Predicted]:
    """Each seen unit by its name. By default the data is the fit's own."""
    trials = Fit.of(fit).new_trials(data)
    from_all = None if from_the_others else flat_rows(fit.predict(trials)).numpy()
    units = {}
    for unit in np.setdiff1d(np.arange(trials.n_columns), fit.hidden):
        all_chances = flat_rows(fit.predict(trials, held_out=int(unit))).numpy() if from_all is None else from_all
        rows = np.flatnonzero(is_seen(trials.values[:, unit]) & ~np.isnan(all_chances[:, unit]))
        chances = all_chances[rows, unit].clip(_NEARLY_SURE, 1 - _NEARLY_SURE)
        units[fit.network.names[unit] if fit.network.names else str(unit)] = Predicted(
            rows, trials.values[rows, unit] == 1, chances
        )
    return units


def _bits_a_spike(unit: Predicted) -> tuple[int, float, float]:
    n_spikes = int(unit.spikes.sum())
    if not 0 < n_spikes < len(unit.rows):
        return n_spikes, np.nan, np.nan
    rate = unit.spikes.mean()
    gains = np.log2(np.where(unit.spikes, unit.chances / rate, (1 - unit.chances) / (1 - rate)))
    blocks = np.arange(len(gains)) * min(BLOCKS, len(gains)) // len(gains)
    error = error_of_ratio(np.bincount(blocks, gains), np.bincount(blocks, unit.spikes))
    return n_spikes, gains.sum() / n_spikes, error


@by_family
def bits_per_spike(fit: Fit, held_out: SpinData, *, from_the_others: bool = False) -> pd.DataFrame:
    """For each unit, how much better the fit predicts it than a constant rate does, in bits for each of its spikes.

    The constant is the unit's rate in this same data, so no constant scores above zero.

    Args:
        fit: of spins in bins.
        held_out: as in `Fit.score`.
        from_the_others: predict each unit without any of its own spikes. That takes one `Fit.predict` for each unit.

    Returns:
        A row for each seen unit, with its `spikes`, its `bits_per_spike` and their `standard_error` across 20 blocks.

    Examples:
        >>> spins = kp.KineticIsing([[0.0, 0.0], [1.0, 0.0]]).simulate(2000, seed=0)
        >>> kp.bits_per_spike(kp.fit(spins[:1000]), spins[1000:]).bits_per_spike.round().abs().tolist()
        [0.0, 1.0]
    """
    units = predicted_units(fit, held_out, from_the_others=from_the_others)
    rows = [_bits_a_spike(unit) for unit in units.values()]
    return pd.DataFrame(rows, pd.Index(units, name="unit"), ["spikes", "bits_per_spike", "standard_error"])


def rescaled_intervals(fit: Fit, data: SpinData | None, seed: int | None) -> dict[str, np.ndarray]:
    """For each unit, its intervals as quantiles, which are uniform under a right model.

    A bin holds -log(1 - p) of rescaled time, and a spike ends the interval at a random point within its bin (Haslinger,
    Pipa and Brown, 2010). Rescaled time has no memory, so an interval goes on across a gap or into the next trial.
    """
    generator = stream(Fit.of(fit).seed if seed is None else seed, "time rescaling")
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
