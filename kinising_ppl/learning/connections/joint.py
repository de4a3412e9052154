"""The model's findings and the screen's, in one table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.learning.connections import correlograms
from kinising_ppl.learning.connections.screen import screen_connections
from kinising_ppl.learning.result import Fit, check_fit
from kinising_ppl.learning.significance import with_discoveries


@by_family
def connections(
    fit: Fit, recording: Recording | None = None, *, level: float = 0.95, fdr: float = 0.05, progress: bool = False
) -> pd.DataFrame:
    """`fit.edges()` beside `screen_connections`, and the pairs that pass both.

    The model explains away what other recorded units cause, and the screen what a smooth drive causes. A pair must pass
    both tests, so its `joint_p_value` is the larger of the two. `connected` holds that at the false discovery rate.
    The screen's columns start with `screen_`. A recording that is too coarse for it gives `fit.edges()` alone.

    Args:
        fit: its bins should be no wider than some 5 ms, or it cannot see what a synapse does.
        recording: the data to screen, with the fit's units. By default it is the fit's own.
        level: as in `Fit.edges`.
        fdr: for all three findings.
        progress: show a bar on a terminal or in a notebook.

    Examples:
        >>> first, noise = np.random.default_rng(0).uniform(0, 100, (2, 1000))
        >>> recording = kp.read_recording({"a": first, "b": np.append(noise, first[::5] + 0.002)}, bin_width=0.002)
        >>> kp.connections(kp.fit(recording)).query("connected")[["source", "target"]].values.tolist()
        [['a', 'b']]
    """
    data = check_fit(fit).data if recording is None else Recording(recording)
    if (data.n_units, data.names) != (fit.data.n_units, fit.data.names):
        raise InputError("The recording must have the fit's units, in the same order. Use recording.select(units=...).")
    edges = fit.edges(level, fdr, progress=progress)
    if correlograms.refusal(data):
        return edges
    pair = ["source", "target"]
    screened = screen_connections(data, fdr).set_index(pair).add_prefix("screen_")
    table = edges.join(screened, on=pair)
    table["screen_significant"] = table.screen_q_value <= fdr
    larger = np.maximum(table.p_value, table.screen_p_value).where(table.kind == "seen")
    joint = with_discoveries(pd.DataFrame({"p_value": larger}), fdr)
    return table.assign(joint_p_value=joint.p_value, joint_q_value=joint.q_value, connected=joint.significant)
