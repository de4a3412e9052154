"""Decide for each group whether an unrecorded cell drives it, and take that cell's peaks out of the correlograms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kinising_ppl.analysis.connections.cells.groups import Group, groups_of
from kinising_ppl.analysis.connections.cells.patterns import WORTH_A_PARAMETER, Account, by_cells, by_synapses
from kinising_ppl.analysis.connections.echoes import Versions
from kinising_ppl.analysis.connections.screen import Screen
from kinising_ppl.analysis.connections.sizes import bridge
from kinising_ppl.core.spike_times.correlograms import Spikes

FEWEST_TARGETS = 4
_LEAST_GAIN = 1.5  # nats, over the synapses, which have more parameters
_REJECTED = -3.0  # nats
_A_RELAY = 0.9  # a unit that may pass on this share of the cell's spikes may be the cell itself
_A_TARGET = 3.0  # a z
_APART = 4.0  # times the other cell's transmission
_DOUBT = 0.2  # of what the other pairs' peaks say about one pair's
_LEFT_BESIDE = 0.03  # of a peak's height


class Found(NamedTuple):
    """One cell of an account. Its `gain` is in nats, and the `spikes` are the recording's."""

    group: Group
    account: Account
    number: int
    gain: float
    spikes: Spikes

    @property
    def transmissions(self) -> np.ndarray:
        """To each member, and their standard errors."""
        return np.array(self.account.transmissions())[:, self.number]

    @property
    def targets(self) -> np.ndarray:
        """A mask of the members."""
        values, errors = self.transmissions
        return values > _A_TARGET * errors

    @property
    def chances(self) -> np.ndarray:
        """That the cell fired, in each event."""
        return self.account.chances[self.group.events.numbers, self.number]


class Search(NamedTuple):
    """The cells, and `(source, target)`: the pairs whose peak may be common input, though too few units show it."""

    cells: list[Found]
    is_open: np.ndarray


def _are_one(cell: Found, other: Found) -> bool:
    """Whether most likely spikes of one are also the other's. A synapse can give one cell a second group."""
    _, here, there = np.intersect1d(cell.group.members, other.group.members, return_indices=True)
    ours, theirs = (each.group.events.times[each.chances > 0.5] for each in (cell, other))
    for shift in cell.group.delays[here] - other.group.delays[there]:
        before, after = np.searchsorted(theirs, ours + shift + cell.group.window * np.array([[-1], [1]]))
        if 2 * np.count_nonzero(after - before) > min(len(ours), len(theirs)):
            return True
    return False


def _take_out(screen: Screen, cell: Found) -> dict[tuple[int, int], np.ndarray]:
    """It returns, for each pair of targets, how unsure each bin of what is left has become.

    A peak is bridged, unless a synapse lies under it. Its side lobes, as from bursts, are those that all pairs share.
    """
    group, lags = cell.group, screen.echoes.lags
    first, second = np.nonzero(np.outer(cell.targets, cell.targets) & ~np.eye(len(cell.targets), dtype=bool))
    sources, targets = group.members[first], group.members[second]
    centres = 1000 * (group.delays[second] - group.delays[first])
    transmissions = cell.transmissions[0]
    sizes = transmissions[first] * transmissions[second]
    has_synapse = (cell.account.synapses | cell.account.synapses.T)[first, second]
    offsets = np.arange(lags[0], lags[-1], 0.25)

    def shared_part(counts: np.ndarray) -> np.ndarray:
        excess = (counts - np.median(counts, axis=1, keepdims=True)) / sizes[:, None]
        shape = np.median([np.interp(offsets, lags - centres[k], excess[k]) for k in np.flatnonzero(~has_synapse)], 0)
        return sizes[:, None] * np.interp(lags - centres[:, None], offsets, shape)

    versions = screen.echoes.versions(sources, targets)
    taken = Versions(*map(shared_part, versions))
    unsure = {}
    for row, pair in enumerate(zip(sources.tolist(), targets.tolist(), strict=True)):
        unsure[pair] = _DOUBT * np.abs(taken.white[row]) + _LEFT_BESIDE * taken.white[row].max()
        if not has_synapse[row]:
            window = np.abs(lags - centres[row]) < 1000 * group.window + 0.5
            weights = bridge(window, window, lags)
            for counts, part in zip(versions, taken, strict=True):
                part[row, window] = counts[row, window] - weights @ (counts[row] - part[row])
        screen.echoes.take_out(pair, np.array([part[row] for part in taken]))
    return unsure


def _may_be_recorded(account: Account) -> bool:
    transmissions, errors = account.transmissions()
    return bool((transmissions + 2 * errors).max() > _A_RELAY)


def _best_account(group: Group) -> tuple[Account, float] | None:
    """With the nats that a second cell must pay. Two cells count only if they reach different units."""
    is_possible = group.may_be_synapses
    one = by_cells(group.events.patterns, is_possible, 1)
    if _may_be_recorded(one):
        return None
    if len(is_possible) > FEWEST_TARGETS:
        two = by_cells(group.events.patterns, is_possible, 2)
        price = WORTH_A_PARAMETER * (len(is_possible) + 1)
        transmissions, errors = two.transmissions()
        has_its_own = (transmissions - 2 * errors > _APART * transmissions[::-1]).any(1)
        is_small = (transmissions > _A_TARGET * errors).sum(1) < FEWEST_TARGETS
        is_better = two.log_likelihood - one.log_likelihood > WORTH_A_PARAMETER * max(
            len(two.point) - len(one.point), 1
        )
        if is_better and (has_its_own | is_small).all() and not _may_be_recorded(two):
            return two, price
    return one, 0.0


def search(screen: Screen) -> Search:
    """Afterwards the screen holds the bumps that are left beside the cells' peaks."""
    found = Search([], np.zeros(screen.p_values.shape, dtype=bool))
    candidates = []
    for group, spikes in groups_of(screen):
        lags = group.delays[:, None] - group.delays
        is_possible = group.may_be_synapses
        if (best := _best_account(group)) is None:
            continue
        account, price = best
        gain = account.log_likelihood - price - by_synapses(group.events.patterns, is_possible).log_likelihood
        for number in range(len(account.n_spikes)):
            cell = Found(group, account, number, gain, spikes)
            targets = cell.targets
            if targets.sum() >= FEWEST_TARGETS and gain > _LEAST_GAIN:
                candidates.append(cell)
            elif targets.sum() >= FEWEST_TARGETS - 1 and gain > _REJECTED - is_possible.sum() / 2:
                pairs = np.ix_(group.members[targets], group.members[targets])
                mismatch = np.abs(screen.sizes.latency[pairs] / 1000 - lags.T[np.ix_(targets, targets)])
                found.is_open[pairs] |= mismatch < group.window
    for cell in sorted(candidates, key=lambda cell: -cell.gain):
        if not any(_are_one(cell, other) for other in found.cells):
            found.cells.append(cell)
    unsure: dict[tuple[int, int], np.ndarray] = {}
    for cell in found.cells:
        for pair, size in _take_out(screen, cell).items():
            unsure[pair] = np.hypot(unsure.get(pair, 0), size)
            found.is_open[pair] = False
    if unsure:
        screen.test_again(unsure)
    return found
