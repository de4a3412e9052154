"""The recursions in linear space, which is fast, with a check that tells when it is not enough.

Every factor that multiplies a message is at most 1, so underflow costs at most 1e-308 a term. If each entry of each
message is above `_FLOOR`, no entry has lost a digit, and neither has any answer. Each function returns False when it
cannot promise that, and the caller starts again in log space.
"""

import numpy as np

from kinising_ppl.core.running import compiled
from kinising_ppl.core.vector import exp_in_place
from kinising_ppl.inference.exact.chain import Chain, exp_over_states, run_end, submatrix, unseen_spins
from kinising_ppl.inference.exact.middle import build_middle, multiply, multiply_dense

_FLOOR = 1e-280
_LARGEST_EXPONENT = 600.0
_SPINS_BETWEEN_RESCALING = 256


@compiled()
def odds_tables(couplings: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """`tables[2 i + (x_i is +1), s] = exp(-2 x_i v_i(s))`, where v(s) is the field from the unseen spins."""
    tables, weights = np.empty((2 * len(couplings), 1 << len(unseen))), np.empty(len(unseen))
    for i in range(len(couplings)):
        for j in range(len(unseen)):
            weights[j] = 2 * couplings[i, unseen[j]]
        down, up = tables[2 * i], tables[2 * i + 1]
        exp_over_states(weights, 0.0, down)
        for s in range(len(up)):
            up[s] = down[len(up) - 1 - s]  # flipping every spin flips the field
    return tables


@compiled()
def absolute_sum(matrix: np.ndarray) -> float:
    """The sum of absolute values, which bounds `s' . matrix s`."""
    total = 0.0
    for value in matrix.reshape(-1):
        total += abs(value)
    return total


@compiled()
def _fields_to_odds(chain: Chain, start: int, stop: int, fields: np.ndarray) -> bool:
    """Replace each field u by exp(-2 x u), with x the next value of its spin, or -1 if that is unseen."""
    stop = min(stop, len(fields) - 1)
    values, following, too_large = fields[start:stop].reshape(-1), chain.spins[start + 1 : stop + 1].reshape(-1), 0
    for index in range(len(values)):
        values[index] *= -2.0 if following[index] > 0 else 2.0
        too_large += not abs(values[index]) < 700.0
    exp_in_place(values)
    return too_large == 0


@compiled(inline=True)
def _sum_and_shortfall(values: np.ndarray) -> tuple[float, int]:
    total, shortfall = 0.0, 0
    for s in range(len(values)):
        total += values[s]
        shortfall += not values[s] >= _FLOOR
    return total, shortfall


@compiled(inline=True)
def _normalise(values: np.ndarray) -> float:
    """Scale to sum 1 and return the old sum, or NaN if an entry is too small to trust."""
    total, shortfall = _sum_and_shortfall(values)
    scale = 1 / total
    for s in range(len(values)):
        values[s] *= scale
    return np.nan if shortfall else total


@compiled(inline=True)
def _inverse_probabilities(odds: np.ndarray, following: np.ndarray, tables: np.ndarray, out: np.ndarray) -> float:
    """`out[s]` = the product over spins of 1 / P(x_i | s), apart from a factor whose logarithm is returned."""
    out[:] = 1.0
    log_factor, n = 0.0, len(odds)
    for quarter in range(n // 4):
        i = 4 * quarter
        a, b = tables[2 * i + (following[i] > 0)], tables[2 * i + 2 + (following[i + 1] > 0)]
        c, d = tables[2 * i + 4 + (following[i + 2] > 0)], tables[2 * i + 6 + (following[i + 3] > 0)]
        p, q, r, u = odds[i], odds[i + 1], odds[i + 2], odds[i + 3]
        for s in range(len(out)):
            out[s] *= (1 + p * a[s]) * (1 + q * b[s]) * (1 + r * c[s]) * (1 + u * d[s])
        if (i + 4) % _SPINS_BETWEEN_RESCALING == 0:
            smallest = np.inf
            for s in range(len(out)):
                smallest = min(smallest, out[s])
            for s in range(len(out)):
                out[s] /= smallest
            log_factor += np.log(smallest)
    for i in range(n - n % 4, n):
        a, p = tables[2 * i + (following[i] > 0)], odds[i]
        for s in range(len(out)):
            out[s] *= 1 + p * a[s]
    return log_factor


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
    """The two time-dependent factors of each step, and the log of what was divided out. `fields` become odds."""
    if not _fields_to_odds(chain, start, stop, fields):
        return False
    spins, edges, has_next, first = chain.spins, chain.edges, chain.has_next, start
    while first < stop:
        if not has_next[first]:
            first += 1
            continue
        end, couplings = run_end(chain, first, stop), chain.couplings[chain.network[first]]
        now, then = unseen_spins(spins[first]), unseen_spins(spins[first + 1])
        pull, shift = np.zeros(len(now)), 0.0
        for i in range(len(couplings)):
            reach = 0.0
            for j in range(len(now)):
                reach += abs(couplings[i, now[j]])
                pull[j] += couplings[i, now[j]] * (spins[first + 1, i] == 0)
            shift += reach * (spins[first + 1, i] == 0)
            if 2 * reach > _LARGEST_EXPONENT or shift > _LARGEST_EXPONENT:
                return False
        # P(s'_i) = P(-1) exp((s'_i + 1)(u_i + v_i)): s' . v is the middle, the sum of v is the tilt, u is the arrival.
        tables, tilt = odds_tables(couplings, now), np.empty(1 << len(now))
        exp_over_states(pull, 0.0, tilt)
        for t in range(first, end):
            if not has_next[t]:
                continue
            leaving, arriving = departure[edges[t] : edges[t + 1]], arrival[edges[t + 1] : edges[t + 2]]
            log_factor = _inverse_probabilities(fields[t], spins[t + 1], tables, leaving)
            for s in range(len(leaving)):
                leaving[s] = tilt[s] / leaving[s]
            scale, arriving[0] = _normalise(leaving), 1.0
            for bit in range(len(then)):
                half, odds = 1 << bit, fields[t, then[bit]]
                largest = max(odds, 1.0)
                lower, upper, down, up = arriving[:half], arriving[half : 2 * half], 1 / largest, min(odds, 1.0)
                for s in range(half):
                    upper[s] = lower[s] * up
                    lower[s] *= down
                scale *= largest
            log_scale[t] = np.log(scale) + shift - log_factor
            if not np.isfinite(log_scale[t]):
                return False
        first = end
    return True


@compiled()
def propagate(
    chain: Chain, backward: bool, departure: np.ndarray, arrival: np.ndarray, messages: np.ndarray, norms: np.ndarray
) -> bool:
    """Pass messages through every step, forward or backward. The message at the starting end must be in place.

    Forward, `messages` becomes P(state | rows so far). Backward, it is proportional to P(later rows | state).
    `norms[t]` is what step t's message was divided by.
    """
    spins, edges, has_next, kind = chain.spins, chain.edges, chain.has_next, chain.kind
    before, after = (arrival, departure) if backward else (departure, arrival)
    n_steps, done = len(spins) - 1, 0
    while done < n_steps:
        first = n_steps - 1 - done if backward else done
        now, then = unseen_spins(spins[first]), unseen_spins(spins[first + 1])
        couplings = chain.couplings[chain.network[first]]
        if not has_next[first]:
            now, then = now[:0], then[:0]
        middle = build_middle(submatrix(couplings.T.copy(), now, then) if backward else submatrix(couplings, then, now))
        table, dense = middle.high_within, len(middle.low_within) == 1
        weighted = np.empty(1 << len(then if backward else now))
        while done < n_steps:
            t = n_steps - 1 - done if backward else done
            source, target = t + backward, t + 1 - backward
            out = messages[edges[target] : edges[target + 1]]
            if not has_next[t]:
                out[:] = 1 / len(out)
            elif has_next[first] and kind[t] == kind[first] and kind[t + 1] == kind[first + 1]:
                message, factor = messages[edges[source] : edges[source + 1]], before[edges[source] : edges[source + 1]]
                for s in range(len(weighted)):
                    weighted[s] = message[s] * factor[s]
                if dense:
                    multiply_dense(table, weighted, out)
                else:
                    multiply(middle, weighted, out)
                factor = after[edges[target] : edges[target + 1]]
                for s in range(len(out)):
                    out[s] *= factor[s]
                norms[t] = _normalise(out)
                if np.isnan(norms[t]):
                    return False
            else:
                break
            done += 1
    return True
