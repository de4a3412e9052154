"""The mean of a spin whose parents are independent and uncertain, at a cost that is linear in their number.

It rests on tanh g = the integral over t > 0 of sin(t g) / sinh(pi t / 2). The mean of exp(i t g) factorises.
"""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled

_MARGIN = 11.0  # beyond the largest field; the midpoint rule then errs by exp(-2 margin)
_HIGHEST_FREQUENCY = 14.0
_SUREST = 1 - 1e-9  # the rule is no more precise


@compiled()
def mean_given_parents(field: float, weights: np.ndarray, means: np.ndarray, given_each: np.ndarray) -> float:
    """E[tanh(field + weights . spins)], for spins with these means.

    Row j of `given_each` receives that mean if parent j is +1, and if it is -1. Later rows may be left out.
    """
    n = len(weights)
    if not n:
        return min(max(np.tanh(field), -_SUREST), _SUREST)
    reach = np.abs(weights).sum()
    field = min(max(field, -reach - _MARGIN), reach + _MARGIN)
    step = 2 * np.pi / (abs(field) + reach + _MARGIN)
    phases, turns, before = np.empty((3, n), dtype=np.complex128)
    for j in range(n):
        phases[j] = np.exp(0.5j * step * weights[j])
        turns[j] = phases[j] * phases[j]
    own, decay = np.exp(0.5j * step * field), np.exp(-np.pi * step / 4)
    own_turn, further_decay = own * own, decay * decay
    total = 0.0
    given_each[:] = 0.0
    for _ in range(int(_HIGHEST_FREQUENCY / step) + 1):
        product = own * (2 * step * decay / (1 - decay * decay))
        for j in range(len(given_each), n):
            product *= complex(phases[j].real, means[j] * phases[j].imag)
        for j in range(len(given_each)):
            before[j] = product
            product *= complex(phases[j].real, means[j] * phases[j].imag)
        total += product.imag
        after = 1.0 + 0j
        for j in range(len(given_each) - 1, -1, -1):
            others = before[j] * after
            given_each[j, 0] += (others * phases[j]).imag
            given_each[j, 1] += (others * phases[j].conjugate()).imag
            after *= complex(phases[j].real, means[j] * phases[j].imag)
        for j in range(n):
            phases[j] *= turns[j]
        own *= own_turn
        decay *= further_decay
    for j in range(len(given_each)):
        for side in range(2):
            given_each[j, side] = min(max(given_each[j, side], -_SUREST), _SUREST)
    return min(max(total, -_SUREST), _SUREST)


@compiled()
def field_from_a_child(child: float, given: np.ndarray) -> float:
    """On a parent, from a child's value or its mean under all other evidence, and a row of `given_each`."""
    return 0.5 * np.log((1 + child * given[0]) / (1 + child * given[1]))
