"""`sample_couplings`: the posterior over a network."""

import math
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
import torch
import xarray as xr

from kinising_ppl.core.arviz_versions import ArviZData, to_arviz
from kinising_ppl.core.checks import one_of, real_number, require_memory, whole_number
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.errors import DataWarning, warn
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.progress import shared_progress
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.seeds import child_seed, resolve_seed, seed_attribute
from kinising_ppl.inference.engines import engine_named
from kinising_ppl.learning.alignment import best_match
from kinising_ppl.learning.bayes import groups
from kinising_ppl.learning.bayes.groups import Draws
from kinising_ppl.learning.bayes.judging import judge_chains, judge_elbo
from kinising_ppl.learning.bayes.samplers import Model, NutsSettings, nuts_chain, variational_draws
from kinising_ppl.learning.laws import Sites
from kinising_ppl.learning.objectives.exact import ExactEvidence
from kinising_ppl.learning.preparation import make_task, weaknesses_of
from kinising_ppl.learning.priors import Prior
from kinising_ppl.learning.solver import Settings, learn
from kinising_ppl.learning.task import Task

N_CHAINS = 4
_NEGLIGIBLE_MODE = 10.0  # nats below the best optimum: a weight of 1 in 20,000
_RESTARTS = 3
_ALIGNMENTS = 3
_PRIOR_DRAWS = 200


def check_reach(task: Task, n_draws: int) -> None:
    """Refuse a posterior that cannot be computed or held."""
    advice = "Posteriors need exact inference. Lower n_hidden, or split the recording at rows in which little was seen."
    engine_named("exact").require(task.blank, advice)
    require_memory(40.0 * n_draws * task.free.matrix.size, "Holding the draws", "Lower n_draws, or use fewer units.")


def _starts(task: Task, n_chains: int, seed: int) -> list[Sites]:
    """Each chain gets a fit of its own, so that it can find another mode, unless that one has next to no weight."""
    settings = Settings(e_step="exact", n_restarts=_RESTARTS)
    fits = [learn(task, settings, child_seed(seed, "start", chain)).best for chain in range(n_chains)]
    best = max(fits, key=lambda fit: fit.level)
    kept = [fit if fit.level > best.level - _NEGLIGIBLE_MODE else best for fit in fits]
    return [task.prior.sites_at(fit.monitor.parameters) for fit in kept]


def _reported(prior: Prior, sites: Sites) -> Draws:
    """The network's blocks, and k if it was drawn."""
    return prior.blocks(sites) | {name: value for name, value in sites.items() if name == "coupling_strength"}


def _aligned(draws: Draws, hidden: np.ndarray) -> Draws:
    """Match each draw's hidden spins to the first draw's, and then to the mean of the matched ones."""
    flat = {name: values.flatten(0, 1).numpy() for name, values in draws.items()}
    biases = flat.get("biases", np.zeros(flat["couplings"].shape[:-1]))
    matrices = Parameters.of(flat["couplings"], biases, flat.get("input_weights")).matrix
    for attempt in range(_ALIGNMENTS if len(hidden) else 0):
        reference = Parameters(matrices.mean(0) if attempt else matrices[0])
        matrices = np.array(
            [draw.relabelled(*best_match(draw, reference, hidden)).matrix for draw in map(Parameters, matrices)]
        )
    moved = Parameters(matrices).blocks()
    return {
        name: torch.from_numpy(moved[name]).reshape(values.shape) if name in moved else values
        for name, values in draws.items()
    }


class _Sampled(NamedTuple):
    """A sampler's aligned draws, its statistics for each, the attributes that it adds, and its problems in words."""

    draws: Draws
    statistics: dict[str, np.ndarray]
    attributes: dict[str, float]
    problems: list[str]


def _by_nuts(task: Task, settings: NutsSettings, n_chains: int, n_workers: int, progress: bool) -> _Sampled:
    model = Model(task.prior, ExactEvidence(task))
    starts = _starts(task, n_chains, settings.seed)
    with shared_progress("NUTS", progress, n_chains * (settings.n_warmup + settings.n_draws)) as count:
        jobs = (joblib.delayed(nuts_chain)(model, start, settings, chain, count) for chain, start in enumerate(starts))
        chains, records = zip(*joblib.Parallel(min(n_workers, n_chains), max_nbytes=None)(jobs), strict=True)
    sites = {name: torch.stack([chain[name] for chain in chains]) for name in chains[0]}
    statistics = {name: np.stack([record[name] for record in records]) for name in records[0]}
    draws = _aligned(_reported(task.prior, sites), task.hidden)
    r_hat, problems = judge_chains(draws, int(statistics["diverging"].sum()), has_hidden=len(task.hidden) > 0)
    attributes = {"n_warmup": settings.n_warmup, "target_accept": settings.target_accept, "r_hat": r_hat}
    return _Sampled(draws, statistics, attributes, problems)


def _by_svi(task: Task, n_iterations: int, shape: tuple[int, int], seed: int, progress: bool) -> _Sampled:
    model = Model(task.prior, ExactEvidence(task))
    (start,) = _starts(task, 1, seed)
    sites, elbo = variational_draws(model, start, n_iterations, math.prod(shape), seed, progress)
    draws = _reported(task.prior, {name: values.unflatten(0, shape) for name, values in sites.items()})
    attributes = {"n_iterations": n_iterations, "elbo": float(elbo[-max(len(elbo) // 10, 1) :].mean())}
    return _Sampled(
        _aligned(draws, task.hidden), {"diverging": np.zeros(shape, dtype=bool)}, attributes, judge_elbo(elbo)
    )


def _groups(task: Task, sampled: _Sampled, seed: int) -> dict[str, xr.Dataset]:
    with pyro_scope(seed, "prior"):
        samples = [_reported(task.prior, task.prior.sample()) for _ in range(_PRIOR_DRAWS)]
    prior_draws = {name: torch.stack([sample[name] for sample in samples])[None] for name in samples[0]}
    trials = task.trials
    posterior = groups.parameter_group(sampled.draws, trials)
    statistics = {name: (("chain", "draw"), values) for name, values in sampled.statistics.items()}
    return {
        "posterior": posterior,
        "sample_stats": xr.Dataset(statistics, {axis: posterior[axis] for axis in ("chain", "draw")}),
        "log_likelihood": groups.likelihood_group(sampled.draws, trials),
        "posterior_predictive": groups.predictive_group(sampled.draws, trials, seed, "posterior predictive"),
        "prior": groups.parameter_group(prior_draws, trials),
        "prior_predictive": groups.predictive_group(prior_draws, trials, seed, "prior predictive"),
        **groups.data_groups(trials),
    }


@torch.inference_mode(False)
def sample_couplings(
    recording: SpinData,
    n_hidden: int | None = None,
    *,
    method: str = "nuts",
    prior: str = "normal",
    coupling_strength: float = 1.0,
    bias_scale: float = 1.0,
    input_scale: float = 1.0,
    inputs: Inputs | None = None,
    n_chains: int = N_CHAINS,
    n_warmup: int = 500,
    n_draws: int = 500,
    target_accept: float = 0.8,
    n_iterations: int = 2000,
    n_workers: int | None = None,
    progress: bool = False,
    seed: int | None = None,
) -> ArviZData:
    """Draw networks from their posterior, with the hidden spins summed out exactly and aligned across draws.

    A NUTS draw costs some 30 gradients of `log_evidence`, and an SVI step one. SVI fits a Gaussian to one mode, and
    tends to understate the spread.

    Args:
        recording: as in `fit`.
        n_hidden: as in `fit`.
        method: `"nuts"` or `"svi"`. Both start from EM.
        prior: on the couplings: `"normal"` (variance k^2 / N), `"hierarchical"` (k unknown), `"laplace"` or
            `"horseshoe"` (both sparse).
        coupling_strength: k, or the median of its prior.
        bias_scale: the prior standard deviation of the biases; 0 holds them at zero.
        input_scale: that of the input weights.
        inputs: a stimulus, unless the recording has one.
        n_chains: for SVI, the independent draws are merely dealt into this many.
        n_warmup: for each NUTS chain.
        n_draws: for each chain.
        target_accept: of NUTS. Higher takes smaller steps.
        n_iterations: of SVI.
        n_workers: processes for the chains; by default one for each thread that torch may use.
        progress: show a bar on a terminal or in a notebook.
        seed: fresh by default. The draws do not depend on `n_workers`.

    Returns:
        An `InferenceData` on ArviZ 0.23 and a `DataTree` on 1.x, with the groups `posterior`, `sample_stats`, `prior`,
        `prior_predictive`, `posterior_predictive`, `log_likelihood` (for each trial), `observed_data` and
        `constant_data`. Its `attrs` hold the settings, `converged`, and `problems` in words, each of which also warns.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(30, n_trials=4, seed=0)
        >>> kp.sample_couplings(spins, method="svi", n_iterations=300, n_draws=10, seed=0).posterior["couplings"].dims
        ('chain', 'draw', 'target', 'source')
    """
    one_of("method", method, ("nuts", "svi"))
    seed = resolve_seed(seed)
    n_chains = whole_number("n_chains", n_chains, 1)
    n_draws = whole_number("n_draws", n_draws, 4)
    n_iterations = whole_number("n_iterations", n_iterations, 4)
    n_workers = torch.get_num_threads() if n_workers is None else whole_number("n_workers", n_workers, 1)
    scales: dict[str, Any] = {
        "coupling_strength": coupling_strength,
        "bias_scale": bias_scale,
        "input_scale": input_scale,
    }
    trials = Recording(recording, inputs=inputs).as_trials()
    task = make_task(trials, n_hidden, partial(Prior.from_scales, kind=prior, **scales))
    check_reach(task, n_chains * n_draws)
    for weakness in weaknesses_of(task):
        warn(weakness, DataWarning)
    if method == "nuts":
        n_warmup = whole_number("n_warmup", n_warmup)
        target_accept = real_number("target_accept", target_accept, 0.1, 0.999)
        sampled = _by_nuts(task, NutsSettings(n_warmup, n_draws, target_accept, seed), n_chains, n_workers, progress)
    else:
        sampled = _by_svi(task, n_iterations, (n_chains, n_draws), seed, progress)
    for problem in sampled.problems:
        warn(problem)
    attributes = {
        **sampled.attributes,
        "method": method,
        "prior": prior,
        **scales,
        "n_hidden": len(task.hidden),
        "has_names": int(trials.names is not None),
        "has_trials": int(trials.shape != ()),
        "approximate": int(method == "svi"),
        "converged": int(not sampled.problems),
        "problems": " ".join(sampled.problems) or "none",
        "seed": seed_attribute(seed),
    }
    return to_arviz(_groups(task, sampled, seed), attributes)
