"""The recursions in linear space, which is fast, with a check that tells when it is not enough.

Every factor that multiplies a message is at most 1, so underflow costs at most 1e-308 a term. If each entry of each
message is above `_FLOOR`, no entry has lost a digit, and neither has any answer. Each function returns False when it
cannot promise that, and the caller starts again in log space.
"""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.lanes import WIDTH, load, prefetch, splat, store
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.inference.parallel.exact.chain import Chain
from kinising_ppl.inference.parallel.exact.kernels.middle import build_middle, multiply, multiply_dense
from kinising_ppl.inference.parallel.exact.kernels.states import exp_over_states, run_end, submatrix, unseen_spins

_FLOOR = 1e-280
_LARGEST_EXPONENT = 600.0
_SPINS_BETWEEN_RESCALING = 256
_FETCH_AHEAD = 256
# For each of a state's four lowest bits, the lanes in which it is set, and those in which it is not
_LANE_BITS = np.array([np.arange(WIDTH) >> bit & 1 == value for bit in range(4) for value in (1, 0)], dtype=float)


@compiled()
def odds_tables(couplings: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """`tables[2 i + (x_i is +1), s] = exp(-2 x_i v_i(s))`, where v(s) is the field from the unseen spins.

    Padding: a load of lanes from the last of those 2 N rows may run past its end, so rows of ones follow it.
    """
    n_states = 1 << len(unseen)
    tables = np.ones((2 * len(couplings) + (WIDTH - 1) // n_states, n_states))
    weights = np.empty(len(unseen))
    for i in range(len(couplings)):
        for j in range(len(unseen)):
            weights[j] = 2 * couplings[i, unseen[j]]
        down = tables[2 * i]
        up = tables[2 * i + 1]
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
    values = fields[start:stop].reshape(-1)
    following = chain.spins[start + 1 : stop + 1].reshape(-1)
    too_large = 0
    for index in range(len(values)):
        values[index] *= -2.0 if following[index] > 0 else 2.0
        too_large += not abs(values[index]) < 700.0
    exp_in_place(values)
    return too_large == 0


@compiled(inline=True)
def _sum_and_shortfall(values: np.ndarray) -> tuple[float, int]:
    total = 0.0
    shortfall = 0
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
def _divide_by_odds(
    odds: np.ndarray, spins: np.ndarray, t: int, first: int, stop: int, tables: np.ndarray, out: np.ndarray
) -> None:
    """Multiply `out[s]` by P(x_i(t + 1) | s) for the spins from `first` to `stop`.

    Padding: `out` holds at least `WIDTH` entries. Those past the last state are zero, and stay so.
    """
    n_states = tables.shape[1]
    one = splat(1.0)
    for block in range(max(n_states // WIDTH, 1)):
        product = one
        for i in range(first, stop):
            entries = load(tables, (2 * i + (spins[t + 1, i] > 0)) * n_states + block * WIDTH)
            product = product * (one + splat(odds[t, i]) * entries)
        store(out, block * WIDTH, load(out, block * WIDTH) / product)


@compiled(inline=True)
def _copy_into(target: np.ndarray, offset: int, source: np.ndarray) -> None:
    """The length of `source` is a power of two, so it is whole lanes or less than one. It needs no padding."""
    for block in range(len(source) // WIDTH):
        store(target, offset + block * WIDTH, load(source, block * WIDTH))
    for s in range(len(source) % WIDTH):
        target[offset + s] = source[s]


@compiled(inline=True)
def _multiply_from(out: np.ndarray, left: np.ndarray, left_offset: int, right: np.ndarray, right_offset: int) -> None:
    """`out` = the product of two stretches. Like `_copy_into`, it needs no padding."""
    for block in range(len(out) // WIDTH):
        first = block * WIDTH
        store(out, first, load(left, left_offset + first) * load(right, right_offset + first))
    for s in range(len(out) % WIDTH):
        out[s] = left[left_offset + s] * right[right_offset + s]


@compiled(inline=True)
def _arrival(odds: np.ndarray, t: int, then: np.ndarray, lane_bits: np.ndarray, out: np.ndarray) -> float:
    """`out[s']` = the product of the odds of the spins that are +1 in s', divided by the number returned.

    Lanes serve only from four spins on, where `out` has `WIDTH` entries. So it needs no padding.
    """
    n_in_lanes = 4 if len(then) >= 4 else 0
    scale = 1.0
    lanes = splat(1.0)
    out[0] = 1.0
    for bit in range(len(then)):
        half = 1 << bit
        largest = max(odds[t, then[bit]], 1.0)
        down = 1 / largest
        up = min(odds[t, then[bit]], 1.0)
        scale = scale * largest
        if bit < n_in_lanes:
            is_up = load(lane_bits, 2 * bit * WIDTH)
            is_down = load(lane_bits, (2 * bit + 1) * WIDTH)
            lanes = lanes * (splat(up) * is_up + splat(down) * is_down)
            store(out, 0, lanes)
            continue
        for block in range(half // WIDTH):
            store(out, half + block * WIDTH, load(out, block * WIDTH) * splat(up))
            store(out, block * WIDTH, load(out, block * WIDTH) * splat(down))
        for s in range(half % WIDTH):
            out[half + s] = out[s] * up
            out[s] *= down
    return scale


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
    spins = chain.spins
    edges = chain.edges
    has_next = chain.has_next
    first = start
    lane_bits = _LANE_BITS.copy()
    while first < stop:
        if not has_next[first]:
            first += 1
            continue
        end = run_end(chain, first, stop)
        couplings = chain.couplings[chain.network[first]]
        now = unseen_spins(spins[first])
        then = unseen_spins(spins[first + 1])
        pull = np.zeros(len(now))
        shift = 0.0
        for i in range(len(couplings)):
            reach = 0.0
            for j in range(len(now)):
                reach += abs(couplings[i, now[j]])
                pull[j] += couplings[i, now[j]] * (spins[first + 1, i] == 0)
            shift += reach * (spins[first + 1, i] == 0)
            if 2 * reach > _LARGEST_EXPONENT or shift > _LARGEST_EXPONENT:
                return False
        # P(s'_i) = P(-1) exp((s'_i + 1)(u_i + v_i)): s' . v is the middle, the sum of v is the tilt, u is the arrival.
        tables = odds_tables(couplings, now)
        tilt = np.empty(1 << len(now))
        exp_over_states(pull, 0.0, tilt)
        padded = np.zeros(max(len(tilt), WIDTH))  # `_divide_by_odds` works on whole lanes
        leaving = padded[: len(tilt)]
        arriving = np.empty(1 << len(then))
        n = len(couplings)
        for t in range(first, end):
            if not has_next[t]:
                continue
            _copy_into(leaving, 0, tilt)
            scale = _arrival(fields, t, then, lane_bits, arriving)
            log_scale[t] = shift
            for part in range((n - 1) // _SPINS_BETWEEN_RESCALING + 1):
                lowest = part * _SPINS_BETWEEN_RESCALING
                _divide_by_odds(fields, spins, t, lowest, min(lowest + _SPINS_BETWEEN_RESCALING, n), tables, padded)
                log_scale[t] += np.log(scale * _normalise(leaving))
                scale = 1.0
            _copy_into(departure, edges[t], leaving)
            _copy_into(arrival, edges[t + 1], arriving)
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
    spins = chain.spins
    edges = chain.edges
    has_next = chain.has_next
    kind = chain.kind
    before, after = (arrival, departure) if backward else (departure, arrival)
    n_steps = len(spins) - 1
    done = 0
    while done < n_steps:
        first = n_steps - 1 - done if backward else done
        now = unseen_spins(spins[first])
        then = unseen_spins(spins[first + 1])
        couplings = chain.couplings[chain.network[first]]
        if not has_next[first]:
            now = now[:0]
            then = then[:0]
        middle = build_middle(submatrix(couplings.T.copy(), now, then) if backward else submatrix(couplings, then, now))
        table = middle.high_within
        dense = len(middle.low_block) == 1
        weighted = np.empty(1 << len(then if backward else now))
        out = np.empty(1 << len(now if backward else then))
        while done < n_steps:
            t = n_steps - 1 - done if backward else done
            source_row = t + 1 if backward else t
            target_row = t if backward else t + 1
            source = edges[source_row]
            target = edges[target_row]
            if not has_next[t]:
                n_states = edges[target_row + 1] - target
                messages[target : target + n_states] = 1 / n_states
            elif has_next[first] and kind[t] == kind[first] and kind[t + 1] == kind[first + 1]:
                # The processor cannot guess a backward walk. A prefetch outside an array is harmless.
                ahead = (-1 if backward else 1) * max(len(out), _FETCH_AHEAD)
                for line in range(0, min(len(out), _FETCH_AHEAD), 8):
                    prefetch(before, source + ahead + line)
                    prefetch(after, target + ahead + line)
                    prefetch(messages, target + ahead + line)
                _multiply_from(weighted, messages, source, before, source)
                if dense:
                    multiply_dense(table, weighted, out)
                else:
                    multiply(middle, weighted, out)
                _multiply_from(out, out, 0, after, target)
                norms[t] = _normalise(out)
                if np.isnan(norms[t]):
                    return False
                _copy_into(messages, target, out)
            else:
                break
            done += 1
    return True
