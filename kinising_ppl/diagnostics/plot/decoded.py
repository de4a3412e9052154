"""A plot of a covariate that was decoded from spikes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from kinising_ppl.analysis.decoding import Decoding
from kinising_ppl.diagnostics.plot.style import COLOURS, as_text, expect, several_axes

_MOST_ROWS = 4000


def decoding(found: Decoding, *, steps: slice | None = None, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """The posterior of each coordinate over some rows, by default the first 4,000, with the truth as a line.

    Examples:
        >>> place = np.sin(np.arange(1000) / 50)[:, None]
        >>> counts = kp.Recording(np.random.default_rng(0).poisson(np.exp(place * [-2, 2])), inputs=place)
        >>> len(kp.plot.decoding(kp.decode(kp.fit(counts, emission="poisson", drift=False), counts, "input 0")))
        1
    """
    expect(found, Decoding)
    rows = steps or slice(_MOST_ROWS)
    posterior = found.posterior[rows]
    names = posterior.dims[1:]
    axes = several_axes(ax, len(names), 1, (10, 0.6 + 2.2 * len(names)))
    for axis, name in zip(axes, names, strict=True):
        marginal = posterior.sum([other for other in names if other != name])
        centres = marginal[name].values
        half = (centres[1] - centres[0]) / 2
        extent = (0, len(marginal), centres[0] - half, centres[-1] + half)
        axis.imshow(marginal.values.T, cmap="Greys", vmin=0, vmax=0.5, origin="lower", aspect="auto", extent=extent)
        if found.truth is not None:
            axis.plot(
                np.arange(len(marginal)) + 0.5,
                found.truth[rows].sel(coordinate=name).values,
                color=COLOURS[1],
                linewidth=1,
                label="truth",
            )
        axis.set_ylabel(as_text(name))
    axes[-1].set_xlabel("row, with the trials end to end")
    if found.truth is not None:
        axes[0].legend(loc="upper right", fontsize="small")
    return axes
