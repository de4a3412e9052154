"""The stages of a fit: choose the prior, climb from each start, and adapt to sparsity.

Which of them run depends on the model alone. A callback can only watch them, or end them all.
`learn` warns of nothing and computes no posterior, so a study can call it many times.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from tqdm.auto import tqdm

from kinising_ppl.core.checks import real_number, whole_number
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.executors import as_they_finish, check_executor
from kinising_ppl.core.families import data_family
from kinising_ppl.core.seeds import child_seed, stream
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.climbing.prior_search import PriorSearch
from kinising_ppl.learning.likelihoods.abilities import (
    Estimator,
    ShortCuts,
    Starts,
    estimator_of,
    part_of,
)
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.optimisers.monitor import Monitor
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.models.network import Network

Callback = Callable[[int, Network, float], object]
_MOST_REFITS = 2  # in each stage that changes the prior
_SWEEPS_AVERAGED = 20  # to rank restarts, since one sweep's objective is noisy
# The fit without hidden spins only has to take out of the errors what the seen spins explain.
_ROUGH_TOLERANCE = 1e-4
_ROUGH_ITERATIONS = 16
_TOLERANCE_OF_A_PART = 1e-5  # nats a step: the optimum of a part is further than this from that of the whole anyway


class HasNetwork(Protocol):
    """A fit or an alignment."""

    @property
    def network(self) -> Network: ...


Initial = Network | HasNetwork


def network_of(initial: Initial, family: str) -> Network:
    """The network to start from."""
    network = getattr(initial, "network", initial)
    if not isinstance(network, Network) or data_family(network.family) != family or network.batch_shape:
        raise InputError(f"initial must be one network or a fit, of the data's family, but got {initial!r:.80}.")
    return network


def default_n_hidden(data: Trials | TimedData, initial: Network | None = None) -> int:
    """The columns that are never seen, and the spins that a starting network has beyond the data's."""
    is_seen = data.ever_seen
    return max(len(is_seen), 0 if initial is None else initial.n_spins) - int(is_seen.sum())


@dataclass(frozen=True)
class Settings:
    """How to optimise. These are the arguments of `fit` of the same names."""

    initial: Network | None = None
    n_restarts: int = 1
    tolerance: float | None = None
    max_iterations: int | None = None
    callback: Callback | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        check_executor(self.executor)
        if self.executor is not None and self.callback is not None:
            raise InputError("A callback cannot watch fits that an executor runs. Give one of the two.")
        whole_number("n_restarts", self.n_restarts, 1)
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", real_number("tolerance", self.tolerance, 0))
        if self.max_iterations is not None:
            object.__setattr__(self, "max_iterations", whole_number("max_iterations", self.max_iterations, 1))


class Run(NamedTuple):
    """One restart."""

    monitor: Monitor
    estimator: Estimator | None

    @property
    def level(self) -> float:
        """The penalised objective at which it ended."""
        last = self.monitor.history[-1 if self.estimator is None else -_SWEEPS_AVERAGED :]
        return float(np.mean(last)) if last else -np.inf


class Outcome(NamedTuple):
    """The best run, and the level of every restart. If the callback or Ctrl-C `stopped` it, the last is unfinished."""

    best: Run
    levels: np.ndarray
    chosen: Penalty | None  # by the data
    stopped: bool
    n_iterations: int
    other_points: list[np.ndarray]  # where the restarts but the best ended

    @property
    def point(self) -> np.ndarray:
        return self.best.monitor.point

    @property
    def converged(self) -> bool:
        return self.best.monitor.converged and not self.stopped


class _Stopped(Exception):
    """The callback asked to stop."""


def _watcher(likelihood: Likelihood, callback: Callback | None, bar: tqdm | None) -> Callable[[Monitor], None]:
    def watch(monitor: Monitor) -> None:
        monitor.show_on(bar)
        if callback is None:
            return
        answer = callback(len(monitor.history), likelihood.network(monitor.point), monitor.history[-1])
        # True of Python, NumPy or torch stops it. A callback that just logs may return anything else, such as a count.
        if isinstance(answer, np.generic | np.ndarray | torch.Tensor) and answer.reshape(-1).shape == (1,):
            answer = answer.item()
        if answer is True:
            raise _Stopped

    return watch


def _without_hidden(likelihood: Likelihood, prior: FixedPrior, seed: int) -> np.ndarray:
    """A rough fit of the seen spins alone, if the family offers one. Otherwise it is the guess."""
    point = likelihood.guess()
    design = likelihood.design
    if len(design.data.hidden) and isinstance(likelihood, ShortCuts) and (alone := likelihood.seen_alone()) is not None:
        monitor = Monitor(design.among_the_seen(point))
        LogPosterior(alone, prior.on(alone.design), seed).climb(monitor, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)
        design.set_among_the_seen(point, alone.design, monitor.point)
    return point


def _climb(
    log_posterior: LogPosterior,
    settings: Settings,
    part: tuple[Likelihood, float] | None,
    start: np.ndarray,
    path: np.ndarray | None,
    number: int,
    watch: Callable[[Monitor], None] | None,
    runs: list[Run],
) -> Run:
    """One run, which may first warm up on a part. It joins `runs` before it climbs, so that Ctrl-C does not lose it."""
    if part is not None:  # its penalty weighs as much on each step as the whole's does
        rough = LogPosterior(part[0], log_posterior.prior.on(part[0].design, part[1]), log_posterior.seed)
        start = rough.climb(Monitor(start), _TOLERANCE_OF_A_PART)
    estimator = estimator_of(log_posterior.likelihood, start, child_seed(log_posterior.seed, "E-step", number), path)
    runs.append(Run(Monitor(start, watch), estimator))
    log_posterior.climb(runs[-1].monitor, settings.tolerance, settings.max_iterations, estimator)
    return runs[-1]


class _Stages:
    """One fit. `runs` are the restarts, and `refits` follow the best one under better priors."""

    def __init__(self, likelihood: Likelihood, settings: Settings, seed: int, bar: tqdm | None) -> None:
        self.likelihood = likelihood
        self.settings = settings
        self.seed = seed
        self.bar = bar
        self.watch = _watcher(likelihood, settings.callback, bar)
        self.given = None  # the point of the user's network
        self.new = likelihood.design.data.hidden  # the hidden spins that need a start
        if settings.initial is not None and isinstance(likelihood, Starts):
            self.given, self.new = likelihood.warm_start(settings.initial)
        self.runs: list[Run] = []
        self.refits: list[Run] = []

    @property
    def best(self) -> Run:
        return self.refits[-1] if self.refits else max(self.runs, key=lambda run: run.level)

    def _say(self, stage: str) -> None:
        if self.bar is not None:
            self.bar.set_description_str(stage, refresh=False)

    def _start(self, among_the_seen: np.ndarray, restart: int = 0) -> np.ndarray:
        """With new hidden spins. An exact fit's first start is the one on which the evidence would choose its prior."""
        point = among_the_seen if self.given is None else self.given
        is_first = restart == 0 and self.likelihood.e_step == "exact"
        generator = stream(self.seed, "penalty") if is_first else stream(self.seed, "fit", restart)
        return self.likelihood.with_hidden(point, self.new, generator) if isinstance(self.likelihood, Starts) else point

    def choose_prior(self, search: PriorSearch) -> None:
        self._say("Choosing the prior")
        search.run(self._start)

    def restart(self, prior: FixedPrior, searched: np.ndarray | None) -> None:
        """Climb from each start. The first is where the search for the prior ended, if there was one."""
        likelihood, settings = self.likelihood, self.settings
        is_fresh = likelihood.e_step == "exact" and self.given is None
        rough, share = part_of(likelihood) if is_fresh and len(self.new) else (likelihood, 1.0)
        part = None if rough is likelihood else (rough, share)
        n_runs = settings.n_restarts if len(self.new) else 1  # the others are not random
        starts = [searched] if is_fresh and searched is not None else []
        if len(starts) < n_runs:
            among_the_seen = _without_hidden(rough, prior, self.seed) if self.given is None else self.given
            starts += [self._start(among_the_seen, restart) for restart in range(len(starts), n_runs)]
        log_posterior = LogPosterior(likelihood, prior, self.seed, executor=settings.executor if n_runs == 1 else None)
        climb = partial(_climb, log_posterior, replace(settings, executor=None), part)
        if settings.executor is None or n_runs == 1:
            for restart, start in enumerate(starts):
                self._say("Fitting" if n_runs == 1 else f"Restart {restart + 1} of {n_runs}")
                climb(start, None, restart, self.watch, self.runs)
        else:
            self._say("Restarts")
            jobs = [partial(climb, start, None, restart, None, []) for restart, start in enumerate(starts)]
            finished = dict(as_they_finish(jobs, settings.executor))
            self.runs = [finished[restart] for restart in range(n_runs)]

    def refit(self, search: PriorSearch, choose: Callable[[np.ndarray, np.ndarray | None], bool], stage: str) -> None:
        """Refit for as long as `choose`, given the point and a likely path, finds a prior that moves the fit."""
        for _ in range(_MOST_REFITS):
            monitor, estimator = self.best
            path = None if estimator is None else estimator.path
            # Without an exact gradient, the slope is known only at an optimum.
            if not ((estimator is None or monitor.converged) and choose(monitor.point, path)):
                return
            self._say(stage)
            log_posterior = LogPosterior(self.likelihood, search.choice.prior(self.likelihood.design), self.seed)
            number = len(self.runs) + len(self.refits)
            _climb(log_posterior, self.settings, None, monitor.point, path, number, self.watch, self.refits)


def learn(
    likelihood: Likelihood,
    penalty: Penalty | FixedPrior | None,
    settings: Settings,
    seed: int,
    *,
    bar: tqdm | None = None,
    survive_interrupt: bool = False,
) -> Outcome:
    """Maximise the penalised log evidence. Without a penalty, the evidence chooses one.

    Ctrl-C passes through, so that it ends a study of many fits. With `survive_interrupt`, it only ends this one.
    """
    design = likelihood.design
    stages = _Stages(likelihood, settings, seed, bar)
    search = None
    stopped = False
    try:
        if penalty is None:
            search = PriorSearch(likelihood, seed, _watcher(likelihood, None, bar), settings.executor)
            stages.choose_prior(search)
            stages.restart(search.choice.prior(design), search.point)
            if likelihood.e_step != "exact" and len(design.data.hidden):
                stages.refit(search, search.relax, "Choosing the prior again")
            if not likelihood.is_regression:  # whose search has done so
                stages.refit(search, search.adapt_to_sparsity, "Adapting to sparsity")
        else:
            stages.restart(penalty if isinstance(penalty, FixedPrior) else FixedPrior.of(design, penalty), None)
    except _Stopped:
        stopped = True
    except KeyboardInterrupt:
        if not (survive_interrupt and (stages.runs or search)):
            raise
        if search is not None and not stages.runs:
            stages.runs.append(Run(Monitor(search.point), estimator_of(likelihood, search.point, seed, None)))
        stopped = True
    levels = np.array([run.level for run in stages.runs])
    if stages.refits:
        levels = levels - levels.max() + stages.best.level
    counts = [len(run.monitor.history) for run in stages.runs + stages.refits]
    n_iterations = counts[-1]  # as a callback and max_iterations count them
    if not n_iterations or (stopped and settings.callback is None):  # as the bar does
        n_iterations = sum(counts) + (0 if search is None else search.n_iterations)
    chosen = None if search is None else search.choice.penalty(design)
    others = sorted(stages.runs, key=lambda run: -run.level)[1:]
    return Outcome(stages.best, levels, chosen, stopped, n_iterations, [run.monitor.point for run in others])
