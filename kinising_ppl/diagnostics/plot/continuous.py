"""Flips and traces over time, and their posterior. Each spin has a band of its own, the first at the top."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from kinising_ppl.core.data.continuous import TimedData, as_timed
from kinising_ppl.core.data.encoding import decode
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.data.recording import Selection, positions
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError
from kinising_ppl.diagnostics.plot.style import COLOURS, expect, name_ticks, one_axes, several_axes
from kinising_ppl.inference.glauber.api import GlauberPosterior
from kinising_ppl.inference.soft.posterior import SoftPosterior

Span = tuple[float, float]
_HALF_A_BAND = 0.42
_FLIPS_FOR_A_SPIN = 30  # that are shown by default
_ROWS = 600  # likewise


def first_stretch(data: TimedData, trial: int = 0) -> Span:
    """As much of a trial as a figure can show."""
    start, stop = data.spans[trial]
    n_shown = _FLIPS_FOR_A_SPIN * data.n_spins if isinstance(data, Flips) else _ROWS
    return start, start + (stop - start) * min(1, n_shown / max(np.diff(data.starts)[trial], 1))


def _path(data: TimedData, trial: int, during: Span) -> tuple[np.ndarray, np.ndarray, str]:
    """Times, `(time, spin)` values, and how matplotlib is to join them."""
    if isinstance(data, Traces):
        rows = np.arange(data.starts[trial], data.starts[trial + 1])
        rows = rows[(during[0] <= data.row_times[rows]) & (data.row_times[rows] <= during[1])]
        return data.row_times[rows], data.row_values[rows], "default"
    changes = Flips.of(data)._trials[trial]
    times = np.unique(np.append(changes.times.clip(*during), np.clip(during, 0, changes.duration)))
    return times, decode(changes.at(times)), "steps-post"


def _in_bands(values: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Heights on an axis that points down, with each column between its own limits."""
    return np.arange(values.shape[1]) - _HALF_A_BAND * (2 * values - low - high) / np.maximum(high - low, 1e-300)


def _limits(*parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = np.concatenate(parts)
    return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)


def _finish(ax: Axes, names: Sequence[str], during: Span) -> Axes:
    name_ticks(ax.yaxis, names)
    ax.set(xlabel="time", ylabel="spin", ylim=(len(names) - 0.5, -0.5))
    if during[0] < during[1]:
        ax.set_xlim(during)
    return ax


def raster(
    spins: TimedData | Sequence[TimedData], *, trial: int = 0, during: Span | None = None, ax: Axes | None = None
) -> Axes:
    """One trial, by default its start. A line breaks where its spin is unseen. Each trace fills its own band."""
    data = as_timed(spins)
    trial = positions("trial", trial, data.n_trials)[0]
    during = during or first_stretch(data, trial)
    times, values, style = _path(data, trial, during)
    shown = np.flatnonzero(np.isfinite(values).any(0))
    if not len(shown):
        raise InputError(f"No spin is seen during {during}.")
    limits = _limits(values[:, shown]) if isinstance(data, Traces) else (-1.0, 1.0)
    ax = one_axes(ax, (8, 1 + 0.25 * min(len(shown), 24)))
    ax.plot(times, _in_bands(values[:, shown], *limits), color="black", linewidth=0.7, drawstyle=style)
    return _finish(ax, [data.names[i] if data.names else str(i) for i in shown], during)


def posterior(
    result: GlauberPosterior | SoftPosterior,
    spins: TimedData | None = None,
    *,
    trial: int = 0,
    during: Span | None = None,
    columns: Selection | None = None,
    ax: Sequence[Axes] | None = None,
) -> np.ndarray:
    """The posterior mean of the unseen spins, over their true paths if `spins` is given. Returns one axes."""
    expect(result, GlauberPosterior, SoftPosterior)
    layout = result.layout
    trial = positions("trial", trial, layout.n_trials)[0]
    rows = np.arange(layout.starts[trial], layout.starts[trial + 1])
    clock = np.asarray(result.row_times)
    rows = rows[np.argsort(clock[rows])]
    during = during or (clock[rows[0]], clock[rows[:_ROWS][-1]])
    rows = rows[(during[0] <= clock[rows]) & (clock[rows] <= during[1])]
    unseen = flat_rows(result.unseen).numpy()[rows]
    columns = positions(
        "columns", np.flatnonzero(unseen.any(0)) if columns is None else columns, unseen.shape[1], result.names
    )
    if not (len(columns) and len(rows)):
        raise InputError("Nothing is unseen in this stretch, so there is no posterior to plot.")
    axes = several_axes(ax, 1, 1, (8, 1.2 + 0.8 * min(len(columns), 8)))
    limits: tuple[np.ndarray, np.ndarray] | tuple[float, float] = (-1.0, 1.0)
    if isinstance(result, SoftPosterior):
        mean = flat_rows(result.mean).numpy()[np.ix_(rows, columns)]
        reach = 2 * flat_rows(result.variance).numpy()[np.ix_(rows, columns)] ** 0.5
        limits = _limits(mean - reach, mean + reach)
        for lower, upper in zip(_in_bands(mean - reach, *limits).T, _in_bands(mean + reach, *limits).T, strict=True):
            band = axes[0].fill_between(clock[rows], lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0)
        band.set_label("two standard deviations")
        heights = np.arange(len(columns)) + _HALF_A_BAND * np.array([[1], [-1]])
        scale = axes[0].secondary_yaxis("right")
        scale.set_ticks(heights.ravel(), [f"{limit:.2g}" for limit in np.ravel(limits)], fontsize="x-small")
    else:
        mean = flat_rows(result.magnetization).numpy()[np.ix_(rows, columns)]
    if spins is not None:
        truth = as_timed(spins)
        if (truth.n_spins, truth.n_trials) != (unseen.shape[1], layout.n_trials):
            raise InputError("The true spins must have the posterior's trials and all its spins, the hidden ones too.")
        times, values, style = _path(truth, trial, during)
        lines = axes[0].plot(
            times, _in_bands(values[:, columns], *limits), color="black", linewidth=0.7, drawstyle=style
        )
        lines[0].set_label("truth")
    axes[0].plot(clock[rows], _in_bands(mean, *limits), color=COLOURS[0], linewidth=1.3)[0].set_label("posterior mean")
    axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    _finish(axes[0], [result.names[i] if result.names else str(i) for i in columns], during)
    return axes
