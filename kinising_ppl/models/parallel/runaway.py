"""Simulations that excite themselves into lasting activity: how to tell one, and how to keep one stable.

A fit sees only the activity of real data, so nothing in its likelihood keeps a free simulation from leaving that range.
"""

from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.checks import listing
from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import warn
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.models.network import Network

_ROWS_OF_A_STRETCH = 100  # longer than a burst
_NEARLY_ALWAYS = 0.9
_RARE = 0.25  # a unit that is active in more of the bins has no quiet state to run away from
_SHORTEST_REST = 32  # rows


def _can_run_away(data: Trials) -> np.ndarray:
    return (data.mean_events < _RARE) | (data.counts is not None)


class Exhaustion(NamedTuple):
    """A unit that has fired more than its `most` within `n_rows` rests for as many, which clears its history."""

    most: np.ndarray
    n_rows: int

    @classmethod
    def beyond(cls, data: Trials, n_lags: int) -> "Exhaustion":
        """Each rare unit may fire as often as it ever does in this data."""
        n_rows = max(n_lags, _SHORTEST_REST)
        most = np.full(data.n_columns, n_rows)
        events = data.events
        for unit in np.flatnonzero(_can_run_away(data)):
            spikes = np.arange(data.n_rows).repeat(events[:, unit])
            most[unit] = (np.searchsorted(spikes, spikes + n_rows) - np.arange(len(spikes))).max(initial=1)
        return cls(most, n_rows)


NO_EXHAUSTION = Exhaustion(np.zeros(0, dtype=np.int64), 0)
NO_LEVELS = np.zeros(0)


class RanAway(Exception):
    """A simulation that was given levels passed one of them, and was broken off."""


def runaway_levels(data: Trials) -> np.ndarray:
    """For each unit, an activity far above any that the data shows: twice its highest, or halfway from there to 1."""
    n_stretches = data.n_rows // _ROWS_OF_A_STRETCH
    by_stretch = data.events[: n_stretches * _ROWS_OF_A_STRETCH].reshape(-1, _ROWS_OF_A_STRETCH, data.n_columns)
    highest = by_stretch.mean(1).max(0, initial=0)
    halfway = (1 + highest) / 2 if data.counts is None else np.inf
    return np.where(_can_run_away(data) & data.ever_seen, np.minimum(2 * highest + 0.1, halfway), np.inf)


@compiled(inline=True)
def has_run_away(events: np.ndarray, first: int, stop: int, levels: np.ndarray) -> bool:
    """Whether some unit stays above its level for two stretches in a row, the second of which ends on these rows.

    The events are `(row, unit)`, and may be spins.
    """
    for end in range(max(first // _ROWS_OF_A_STRETCH + 1, 2) * _ROWS_OF_A_STRETCH, stop + 1, _ROWS_OF_A_STRETCH):
        for unit, level in enumerate(levels):
            earlier = later = 0.0
            for row in range(end - _ROWS_OF_A_STRETCH, end):
                earlier += max(events[row - _ROWS_OF_A_STRETCH, unit], 0)
                later += max(events[row, unit], 0)
            if min(earlier, later) > level * _ROWS_OF_A_STRETCH:
                return True
    return False


def warn_of_runaway(network: Network, spins: np.ndarray) -> None:
    """Feedback may lock a unit that rarely fires into firing always. `spins` are `(trial, time, N)`."""
    if network.lagged_couplings is None or spins.shape[1] < _ROWS_OF_A_STRETCH:
        return
    usual = network.start_rates
    if usual is None:
        at_rest = network.biases - network.couplings.sum(1) - network.lagged_couplings.sum((1, 2))
        usual = torch.sigmoid(2 * at_rest)
    at_the_end = (spins[:, -_ROWS_OF_A_STRETCH:] == 1).mean(1).max(0)
    is_locked = (at_the_end > _NEARLY_ALWAYS) & (to_numpy(usual) < 1 - _NEARLY_ALWAYS)
    is_locked[list(network.hidden)] = False
    if is_locked.any():
        names = listing(network.names[i] if network.names else i for i in np.flatnonzero(is_locked))
        warn(
            f"The simulation ran away: these units end up firing in nearly every bin: {names}. The filters feed back "
            "too strongly. If they come from a fit, use fit.simulate(stable=True)."
        )
