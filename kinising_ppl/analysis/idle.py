"""Hidden spins that have found nothing."""

import numpy as np

from kinising_ppl.learning.likelihoods.likelihood import Likelihood

_MARGIN = 4.0  # times the spread of the gain by chance


def idle_spins(likelihood: Likelihood, point: np.ndarray, seed: int) -> list[int]:
    """Those whose mean would serve the other spins as well, but for what a spin gains by chance.

    One that is fitted to noise takes its strongest direction, and gains about a nat for each of its couplings.
    It costs an E-step for each hidden spin, so beyond the exact range it is not tried.
    """
    design = likelihood.design
    n = design.n_spins
    if likelihood.e_step != "exact" or not len(design.data.hidden):
        return []
    level = likelihood.value_and_gradient(point)[0]
    means = likelihood.information(point, "steps", seed).moments[1]

    def is_idle(spin: int) -> bool:
        without = point.copy()
        matrix = design.matrix(without)
        others = np.arange(n) != spin
        outgoing = np.ix_(others, design.sources == spin)
        matrix[others, n] += (matrix * means)[outgoing].sum(1)
        matrix[outgoing] = 0
        n_couplings = design.free[outgoing].sum() + design.allowed[spin].sum()
        return bool(level - likelihood.value_and_gradient(without)[0] < n_couplings + _MARGIN * np.sqrt(n_couplings))

    return list(filter(is_idle, design.data.hidden.tolist()))
