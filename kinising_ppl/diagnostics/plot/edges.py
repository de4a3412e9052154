"""Plots of the pairs that a table of edges calls."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch

from kinising_ppl.analysis.connections.screen import LONGEST_LATENCY, MOST_LATENCY, Screen
from kinising_ppl.analysis.drive.confounding import UnseenDrive
from kinising_ppl.core.data.recording import Recording, positions
from kinising_ppl.core.errors import InputError
from kinising_ppl.diagnostics.calls import called
from kinising_ppl.diagnostics.plot.style import COLOURS, expect, grid_of_panels, one_axes

_MOST_ARROWS = 400
_MOST_LABELS = 80
_BOX = {"facecolor": "0.88", "edgecolor": "0.5"}
_PAST_THE_PEAK = 0.001  # seconds


def ends_of(edges: pd.DataFrame, names: tuple[str, ...] | None, n_spins: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each row's source and target."""
    return positions("spins", edges.source, n_spins, names), positions("spins", edges.target, n_spins, names)


def _draw_the_drive(drive: UnseenDrive, places: dict[object, np.ndarray], ax: Axes) -> None:
    """A square in the middle, with a band to each spin that is as wide as the spin's largest loading."""
    sizes = abs(drive.loadings).max("factor").to_series()
    ends = [np.outer([0, 1], places[spin]) for spin in sizes.index if spin in places]
    widths = [size * min(6, 200 / len(ends)) for spin, size in sizes.items() if spin in places]
    ax.add_collection(LineCollection(ends, linewidths=widths, colors="0.88", zorder=0))
    ax.text(0, 0, "unseen\ndrive", ha="center", va="center", fontsize="x-small", zorder=0.5, bbox=_BOX)


def graph(edges: pd.DataFrame, drive: UnseenDrive | None = None, *, ax: Axes | None = None) -> Axes:
    """The spins on a circle, with an arrow for each pair that the table calls, up to the surest 400.

    Arrows are red where a source excites, and blue and dashed where it inhibits. The table is that of `Fit.edges`,
    `screen_connections` or `connections`. With the last two, an arrow's width grows with its `effect`, and a suspect
    one is faint. Hidden spins and unrecorded cells are hollow. With `fit.unseen_drive`, grey bands
    show which spins that reaches. Among more than 80 spins, only those with an arrow are drawn.

    Examples:
        >>> ax = kp.plot.graph(kp.fit(kp.KineticIsing.random(4, seed=0).simulate(500, seed=0)).edges())
    """
    rows = called(edges)
    ax = one_axes(ax, (5.6, 5.6))
    sizes = rows.effect.abs().fillna(1.0).clip(upper=2.5) if "effect" in rows else 0.4
    arrows = rows.assign(width=0.5 + sizes, is_suspect=rows.suspect.fillna("") != "" if "suspect" in rows else False)
    arrows = arrows[["source", "target", "sign", "width", "is_suspect"]].head(_MOST_ARROWS)
    spins = every_spin = list(dict.fromkeys(edges.source))
    if len(every_spin) > _MOST_LABELS and len(arrows):  # an arrow between neighbours would be too short to see
        ends = {*arrows.source, *arrows.target}
        spins = [spin for spin in every_spin if spin in ends]
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(spins)) / len(spins)
    places = dict(zip(spins, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    for source, target, sign, width, is_suspect in arrows.itertuples(index=False):
        colour, dashes = (COLOURS[1], "-") if sign > 0 else (COLOURS[0], "--")
        arrow = FancyArrowPatch(places[source], places[target], arrowstyle="-|>", connectionstyle="arc3,rad=0.12")
        arrow.set(color=colour, linestyle=dashes, linewidth=width, alpha=0.35 if is_suspect else 1, mutation_scale=11)
        arrow.shrinkA = arrow.shrinkB = 5
        ax.add_patch(arrow)
    kinds = edges.get("kind", "seen")
    hidden = set(edges.source[(edges.source == edges.target) & (kinds == "hidden") | (kinds == "unrecorded")])
    fills = ["white" if spin in hidden else "black" for spin in spins]
    ax.scatter(np.cos(angles), np.sin(angles), [60 if spin in hidden else 25 for spin in spins], fills, edgecolors="k")
    if drive is not None and drive.rank:
        _draw_the_drive(drive, places, ax)
    for spin, angle in list(zip(spins, np.degrees(angles), strict=True))[:: 1 + len(spins) // _MOST_LABELS]:
        x, y = 1.06 * places[spin]
        is_left = x < -1e-9
        label = ax.text(x, y, str(spin)[:16], rotation=angle + 180 * is_left, rotation_mode="anchor", parse_math=False)
        label.set(ha="right" if is_left else "left", va="center", fontsize="x-small")
    ax.set(xlim=(-1.35, 1.35), ylim=(-1.35, 1.35), aspect="equal")
    ax.set_axis_off()
    shown = f", of which the surest {_MOST_ARROWS} are drawn" if len(rows) > _MOST_ARROWS else ""
    left_out = f"\n{len(every_spin) - len(spins)} spins without an arrow are left out" * (len(spins) < len(every_spin))
    ax.set_title(f"{len(rows)} edge{'s' * (len(rows) != 1)}{shown}{left_out}", fontsize="medium")
    return ax


def correlograms(
    recording: Recording, edges: pd.DataFrame, *, most: int = 24, ax: Sequence[Axes] | None = None
) -> np.ndarray:
    """The target's spikes around the source's, for the `most` surest pairs that a table calls. Four go in a row.

    The black line is the screen's baseline, and the coloured one adds its bump.

    Examples:
        >>> first, noise = np.random.default_rng(0).uniform(0, 100, (2, 1000))
        >>> recording = kp.read_recording({"a": first, "b": np.append(noise, first[::5] + 0.002)}, bin_width=0.005)
        >>> kp.plot.correlograms(recording, kp.screen_connections(recording))[0].get_title()
        'a → b'
    """
    expect(recording, Recording)
    rows = called(edges)
    rows = rows[rows.kind == "seen"].head(most) if "kind" in rows else rows.head(most)
    if rows.empty:
        raise InputError("The table calls no pair of seen units, so there is no correlogram to draw.")
    latest = rows.latency.max() + _PAST_THE_PEAK if "latency" in rows else 0
    ends = ends_of(rows, recording.names, recording.n_units)
    is_shown = np.zeros((recording.n_units,) * 2, dtype=bool)
    is_shown[ends] = True
    screen = Screen(recording, min(max(LONGEST_LATENCY, latest), MOST_LATENCY), is_shown)
    lags = 1000 * screen.counted.lags
    borders = np.append(lags, 2 * lags[-1] - lags[-2]) - (lags[1] - lags[0]) / 2
    axes = grid_of_panels(ax, len(rows), 1.7, "lag (ms)", "spikes")
    for axis, row, source, target in zip(axes, rows.itertuples(), *ends, strict=False):
        baseline = screen.baseline(source, target)
        with_the_bump = baseline + screen.excess(source, target)
        axis.stairs(screen.counted.counts[source, target], borders, fill=True, color="0.8")
        axis.plot(screen.bank.lags, with_the_bump, color=COLOURS[1] if row.sign > 0 else COLOURS[0], linewidth=1.2)
        axis.plot(screen.bank.lags, baseline, color="black", linewidth=0.8)
        axis.axvline(0, color="black", linewidth=0.4)
        axis.set(xlim=screen.bank.lags[[0, -1]], ylim=(0, None))
        doubt = ", suspect" if isinstance(getattr(row, "suspect", None), str) and row.suspect else ""
        axis.set_title(
            f"{row.source!s:.12} {'→' if row.sign > 0 else '⊣'} {row.target!s:.12}{doubt}",
            fontsize="small",
            parse_math=False,
        )
    return axes
