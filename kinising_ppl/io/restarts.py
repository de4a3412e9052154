"""Spike times that go back within a unit, as when a clock starts again. They must not be laid over one another."""

from dataclasses import replace

import numpy as np

from kinising_ppl.core.checks import listing, one_of
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading
from kinising_ppl.io.spikes import SpikeTrains

_MOST_FALLS = 0.3  # a share of a unit's spikes; times in no order fall at every other one
_FEWEST_PASSED = 2  # spikes; neighbours that a sorter has swapped go back by fewer


def in_order(spikes: SpikeTrains, reading: Reading) -> SpikeTrains:
    """Sorted stretches, one after another, become trials or are merged, as `restarts=` says."""
    choice = reading.get("restarts")
    if choice is not None and one_of("restarts", choice, ("trials", "sort")) == "sort":
        return spikes
    if not (spikes.times[1:] < spikes.times[:-1]).any():
        return spikes
    groups = spikes.units if spikes.trials is None else spikes.trials * len(spikes.names) + spikes.units
    order = np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
    groups, times, units = groups[order], spikes.times[order], spikes.units[order]
    falls = np.append(False, (times[1:] < times[:-1]) & (groups[1:] == groups[:-1]))
    rows = np.flatnonzero(falls)
    earlier = (rows - 1 - _FEWEST_PASSED).clip(0)
    goes_back = (times[rows] < times[earlier]) & (groups[rows] == groups[earlier])
    n_falls, n_spikes = (np.bincount(each, minlength=len(spikes.names)) for each in (units[rows], units))
    n_back = np.bincount(units[rows[goes_back]], minlength=len(spikes.names))
    is_restarted = (n_back > 0) & (n_falls < _MOST_FALLS * n_spikes)
    if not is_restarted.any() or n_falls.sum() >= _MOST_FALLS * len(times):
        return spikes
    unit = int(is_restarted.argmax())
    can_be_trials = spikes.trials is None and np.ptp(n_falls[n_spikes > 0]) == 0
    if choice is None or not can_be_trials:
        mend = (
            "pass restarts='trials'"
            if can_be_trials
            else "save each spike's trial, since the units' counts do not tell it"
        )
        raise InputError(
            f"The times of unit {listing([spikes.names[unit]])} go back {n_falls[unit]} time(s). If the clock "
            f"starts again there, {mend}. If all times are on one clock, pass restarts='sort'."
        )
    trials = np.empty(len(order), dtype=np.int64)
    trials[order] = np.cumsum(falls) - (np.cumsum(n_falls) - n_falls)[units]
    reading.note(f"Each of the {n_falls[unit] + 1} runs of the clock is a trial.")
    return replace(spikes, trials=trials, n_trials=int(n_falls[unit]) + 1, tables={}, observed={}, invalid=None)
