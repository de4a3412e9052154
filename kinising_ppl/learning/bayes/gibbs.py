"""Data augmentation (Tanner and Wong, 1987): a path of the unseen spins given the network, then the reverse.

Given a path, the network's likelihood is that of logistic regressions. One step of NUTS moves all parameters at once,
so any prior serves, and the strong fields of spike trains do not slow it as they slow Polya-Gamma variables.
"""

from collections.abc import Callable

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.seeds import stream
from kinising_ppl.learning.bayes.model import Model, matrix_of, replay
from kinising_ppl.learning.bayes.samplers import LEAST_CURVATURE, Chain, NutsSettings, run_nuts
from kinising_ppl.learning.bayes.whitening import Whitened
from kinising_ppl.learning.laws import Sites
from kinising_ppl.learning.objectives.complete import CompleteData
from kinising_ppl.learning.task import Task
from kinising_ppl.learning.uncertainty.information import CompleteInformation

_MOST_FOR_A_DENSE_MATRIX = 5000  # coordinates


def _parameters_at(task: Task, sites: Sites) -> Parameters:
    return Parameters(matrix_of(task, replay(task, sites)[0]).numpy())


def _whiten(potential: Whitened, task: Task, start: Parameters, spins: np.ndarray) -> None:
    """By each target's curvature if the couplings are sites themselves, and otherwise by the whole."""
    positions = potential.positions_of_blocks(start.matrix.shape)
    is_a_site = positions[0] >= 0
    if not is_a_site[0]:
        if len(potential.origin) > _MOST_FOR_A_DENSE_MATRIX:
            raise InputError(
                f"This prior builds the couplings from {len(potential.origin):,} other numbers, which is too many to "
                "sample. Use one that draws a site 'couplings' itself, such as prior='laplace'."
            )
        potential.whiten_all(LEAST_CURVATURE)
        return
    information = CompleteInformation(task, start, spins)
    curvatures = [
        (information.of_target(target) * np.outer(free, free) + np.diag(precision))[np.ix_(is_a_site, is_a_site)]
        for target, (free, precision) in enumerate(zip(task.free.matrix, task.precision.matrix, strict=True))
    ]
    potential.whiten_by_target(positions[:, is_a_site], np.array(curvatures), LEAST_CURVATURE)


def gibbs_chain(
    task: Task, start: tuple[Sites, np.ndarray], settings: NutsSettings, chain: int, count_iteration: Callable[[], None]
) -> Chain:
    """One chain, from some sites and a path that is likely under them."""
    sites, spins = start
    generator = stream(settings.seed, "paths", chain)
    complete = CompleteData(task, spins)
    with pyro_scope(settings.seed, "gibbs", chain):
        parameters = _parameters_at(task, sites)
        complete.redraw(parameters, generator)
        potential = Whitened(Model(task, complete), sites)
        _whiten(potential, task, parameters, complete.spins)
        return run_nuts(
            potential, settings, count_iteration, lambda drawn: complete.redraw(_parameters_at(task, drawn), generator)
        )
