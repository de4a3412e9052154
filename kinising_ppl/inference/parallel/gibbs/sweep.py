"""One Markov chain over the unseen entries: single-site Gibbs sampling (Geman and Geman, 1984).

Each entry's conditional mean is averaged in place of its value, which has less variance (Rao-Blackwellisation).
"""

import math
from typing import NamedTuple

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place, softplus

_STRONGEST_IN_LINEAR_SPACE = 100.0


class Influence(NamedTuple):
    """What flipping each spin that is ever unseen does to the next row."""

    slot: np.ndarray  # for each spin, its row in the tables
    couplings: np.ndarray  # (slot, child)
    factors: np.ndarray  # (slot, child): exp(4 J)
    stride: int  # this many factors multiply without overflow; 0 if even one is too large


def influence_of(couplings: np.ndarray, columns: np.ndarray) -> Influence:
    """The tables for the spins in the mask `columns`."""
    outgoing = np.ascontiguousarray(couplings[:, columns].T)
    strongest = np.abs(outgoing).max(initial=1e-3)
    linear = strongest <= _STRONGEST_IN_LINEAR_SPACE
    factors = np.exp(4 * outgoing) if linear else np.ones(outgoing.shape)
    return Influence(np.cumsum(columns) - 1, outgoing, factors, int(150 / strongest) if linear else 0)


@compiled(inline=True)
def _probabilities(field: np.ndarray, up: np.ndarray, down: np.ndarray) -> None:
    for i in range(len(field)):
        down[i] = -2 * field[i]
    exp_in_place(down)
    for i in range(len(field)):
        up[i] = 1 / (1 + down[i])
        down[i] *= up[i]


@compiled()
def sweep(
    spins: np.ndarray,
    unseen: np.ndarray,
    has_next: np.ndarray,
    fields: np.ndarray,
    influence: Influence,
    generator: np.random.Generator,
    n_sweeps: int,
    sums: np.ndarray,
) -> None:
    """Draw each unseen entry in turn given all others, and add its conditional mean to `sums`.

    `spins` are floats, and `fields[t]` is the field that row t was drawn in, zero on a first row. Both are updated.
    Flipping a spin s multiplies each child's odds of -s by A = exp(4 J). That divides the probability of the child's
    value by P(s) + P(-s) A, and multiplies it by A if that value is -s. So one table serves, which spares the cache.
    """
    n = spins.shape[1]
    slot, outgoing, factors, stride = influence
    up = np.empty(n)
    down = np.empty(n)
    for _ in range(n_sweeps):
        entry = 0
        for t in range(len(spins)):
            next_row = t + 1 if has_next[t] else t
            field = fields[next_row]
            following = spins[next_row]
            stale = True
            for j in range(n):
                if not unseen[t, j]:
                    continue
                spin = spins[t, j]
                couplings = outgoing[slot[j]]
                keep = 2 * spin * fields[t, j]  # log P(the entry stays) - log P(it flips)
                if has_next[t] and stride:
                    if stale:
                        _probabilities(field, up, down)
                        stale = False
                    alike, unlike = (up, down) if spin > 0 else (down, up)
                    for first in range(0, n, stride):
                        part = slice(first, min(first + stride, n))
                        a = factors[slot[j], part]
                        p = alike[part]
                        q = unlike[part]
                        children = following[part]
                        lost = 1.0
                        gained = 1.0
                        for i in range(len(a)):
                            lost *= p[i] + q[i] * a[i]
                            gained *= a[i] if children[i] != spin else 1.0
                        keep += math.log(lost / gained)
                elif has_next[t]:
                    for i in range(n):
                        flipped = field[i] - 2 * spin * couplings[i]
                        keep += softplus(-2 * following[i] * flipped) - softplus(-2 * following[i] * field[i])
                flip = 1 / (1 + math.exp(min(keep, 700.0)))
                sums[entry] += spin * (1 - 2 * flip)
                entry += 1
                if generator.random() < flip:
                    spins[t, j] = -spin
                    stale = True
                    if has_next[t]:
                        for i in range(n):
                            field[i] -= 2 * spin * couplings[i]


def fields_of(spins: np.ndarray, has_next: np.ndarray, couplings: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """The field that each row was drawn in, given the drive on each row; zero on a first row."""
    fields = np.zeros(spins.shape)
    np.matmul(spins[:-1], couplings.T, out=fields[1:])
    fields[1:] += drive[1:]
    fields[1:][~has_next[:-1]] = 0.0
    return fields
