"""Where the stationary theory changes its character."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.optimize.elementwise import find_root

from kinising_ppl.core.checks import Numbers, real_tensor
from kinising_ppl.replica.distribution import curvature_at_zero
from kinising_ppl.replica.step import Step
from kinising_ppl.replica.theory import solve

if TYPE_CHECKING:
    import xarray as xr

_WEAKEST = 0.1
_STRONGEST = 1000.0


def critical_strength(observed_fraction: Numbers) -> torch.Tensor:
    """k_c for each lambda: above it m = 0 is a minimum of the stationary p(m), which then has two modes.

    It is found by bisection to 1e-7, in some 30 solutions of the theory, and is infinite if it is above 1,000.

    Examples:
        >>> round(kp.replica.critical_strength(0.8).item(), 2)
        0.5
    """
    fractions = real_tensor("observed_fraction", observed_fraction, 0, 1).detach()

    def side(log_strength: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        """+1 where p(m) has two modes, and -1 where it has one."""
        point = torch.tensor(fraction), torch.tensor(log_strength).exp()
        theory = solve(*point)
        steps = map(Step, *point, 1 - theory.overlap, theory.conjugate_overlap)
        return np.array([1.0 if step.conjugate > 0 and curvature_at_zero(step) > 0 else -1.0 for step in steps])

    bracket = tuple(np.log([_WEAKEST, _STRONGEST]))
    root = find_root(side, bracket, args=(fractions.flatten().numpy(),), tolerances={"xatol": 1e-7})
    return torch.from_numpy(np.where(root.success, np.exp(root.x), np.inf)).reshape(fractions.shape)


def phase_diagram(observed_fraction: Numbers, coupling_strength: Numbers) -> xr.Dataset:
    """The stationary theory on the grid of two lists, at a few milliseconds a point.

    Returns:
        `bayes_error`, `overlap`, `two_solutions` and `free_energy_gap` over `(observed_fraction, coupling_strength)`.
        The winner changes where the gap crosses zero.

    Examples:
        >>> kp.replica.phase_diagram([0.1, 0.8], [1.0, 10.0]).two_solutions.values.tolist()
        [[False, True], [False, False]]
    """
    import xarray as xr

    given = {"observed_fraction": observed_fraction, "coupling_strength": coupling_strength}
    axes = {name: real_tensor(name, values).detach().flatten().numpy() for name, values in given.items()}
    theory = solve(axes["observed_fraction"][:, None], axes["coupling_strength"])
    names = ("bayes_error", "overlap", "two_solutions", "free_energy_gap")
    variables = {name: (tuple(axes), getattr(theory, name).numpy()) for name in names}
    return xr.Dataset(variables, axes, {"converged": int(theory.converged)})
