"""Plots of what a fit says over lags, inputs, units and time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from kinising_ppl.core.checks import Numbers, real_tensor
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.errors import InputError
from kinising_ppl.diagnostics.plot.style import SIGNED, as_text, expect, finish, name_ticks, one_axes, several_axes
from kinising_ppl.evaluation.scoring import Score
from kinising_ppl.fitting.result import AnyFit, Fit

_MOST_LINES = 6
_MOST_COLUMNS = 600
_MOST_LEGEND_ENTRIES = 8


def _names(result: Fit) -> list[str]:
    return list(result.network.names or map(str, range(result.network.n_spins)))


def filters(result: Fit, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """On two axes, every unit's filter on itself, and the strongest filters between units.

    Examples:
        >>> axes = kp.plot.filters(kp.fit(kp.KineticIsing.random(3, seed=0).simulate(200, seed=0), lags=4))
    """
    expect(result, Fit)
    own, between = axes = several_axes(ax, 1, 2, (10, 3.4))
    weights = result.network.filters.numpy()
    width = result.data.bin_width
    lags = np.arange(1, weights.shape[-1] + 1) * (1000 * width if width else 1)
    names = _names(result)
    seen = np.setdiff1d(np.arange(len(weights)), result.hidden)
    own.plot(lags, weights[seen, seen].T, color="black", alpha=0.4, linewidth=1)
    sizes = np.square(weights[np.ix_(seen, seen)]).sum(-1) * ~np.eye(len(seen), dtype=bool)
    for pair in np.argsort(-sizes, axis=None)[: min(_MOST_LINES, np.count_nonzero(sizes))]:
        target, source = seen[list(np.unravel_index(pair, sizes.shape))]
        between.plot(lags, weights[target, source], label=as_text(f"{names[source]} → {names[target]}"))
    for axis, title in zip(axes, ("each unit on itself", "the strongest between units"), strict=True):
        axis.axhline(0, color="0.6", linewidth=0.8)
        axis.set_xscale("log")
        ticks = lags[2 ** np.arange(len(lags).bit_length()) - 1]
        axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.minorticks_off()
        finish(axis, "lag (ms)" if width else "lag (bins)", "coupling").set_title(title, fontsize="medium")
    return axes


def input_weights(result: AnyFit, *, ax: Axes | None = None) -> Axes:
    """How much each input moves each spin's field over the input's whole range.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(99, seed=0)
        >>> ax = kp.plot.input_weights(kp.fit(spins, inputs=kp.time_basis(100, 4)))
    """
    AnyFit.of(result)
    if result.network.input_weights is None or result.data.input_values is None:
        raise InputError("The fit has no inputs.")
    ax = one_axes(ax, (7, 4.4))
    effects = result.network.input_weights.numpy() * np.ptp(np.asarray(result.data.input_values), axis=0)
    limit = np.abs(effects).max() or 1.0
    image = ax.imshow(effects, cmap=SIGNED, vmin=-limit, vmax=limit, aspect="auto", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label="weight × range of the input", shrink=0.8)
    name_ticks(ax.xaxis, result.data.input_names if isinstance(result, Fit) else None, rotation=90)
    name_ticks(ax.yaxis, result.network.names)
    return finish(ax, "input", "spin")


def spin_scores(result: Fit, score: Score, baseline: Score, *, ax: Axes | None = None) -> Axes:
    """Each unit's held-out gain over a baseline, from the `by_spin` of two scores of the same data.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(200, seed=0)
        >>> fit, null = kp.fit(spins[:100]), kp.fit(spins[:100], mask=np.zeros((3, 3)))
        >>> ax = kp.plot.spin_scores(fit, fit.score(spins[100:]), null.score(spins[100:]))
    """
    expect(result, Fit)
    score.gain_over(baseline)  # refuses scores that cannot be paired
    if score.by_spin is None or baseline.by_spin is None:
        raise InputError("Only exact scores have one for each spin. Pass method='exact' to score.")
    ax = one_axes(ax, (10, 2.8))
    seen = np.setdiff1d(np.arange(result.network.n_spins), result.hidden)
    ax.bar(np.arange(len(seen)), score.by_spin.numpy()[seen] - baseline.by_spin.numpy()[seen], color="0.3")
    ax.axhline(0, color="black", linewidth=0.8)
    name_ticks(ax.xaxis, [_names(result)[i] for i in seen], rotation=90)
    return finish(ax, "unit", f"gain ({score.unit} a step)")


def _hidden_rows(result: Fit) -> np.ndarray:
    expect(result, Fit)
    if not result.hidden:
        raise InputError("The fit has no hidden spin.")
    return flat_rows(result.posterior.magnetization)[:, list(result.hidden)].numpy()


def hidden_states(result: Fit, *, ax: Axes | None = None) -> Axes:
    """Each hidden spin's chance of +1 over all the training data, averaged in up to 600 stretches.

    Examples:
        >>> spins = kp.KineticIsing.random(4, 2.0, seed=0).simulate(200, seed=0)
        >>> ax = kp.plot.hidden_states(kp.fit(spins[:, :3], 1, seed=0))
    """
    chances = (1 + _hidden_rows(result)) / 2
    ax = one_axes(ax, (10, 2.6))
    firsts = np.unique(np.linspace(0, len(chances), _MOST_COLUMNS, endpoint=False).astype(np.int64))
    means = np.add.reduceat(chances, firsts) / np.diff(firsts, append=len(chances))[:, None]
    has_one_clock = result.data.bin_width is not None and bool((np.diff(result.data.row_times) > 0).all())
    for column, spin in enumerate(result.hidden):
        label = as_text(_names(result)[spin]) if len(result.hidden) <= _MOST_LEGEND_ENTRIES else None
        ax.plot(result.data.row_times[firsts] if has_one_clock else firsts, means[:, column], linewidth=1, label=label)
    return finish(ax, "time (s)" if has_one_clock else "row, with the trials end to end", "chance of +1")


def around_events(
    result: Fit, events: Numbers, window: tuple[float, float] = (-0.5, 1.0), *, ax: Axes | None = None
) -> Axes:
    """Each hidden spin's mean chance of +1 around events, in seconds. It leads its effect on the seen spins by a bin.

    Examples:
        >>> recording = kp.Recording(kp.KineticIsing.random(4, 2.0, seed=0).simulate(200, seed=0)[:, :3], bin_width=0.1)
        >>> ax = kp.plot.around_events(kp.fit(recording, 1, seed=0), [2.0, 5.0])
    """
    chances = (1 + _hidden_rows(result)) / 2
    width = result.data.bin_width
    starts = result.data.row_times
    if width is None or (np.diff(starts) <= 0).any():
        raise InputError("Events need a recording with one clock for all trials. Make it with bin_width= and times=.")
    delays = np.arange(round(window[0] / width), round(window[1] / width) + 1) * width
    moments = real_tensor("events", np.array(getattr(events, "t", events))).numpy().reshape(-1, 1) + delays
    rows = (np.searchsorted(starts, moments + 1e-6 * width, "right") - 1).clip(0)
    is_covered = (moments + 1e-6 * width >= starts[rows]) & (moments < starts[rows] + width)
    if not is_covered.any():
        raise InputError("No event lies in the training data. Events must be in seconds, on the recording's clock.")
    counts = np.where(is_covered.any(0), is_covered.sum(0), np.nan)
    means = (chances[rows] * is_covered[..., None]).sum(0) / counts[:, None]
    ax = one_axes(ax)
    ax.axvline(0, color="0.6", linewidth=0.8)
    for column, spin in enumerate(result.hidden):
        ax.plot(delays, means[:, column], label=as_text(_names(result)[spin]))
    return finish(ax, "time from the event (s)", "chance of +1")
