"""Whole paths drawn from the posterior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kinising_ppl.core.checks import one_of, whole_number
from kinising_ppl.core.data.layout import Spins
from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.families import by_family
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import resolve_seed
from kinising_ppl.inference.engines import engine_named, exact_is_cheap
from kinising_ppl.inference.parallel.gibbs import api as gibbs
from kinising_ppl.inference.parallel.gibbs.sampler import FEWEST_SWEEPS
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.problem import bind


@dataclass(frozen=True, repr=False, eq=False)
class Paths(Result):
    """Draws from P(all spins | seen entries).

    Attributes:
        spins: +-1, in the data's layout with a sample axis first. Trials of unequal length give a list of such arrays.
        method: `"exact"`, whose draws are independent, or `"gibbs"`, whose draws are thinned.
        converged: false if the Gibbs chains had not mixed. That also warns.
        seed: the one used.

    Examples:
        >>> kp.sample_paths(kp.KineticIsing.random(3, n_hidden=1, seed=0), [[1, 1]], n_samples=5, seed=0)
        Paths(spins=<5 x 1 x 3>, method='exact', converged=True, seed=0)
    """

    spins: Spins
    method: str
    converged: bool
    seed: int

    _axes: ClassVar = {"spins": ("sample", "trial", "time", "spin")}


@by_family
def sample_paths(
    network: KineticIsing,
    observed: SpinData,
    *,
    n_samples: int = 100,
    method: str = "auto",
    inputs: Inputs | None = None,
    max_iterations: int = gibbs.DEFAULT_MAX_ITERATIONS,
    max_step: float | None = None,
    seed: int | None = None,
) -> Paths:
    """Draw whole paths of the unseen spins: exactly while that is cheap (2^H a row and draw), by Gibbs beyond.

    `method` is `"auto"`, `"exact"` or `"gibbs"`. `max_iterations` limits the sweeps in which the Gibbs chains must
    mix. The other arguments are those of `infer`.

    Examples:
        >>> network = kp.KineticIsing.random(6, n_hidden=2, seed=0)
        >>> kp.sample_paths(network, network.simulate(10, seed=0), n_samples=50, seed=0).spins.shape
        torch.Size([50, 11, 6])
    """
    problem = bind(network, observed, inputs)
    seed = resolve_seed(seed)
    problem.require_floats(
        1.5 * whole_number("n_samples", n_samples, 1), f"Holding {n_samples} paths", "Or lower n_samples."
    )
    problem.require_precision()
    whole_number("max_iterations", max_iterations, 2 * FEWEST_SWEEPS)
    if one_of("method", method, ("auto", "exact", "gibbs")) == "auto":
        method = "exact" if exact_is_cheap(problem) else "gibbs"
    draw = engine_named(method).paths
    assert draw is not None
    drawn, converged = draw(problem, n_samples, seed, max_iterations)
    return Paths(problem.trials.restore(drawn.astype(np.float64)), method, converged, seed)
