"""`method="enum"`: the Pyro program, summed by Pyro's `TraceEnum_ELBO`."""

from functools import partial

import numpy as np

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.tracing import refuse_transforms
from kinising_ppl.inference.marginals import marginals_of
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.problem import Problem
from kinising_ppl.models.program import kinetic_ising


def bytes_needed(n_rows: int, n_spins: int, n_unseen: int) -> float:
    """The backward pass keeps a few tables of 4^H pairs of states for each row, and the fields of each state."""
    n_states = 2.0 ** min(n_unseen, 200)
    return 8.0 * n_rows * (4 * n_states**2 + 8 * n_states * n_spins)


def infer(problem: Problem, *, progress: bool = False) -> Posterior:
    """Enumerate one trial at a time, since Pyro reports only the sum of a plate's evidence."""
    refuse_transforms("infer", problem.couplings, problem.drive)
    trials = problem.trials
    most = int((trials.values == 0).sum(1).max())
    require_memory(
        bytes_needed(int(trials.lengths.max()), problem.network.n_spins, most),
        f"Enumerating {most} unseen spins in a row",
        "Use method='auto'.",
    )
    magnetization = trials.values.astype(np.float64)
    evidence = np.empty(trials.n_trials)
    for trial in progress_bar(range(trials.n_trials), "Trials", progress):
        part = trials.take(np.array([trial]))
        network = problem.single(problem.network_of_trial[trial])
        program = partial(kinetic_ising, network, part.spins()[0], inputs=part.inputs, joint=True)
        marginals = marginals_of(program, plate_nesting=0, validate=False)
        for t, unseen in enumerate(part.values == 0):
            if unseen.any():
                magnetization[trials.starts[trial] + t, unseen] = marginals.mean[f"hidden_{t}"].clamp(-1, 1).numpy()
        evidence[trial] = marginals.log_evidence
    return posterior_of(problem, magnetization, "enum", evidence)
