"""Align draws over the orders and signs of their hidden spins, where the draws show those to be symmetries."""

from collections import defaultdict
from typing import Literal

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.relabelling import best_match

Align = bool | Literal["signs"] | None
_ATTEMPTS = 3


def _relabelled(matrices: np.ndarray, order: np.ndarray, signs: np.ndarray) -> np.ndarray:
    return np.array([Parameters(matrix).relabelled(order, signs).matrix for matrix in matrices])


class _Support:
    """What all draws have in common: entries that are constant, as under a mask, or that keep one sign."""

    def __init__(self, draws: np.ndarray) -> None:
        self.first = draws[0]
        self.is_constant = (draws == self.first).all(0)
        self.sign = np.where((np.sign(draws) == np.sign(self.first)).all(0), np.sign(self.first), 0)

    def holds(self, draw: np.ndarray) -> bool:
        return bool((draw == self.first)[self.is_constant].all() and (draw * self.sign >= 0).all())

    def roles(self, hidden: np.ndarray) -> list[np.ndarray]:
        """The hidden spins, in sets whose ties to everything else are constant in the same places."""
        n = self.is_constant.shape[-2]
        columns = np.setdiff1d(np.arange(self.is_constant.shape[-1]), hidden)
        alike = defaultdict(list)
        for spin in hidden:
            places = self.is_constant[:, spin, columns], self.is_constant[:, columns[columns < n], spin]
            alike[np.hstack(places).tobytes()].append(spin)
        return [np.array(spins) for spins in alike.values()]


def relabellings(draws: np.ndarray, hidden: np.ndarray, align: Align) -> tuple[np.ndarray, np.ndarray]:
    """The order and the signs `(draw, N)` that match `(draw, group, N, width)` matrices to one another.

    All groups of a draw move together. Each draw is matched to the first, and then to the mean of the matched ones.
    """
    if align not in (None, True, False, "signs"):
        raise InputError(f"align must be None, True, False or 'signs', but got {align!r}.")
    n = draws.shape[-2]
    orders, signs = np.tile(np.arange(n), (len(draws), 1)), np.ones((len(draws), n))
    support = _Support(draws)
    singly = list(hidden[:, None])
    sets = singly if align == "signs" else [hidden] if align else support.roles(hidden)
    draws = draws.copy()

    def match(number: int, spins: np.ndarray, reference: Parameters) -> bool:
        """Whether the draw's best match is one that it may take."""
        order, flips = best_match(Parameters(draws[number].mean(0)), reference, spins)
        if (order == np.arange(n)).all() and (flips == 1).all():
            return True
        moved = _relabelled(draws[number], order, flips)
        if align is None and not support.holds(moved):
            return False
        draws[number], orders[number], signs[number] = moved, orders[number][order], signs[number][order] * flips
        return True

    for attempt in range(_ATTEMPTS if len(hidden) and align is not False else 0):
        reference = Parameters((draws.mean(0) if attempt else draws[0]).mean(0))
        before = orders * signs
        for number, spins in ((number, spins) for number in range(len(draws)) for spins in sets):
            if not match(number, spins, reference) and len(spins) > 1:
                for spin in spins[:, None]:
                    match(number, spin, reference)
        if attempt and np.array_equal(orders * signs, before):
            break
    return orders, signs


def aligned(draws: np.ndarray, orders: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """`(draw, group, N, width)` matrices with those relabellings."""
    return np.array([_relabelled(*each) for each in zip(draws, orders, signs, strict=True)])
