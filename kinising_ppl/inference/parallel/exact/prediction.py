"""How well each spin is predicted, one step ahead, from all seen entries so far."""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.core.data.encoding import UNSEEN, seen_part
from kinising_ppl.inference.parallel.exact.chain import as_chain
from kinising_ppl.inference.parallel.exact.schedule import TrialGroup, run
from kinising_ppl.models.problem import Problem

_LARGEST_EXPONENT = 700.0


@compiled()
def _sum_logs(
    spins: np.ndarray,
    has_next: np.ndarray,
    edges: np.ndarray,
    filtered: np.ndarray,
    outgoing: np.ndarray,
    fields: np.ndarray,
) -> np.ndarray:
    """`fields[t]` acts on row t + 1 and lacks the unseen spins, whose bits in a state run from the first column up."""
    n = spins.shape[1]
    totals = np.zeros(n)
    odds = np.empty(n)
    for t in np.flatnonzero(has_next[:-1]):
        unseen = np.flatnonzero(spins[t] == UNSEEN)
        chance = np.zeros(n)
        for state in range(edges[t + 1] - edges[t]):
            odds[:] = fields[t]
            for bit, j in enumerate(unseen):
                for i in range(n):
                    odds[i] += (2.0 * (state >> bit & 1) - 1) * outgoing[j, i]
            for i in range(n):
                odds[i] = min(-2.0 * spins[t + 1, i] * odds[i], _LARGEST_EXPONENT)
            exp_in_place(odds)
            for i in range(n):
                chance[i] += filtered[edges[t] + state] / (1 + odds[i])
        for i in range(n):
            if spins[t + 1, i] != UNSEEN:
                totals[i] += np.log(chance[i])
    return totals


def log_predictions(problem: Problem) -> np.ndarray:
    """For each spin of one network, the sum over its seen entries of log P(entry | all earlier rows)."""
    chain = as_chain(problem)
    outgoing = np.ascontiguousarray(chain.couplings[0].T)
    has_next = problem.trials.has_next

    def work(group: TrialGroup) -> np.ndarray:
        totals = np.zeros(problem.network.n_spins)
        for rows, window in group.filtered_windows():
            spins = chain.spins[rows]
            fields = seen_part(spins[:-1]) @ outgoing + chain.drive[chain.drive_row[rows][1:]]
            totals += _sum_logs(spins, has_next[rows], window.chain.edges, window.filtered(), outgoing, fields)
        return totals

    return np.sum(list(run(chain, problem.trials.starts, work)), axis=0)
