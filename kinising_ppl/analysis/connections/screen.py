"""`screen_connections`: the bump in each pair's correlogram, with its test and its size."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from kinising_ppl.analysis.connections import bumps
from kinising_ppl.analysis.connections.bumps import Bumps
from kinising_ppl.analysis.connections.echoes import OWN_HISTORY, Echoes, Versions
from kinising_ppl.analysis.connections.shapes import Bank, Baselines
from kinising_ppl.analysis.connections.sizes import Sizes, bridge, counted_size, is_strong, window_of
from kinising_ppl.core.checks import real_number
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.significance import probability, with_discoveries
from kinising_ppl.core.spike_times import suspects
from kinising_ppl.core.spike_times.correlograms import REACH, correlograms, spikes_while_seen
from kinising_ppl.core.threads import single_threaded_blas, thread_map

LONGEST_LATENCY = 0.025  # seconds
MOST_LATENCY = 0.1
WORTH_A_LOOK = 0.05  # a p-value
DOUBT = 0.5  # of a linear explanation, since neurons are not linear
_LEFT_IN_REVERSE = 0.03  # of a synapse's height: the standard deviation of what it leaves before zero all the same
SURE = 1e-3  # the p-value of a bump that counts as real when others are tested
_PAIRS_THAT_TEACH = 1500  # the fullest correlograms, which say what is usual
_PAIRS_AT_ONCE = 4096
_LEAST_BASELINE = 0.1  # spikes in a bin; with fewer, a gain means nothing

Pairs = tuple[np.ndarray, np.ndarray]  # sources and targets


class Screen:
    """The bumps of some pairs of a recording. Its arrays are `(source, target)`.

    Attributes:
        signs: of artefacts, from `suspects.of_pairs`.
        found: each pair's bump.
        sizes: of those.
        p_values: of those, given any stronger bump in the other direction.
        doubt: the variance that this stronger bump adds to each height.
    """

    def __init__(
        self, data: Recording, max_latency: float | None, is_wanted: np.ndarray | None = None, progress: bool = False
    ) -> None:
        """Of the pairs that a `(source, target)` mask picks and their reverses, or by default of all."""
        longest = LONGEST_LATENCY
        if max_latency is not None:
            longest = real_number("max_latency (in seconds)", max_latency, 0.002, MOST_LATENCY)
        if data.n_units < 2:
            raise InputError("Connections need two units or more, but the recording has one.")
        shape = (data.n_units,) * 2
        self.data = data
        self._progress = progress
        self.counted = correlograms(data, max(REACH, longest + LONGEST_LATENCY) + OWN_HISTORY)
        self.signs = suspects.of_pairs(self.counted)
        self.found = Bumps.empty(shape)
        self.doubt = np.zeros(shape)
        self._baseline = np.zeros(shape, dtype=np.int64)  # its number; that of a pair below the diagonal is mirrored
        self._counted_excess: dict[tuple[int, int], np.ndarray] = {}
        with single_threaded_blas():
            self.echoes = Echoes.of(self.counted)
            self.bank = Bank.of(self.echoes.lags, 1000 * longest)
            self.baselines = Baselines.of(self.echoes.lags)
            self._log_prior = np.log(self.baselines.prior)[self.baselines.kinds]
            self._usual = np.zeros(len(self.bank.peaks))  # how many pairs have each bump
            self._own_share: dict[tuple[int, int], np.ndarray] = {}
            self._search(*np.nonzero(np.triu(np.ones(shape) if is_wanted is None else is_wanted | is_wanted.T, 1)))
            self._test_the_weaker_directions(np.ones(shape, dtype=bool))
            self.sizes = self._sizes()
        self.p_values = self.found.with_doubt(self.doubt)

    def test_again(self, unsure: dict[tuple[int, int], np.ndarray]) -> None:
        """After something was taken out of these pairs' correlograms, which left each bin unsure by so many counts."""
        is_changed = np.zeros(self.doubt.shape, dtype=bool)
        is_changed[tuple(np.transpose(list(unsure)))] = True
        self.doubt[is_changed] = 0
        first, second = np.nonzero(np.triu(is_changed))
        with single_threaded_blas():
            self._test_both_ways(first, second)
            self._test_the_weaker_directions(is_changed)
            self.sizes = self._sizes()
        for pair, counts in unsure.items():
            self.doubt[pair] += self.contrast(*pair) ** 2 @ counts**2 + (self.contrast(*pair).clip(0) @ counts) ** 2
        self.p_values = self.found.with_doubt(self.doubt)

    def _precision(self, source: int, target: int) -> np.ndarray:
        precision = self.baselines.precisions[self._baseline[source, target]]
        return precision if source < target else np.ascontiguousarray(precision[::-1, ::-1])

    def _test(self, pairs: Pairs, versions: Versions) -> np.ndarray:
        """Fit the bumps of these pairs under their baselines, and return each bump's gain."""
        sources, targets = pairs
        nothing = np.zeros(len(self._usual))
        own = np.array(
            [self._own_share.get(pair, nothing) for pair in zip(sources.tolist(), targets.tolist(), strict=True)]
        )
        weights = bumps.weights_of_bumps((self._usual - own).clip(0), self.bank)  # a pair must not vouch for itself
        gains = np.zeros(weights.shape)
        keys = 2 * self._baseline[pairs] + (sources < targets)
        for key in np.unique(keys):
            rows = np.flatnonzero(keys == key)
            precision = self._precision(sources[rows[0]], targets[rows[0]])
            found, gains[rows] = bumps.fit_bumps(
                Versions(*(each[rows] for each in versions)), precision, self.bank, weights[rows]
            )
            self.found.put((sources[rows], targets[rows]), found)
        return gains

    def _test_both_ways(self, first: np.ndarray, second: np.ndarray, n_baselines: int | None = None) -> None:
        """Each unordered pair under the likeliest of so many baselines."""

        def test_some(start: int) -> None:
            pairs = first[start : start + _PAIRS_AT_ONCE], second[start : start + _PAIRS_AT_ONCE]
            versions = self.echoes.versions(*pairs)
            evidence = bumps.log_evidence(versions.white, self.baselines, self.bank, n_baselines)
            self._baseline[pairs] = self._baseline[pairs[::-1]] = (evidence + self._log_prior[:n_baselines]).argmax(1)
            self._test(pairs, versions)
            self._test(pairs[::-1], self.echoes.versions(*pairs[::-1]))

        starts = range(0, len(first), _PAIRS_AT_ONCE)
        list(progress_bar(thread_map(test_some, starts), "Correlograms", self._progress, len(starts)))

    def _search(self, first: np.ndarray, second: np.ndarray) -> None:
        """Learn from the fullest pairs. Any others try every kind of drive only if they show a bump without one."""
        order = np.argsort(-self.counted.counts.sum(-1)[first, second], kind="stable")
        fullest, rest = np.split(order, [_PAIRS_THAT_TEACH])
        pairs = first[fullest], second[fullest]
        evidence = bumps.log_evidence(self.echoes.versions(*pairs).white, self.baselines, self.bank)
        self._log_prior = bumps.usual_drives(evidence, self.baselines)
        self._baseline[pairs] = self._baseline[pairs[::-1]] = (evidence + self._log_prior).argmax(1)
        ordered = np.append(*pairs), np.append(*pairs[::-1])
        versions = self.echoes.versions(*ordered)
        shares = bumps.shares_of_bumps(self._test(ordered, versions), self.bank)
        self._usual = shares.sum(0)
        self._own_share = dict(zip(zip(ordered[0].tolist(), ordered[1].tolist(), strict=True), shares, strict=True))
        self._test(ordered, versions)

        self._test_both_ways(first[rest], second[rest], self.baselines.n_plain)
        least = np.minimum(self.found.p_value, self.found.p_value.T)
        rest = rest[least[first[rest], second[rest]] < WORTH_A_LOOK]
        self._test_both_ways(first[rest], second[rest])

    def _test_the_weaker_directions(self, is_wanted: np.ndarray) -> None:
        """A sure bump bends the baseline on the other side of zero. So it is taken out before that side's test."""
        found = self.found
        sources, targets = np.nonzero(is_wanted & (found.z < found.z.T) & (found.p_value.T < SURE))
        if not len(sources):
            return
        stronger = found.at((targets, sources))
        versions = self.echoes.versions(sources, targets)
        for row, is_counted in enumerate(is_strong(stronger, self.bank)):
            window = window_of(stronger.number[row], self.bank)[::-1]
            for counts in versions:
                if is_counted:
                    counts[row, window] = bridge(window, window, self.bank.lags) @ counts[row]
                else:
                    counts[row] -= stronger.height[row] * self.bank.bumps[stronger.number[row], ::-1]
        upright = np.where((sources < targets)[:, None], versions.white, versions.white[:, ::-1])
        self._baseline[sources, targets] = (
            bumps.log_evidence(upright, self.baselines, self.bank) + self._log_prior
        ).argmax(1)
        self._test((sources, targets), versions)
        self.doubt[sources, targets] = (DOUBT * found.echo[sources, targets]) ** 2 + (
            _LEFT_IN_REVERSE * stronger.height
        ) ** 2

    def _sizes(self) -> Sizes:
        self._counted_excess.clear()
        sizes = Sizes.of(self.found, self.bank)
        are_strong = is_strong(self.found, self.bank)
        sources, targets = np.nonzero(are_strong)
        for source, target, direct in zip(sources, targets, self.echoes.versions(sources, targets).direct, strict=True):
            window = window_of(self.found.number[source, target], self.bank)
            is_taken = are_strong[target, source] & window_of(self.found.number[target, source], self.bank)[::-1]
            values, self._counted_excess[int(source), int(target)] = counted_size(
                direct, window, is_taken, self.bank.lags
            )
            for field, value in zip(sizes, values, strict=True):
                field[source, target] = value
        return sizes

    def excess(self, source: int, target: int) -> np.ndarray:
        """One pair's bump at each lag, in counts."""
        fitted = self.found.size[source, target] * self.bank.bumps[self.found.number[source, target]]
        return self._counted_excess.get((source, target), fitted)

    def contrast(self, source: int, target: int) -> np.ndarray:
        """What gives one pair's height from its white correlogram."""
        bump = self.bank.bumps[self.found.number[source, target]]
        weights = self._precision(source, target) @ bump
        return weights / (weights @ bump)

    def baseline(self, source: int, target: int) -> np.ndarray:
        """One pair's counts to expect without its bump, with the echoes of the units' own histories."""
        counted, _, direct = (each[0] for each in self.echoes.versions(np.array([source]), np.array([target])))
        in_reverse = (self.p_values[target, source] < SURE) * self.excess(target, source)[::-1]
        rest = direct - self.excess(source, target) - in_reverse
        return counted - self.excess(source, target) - rest @ self._precision(source, target)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each ordered pair's sizes with their intervals, and its test."""
        pairs = np.nonzero(~np.eye(self.data.n_units, dtype=bool))
        sizes = Sizes(*(each[pairs] for each in self.sizes))
        # The search over bumps costs as much as the weight that a typical one has with its neighbours.
        for_the_search = np.median(self.found.p_value[pairs] / ndtr(-self.found.z[pairs].clip(max=30))).clip(2)
        critical = -ndtri((1 - level) / for_the_search)
        reach = np.array([[0], [-1], [1]]) * critical  # to the estimate and to both bounds, in standard errors
        baseline = np.where(sizes.level > _LEAST_BASELINE, sizes.level, np.nan)
        gains = 1 + (sizes.peak + reach * sizes.peak_error) / baseline
        # A dip that leaves no spike counts as leaving half of one, and its interval is open below.
        least_gains = np.array([[1], [0], [1]]) * 0.5 / np.maximum(baseline, 1)
        with np.errstate(divide="ignore"):
            effects = np.log(np.maximum(gains, least_gains))
        transmissions = (sizes.total + reach * sizes.total_error) / spikes_while_seen(self.data)[pairs].clip(1)
        labels = np.array(self.data.names or range(self.data.n_units))
        columns = {"source": labels[pairs[0]], "target": labels[pairs[1]]}
        for name, values in (("effect", effects), ("transmission", transmissions)):
            columns |= zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True)
        columns |= {
            "latency": np.round(sizes.latency / 1000, 6),
            "suspect": suspects.in_words(self.counted, self.signs, *pairs),
            "score": np.copysign(self.found.z[pairs], sizes.total),
            "p_value": self.p_values[pairs],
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
    return with_discoveries(Screen(data, max_latency).table(), fdr)
