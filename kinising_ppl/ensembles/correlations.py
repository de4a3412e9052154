"""The two-time order parameters of a study."""

from __future__ import annotations

import numpy as np
import xarray as xr

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import FAMILIES, PARALLEL
from kinising_ppl.ensembles.study import Study, check_study


def two_time_correlations(study: Study) -> xr.Dataset:
    """S, C and Q between every two rows, averaged over networks, at N T^2 operations a sample.

    The paper's theory takes all three to vanish off the diagonal, which holds for independent couplings.
    `replica.solve_two_time` predicts them otherwise.

    Returns:
        Over `(time, other_time)`, each with its standard error under the suffix `_error`: `observed`, the mean of
        x_i(t) x_i(t') over seen spins (S); `hidden`, that over hidden spins (C); `overlap`, that of m_i(t) m_i(t') (Q).

    Examples:
        >>> study = kp.simulate_ensemble(n_observed=6, n_hidden=2, n_steps=5, n_samples=20, seed=0)
        >>> kp.two_time_correlations(study).hidden.sel(time=2, other_time=2).item()
        1.0
    """
    n = check_study(study).n_samples
    if study.model != PARALLEL:
        raise InputError(f"two_time_correlations does not apply to a study of {FAMILIES[study.model]}.")
    n_rows = study.n_steps + 1
    require_memory(100.0 * n_rows**2, "The two-time correlations", "Use fewer steps.")
    names = ("observed", "hidden", "overlap") if study.n_observed else ("hidden", "overlap")
    sums = {name: np.zeros((2, n_rows, n_rows)) for name in names}
    for batch in study.batches(range(n), max(1, 2**20 // n_rows**2)):
        observed, hidden = np.split(study.redraw(batch)[1].astype(np.float64), [study.n_observed], axis=-1)
        values = {
            "observed": observed,
            "hidden": hidden,
            "overlap": study.magnetization[batch.start : batch.stop].numpy(),
        }
        for name in names:
            products = values[name] @ values[name].swapaxes(1, 2) / values[name].shape[-1]
            sums[name] += products.sum(0), np.square(products).sum(0)
    variables = {}
    for name, (total, squares) in sums.items():
        variables[name] = total / n
        variables[f"{name}_error"] = np.sqrt(np.maximum(squares - total**2 / n, 0) / (n * (n - 1)))
    axes = dict.fromkeys(("time", "other_time"), np.arange(n_rows))
    attributes = {"symmetry": study.symmetry, "seed": str(study.seed)}
    return xr.Dataset({name: (tuple(axes), value) for name, value in variables.items()}, axes, attributes)
