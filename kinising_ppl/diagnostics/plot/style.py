"""What the plots share. Series differ by marker and dash as well as by colour."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.errors import InputError

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
MARKERS = ("o", "s", "^", "D", "v")
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_MOST_NAMED_TICKS = 45
PANELS_IN_A_ROW = 4
VEIL = np.array([0.88, 0.88, 0.88, 0.85])  # grey, and nearly opaque
SIGNED = "RdBu_r"  # white at zero, red above it and blue below


def as_text(label: object) -> str:
    """A label that holds a user's name. Its dollar signs start no formula, and a legend skips none for its start."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def new_figure(width: float = 5.4, height: float = 3.9) -> Figure:
    """A figure for a file. It is made without pyplot, so that no backend is chosen."""
    return Figure(figsize=(width, height), layout="constrained")


def one_axes(ax: Axes | None, size: tuple[float, float] = (5.0, 3.6)) -> Axes:
    """The axes given, or those of a new figure."""
    return several_axes(None, 1, 1, size)[0] if ax is None else ax


def several_axes(ax: Sequence[Axes] | None, n_rows: int, n_columns: int, size: tuple[float, float]) -> np.ndarray:
    """A flat array of the axes given, or of those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    axes = np.array(ax, dtype=object).ravel()
    if len(axes) != n_rows * n_columns:
        raise InputError(f"This plot needs {n_rows * n_columns} axes in ax=, but got {len(axes)}.")
    return axes


def size_of_panels(n_panels: int, height: float) -> tuple[int, tuple[float, float]]:
    """The rows that so many panels take, and the size of their figure."""
    n_rows = math.ceil(n_panels / PANELS_IN_A_ROW)
    return n_rows, (10, 0.3 + height * n_rows)


def grid_of_panels(ax: Sequence[Axes] | None, n_panels: int, height: float, xlabel: str, ylabel: str) -> np.ndarray:
    """Small axes, four in a row, with labels along the bottom and the left. Any spare ones are switched off."""
    n_rows, size = size_of_panels(n_panels, height)
    axes = several_axes(ax, n_rows, PANELS_IN_A_ROW, size)
    for axis in axes:
        axis.tick_params(labelsize="x-small")
    for axis in axes[n_panels:]:
        axis.set_axis_off()
    for axis in axes[max(n_panels - PANELS_IN_A_ROW, 0) : n_panels]:
        axis.set_xlabel(xlabel, fontsize="small")
    for axis in axes[::PANELS_IN_A_ROW]:
        axis.set_ylabel(ylabel, fontsize="small")
    return axes


def new_panels(n_panels: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure for a file, and the axes that `grid_of_panels` takes."""
    n_rows, size = size_of_panels(n_panels, height)
    figure = new_figure(*size)
    return figure, list(np.ravel(figure.subplots(n_rows, PANELS_IN_A_ROW)))


def points(ax: Axes, x: Numbers, y: Numbers, error: Numbers, label: str | None, series: int = 0) -> None:
    """Estimates, with bars of two standard errors."""
    look: dict[str, Any] = {"color": COLOURS[series % 5], "fmt": MARKERS[series % 5], "markerfacecolor": "white"}
    ax.errorbar(np.asarray(x), np.asarray(y), 2 * np.asarray(error), markersize=4, elinewidth=1, label=label, **look)


def curve(ax: Axes, x: Numbers, y: Numbers, label: str | None, series: int = 0) -> None:
    """A line of theory."""
    ax.plot(np.asarray(x), np.asarray(y), color="black", linestyle=DASHES[series % 5], linewidth=1.2, label=label)


def finish(ax: Axes, xlabel: str, ylabel: str, *, whole_x: bool = False, legend_at: Any = "best") -> Axes:
    """Label the axes, and add a legend if anything is labelled. Its "best" place may lie on error bars."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if whole_x:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc=legend_at, frameon=False, fontsize="small")
    return ax


def name_ticks(axis: Axis, names: Sequence[str] | None, **text: Any) -> None:
    """Label ticks with the spins' names, thinned if there are many. A dollar sign in a name starts no formula."""
    if names is None:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    shown = range(len(names) - 1, -1, -(1 + len(names) // _MOST_NAMED_TICKS))
    labels = [names[i] if len(names[i]) <= 24 else names[i][:23] + "…" for i in shown]
    axis.set_ticks(list(shown), labels, fontsize="x-small" if len(shown) > 12 else "small", parse_math=False, **text)


def expect(value: object, *kinds: type) -> None:
    """Refuse the wrong kind of result."""
    if not isinstance(value, kinds):
        raise InputError(
            f"This plot takes a {' or a '.join(k.__name__ for k in kinds)}, but got {type(value).__name__}."
        )
