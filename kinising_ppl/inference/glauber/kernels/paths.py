"""Whole paths, drawn backward in time (Hobolth and Stone, 2009).

Given the state at the end of a piece, a term of its series is drawn, whose order is the number of jumps of B. The
states between them follow one by one, and the jumps fall at uniform times. A jump may leave the state as it is.
"""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.inference.glauber.kernels.forward import SPARE_TERMS, series
from kinising_ppl.inference.glauber.kernels.rates import Rates, change, fill, switch
from kinising_ppl.inference.glauber.schedule import NONE, Schedule


@compiled(inline=True)
def _choice(weights: np.ndarray, n: int, uniform: float) -> int:
    """A position among the first n weights. It is never one without weight."""
    rest = 0.0
    for position in range(n):
        rest += weights[position]
    rest *= uniform
    chosen = 0
    for position in range(n):
        if weights[position] > 0:
            chosen = position
            rest -= weights[position]
            if rest < 0:
                break
    return chosen


@compiled()
def draw_backward(
    rates: Rates,
    schedule: Schedule,
    first: int,
    alphas: np.ndarray,
    orders: np.ndarray,
    states: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Carry each sample's state back over the stops that `forward` passed.

    Returns the unseen flips, the latest of each sample first, as rows of sample, time, spin and new state.
    """
    n_slots = len(rates.occupants)
    terms = np.empty((orders.max() + SPARE_TERMS, alphas.shape[1]))
    total = np.empty(alphas.shape[1])
    weights = np.empty(len(terms) + n_slots)
    flips = [0.0][:0]
    norm = fill(rates)[1]
    for piece in range(len(orders) - 1, -1, -1):
        stop = first + piece
        slot = schedule.slots[stop]
        if schedule.spins[stop] != NONE:
            change(rates, schedule.spins[stop], slot, schedule.before[stop])
        if switch(rates, schedule.pieces[stop]) or schedule.spins[stop] != NONE:
            norm = fill(rates)[1]
        start = schedule.times[stop - 1] if stop else 0.0
        length = schedule.times[stop] - start
        last_order = series(rates, alphas[piece], length, norm, terms, total)
        for sample in range(len(states)):
            state = states[sample]
            if slot != NONE:  # before the change, the bit held the state that then came into sight, or nothing
                state = state | 1 << slot if schedule.after[stop] > 0 else state & ~(1 << slot)
            for order in range(last_order + 1):
                weights[order] = terms[order, state]
            elapsed = length
            for jump in range(_choice(weights, last_order + 1, generator.random()), 0, -1):
                elapsed *= generator.random() ** (1 / jump)  # the last of so many uniform times
                for other in range(n_slots):
                    weights[other] = terms[jump - 1, state ^ 1 << other] * rates.arriving[other, state]
                weights[n_slots] = terms[jump - 1, state] * rates.staying[state]
                moved = _choice(weights, n_slots + 1, generator.random())
                if moved < n_slots:
                    flips.append(float(sample))
                    flips.append(start + elapsed)
                    flips.append(float(rates.occupants[moved]))
                    flips.append(2.0 * (state >> moved & 1) - 1)
                    state ^= 1 << moved
            states[sample] = state
    return np.array(flips).reshape(-1, 4)
