"""Rasters of spins and of their posterior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from kinising_ppl.core.data.any_family import AnyData
from kinising_ppl.core.data.encoding import decode
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.data.recording import Recording, Selection, positions
from kinising_ppl.core.data.trials import SpinData, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family, extend
from kinising_ppl.diagnostics.plot import continuous
from kinising_ppl.diagnostics.plot.style import expect, name_ticks, one_axes, several_axes
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.inference.soft.posterior import SoftPosterior

_MOST_COLUMNS = 4000


def _rows(starts: np.ndarray, trial: int, steps: slice | None) -> np.ndarray:
    index = positions("trial", trial, len(starts) - 1)[0]
    rows = np.arange(starts[index], starts[index + 1])[steps or slice(None)]
    if not len(rows):
        raise InputError(f"steps={steps!r} selects no row of this trial.")
    return rows


def _image(ax: Axes, values: np.ndarray, left: float, right: float, names: Sequence[str] | None) -> AxesImage:
    """White is -1 and black +1. Gaps show a hatched background."""
    ax.patch.set(hatch="////", edgecolor="#D55E00")
    shades = colormaps["Greys"].with_extremes(bad=(0, 0, 0, 0))
    extent = (left, right, values.shape[1] - 0.5, -0.5)
    image = ax.imshow(values.T, cmap=shades, vmin=-1, vmax=1, aspect="auto", interpolation="none", extent=extent)
    name_ticks(ax.yaxis, names)
    return image


@by_family
def raster(
    spins: AnyData,
    *,
    trial: int = 0,
    steps: slice | None = None,
    during: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One trial of a recording or an array: black for +1, white for -1, hatched where unseen.

    Without `steps`, a long trial is cut to its first 4,000 rows, and the axis says so. For `Flips` and
    `Traces`, `during` is the start and the stop to show.

    Examples:
        >>> kp.plot.raster(kp.KineticIsing.random(10, seed=0).simulate(50, seed=0)).get_ylabel()
        'spin'
    """
    trials = as_trials(cast(SpinData, spins))
    ax = one_axes(ax, (8, 3.6))
    rows = _rows(trials.starts, trial, steps)
    cut = f" (the first {_MOST_COLUMNS:,} of {len(rows):,} rows)" if steps is None and len(rows) > _MOST_COLUMNS else ""
    rows = rows[:_MOST_COLUMNS] if cut else rows
    if isinstance(spins, Recording) and spins.bin_width:
        left = spins.row_times[rows[0]]
        right = spins.row_times[rows[-1]] + spins.bin_width
        label = "time (s)"
    else:
        first = _rows(trials.starts, trial, None)[0]
        left = rows[0] - first - 0.5
        right = rows[-1] - first + 0.5
        label = "row t"
    image = _image(ax, decode(trials.values[rows]), left, right, trials.names)
    if len(rows) > 600:  # more rows than pixels: average them, or lone spikes would vanish
        image.set_interpolation("antialiased")
    ax.set(xlabel=label + cut, ylabel="unit" if isinstance(spins, Recording) else "spin")
    return ax


@by_family
def posterior(
    result: Posterior | SoftPosterior,
    spins: SpinData | None = None,
    *,
    trial: int = 0,
    steps: slice | None = None,
    during: tuple[float, float] | None = None,
    columns: Selection | None = None,
    ax: Sequence[Axes] | None = None,
) -> np.ndarray:
    """The magnetization of the spins that were inferred in one trial, under their true values if `spins` is given.

    `columns` picks the spins to show. Returns an array of one or two axes.

    Examples:
        >>> network = kp.KineticIsing.random(20, 2.0, n_hidden=5, seed=0)
        >>> spins = network.simulate(40, seed=0)
        >>> len(kp.plot.posterior(kp.infer(network, spins), spins))
        2
    """
    expect(result, Posterior)
    assert isinstance(result, Posterior)
    layout = result.layout
    unseen = flat_rows(result.unseen).numpy()
    rows = _rows(layout.starts, trial, steps)
    first = _rows(layout.starts, trial, None)[0]
    columns = positions(
        "columns",
        unseen[rows].any(0) if columns is None else columns,
        unseen.shape[1],
        result.names,
    )
    if not len(columns):
        raise InputError("Nothing is unseen in these rows, so there is no posterior to plot.")
    panels = {"posterior magnetization": flat_rows(result.magnetization).numpy()[rows]}
    if spins is not None:
        truth = as_trials(spins)
        result._check_truth(truth)
        panels = {"true spins": decode(truth.values[rows]), **panels}
    axes = several_axes(ax, len(panels), 1, (8, 2.0 * len(panels) + 0.4))
    names = [result.names[column] if result.names else str(column) for column in columns]
    for axis, (title, values) in zip(axes, panels.items(), strict=True):
        image = _image(axis, values[:, columns], rows[0] - first - 0.5, rows[-1] - first + 0.5, names)
        axis.set_title(title, fontsize="medium")
        axis.set(xlabel="row t", ylabel="spin")
    axes[0].figure.colorbar(image, ax=list(axes), label="value", ticks=[-1, 0, 1])
    return axes


extend(raster, glauber=continuous.raster, soft=continuous.raster)
extend(posterior, glauber=continuous.posterior, soft=continuous.posterior)
