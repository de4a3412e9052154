"""Plots of the pairs that a table of edges calls."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from kinising_ppl.core.data.recording import Recording, positions
from kinising_ppl.core.errors import InputError
from kinising_ppl.diagnostics.plot.style import COLOURS, expect, one_axes, several_axes
from kinising_ppl.learning.connections.correlograms import correlograms as count_pairs

_MOST_ARROWS = 400
_MOST_LABELS = 80
PANELS_IN_A_ROW = 4


def ends_of(edges: pd.DataFrame, names: tuple[str, ...] | None, n_spins: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each row's source and target."""
    return positions("spins", edges.source, n_spins, names), positions("spins", edges.target, n_spins, names)


def called(edges: pd.DataFrame) -> pd.DataFrame:
    """The rows between different spins that the table calls, the surest first, with the `sign` of each."""
    expect(edges, pd.DataFrame)
    if not {"source", "target", "significant", "p_value"} <= set(edges):
        raise InputError("This plot takes the table of Fit.edges, screen_connections or connections.")
    is_joint = "connected" in edges
    rows = edges[edges["connected" if is_joint else "significant"] & (edges.source != edges.target)]
    effect = next(name for name in ("screen_score", "score", "total", "coupling") if name in edges)
    return rows.assign(sign=np.sign(rows[effect])).sort_values("joint_p_value" if is_joint else "p_value")


def graph(edges: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The spins on a circle, with an arrow for each pair that the table calls, up to the surest 400.

    Arrows are red where a source excites, and blue and dashed where it inhibits. The table is that of `Fit.edges`,
    `screen_connections` or `connections`.

    Examples:
        >>> ax = kp.plot.graph(kp.fit(kp.KineticIsing.random(4, seed=0).simulate(500, seed=0)).edges())
    """
    rows = called(edges)
    ax = one_axes(ax, (5.6, 5.6))
    spins = list(dict.fromkeys(edges.source))
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(spins)) / len(spins)
    places = dict(zip(spins, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    for source, target, sign in rows[["source", "target", "sign"]].head(_MOST_ARROWS).itertuples(index=False):
        colour, dashes = (COLOURS[1], "-") if sign > 0 else (COLOURS[0], "--")
        arrow = FancyArrowPatch(places[source], places[target], arrowstyle="-|>", connectionstyle="arc3,rad=0.12")
        arrow.set(color=colour, linestyle=dashes, linewidth=0.9, mutation_scale=11)
        arrow.shrinkA = arrow.shrinkB = 5
        ax.add_patch(arrow)
    ax.plot(np.cos(angles), np.sin(angles), "o", color="black", markersize=5)
    for spin, angle in list(zip(spins, np.degrees(angles), strict=True))[:: 1 + len(spins) // _MOST_LABELS]:
        x, y = 1.06 * places[spin]
        is_left = x < -1e-9
        label = ax.text(x, y, str(spin)[:16], rotation=angle + 180 * is_left, rotation_mode="anchor", parse_math=False)
        label.set(ha="right" if is_left else "left", va="center", fontsize="x-small")
    ax.set(xlim=(-1.35, 1.35), ylim=(-1.35, 1.35), aspect="equal")
    ax.set_axis_off()
    shown = f", of which the surest {_MOST_ARROWS} are drawn" if len(rows) > _MOST_ARROWS else ""
    ax.set_title(f"{len(rows)} edges{shown}", fontsize="medium")
    return ax


def correlograms(
    recording: Recording, edges: pd.DataFrame, *, most: int = 24, ax: Sequence[Axes] | None = None
) -> np.ndarray:
    """The target's spikes around the source's, for the `most` surest pairs that a table calls. Four go in a row.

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
    counts, lags = count_pairs(recording)
    n_rows = math.ceil(len(rows) / PANELS_IN_A_ROW)
    axes = several_axes(ax, n_rows, PANELS_IN_A_ROW, (10, 0.3 + 1.7 * n_rows))
    borders = 1000 * (np.append(lags, 2 * lags[-1] - lags[-2]) - (lags[1] - lags[0]) / 2)
    ends = zip(*ends_of(rows, recording.names, recording.n_units), strict=True)
    for axis, row, (source, target) in zip(axes, rows.itertuples(), ends, strict=False):
        axis.stairs(counts[source, target], borders, fill=True, color=COLOURS[1] if row.sign > 0 else COLOURS[0])
        axis.axvline(0, color="black", linewidth=0.5)
        axis.set_title(f"{str(row.source)[:12]} → {str(row.target)[:12]}", fontsize="small", parse_math=False)
        axis.tick_params(labelsize="x-small")
    for axis in axes[len(rows) :]:
        axis.set_axis_off()
    for axis in axes[max(len(rows) - PANELS_IN_A_ROW, 0) : len(rows)]:
        axis.set_xlabel("lag (ms)", fontsize="small")
    for axis in axes[::PANELS_IN_A_ROW]:
        axis.set_ylabel("spikes", fontsize="small")
    return axes
