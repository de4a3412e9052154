"""Data augmentation (Tanner and Wong, 1987): a path of the unseen spins given the network, then the reverse.

Given a path, the network's likelihood is that of logistic regressions. One step of NUTS moves all parameters at once,
so any prior serves, and the strong fields of spike trains do not slow it as they slow Polya-Gamma variables.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.seeds import stream
from kinising_ppl.learning.bayes.model import Model
from kinising_ppl.learning.bayes.potential import Whitened
from kinising_ppl.learning.bayes.samplers import LEAST_CURVATURE, Chain, NutsSettings, run_nuts
from kinising_ppl.learning.bayes.starts import Start
from kinising_ppl.learning.likelihoods.abilities import (
    LatentPaths,
)
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.priors.distributions import Sites

_MOST_FOR_A_DENSE_MATRIX = 5000  # coordinates


def _whiten(potential: Whitened, model: Model, information: Information) -> None:
    """By each target's curvature if the couplings are sites themselves, and otherwise by the whole."""
    design = information.design
    positions = potential.positions_of_blocks(design.shape)
    is_a_site = positions[0] >= 0
    if not is_a_site[0]:
        if len(potential.origin) > _MOST_FOR_A_DENSE_MATRIX:
            raise InputError(
                f"This prior builds the couplings from {len(potential.origin):,} other numbers, which is too many to "
                "sample. Use one that draws a site 'couplings' itself, such as prior='laplace'."
            )
        potential.whiten_all(LEAST_CURVATURE)
        return
    prior = model.prior.gaussian(design)
    curvatures = [
        (information.block(target) * np.outer(free, free) + np.diag(prior.precision[target]))[
            np.ix_(is_a_site, is_a_site)
        ]
        for target, free in enumerate(design.free)
    ]
    potential.whiten_by_target(positions[:, is_a_site], np.array(curvatures), LEAST_CURVATURE)


def gibbs_chain(
    model: Model, start: Start, settings: NutsSettings, chain: int, count_iteration: Callable[[], None]
) -> Chain:
    """One chain, in which each draw of the network is followed by one of the path."""
    generator = stream(settings.seed, "paths", chain)
    assert isinstance(model.likelihood, LatentPaths)
    imputer = model.likelihood.imputer(*start)

    def redraw(sites: Sites) -> np.ndarray:
        point = model.point_of(model.replay(sites)[0]).numpy()
        imputer.redraw(point, generator)
        return point

    sites = model.sites_at(start.point)
    with pyro_scope(settings.seed, "gibbs", chain):
        point = redraw(sites)
        potential = Whitened(replace(model, imputer=imputer), sites)
        _whiten(potential, model, imputer.information(point))
        return run_nuts(potential, settings, count_iteration, redraw)
