"""The plot of a plan for a recording."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from kinising_ppl.core.errors import InputError
from kinising_ppl.diagnostics.plot.style import COLOURS, DASHES, expect, finish, several_axes

_PANELS: dict[str, dict[str, str | None]] = {
    "error of the seen couplings": {"coupling_error": None},
    "power": {"power": "the mean pair", "least_power": "the worst pair"},
    "share of hidden states wrong": {"hidden_error": None},
}


def recording_plan(plan: pd.DataFrame, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """The table of `plan_recording` against the length, on three axes, or two if no spin is hidden.

    A hollow point is only asymptotic.

    Examples:
        >>> len(kp.plot.recording_plan(kp.plan_recording(kp.KineticIsing.random(3, seed=0), seed=0)))
        2
    """
    expect(plan, pd.DataFrame)
    if "only_asymptotic" not in plan:
        raise InputError("This plot takes the table of plan_recording.")
    n_panels = 2 if plan.hidden_error.hasnans else 3
    axes = several_axes(ax, 1, n_panels, (3.8 * n_panels, 3.2))
    thin = plan[plan.only_asymptotic]
    for axis, (title, columns) in zip(axes, _PANELS.items(), strict=False):
        for colour, dashes, (column, label) in zip(COLOURS, DASHES, columns.items(), strict=False):
            axis.plot(plan[column], marker="o", color=colour, linestyle=dashes, label=label)
            if f"{column}_lower" in plan:
                axis.fill_between(plan.index, plan[f"{column}_lower"], plan[f"{column}_upper"], color=colour, alpha=0.2)
                continue
            note = "only asymptotic" if len(thin) and axis is axes[0] else None
            axis.plot(thin[column], "o", color=colour, markerfacecolor="white", label=note)
        axis.set_xscale("log")
        axis.set_ylim(bottom=0)
        finish(axis, "steps recorded", title)
    return axes
