"""Inputs that follow the time within a trial."""

from __future__ import annotations

import numpy as np
import torch
from scipy.interpolate import BSpline

from kinising_ppl.core.checks import require_memory, whole_number
from kinising_ppl.core.data.trials import SpinData, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family


@by_family
def time_basis(rows: int | SpinData, n_functions: int | None = None, *, degree: int = 3) -> torch.Tensor:
    """`(time, function)` inputs whose weights are a time-dependent bias. Each row sums to 1.

    Args:
        rows: the rows in a trial (`n_steps + 1`), or data, whose longest trial is taken.
        n_functions: evenly spaced B-splines. By default each row has a function of its own, as in a PSTH.
        degree: of the splines: 0 for steps, 1 for tents, 3 for smooth bumps.

    Examples:
        >>> kp.time_basis(5, 3, degree=1)[1].tolist()
        [0.5, 0.5, 0.0]
    """
    n_rows = whole_number("rows", rows, 1) if np.isscalar(rows) else int(as_trials(rows).lengths.max())
    n = n_rows if n_functions is None else whole_number("n_functions", n_functions, 1)
    if n > n_rows:
        raise InputError(f"n_functions can be at most the number of rows, {n_rows}, but got {n}.")
    require_memory(8.0 * n_rows * n, "The basis", "Pass a smaller n_functions.")
    if n == n_rows:
        return torch.eye(n, dtype=torch.float64)
    degree = min(whole_number("degree", degree), n - 1)
    knots = np.pad(np.linspace(0, n_rows - 1, n - degree + 1), degree, mode="edge")
    return torch.from_numpy(BSpline.design_matrix(np.arange(n_rows, dtype=float), knots, degree).toarray())
