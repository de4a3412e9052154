"""Data simulated from a model, beside the real data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import one_of, require_memory, whole_number
from kinising_ppl.core.data.encoding import count_seen, is_seen, seen_part
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.learning.draws import networks_of, trials_of
from kinising_ppl.learning.result import AnyFit, Fit
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.parallel.simulation import replicate
from kinising_ppl.models.problem import bind

STATISTICS = {
    "rate": "share of active bins",
    "equal_time": "equal-time correlation",
    "delayed": "correlation at a delay of one step",
}
_ROWS_AT_ONCE = 2**14


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck(Result):
    """The outcome of `predictive_check`.

    Attributes:
        observed: for each statistic, its values in the data. `rate` has one for each seen unit; `equal_time` one for
            each pair i < j; `delayed` one for each (i at t + 1, j at t), row by row.
        simulated: the same with a first axis of replicates.
        seed: the one used.

    Examples:
        >>> network = kp.KineticIsing.random(4, seed=0)
        >>> kp.predictive_check(network, network.simulate(100, seed=0), seed=0).simulated["equal_time"].shape
        torch.Size([39, 6])
    """

    observed: dict[str, torch.Tensor]
    simulated: dict[str, torch.Tensor]
    seed: int

    _axes: ClassVar = {"observed": ("statistic",), "simulated": ("simulated_statistic",)}

    def summary(self) -> pd.DataFrame:
        """For each statistic, the `share_inside` the replicates' range, and the `share_expected` of a right model.

        `rms_gap` is the distance of the data from the replicates' mean, and `rms_spread` that of one replicate.
        """
        rows = {}
        for name, observed in self.observed.items():
            if len(observed):
                simulated = self.simulated[name]
                inside = (simulated.amin(0) <= observed) & (observed <= simulated.amax(0))
                gap = (observed - simulated.mean(0)).square().mean().sqrt()
                spread = simulated.var(0).mean().sqrt()
                rows[name] = [inside.double().mean().item(), 1 - 2 / (len(simulated) + 1), gap.item(), spread.item()]
        return pd.DataFrame.from_dict(
            rows, orient="index", columns=["share_inside", "share_expected", "rms_gap", "rms_spread"]
        )

    def __repr__(self) -> str:
        n_replicates = len(next(iter(self.simulated.values())))
        return f"PredictiveCheck of {n_replicates} replicates, seed {self.seed}:\n{self.summary().round(4)}"


def _pair_sums(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The sums of products of two columns, on the same row and a step apart. One row more only ends the last step."""
    own = rows[:_ROWS_AT_ONCE]
    return np.stack([own.T @ own, rows[steps + 1].T @ rows[steps]])


def _statistics(values: np.ndarray, has_next: np.ndarray) -> dict[str, np.ndarray]:
    """Each mean is over the entries, or pairs of entries, that were seen. A constant unit has correlations of 0."""
    n = values.shape[1]
    complete = count_seen(values) == values.size
    mean = seen_part(values).sum(0) / count_seen(values, axis=0)
    scale = np.divide(1, np.sqrt(1 - mean**2), out=np.zeros(n), where=np.abs(mean) < 1)
    products = np.zeros((2, n, n))  # at equal times, and a step apart
    counts = np.zeros((2, n, n))
    for first in range(0, len(values), _ROWS_AT_ONCE):
        rows = values[first : first + _ROWS_AT_ONCE + 1]
        steps = np.flatnonzero(has_next[first : first + _ROWS_AT_ONCE])
        seen = is_seen(rows).astype(np.float32)
        products += _pair_sums(seen * ((rows - mean) * scale).astype(np.float32), steps)
        counts += _pair_sums(seen[:, :1] if complete else seen, steps)  # without gaps, every pair has the same count
    equal_time, delayed = products / np.maximum(counts, 1)
    return {"rate": (1 + mean) / 2, "equal_time": equal_time[np.triu_indices(n, 1)], "delayed": delayed.ravel()}


def _networks_and_data(
    model: AnyFit | Network | ArviZData, data: SpinData | None, inputs: Inputs | None, n: int, group: str
) -> tuple[Iterable[KineticIsing], Trials]:
    if isinstance(model, Fit):
        return [], bind(model.network, model.data if data is None else data, inputs).trials
    if isinstance(model, KineticIsing):
        if data is None or model.batch_shape:
            raise InputError(
                "To check a network, pass a single one, and the data as the second argument. "
                "For a batch of draws, call to_arviz(networks, data) first."
            )
        return [model] * n, bind(model, as_trials(data, inputs)).trials
    if data is not None:
        raise InputError("Draws are checked against the data that they hold, so leave the data out.")
    return networks_of(model, n, group), trials_of(model)


@by_family
def predictive_check(
    model: AnyFit | Network | ArviZData,
    data: SpinData | None = None,
    *,
    inputs: Inputs | None = None,
    n_replicates: int = 39,
    group: str = "posterior",
    seed: int | None = None,
) -> PredictiveCheck:
    """Rates, equal-time and delayed correlations of the seen spins, in the data and in simulations of the model.

    Each replicate has the data's lengths, first rows, inputs and gaps and a fit's drift. It costs N^2 operations a row.

    Args:
        model: a fit, a network, or draws from `sample_couplings` or `to_arviz`, which give each replicate its own.
        data: needed for a network; a fit's is its training data by default.
        inputs: those of `data`.
        n_replicates: with 39, the data of a right model falls inside their range 95% of the time.
        group: for draws, `"posterior"` or `"prior"`.
        seed: fresh by default.

    Examples:
        >>> spins = kp.KineticIsing.random(4, seed=0).simulate(300, seed=0)
        >>> list(kp.predictive_check(kp.fit(spins), seed=0).summary().index)
        ['rate', 'equal_time', 'delayed']
    """
    n = whole_number("n_replicates", n_replicates, 2)
    group = one_of("group", group, ("posterior", "prior"))
    seed = resolve_seed(seed)
    networks, trials = _networks_and_data(model, data, inputs, n, group)
    seen = np.flatnonzero(trials.ever_seen)
    generator = stream(seed, "predictive check")
    require_memory(
        24.0 * n * len(seen) ** 2 + 14.0 * trials.values.size,
        "The predictive check",
        "Lower n_replicates, or use fewer units.",
    )
    observed = _statistics(trials.values[:, seen], trials.has_next)
    if isinstance(model, Fit):
        simulations = model._predictor().replicates(trials, n, generator)
    else:
        simulations = (replicate(network, trials, generator) for network in networks)
    replicates = [_statistics(spins[:, seen], trials.has_next) for spins in simulations]
    simulated = {name: torch.from_numpy(np.stack([each[name] for each in replicates])) for name in observed}
    return PredictiveCheck({name: torch.from_numpy(value) for name, value in observed.items()}, simulated, seed)
