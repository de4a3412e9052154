"""The hidden spins, with the network integrated out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch

from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import whole_number
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.families import family_of
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.inference.engines import exact_is_cheap
from kinising_ppl.inference.parallel.exact.engine import marginals
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.inference.verbs import infer_any
from kinising_ppl.learning.bayes import timed_draws
from kinising_ppl.learning.bayes.draws import networks_of, trials_of, without_groups
from kinising_ppl.learning.likelihoods.parallel.complete import gibbs_sweeps
from kinising_ppl.models.parallel.simulation import fill_forward
from kinising_ppl.models.problem import bind

_SWEEPS = 10  # for each network
_SWEEPS_DISCARDED = 500


def _two_moments(posterior: SoftPosterior) -> torch.Tensor:
    mean = flat_rows(posterior.mean)
    return torch.stack([mean, mean**2 + flat_rows(posterior.variance)])


def _in_continuous_time(draws: ArviZData, n_draws: int) -> Posterior | SoftPosterior:
    """Flips are answered at the times that suit the first network. A soft spin's variance includes that of its mean."""
    data = timed_draws.data_of(draws)
    networks = timed_draws.networks_of(draws, n_draws)
    first = infer_any(networks[0], data)
    layout = first.layout
    if isinstance(first, SoftPosterior):
        posteriors = (cast(SoftPosterior, infer_any(network, data)) for network in networks)
        sums = sum(_two_moments(posterior) for posterior in posteriors)
        mean, square = cast(torch.Tensor, sums) / len(networks)
        moments = {"mean": mean, "variance": (square - mean**2).clamp(min=0) * (flat_rows(first.variance) > 0)}
    else:
        times = np.split(cast(np.ndarray, first.row_times), layout.starts[1:-1])
        means = (cast(Posterior, infer_any(network, data, times=times)).magnetization for network in networks)
        moments = {"magnetization": cast(torch.Tensor, sum(map(flat_rows, means))) / len(networks)}
    restored: dict[str, Any] = {name: layout.restore(values) for name, values in moments.items()}
    return replace(
        first,
        **restored,
        method=f"{first.method}, averaged over {len(networks)} networks",
        log_evidence=None,
        approximate=True,
        converged=bool(draws.attrs.get("converged", True)),
    )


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
    if trials.counts is not None:
        each = (flat_rows(cast(Posterior, infer_any(network, trials)).magnetization) for network in networks)
        return replace(
            cast(Posterior, infer_any(networks[0], trials)),
            magnetization=trials.restore(cast(torch.Tensor, sum(each)) / len(networks)),
            method=f"exact, averaged over {len(networks)} networks",
            log_evidence=None,
            approximate=True,
            converged=bool(draws.attrs.get("converged", True)),
        )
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
