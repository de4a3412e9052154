"""Data simulated from a model, beside the real data."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, cast

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import one_of, require_memory, whole_number
from kinising_ppl.core.data.any_family import AnyData
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import PARALLEL, SPINS, data_family, family_of
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.core.threads import single_threaded_blas, thread_map
from kinising_ppl.diagnostics.continuous import statistics_in_time
from kinising_ppl.diagnostics.spike_statistics import statistics
from kinising_ppl.fitting.result import AnyFit, Fit
from kinising_ppl.learning.bayes.draws import networks_of, trials_of
from kinising_ppl.learning.likelihoods.likelihood import refuse_options
from kinising_ppl.learning.prediction import Replicator, replicate_of
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.parallel.runaway import RanAway, runaway_levels
from kinising_ppl.models.problem import with_all_columns

_MOST_SPREADS = 2  # a right model's gap is about one spread, and less on the data that it was fitted to


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck(Result):
    """The outcome of `predictive_check`.

    Attributes:
        observed: for each statistic, its values in the data. `rate` has one for each seen unit; `equal_time` one for
            each pair i < j; `delayed` one for each (i at t + 1, j at t), row by row. `correlograms` is like it, for
            2 to 4 steps and then for 5 to 16. `intervals` has each unit's share of intervals of up to 1, 2, 4, ..., 64
            bins. `active_together` is the share of the bins in which at least 1, 2, ... units are active. Counts
            have each unit's `fano_factor` in its place.
        simulated: the same with a first axis of replicates.
        seed: the one used.
        ran_away: the replicates in which some unit stayed far more active than it ever is in the data. Each was broken
            off there, and drawn again as with `stable=True`.

    Examples:
        >>> network = kp.KineticIsing.random(4, seed=0)
        >>> kp.predictive_check(network, network.simulate(100, seed=0), seed=0).simulated["equal_time"].shape
        torch.Size([39, 6])
    """

    observed: dict[str, torch.Tensor]
    simulated: dict[str, torch.Tensor]
    seed: int
    ran_away: tuple[int, ...] | None = None

    _axes: ClassVar = {"observed": ("statistic",), "simulated": ("simulated_statistic",)}

    @property
    def n_replicates(self) -> int:
        """The number of simulations."""
        return len(next(iter(self.simulated.values())))

    def summary(self) -> pd.DataFrame:
        """For each statistic, the `share_inside` the replicates' range, and the `share_expected` of a right model.

        `rms_gap` is the distance of the data from the replicates' mean, and `rms_spread` that of one replicate. A row
        has `passed` if the gap is within two spreads. If any replicate ran away, no row has.
        """
        rows = {}
        for name, observed in self.observed.items():
            simulated = self.simulated[name]
            if len(observed):
                inside = (simulated.amin(0) <= observed) & (observed <= simulated.amax(0))
                gap = (observed - simulated.mean(0)).square().mean().sqrt()
                spread = simulated.var(0).mean().sqrt()
                rows[name] = [inside.double().mean().item(), 1 - 2 / (len(simulated) + 1), gap.item(), spread.item()]
        table = pd.DataFrame.from_dict(
            rows, orient="index", columns=["share_inside", "share_expected", "rms_gap", "rms_spread"]
        )
        return table.assign(passed=(table.rms_gap <= _MOST_SPREADS * table.rms_spread) & (not self.ran_away))

    @property
    def passed(self) -> bool:
        """Whether every row of the summary has."""
        return bool(self.summary().passed.all())

    def __repr__(self) -> str:
        ran_away = f", of which {len(self.ran_away)} ran away" if self.ran_away else ""
        return (
            f"PredictiveCheck of {self.n_replicates} replicates{ran_away}, seed {self.seed}:\n{self.summary().round(4)}"
        )


def _networks_and_data(
    model: AnyFit | Network | ArviZData, data: SpinData | None, inputs: Inputs | None, n: int, group: str
) -> tuple[Iterable[KineticIsing], Trials]:
    if isinstance(model, Fit):
        return [], with_all_columns(model.network, model.new_trials(data, inputs))
    if isinstance(model, KineticIsing):
        if data is None or model.batch_shape:
            raise InputError(
                "To check a network, pass a single one, and the data as the second argument. "
                "For a batch of draws, call to_arviz(networks, data) first."
            )
        return [model] * n, with_all_columns(model, as_trials(data, inputs, counts=model.emission != SPINS))
    if data is not None:
        raise InputError("Draws are checked against the data that they hold, so leave the data out.")
    return networks_of(model, n, group), trials_of(model)


def _check_of(
    found: list[dict[str, np.ndarray]], seed: int, ran_away: tuple[int, ...] | None = None
) -> PredictiveCheck:
    """From the statistics of the data, and then of each replicate."""
    stacked = {name: torch.from_numpy(np.stack([each[name] for each in found])) for name in found[0]}
    observed = {name: values[0] for name, values in stacked.items()}
    return PredictiveCheck(observed, {name: values[1:] for name, values in stacked.items()}, seed, ran_away)


def predictive_check(
    model: AnyFit | Network | ArviZData,
    data: AnyData | None = None,
    *,
    inputs: Inputs | None = None,
    n_replicates: int = 39,
    group: str = "posterior",
    stable: bool = False,
    seed: int | None = None,
    progress: bool = False,
) -> PredictiveCheck:
    """Rates, correlations, intervals and joint activity of the seen spins, in the data and in simulations of the model.

    Each replicate has the data's lengths, first rows, inputs and gaps and a fit's drift. It costs N^2 operations a row.

    Args:
        model: a fit, a network, or draws from `sample_couplings` or `to_arviz`, which give each replicate its own.
        data: needed for a network; a fit's is its training data by default.
        inputs: those of `data`.
        n_replicates: with 39, the data of a right model falls inside their range 95% of the time.
        group: for draws, `"posterior"` or `"prior"`.
        stable: as in `Fit.simulate`.
        seed: fresh by default.
        progress: for spins in bins, show a bar on a terminal or in a notebook.

    Examples:
        >>> spins = kp.KineticIsing.random(4, seed=0).simulate(300, seed=0)
        >>> list(kp.predictive_check(kp.fit(spins), seed=0).summary().index)
        ['rate', 'equal_time', 'delayed', 'correlograms', 'intervals', 'active_together']
    """
    n = whole_number("n_replicates", n_replicates, 2)
    group = one_of("group", group, ("posterior", "prior"))
    seed = resolve_seed(seed)
    if (family := data_family(family_of(model) or family_of(data))) != PARALLEL:
        refuse_options(family, inputs=inputs, stable=stable or None)
        return _check_of(statistics_in_time(model, data, n, group, stream(seed, "predictive")), seed)
    networks, trials = _networks_and_data(model, cast(SpinData | None, data), inputs, n, group)
    seen = np.flatnonzero(trials.ever_seen)
    generator = stream(seed, "predictive check")
    require_memory(
        56.0 * n * len(seen) ** 2 + 14.0 * trials.values.size,
        "The predictive check",
        "Lower n_replicates, or use fewer units.",
    )
    replicators: list[Replicator] = [partial(replicate_of, network, trials) for network in networks]
    if isinstance(model, Fit):
        replicators = [model.predictor.replicator(trials)] * n
    levels, generators = runaway_levels(trials), generator.spawn(n)

    def of_a_replicate(number: int) -> tuple[dict[str, np.ndarray], bool]:
        if not stable:
            with suppress(RanAway):
                return statistics(replicators[number](generators[number], levels=levels).only(seen)), False
        return statistics(replicators[number](generators[number], stable=True).only(seen)), not stable

    with single_threaded_blas():
        found = thread_map(of_a_replicate, range(len(replicators)))
        replicates, ran_away = zip(*progress_bar(found, "Predictive check", progress, len(replicators)), strict=True)
    return _check_of(
        [statistics(trials.only(seen)), *replicates], seed, tuple(np.flatnonzero(ran_away).tolist()) or None
    )
