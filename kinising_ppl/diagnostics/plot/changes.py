"""Plots of what changes: drift, couplings that vary, and differences between conditions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from kinising_ppl.core.checks import listing, whole_number
from kinising_ppl.core.data.trials import as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.diagnostics.plot.edges import ends_of
from kinising_ppl.diagnostics.plot.style import (
    COLOURS,
    SIGNED,
    VEIL,
    as_text,
    expect,
    finish,
    grid_of_panels,
    name_ticks,
    one_axes,
    several_axes,
)
from kinising_ppl.fitting.contrast import Contrast
from kinising_ppl.fitting.result import Fit
from kinising_ppl.learning.terms.bases import TIME

_NAMED_UNITS = 3
_LONG_PAUSE = 3  # cells; the line breaks there
_NARROW = 8  # a range of factors that may hold too few powers of two to label its axis


def drift(result: Fit, *, ax: Axes | None = None) -> Axes:
    """The factor by which drift multiplies each unit's odds of firing. The three that drift most are named.

    Examples:
        >>> rates = np.linspace(0.05, 0.3, 5000)[:, None]
        >>> ax = kp.plot.drift(kp.fit(np.random.default_rng(0).random((5000, 3)) < rates, seed=0))
    """
    expect(result, Fit)
    if result.drift_basis is None:
        raise InputError("The fit has no drift. To get one where the evidence finds none, give drift= a time scale.")
    ax = one_axes(ax, (10, 3))
    trials = as_trials(result.data)
    cells = result.drift_basis.cells_of(trials)
    times = np.bincount(cells, trials.clock()) / np.bincount(cells).clip(1)
    fields = result.predictor.drift_by_cell
    pauses = 1 + np.flatnonzero(np.diff(times) > _LONG_PAUSE * np.median(np.diff(times)))
    times, factors = (
        np.insert(each, pauses, np.nan, axis=0) for each in (times, np.exp(result.network.log_odds_of_a_field * fields))
    )
    ax.plot(times, factors[:, np.flatnonzero(trials.ever_seen)], color="0.7", linewidth=0.7)
    names = result.network.names or range(result.network.n_spins)
    sizes = fields.std(0)
    for colour, unit in zip(COLOURS, np.argsort(-sizes)[: min(_NAMED_UNITS, np.count_nonzero(sizes))], strict=False):
        ax.plot(times, factors[:, unit], color=colour, linewidth=1.3, label=as_text(f"unit {names[unit]}"))
    ax.set_yscale("log", base=2)
    least, most = np.nanquantile(factors, [0.005, 0.995])  # a unit that is silent for a while would flatten the rest
    ax.set_ylim(max(ax.get_ylim()[0], least / _NARROW), min(ax.get_ylim()[1], most * _NARROW))
    if np.nanmax(factors) < _NARROW * np.nanmin(factors):
        ax.yaxis.set_major_locator(MaxNLocator(5))
    ax.yaxis.set_major_formatter("{x:.3g}")
    return finish(ax, "time (s)" if result.data.bin_width else "time (bins)", "factor on the odds of firing")


def varying_couplings(result: Fit, *, most: int = 12, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """The `most` couplings that most surely vary, with bands of two standard errors. Four go in a row.

    A pair that is not significant is grey. The dashed line is the coupling's mean.

    Examples:
        >>> trials = kp.KineticIsing.random(2, seed=0).simulate(10, n_trials=40, seed=0)
        >>> axes = kp.plot.varying_couplings(kp.fit(trials, vary_with="time", seed=0))
    """
    expect(result, Fit)
    if (found := result.varying_couplings) is None:
        raise InputError("The fit's couplings are constant. Fit with vary_with= to let them vary.")
    rows = found.summary().sort_values("p_value", kind="stable").head(whole_number("most", most, 1))
    variable = str(found.mean.dims[0])
    width = result.data.bin_width if variable == TIME else None
    levels = found.mean[variable].values * (width or 1)
    label = variable if variable != TIME else "time in the trial (s)" if width else "step in the trial"
    axes = grid_of_panels(ax, len(rows), 1.9, as_text(label), "coupling")
    for axis, row in zip(axes, rows.itertuples(), strict=False):
        mean, error = (
            each.sel(target=row.target, source=row.source).values for each in (found.mean, found.standard_error)
        )
        colour = COLOURS[1] if row.significant else "0.45"
        axis.fill_between(levels, mean - 2 * error, mean + 2 * error, color=colour, alpha=0.25, linewidth=0)
        axis.plot(levels, mean, color=colour)
        axis.axhline(mean.mean(), color="black", linestyle="--", linewidth=0.6)
        test = "not tested" if np.isnan(row.q_value) else f"q = {row.q_value:.1g}"
        axis.set_title(as_text(f"{row.source!s:.12} → {row.target!s:.12}, {test}"), fontsize="small")
    return axes


def contrast(change: Contrast, condition: str | None = None, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """On two axes: a condition's couplings against the first one's, and the matrix of their differences.

    Significant changes are marked, with their intervals, and the others are grey. Those of the others that the data
    does not fix are left out. With history it shows each filter's first lag. By default the condition is the second.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(999, seed=0)
        >>> axes = kp.plot.contrast(kp.compare_conditions(spins, epochs={"a": (0, 500), "b": (500, 1000)}, seed=0))
    """
    expect(change, Contrast)
    first, *later = change.fits
    condition = later[0] if condition is None else condition
    if condition not in later:
        raise InputError(f"condition must be one of those after the first, {listing(later)}, but got {condition!r}.")
    edges = change.edges
    edges = edges[edges.condition == condition]
    beside, matrix_axes = axes = several_axes(ax, 1, 2, (10, 4.4))
    same, changed = edges[~edges.significant & edges.identified], edges[edges.significant]
    beside.axline((0, 0), slope=1, color="black", linewidth=0.6)
    beside.plot(same["first"], same["second"], ".", color="0.7", markersize=4, label=f"{len(same)} show no change")
    bars = np.abs([changed.difference - changed.lower, changed.upper - changed.difference])
    bars[np.isinf(bars)] = np.nan
    label = f"{len(changed)} changed"
    beside.errorbar(
        changed["first"], changed["second"], bars, fmt="o", color=COLOURS[1], markersize=4, elinewidth=0.7, label=label
    )
    if n_left_out := len(edges) - len(same) - len(changed):
        beside.plot([], [], " ", label=f"{n_left_out} not identified")
    beside.locator_params(nbins=5)
    finish(beside, as_text(f"coupling in {first}"), as_text(f"coupling in {condition}"))

    network = change.networks[first]
    matrix = np.zeros((network.n_spins,) * 2)
    sources, targets = ends_of(changed, network.names, network.n_spins)
    matrix[targets, sources] = changed.difference
    limit = np.abs(matrix).max() or 1.0
    image = matrix_axes.imshow(matrix, cmap=SIGNED, vmin=-limit, vmax=limit, interpolation="none")
    matrix_axes.imshow(np.where(matrix[..., None] != 0, 0.0, VEIL), interpolation="none")
    matrix_axes.figure.colorbar(image, ax=matrix_axes, label=as_text(f"{condition} less {first}"), shrink=0.8)
    name_ticks(matrix_axes.xaxis, network.names, rotation=90)
    name_ticks(matrix_axes.yaxis, network.names)
    finish(matrix_axes, "from spin", "onto spin")
    return axes
