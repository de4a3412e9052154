"""`screen_connections`: the bump in each pair's correlogram, with its test and its size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kinising_ppl.analysis.connections.bumps import Bank, Bumps, find_bumps, usual_range
from kinising_ppl.analysis.connections.sizes import Sizes, cut_out, sizes_of, strong_windows
from kinising_ppl.core.checks import real_number
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.core.significance import probability, with_discoveries
from kinising_ppl.core.spike_times import suspects
from kinising_ppl.core.spike_times.correlograms import REACH, Correlograms, correlograms
from kinising_ppl.core.threads import single_threaded_blas

LONGEST_LATENCY = 0.025  # seconds
MOST_LATENCY = 0.1
_PAIRS_FOR_THE_RANGE = 5000
_LEAST_BASELINE = 0.1  # spikes in a bin; with fewer, a gain means nothing


@dataclass(frozen=True)
class Screen:
    """The bumps of some pairs of a recording."""

    counted: Correlograms
    bank: Bank
    sources: np.ndarray
    targets: np.ndarray
    found: Bumps
    sizes: Sizes

    @classmethod
    def of(cls, data: Recording, max_latency: float | None, is_wanted: np.ndarray | None = None) -> Screen:
        """Of the pairs that a `(source, target)` mask picks and their reverses, or by default of all."""
        longest = LONGEST_LATENCY
        if max_latency is not None:
            longest = real_number("max_latency (in seconds)", max_latency, 0.002, MOST_LATENCY)
        if data.n_units < 2:
            raise InputError("Connections need two units or more, but the recording has one.")
        counted = correlograms(data, max(REACH, longest + LONGEST_LATENCY))
        is_used = counted.lags != 0  # spike sorting both loses and doubles spikes that coincide
        bank = Bank.of(1000 * counted.lags[is_used], 1000 * (counted.lags[1] - counted.lags[0]), 1000 * longest)
        sources, targets = np.nonzero(
            ~np.eye(data.n_units, dtype=bool) if is_wanted is None else is_wanted | is_wanted.T
        )
        counts = counted.counts[sources, targets][:, is_used].astype(np.float64)
        with single_threaded_blas():
            fullest = np.argsort(-counts.sum(1))[:_PAIRS_FOR_THE_RANGE]
            bank = bank.within(usual_range(find_bumps(counts[fullest], bank).gains, bank))
            found = find_bumps(counts, bank)
            backward = strong_windows(found, bank)[np.lexsort((sources, targets)), ::-1]
            is_taken = strong_windows(found, bank) | backward
            if len(again := np.flatnonzero(backward.any(1))):
                rest = cut_out(counts[again], backward[again], is_taken[again], bank.lags)
                for whole, part in zip(found, find_bumps(rest, bank), strict=True):
                    whole[again] = part
        windows = strong_windows(found, bank)
        return cls(counted, bank, sources, targets, found, sizes_of(counts, found, bank, windows, windows | backward))

    def table(self, names: tuple[str, ...] | None, level: float = 0.95) -> pd.DataFrame:
        """Each pair's sizes with their intervals, and its test."""
        sizes = self.sizes
        # The chance that some bump reaches z falls as exp(-z^2 / 2).
        critical = np.sqrt((self.found.critical**2 + 2 * np.log(0.05 / (1 - level))).clip(0))
        reach = np.array([[0], [-1], [1]]) * critical  # to the estimate and to both bounds, in standard errors
        baseline = np.where(sizes.level > _LEAST_BASELINE, sizes.level, np.nan)
        gains = 1 + (sizes.peak + reach * sizes.peak_error) / baseline
        # A dip that leaves no spike counts as leaving half of one, and its interval is open below.
        least_gains = np.array([[1], [0], [1]]) * 0.5 / np.maximum(baseline, 1)
        with np.errstate(divide="ignore"):
            effects = np.log(np.maximum(gains, least_gains))
        transmissions = (sizes.total + reach * sizes.total_error) / self.counted.n_spikes[self.sources].clip(1)
        labels = np.array(names or range(len(self.counted.counts)))
        columns = {"source": labels[self.sources], "target": labels[self.targets]}
        for name, values in (("effect", effects), ("transmission", transmissions)):
            columns |= zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True)
        columns |= {
            "latency": np.round(sizes.latency / 1000, 6),
            "suspect": suspects.in_words(self.counted, self.sources, self.targets),
            "score": self.found.z,
            "p_value": self.found.p_value,
        }
        return pd.DataFrame(columns)


@by_family
def screen_connections(recording: SpinData, fdr: float = 0.05, max_latency: float | None = None) -> pd.DataFrame:
    """Whether each unit's spikes are followed by a sharp excess or lack of another's, beyond what they share.

    It fits no network, and needs no repeated trials. It needs spike times, or bins of 2 ms or less. It learns from all
    pairs which latencies are usual, and asks more of a bump at any other. It ignores spikes that coincide. A chain, or
    a third unit that reaches one unit before another, looks like a synapse to it: see `connections`.

    Args:
        recording: from `read_recording`, at any bin width if it was read from spike times.
        fdr: the false discovery rate at which a pair is `significant`.
        max_latency: the latest peak to look for, in seconds. By default 0.025.

    Returns:
        A row for each ordered pair of different units. `effect` is the logarithm of the factor by which a spike of the
        source multiplies the target's rate at the peak. `transmission` is the target's excess spikes for each spike of
        the source. Each has a 95% interval, from `_lower` to `_upper`, that allows for the search over shapes.
        `latency` is the time of the peak in seconds, and `suspect` names any sign of an artefact. `score` is a z, and
        has its `p_value`, `q_value` and `significant`.

    Examples:
        >>> first, noise = np.random.default_rng(0).uniform(0, 100, (2, 1000))
        >>> recording = kp.read_recording({"a": first, "b": np.append(noise, first[::5] + 0.002)}, bin_width=0.005)
        >>> kp.screen_connections(recording, fdr=0.01).query("significant")[["source", "target"]].values.tolist()
        [['a', 'b']]
    """
    data = Recording(recording)
    fdr = probability("fdr", fdr)
    return with_discoveries(Screen.of(data, max_latency).table(data.names), fdr)
