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
from kinising_ppl.core.data.encoding import seen_part
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.objectives.seen_field import SeenField, SeenGradient, Stretch, over_stretches
from kinising_ppl.learning.task import Task

MOST_HIDDEN = 5
# While the log odds of a whole hidden state stay below this, whatever underflows in the recursion is negligible.
_LARGEST_LOG_ODDS = 150.0
_LARGEST_FIELD = 150.0  # so that an odds times an entry of the table is a float


class OutOfRange(Exception):
    """The fields are too strong for products of probabilities. The general engine then works in logarithms."""


@compiled()
def _denominators(odds: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """`out[t, s]` is the product over spins of 1 + o_i(t) E_si."""
    for t in range(len(odds)):
        of_row = odds[t]
        for s in range(len(table)):
            of_state = table[s]
            product = 1.0
            for i in range(len(of_row)):
                product *= 1 + of_row[i] * of_state[i]
            out[t, s] = product


@compiled()
def _add_rows_of_spikes(spins: np.ndarray, fields: np.ndarray, by_spin: np.ndarray, out: np.ndarray) -> None:
    """Add to `out[t, s]` the log odds 2 (u_i + `by_spin[i, s]`) of each seen spin that is up."""
    for t in range(len(spins)):
        for i in range(spins.shape[1]):
            if spins[t, i] == 1:
                for s in range(out.shape[1]):
                    out[t, s] += 2 * (fields[t, i] + by_spin[i, s])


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
def _chances_of_down(odds: np.ndarray, table: np.ndarray, laws: np.ndarray, by_state: np.ndarray) -> np.ndarray:
    """Each spin's expected probability of going down. Its share from each state is added to `by_state[s, i]`."""
    chances = np.zeros(odds.shape)
    for t in range(len(odds)):
        of_row = odds[t]
        total = chances[t]
        for s in range(0, len(table), 2):  # two states share one division
            first_law, second_law = laws[t, s], laws[t, s + 1]
            first_table, second_table = table[s], table[s + 1]
            first_sum, second_sum = by_state[s], by_state[s + 1]
            for i in range(len(of_row)):
                first = 1 + of_row[i] * first_table[i]
                second = 1 + of_row[i] * second_table[i]
                inverse = 1 / (first * second)
                first_sum[i] += first_law * second * inverse
                second_sum[i] += second_law * first * inverse
                total[i] += (first_law * second + second_law * first) * inverse
    return chances


def _odds(fields: np.ndarray) -> np.ndarray:
    odds = 2 * fields
    exp_in_place(odds.reshape(-1))
    return odds


class Smoother:
    """The posterior of the hidden state on each row, under some parameters."""

    def __init__(self, task: Task, parameters: Parameters) -> None:
        self.task = task
        self.field = SeenField(task, parameters)
        n_hidden = len(task.hidden)
        self.is_up = ((np.arange(2**n_hidden)[:, None] >> np.arange(n_hidden)) & 1).astype(np.float64)
        self.states = 2 * self.is_up - 1
        self.from_hidden = parameters.couplings[:, task.hidden] @ self.states.T  # (spin, state)
        if np.abs(self.from_hidden).max() > _LARGEST_FIELD / 2:
            raise OutOfRange
        self.table = np.ascontiguousarray(np.exp(2 * self.from_hidden.T))
        shape = (task.trials.n_rows, len(self.states))
        leaving = np.ones(shape)
        arriving = np.ones(shape)
        self.log_steps = np.zeros(shape[0])
        over_stretches(task, lambda stretches: [self._weigh(one, leaving, arriving) for one in stretches])

        matrix = np.exp(2 * self.is_up @ self.from_hidden[task.hidden])
        self.laws = np.empty(shape)
        normalisers = _forward(leaving, matrix, arriving, task.has_next, self.laws)
        self.log_steps += np.log(normalisers)
        self.transitions = _backward(leaving, matrix.T.copy(), arriving, task.has_next, normalisers, self.laws)

    def _weigh(self, stretch: Stretch, leaving: np.ndarray, arriving: np.ndarray) -> None:
        """The weights of the steps into a stretch. Those for leaving are scaled, and `log_steps` keeps the scale."""
        hidden = self.task.hidden
        fields = self.field.on(stretch)
        of_hidden = fields[:, hidden]
        largest_log_odds = 2 * (np.abs(of_hidden).max(0) + np.abs(self.from_hidden[hidden]).max(1)).sum()
        denominators = np.empty((len(fields), len(self.states)))
        _denominators(_odds(fields), self.table, denominators)
        if largest_log_odds > _LARGEST_LOG_ODDS or not denominators.max() < np.exp(2 * _LARGEST_FIELD):
            raise OutOfRange
        log_weights = -np.log(denominators)
        _add_rows_of_spikes(self.task.trials.values[stretch.rows], fields, self.from_hidden, log_weights)
        scales = reduce(np.maximum, log_weights.T)
        np.exp(log_weights - scales[:, None], out=leaving[stretch.rows])
        np.exp(2 * of_hidden @ self.is_up.T, out=arriving[stretch.rows])
        self.log_steps[stretch.rows] = scales * stretch.is_a_step

    def value_by_trial(self) -> np.ndarray:
        """Each trial's log evidence, given its first row."""
        return np.add.reduceat(self.log_steps, self.task.trials.starts[:-1])

    def magnetization(self, dtype: type = np.float64) -> np.ndarray:
        """`(row, N)`."""
        magnetization: np.ndarray = self.task.trials.values.astype(dtype)
        magnetization[:, self.task.hidden] = (self.laws @ self.states).clip(-1, 1)
        return magnetization

    def gradient(self) -> Parameters:
        """Of the log evidence. A step adds the expectation of x - tanh g = x - 1 + 2 P(down), times its regressors."""
        task = self.task
        hidden = task.hidden

        def job(stretches: Iterator[Stretch]) -> tuple[SeenGradient, np.ndarray]:
            gradient = SeenGradient(task)
            down_by_state = np.zeros(self.table.shape)
            by_hidden_coupling = np.zeros((task.n_spins, len(hidden)))
            for stretch in stretches:
                before = self.laws[stretch.rows_before] * stretch.is_a_step[:, None]
                residuals = _chances_of_down(_odds(self.field.on(stretch)), self.table, before, down_by_state)
                residuals *= 2
                spins_less_one = seen_part(task.trials.values[stretch.rows]) - 1.0
                residuals += spins_less_one
                residuals[:, hidden] += self.laws[stretch.rows] @ self.states
                residuals[~stretch.is_a_step] = 0
                gradient.add(stretch, residuals)
                by_hidden_coupling += spins_less_one.T @ (before @ self.states)
            return gradient, by_hidden_coupling + 2 * down_by_state.T @ self.states

        gradients, by_hidden_coupling = zip(*over_stretches(task, job), strict=True)
        gradient = reduce(SeenGradient.merge, gradients).total()
        gradient.couplings[:, hidden] = sum(by_hidden_coupling)
        gradient.couplings[np.ix_(hidden, hidden)] += self.states.T @ self.transitions.T @ self.states
        return gradient
