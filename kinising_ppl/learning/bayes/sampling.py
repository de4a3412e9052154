"""`sample_couplings`: the posterior over a network."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
import torch

from kinising_ppl.core.arviz_versions import ArviZData, to_arviz
from kinising_ppl.core.checks import Numbers, one_of, real_number, require_memory, whole_number
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.errors import DataWarning, InputError, warn
from kinising_ppl.core.families import by_family
from kinising_ppl.core.progress import shared_progress
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.seeds import resolve_seed, seed_attribute
from kinising_ppl.inference.engines import engine_named
from kinising_ppl.learning.bayes import gaussian, groups, reporting
from kinising_ppl.learning.bayes.gibbs import gibbs_chain
from kinising_ppl.learning.bayes.groups import RESERVED_NAMES, Draws
from kinising_ppl.learning.bayes.judging import judge_chains, judge_elbo
from kinising_ppl.learning.bayes.model import Model, matrix_of, replay
from kinising_ppl.learning.bayes.own_prior import OwnPrior, PriorFunction
from kinising_ppl.learning.bayes.samplers import Chain, NutsSettings, nuts_chain, variational_draws
from kinising_ppl.learning.bayes.starts import starts
from kinising_ppl.learning.epochs import epochs_of
from kinising_ppl.learning.lags import History, Lags, lag_basis
from kinising_ppl.learning.laws import Sites
from kinising_ppl.learning.objectives.exact import ExactEvidence
from kinising_ppl.learning.preparation import make_task, weaknesses_of
from kinising_ppl.learning.priors import METHODS, Prior
from kinising_ppl.learning.solver import choose_e_step
from kinising_ppl.learning.task import Task

N_CHAINS = 4
_PRIOR_DRAWS = 200
_BY_GIBBS = "method='gibbs' (--posterior gibbs)"


def check_reach(task: Task, method: str, prior: str | PriorFunction, n_draws: int) -> str:
    """Refuse a posterior that cannot be computed or held, and return the E-step with which to find its start."""
    require_memory(40.0 * n_draws * task.free.matrix.size, "Holding the draws", "Lower n_draws, or use fewer units.")
    if method == "laplace" and prior in ("laplace", "horseshoe"):
        raise InputError(f"The {prior} prior has a spike at zero, which no Gaussian fits. Use {_BY_GIBBS}.")
    if method == "gibbs" or (method == "laplace" and not callable(prior)):
        return choose_e_step(task, "auto")
    engine_named("exact").require(task.blank, f"This method needs exact inference. Lower n_hidden, or use {_BY_GIBBS}.")
    return "exact"


class Sampled(NamedTuple):
    """A sampler's sites and statistics, each `(chain, draw, ...)`, its attributes, and its problems in words."""

    sites: Sites
    statistics: dict[str, np.ndarray]
    attributes: dict[str, float]
    problems: list[str]


def in_parallel(
    run: Callable[..., Chain], firsts: Sequence[object], settings: NutsSettings, n_workers: int, progress: bool
) -> Sampled:
    with shared_progress("Sampling", progress, len(firsts) * (settings.n_warmup + settings.n_draws)) as count:
        jobs = (joblib.delayed(run)(first, settings, chain, count) for chain, first in enumerate(firsts))
        chains, records = zip(*joblib.Parallel(min(n_workers, len(firsts)), max_nbytes=None)(jobs), strict=True)
    sites = {name: torch.stack([chain[name] for chain in chains]) for name in chains[0]}
    statistics = {name: np.stack([record[name] for record in records]) for name in records[0]}
    return Sampled(sites, statistics, {"n_warmup": settings.n_warmup, "target_accept": settings.target_accept}, [])


def _by_chains(
    task: Task, method: str, e_step: str, settings: NutsSettings, n_chains: int, n_workers: int, progress: bool
) -> Sampled:
    fits = starts(task, e_step, n_chains, settings.seed)
    sites = [task.prior.sites_at(fit.parameters) for fit in fits]
    if method == "nuts":
        return in_parallel(partial(nuts_chain, Model(task, ExactEvidence(task))), sites, settings, n_workers, progress)
    firsts = [(own, fit.spins) for own, fit in zip(sites, fits, strict=True)]
    return in_parallel(partial(gibbs_chain, task), firsts, settings, n_workers, progress)


def _by_a_gaussian(
    task: Task, method: str, e_step: str, n_iterations: int, shape: tuple[int, int], seed: int, progress: bool
) -> Sampled:
    (start,) = starts(task, e_step, 1, seed)
    total = math.prod(shape)
    attributes: dict[str, float] = {}
    problems: list[str] = []
    if method == "svi":
        model = Model(task, ExactEvidence(task))
        first = task.prior.sites_at(start.parameters)
        sites, elbo = variational_draws(model, first, n_iterations, total, seed, progress)
        attributes = {"n_iterations": n_iterations, "elbo": float(elbo[-max(len(elbo) // 10, 1) :].mean())}
        problems = judge_elbo(elbo)
    elif isinstance(task.prior, OwnPrior):
        sites, problems = gaussian.at_the_mode(task, start, total, seed)
    else:
        sites = gaussian.at_the_fit(task, start, total, seed, progress)
    dealt = {name: values.unflatten(0, shape) for name, values in sites.items()}
    return Sampled(dealt, {"diverging": np.zeros(shape, dtype=bool)}, attributes, problems)


def stacked(items: Sequence[Sites], shape: tuple[int, ...]) -> Sites:
    return {name: torch.stack([item[name] for item in items]).unflatten(0, shape) for name in items[0]}


def _reported(task: Task, drawn: Sequence[Sites], shape: tuple[int, ...], *, align: bool) -> Draws:
    """What runs of the prior drew, as networks, beside its other sites."""
    matrices = torch.stack([matrix_of(task, one) for one in drawn]).unflatten(0, shape).numpy()
    matrices = reporting.aligned(matrices, task.hidden) if align else matrices
    others = [{name: value for name, value in one.items() if name not in RESERVED_NAMES} for one in drawn]
    return reporting.as_networks(task, matrices, with_biases="biases" in drawn[0]) | stacked(others, shape)


def prior_of(
    prior: str | PriorFunction, scales: dict[str, float], n_spins: int, n_inputs: int, history: History | None
) -> Prior:
    if not callable(prior):
        return Prior.from_scales(n_spins, n_inputs, history, kind=prior, **scales)
    default = Prior.from_scales(n_spins, n_inputs, history, kind="normal", **scales)
    return OwnPrior.around(default, prior, 0 if history is None else history.width)


@by_family
@torch.inference_mode(False)
def sample_couplings(
    recording: SpinData,
    n_hidden: int | None = None,
    *,
    method: str = "nuts",
    prior: str | PriorFunction = "normal",
    coupling_strength: float = 1.0,
    bias_scale: float = 1.0,
    input_scale: float = 1.0,
    inputs: Inputs | None = None,
    lags: Lags | None = None,
    mask: Numbers | None = None,
    n_chains: int = N_CHAINS,
    n_warmup: int = 500,
    n_draws: int = 500,
    target_accept: float = 0.8,
    n_iterations: int = 2000,
    n_workers: int | None = None,
    progress: bool = False,
    seed: int | None = None,
) -> ArviZData:
    """Draw networks from their posterior, with the hidden spins aligned across draws.

    NUTS and SVI sum the hidden spins out exactly: a NUTS draw costs some 30 gradients of `log_evidence`, and an SVI
    step one. Gibbs draws paths and networks in turn, and takes any number of hidden spins. Laplace and SVI fit a
    Gaussian to one mode; Laplace costs about as much as `Fit.edges`, and SVI tends to understate the spread.

    Args:
        recording: as in `fit`.
        n_hidden: as in `fit`.
        method: `"nuts"`, `"gibbs"`, `"laplace"` or `"svi"`. All start from EM.
        prior: on the couplings: `"normal"` (variance k^2 / N), `"hierarchical"` (k unknown), `"laplace"` or
            `"horseshoe"` (both sparse). Or a function of N that calls `pyro.sample` and returns the `(N, N)` couplings,
            or a dict that may also have `biases` and `input_weights`.
        coupling_strength: k, or the median of its prior.
        bias_scale: the prior standard deviation of the biases; 0 holds them at zero.
        input_scale: that of the input weights.
        inputs: a stimulus, unless the recording has one.
        lags: as in `fit`. Each function of the basis gets a normal weight that adds a filter of length k / sqrt(N).
        mask: as in `fit`.
        n_chains: for Laplace and SVI, the independent draws are merely dealt into this many.
        n_warmup: for each chain of NUTS or Gibbs.
        n_draws: for each chain.
        target_accept: of NUTS and Gibbs. Higher takes smaller steps.
        n_iterations: of SVI.
        n_workers: processes for the chains; by default one for each thread that torch may use.
        progress: show a bar on a terminal or in a notebook.
        seed: fresh by default. The draws do not depend on `n_workers`.

    Returns:
        An `InferenceData` on ArviZ 0.23 and a `DataTree` on 1.x, with the groups `posterior`, `sample_stats`, `prior`,
        `prior_predictive`, `posterior_predictive`, `log_prior`, `log_likelihood` (for each trial, within the exact
        range), `observed_data` and `constant_data`. Its `attrs` hold the settings, `converged`, and `problems` in
        words, each of which also warns.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(30, n_trials=4, seed=0)
        >>> kp.sample_couplings(spins, method="svi", n_iterations=300, n_draws=10, seed=0).posterior["couplings"].dims
        ('chain', 'draw', 'target', 'source')
    """
    one_of("method", method, METHODS)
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
    epochs = epochs_of(trials)
    trials = trials if epochs is None else epochs.trials
    task = make_task(trials, n_hidden, partial(prior_of, prior, scales), mask, lag_basis(lags))
    e_step = check_reach(task, method, prior, n_chains * n_draws)
    for note in weaknesses_of(task) + (() if epochs is None else (epochs.note,)):
        warn(note, DataWarning)
    shape = (n_chains, n_draws)
    has_chains = method in ("nuts", "gibbs")
    if has_chains:
        target_accept = real_number("target_accept", target_accept, 0.1, 0.999)
        settings = NutsSettings(whole_number("n_warmup", n_warmup), n_draws, target_accept, seed)
        sampled = _by_chains(task, method, e_step, settings, n_chains, n_workers, progress)
    else:
        sampled = _by_a_gaussian(task, method, e_step, n_iterations, shape, seed, progress)

    with pyro_scope(seed, "prior"), torch.no_grad():
        from_the_prior = _reported(task, [task.prior.draw() for _ in range(_PRIOR_DRAWS)], (1, -1), align=False)
        each = ({name: values[index] for name, values in sampled.sites.items()} for index in np.ndindex(shape))
        drawn, log_priors = zip(*(replay(task, sites) for sites in each), strict=True)
    draws = _reported(task, drawn, shape, align=method != "laplace")
    if has_chains:
        judged = {name: values for name, values in draws.items() if name in RESERVED_NAMES or values.ndim == 2}
        n_divergent = int(sampled.statistics["diverging"].sum())
        sampled.attributes["r_hat"], problems = judge_chains(judged, n_divergent, has_hidden=len(task.hidden) > 0)
        sampled.problems.extend(problems)
    for problem in sampled.problems:
        warn(problem)
    basis = None if task.history is None else task.history.basis
    found = reporting.posterior_groups(task, draws, seed, is_exact=e_step == "exact") | {
        "sample_stats": reporting.by_draw(sampled.statistics),
        "log_prior": reporting.by_draw({name: value.numpy() for name, value in stacked(log_priors, shape).items()}),
        "prior": groups.parameter_group(from_the_prior, task.trials),
        "prior_predictive": groups.predictive_group(from_the_prior, task.trials, basis, seed, "prior predictive"),
    }
    attributes = {
        **sampled.attributes,
        "method": method,
        "prior": getattr(prior, "__name__", "a function") if callable(prior) else prior,
        **scales,
        **reporting.attributes_of(task, sampled.problems),
        "approximate": int(not has_chains),
        "seed": seed_attribute(seed),
    }
    return to_arviz(found, attributes)
