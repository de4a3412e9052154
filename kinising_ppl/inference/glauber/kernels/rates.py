"""The rate of every flip in every hidden state, between two stops."""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.lanes import WIDTH, load, splat, store, swap_1, swap_2, swap_4, swap_8
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.core.data.encoding import seen_part
from kinising_ppl.inference.glauber.schedule import NONE, Schedule

_SLOTS_IN_LANES = 4  # the tables over slots have at least so many rows
_MILD_FIELD = 80.0  # below it, a product of four odds cannot overflow
Lanes = float  # to the type checker, which knows only their arithmetic


def strongest_field(couplings: np.ndarray, drives: np.ndarray) -> float:
    """In any state, and under any row of the drives."""
    return float((np.abs(couplings).sum(1) + np.abs(drives)).max())


class Rates(NamedTuple):
    """The network, the present seen state, and the rates that follow. The kernels change it as they go."""

    by_source: np.ndarray  # the couplings, (source, target)
    drives: np.ndarray  # (piece, spin): the biases plus the weighted inputs
    piece: np.ndarray  # one number: the present row of those
    rate: float
    fractions_in_a_group: int
    seen: np.ndarray  # the state of each spin, and 0 if it is unseen
    occupants: np.ndarray  # the spin in each slot
    is_up: np.ndarray  # (slot, state): 1 where that bit is set
    seen_odds: np.ndarray  # exp(2 g) is this for the spin, times `hidden_odds`
    hidden_odds: np.ndarray  # (spin, state)
    of_spins: np.ndarray  # (spin, state): the rate at which it flips
    leaving: np.ndarray  # (slot, state): the same for the spin in that slot, or zero
    arriving: np.ndarray  # (slot, state): `leaving` in the state across that slot
    staying: np.ndarray  # the largest total rate, less each state's own

    @classmethod
    def at_the_start(cls, couplings: np.ndarray, drives: np.ndarray, rate: float, schedule: Schedule) -> "Rates":
        n_spins = len(couplings)
        n_states = max(WIDTH, 2**schedule.n_slots)
        rates = cls(
            by_source=np.array(couplings.T, order="C"),
            drives=np.array(drives, order="C"),
            piece=np.zeros(1, dtype=np.int64),
            rate=rate,
            fractions_in_a_group=4 if strongest_field(couplings, drives) < _MILD_FIELD else 1,
            seen=seen_part(schedule.first_state).astype(np.float64),
            occupants=schedule.first_occupants.copy(),
            is_up=(np.arange(n_states) >> np.arange(schedule.n_slots)[:, None] & 1).astype(np.float64),
            seen_odds=np.empty(n_spins),
            hidden_odds=np.empty((n_spins, n_states)),
            of_spins=np.empty((n_spins, n_states)),
            leaving=np.zeros((max(schedule.n_slots, _SLOTS_IN_LANES), n_states)),
            arriving=np.zeros((max(schedule.n_slots, _SLOTS_IN_LANES), n_states)),
            staying=np.empty(n_states),
        )
        fill_hidden_odds(rates)
        return rates


@compiled(inline=True)
def across(table: np.ndarray, row_start: int, block: int, slot: int) -> Lanes:
    """For a block of states in one row of a table, the entries of the states that differ from them in one slot."""
    if slot >= _SLOTS_IN_LANES:
        return load(table, row_start + (block ^ (1 << slot)))
    own = load(table, row_start + block)
    if slot == 0:
        return swap_1(own)
    if slot == 1:
        return swap_2(own)
    if slot == 2:
        return swap_4(own)
    return swap_8(own)


@compiled(inline=True)
def one_jump(weights: np.ndarray, row_start: int, block: int, staying: np.ndarray, flips: np.ndarray) -> Lanes:
    """For a block of states: their weights times `staying`, plus those across each slot times its row of `flips`."""
    n_states = len(staying)
    own = load(weights, row_start + block)
    total = own * load(staying, block)
    total = total + swap_1(own) * load(flips, block)
    total = total + swap_2(own) * load(flips, n_states + block)
    total = total + swap_4(own) * load(flips, 2 * n_states + block)
    total = total + swap_8(own) * load(flips, 3 * n_states + block)
    for slot in range(_SLOTS_IN_LANES, len(flips)):
        total = total + load(weights, row_start + (block ^ (1 << slot))) * load(flips, slot * n_states + block)
    return total


@compiled()
def fill_hidden_odds(rates: Rates) -> None:
    """exp of twice the field from the unseen spins, by doubling the states one slot at a time."""
    odds = rates.hidden_odds
    n_spins, n_states = odds.shape
    for i in range(n_spins):
        odds[i, 0] = 1.0
        slot = 0
        while 1 << slot < n_states:
            factor = 1.0
            if slot < len(rates.occupants) and rates.occupants[slot] != NONE:
                factor = np.exp(2 * rates.by_source[rates.occupants[slot], i])
            for state in range(1 << slot):
                odds[i, state + (1 << slot)] = odds[i, state] * factor
                odds[i, state] /= factor
            slot += 1


@compiled(inline=True)
def change(rates: Rates, spin: int, slot: int, state: int) -> None:
    """Give a spin a state. If it has a slot, it takes that or gives it up."""
    rates.seen[spin] = state
    if slot != NONE:
        rates.occupants[slot] = NONE if state else spin
        fill_hidden_odds(rates)


@compiled(inline=True)
def switch(rates: Rates, piece: int) -> bool:
    """Take the drives of a piece of the inputs, and return whether it is another one."""
    is_another = rates.piece[0] != piece
    rates.piece[0] = piece
    return is_another


@compiled(inline=True)
def _seen_rate(rates: Rates, spin: int, block: int) -> Lanes:
    """A spin that is up flips at rate / (1 + odds), and one that is down at odds times that."""
    odds = splat(rates.seen_odds[spin]) * load(rates.hidden_odds, spin * len(rates.staying) + block)
    up = splat(rates.rate if rates.seen[spin] > 0 else 0.0)
    return (up + (splat(rates.rate) - up) * odds) / (splat(1.0) + odds)


@compiled()
def fill_seen_spin(rates: Rates, spin: int) -> None:
    """Its row of `of_spins`, which `fill` leaves alone."""
    n_states = len(rates.staying)
    for block in range(0, n_states, WIDTH):
        store(rates.of_spins, spin * n_states + block, _seen_rate(rates, spin, block))


@compiled(inline=True)
def _sum_seen_rates(rates: Rates, totals: np.ndarray) -> None:
    """A down spin's rate is the update rate less an up spin's. Division is slow, so fractions are added in groups."""
    n_spins, n_states = rates.of_spins.shape
    seen = rates.seen
    n_down = 0
    for i in range(n_spins):
        n_down += seen[i] < 0
    for block in range(0, n_states, WIDTH):
        total = splat(float(n_down))
        for first in range(0, n_spins, rates.fractions_in_a_group):
            numerator = splat(0.0)
            denominator = splat(1.0)
            has_any = False
            for i in range(first, min(first + rates.fractions_in_a_group, n_spins)):
                if seen[i]:
                    own = splat(1.0) + splat(rates.seen_odds[i]) * load(rates.hidden_odds, i * n_states + block)
                    numerator = numerator * own + splat(seen[i]) * denominator
                    denominator = denominator * own
                    has_any = True
            if has_any:
                total = total + numerator / denominator
        store(totals, block, total * splat(rates.rate))


@compiled()
def fill(rates: Rates) -> tuple[float, float]:
    """Compute the unseen spins' rates and the totals.

    Returns the largest total rate, and the largest row sum of the generator plus that.
    """
    n_spins, n_states = rates.of_spins.shape
    seen = rates.seen
    seen_odds = rates.seen_odds
    totals = rates.staying
    for i in range(n_spins):
        seen_odds[i] = 2 * rates.drives[rates.piece[0], i]
    for j in range(n_spins):
        for i in range(n_spins):
            seen_odds[i] += 2 * seen[j] * rates.by_source[j, i]
    exp_in_place(seen_odds)

    one = splat(1.0)
    _sum_seen_rates(rates, totals)
    least_seen_total = np.inf
    for state in range(n_states):
        least_seen_total = totals[state] if totals[state] < least_seen_total else least_seen_total
    for slot, i in enumerate(rates.occupants):
        row = slot * n_states
        for block in range(0, n_states, WIDTH):
            own = splat(0.0)
            if i != NONE:
                up = load(rates.is_up, row + block)
                odds = splat(seen_odds[i]) * load(rates.hidden_odds, i * n_states + block)
                own = splat(rates.rate) * (up + (one - up) * odds) / (one + odds)
                store(rates.of_spins, i * n_states + block, own)
            store(rates.leaving, row + block, own)
            store(totals, block, load(totals, block) + own)
        for block in range(0, n_states, WIDTH):
            store(rates.arriving, row + block, across(rates.leaving, row, block, slot))
    ceiling = 0.0
    for state in range(n_states):
        ceiling = totals[state] if totals[state] > ceiling else ceiling
    for block in range(0, n_states, WIDTH):
        store(rates.staying, block, splat(ceiling) - load(totals, block))
    return ceiling, ceiling - least_seen_total
