"""A fit in continuous time beside its data: `predictive_check`."""

import numpy as np

from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.data.continuous import TimedData, as_timed
from kinising_ppl.core.data.encoding import decode
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError
from kinising_ppl.fitting.result import AnyFit
from kinising_ppl.learning.bayes.draws import are_draws, without_groups
from kinising_ppl.learning.bayes.timed_draws import data_of, networks_of
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.glauber.network import Glauber
from kinising_ppl.models.glauber.simulation import simulate_trial
from kinising_ppl.models.network import Network
from kinising_ppl.models.soft.network import SoftSpins
from kinising_ppl.models.soft.simulation import draw

_MOST_ROWS = 100_000


def _rows(
    network: ContinuousNetwork, data: TimedData, generator: np.random.Generator | None
) -> tuple[list[np.ndarray], int]:
    """Each trial of the data, or of a simulation like it, as `(row, N)`; and the rows in about one time constant."""
    if isinstance(data, Traces):
        network = SoftSpins.of(network)
        values = network.as_seen(data) if generator is None else draw(network, data, generator).row_values
        delay = round(data.layout.n_steps / data.total_duration / network.leak)
        return np.split(values, data.starts[1:-1]), int(np.clip(delay, 1, max(data.layout.lengths.max() // 4, 1)))
    network = Glauber.of(network)
    trials = network.as_seen(Flips.of(data))
    if generator is not None:
        trials = [
            simulate_trial(network, trial.duration, trial.first_state, trial.stimulus, generator) for trial in trials
        ]
    typical_rate = 2 * max(Flips.of(data).n_flips, 1) / data.ever_seen.sum() / data.total_duration
    spacing = max(0.5 / typical_rate, data.total_duration / _MOST_ROWS)
    return [decode(trial.at(np.arange(0, trial.duration, spacing))) for trial in trials], 2


def _statistics(trials: list[np.ndarray], delay: int, is_soft: bool) -> dict[str, np.ndarray]:
    """Each mean is over the entries, or the pairs of entries, that were seen."""
    rows = np.concatenate(trials)
    mean = np.nanmean(rows, axis=0)
    deviation = np.nanstd(rows, axis=0)
    scaled = [(trial - mean) / np.where(deviation > 0, deviation, np.inf) for trial in trials]

    def correlations(lag: int) -> np.ndarray:
        later = np.concatenate([trial[lag:] for trial in scaled])
        earlier = np.concatenate([trial[: max(len(trial) - lag, 0)] for trial in scaled])
        counts = np.isfinite(later).T.astype(float) @ np.isfinite(earlier)
        return np.nan_to_num(later).T @ np.nan_to_num(earlier) / np.maximum(counts, 1)

    first = {"standard_deviations": deviation} if is_soft else {"shares_of_time_at_+1": (1 + mean) / 2}
    return first | {
        "equal_time": correlations(0)[np.triu_indices(len(mean), 1)],
        "delayed_correlations": correlations(delay).ravel(),
    }


def statistics_in_time(
    model: AnyFit | Network | ArviZData, data: object, n: int, group: str, generator: np.random.Generator
) -> list[dict[str, np.ndarray]]:
    """Those of the data, and then of `n` simulations with its trials and gaps. The delay is about one time constant."""
    if are_draws(model):
        if data is not None:
            raise InputError("Draws are checked against the data that they hold, so leave the data out.")
        networks = networks_of(without_groups(model), n, group)
        timed = data_of(model)
    else:
        single = model.network if isinstance(model, AnyFit) else model
        if not isinstance(single, ContinuousNetwork) or (data is None and single is model):
            raise InputError("In continuous time, predictive_check takes a fit, draws, or a network and the data.")
        networks = [single] * n
        timed = as_timed(model.data if data is None and isinstance(model, AnyFit) else data)
    if not timed.total_duration:
        raise InputError("There is nothing to check: every trial has a single row.")
    real, delay = _rows(networks[0], timed, None)
    seen = np.flatnonzero(np.isfinite(np.concatenate(real)).any(0))

    def statistics(trials: list[np.ndarray]) -> dict[str, np.ndarray]:
        as_seen = [(trial + 0 * gaps)[:, seen] for trial, gaps in zip(trials, real, strict=True)]
        return _statistics(as_seen, delay, isinstance(timed, Traces))

    return [statistics(real), *(statistics(_rows(network, timed, generator)[0]) for network in networks)]
