"""`method="enum"`: the Pyro program, summed by Pyro's `TraceEnum_ELBO`."""

from dataclasses import replace
from functools import partial

import numpy as np

from kinising_ppl.core.checks import memory_refusal
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.tracing import refuse_transforms
from kinising_ppl.inference.engines import Engine, engine_named
from kinising_ppl.inference.marginals import marginals_of
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.parallel.program import kinetic_ising
from kinising_ppl.models.problem import Problem


def _refusal(problem: Problem) -> str | None:
    """The backward pass keeps a few tables of 4^H pairs of states for each row, and the fields of each state."""
    most = int(problem.trials.unseen.sum(1).max())
    n_states = 2.0 ** min(most, 200)
    n_bytes = 8.0 * problem.trials.lengths.max() * (4 * n_states**2 + 8 * n_states * problem.network.n_spins)
    return memory_refusal(n_bytes, f"Enumerating {most} unseen spins in a row", "Use method='auto'.")


def _operations(problem: Problem) -> float:
    """Pyro's handlers take about two milliseconds a row, and its tables some hundred times the exact engine's time."""
    return 1e8 * problem.trials.n_rows + 100 * engine_named("exact").operations(problem)


def infer(problem: Problem, *, progress: bool = False) -> Posterior:
    """Enumerate one trial at a time, since Pyro reports only the sum of a plate's evidence."""
    refuse_transforms("infer", problem.couplings, problem.drive)
    trials = problem.trials
    ENGINE.require(problem)
    magnetization = trials.values.astype(np.float64)
    evidence = np.empty(trials.n_trials)
    for trial in progress_bar(range(trials.n_trials), "Trials", progress):
        part = trials.take(np.array([trial]))
        network = problem.single(problem.network_of_trial[trial])
        program = partial(kinetic_ising, network, replace(part, shape=()), joint=True)
        marginals = marginals_of(program, plate_nesting=0, validate=False)
        for t, unseen in enumerate(part.unseen):
            if unseen.any():
                magnetization[trials.starts[trial] + t, unseen] = marginals.mean[f"hidden_{t}"].clamp(-1, 1).numpy()
        evidence[trial] = marginals.log_evidence
    return posterior_of(problem, magnetization, "enum", evidence)


ENGINE = Engine(infer, is_exact=True, operations=_operations, refusal=_refusal)
