"""The order and signs of hidden spins under which two networks are most alike."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from kinising_ppl.core.parameters import Parameters


def best_match(parameters: Parameters, reference: Parameters, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order and signs that bring the parameters nearest to the reference.

    What joins hidden to seen spins gives an assignment problem (Kuhn, 1955). The couplings among hidden spins then
    enter with one side held at the last match, for as long as that lowers the distance.
    """
    n = parameters.n_spins
    seen = np.setdiff1d(np.arange(n), hidden)

    def ties_to_the_outside(of: Parameters) -> np.ndarray:
        """For each hidden spin: its couplings to and from the seen ones, its bias and its input weights."""
        outgoing = of.couplings[np.ix_(seen, hidden)].T
        return np.column_stack(
            [outgoing, of.couplings[np.ix_(hidden, seen)], of.biases[hidden], of.input_weights[hidden]]
        )

    outside = ties_to_the_outside(reference) @ ties_to_the_outside(parameters).T
    among_hidden = parameters.couplings[np.ix_(hidden, hidden)]
    target = reference.couplings[np.ix_(hidden, hidden)]
    self_couplings = np.outer(target.diagonal(), among_hidden.diagonal())  # a flip leaves these alone
    target = target - np.diag(target.diagonal())
    similarity = outside
    best = (np.arange(n), np.ones(n))
    lowest = np.inf
    while True:
        rows, match = linear_sum_assignment(np.abs(similarity) + self_couplings, maximize=True)
        flips = np.where(similarity[rows, match] < 0, -1.0, 1.0)
        order = np.arange(n)
        order[hidden] = hidden[match]
        signs = np.ones(n)
        signs[hidden] = flips
        distance = np.square(parameters.relabelled(order, signs).matrix - reference.matrix).sum()
        if distance >= lowest:
            return best
        best = (order, signs)
        lowest = distance
        similarity = outside + (
            target @ (among_hidden[:, match] * flips).T + target.T @ (among_hidden[match] * flips[:, None])
        )
