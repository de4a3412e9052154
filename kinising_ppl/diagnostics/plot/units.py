"""Plots of how a fit describes each unit: tuning curves, place fields and time rescaling."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from kinising_ppl.core.checks import one_of
from kinising_ppl.core.data.recording import Selection, positions
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.diagnostics.plot.style import COLOURS, as_text, expect, finish, grid_of_panels, one_axes
from kinising_ppl.diagnostics.spike_checks import rescaled_intervals
from kinising_ppl.fitting.result import Fit

MOST_UNITS = 12
_POINTS = 200
_KOLMOGOROV = 1.358  # the 95% point of the largest gap, times the root of the number of intervals


def _best_tuned(curves: xr.Dataset) -> np.ndarray:
    """The units in the order of the information that all their predicted spikes carry about the covariate."""
    rates = np.nan_to_num(curves.predicted.values.reshape(curves.sizes["unit"], -1)).clip(1e-300)
    occupancy = curves.occupancy.values.ravel()
    means = np.average(rates, axis=1, weights=occupancy, keepdims=True)
    return np.argsort(-(rates * np.log(rates / means)) @ occupancy, kind="stable")


def tuning_curves(
    curves: xr.Dataset, *, units: Selection | None = None, field: str = "predicted", ax: Sequence[Axes] | None = None
) -> np.ndarray:
    """The result of `kp.tuning_curves`, by default for the 12 best tuned units. Four go in a row.

    Along one coordinate, dots are the observed rate and the line is the predicted one. Over two, the colour is the
    `field`: `"predicted"`, `"observed"` or `"gain"`.

    Examples:
        >>> spins = kp.KineticIsing.random(2, seed=0).simulate(99, seed=0)
        >>> axes = kp.plot.tuning_curves(kp.tuning_curves(kp.fit(spins, inputs=np.arange(100.0)[:, None]), "input 0"))
    """
    expect(curves, xr.Dataset)
    if "covariate" not in curves.attrs:
        raise InputError("This plot takes the result of kp.tuning_curves.")
    one_of("field", field, ("predicted", "observed", "gain"))
    names = tuple(curves.unit.values)
    chosen = _best_tuned(curves)[:MOST_UNITS] if units is None else positions("units", units, len(names), names)
    along = [curves[name].values for name in curves.occupancy.dims]
    covariate, rate = as_text(curves.attrs["covariate"]), f"rate ({curves.attrs['rate_unit']})"
    labels = (covariate, rate) if len(along) == 1 else (f"{covariate}, x", "y")
    axes = grid_of_panels(ax, len(chosen), 1.9, *labels)
    for axis, unit in zip(axes, chosen, strict=False):
        own = curves.isel(unit=unit)
        if len(along) == 1:
            axis.plot(along[0], own.observed, "o", color="black", markersize=2.5)
            axis.plot(along[0], own.predicted, color=COLOURS[1])
            axis.set_ylim(bottom=0)
        else:
            mesh = axis.pcolormesh(*along, own[field].values.T, vmin=0, rasterized=True)
            bar = axis.figure.colorbar(mesh, ax=axis)
            bar.ax.tick_params(labelsize="x-small")
            bar.set_label("gain" if field == "gain" else rate, fontsize="x-small")
        axis.set_title(names[unit][:24], fontsize="small", parse_math=False)
    return axes


def time_rescaling(
    result: Fit, data: SpinData | None = None, *, seed: int | None = None, ax: Axes | None = None
) -> Axes:
    """For each unit, how far its rescaled intervals are from uniform. A right model keeps 95% of the lines in the band.

    A line that rises above the band on the left has too many short intervals. The arguments are those of
    `kp.time_rescaling`.

    Examples:
        >>> ax = kp.plot.time_rescaling(kp.fit(kp.KineticIsing.random(3, seed=0).simulate(200, seed=0)))
    """
    intervals = rescaled_intervals(result, data, seed)
    ax = one_axes(ax, (6, 3.4))
    grid = np.linspace(0, 1, _POINTS)
    ax.axhspan(-_KOLMOGOROV, _KOLMOGOROV, color="0.88", label="95% band")
    for own in filter(len, intervals.values()):
        gaps = math.sqrt(len(own)) * (np.searchsorted(np.sort(own), grid) / len(own) - grid)
        ax.plot(grid, gaps, color=COLOURS[1] if np.abs(gaps).max() > _KOLMOGOROV else COLOURS[0], linewidth=0.8)
    return finish(ax, "quantile of the rescaled interval", "excess share × √(intervals)")
