"""`connections`: the screen's bumps that no other recorded unit or input explains, beside the fit's edges."""

from __future__ import annotations

import numpy as np
import pandas as pd

from kinising_ppl.analysis.connections.explaining import explained_p_values
from kinising_ppl.analysis.connections.screen import Screen
from kinising_ppl.analysis.edges.table import edges_of
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.core.significance import probability, with_discoveries
from kinising_ppl.core.spike_times import correlograms
from kinising_ppl.core.spike_times.suspects import are_twins
from kinising_ppl.learning.fitted import BinnedModel

_PAIR = ["source", "target"]
_OF_THE_TEST = ["score", "p_value", "q_value", "significant"]


def _is_within_the_lags(fit: BinnedModel, latencies: pd.Series) -> pd.Series:
    """Whether most of a bump falls into the bins through which the fit lets one unit act on another."""
    width = fit.data.bin_width or np.inf
    return latencies.between(width / 2, width * fit.network.filters.shape[-1])


@by_family
def connections(
    fit: BinnedModel,
    recording: Recording | None = None,
    *,
    level: float = 0.95,
    fdr: float = 0.05,
    max_latency: float | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """The table to publish: which pairs are `connected`, with the size of each effect.

    It starts from the bumps of `screen_connections`. A linear model of each target's rate, in bins of 1 ms, then takes
    out what its bursts, a chain or a recorded common input would cause. What is left must stand out from the few
    per cent that unrecorded cells give any pair. If the fit has inputs, a bump within its lags must also be one that
    the fit needs. Two clusters of one cell are never connected. A recording that is too coarse for the screen gives
    `fit.edges()` alone.

    Args:
        fit: of the recording.
        recording: the data to screen, with the fit's units. By default it is the fit's own.
        level: of the intervals.
        fdr: for `connected`, and for the calls of the screen and of the fit alone.
        max_latency: as in `screen_connections`.
        progress: show a bar on a terminal or in a notebook.

    Returns:
        A row for each ordered pair. First come `connected`, and the screen's `effect`, `transmission`, `latency` and
        `suspect`. Then come `joint_p_value` and `joint_q_value`, which decide `connected`; the columns of
        `fit.edges()`; and the screen's own test, whose columns start with `screen_`.

    Examples:
        >>> first, noise = np.random.default_rng(0).uniform(0, 100, (2, 1000))
        >>> recording = kp.read_recording({"a": first, "b": np.append(noise, first[::5] + 0.002)}, bin_width=0.002)
        >>> kp.connections(kp.fit(recording), fdr=0.01).query("connected")[["source", "target"]].values.tolist()
        [['a', 'b']]
    """
    data = BinnedModel.of(fit).data if recording is None else Recording(recording)
    if (data.n_units, data.names) != (BinnedModel.of(fit).data.n_units, fit.data.names):
        raise InputError("The recording must have the fit's units, in the same order. Use recording.select(units=...).")
    level, fdr = probability("level", level), probability("fdr", fdr)
    if correlograms.refusal(data) or data.n_units < 2:
        return fit.answer(edges_of, progress=progress).table(level, fdr)
    screen = Screen.of(data, max_latency)
    screened = with_discoveries(screen.table(data.names, level), fdr).set_index(_PAIR)
    tests = screened[[*_OF_THE_TEST, "latency"]].add_prefix("screen_")
    sizes = screened.drop(columns=_OF_THE_TEST).assign(joint_p_value=explained_p_values(screen))
    edges = fit.answer(edges_of, progress=progress).table(level, fdr)
    table = edges.join(sizes, on=_PAIR).join(tests, on=_PAIR)
    table["suspect"] = table.suspect.fillna("")
    table["screen_significant"] = table.screen_q_value <= fdr
    p_values = table.joint_p_value.mask(are_twins(table.suspect), 1.0)
    if fit.network.n_inputs:
        p_values = p_values.mask(_is_within_the_lags(fit, table.latency), np.fmax(p_values, table.p_value))
    is_tested = (table.kind == "seen") & table.p_value.notna()
    joint = with_discoveries(pd.DataFrame({"p_value": p_values.where(is_tested)}), fdr)
    table = table.assign(joint_p_value=joint.p_value, joint_q_value=joint.q_value, connected=joint.significant)
    return table[[*_PAIR, "connected", *sizes, "joint_q_value", *edges.columns.drop(_PAIR), *tests]]
