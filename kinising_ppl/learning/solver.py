"""The quiet core of `fit`. It warns of nothing and computes no posterior, so a study can call it many times."""

from dataclasses import dataclass

import numpy as np
from tqdm.auto import tqdm

from kinising_ppl.core.checks import one_of, positive_number, whole_number
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.seeds import child_seed, stream
from kinising_ppl.inference.engines import exact_is_cheap
from kinising_ppl.learning import starts, thinning
from kinising_ppl.learning.empirical_bayes import PenaltySearch
from kinising_ppl.learning.objectives.bethe import BetheEvidence
from kinising_ppl.learning.objectives.exact import ExactEvidence
from kinising_ppl.learning.objectives.protocols import NoisyObjective, Objective, SmoothObjective
from kinising_ppl.learning.objectives.sampled import SampledJoint
from kinising_ppl.learning.optimisers import adam, lbfgs, proximal
from kinising_ppl.learning.optimisers.monitor import Callback, Monitor, Stopped
from kinising_ppl.learning.priors import Penalty
from kinising_ppl.learning.task import Task

OBJECTIVES: dict[str, type[Objective]] = {"exact": ExactEvidence, "gibbs": SampledJoint, "cavity": BetheEvidence}
_SWEEPS_AVERAGED = 20  # to rank restarts, since one sweep's objective is noisy


@dataclass(frozen=True)
class Settings:
    """How to optimise. These are the arguments of `fit` of the same names."""

    e_step: str = "auto"
    initial: starts.Initial | None = None
    n_restarts: int = 1
    tolerance: float | None = None
    max_iterations: int | None = None
    callback: Callback | None = None

    def __post_init__(self) -> None:
        one_of("e_step", self.e_step, ("auto", *OBJECTIVES))
        whole_number("n_restarts", self.n_restarts, 1)
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", positive_number("tolerance", self.tolerance))
        if self.max_iterations is not None:
            object.__setattr__(self, "max_iterations", whole_number("max_iterations", self.max_iterations, 1))


@dataclass(frozen=True)
class Run:
    """One restart."""

    monitor: Monitor
    objective: Objective

    @property
    def level(self) -> float:
        """The penalised objective at which it ended."""
        last = self.monitor.history[-1 if isinstance(self.objective, SmoothObjective) else -_SWEEPS_AVERAGED :]
        return float(np.mean(last)) if last else -np.inf


@dataclass(frozen=True)
class Outcome:
    """All restarts. If the callback or Ctrl-C `stopped` them, the last is unfinished."""

    runs: list[Run]
    e_step: str
    stopped: bool

    @property
    def best(self) -> Run:
        return max(self.runs, key=lambda run: run.level)

    @property
    def parameters(self) -> Parameters:
        return self.best.monitor.parameters

    @property
    def penalty(self) -> Penalty:
        """The one that was given, or that the data chose."""
        penalty = self.best.monitor.task.spelled
        assert penalty is not None
        return penalty

    @property
    def converged(self) -> bool:
        return self.best.monitor.converged and not self.stopped


def choose_e_step(task: Task, asked: str, *, with_posterior: bool = False) -> str:
    """The E-step to use, once it is known to be within reach.

    Beyond the exact range, `"auto"` takes Gibbs: whether the cavity method can be trusted shows only after the fit.
    """
    e_step = asked
    if task.trials.is_complete:
        e_step = "exact"
    elif asked == "auto":
        e_step = "exact" if exact_is_cheap(task.blank, in_a_fit=True) else "gibbs"
    OBJECTIVES[e_step].check(task, with_posterior=with_posterior)
    if e_step == "exact":
        lbfgs.check_room(task)
    return e_step


def _choose_penalty(search: PenaltySearch, settings: Settings, e_step: str, seed: int) -> None:
    search.among_the_seen(stream(seed, "gaps"))
    task = search.task
    if e_step == "exact" and not task.trials.is_complete:
        base, new = search.parameters, task.hidden
        if settings.initial is not None:
            base, new = starts.warm_start(task, settings.initial)
        search.with_the_unseen(starts.with_hidden(task, base, new, stream(seed, "penalty")))


def penalty_from_data(task: Task, settings: Settings, seed: int) -> Penalty:
    """The penalty that `learn` would choose, without the fit that follows."""
    search = PenaltySearch(task)
    _choose_penalty(search, settings, choose_e_step(task, settings.e_step), seed)
    assert search.task.spelled is not None
    return search.task.spelled


def learn(
    task: Task, settings: Settings, seed: int, *, bar: tqdm | None = None, survive_interrupt: bool = False
) -> Outcome:
    """Maximise the penalised log evidence.

    Ctrl-C passes through, so that it ends a study of many fits. With `survive_interrupt`, it only ends this one.
    """
    e_step = choose_e_step(task, settings.e_step)
    given = None if settings.initial is None else starts.warm_start(task, settings.initial)
    from_the_search = None
    if task.chooses_penalty:
        search = PenaltySearch(task)
        try:
            _choose_penalty(search, settings, e_step, seed)
        except KeyboardInterrupt:
            if not survive_interrupt:
                raise
            objective = OBJECTIVES[e_step](search.task, search.parameters, seed)
            return Outcome([Run(Monitor(search.task, search.parameters), objective)], e_step, stopped=True)
        task = search.task
        from_the_search = search.parameters
        # With nothing unseen, every start leads to one optimum. But whoever watches or counts iterations sees them all.
        if task.trials.is_complete and given is None and settings.callback is None and settings.max_iterations is None:
            given = (search.parameters, task.hidden)
    is_fresh = e_step == "exact" and given is None and len(task.hidden) > 0 and not task.has_group_penalty
    part = thinning.part_of(task) if is_fresh and settings.max_iterations is None else None
    base, new = given or (starts.without_hidden(part or task), task.hidden)
    runs = []
    try:
        for restart in range(settings.n_restarts if len(new) else 1):  # only new hidden spins start at random
            start = starts.with_hidden(task, base, new, stream(seed, "fit", restart))
            if part is not None:
                start = thinning.warmed_up(part, task, start if restart else from_the_search or start)
            objective = OBJECTIVES[e_step](task, start, child_seed(seed, "E-step", restart))
            monitor = Monitor(task, start, settings.callback, bar)
            runs.append(Run(monitor, objective))
            if isinstance(objective, SmoothObjective):
                optimiser = proximal if task.has_group_penalty else lbfgs
                optimiser.maximise(monitor, objective, settings.tolerance, settings.max_iterations)
            else:
                assert isinstance(objective, NoisyObjective)
                adam.maximise(monitor, objective, settings.tolerance, settings.max_iterations)
    except Stopped:
        return Outcome(runs, e_step, stopped=True)
    except KeyboardInterrupt:
        if not (runs and survive_interrupt):
            raise
        return Outcome(runs, e_step, stopped=True)
    return Outcome(runs, e_step, stopped=False)
