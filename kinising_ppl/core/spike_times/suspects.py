"""Signs in the correlograms that a unit or a pair is an artefact of spike sorting."""

from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.spike_times.correlograms import Correlograms, correlograms, refusal

_FALSE_ALARMS = 0.001  # of each kind, for a whole recording
DOUBLE_COUNTS = "counts spikes twice"
SHARED_SPIKES = "shared spike times"
SHARED_REFRACTORINESS = "shared refractory period"
_MOST_UNITS = 1500
_REACH = 0.015  # seconds


class _Window(NamedTuple):
    """The counts at some lags, and how many bins those are."""

    counts: np.ndarray
    n_bins: int

    @classmethod
    def of(cls, counts: np.ndarray, lags: np.ndarray, nearest: float, farthest: float) -> "_Window":
        """On both sides, in milliseconds."""
        distances = np.round(1000 * np.abs(lags), 6)
        is_inside = (distances >= nearest) & (distances < farthest)
        return cls(counts[..., is_inside].sum(-1), int(is_inside.sum()))

    def _share(self, other: "_Window", factor: float) -> float:
        return factor * self.n_bins / max(factor * self.n_bins + other.n_bins, 1e-9)

    def is_above(self, other: "_Window", factor: float) -> np.ndarray:
        """Where its counts in a bin are surely more than `factor` times the other's."""
        chances = binom.sf(self.counts - 1, self.counts + other.counts, self._share(other, factor))
        return (chances < _FALSE_ALARMS / chances.size) & (min(self.n_bins, other.n_bins) > 0)

    def is_below(self, other: "_Window", factor: float) -> np.ndarray:
        return other.is_above(self, 1 / factor)


def near_zero(recording: Recording) -> Correlograms | None:
    """The short correlograms that the signs need; None without fine spike times, or with too many units."""
    if recording.spike_times is None or recording.n_units > _MOST_UNITS or refusal(recording):
        return None
    return correlograms(recording, _REACH)


def of_units(counted: Correlograms) -> dict[str, np.ndarray]:
    """For each sign, the units that show it."""
    own = counted.counts.diagonal().T[:, counted.lags >= 0]
    lags = counted.lags[counted.lags >= 0]
    own = np.where(lags == 0, own // 2, own)  # each coincidence was counted both ways
    at_once, refractory, later = (_Window.of(own, lags, *ends) for ends in ((0, 0.4), (0.4, 1.6), (8, 14.5)))
    return {
        DOUBLE_COUNTS: at_once.is_above(refractory, 2) & at_once.is_above(later, 1),
        "fires like noise": refractory.is_above(later, 0.5),
    }


def _have_a_common_input(counted: Correlograms, pairs: np.ndarray) -> np.ndarray:
    """Among these pairs, those whose coincidences a third unit explains for the most part, by exciting both."""
    middle = len(counted.lags) // 2
    reach = min(middle, int(np.searchsorted(counted.lags[middle:], _REACH)))
    found = np.zeros(pairs.shape, dtype=bool)
    for pair in np.argwhere(pairs).tolist():
        counts = counted.counts[:, pair, middle - reach : middle + reach + 1]
        excess = counts - np.median(counts, axis=-1, keepdims=True)
        expected = excess[..., reach + 1 :].clip(0).prod(1).sum(-1) / counted.n_spikes.clip(1)
        expected[pair] = 0
        found[*pair] = expected.max() > excess[pair[0], 1, reach] / 2
    return found


def of_pairs(counted: Correlograms) -> dict[str, np.ndarray]:
    """For each sign, the `(unit, unit)` pairs that show it. The first two mean that one cell was sorted twice."""
    ends = ((0, 0.4), (0.4, 1.6), (1.6, 2.6), (3, 11))
    at_once, next_to_it, second, around = (_Window.of(counted.counts, counted.lags, *each) for each in ends)
    coincide = at_once.is_above(around, 1.5)
    coincide &= ~_have_a_common_input(counted, coincide)
    # Two cells with one input also fire a millisecond apart, which one cell cannot.
    share_spikes = (
        coincide & at_once.is_above(around, 3) & at_once.is_above(next_to_it, 2) & ~next_to_it.is_above(around, 1)
    )
    share_refractoriness = next_to_it.is_below(around, 0.3) & second.is_below(around, 0.3)
    # A synapse raises the lags on one side of zero, and must not pass for a gap at zero.
    before, after = (_Window.of(counted.counts, (side * counted.lags).clip(0), 0.4, 11) for side in (-1, 1))
    lower_side = _Window(np.minimum(before.counts, after.counts), before.n_bins)
    share_refractoriness &= next_to_it.is_below(lower_side, 0.5)
    # A spike's time is not that at which it was detected, so a dead time may lie mostly to one side of zero.
    with_the_next = _Window.of(counted.counts, np.where(counted.lags < 0, np.inf, counted.lags), 0, 1.6)
    is_dead = at_once.is_below(lower_side, 0.5) | with_the_next.is_below(lower_side, 0.5)
    found = {
        SHARED_SPIKES: share_spikes,
        SHARED_REFRACTORINESS: share_refractoriness & ~share_spikes,
        "peak at zero lag": coincide & ~share_spikes,
        "dead time of one electrode": (is_dead | is_dead.T) & ~share_refractoriness,
    }
    return {sign: pairs & ~np.eye(len(pairs), dtype=bool) for sign, pairs in found.items()}


def in_words(
    counted: Correlograms, pair_signs: dict[str, np.ndarray], sources: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """For each of these pairs, its signs `of_pairs` and those of its units, or an empty text."""
    signs = {sign: pairs[sources, targets] for sign, pairs in pair_signs.items()}
    for sign, units in of_units(counted).items():
        signs |= {f"source {sign}": units[sources], f"target {sign}": units[targets]}
    words = np.array(list(signs))
    codes = np.column_stack(list(signs.values())) @ (1 << np.arange(len(words)))
    distinct, positions = np.unique(codes, return_inverse=True)
    return np.array(["; ".join(words[code >> np.arange(len(words)) & 1 == 1]) for code in distinct], dtype=object)[
        positions
    ]


def are_twins(words: np.ndarray) -> np.ndarray:
    """Whether these signs say that a pair is one cell."""
    return np.array([str(each).startswith((SHARED_SPIKES, SHARED_REFRACTORINESS)) for each in words], dtype=bool)
