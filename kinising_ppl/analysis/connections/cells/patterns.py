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
_WORTH_A_SYNAPSE = 5.0  # nats
_LARGEST_LOG = 15.0


class Patterns(NamedTuple):
    """`fired` is `(pattern, unit)`, and `counts` has the windows that show each. The first is the empty one."""

    fired: np.ndarray
    counts: np.ndarray


class _Terms(NamedTuple):
    """For each pattern: its log probability, the gradient of that, and the chance that the cell fired."""

    logs: np.ndarray
    scores: np.ndarray
    chances: np.ndarray


def _terms(fired: np.ndarray, point: np.ndarray, parents: np.ndarray, link: float) -> _Terms:
    """A point has the cell's log odds, each unit's log rate, and the log gain of each of the `(unit, parent)` pairs."""
    n = fired.shape[1]
    log_odds, log_rates, log_gains = point[0], point[1 : 1 + n], point[1 + n :]
    units, sources = np.nonzero(parents)
    has_cell = bool(parents[:, n].any())
    states = [0.0, 1.0] if has_cell else [0.0]
    active = np.stack([np.column_stack([fired, np.full(len(fired), state)]) for state in states])
    weights = np.zeros(parents.shape)
    weights[parents] = np.expm1(link * log_gains)
    sums = 1 + active @ weights.T
    rates = np.exp((log_rates + np.log(sums) / link).clip(max=3))
    logs = np.where(fired, np.log(-np.expm1(-rates)), -rates).sum(-1)
    if has_cell:
        logs += log_expit(np.array([[-log_odds], [log_odds]]))
    total = np.logaddexp.reduce(logs)
    shares = np.exp(logs - total)
    by_log_rate = shares[..., None] * np.where(fired, rates / np.expm1(rates), -rates)
    by_log_gain = ((by_log_rate / sums)[..., units] * active[..., sources]).sum(0) * np.exp(link * log_gains)
    by_log_odds = has_cell * (shares[-1] - expit(log_odds))
    return _Terms(total, np.column_stack([by_log_odds, by_log_rate.sum(0), by_log_gain]), has_cell * shares[-1])


@dataclass(frozen=True)
class Account:
    """One fitted account. `parents` is `(unit, parent)`, and the cell is the last parent."""

    patterns: Patterns
    parents: np.ndarray
    point: np.ndarray
    log_likelihood: float

    @classmethod
    def fitted(
        cls, patterns: Patterns, log_odds: float, log_rates: np.ndarray, gains: np.ndarray, link: float
    ) -> Account:
        """From this start. The parents are the entries of the log `gains` that are not NaN."""
        parents = ~np.isnan(gains)
        start = np.concatenate([[log_odds], log_rates, gains[parents]])
        scale = np.sqrt(1 + patterns.counts @ _terms(patterns.fired, start, parents, link).scores ** 2)

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            terms = _terms(patterns.fired, scaled / scale, parents, link)
            return -patterns.counts @ terms.logs, -patterns.counts @ terms.scores / scale

        is_a_gain = np.arange(len(start)) > len(parents)
        bounds = _LARGEST_LOG * scale[:, None] * (np.array([-1, 0]) + is_a_gain[:, None])
        found = minimize(loss, start * scale, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8})
        return cls(patterns, parents, found.x / scale, -float(found.fun))

    @property
    def _log_rates(self) -> np.ndarray:
        return self.point[1 : 1 + len(self.parents)]

    @property
    def _log_gains(self) -> np.ndarray:
        gains = np.full(self.parents.shape, np.nan)
        gains[self.parents] = self.point[1 + len(self.parents) :]
        return gains

    @property
    def n_spikes(self) -> float:
        """The cell's, with those that no target passed on."""
        return float(expit(self.point[0]) * self.patterns.counts.sum())

    @property
    def chances(self) -> np.ndarray:
        """That the cell fired, for each pattern."""
        return _terms(self.patterns.fired, self.point, self.parents, 1.0).chances

    def transmissions(self) -> tuple[np.ndarray, np.ndarray]:
        """The chance that a spike of the cell makes each unit fire, and its standard error."""
        n = len(self.parents)
        scores = _terms(self.patterns.fired, self.point, self.parents, 1.0).scores
        information = (self.patterns.counts * scores.T) @ scores + np.eye(len(self.point)) / _LARGEST_LOG**2
        rates = np.exp(self._log_rates)
        added = rates * np.expm1(self._log_gains[:, n])
        slopes = np.zeros((n, len(self.point)))
        slopes[range(n), 1 + np.arange(n)] = added
        slopes[range(n), 1 + n + np.flatnonzero(np.nonzero(self.parents)[1] == n)] = added + rates
        variances = (slopes * np.linalg.solve(information, slopes.T).T).sum(1)
        return -np.expm1(-added), np.exp(-added) * np.sqrt(variances)

    def with_one_more(self, is_possible: np.ndarray) -> Account:
        """This account with the synapse, of these `(unit, parent)`, that its gradient asks for most."""
        n = len(self.parents)
        every = self.parents | np.pad(is_possible, ((0, 0), (0, 1)))
        point = np.append(self.point[: 1 + n], np.nan_to_num(self._log_gains)[every])
        scores = _terms(self.patterns.fired, point, every, 1.0).scores
        is_new = np.append(np.zeros(1 + n, dtype=bool), ~self.parents[every])
        weighted = scores * np.sqrt(self.patterns.counts)[:, None]
        explained = weighted[:, ~is_new] @ np.linalg.lstsq(weighted[:, ~is_new], weighted[:, is_new])[0]
        z = self.patterns.counts @ scores[:, is_new] / np.sqrt(1 + ((weighted[:, is_new] - explained) ** 2).sum(0))
        gains = self._log_gains
        gains[tuple(np.argwhere(every & ~self.parents)[z.argmax()])] = 0.3
        return Account.fitted(self.patterns, self.point[0], self._log_rates, gains, 1.0)


def _log_shares(patterns: Patterns) -> np.ndarray:
    return np.log((patterns.counts @ patterns.fired + 0.5) / patterns.counts.sum()).clip(max=-0.1)


def by_synapses(patterns: Patterns, is_possible: np.ndarray) -> Account:
    """The best account by all the `(unit, parent)` synapses that the delays allow, under any link."""
    gains = np.where(np.pad(is_possible, ((0, 0), (0, 1))), 1.0, np.nan)
    accounts = [Account.fitted(patterns, 0.0, _log_shares(patterns), gains, link) for link in _LINKS]
    return max(accounts, key=lambda account: account.log_likelihood)


def by_a_cell(patterns: Patterns, is_possible: np.ndarray) -> Account:
    """The account by a cell, with those synapses that are needed beside it.

    A chain through all units would need one synapse fewer than there are units. It is allowed three fewer.
    """
    n = len(is_possible)
    log_shares = _log_shares(patterns)
    log_odds = min(np.median(log_shares), -1.0)
    gains = np.full((n, n + 1), np.nan)
    gains[:, n] = -log_odds
    account = Account.fitted(patterns, log_odds, log_shares - np.log(2), gains, 1.0)
    for _ in range(min(n - 3, is_possible.sum())):
        richer = account.with_one_more(is_possible)
        if richer.log_likelihood < account.log_likelihood + _WORTH_A_SYNAPSE:
            break
        account = richer
    return account
