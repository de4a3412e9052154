"""The evidence for a few hidden spins beside seen ones without gaps, in memory that grows with 2^H and not with N.

Let o_i(t) = exp(2 u_i(t)), where u is the known part of the field, and E_si = exp(2 J_i . s) for the hidden state s.
Then the probability of a whole step is

    P(x, s' | s) = product of o_i E_si over the spins that are up in (x, s') / product of (1 + o_i E_si) over all.

That is a weight for leaving s, times a constant matrix, times a weight for arriving in s'. One pass over the recording
finds the weights, a small forward-backward recursion follows, and a second pass finds the gradient.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.likelihoods.parallel.field import (
    Field,
    FieldGradient,
    for_each_stretch,
    over_stretches,
)
from kinising_ppl.learning.likelihoods.parallel.steps import Steps
from kinising_ppl.learning.terms.binned import Stretch

MOST_HIDDEN = 5
# While the log odds of a whole hidden state stay below this, whatever underflows in the recursion is negligible.
_LARGEST_LOG_ODDS = 200.0
_LARGEST_DENOMINATOR = 1e300


class OutOfRange(Exception):
    """The fields are too strong for products of probabilities. The general engine then works in logarithms."""


@compiled()
def _odds(fields: np.ndarray) -> np.ndarray:
    odds = 2 * fields
    exp_in_place(odds.reshape(-1))
    return odds


@compiled()
def _write_leaving(
    spins: np.ndarray, fields: np.ndarray, from_hidden: np.ndarray, table: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """For each row and state: the odds of the seen spins that are up, over the product of 1 + o_i E_si.

    Each row's weights are scaled. It returns the logarithms of those scales, with NaN where a product is too large.
    """
    odds = _odds(fields)
    scales = np.empty(len(spins))
    for t in range(len(spins)):
        for s in range(len(table)):
            product = 1.0
            for i in range(odds.shape[1]):
                product *= 1 + odds[t, i] * table[s, i]
            weights[t, s] = -np.log(product)
            if not product < _LARGEST_DENOMINATOR:
                return np.full(len(spins), np.nan)
        for i in range(odds.shape[1]):
            if spins[t, i] == 1:
                for s in range(len(table)):
                    weights[t, s] += 2 * (fields[t, i] + from_hidden[i, s])
        scales[t] = weights[t, 0]
        for s in range(len(table)):
            scales[t] = max(scales[t], weights[t, s])
        for s in range(len(table)):
            weights[t, s] -= scales[t]
    exp_in_place(weights.reshape(-1))
    return scales


@compiled()
def _write_arriving(fields: np.ndarray, hidden: np.ndarray, weights: np.ndarray) -> float:
    """For each row and state, the odds of the hidden spins that are up. Returns a bound on their fields' sum."""
    largest = 0.0
    for t in range(len(fields)):
        weights[t, 0] = size = 0.0
        for bit, spin in enumerate(hidden):
            size += abs(fields[t, spin])
            for s in range(1 << bit):
                weights[t, s + (1 << bit)] = weights[t, s] + 2 * fields[t, spin]
        largest = max(largest, size)
    exp_in_place(weights.reshape(-1))
    return largest


@compiled()
def _forward(
    leaving: np.ndarray, matrix: np.ndarray, arriving: np.ndarray, has_next: np.ndarray, filtered: np.ndarray
) -> np.ndarray:
    """Fill in each row's filtered law, and return the normaliser of the step into it. `matrix` is `(s', s)`."""
    n_states = len(matrix)
    normalisers = np.ones(len(filtered))
    weights = np.empty(n_states)
    for t in range(len(filtered)):
        if t == 0 or not has_next[t - 1]:
            filtered[t] = 1 / n_states
            continue
        for s in range(n_states):
            weights[s] = filtered[t - 1, s] * leaving[t, s]
        total = 0.0
        for after in range(n_states):
            flow = 0.0
            for s in range(n_states):
                flow += matrix[after, s] * weights[s]
            filtered[t, after] = flow * arriving[t, after]
            total += filtered[t, after]
        normalisers[t] = total
        for s in range(n_states):
            filtered[t, s] *= 1 / total
    return normalisers


@compiled()
def _backward(
    leaving: np.ndarray,
    transposed: np.ndarray,
    arriving: np.ndarray,
    has_next: np.ndarray,
    normalisers: np.ndarray,
    laws: np.ndarray,
) -> np.ndarray:
    """Turn the filtered laws into smoothed ones, and return the expected number of each transition `(s, s')`."""
    n_states = len(transposed)
    counts = np.zeros((n_states, n_states))
    future = np.ones(n_states)
    weights = np.empty(n_states)
    for t in range(len(laws) - 1, -1, -1):
        if not has_next[t]:
            future[:] = 1.0
            continue
        for after in range(n_states):
            weights[after] = arriving[t + 1, after] * future[after] * (1 / normalisers[t + 1])
        for s in range(n_states):
            past = laws[t, s] * leaving[t + 1, s]
            flow = 0.0
            for after in range(n_states):
                flow += transposed[s, after] * weights[after]
                counts[s, after] += past * weights[after]
            future[s] = leaving[t + 1, s] * flow
            laws[t, s] *= future[s]
    return counts * transposed


@compiled()
def _to_residuals(
    spins: np.ndarray,
    is_a_step: np.ndarray,
    fields: np.ndarray,
    table: np.ndarray,
    laws: np.ndarray,
    hidden: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Replace the fields on steps by the mean of x - 1 + 2 P(down). `laws` start on the row before the first.

    Each state's weight times P(down) is added to `sums[0, s, i]`, and its weight where x = 1 to `sums[1, s, i]`.
    """
    odds = _odds(fields)
    for t in range(len(spins)):
        if not is_a_step[t]:
            continue
        for i in range(odds.shape[1]):
            fields[t, i] = spins[t, i] - 1.0
        for i in range(odds.shape[1]):
            if spins[t, i] == 1:
                for s in range(len(table)):
                    sums[1, s, i] += laws[t, s]
        for s in range(len(table)):
            weight = laws[t, s]
            for i in range(odds.shape[1]):
                down = weight / (1 + odds[t, i] * table[s, i])
                sums[0, s, i] += down
                fields[t, i] += 2 * down
            for bit in range(len(hidden)):
                fields[t, hidden[bit]] += laws[t + 1, s] * (2 * (s >> bit & 1) - 1)


class Smoother:
    """The posterior of the hidden state on each row, under some parameters."""

    def __init__(self, steps: Steps, parameters: Parameters) -> None:
        self.steps = steps
        self.field = Field(steps.design, parameters.matrix)
        n_hidden = len(steps.hidden)
        self.is_up = ((np.arange(2**n_hidden)[:, None] >> np.arange(n_hidden)) & 1).astype(np.float64)
        self.states = 2 * self.is_up - 1
        self.from_hidden = parameters.couplings[:, steps.hidden] @ self.states.T  # (spin, state)
        if 2 * np.abs(self.from_hidden).max() > _LARGEST_LOG_ODDS:
            raise OutOfRange
        self._largest_among_hidden = np.abs(self.from_hidden[steps.hidden]).sum(0).max()
        self.table = np.ascontiguousarray(np.exp(2 * self.from_hidden.T))
        shape = (steps.trials.n_rows, len(self.states))
        leaving = np.ones(shape)
        arriving = np.ones(shape)
        self.log_steps = np.zeros(shape[0])
        for_each_stretch(steps.design, lambda stretch: self._weigh(stretch, leaving, arriving))

        matrix = np.exp(2 * self.is_up @ self.from_hidden[steps.hidden])
        self.laws = np.empty(shape)
        normalisers = _forward(leaving, matrix, arriving, steps.has_next, self.laws)
        self.log_steps += np.log(normalisers)
        self.transitions = _backward(leaving, matrix.T.copy(), arriving, steps.has_next, normalisers, self.laws)

    def _weigh(self, stretch: Stretch, leaving: np.ndarray, arriving: np.ndarray) -> None:
        """The weights of the steps into a stretch. Those for leaving are scaled, and `log_steps` keeps the scale."""
        hidden = self.steps.hidden
        fields = self.field.on(stretch)
        spins = self.steps.trials.values[stretch.rows]
        scales = _write_leaving(spins, fields, self.from_hidden, self.table, leaving[stretch.rows])
        largest = _write_arriving(fields, hidden, arriving[stretch.rows]) + self._largest_among_hidden
        if 2 * largest > _LARGEST_LOG_ODDS or np.isnan(scales[0]):
            raise OutOfRange
        self.log_steps[stretch.rows] = scales * stretch.is_a_step

    def value_by_trial(self) -> np.ndarray:
        """Each trial's log evidence, given its first row."""
        return np.add.reduceat(self.log_steps, self.steps.trials.starts[:-1])

    def magnetization(self, dtype: type = np.float64) -> np.ndarray:
        """`(row, N)`."""
        magnetization: np.ndarray = self.steps.trials.values.astype(dtype)
        magnetization[:, self.steps.hidden] = (self.laws @ self.states).clip(-1, 1)
        return magnetization

    def gradient(self) -> Parameters:
        """Of the log evidence. A step adds the expectation of x - tanh g = x - 1 + 2 P(down), times its regressors."""
        steps = self.steps
        hidden = steps.hidden

        def job(stretches: Iterator[Stretch]) -> tuple[FieldGradient, np.ndarray]:
            gradient = FieldGradient(steps.design)
            sums = np.zeros((2, *self.table.shape))
            for stretch in stretches:
                laws = self.laws[stretch.rows.start - 1 : stretch.rows.stop]
                residuals = self.field.on(stretch)
                spins = steps.trials.values[stretch.rows]
                _to_residuals(spins, stretch.is_a_step, residuals, self.table, laws, hidden, sums)
                gradient.add(stretch, residuals)
            return gradient, sums

        gradients, sums = zip(*over_stretches(steps.design, job), strict=True)
        gradient = reduce(FieldGradient.merge, gradients).total()
        down, up = np.sum(sums, axis=0)
        up[:, hidden] = self.transitions @ self.is_up
        by_state = 2 * (up + down - self.transitions.sum(1, keepdims=True))
        gradient.couplings[:, hidden] = by_state.T @ self.states
        return gradient
