"""The groups of units whose calls form a clique with latencies that add up, and the events in which they coincide."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from kinising_ppl.analysis.connections.cells.patterns import Patterns
from kinising_ppl.analysis.connections.screen import LONGEST_LATENCY, SURE, WORTH_A_LOOK, Screen
from kinising_ppl.core.data.encoding import is_seen
from kinising_ppl.core.spike_times import suspects
from kinising_ppl.core.spike_times.cliques import grown_from
from kinising_ppl.core.spike_times.correlograms import REACH, Spikes, spikes_in_order

_PEAK = 3  # bins
_NEIGHBOURHOOD = 17  # bins
_WIDEST = 4  # bins on each side of a peak
_FLANK = 8  # bins
_TAIL = 0.12  # of a peak
_SHORTEST_SYNAPSE = 0.0005  # seconds
_SHOWN_LATENCY = 2  # bins; a shorter one is lost among the spikes that coincide


class Events(NamedTuple):
    """Runs of a group's aligned spikes: the table of their patterns, and each one's pattern, time and first spike."""

    patterns: Patterns
    numbers: np.ndarray
    times: np.ndarray
    firsts: np.ndarray


@dataclass(frozen=True)
class Group:
    """Units with their delays in seconds. Aligned spikes coincide if they are closer than the `window`.

    `may_be_synapses` is `(unit, earlier unit)`: the pairs whose own peak lies far enough from zero lag.
    """

    members: np.ndarray
    delays: np.ndarray
    window: float
    may_be_synapses: np.ndarray
    events: Events


def _aligned(spikes: Spikes, own: list[np.ndarray], delays: np.ndarray, window: float) -> tuple[np.ndarray, ...]:
    """In order: each spike's position in `spikes`, its member, its time less that member's delay, and its event."""
    positions = np.concatenate(own)
    members = np.repeat(np.arange(len(own)), [len(each) for each in own])
    times = spikes.times[positions] - delays[members]
    order = np.argsort(times, kind="stable")
    return (
        positions[order],
        members[order],
        times[order],
        np.cumsum(np.diff(times[order], prepend=-np.inf) > window) - 1,
    )


def _group(screen: Screen, spikes: Spikes, members: np.ndarray, delays: np.ndarray) -> Group:
    """From delays in bins, which it refines."""
    counted = screen.counted
    width, middle = counted.width, len(counted.lags) // 2
    first, second = np.triu_indices(len(members), 1)
    around = middle + (delays[second] - delays[first])[:, None] + np.arange(-_WIDEST - _FLANK, _WIDEST + _FLANK + 1)
    of_pairs = counted.counts[members[first, None], members[second, None], around]
    profile = (of_pairs + of_pairs[:, ::-1]).sum(0)[_WIDEST + _FLANK :] / 2
    level = max(np.median(profile[_WIDEST:]), 0.5)
    is_high = profile[: _WIDEST + 1] - level > _TAIL * (profile[0] - level)
    window = width * max(np.cumprod(is_high).sum() - 0.5, 1.5)

    is_watched = np.asarray(is_seen(screen.data.values[:, members]).all(1))
    own = [each[is_watched[spikes.rows[each]]] for each in (np.flatnonzero(spikes.units == unit) for unit in members)]
    n_spikes = counted.n_spikes[members].astype(float)
    # So many windows would give the units their chance coincidences, which a slow drive raises.
    n_windows = is_watched.mean() * n_spikes[first] @ n_spikes[second] / (level * 2 * window / width)
    seconds = width * delays
    for _ in range(2):
        _, member, times, event = _aligned(spikes, own, seconds, window)
        sizes = np.bincount(event)[event]
        offsets = times - np.bincount(event, times)[event] / sizes
        seconds += np.bincount(member, offsets * sizes, len(own)) / np.bincount(member, sizes - 1, len(own)).clip(1)
    seconds -= seconds.min()
    positions, member, times, event = _aligned(spikes, own, seconds, window)
    starts = np.flatnonzero(np.diff(event, prepend=-1))
    codes, numbers, counts = np.unique(np.bitwise_or.reduceat(1 << member, starts), False, True, True)
    fired = np.append(0, codes)[:, None] >> np.arange(len(members)) & 1 == 1
    patterns = Patterns(fired, np.append(max(n_windows - len(starts), 1), counts))
    events = Events(patterns, numbers + 1, np.bincount(event, times) / np.bincount(event), positions[starts])
    lags = counted.lags[around]
    is_near = np.abs(lags - (seconds[second] - seconds[first])[:, None]) < window + width
    excess = (of_pairs - np.median(of_pairs, axis=1, keepdims=True)) * is_near
    is_lagged = np.zeros((len(members),) * 2, dtype=bool)
    is_lagged[first, second] = np.abs((excess * lags).sum(1)) > _SHORTEST_SYNAPSE * excess.sum(1)
    return Group(members, seconds, window, (is_lagged | is_lagged.T) & (seconds[:, None] > seconds), events)


def groups_of(screen: Screen) -> Iterator[tuple[Group, Spikes]]:
    """Each grows from the surest call that no earlier group holds. Most of its pairs must look like synapses."""
    counted = screen.counted
    width, middle = counted.width, len(counted.lags) // 2
    reach = round(LONGEST_LATENCY / width)
    spikes = cache(lambda: spikes_in_order(screen.data, REACH))
    signs = screen.signs
    margin = _NEIGHBOURHOOD // 2 + _PEAK // 2

    @cache
    def peaks_of(unit: int) -> np.ndarray:
        near_zero = counted.counts[unit, :, middle - reach - margin : middle + reach + margin + 1]
        sums = _PEAK * uniform_filter1d(near_zero.astype(np.float32), _PEAK).clip(0)
        z = 2 * (np.sqrt(sums + 1) - np.sqrt(median_filter(sums, _NEIGHBOURHOOD, axes=1) + 1))
        z[signs[suspects.SHARED_SPIKES][unit] | signs[suspects.SHARED_REFRACTORINESS][unit]] = 0
        return z[:, margin:-margin]

    is_called = (screen.p_values < WORTH_A_LOOK) & (screen.sizes.total > 0)
    is_sure = is_called & (screen.p_values < SURE)
    has_others = is_called.sum(0) + is_called.sum(1) > 1
    seeds = np.argwhere(is_sure & (has_others | has_others[:, None]) & (screen.sizes.latency < 1000 * width * reach))
    tried: set[tuple[int, int, int]] = set()
    for source, target in seeds[np.argsort(-screen.found.z[tuple(seeds.T)], kind="stable")].tolist():
        near = (round(screen.sizes.latency[source, target] / 1000 / width) + np.arange(-1, 3)).clip(max=reach)
        lag = int(near[peaks_of(source)[target, reach + near].argmax()])
        if (source, target, lag) in tried:
            continue
        members, delays = grown_from(source, target, lag, peaks_of)
        lags = delays - delays[:, None]
        tried.update(
            (members[j], members[k], lags[j, k] + shift) for j, k in np.ndindex(lags.shape) for shift in range(-2, 3)
        )
        calls = is_called[np.ix_(members, members)][lags >= _SHOWN_LATENCY]
        if len(members) > 2 and 2 * calls.sum() > len(calls):
            yield _group(screen, spikes(), members, delays), spikes()
