"""`connections`: one call for each pair, from the model and from any spike times."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np
import pandas as pd

from kinising_ppl.analysis.connections.cells.result import cells_of, described
from kinising_ppl.analysis.connections.cells.search import Search, search
from kinising_ppl.analysis.connections.explaining import explained_p_values, shares_explained
from kinising_ppl.analysis.connections.screen import SURE, Screen
from kinising_ppl.analysis.edges.table import Edges, edges_of
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.significance import combined, probability, with_discoveries
from kinising_ppl.core.spike_times import correlograms
from kinising_ppl.core.spike_times.suspects import are_twins
from kinising_ppl.learning.fitted import FittedModel

_PAIR = ["source", "target"]
_OF_THE_CALL = ["connected", "sign", "undecided"]
_OF_A_COUPLING = ["coupling", "standard_error", "lower", "upper"]
_OF_A_TOTAL = ["total", "total_error", "total_lower", "total_upper"]
_PAIRS_FOR_A_SIGN = 0.5  # so many sure pairs weigh as much as the prior, under which both signs are alike
_MOSTLY_DIRECT = 0.2  # the share of a bump that other inputs may explain, for the model's test to count


def _model_sign(table: pd.DataFrame) -> np.ndarray:
    """That of the first lag or of the sum over lags, whichever is surer."""
    z = table.coupling / table.standard_error
    if "total" in table:
        z = z.where(z.abs() >= (table.total / table.total_error).abs(), table.total / table.total_error)
    return np.sign(z.fillna(0).to_numpy())


def _from_the_model(table: pd.DataFrame) -> pd.DataFrame:
    connected = table.significant & (table.source != table.target)
    return table.assign(
        connected=connected, sign=_model_sign(table), joint_p_value=table.p_value, joint_q_value=table.q_value
    )


def _weights_by_sign(p_values: np.ndarray, signs: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """A cell mostly excites or inhibits (Dale's law). So its other sure pairs share a test's level among the signs."""
    sure = np.where(p_values < SURE, signs, 0)
    balance, count = (np.bincount(sources, each)[sources] - each for each in (sure, np.abs(sure)))
    return 1 + signs * balance / (count + _PAIRS_FOR_A_SIGN)


def _with_spike_times(
    table: pd.DataFrame, fit: FittedModel, edges: Edges, screen: Screen, found: Search, level: float, fdr: float
) -> pd.DataFrame:
    """The table of the model, with the calls of its seen pairs made anew, and with rows from unrecorded cells."""
    cells, is_open = found
    n = screen.data.n_units
    sources, targets = np.nonzero(~np.eye(n, dtype=bool))
    sizes = screen.table(level).drop(columns=[*_PAIR, "score"]).rename(columns={"p_value": "screen_p_value"})
    sizes.index = pd.Index(sources * fit.network.n_spins + targets)
    model = table.loc[sizes.index]
    of_the_model = model.p_value.to_numpy()
    sign = np.sign(sizes.transmission.to_numpy())
    shares = shares_explained(screen)
    p_values = explained_p_values(screen, shares)[sources, targets]

    # Where nothing unseen drives a pair, the model sees slow effects that a correlogram's baseline would take up.
    is_clear = (
        ~edges.is_private[targets, sources] & (screen.doubt == 0)[sources, targets] & (model.sign == sign).to_numpy()
    )
    is_clear &= (shares[sources, targets] < _MOSTLY_DIRECT) & ~edges.drive.loadings.values[targets].any(1)
    both = combined(np.column_stack([p_values, of_the_model]), np.array([0.5, 0.5]))
    p_values = np.where(is_clear, both, p_values)
    if fit.network.n_inputs:  # a stimulus that reaches two units in turn makes a bump too
        width = screen.data.bin_width or np.inf
        is_within_the_lags = sizes.latency.between(
            width / 2, width * (1 if fit.lag_basis is None else len(fit.lag_basis))
        )
        p_values = np.where(is_within_the_lags, np.fmax(p_values, of_the_model), p_values)
    twins = are_twins(sizes.suspect.to_numpy())
    is_seen = (model.kind == "seen").to_numpy()
    both_fire = screen.counted.n_spikes[sources].astype(bool) & screen.counted.n_spikes[targets].astype(bool)
    p_values = np.where(is_seen & both_fire & edges.allowed[targets, sources], p_values, np.nan)
    p_values[twins & is_seen] = np.inf
    p_values = (p_values / _weights_by_sign(p_values, sign, sources)).clip(max=1)
    calls = with_discoveries(pd.DataFrame({"p_value": p_values}, sizes.index), fdr)
    shares_a_cell = np.zeros((n, n), dtype=bool)
    for cell in cells:
        shares_a_cell[np.ix_(*2 * [cell.group.members[cell.targets]])] = True
    reasons = {
        "one of the two never fires": ~both_fire,
        "the two may be one cell": twins,
        "common input cannot be excluded": is_open[sources, targets] & calls.significant & (sign > 0),
        "the model needs a coupling, but the spike times show no synapse": model.connected
        & ~calls.significant
        & ~shares_a_cell[sources, targets],
    }
    anew = {
        "connected": calls.significant,
        "sign": sign,
        "undecided": np.select(list(reasons.values()), list(reasons), ""),
        "joint_p_value": calls.p_value,
        "joint_q_value": calls.q_value,
    }
    for name, values in anew.items():
        table.loc[sizes.index[is_seen], name] = np.asarray(values)[is_seen]
    of_cells = [
        cell.targets.assign(source=cell.name, kind="unrecorded", connected=True, sign=1, undecided="", identified=False)
        for cell in described(cells, screen.data, level)
    ]
    return pd.concat([table.join(sizes[is_seen]), *of_cells], ignore_index=True).fillna({"suspect": ""})


def connections(
    fit: FittedModel,
    recording: Recording | None = None,
    *,
    level: float = 0.95,
    fdr: float = 0.05,
    max_latency: float | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """The table to publish: which pairs are `connected`, with the size of each effect. It takes a fit of any family.

    Without fine spike times, the call is the model's, which allows for `fit.unseen_drive`. With them, it rests on each
    pair's correlogram, less what the two units' own histories, a chain or a recorded common input would cause. Where
    nothing unseen drives the pair, the model's test counts too. Two clusters of one cell are never connected. Where
    an unrecorded cell explains a clique of calls better than synapses do, it takes their place: see `unrecorded_cells`.

    Args:
        fit: of the recording.
        recording: the spike times to use, with the fit's units. By default they are the fit's own.
        level: of the intervals.
        fdr: the false discovery rate of `connected`.
        max_latency: as in `screen_connections`.
        executor: as in `fit.edges`.
        progress: show a bar on a terminal or in a notebook.

    Returns:
        A row for each ordered pair. `connected` is the call, and `sign` is +1 or -1 where it is true. `undecided` says
        why the data can make no call, or is empty. With spike times, `effect`, `transmission`, `latency` and `suspect`
        follow. Then come `joint_p_value` and `joint_q_value`, which decide the call, and the model's estimates as in
        `fit.edges()`. An estimate of the model is left empty where its sign is not that of the pair's surest effect.
        The last rows, of the `kind` "unrecorded", lead from any such cell to its targets.

    Examples:
        >>> first, noise = np.random.default_rng(0).uniform(0, 100, (2, 1000))
        >>> recording = kp.read_recording({"a": first, "b": np.append(noise, first[::5] + 0.002)}, bin_width=0.002)
        >>> kp.connections(kp.fit(recording), fdr=0.01).query("connected")[["source", "target"]].values.tolist()
        [['a', 'b']]
    """
    data = FittedModel.of(fit).data
    if recording is not None:
        data = Recording(recording)
        if not isinstance(fit.data, Recording) or (data.n_units, data.names) != (fit.data.n_units, fit.data.names):
            raise InputError(
                "The recording must have the fit's units, in the same order. Use recording.select(units=...)."
            )
    level, fdr = probability("level", level), probability("fdr", fdr)
    edges = fit.answer(edges_of, progress=progress, executor=executor)
    table = _from_the_model(edges.table(level, fdr))
    of_the_model = table.columns.drop([*_PAIR, *_OF_THE_CALL, "joint_p_value", "joint_q_value"])
    if isinstance(data, Recording) and data.n_units > 1 and not correlograms.refusal(data):
        screen = Screen(data, max_latency, progress=progress)
        found = search(screen)
        if recording is None and max_latency is None:
            fit.answer(cells_of, found=found.cells)  # a report asks for them again
        table = _with_spike_times(table, fit, edges, screen, found, level, fdr)
    for columns in (_OF_A_COUPLING, _OF_A_TOTAL) if "total" in table else (_OF_A_COUPLING,):
        table.loc[table[columns[0]] * table.sign < 0, columns] = np.nan
    table["sign"] = (table.sign.where(table.connected, 0)).astype(np.int64)
    first = [*_PAIR, "connected", *table.filter(regex="^(effect|transmission|latency|suspect)"), "sign", "undecided"]
    of_tests = [name for name in ("joint_p_value", "joint_q_value", "screen_p_value") if name in table]
    return table[[*first, *of_tests, *of_the_model.drop(["q_value", "significant", "shrunk"])]]
