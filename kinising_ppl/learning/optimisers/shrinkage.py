"""The proximal step of a penalty with a corner at zero, which is what sets parameters to exactly zero."""

import numpy as np

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.task import Task

_NEWTON_STEPS = 12


def shrink(task: Task, moved: Parameters, sizes: np.ndarray) -> Parameters:
    """The minimiser of the L1 or group penalty plus the sum of (theta - moved)^2 / (2 sizes)."""
    if not task.has_group_penalty:
        reach = sizes * task.lasso.matrix
        return Parameters(moved.matrix - np.clip(moved.matrix, -reach, reach))
    pairs = task.by_pair(moved)
    reach = task.by_pair(Parameters(sizes)) * task.lasso.couplings[..., None]
    reach = np.where(reach > 0, reach, 1.0)  # such a parameter is held at zero, or its pair has no penalty
    is_penalised = task.lasso.couplings > 0
    survives = is_penalised & (np.linalg.norm(pairs / reach, axis=-1) > 1)
    shrunk = np.where(is_penalised[..., None], 0.0, pairs)
    shrunk[survives] = _shrink_groups(pairs[survives], reach[survives])
    return task.with_pairs(moved, shrunk)


def _shrink_groups(values: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A group of final length r is values * r / (r + reach). So r solves 1 / |values / (r + reach)| = 1."""
    length = np.zeros((len(values), 1))
    for _ in range(_NEWTON_STEPS):
        squares = (values / (length + reach)) ** 2
        norm = np.sqrt(squares.sum(1, keepdims=True))
        slope = (squares / (length + reach)).sum(1, keepdims=True) / norm**3
        length += (1 - 1 / norm) / slope
    return values * length / (length + reach)


def zeros_of(task: Task, parameters: Parameters) -> np.ndarray:
    """True for each parameter that the penalty has set to zero."""
    return (parameters.matrix == 0) & (task.has_group_penalty or task.lasso.matrix > 0)
