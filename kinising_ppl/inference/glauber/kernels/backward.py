"""The backward pass: smoothed means, and the gradient of the evidence.

beta exp(A t) is summed by Horner's rule, to the order that the forward pass took. That is the exact adjoint of the
forward series, so its partial sums also give the integrals of alpha times beta that the gradient needs.
"""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.lanes import WIDTH, lane_sum, load, splat, store
from kinising_ppl.inference.glauber.kernels.forward import SPARE_TERMS, cross, normalise, series, write_means
from kinising_ppl.inference.glauber.kernels.rates import Rates, across, change, fill, fill_seen_spin, one_jump, switch
from kinising_ppl.inference.glauber.schedule import NONE, Schedule


class Gradient(NamedTuple):
    """Sums of the derivatives of the log evidence."""

    by_source: np.ndarray  # (source, target)
    drives: np.ndarray  # (piece, spin)
    log_rate: np.ndarray  # one number
    by_field: np.ndarray  # (spin, state), since the slots last changed. It has no rows if no gradient is wanted.
    visits: np.ndarray  # (1 + slot, state): a piece's expected time in each state, then its flips for a unit of rate
    of_a_piece: np.ndarray  # (spin,)

    @classmethod
    def zeros(cls, rates: Rates, is_wanted: bool) -> "Gradient":
        n_spins, n_states = rates.of_spins.shape
        by_field = np.zeros((n_spins if is_wanted else 0, n_states))
        visits = np.zeros((1 + len(rates.occupants), n_states))
        return cls(
            np.zeros((n_spins, n_spins)), np.zeros(rates.drives.shape), np.zeros(1), by_field, visits, np.zeros(n_spins)
        )


@compiled(inline=True)
def _horner(rates: Rates, beta: np.ndarray, sums: np.ndarray, last: int, scale: float) -> None:
    """The other row of `sums` becomes `beta + B sums[last] * scale`."""
    n_states = len(beta)
    for block in range(0, n_states, WIDTH):
        moved = one_jump(sums, last * n_states, block, rates.staying, rates.leaving)
        store(sums, (1 - last) * n_states + block, load(beta, block) + moved * splat(scale))


@compiled(inline=True)
def _add_visits(visits: np.ndarray, terms: np.ndarray, order: int, sums: np.ndarray, last: int, scale: float) -> None:
    n_states = visits.shape[1]
    for block in range(0, n_states, WIDTH):
        term = load(terms, order * n_states + block) * splat(scale)
        store(visits, block, load(visits, block) + term * load(sums, last * n_states + block))
        for slot in range(len(visits) - 1):
            place = (1 + slot) * n_states + block
            store(visits, place, load(visits, place) + term * across(sums, last * n_states, block, slot))


@compiled()
def _add_piece(rates: Rates, gradient: Gradient, flipped: int, at_the_flip: np.ndarray) -> None:
    """The derivative in a log rate is the expected flips less the expected time times the rate."""
    n_spins, n_states = rates.of_spins.shape
    one = splat(1.0)
    by_log_rate = splat(0.0)
    for i in range(n_spins):
        slot = NONE
        if rates.seen[i]:
            fill_seen_spin(rates, i)
        else:
            slot = 0
            while rates.occupants[slot] != i:
                slot += 1
        by_bias = splat(0.0)
        for block in range(0, n_states, WIDTH):
            place = i * n_states + block
            rate = load(rates.of_spins, place)
            excess = splat(0.0) - rate * load(gradient.visits, block)
            sign = splat(rates.seen[i])
            if slot != NONE:
                excess = excess + rate * load(gradient.visits, (1 + slot) * n_states + block)
                sign = splat(2.0) * load(rates.is_up, slot * n_states + block) - one
            elif i == flipped:
                excess = excess + load(at_the_flip, block)
            by_log_rate = by_log_rate + excess
            by_field = splat(2.0) * sign * (rate * splat(1 / rates.rate) - one) * excess
            store(gradient.by_field, place, load(gradient.by_field, place) + by_field)
            by_bias = by_bias + by_field
        gradient.of_a_piece[i] = lane_sum(by_bias)
        gradient.drives[rates.piece[0], i] += gradient.of_a_piece[i]
    gradient.log_rate[0] += lane_sum(by_log_rate)
    for j in range(n_spins):
        for i in range(n_spins):
            gradient.by_source[j, i] += rates.seen[j] * gradient.of_a_piece[i]


@compiled()
def _add_unseen_sources(rates: Rates, gradient: Gradient) -> None:
    """Turn the sums over states into those for the couplings from the spins in the slots, and start them anew."""
    n_spins, n_states = gradient.by_field.shape
    for i in range(n_spins):
        for slot, j in enumerate(rates.occupants):
            total = 0.0
            for state in range(n_states):
                total += gradient.by_field[i, state] * (2 * rates.is_up[slot, state] - 1)
            if j != NONE:
                gradient.by_source[j, i] += total
        for state in range(n_states):
            gradient.by_field[i, state] = 0.0


@compiled()
def backward(
    rates: Rates,
    schedule: Schedule,
    first: int,
    alphas: np.ndarray,
    orders: np.ndarray,
    beta: np.ndarray,
    smoothed: np.ndarray,
    gradient: Gradient,
) -> float:
    """Carry `beta` back over the stops that `forward` passed. Returns the smallest product of alpha and beta."""
    n_states = len(beta)
    wants_gradient = len(gradient.by_field) > 0
    terms = np.empty((orders.max() + SPARE_TERMS if wants_gradient else 0, n_states))
    sums = np.empty((2, n_states))
    posterior = np.empty(n_states)
    smallest = 1.0
    norm = fill(rates)[1]
    for piece in range(len(orders) - 1, -1, -1):
        stop = first + piece
        spin = schedule.spins[stop]
        for state in range(n_states):
            posterior[state] = alphas[piece + 1, state] * beta[state]
        smallest = min(normalise(posterior, posterior, 0), smallest)
        if len(smoothed) and schedule.rows[stop] != NONE:
            write_means(rates, posterior, smoothed[schedule.rows[stop]])
        has_switched = switch(rates, schedule.pieces[stop])
        if spin != NONE:
            if schedule.slots[stop] != NONE:
                _add_unseen_sources(rates, gradient)
            change(rates, spin, schedule.slots[stop], schedule.before[stop])
            norm = fill(rates)[1]
            cross(rates, schedule, stop, beta, True)
        elif has_switched:
            norm = fill(rates)[1]

        length = schedule.times[stop] - (schedule.times[stop - 1] if stop else 0.0)
        if wants_gradient:
            series(rates, alphas[piece], length, norm, terms, sums[0])
            overlap = 0.0
            for state in range(n_states):
                overlap += sums[0, state] * beta[state]
            for state in range(n_states):
                beta[state] /= overlap
            gradient.visits[:] = 0.0
        last = 0
        for state in range(n_states):
            sums[last, state] = beta[state]
        for order in range(orders[piece], 0, -1):
            if wants_gradient:
                _add_visits(gradient.visits, terms, order - 1, sums, last, length / order)
            _horner(rates, beta, sums, last, length / order)
            last = 1 - last
        if wants_gradient:
            _add_piece(rates, gradient, spin if schedule.slots[stop] == NONE else NONE, posterior)
        normalise(sums[last], beta, 0)
    _add_unseen_sources(rates, gradient)
    return smallest
