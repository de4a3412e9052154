"""The hidden spins, with the network integrated out."""

import numpy as np

from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import whole_number
from kinising_ppl.inference.parallel.exact.engine import marginals
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.learning.bayes.groups import networks_of, trials_of
from kinising_ppl.models.problem import bind


def hidden_posterior(draws: ArviZData, *, n_draws: int = 200) -> Posterior:
    """The mean, over aligned draws of the network, of the exact magnetization in the data that they were drawn for.

    It is less sure of itself than the posterior under any one network. It costs `n_draws` calls of `infer`.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(30, n_trials=4, seed=0)
        >>> draws = kp.sample_couplings(spins[..., :2], 1, method="svi", n_iterations=300, n_draws=10, seed=0)
        >>> kp.hidden_posterior(draws).magnetization.shape
        torch.Size([4, 31, 3])
    """
    trials = trials_of(draws)
    problems = [bind(network, trials) for network in networks_of(draws, whole_number("n_draws", n_draws, 1))]
    total = np.zeros(trials.values.shape)
    for problem in problems:
        total += marginals(problem)[0]
    method = f"exact, averaged over {len(problems)} networks"
    converged = bool(draws.attrs.get("converged", True))
    return posterior_of(problems[0], total / len(problems), method, approximate=True, converged=converged)
