"""The chance of each spin, one step ahead, from all seen entries so far."""

import numpy as np

from kinising_ppl.core.compiled.compiler import compiled
from kinising_ppl.core.compiled.vector import exp_in_place
from kinising_ppl.core.data.encoding import UNSEEN, is_seen, seen_part
from kinising_ppl.inference.parallel.exact.chain import as_chain
from kinising_ppl.inference.parallel.exact.schedule import TrialGroup, run
from kinising_ppl.models.problem import Problem

LARGEST_EXPONENT = 700.0


@compiled()
def _chances(
    spins: np.ndarray,
    steps: np.ndarray,
    edges: np.ndarray,
    filtered: np.ndarray,
    outgoing: np.ndarray,
    fields: np.ndarray,
) -> np.ndarray:
    """`(step, spin)`: the chance of the value that the next row shows, or of +1 where it shows none.

    `fields[t]` acts on row t + 1 and lacks the unseen spins, whose bits in a state run from the first column up.
    """
    n = spins.shape[1]
    chances = np.zeros((len(steps), n))
    odds = np.empty(n)
    for step, t in enumerate(steps):
        unseen = np.flatnonzero(spins[t] == UNSEEN)
        for state in range(edges[t + 1] - edges[t]):
            odds[:] = fields[t]
            for bit, j in enumerate(unseen):
                for i in range(n):
                    odds[i] += (2.0 * (state >> bit & 1) - 1) * outgoing[j, i]
            for i in range(n):
                odds[i] = min((2.0 if spins[t + 1, i] == -1 else -2.0) * odds[i], LARGEST_EXPONENT)
            exp_in_place(odds)
            for i in range(n):
                chances[step, i] += filtered[edges[t] + state] / (1 + odds[i])
    return chances


def log_predictions(problem: Problem, chances_of_up: np.ndarray | None = None) -> np.ndarray:
    """For each spin of one network, the sum over its seen entries of log P(entry | all earlier rows).

    `chances_of_up`, a `(row, spin)` array, receives P(+1 | all earlier rows) on every row but the first of a trial.
    """
    chain = as_chain(problem)
    outgoing = np.ascontiguousarray(chain.couplings[0].T)
    has_next = problem.trials.has_next

    def work(group: TrialGroup) -> np.ndarray:
        totals = np.zeros(problem.network.n_spins)
        for rows, window in group.filtered_windows():
            spins = chain.spins[rows]
            steps = np.flatnonzero(has_next[rows][:-1])
            fields = seen_part(spins[:-1]) @ outgoing + chain.drive[chain.drive_row[rows][1:]]
            chances = _chances(spins, steps, window.chain.edges, window.filtered(), outgoing, fields)
            shown = spins[steps + 1]
            totals += np.log(chances).sum(0, where=is_seen(shown))
            if chances_of_up is not None:
                chances_of_up[rows][steps + 1] = np.where(shown == -1, 1 - chances, chances)
        return totals

    return np.sum(list(run(chain, problem.trials.starts, work)), axis=0)


def law_of_the_last_row(problem: Problem) -> np.ndarray:
    """That of its unseen spins in one trial, given all seen entries. A state's bits run from the first column up."""

    def work(group: TrialGroup) -> np.ndarray:
        law = np.ones(1)
        for _, window in group.filtered_windows():
            law = window.filtered()[window.chain.edges[-2] : window.chain.edges[-1]].copy()
        return law

    (law,) = run(as_chain(problem), problem.trials.starts, work)
    return law
