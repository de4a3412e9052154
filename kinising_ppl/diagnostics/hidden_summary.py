"""`summarise_hidden`: what each hidden spin of a fit stands for, and whether restarts agree on it."""

from __future__ import annotations

import re
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from kinising_ppl.core.data.encoding import count_seen, seen_part
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.fitting.result import Fit
from kinising_ppl.inference.verbs import sample_paths
from kinising_ppl.learning.epochs import without_blank_rows

_NUMBER_OF_A_FUNCTION = re.compile(r" (\d+|[+-][\d.e+-]+ s)$")  # as in "place 3" and "cue +0.2 s"
_MOST_ROWS = 200_000  # of a regression


def _shares_explained(magnetization: np.ndarray, trials: Trials) -> dict[str, np.ndarray]:
    """For each covariate, the adjusted R^2 of each hidden spin's magnetization on its inputs, one row later."""
    if trials.inputs is None:
        return {}
    columns = defaultdict(list)
    for column, name in enumerate(trials.input_names or ["the inputs"] * trials.n_inputs):
        columns[_NUMBER_OF_A_FUNCTION.sub("", name)].append(column)
    rows = np.flatnonzero(trials.has_next)[:: 1 + trials.n_rows // _MOST_ROWS]
    targets = magnetization[rows] - magnetization[rows].mean(0)
    shares = {}
    for name, own in columns.items():
        inputs = trials.inputs.numpy()[np.ix_(trials.input_rows()[rows + 1], np.array(own))]
        inputs -= inputs.mean(0)
        weights, _, rank, _ = np.linalg.lstsq(inputs, targets)
        left = (targets - inputs @ weights).var(0) * len(rows) / max(len(rows) - rank, 1)
        shares[f"explained by {name}"] = (1 - left / targets.var(0).clip(1e-300)).clip(0) * (targets.var(0) > 0)
    return shares


def _agreement(effects: np.ndarray, of_restarts: np.ndarray) -> np.ndarray:
    """The cosine of each hidden spin's `(seen, hidden)` effects with its match, in the restart that agrees least."""

    def directions(each: np.ndarray) -> np.ndarray:
        return each / np.linalg.norm(each, axis=0).clip(1e-300)

    cosines = [np.abs(directions(effects).T @ directions(other)) for other in of_restarts]
    return np.min([each[linear_sum_assignment(each, maximize=True)] for each in cosines], axis=0)


@by_family
def summarise_hidden(fit: Fit, *, seed: int | None = None) -> pd.DataFrame:
    """A row for each hidden spin. The data does not fix its sign, so "on" is the state that raises the seen activity.

    Args:
        fit: with hidden spins. Give it `n_restarts` of 2 or more to get the `agreement`.
        seed: of the posterior path that gives the dwell times. By default the fit's.

    Returns:
        `sign` is the value of "on" in `fit.posterior`. `share_on` is the share of the time in it, and `dwell_on` and
        `dwell_off` are the mean stays, in seconds or else in bins. `certainty` is the mean of |m|. Each `explained by`
        is the share of the variance of m that one covariate explains. `agreement` is the cosine between the spin's
        couplings onto the seen units and those of its match, in the restart that agrees least.

    Examples:
        >>> network = kp.KineticIsing([[0, 0, 1.0], [0, 0, 1.0], [0, 0, 1.5]], n_hidden=1)
        >>> fit = kp.fit(network.simulate(2000, seed=0)[:, :2], 1, n_restarts=2, seed=0)
        >>> bool(kp.summarise_hidden(fit).agreement.iloc[0] > 0.99)
        True
    """
    hidden = list(Fit.of(fit).hidden)
    if not hidden:
        raise InputError("The fit has no hidden spin.")
    trials = fit.new_trials(None)
    seen = np.flatnonzero(trials.ever_seen)
    variances = 1 - (seen_part(trials.values).sum(0)[seen] / count_seen(trials.values, axis=0)[seen]) ** 2
    variances = variances if trials.counts is None else trials.mean_events[seen]
    outgoing = fit.network.couplings.numpy()[seen][:, hidden]
    signs = np.where((variances @ outgoing < 0) & (fit.network.hidden_lags == 1), -1, 1)
    network, data = fit.predictor.in_bins(trials)
    data = without_blank_rows(data)
    path = sample_paths(network, data, n_samples=1, seed=fit.seed if seed is None else seed).spins
    is_on = np.concatenate([part.flatten(0, -2)[:, hidden] for part in path]) * signs > 0
    steps = np.flatnonzero(data.has_next)
    magnetization = flat_rows(fit.posterior.magnetization)[:, hidden].numpy()
    columns = {"sign": signs, "share_on": is_on.mean(0)}
    for name, is_in in (("dwell_on", is_on), ("dwell_off", ~is_on)):
        n_exits = (is_in[steps] & ~is_in[steps + 1]).sum(0)
        columns[name] = is_in[steps].sum(0) / np.where(n_exits, n_exits, np.nan) * (fit.data.bin_width or 1)
    columns |= {"certainty": np.abs(magnetization).mean(0), **_shares_explained(magnetization, trials)}
    if fit.restart_couplings is not None:
        spreads = np.sqrt(variances)[:, None]
        columns["agreement"] = _agreement(spreads * outgoing, spreads * fit.restart_couplings.numpy()[:, seen])
    names = [fit.network.names[i] if fit.network.names else f"spin {i}" for i in hidden]
    return pd.DataFrame(columns, pd.Index(names, name="hidden spin"))
