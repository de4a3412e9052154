"""The gradient of the log evidence in linear space: the posterior mean of (x_i(t + 1) - tanh g_i(t)) x_j(t)."""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.inference.parallel.exact.chain import Chain
from kinising_ppl.inference.parallel.exact.kernels.linear import absolute_sum, odds_tables
from kinising_ppl.inference.parallel.exact.kernels.states import (
    exp_over_states,
    fold_moments,
    run_end,
    sign_of,
    submatrix,
    unseen_spins,
)

_LARGEST_SHIFT = 300.0  # the middle factor is at least exp(-2 shift), and its inverse must fit in a float
_STATES_AT_ONCE = 32


@compiled()
def _pair_moments(couplings: np.ndarray, leaving: np.ndarray, arriving: np.ndarray) -> np.ndarray:
    """The sum over steps of E[s'_i s_j], where P(s, s') = leaving[step, s] * middle(s, s') * arriving[step, s'].

    The middle is the same at every step, so the sum over steps comes first, as a matrix product.
    """
    n_then, n_now = couplings.shape
    n_low = (n_now + 1) // 2
    shift = absolute_sum(couplings)
    low = np.empty(1 << n_low)
    high = np.empty(1 << (n_now - n_low))
    low_sums = np.empty(len(low))
    high_sums = np.empty(len(high))
    fields = np.empty(n_now)
    moments = np.empty(n_now)
    pairs = np.zeros((n_then, n_now))
    width = min(arriving.shape[1], _STATES_AT_ONCE)
    block = np.empty((len(arriving), width))
    joint = np.empty((width, leaving.shape[1]))
    for first in range(0, arriving.shape[1], width):
        for step in range(len(arriving)):
            for offset in range(width):
                block[step, offset] = arriving[step, first + offset]
        np.dot(block.T, leaving, joint)
        for offset in range(width):
            for j in range(n_now):
                fields[j] = 0.0
                for i in range(n_then):
                    fields[j] += sign_of(first + offset, i) * couplings[i, j]
            exp_over_states(fields[:n_low], shift, low)
            exp_over_states(fields[n_low:], 0.0, high)
            low_sums[:] = 0.0
            for h in range(len(high)):
                row = joint[offset, h * len(low) : (h + 1) * len(low)]
                total = 0.0
                factor = high[h]
                for s in range(len(low)):
                    probability = row[s] * low[s] * factor
                    low_sums[s] += probability
                    total += probability
                high_sums[h] = total
            fold_moments(low_sums, moments[:n_low])
            fold_moments(high_sums, moments[n_low:])
            for i in range(n_then):
                for j in range(n_now):
                    pairs[i, j] += sign_of(first + offset, i) * moments[j]
    return pairs


@compiled(inline=True)
def _product(left: np.ndarray, right: np.ndarray, weight: float, out: np.ndarray) -> float:
    """Set `out` to `left * right`, scaled to sum to `weight`, and return the scale."""
    total = 0.0
    for s in range(len(out)):
        out[s] = left[s] * right[s]
        total += out[s]
    scale = weight / total
    for s in range(len(out)):
        out[s] *= scale
    return scale


@compiled()
def gradient(
    chain: Chain,
    start: int,
    stop: int,
    odds: np.ndarray,
    departure: np.ndarray,
    arrival: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
    norms: np.ndarray,
    weights: np.ndarray,
    residuals: np.ndarray,
    by_coupling: np.ndarray,
) -> bool:
    """Set `residuals[t]` to the gradient in the field of step t, and add that in the couplings from unseen spins."""
    spins = chain.spins
    edges = chain.edges
    has_next = chain.has_next
    first = start
    n = chain.spins.shape[1]
    while first < stop:
        if not has_next[first]:
            first += 1
            continue
        end = run_end(chain, first, stop)
        couplings = chain.couplings[chain.network[first]]
        now = unseen_spins(spins[first])
        then = unseen_spins(spins[first + 1])
        among_unseen = submatrix(couplings, then, now)
        if absolute_sum(among_unseen) > _LARGEST_SHIFT:
            return False
        tables = odds_tables(couplings, now)
        by_state = np.zeros((n, 1 << len(now)))
        leaving = np.zeros((end - first, 1 << len(now)))
        arriving = np.zeros((end - first, 1 << len(then)))
        posterior = np.empty(1 << len(now))
        next_posterior = np.empty(1 << len(then))
        moments = np.empty(len(now))
        next_moments = np.empty(len(then))
        for t in range(first, end):
            if not has_next[t]:
                continue
            here = slice(edges[t], edges[t + 1])
            there = slice(edges[t + 1], edges[t + 2])
            _product(alpha[here], beta[here], weights[t], posterior)
            for i in range(n):  # x - tanh g = 2 x (1 - P(x)), with x = -1 standing in for an unseen spin
                up = spins[t + 1, i] > 0
                table = tables[2 * i + up]
                sums = by_state[i]
                factor = odds[t, i]
                twice = 4.0 * up - 2.0
                total = 0.0
                for s in range(len(posterior)):
                    term = twice * posterior[s] * (1 - 1 / (1 + factor * table[s]))
                    sums[s] += term
                    total += term
                residuals[t, i] = total
            if not len(then):
                continue
            # An unseen spin adds s'_i + 1 to the residual that -1 gave.
            scale = _product(alpha[there], beta[there], weights[t], next_posterior)
            fold_moments(next_posterior, next_moments)
            fold_moments(posterior, moments)
            for i in range(len(then)):
                residuals[t, then[i]] += next_moments[i] + weights[t]
            for j in range(len(now)):
                for i in range(len(then)):
                    by_coupling[chain.network[first] - chain.network[start], then[i], now[j]] += moments[j]
            left = alpha[here]
            right = departure[here]
            out = leaving[t - first]
            inverse = 1 / norms[t]
            for s in range(len(out)):
                out[s] = left[s] * right[s] * inverse
            left = beta[there]
            right = arrival[there]
            out = arriving[t - first]
            for s in range(len(out)):
                out[s] = left[s] * scale
            for s in range(len(out)):  # a loop of its own, so that the two small factors never meet unscaled
                out[s] *= right[s]
        pairs = _pair_moments(among_unseen, leaving, arriving)
        totals = by_coupling[chain.network[first] - chain.network[start]]
        for i in range(n):
            fold_moments(by_state[i], moments)
            for j in range(len(now)):
                totals[i, now[j]] += moments[j]
        for i in range(len(then)):
            for j in range(len(now)):
                totals[then[i], now[j]] += pairs[i, j]
        first = end
    return True
