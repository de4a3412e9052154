"""The magnetization of a `Glauber` network at any times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers, one_of, positive_number, require_memory, whole_number
from kinising_ppl.core.data.changes import Changes
from kinising_ppl.core.data.encoding import decode, is_unseen
from kinising_ppl.core.data.flips import Flips, times_within
from kinising_ppl.core.data.layout import Layout, Spins, starts_of
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.families import family_of
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.seeds import child_seed, resolve_seed
from kinising_ppl.inference import posterior as posteriors
from kinising_ppl.inference.glauber import exact, gibbs
from kinising_ppl.inference.glauber.evidence import first_states, over_trials
from kinising_ppl.inference.glauber.exact import Dynamics, Pass
from kinising_ppl.inference.glauber.schedule import Schedule, schedule_of
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.models.glauber.network import Glauber

if TYPE_CHECKING:
    import pandas as pd

Data = Flips | Sequence[Flips]
Times = Numbers | Sequence[Numbers] | None

_METHODS = ("auto", "exact", "gibbs")
TIMES_FOR_AN_UPDATE = 4  # on the default grid
_FEWEST_INTERVALS = 20
_MOST_INTERVALS = 100_000
_ALWAYS_CHEAP = 2e10  # operations: a few seconds
_SLOTS_THAT_BEAT_GIBBS = 14  # a run of the sampler costs about as much as exact inference with so many
MAX_ITERATIONS = 4000


class GlauberPosterior(Posterior):
    """A `Posterior` whose rows are the `times` at which `infer` was asked about `Flips`.

    Examples:
        >>> network = kp.Glauber.random(3, n_hidden=1, seed=0)
        >>> kp.infer(network, network.simulate(seed=0), times=[0.5, 4.0]).times.tolist()
        [0.5, 4.0]
    """

    family: ClassVar = "glauber"

    def to_dataframe(self) -> pd.DataFrame:
        """The magnetization of the spins that are ever unseen, by trial and time."""
        table = super().to_dataframe()
        return table.rename_axis([name.removesuffix("_s") for name in table.index.names])


def grids_of(times: Times, flips: Flips, rate: float) -> list[np.ndarray]:
    """The times to answer at in each trial."""
    if times is None:
        counts = np.clip(np.ceil(TIMES_FOR_AN_UPDATE * rate * flips.durations), _FEWEST_INTERVALS, _MOST_INTERVALS)
        return [np.linspace(0, duration, int(n) + 1) for duration, n in zip(flips.durations, counts, strict=True)]
    is_a_list = isinstance(times, list | tuple) and len(times) > 0 and np.ndim(times[0]) == 1
    given: list[Any] = list(times) if is_a_list or np.ndim(times) == 2 else [times] * flips.n_trials  # type: ignore[arg-type]
    if len(given) != flips.n_trials:
        raise InputError(
            f"times must be one list, or one for each of the {flips.n_trials} trials, but got {len(given)}."
        )
    grids = [times_within("times", own, duration) for own, duration in zip(given, flips.durations, strict=True)]
    if not all(map(len, grids)):
        raise InputError("times must hold at least one time.")
    return grids


def _layout(flips: Flips, grids: list[np.ndarray]) -> Layout:
    lengths = [len(grid) for grid in grids]
    shape = (len(grids),) if len(set(lengths)) == 1 else None
    return Layout(starts=starts_of(lengths), shape=shape if flips.has_trials else ())


def choose_method(method: str, schedules: list[Schedule]) -> str:
    """`"auto"` is exact while that takes a few seconds, or less than sampling would."""
    if one_of("method", method, _METHODS) != "auto":
        return method
    is_cheap = sum(map(exact.operations, schedules)) < _ALWAYS_CHEAP
    is_cheaper = max(schedule.n_slots for schedule in schedules) <= _SLOTS_THAT_BEAT_GIBBS
    return "exact" if (is_cheap or is_cheaper) and not any(map(exact.refusal, schedules)) else "gibbs"


def sampled(
    dynamics: Dynamics,
    trials: list[Changes],
    grids: list[np.ndarray],
    seed: int,
    n_chains: int,
    tolerance: float,
    max_iterations: int,
    progress: bool,
) -> tuple[list[gibbs.Estimate], bool]:
    """Each trial's estimate, and whether all have mixed. If not, this warns."""
    with progress_bar(None, "Sweeps of all chains", progress) as bar:
        estimates = [
            gibbs.estimate(
                dynamics,
                trial,
                grid,
                seed=child_seed(seed, "trial", number),
                n_chains=whole_number("n_chains", n_chains, 2),
                tolerance=positive_number("tolerance", tolerance),
                max_iterations=whole_number("max_iterations", max_iterations, gibbs.FEWEST_SWEEPS),
                count=bar.update,
            )
            for number, (trial, grid) in enumerate(zip(trials, grids, strict=True))
        ]
    unmixed = [found for found in estimates if not gibbs.has_mixed(found, tolerance)]
    if unmixed:
        worst = max(unmixed, key=lambda found: found.r_hat)
        warn(
            f"The Gibbs chains have not mixed: R-hat is {worst.r_hat:.3g} (limit {gibbs.MOST_R_HAT}) and the typical "
            f"error of m is {worst.typical_error:.2g} (tolerance {tolerance:g}). Strong couplings mix slowly. "
            f"Pass max_iterations={10 * max_iterations}."
        )
    return estimates, not unmixed


def infer(
    network: Glauber,
    observed: Data,
    *,
    times: Times = None,
    method: str = "auto",
    n_chains: int = 4,
    tolerance: float = 0.01,
    max_iterations: int = MAX_ITERATIONS,
    seed: int | None = None,
    progress: bool = False,
) -> Posterior:
    """The magnetization at `times`: by default an even grid, with four points for each update of a spin."""
    flips = Flips.of(observed)
    trials = Glauber.of(network).as_seen(flips)
    dynamics = Dynamics.of(network)
    grids = grids_of(times, flips, dynamics.rate)
    layout = _layout(flips, grids)
    schedules = [schedule_of(trial).asking_at(grid) for trial, grid in zip(trials, grids, strict=True)]
    method = choose_method(method, schedules)
    floats_for_an_entry = 4 if method == "exact" else 16 * whole_number("n_chains", n_chains, 2)
    require_memory(8.0 * floats_for_an_entry * layout.n_rows * network.n_spins, "The posterior", "Pass fewer times.")
    unseen = np.concatenate([is_unseen(trial.at(grid)) for trial, grid in zip(trials, grids, strict=True)])

    def posterior_of(means: Sequence[np.ndarray]) -> Posterior:
        magnetization = layout.restore(np.concatenate(means))
        names = network.check_columns(flips)
        return GlauberPosterior(
            magnetization, layout.restore(unseen), method, names=names, row_times=np.concatenate(grids)
        )

    if method == "exact":

        def smooth(number: int) -> tuple[np.ndarray, float]:
            forward = Pass(dynamics, schedules[number])
            return forward.smoothed(len(grids[number])), forward.log_evidence

        answers = progress_bar(over_trials(smooth, schedules), "Trials", progress, total=len(trials))
        means, evidences = zip(*answers, strict=True)
        return replace(posterior_of(means), log_evidence=layout.per_trial(evidences + first_states(trials)))
    seed = resolve_seed(seed)
    estimates, has_mixed = sampled(dynamics, trials, grids, seed, n_chains, tolerance, max_iterations, progress)
    return replace(
        posterior_of([found.magnetization for found in estimates]),
        approximate=True,
        converged=has_mixed,
        iterations=max(found.n_sweeps for found in estimates),
        monte_carlo_error=layout.restore(np.concatenate([found.error for found in estimates])),
        r_hat=float(max(found.r_hat for found in estimates)),
        effective_sample_size=float(min(found.effective_sample_size for found in estimates)),
        seed=seed,
    )


def filter_spins(network: Glauber, observed: Data, *, times: Times = None) -> Spins:
    """The exact magnetization at each time, given the flips up to that time."""
    flips = Flips.of(observed)
    trials = Glauber.of(network).as_seen(flips)
    dynamics = Dynamics.of(network)
    grids = grids_of(times, flips, dynamics.rate)
    means = [
        Pass(dynamics, schedule_of(trial).asking_at(grid), len(grid)).checked().filtered
        for trial, grid in zip(trials, grids, strict=True)
    ]
    return _layout(flips, grids).restore(np.concatenate(means))


def error_rate(posterior: Posterior, spins: Data | SpinData) -> torch.Tensor:
    """The share of unseen entries that are predicted wrongly, against the flips of all spins or their states."""
    if not isinstance(posterior, GlauberPosterior):
        raise InputError(f"Expected the result of infer on flips first, but got {type(posterior).__name__}.")
    truth = spins
    if family_of(spins) == Flips.family:
        flips = Flips.of(spins)
        grids = grids_of(np.split(np.asarray(posterior.row_times), posterior.layout.starts[1:-1]), flips, 1.0)
        truth = [decode(trial.at(grid)) for trial, grid in zip(flips._trials, grids, strict=True)]
    return posteriors.error_rate(Posterior(**posterior._fields()), cast(SpinData, truth))
