"""The ranks of simulation-based calibration."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import binom

from kinising_ppl.diagnostics.calibration import Calibration
from kinising_ppl.diagnostics.plot.style import COLOURS, expect, finish, several_axes

_PANELS_IN_A_ROW = 4
_RUNS_IN_A_BIN = 20
_FEWEST_BINS = 5


def ranks(result: Calibration, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """A histogram for each quantity, in a band that holds 99% of each bin by chance. Returns an axes for each.

    A valley means that the draws are too narrow, a hill too wide, and a slope that they are biased. An array shows its
    worst entry, or the mean over its entries if they are worse together.

    Examples:
        >>> def simulate(seed):
        ...     return {"x": np.random.default_rng(seed).normal()}, None
        >>> def estimate(data, seed):
        ...     return {"x": np.random.default_rng(seed).normal(size=19)}
        >>> kp.plot.ranks(kp.calibrate(simulate, estimate, seed=0))[0].get_xlabel()
        'rank of the truth'
    """
    expect(result, Calibration)
    n_panels = len(result.ranks)
    n_columns = n_panels if ax is not None else min(n_panels, _PANELS_IN_A_ROW)
    n_rows = math.ceil(n_panels / n_columns)
    axes = several_axes(ax, n_rows, n_columns, (0.4 + 2.9 * n_columns, 2.6 * n_rows))
    for panel, (name, row) in zip(axes, result.summary().iterrows(), strict=False):
        own = result.ranks[name].numpy()
        is_one_entry = row.worst_entry != "all"
        for position in json.loads(row.worst_entry) if is_one_entry else ():
            own = own[:, position]
        n_bins = min(result.n_kept + 1, max(_FEWEST_BINS, len(own) // _RUNS_IN_A_BIN))
        edges = np.linspace(0, result.n_kept + 1, n_bins + 1).round()
        low, high = binom.interval(0.99, len(own), np.diff(edges) / edges[-1])
        panel.stairs(high, edges - 0.5, baseline=low, fill=True, color="0.88")
        panel.stairs(np.histogram(own, edges)[0] / own[0].size, edges - 0.5, color=COLOURS[0], linewidth=1.5)
        panel.set_title(f"{name}{row.worst_entry * is_one_entry}\n{row.finding}", fontsize="medium", parse_math=False)
        finish(panel, "rank of the truth", "runs", whole_x=True).set_ylim(bottom=0)
    for unused in axes[n_panels:]:
        unused.remove()
    return axes[:n_panels]
