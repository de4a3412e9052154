"""Two accounts of which units of a group fire together: an unrecorded cell, or synapses among the units.

Each unit's spikes are first moved back by its delay, so that those which one spike caused coincide. A pattern says
which units take part in one such event. Pairs alone cannot tell the accounts apart, but threes and fours can. Once two
units have shown that the cell fired, a third adds nothing to the chance of a fourth, whereas each synapse adds to it.

In both accounts a unit fires in a window with the chance 1 - exp(-rate). Each of its parents alone multiplies the rate
by its own gain. Several parents add in rate to the power `link`: 1 adds their effects, and near 0 multiplies them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

_LINKS = (1.0, 0.5, 0.25, 0.01)
WORTH_A_PARAMETER = 5.0  # nats
_LARGEST_LOG = 15.0


class Patterns(NamedTuple):
    """`fired` is `(pattern, unit)`, and `counts` has the windows that show each. The first is the empty one."""

    fired: np.ndarray
    counts: np.ndarray


class _Terms(NamedTuple):
    """For each pattern: its log probability, the gradient of that, and the chance that each cell fired."""

    logs: np.ndarray
    scores: np.ndarray
    chances: np.ndarray


def _split(point: np.ndarray, parents: np.ndarray) -> list[np.ndarray]:
    """Each cell's log odds, each unit's log rate, and the log gain of each of the `(unit, parent)` pairs."""
    return np.split(point, [parents.shape[1] - len(parents), parents.shape[1]])


def _terms(fired: np.ndarray, point: np.ndarray, parents: np.ndarray, link: float) -> _Terms:
    log_odds, log_rates, log_gains = _split(point, parents)
    units, sources = np.nonzero(parents)
    states = np.arange(2 ** len(log_odds))[:, None] >> np.arange(len(log_odds)) & 1
    active = np.stack([np.column_stack([fired, np.tile(state, (len(fired), 1))]) for state in states])
    weights = np.zeros(parents.shape)
    weights[parents] = np.expm1(link * log_gains)
    sums = 1 + active @ weights.T
    rates = np.exp((log_rates + np.log(sums) / link).clip(max=3))
    logs = np.where(fired, np.log(-np.expm1(-rates)), -rates).sum(-1)
    logs += log_expit((2 * states - 1) * log_odds).sum(1, keepdims=True)
    total = np.logaddexp.reduce(logs)
    shares = np.exp(logs - total)
    by_log_rate = shares[..., None] * np.where(fired, rates / np.expm1(rates), -rates)
    by_log_gain = ((by_log_rate / sums)[..., units] * active[..., sources]).sum(0) * np.exp(link * log_gains)
    chances = shares.T @ states
    return _Terms(total, np.column_stack([chances - expit(log_odds), by_log_rate.sum(0), by_log_gain]), chances)


@dataclass(frozen=True)
class Account:
    """One fitted account. `parents` is `(unit, parent)`, and any cells are the last parents."""

    patterns: Patterns
    parents: np.ndarray
    point: np.ndarray
    log_likelihood: float

    @classmethod
    def fitted(
        cls, patterns: Patterns, log_odds: np.ndarray, log_rates: np.ndarray, gains: np.ndarray, link: float = 1.0
    ) -> Account:
        """From this start. The parents are the entries of the log `gains` that are not NaN."""
        parents = ~np.isnan(gains)
        start = np.concatenate([log_odds, log_rates, gains[parents]])
        scale = np.sqrt(1 + patterns.counts @ _terms(patterns.fired, start, parents, link).scores ** 2)

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            terms = _terms(patterns.fired, scaled / scale, parents, link)
            return -patterns.counts @ terms.logs, -patterns.counts @ terms.scores / scale

        is_a_gain = np.arange(len(start)) >= parents.shape[1]
        bounds = _LARGEST_LOG * scale[:, None] * (np.array([-1, 0]) + is_a_gain[:, None])
        found = minimize(loss, start * scale, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8})
        return cls(patterns, parents, found.x / scale, -float(found.fun))

    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `fitted` takes them."""
        log_odds, log_rates, log_gains = _split(self.point, self.parents)
        gains = np.full(self.parents.shape, np.nan)
        gains[self.parents] = log_gains
        return log_odds, log_rates, gains

    @property
    def synapses(self) -> np.ndarray:
        """`(unit, parent)`, among the units."""
        return self.parents[:, : len(self.parents)]

    @property
    def n_spikes(self) -> np.ndarray:
        """Each cell's, with those that no target passed on."""
        return expit(self._parts()[0]) * self.patterns.counts.sum()

    @property
    def chances(self) -> np.ndarray:
        """`(pattern, cell)`: that the cell fired."""
        return _terms(self.patterns.fired, self.point, self.parents, 1.0).chances

    def transmissions(self) -> tuple[np.ndarray, np.ndarray]:
        """`(cell, unit)`: the chance that a spike of the cell makes the unit fire, and its standard error."""
        n = len(self.parents)
        log_odds, log_rates, gains = self._parts()
        scores = _terms(self.patterns.fired, self.point, self.parents, 1.0).scores
        covariance = np.linalg.inv(
            (self.patterns.counts * scores.T) @ scores + np.eye(len(self.point)) / _LARGEST_LOG**2
        )
        of_rates = len(log_odds) + np.arange(n)
        of_gains = (self.parents.shape[1] - 1 + self.parents.cumsum()).reshape(n, -1)[:, n:].T
        added = np.exp(log_rates) * np.expm1(gains[:, n:].T)
        with_the_cell = added + np.exp(log_rates)
        variances = (
            added**2 * covariance[of_rates, of_rates]
            + 2 * added * with_the_cell * covariance[of_rates, of_gains]
            + with_the_cell**2 * covariance[of_gains, of_gains]
        )
        return -np.expm1(-added), np.exp(-added) * np.sqrt(variances.clip(0))

    def with_one_more(self, is_possible: np.ndarray) -> Account:
        """This account with the synapse, of these `(unit, parent)`, that its gradient asks for most."""
        log_odds, log_rates, gains = self._parts()
        every = self.parents | np.pad(is_possible, ((0, 0), (0, len(log_odds))))
        point = np.concatenate([log_odds, log_rates, np.nan_to_num(gains)[every]])
        scores = _terms(self.patterns.fired, point, every, 1.0).scores
        is_new = np.append(np.zeros(every.shape[1], dtype=bool), ~self.parents[every])
        weighted = scores * np.sqrt(self.patterns.counts)[:, None]
        explained = weighted[:, ~is_new] @ np.linalg.lstsq(weighted[:, ~is_new], weighted[:, is_new], rcond=None)[0]
        z = self.patterns.counts @ scores[:, is_new] / np.sqrt(1 + ((weighted[:, is_new] - explained) ** 2).sum(0))
        gains[tuple(np.argwhere(every & ~self.parents)[z.argmax()])] = 0.3
        return Account.fitted(self.patterns, log_odds, log_rates, gains)


def _log_shares(patterns: Patterns) -> np.ndarray:
    return np.log((patterns.counts @ patterns.fired + 0.5) / patterns.counts.sum()).clip(max=-0.1)


def by_synapses(patterns: Patterns, is_possible: np.ndarray) -> Account:
    """The best account by all the `(unit, parent)` synapses that the delays allow, under any link."""
    gains = np.where(is_possible, 1.0, np.nan)
    accounts = [Account.fitted(patterns, np.zeros(0), _log_shares(patterns), gains, link) for link in _LINKS]
    return max(accounts, key=lambda account: account.log_likelihood)


def by_cells(patterns: Patterns, is_possible: np.ndarray, n_cells: int) -> Account:
    """The account by one cell or two, with those synapses that are needed beside them.

    A chain through all units would need one synapse fewer than there are units. One cell is allowed three fewer.
    Two cells start on opposite sides of the second principal component.
    """
    n = len(is_possible)
    log_shares = _log_shares(patterns)
    log_odds = np.full(n_cells, min(np.median(log_shares), -1.0) - np.log(n_cells))
    covariance = np.cov(patterns.fired.T, aweights=patterns.counts) / np.exp((log_shares + log_shares[:, None]) / 2)
    contrast = np.linalg.eigh(covariance)[1][:, -2]
    sides = (n_cells - 1) * np.outer(contrast / np.abs(contrast).max(), [1, -1][:n_cells])
    gains = np.column_stack([np.full((n, n), np.nan), sides - log_odds])
    account = Account.fitted(patterns, log_odds, log_shares - np.log(2), gains)
    for _ in range(min(n - 1 - 2 * n_cells, is_possible.sum())):
        richer = account.with_one_more(is_possible)
        if richer.log_likelihood < account.log_likelihood + WORTH_A_PARAMETER:
            break
        account = richer
    return account
