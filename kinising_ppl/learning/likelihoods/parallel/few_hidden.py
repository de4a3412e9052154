"""The evidence for a few hidden spins beside seen ones without gaps, in memory that grows with 2^H and not with N.

Let o_i(t) = exp(2 u_i(t)), where u is the known part of the field, and E_si = exp(2 J_i . s) for the hidden state s.
Then the probability of a whole step is

    P(x, s' | s) = product of o_i E_si over the spins that are up in (x, s') / product of (1 + o_i E_si) over all.

That is a weight for leaving s, times a constant matrix, times a weight for arriving in s'. One pass over the recording
finds the weights, a small forward-backward recursion follows, and a second pass finds the gradient.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import reduce

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.lanes import WIDTH, lane_product, load, splat, store
from kinising_ppl.core.compiled.vector import aligned_zeros, exp_in_place, lane_exp, padded
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.likelihoods.parallel.field import (
    Field,
    FieldGradient,
    for_each_stretch,
    over_stretches,
)
from kinising_ppl.learning.likelihoods.parallel.steps import Steps
from kinising_ppl.learning.terms.binned import Stretch
from kinising_ppl.models.history import Spikes

MOST_HIDDEN = 5
# While the log odds of a whole hidden state stay below this, whatever underflows in the recursion is negligible.
_LARGEST_LOG_ODDS = 200.0
_LARGEST_DENOMINATOR = 1e150

# A tuple with an entry for each state. Its length is then known to the compiler, which unrolls the loops over states.
EachState = tuple[int, ...]


class OutOfRange(Exception):
    """The fields are too strong for products of probabilities. The general engine then works in logarithms."""


@compiled()
def _write_leaving(
    states: EachState,
    spikes: Spikes,
    seen: np.ndarray,
    first: int,
    fields: np.ndarray,
    from_hidden: np.ndarray,
    table: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """For each row from `first` on and each state: the odds of the seen spins that are up, over the product of 1 + o E.

    Each row's largest weight is 1. It returns a logarithm and a factor for each row, which together are its scale.
    The factor is zero where a product is too large.
    """
    n = fields.shape[1]
    scales = np.zeros((2, len(fields)))
    weights[:] = 0.0
    for spike in range(spikes.first_of_row[first], spikes.first_of_row[first + len(fields)]):
        t, spin = spikes.rows[spike] - first, seen[spikes.units[spike]]
        for s in range(len(states)):
            weights[t, s] += 2 * (fields[t, spin] + from_hidden[spin, s])
    for t in range(len(fields)):
        largest = weights[t, 0]
        for s in range(len(states)):
            largest = max(largest, weights[t, s])
        for s in range(len(states)):
            weights[t, s] -= largest
        scales[0, t] = largest
    exp_in_place(weights.reshape(-1))
    _to_odds(fields)
    for t in range(len(fields)):
        largest, is_in_range = 0.0, True
        for s in range(len(states)):
            factors = splat(1.0)
            for lane in range(0, n, WIDTH):
                factors = factors * (splat(1.0) + load(fields, t * n + lane) * load(table, s * n + lane))
            product = lane_product(factors)
            is_in_range &= product < _LARGEST_DENOMINATOR
            weights[t, s] /= product
            largest = max(largest, weights[t, s])
        for s in range(len(states)):
            weights[t, s] *= 1 / largest
        scales[1, t] = largest if is_in_range else 0.0
    return scales


@compiled()
def _to_odds(fields: np.ndarray) -> None:
    for at in range(0, fields.size, WIDTH):
        store(fields, at, lane_exp(splat(2.0) * load(fields, at)))


@compiled()
def _write_arriving(states: EachState, fields: np.ndarray, hidden: np.ndarray, weights: np.ndarray) -> float:
    """For each row and state, the odds of the hidden spins that are up. Returns a bound on their fields' sum."""
    largest = 0.0
    weights[:] = 0.0
    for t in range(len(fields)):
        size = 0.0
        for bit in range(len(hidden)):
            field = fields[t, hidden[bit]]
            size += abs(field)
            for s in range(len(states)):
                weights[t, s] += 2 * field * (s >> bit & 1)
        largest = max(largest, size)
    exp_in_place(weights.reshape(-1))
    return largest


@compiled()
def _forward(
    states: EachState,
    leaving: np.ndarray,
    matrix: np.ndarray,
    arriving: np.ndarray,
    has_next: np.ndarray,
    filtered: np.ndarray,
) -> np.ndarray:
    """Fill in each row's filtered law, and return the normaliser of the step into it. `matrix` is `(s', s)`."""
    normalisers = np.ones(len(filtered))
    weights = np.empty(len(states))
    for t in range(len(filtered)):
        if t == 0 or not has_next[t - 1]:
            filtered[t] = 1 / len(states)
            continue
        for s in range(len(states)):
            weights[s] = filtered[t - 1, s] * leaving[t, s]
        total = 0.0
        for after in range(len(states)):
            flow = 0.0
            for s in range(len(states)):
                flow += matrix[after, s] * weights[s]
            filtered[t, after] = flow * arriving[t, after]
            total += flow * arriving[t, after]
        normalisers[t] = total
        for s in range(len(states)):
            filtered[t, s] *= 1 / total
    return normalisers


@compiled()
def _backward(
    states: EachState,
    leaving: np.ndarray,
    transposed: np.ndarray,
    arriving: np.ndarray,
    has_next: np.ndarray,
    normalisers: np.ndarray,
    laws: np.ndarray,
) -> np.ndarray:
    """Turn the filtered laws into smoothed ones, and return the expected number of each transition `(s, s')`."""
    counts = np.zeros((len(states), len(states)))
    future = np.ones(len(states))
    weights = np.empty(len(states))
    for t in range(len(laws) - 1, -1, -1):
        if not has_next[t]:
            future[:] = 1.0
            continue
        for after in range(len(states)):
            weights[after] = arriving[t + 1, after] * future[after] * (1 / normalisers[t + 1])
        for s in range(len(states)):
            past = laws[t, s] * leaving[t + 1, s]
            flow = 0.0
            for after in range(len(states)):
                flow += transposed[s, after] * weights[after]
                counts[s, after] += past * weights[after]
            future[s] = leaving[t + 1, s] * flow
            laws[t, s] *= future[s]
    return counts * transposed


@compiled()
def _draw_backward(
    states: EachState,
    leaving: np.ndarray,
    matrix: np.ndarray,
    has_next: np.ndarray,
    uniforms: np.ndarray,
    laws: np.ndarray,
) -> np.ndarray:
    """Turn the filtered laws into those of one drawn path, and return its number of each transition `(s, s')`."""
    counts = np.zeros((len(states), len(states)))
    after = 0
    for t in range(len(laws) - 1, -1, -1):
        total = 0.0
        for s in range(len(states)):
            total += laws[t, s] * (leaving[t + 1, s] * matrix[after, s] if has_next[t] else 1.0)
            laws[t, s] = total
        state = 0
        for s in range(len(states) - 1):
            state += laws[t, s] <= uniforms[t] * total
        for s in range(len(states)):
            laws[t, s] = s == state
        counts[state, after] += has_next[t]
        after = state
    return counts


@compiled()
def _to_residuals(
    states: EachState,
    spikes: Spikes,
    seen: np.ndarray,
    hidden: np.ndarray,
    first: int,
    is_a_step: np.ndarray,
    fields: np.ndarray,
    table: np.ndarray,
    laws: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Replace the fields on steps from row `first` on by the mean of x - 1 + 2 P(down).

    Each state's weight times P(down) is added to `sums[s, i]`, and for a seen spin its weight where x = 1.
    """
    n = fields.shape[1]
    _to_odds(fields)
    for t in range(len(fields)):
        if not is_a_step[t]:
            fields[t] = 0.0
            continue
        for lane in range(0, n, WIDTH):
            odds, down = load(fields, t * n + lane), splat(0.0)
            for s in range(len(states)):
                weight = laws[first + t - 1, s]
                if weight > 0:
                    share = splat(weight) / (splat(1.0) + odds * load(table, s * n + lane))
                    store(sums, s * n + lane, load(sums, s * n + lane) + share)
                    down = down + share
            store(fields, t * n + lane, splat(2.0) * down - splat(2.0))
    for spike in range(spikes.first_of_row[first], spikes.first_of_row[first + len(fields)]):
        t, spin = spikes.rows[spike] - first, seen[spikes.units[spike]]
        if is_a_step[t]:
            fields[t, spin] += 2
            for s in range(len(states)):
                sums[s, spin] += laws[first + t - 1, s]
    for t in range(len(fields)):
        for bit in range(len(hidden) * is_a_step[t]):
            up = 0.0
            for s in range(len(states)):
                up += laws[first + t, s] * (s >> bit & 1)
            fields[t, hidden[bit]] += 2 * up


class Smoother:
    """The posterior of the hidden state on each row, under some parameters.

    Given a generator, its `laws` are those of one path drawn from that posterior, and so is its gradient.
    """

    def __init__(self, steps: Steps, parameters: Parameters, generator: np.random.Generator | None = None) -> None:
        self.steps = steps
        self.field = Field(steps.design, parameters.matrix)
        n_hidden = len(steps.hidden)
        self.each = each = tuple(range(2**n_hidden))
        self.is_up = ((np.array(each)[:, None] >> np.arange(n_hidden)) & 1).astype(np.float64)
        self.states = 2 * self.is_up - 1
        self.from_hidden = parameters.couplings[:, steps.hidden] @ self.states.T  # (spin, state)
        if 2 * np.abs(self.from_hidden).max() > _LARGEST_LOG_ODDS:
            raise OutOfRange
        self._largest_among_hidden = np.abs(self.from_hidden[steps.hidden]).sum(0).max()
        self.table = padded(np.exp(2 * self.from_hidden.T))
        leaving, arriving, self.laws = (np.empty((steps.trials.n_rows, len(each))) for _ in range(3))
        self.log_steps = np.zeros(len(leaving))
        for_each_stretch(steps.design, lambda stretch: self._weigh(stretch, leaving, arriving))

        matrix = np.exp(2 * self.is_up @ self.from_hidden[steps.hidden])
        has_next = steps.has_next
        normalisers = _forward(each, leaving, matrix, arriving, has_next, self.laws)
        self.log_steps += np.log(normalisers)
        if generator is None:
            self.transitions = _backward(each, leaving, matrix.T.copy(), arriving, has_next, normalisers, self.laws)
        else:
            uniforms = generator.random(len(leaving))
            self.transitions = _draw_backward(each, leaving, matrix, has_next, uniforms, self.laws)

    def _weigh(self, stretch: Stretch, leaving: np.ndarray, arriving: np.ndarray) -> None:
        """The weights of the steps into a stretch. Those for leaving are scaled, and `log_steps` keeps the scale."""
        data, rows = self.steps.data, stretch.rows
        fields = self.field.in_lanes(stretch)
        largest = _write_arriving(self.each, fields, data.hidden, arriving[rows]) + self._largest_among_hidden
        logarithms, factors = _write_leaving(
            self.each, data.spikes, data.seen, rows.start, fields, self.from_hidden, self.table, leaving[rows]
        )
        if 2 * largest > _LARGEST_LOG_ODDS or not factors.min() > 0:
            raise OutOfRange
        self.log_steps[rows] = (logarithms + np.log(factors)) * stretch.is_a_step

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
        seen, hidden = steps.data.seen, steps.hidden

        def job(stretches: Iterator[Stretch]) -> tuple[FieldGradient, np.ndarray]:
            gradient = FieldGradient(steps.design)
            sums = aligned_zeros(*self.table.shape)
            for stretch in stretches:
                residuals = self.field.in_lanes(stretch)
                place = steps.data.spikes, seen, hidden, stretch.rows.start, stretch.is_a_step
                _to_residuals(self.each, *place, residuals, self.table, self.laws, sums)
                gradient.add(stretch, residuals)
            return gradient, sums

        gradients, sums = zip(*over_stretches(steps.design, job), strict=True)
        gradient = reduce(FieldGradient.merge, gradients).total()
        up_and_down = np.sum(sums, axis=0)[:, : steps.n_spins]
        up_and_down[:, hidden] += self.transitions @ self.is_up
        by_state = 2 * (up_and_down - self.transitions.sum(1, keepdims=True))
        gradient.couplings[:, hidden] = by_state.T @ self.states
        return gradient


def streams(steps: Steps) -> bool:
    """Whether to pass over the recording in stretches, which pays with history or with sparse spikes."""
    suits = not steps.drive_repeats or steps.data.is_sparse
    return suits and not steps.has_gaps and len(steps.hidden) <= MOST_HIDDEN


def smoother_at(steps: Steps, point: np.ndarray, generator: np.random.Generator | None = None) -> Smoother | None:
    """None if the general engine must do the work."""
    if streams(steps):
        with suppress(OutOfRange):
            return Smoother(steps, steps.parameters(point), generator)
    return None
