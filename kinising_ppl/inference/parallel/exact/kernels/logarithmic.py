"""The recursions in log space: right at any coupling strength, at one exp for each pair of states.

The functions mirror those in linear space, with logarithms of the factors and messages.
"""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place, softplus
from kinising_ppl.core.data.encoding import UNSEEN
from kinising_ppl.inference.parallel.exact.chain import Chain
from kinising_ppl.inference.parallel.exact.kernels.states import (
    fold_moments,
    sign_of,
    submatrix,
    sums_over_states,
    unseen_spins,
)


@compiled()
def _state_fields(couplings: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """`fields[i, s]`: the field on spin i from the unseen spins in state s."""
    fields = np.empty((len(couplings), 1 << len(unseen)))
    block = submatrix(couplings, np.arange(len(couplings)), unseen)
    for i in range(len(couplings)):
        sums_over_states(block[i], fields[i])
    return fields


@compiled()
def _joined(couplings: np.ndarray, state: int, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> int:
    """Set `out[s] = left[s] + right[s] + state . couplings s`, and return the s that makes it largest."""
    fields = np.zeros(couplings.shape[1])
    for i in range(len(couplings)):
        for j in range(len(fields)):
            fields[j] += sign_of(state, i) * couplings[i, j]
    sums_over_states(fields, out)
    best = 0
    for s in range(len(out)):
        out[s] += left[s] + right[s]
        best = s if out[s] > out[best] else best
    return best


@compiled()
def _exp_below(values: np.ndarray, largest: float) -> float:
    """Replace `values` by exp(values - largest), and return their sum."""
    for s in range(len(values)):
        values[s] -= largest
    exp_in_place(values)
    total = 0.0
    for s in range(len(values)):
        total += values[s]
    return total


@compiled()
def step_factors(
    chain: Chain,
    start: int,
    stop: int,
    fields: np.ndarray,
    departure: np.ndarray,
    arrival: np.ndarray,
    log_scale: np.ndarray,
) -> bool:
    """The logarithms of the two time-dependent factors of each step."""
    spins = chain.spins
    edges = chain.edges
    for t in range(start, stop):
        if not chain.has_next[t]:
            continue
        from_unseen = _state_fields(chain.couplings[chain.network[t]], unseen_spins(spins[t]))
        leaving = departure[edges[t] : edges[t + 1]]
        then = unseen_spins(spins[t + 1])
        leaving[:] = 0.0
        for i in range(spins.shape[1]):
            for s in range(len(leaving)):
                field = fields[t, i] + from_unseen[i, s]
                spin = spins[t + 1, i]
                leaving[s] -= softplus(-2 * spin * field) if spin != UNSEEN else softplus(2 * field) - field
        sums_over_states(submatrix(fields, np.full(1, t), then)[0], arrival[edges[t + 1] : edges[t + 2]])
        log_scale[t] = 0.0
    return True


@compiled()
def propagate(
    chain: Chain,
    backward: bool,
    departure: np.ndarray,
    arrival: np.ndarray,
    messages: np.ndarray,
    log_norms: np.ndarray,
    maximise: bool,
) -> bool:
    """Pass log messages through every step. With `maximise`, maxima replace sums: the Viterbi recursion."""
    spins = chain.spins
    edges = chain.edges
    n_steps = len(chain.spins) - 1
    before, after = (arrival, departure) if backward else (departure, arrival)
    for done in range(n_steps):
        t = n_steps - 1 - done if backward else done
        source_row = t + 1 if backward else t
        target_row = t if backward else t + 1
        source = slice(edges[source_row], edges[source_row + 1])
        target = slice(edges[target_row], edges[target_row + 1])
        out = messages[target]
        if not chain.has_next[t]:
            out[:] = -np.log(len(out))
            continue
        couplings = submatrix(chain.couplings[chain.network[t]], unseen_spins(spins[t + 1]), unseen_spins(spins[t]))
        couplings = couplings.T.copy() if backward else couplings
        terms = np.empty(len(messages[source]))
        factor = after[target]
        top = -np.inf
        for state in range(len(out)):
            largest = terms[_joined(couplings, state, messages[source], before[source], terms)]
            out[state] = factor[state] + largest + (0.0 if maximise else np.log(_exp_below(terms, largest)))
            top = max(top, out[state])
        log_norms[t] = top + np.log(_exp_below(out.copy(), top))
        for state in range(len(out)):
            out[state] -= log_norms[t]
    return True


@compiled()
def gradient(
    chain: Chain,
    start: int,
    stop: int,
    fields: np.ndarray,
    departure: np.ndarray,
    arrival: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    posterior: np.ndarray,
    weights: np.ndarray,
    residuals: np.ndarray,
    by_coupling: np.ndarray,
) -> bool:
    """As in linear space, given each row's `posterior` over states."""
    spins = chain.spins
    edges = chain.edges
    for t in range(start, stop):
        if not chain.has_next[t]:
            continue
        now = unseen_spins(spins[t])
        then = unseen_spins(spins[t + 1])
        there = slice(edges[t + 1], edges[t + 2])
        couplings = chain.couplings[chain.network[t]]
        totals = by_coupling[chain.network[t] - chain.network[start]]
        from_unseen = _state_fields(couplings, now)
        backward = submatrix(couplings, then, now).T.copy()
        terms = np.empty(1 << len(then))
        moments = np.empty(len(then))
        for state in range(1 << len(now)):
            total = _exp_below(terms, terms[_joined(backward, state, beta[there], arrival[there], terms)])
            fold_moments(terms, moments)
            n_unseen = 0
            for i in range(spins.shape[1]):
                expected = moments[n_unseen] / total if spins[t + 1, i] == UNSEEN else spins[t + 1, i]
                n_unseen += spins[t + 1, i] == UNSEEN
                term = (
                    weights[t]
                    * posterior[edges[t] + state]
                    * (expected - np.tanh(fields[t, i] + from_unseen[i, state]))
                )
                residuals[t, i] += term
                for j in range(len(now)):
                    totals[i, now[j]] += term * sign_of(state, j)
    return True


@compiled()
def trace_back(
    chain: Chain, departure: np.ndarray, alpha: np.ndarray, uniforms: np.ndarray, last_is_set: bool, path: np.ndarray
) -> None:
    """Fill in the unseen entries of `path` from the last row to the first, each row given the one after it.

    A state is drawn with the row's uniform number. If that is NaN, the best state is taken.
    """
    spins = chain.spins
    edges = chain.edges
    n_rows_to_draw = len(spins) - 1 if last_is_set else len(spins)
    for t in range(n_rows_to_draw - 1, -1, -1):
        now = unseen_spins(spins[t])
        here = slice(edges[t], edges[t + 1])
        then = unseen_spins(spins[t + 1]) if chain.has_next[t] else now[:0]
        following = 0
        terms = np.empty(1 << len(now))
        for bit in range(len(then)):
            following += (path[t + 1, then[bit]] > 0) << bit
        factor = departure[here] if chain.has_next[t] else np.zeros(len(terms))
        state = _joined(submatrix(chain.couplings[chain.network[t]], then, now), following, alpha[here], factor, terms)
        if not np.isnan(uniforms[t]):
            remaining = uniforms[t] * _exp_below(terms, terms[state])
            state = 0
            while state < len(terms) - 1 and remaining >= terms[state]:
                remaining -= terms[state]
                state += 1
        for bit in range(len(now)):
            path[t, now[bit]] = sign_of(state, bit)
