"""Where the samplers start: at fits under the Gaussian that resembles their prior."""

from typing import NamedTuple

import numpy as np

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.seeds import child_seed
from kinising_ppl.learning.bayes.model import Model
from kinising_ppl.learning.bayes.own_prior import OwnPrior
from kinising_ppl.learning.stages import Settings, learn

_RESTARTS = 3  # of an exact fit; one beyond the exact range is costly, and has one
_NEGLIGIBLE_MODE = 10.0  # nats below the best optimum: a weight of 1 in 20,000
_NOISE_OF_A_SAMPLED_LEVEL = 0.05  # nats a step


class Start(NamedTuple):
    """A point and, beyond the exact range, a path `(row, N)` that is likely under it."""

    point: np.ndarray
    path: np.ndarray | None


def _with_the_likeliest_signs(model: Model, start: Start) -> Start:
    """A hidden spin's sign leaves the evidence alone. A user's prior may tell the two apart, as Dale's law does."""
    design = model.likelihood.design

    def misfit(point: np.ndarray) -> float:
        nearest = model.point_of(model.replay(model.sites_at(point))[0])
        return float(np.square(nearest.numpy() - point).sum())

    least = misfit(start.point) if len(design.data.hidden) else 0.0
    for spin in design.data.hidden:
        signs = np.where(np.arange(design.n_spins) == spin, -1, 1)
        matrix = Parameters(design.matrix(start.point)).relabelled(np.arange(design.n_spins), signs).matrix
        point = design.point(matrix, design.logs(start.point))
        if (distance := misfit(point)) < least:
            start = Start(point, None if start.path is None else start.path * signs)
            least = distance
    return start


def starts(model: Model, n_chains: int, seed: int) -> list[Start]:
    """Each chain gets a fit of its own, so that it can find another mode, unless that one has next to no weight."""
    likelihood = model.likelihood
    settings = Settings(n_restarts=_RESTARTS if likelihood.e_step == "exact" else 1)
    prior = model.prior.gaussian(likelihood.design)
    fits = [learn(likelihood, prior, settings, child_seed(seed, "start", chain)).best for chain in range(n_chains)]
    best = max(fits, key=lambda fit: fit.level)
    margin = _NEGLIGIBLE_MODE + (0 if best.estimator is None else _NOISE_OF_A_SAMPLED_LEVEL * len(best.estimator.path))
    kept = (fit if fit.level > best.level - margin else best for fit in fits)
    found = [Start(fit.monitor.point, None if fit.estimator is None else fit.estimator.path) for fit in kept]
    return [_with_the_likeliest_signs(model, start) for start in found] if isinstance(model.prior, OwnPrior) else found
