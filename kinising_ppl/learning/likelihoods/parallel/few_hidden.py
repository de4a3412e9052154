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


@compiled(inline=True)
def _write_odds(field: np.ndarray, odds: np.ndarray) -> None:
    for i in range(len(field)):
        odds[i] = 2 * field[i]
    exp_in_place(odds)


@compiled()
def _fractions(spins: np.ndarray, fields: np.ndarray, from_hidden: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each row and state: the log odds of the seen spins that are up, and the product of 1 + o_i E_si."""
    fractions = np.zeros((2, len(spins), len(table)))
    odds = np.empty(spins.shape[1])
    for t in range(len(spins)):
        _write_odds(fields[t], odds)
        log_numerators = fractions[0, t]
        for i in range(len(odds)):
            if spins[t, i] == 1:
                for s in range(len(table)):
                    log_numerators[s] += 2 * (fields[t, i] + from_hidden[i, s])
        for s in range(len(table)):
            of_state = table[s]
            product = 1.0
            for i in range(len(odds)):
                product *= 1 + odds[i] * of_state[i]
            fractions[1, t, s] = product
    return fractions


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
def _to_residuals(spins: np.ndarray, fields: np.ndarray, table: np.ndarray, laws: np.ndarray, sums: np.ndarray) -> None:
    """Replace the fields by x - 1 + 2 P(down), averaged over the states before, with x = 0 for a hidden spin.

    Each state's weight times P(down) is added to `sums[0, s, i]`, and its weight where x = 1 to `sums[1, s, i]`.
    """
    odds = np.empty(spins.shape[1])
    for t in range(len(spins)):
        residuals = fields[t]
        row = spins[t]
        _write_odds(residuals, odds)
        for i in range(len(row)):
            residuals[i] = row[i] - 1.0
        for i in range(len(row)):
            if row[i] == 1:
                for s in range(len(table)):
                    sums[1, s, i] += laws[t, s]
        for s in range(len(table)):
            weight = laws[t, s]
            of_state = table[s]
            total = sums[0, s]
            for i in range(len(odds)):
                down = weight / (1 + odds[i] * of_state[i])
                total[i] += down
                residuals[i] += 2 * down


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
        of_hidden = fields[:, hidden]
        largest_log_odds = 2 * (np.abs(of_hidden).sum(1).max() + np.abs(self.from_hidden[hidden]).sum(0).max())
        log_numerators, denominators = _fractions(
            self.steps.trials.values[stretch.rows], fields, self.from_hidden, self.table
        )
        if largest_log_odds > _LARGEST_LOG_ODDS or not denominators.max() < _LARGEST_DENOMINATOR:
            raise OutOfRange
        log_weights = log_numerators - np.log(denominators)
        scales = reduce(np.maximum, log_weights.T)
        np.exp(log_weights - scales[:, None], out=leaving[stretch.rows])
        np.exp(2 * of_hidden @ self.is_up.T, out=arriving[stretch.rows])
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
                before = self.laws[stretch.rows_before] * stretch.is_a_step[:, None]
                residuals = self.field.on(stretch)
                _to_residuals(steps.trials.values[stretch.rows], residuals, self.table, before, sums)
                residuals[:, hidden] += self.laws[stretch.rows] @ self.states
                residuals[~stretch.is_a_step] = 0
                gradient.add(stretch, residuals)
            return gradient, sums

        gradients, sums = zip(*over_stretches(steps.design, job), strict=True)
        gradient = reduce(FieldGradient.merge, gradients).total()
        down, up = np.sum(sums, axis=0)
        up[:, hidden] = self.transitions @ self.is_up
        by_state = 2 * (up + down - self.transitions.sum(1, keepdims=True))
        gradient.couplings[:, hidden] = by_state.T @ self.states
        return gradient
