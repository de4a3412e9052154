"""The forward pass, by uniformisation (Jensen, 1953).

Between two stops, d alpha / dt = alpha A. With the largest total rate L, B = A + L I has no negative entry, and
alpha exp(A t) = exp(-L t) times the sum over k of alpha (B t)^k / k!.
"""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.lanes import WIDTH, lane_sum, load, splat, store
from kinising_ppl.inference.glauber.kernels.rates import Rates, change, fill, fill_seen_spin, one_jump, switch
from kinising_ppl.inference.glauber.schedule import NONE, Schedule

MOST_TERMS = 420  # by then, the terms of the longest piece are below the smallest float
SPARE_TERMS = 3  # rows beyond the known order, in case rounding lengthens a series when it is summed again
_PRECISION = 1e-14
_TINY = 1e-250


@compiled(inline=True)
def _add_term(rates: Rates, terms: np.ndarray, last: int, new: int, scale: float, total: np.ndarray) -> None:
    """`terms[new] = terms[last] B * scale`, which is also added to `total`."""
    n_states = len(total)
    for block in range(0, n_states, WIDTH):
        term = one_jump(terms, last * n_states, block, rates.staying, rates.arriving) * splat(scale)
        store(terms, new * n_states + block, term)
        store(total, block, load(total, block) + term)


@compiled()
def series(rates: Rates, weights: np.ndarray, length: float, norm: float, terms: np.ndarray, total: np.ndarray) -> int:
    """Sum the series into `total`, and return the order of its last term. Term k is in row k of `terms`, cyclically.

    It goes on until the last term is negligible in every state, so that an unlikely state keeps its digits too.
    """
    n_states = len(total)
    for block in range(0, n_states, WIDTH):
        store(terms, block, load(weights, block))
        store(total, block, load(weights, block))
    bound = 1.0
    order = 0
    row = 0
    while order < MOST_TERMS - 1 and length > 0:
        order += 1
        last = row
        row = row + 1 if row + 1 < len(terms) else 0
        _add_term(rates, terms, last, row, length / order, total)
        bound *= norm * length / order
        if bound < 1e2 * _PRECISION:
            n_unsettled = 0
            for state in range(n_states):
                n_unsettled += terms[row, state] > _PRECISION * total[state]
            if not n_unsettled:
                break
    return order


@compiled(inline=True)
def normalise(weights: np.ndarray, out: np.ndarray, row: int) -> float:
    """Write the weights divided by their sum into a row of `out`, and return the sum."""
    n_states = len(weights)
    sums = splat(0.0)
    for block in range(0, n_states, WIDTH):
        sums = sums + load(weights, block)
    total = lane_sum(sums)
    for block in range(0, n_states, WIDTH):
        store(out, row * n_states + block, load(weights, block) * splat(1 / total))
    return total


@compiled()
def write_means(rates: Rates, weights: np.ndarray, means: np.ndarray) -> None:
    """Each spin's mean under weights that sum to 1."""
    for i in range(len(means)):
        means[i] = rates.seen[i]
    for slot, i in enumerate(rates.occupants):
        if i != NONE:
            up = 0.0
            for state in range(len(weights)):
                up += weights[state] * rates.is_up[slot, state]
            means[i] = min(2 * up - 1, 1.0)


@compiled()
def cross(rates: Rates, schedule: Schedule, stop: int, weights: np.ndarray, backward: bool) -> None:
    """Carry weights over the change at a stop, in either direction. The rates must be those before it."""
    spin = schedule.spins[stop]
    slot = schedule.slots[stop]
    n_states = len(weights)
    if slot == NONE:
        fill_seen_spin(rates, spin)
        for block in range(0, n_states, WIDTH):
            store(weights, block, load(weights, block) * load(rates.of_spins, spin * n_states + block))
        return
    # One of the two states is unseen, so their sum is the other. On the seen side, the slot's bit is clear.
    is_up = schedule.before[stop] + schedule.after[stop] > 0
    into_the_slot = (schedule.after[stop] == 0) != backward
    for clear in range(n_states):
        if not clear >> slot & 1:
            set_ = clear | 1 << slot
            kept = weights[set_ if is_up and not into_the_slot else clear]
            weights[clear] = weights[set_] = 0.0
            weights[set_ if is_up and into_the_slot else clear] = kept


@compiled()
def forward(
    rates: Rates, schedule: Schedule, first: int, alphas: np.ndarray, orders: np.ndarray, filtered: np.ndarray
) -> tuple[float, bool]:
    """From `alphas[0]`, the weights before stop `first`, fill the other rows, and the order of each piece's series.

    Returns the log evidence of those stops, and whether some weight came near to underflow.
    """
    n_states = alphas.shape[1]
    terms = np.empty((2, n_states))
    weights = np.empty(n_states)
    log_evidence = 0.0
    is_extreme = False
    is_stale = True
    ceiling = norm = 0.0
    for piece in range(len(orders)):
        stop = first + piece
        if switch(rates, schedule.pieces[stop]) or is_stale:
            ceiling, norm = fill(rates)
        length = schedule.times[stop] - (schedule.times[stop - 1] if stop else 0.0)
        orders[piece] = series(rates, alphas[piece], length, norm, terms, weights)
        n_reachable = 1
        for occupant in rates.occupants:
            n_reachable *= 1 if occupant == NONE else 2
        is_stale = schedule.spins[stop] != NONE
        if is_stale:
            cross(rates, schedule, stop, weights, False)
            change(rates, schedule.spins[stop], schedule.slots[stop], schedule.after[stop])
        for state in range(n_states):
            n_reachable -= weights[state] > _TINY
        is_extreme |= n_reachable > 0
        log_evidence += np.log(normalise(weights, alphas, piece + 1)) - ceiling * length
        if len(filtered) and schedule.rows[stop] != NONE:
            write_means(rates, alphas[piece + 1], filtered[schedule.rows[stop]])
    return log_evidence, is_extreme
