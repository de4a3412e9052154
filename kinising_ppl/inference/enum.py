"""`method="enum"`: the Pyro program, summed by Pyro."""

import numpy as np

from kinising_ppl.core.checks import require_memory
from kinising_ppl.inference.marginals import enumerate_marginals
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.problem import Problem
from kinising_ppl.models.program import kinetic_ising


def infer(problem: Problem) -> Posterior:
    """Enumerate one trial at a time, since Pyro reports only the sum of a plate's evidence."""
    trials = problem.trials
    most = int((trials.values == 0).sum(1).max())
    n_bytes = (
        8.0 * trials.lengths.max() * (4 * 4.0 ** min(most, 200) + 8 * 2.0 ** min(most, 200) * problem.network.n_spins)
    )
    require_memory(n_bytes, f"Enumerating {most} unseen spins in a row", "Use method='exact', 'cavity' or 'gibbs'.")
    magnetization, evidence = trials.values.astype(np.float64), np.empty(trials.n_trials)
    for trial in range(trials.n_trials):
        part = trials.take(np.array([trial]))
        network = problem.single(problem.network_of_trial[trial])
        marginals = enumerate_marginals(kinetic_ising, network, part.spins()[0], inputs=part.inputs)
        for t, i in np.argwhere(part.values == 0):
            magnetization[trials.starts[trial] + t, i] = marginals.mean[f"hidden_{t}_{i}"].clamp(-1, 1)
        evidence[trial] = marginals.log_evidence
    return posterior_of(problem, magnetization, "enum", evidence)
