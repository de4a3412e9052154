"""Draws from the user's own sampler, in the form that `sample_couplings` gives."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch

from kinising_ppl.core import arviz_versions
from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import Numbers, real_tensor
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.families import by_family
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.seeds import resolve_seed, seed_attribute
from kinising_ppl.learning.bayes import reporting
from kinising_ppl.learning.bayes.judging import judge_chains
from kinising_ppl.learning.draws import RESERVED_NAMES
from kinising_ppl.learning.likelihoods.likelihood import likelihood_of
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.problem import bind


@by_family
def to_arviz(
    networks: KineticIsing,
    recording: SpinData,
    *,
    inputs: Inputs | None = None,
    others: Mapping[str, Numbers] | None = None,
    seed: int | None = None,
) -> ArviZData:
    """Align a batch of networks, and add each trial's log likelihood and simulated data.

    The result serves ArviZ, `predictive_check`, `hidden_posterior`, `align`, `plot.couplings` and `write_report`.

    Args:
        networks: with batch axes `(chain, draw)`, or `(draw,)` for one chain. Spins that the data lacks are hidden.
        recording: the data that they were drawn for.
        inputs: its stimulus, unless the recording has one.
        others: further sites to keep, each with those batch axes first. They are not aligned.
        seed: for the simulated data; fresh by default.

    Examples:
        >>> truth = kp.KineticIsing.random(3, n_hidden=1, seed=0)
        >>> noise = np.random.default_rng(0).normal(0, 0.01, (2, 100, 3, 3))
        >>> networks = truth.replace(couplings=truth.couplings.numpy() + noise)
        >>> kp.to_arviz(networks, truth.simulate(20, n_trials=5, seed=0), seed=0).log_likelihood["spins"].shape
        (2, 100, 5)
    """
    if not isinstance(networks, KineticIsing) or len(networks.batch_shape) not in (1, 2):
        raise InputError(
            f"to_arviz takes a KineticIsing with batch axes (chain, draw), but got {networks!r:.80}. Build one from "
            "the couplings of mcmc.get_samples(group_by_chain=True)."
        )
    seed = resolve_seed(seed)
    batch = networks.batch_shape
    shape = (1, *batch)[-2:]
    trials = Recording(recording, inputs=inputs).as_trials()
    matrices = networks._parameters().matrix.reshape(*shape, networks.n_spins, -1)
    n_hidden = max(networks.n_hidden, networks.n_spins - trials.n_columns)
    first = networks.replace(**Parameters(matrices[0, 0]).blocks(), n_hidden=n_hidden, also_hidden=networks.also_hidden)
    likelihood = likelihood_of(bind(first, trials).trials, None, Specification(rescales=False))
    hidden = likelihood.design.data.hidden
    matrices = reporting.aligned(matrices, hidden)
    draws = reporting.as_networks(likelihood.design, matrices, with_biases=bool(networks.biases.any()))
    r_hat, problems = judge_chains(draws, 0, has_hidden=len(hidden) > 0)
    for name, values in (others or {}).items():
        tensor = real_tensor(name, values).detach()
        if name in RESERVED_NAMES or tuple(tensor.shape[: len(batch)]) != batch:
            raise InputError(f"{name} in others needs a name of its own and the batch axes {batch} first.")
        draws[name] = torch.from_numpy(np.reshape(tensor.numpy(), (*shape, *tensor.shape[len(batch) :])))
    for problem in problems:
        warn(problem)
    attributes = {
        "method": "own",
        "r_hat": r_hat,
        **reporting.attributes_of(likelihood, problems),
        "seed": seed_attribute(seed),
    }
    return arviz_versions.to_arviz(reporting.groups_of(likelihood, {"posterior": draws}, None, seed), attributes)
