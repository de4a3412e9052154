"""The course of the hidden state, given what each row's successor says of it.

Both kinds take the hidden spins' known fields `(row, H)`, their weights `(H, regressor)` on `States.regressors`, and
log likelihoods `(row, state)` that are at most 0. Spins with one lag run on the engine of `SpinChain`. With more lags
each state has only 2^H successors, and a recursion over those is far cheaper.
"""

from typing import NamedTuple, Protocol

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.data.layout import Layout
from kinising_ppl.inference.parallel.exact import engine
from kinising_ppl.inference.parallel.exact.readings import ReadChains
from kinising_ppl.models.spiking.states import States

_LARGEST_LOG_ODDS = 100.0
_LEAST_LOG_LIKELIHOOD = -300.0  # beside the likeliest state's


class Smoothed(NamedTuple):
    """Each row's law of the state given all data, and the log evidence's gradient in the fields and weights."""

    log_evidence: np.ndarray  # of each trial
    laws: np.ndarray
    by_field: np.ndarray
    by_weight: np.ndarray


class Course(Protocol):
    def filtered(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's law of the state given the rows up to it, and its log likelihood of the next row."""

    def smoothed(self) -> Smoothed: ...

    def paths(self, uniforms: np.ndarray) -> np.ndarray:
        """`(path, row)` states, drawn with as many uniform numbers."""


class NothingHidden(NamedTuple):
    layout: Layout

    def filtered(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ones((self.layout.n_rows, 1)), np.zeros(self.layout.n_rows)

    def smoothed(self) -> Smoothed:
        laws = self.filtered()[0]
        return Smoothed(np.zeros(self.layout.n_trials), laws, laws[:, :0], np.zeros((0, 0)))

    def paths(self, uniforms: np.ndarray) -> np.ndarray:
        return np.zeros(uniforms.shape, dtype=np.int64)


class SpinCourse:
    def __init__(self, layout: Layout, fields: np.ndarray, weights: np.ndarray, logs: np.ndarray) -> None:
        self.read = ReadChains.of_rows(layout.starts, weights[None], fields, logs)
        self.shape = logs.shape

    def filtered(self) -> tuple[np.ndarray, np.ndarray]:
        laws, log_steps = self.read.filtered()
        return laws.reshape(self.shape), log_steps

    def smoothed(self) -> Smoothed:
        read = self.read
        laws = np.empty(self.shape)
        values, by_weight, by_field = engine.evidence_and_gradient(
            read.chain, read.starts, None, read.log_readings, laws.reshape(-1)
        )
        return Smoothed(values, laws, by_field, by_weight[0])

    def paths(self, uniforms: np.ndarray) -> np.ndarray:
        spins = self.read.paths_of_rows(uniforms)
        return (spins > 0) @ 2 ** np.arange(spins.shape[-1])


@compiled(inline=True)
def _patterns(odds: np.ndarray, factors: np.ndarray, chances: np.ndarray) -> None:
    """The chance of each pattern of next spins."""
    chances[0] = 1.0
    for h in range(len(odds)):
        down = 1 / (1 + odds[h] * factors[h])
        for pattern in range(1 << h):
            chances[pattern + (1 << h)] = chances[pattern] * odds[h] * factors[h] * down
            chances[pattern] *= down


class _Steps(NamedTuple):
    has_next: np.ndarray
    successors: np.ndarray
    odds: np.ndarray  # (row, H)
    factors: np.ndarray  # (state, H), on those odds
    likelihoods: np.ndarray  # (row, state)


@compiled()
def _forward(steps: _Steps) -> tuple[np.ndarray, np.ndarray]:
    laws, normalisers = np.zeros(steps.likelihoods.shape), np.ones(len(steps.odds))
    chances = np.empty(steps.successors.shape[1])
    for t in range(len(laws)):
        if t == 0 or not steps.has_next[t - 1]:
            for state in steps.successors[0]:  # from rest, each hidden spin is a fair coin
                laws[t, state] = 1 / len(chances)
            continue
        total = 0.0
        for s in range(len(steps.factors)):
            weight = laws[t - 1, s] * steps.likelihoods[t - 1, s]
            total += weight
            _patterns(steps.odds[t], steps.factors[s], chances)
            for pattern in range(len(chances)):
                laws[t, steps.successors[s, pattern]] += weight * chances[pattern]
        normalisers[t - 1] = total
        for s in range(len(steps.factors)):
            laws[t, s] *= 1 / total
    return laws, normalisers


@compiled()
def _backward(steps: _Steps, laws: np.ndarray, normalisers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smooth the laws in place. Returns the mean of x - tanh g for each hidden spin, by row and by state."""
    by_row, by_state = np.zeros(steps.odds.shape), np.zeros(steps.factors.shape)
    future, later = np.ones(laws.shape[1]), np.ones(laws.shape[1])
    chances = np.empty(steps.successors.shape[1])
    for t in range(len(laws) - 1, -1, -1):
        future, later = later, future
        if not steps.has_next[t]:
            future[:] = 1.0
            continue
        for s in range(len(steps.factors)):
            _patterns(steps.odds[t + 1], steps.factors[s], chances)
            weight = steps.likelihoods[t, s] / normalisers[t]
            total = 0.0
            for pattern in range(len(chances)):
                chances[pattern] *= weight * later[steps.successors[s, pattern]]
                total += chances[pattern]
            for h in range(steps.odds.shape[1]):
                odds = steps.odds[t + 1, h] * steps.factors[s, h]
                excess = -total * odds / (1 + odds)
                for pattern in range(len(chances)):
                    excess += chances[pattern] * (pattern >> h & 1)
                by_row[t + 1, h] += 2 * laws[t, s] * excess
                by_state[s, h] += 2 * laws[t, s] * excess
            future[s] = total
            laws[t, s] *= total
    return by_row, by_state


@compiled()
def _trace_back(steps: _Steps, patterns: np.ndarray, laws: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """One path from the filtered laws. `patterns` has that of the spins in each state."""
    path = np.empty(len(laws), np.int64)
    chances, weights = np.empty(steps.successors.shape[1]), np.empty(laws.shape[1])
    for t in range(len(laws) - 1, -1, -1):
        total = 0.0
        for s in range(len(weights)):
            if not steps.has_next[t]:
                total += laws[t, s]
            elif steps.successors[s, patterns[path[t + 1]]] == path[t + 1]:
                _patterns(steps.odds[t + 1], steps.factors[s], chances)
                total += laws[t, s] * steps.likelihoods[t, s] * chances[patterns[path[t + 1]]]
            weights[s] = total
        path[t] = np.searchsorted(weights, (1 - uniforms[t]) * total)
    return path


class AgeCourse:
    def __init__(
        self, layout: Layout, fields: np.ndarray, weights: np.ndarray, logs: np.ndarray, states: States
    ) -> None:
        odds, factors = (
            np.exp(np.clip(2 * each, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
            for each in (fields, states.regressors @ weights.T)
        )
        self.steps = _Steps(
            layout.has_next, states.successors, odds, factors, np.exp(np.maximum(logs, _LEAST_LOG_LIKELIHOOD))
        )
        self.starts = layout.starts
        self.states = states

    def filtered(self) -> tuple[np.ndarray, np.ndarray]:
        laws, normalisers = _forward(self.steps)
        return laws, np.log(normalisers)

    def smoothed(self) -> Smoothed:
        laws, normalisers = _forward(self.steps)
        by_field, by_state = _backward(self.steps, laws, normalisers)
        return Smoothed(
            np.add.reduceat(np.log(normalisers), self.starts[:-1]), laws, by_field, by_state.T @ self.states.regressors
        )

    def paths(self, uniforms: np.ndarray) -> np.ndarray:
        laws = _forward(self.steps)[0]
        patterns = (self.states.ages == 0) @ 2 ** np.arange(self.states.n_hidden)
        return np.array([_trace_back(self.steps, patterns, laws, each) for each in uniforms])


def course_of(layout: Layout, fields: np.ndarray, weights: np.ndarray, logs: np.ndarray, states: States) -> Course:
    if not states.n_hidden:
        return NothingHidden(layout)
    return (
        SpinCourse(layout, fields, weights, logs)
        if states.n_lags == 1
        else AgeCourse(layout, fields, weights, logs, states)
    )
