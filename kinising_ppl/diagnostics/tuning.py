"""`tuning_curves`: each unit's rate along a covariate, in the covariate's own units."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from kinising_ppl.core.checks import require_memory, whole_number
from kinising_ppl.core.data.named_covariate import NamedCovariate
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.families import by_family
from kinising_ppl.diagnostics.spike_checks import predicted_units
from kinising_ppl.fitting.result import Fit


@by_family
def tuning_curves(fit: Fit, covariate: str, data: SpinData | None = None, *, n_bins: int = 20) -> xr.Dataset:
    """Tuning curves or place fields: what the data shows, what the fit predicts, and what the covariate itself does.

    Args:
        fit: of a recording with covariates.
        covariate: the name of a `Position`, or of a single input such as a sampled signal.
        data: by default the training data.
        n_bins: along each coordinate.

    Returns:
        Over `unit` and the covariate, whose two coordinates are `x` and `y` if it has two: the `observed` rate and the
        one `predicted` for the same rows, in Hz or else in spikes a bin. `gain` is the factor by which the
        covariate alone multiplies the odds of a spike, against its average place. `occupancy` counts the rows, and all
        three are NaN where there is none.

    Examples:
        >>> times = np.arange(2000) * 0.01
        >>> recording = kp.Recording(np.random.default_rng(0).random((2000, 1)) < times[:, None] / 40, bin_width=0.01)
        >>> fit = kp.fit(recording.with_covariates(x=kp.Position((times, 5 * times), 3)), drift=False)
        >>> kp.tuning_curves(fit, "x", n_bins=2).x.values.round().tolist()
        [25.0, 75.0]
    """
    trials = Fit.of(fit).new_trials(data)
    counts, events = Recording(fit.data if data is None else data).as_trials(counts=True).events, trials.events
    n_bins = whole_number("n_bins", n_bins, 2)
    units = predicted_units(fit, trials)
    along = NamedCovariate.of(covariate, fit.data.as_trials())
    limits, columns = along.limits, along.columns
    assert fit.network.input_weights is not None
    shape = (n_bins,) * len(limits)
    n_cells = math.prod(shape)
    require_memory(8.0 * n_cells * (4 * len(units) + len(columns)), "The tuning curves", "Lower n_bins.")
    cells = along.cells_of(along.values_in(trials), n_bins)
    occupancy = np.bincount(cells, minlength=n_cells)

    def rate(rows: np.ndarray, active: np.ndarray) -> np.ndarray:
        counts = np.bincount(cells[rows], minlength=n_cells)
        return np.bincount(cells[rows], active, n_cells) / np.where(counts, counts, np.nan) / (fit.data.bin_width or 1)

    def spikes_in_an_active_bin(column: int) -> np.ndarray:
        """For each cell. A rate counts every spike, although a spin takes several in a bin as one."""
        n_spikes, n_active = (np.bincount(cells, each[:, column], n_cells).clip(1) for each in (counts, events))
        return n_spikes / n_active

    seen = np.setdiff1d(np.arange(fit.network.n_spins), fit.hidden)
    fields = fit.network.input_weights.numpy()[seen][:, columns] @ along.expand(along.grid(n_bins)).T
    fields -= np.average(fields, axis=1, weights=occupancy, keepdims=True)
    merged = np.array([spikes_in_an_active_bin(column) for column in seen])
    curves = {
        "observed": merged * np.array([rate(unit.rows, unit.spikes) for unit in units.values()]),
        "predicted": merged * np.array([rate(unit.rows, unit.chances) for unit in units.values()]),
        "gain": np.where(occupancy, np.exp(fit.network.log_odds_of_a_field * fields), np.nan),
    }
    axes = (
        ["x", "y"]
        if len(limits) == 2
        else [f"{covariate} value" if covariate in (*curves, "unit", "occupancy") else covariate]
    )
    variables = {name: (["unit", *axes], np.reshape(each, (-1, *shape))) for name, each in curves.items()}
    return xr.Dataset(
        variables | {"occupancy": (axes, occupancy.reshape(shape))},
        {"unit": list(units), **dict(zip(axes, along.centres(n_bins), strict=True))},
        {"covariate": covariate, "rate_unit": "Hz" if fit.data.bin_width else "spikes a bin"},
    )
