"""A plot of what happens next."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from kinising_ppl.analysis.forecast import Forecast
from kinising_ppl.diagnostics.plot.style import COLOURS, expect, grid_of_panels


def forecast(future: Forecast, *others: Forecast, most: int = 12, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """Each spin's chance of +1 or mean count by step, for the first `most`. Any others, as under a clamp, are dashed.

    Examples:
        >>> fit = kp.fit(kp.KineticIsing.random(3, seed=0).simulate(99, seed=0))
        >>> kp.plot.forecast(fit.forecast(None, 5), fit.forecast(None, 5, clamp={0: 1}))[0].get_title()
        'spin 0'
    """
    for each in (future, *others):
        expect(each, Forecast)
    names = (future.names or [f"spin {i}" for i in range(future.mean.shape[1])])[:most]
    axes = grid_of_panels(ax, len(names), 1.7, "steps ahead", "mean count" if future.counted else "chance of +1")
    for spin, (axis, name) in enumerate(zip(axes, names, strict=False)):
        for number, each in enumerate((future, *others)):
            steps = np.arange(1, len(each.mean) + 1)
            axis.plot(steps, each.mean[:, spin], ".--" if number else ".-", color=COLOURS[number % len(COLOURS)])
        axis.set_title(name, fontsize="small", parse_math=False)
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axis.set_ylim(bottom=0)
    return axes
