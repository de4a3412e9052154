"""The hidden spins, with the network integrated out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import whole_number
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.families import by_family, family_of, function_for
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.inference.engines import exact_is_cheap
from kinising_ppl.inference.parallel.exact.engine import marginals
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.learning import timed_draws
from kinising_ppl.learning.draws import networks_of, trials_of, without_groups
from kinising_ppl.learning.likelihoods.parallel.complete import gibbs_sweeps
from kinising_ppl.models.parallel.simulation import fill_forward
from kinising_ppl.models.problem import bind

_SWEEPS = 10  # for each network
_SWEEPS_DISCARDED = 500


def _in_continuous_time(draws: ArviZData, n_draws: int) -> Posterior | SoftPosterior:
    """Flips are answered at the times that suit the first network. A soft spin's variance includes that of its mean."""
    data = timed_draws.data_of(draws)
    networks = timed_draws.networks_of(draws, n_draws)
    infer = function_for(data.family, "infer")
    first = infer(networks[0], data)
    layout = first.layout
    is_soft = isinstance(first, SoftPosterior)
    times = {} if is_soft else {"times": np.split(first.row_times, layout.starts[1:-1])}
    total = squares = torch.zeros(())
    for network in networks:
        own = infer(network, data, **times)
        mean = flat_rows(own.mean if is_soft else own.magnetization)
        total = total + mean
        squares = squares + (mean**2 + flat_rows(own.variance) if is_soft else 0)
    mean = total / len(networks)
    moments = {"magnetization": mean}
    if is_soft:
        moments = {
            "mean": mean,
            "variance": (squares / len(networks) - mean**2).clamp(min=0) * (flat_rows(first.variance) > 0),
        }
    return replace(
        first,
        **{name: layout.restore(values) for name, values in moments.items()},
        method=f"{first.method}, averaged over {len(networks)} networks",
        log_evidence=None,
        approximate=True,
        converged=bool(draws.attrs.get("converged", True)),
    )


@by_family
def hidden_posterior(draws: ArviZData, *, n_draws: int = 200, seed: int | None = None) -> Posterior | SoftPosterior:
    """The mean, over aligned draws of the network, of the magnetization in the data that they were drawn for.

    It is less sure of itself than the posterior under any one network. It costs `n_draws` calls of `infer`. Beyond the
    exact range, one Gibbs chain from `seed` passes through the networks in turn.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(30, n_trials=4, seed=0)
        >>> draws = kp.sample_couplings(spins[..., :2], 1, method="svi", n_iterations=300, n_draws=10, seed=0)
        >>> kp.hidden_posterior(draws).magnetization.shape
        torch.Size([4, 31, 3])
    """
    if family_of(draws):
        return _in_continuous_time(without_groups(draws), whole_number("n_draws", n_draws, 1))
    trials = trials_of(draws)
    networks = list(networks_of(draws, whole_number("n_draws", n_draws, 1)))
    first = bind(networks[0], trials)
    is_exact = exact_is_cheap(first, in_a_fit=True) or draws.attrs.get("method") in ("nuts", "svi")
    if is_exact:
        mean = sum(marginals(bind(network, trials))[0] for network in networks) / len(networks)
    else:
        generator = stream(resolve_seed(seed), "hidden posterior")
        spins = fill_forward(first, generator.random(trials.values.shape)).astype(np.float64)
        gibbs_sweeps(first, spins, _SWEEPS_DISCARDED, generator)
        means = (gibbs_sweeps(bind(network, trials), spins, _SWEEPS, generator) for network in networks)
        mean = trials.values.astype(np.float64)
        mean[trials.unseen] = sum(means) / len(networks)
    method = f"{'exact' if is_exact else 'gibbs'}, averaged over {len(networks)} networks"
    converged = bool(draws.attrs.get("converged", True))
    return posterior_of(first, np.asarray(mean), method, approximate=True, converged=converged)
