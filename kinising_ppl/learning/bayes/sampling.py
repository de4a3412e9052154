"""`sample_couplings`: the posterior over a network."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import joblib
import numpy as np
import torch

from kinising_ppl.core.arviz_versions import ArviZData, to_arviz
from kinising_ppl.core.checks import Numbers, one_of, real_number, require_memory, whole_number
from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.trials import Inputs
from kinising_ppl.core.errors import DataWarning, InputError, TooExtreme, warn
from kinising_ppl.core.progress import shared_progress
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.seeds import resolve_seed, seed_attribute, stream
from kinising_ppl.inference.engines import engine_named
from kinising_ppl.learning.bayes import gaussian, reporting, symmetry
from kinising_ppl.learning.bayes.draws import RESERVED_NAMES, Draws
from kinising_ppl.learning.bayes.gibbs import gibbs_chain
from kinising_ppl.learning.bayes.judging import judge_chains, judge_guide
from kinising_ppl.learning.bayes.model import Model
from kinising_ppl.learning.bayes.own_prior import OwnPrior, PriorFunction
from kinising_ppl.learning.bayes.samplers import Chain, NutsSettings, nuts_chain, variational_draws
from kinising_ppl.learning.bayes.starts import starts
from kinising_ppl.learning.bayes.symmetry import Align
from kinising_ppl.learning.drift.search import DriftOption, find_drift, time_scale_of
from kinising_ppl.learning.emission import data_and_emission
from kinising_ppl.learning.likelihoods.continuous import ContinuousLikelihood
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.likelihoods.parallel.likelihood import BinnedLikelihood
from kinising_ppl.learning.likelihoods.soft import TraceLikelihood
from kinising_ppl.learning.new_data import check_inputs
from kinising_ppl.learning.priors.distributions import Sites
from kinising_ppl.learning.priors.program import METHODS, Prior
from kinising_ppl.learning.terms.history import Lags, lag_basis
from kinising_ppl.learning.terms.inputs import InputWeights
from kinising_ppl.learning.terms.term import Specification

N_CHAINS = 4
_PRIOR_DRAWS = 200
_MOST_ATTEMPTS = 50  # for each of those
_MOST_UNSTABLE = 0.05  # a share
_BY_GIBBS = "method='gibbs' (--posterior gibbs)"


def within_reach(likelihood: Likelihood, method: str, prior: str | PriorFunction, n_draws: int) -> Likelihood:
    """Refuse a posterior that cannot be computed or held, and return the likelihood with the E-step that it needs."""
    require_memory(
        40.0 * n_draws * likelihood.design.free.size, "Holding the draws", "Lower n_draws, or use fewer units."
    )
    if method == "laplace" and prior in ("laplace", "horseshoe"):
        raise InputError(
            f"The {prior} prior has a spike at zero, which no Gaussian fits. Use method='nuts' or {_BY_GIBBS}."
        )
    if not isinstance(likelihood, BinnedLikelihood):
        one_of("For counts and in continuous time, method", method, ("nuts", "laplace", "svi"))
    elif method in ("nuts", "svi") or (method == "laplace" and callable(prior)):
        advice = f"This method needs exact inference. Lower n_hidden, or use {_BY_GIBBS}."
        engine_named("exact").require(likelihood.steps.blank, advice)
        return BinnedLikelihood(likelihood.steps, "exact", likelihood.epochs)
    return likelihood


class Sampled(NamedTuple):
    """A sampler's sites and statistics, each `(chain, draw, ...)`, its attributes, and its problems in words."""

    sites: Sites
    statistics: dict[str, np.ndarray]
    attributes: dict[str, float]
    problems: list[str]


def _by_chains(
    model: Model, method: str, settings: NutsSettings, n_chains: int, n_workers: int, progress: bool
) -> Sampled:
    fits = starts(model, n_chains, settings.seed)
    run: Callable[..., Chain] = partial(nuts_chain if method == "nuts" else gibbs_chain, model.around(fits[0].point))
    firsts = [model.sites_at(fit.point) if method == "nuts" else fit for fit in fits]
    with shared_progress("Sampling", progress, n_chains * (settings.n_warmup + settings.n_draws)) as count:
        jobs = (joblib.delayed(run)(first, settings, chain, count) for chain, first in enumerate(firsts))
        chains, records = zip(*joblib.Parallel(min(n_workers, n_chains), max_nbytes=None)(jobs), strict=True)
    statistics = {name: np.stack([record[name] for record in records]) for name in records[0]}
    attributes = {"n_warmup": settings.n_warmup, "target_accept": settings.target_accept}
    return Sampled(_stacked(chains, (n_chains,)), statistics, attributes, [])


def _by_a_gaussian(
    model: Model, method: str, n_iterations: int, shape: tuple[int, int], seed: int, progress: bool
) -> Sampled:
    (start,) = starts(model, 1, seed)
    total = math.prod(shape)
    attributes: dict[str, float] = {}
    if method == "svi":
        sites, elbo, *probes = variational_draws(
            model, model.sites_at(start.point), n_iterations, total, seed, progress
        )
        attributes = {"n_iterations": n_iterations, "elbo": float(elbo[-max(len(elbo) // 10, 1) :].mean())}
        problems = judge_guide(elbo, *probes)
    elif isinstance(model.prior, OwnPrior):
        sites, problems = gaussian.at_the_mode(model, start, total, seed)
    else:
        sites, problems = gaussian.at_the_fit(model, start, total, seed, progress)
    dealt = {name: values.unflatten(0, shape) for name, values in sites.items()}
    return Sampled(dealt, {"diverging": np.zeros(shape, dtype=bool)}, attributes, problems)


def _stacked(items: Sequence[Sites], shape: tuple[int, ...]) -> Sites:
    return {name: torch.stack([item[name] for item in items]).unflatten(0, shape) for name in items[0]}


def _reported(model: Model, drawn: Sequence[Sites], shape: tuple[int, ...], *, align: Align) -> Draws:
    """What runs of the prior drew, as networks, beside its other sites."""
    likelihood = model.likelihood
    design = likelihood.design
    points = torch.stack([model.point_of(one) for one in drawn]).numpy()
    matrices = design.matrix(points)[:, None]
    matrices = symmetry.aligned(matrices, *symmetry.relabellings(matrices, design.data.hidden, align))[:, 0]
    others = [{name: one[name] for name in one if name not in (*RESERVED_NAMES, *likelihood.positive)} for one in drawn]
    if isinstance(likelihood, ContinuousLikelihood):
        points = np.hstack([matrices.reshape(len(points), -1), design.logs(points)])
        networks = reporting.in_continuous_time(likelihood, points.reshape(*shape, -1))
    else:
        networks = reporting.as_networks(
            design, matrices.reshape(*shape, *design.shape), with_biases="biases" in drawn[0]
        )
        if design.n_logs:
            networks["dispersion"] = torch.from_numpy(np.exp(design.logs(points))).unflatten(0, shape)
    return _stacked(others, shape) | networks


def _is_possible(model: Model, drawn: Sites) -> bool:
    """A linear soft network must be stable, so the prior is cut off there."""
    if not isinstance(model.likelihood, TraceLikelihood):
        return True
    try:
        model.likelihood.network(model.point_of(drawn).numpy())
    except TooExtreme:
        return False
    return True


def _from_the_prior(model: Model) -> Draws:
    attempts = (model.draw() for _ in range(_PRIOR_DRAWS * _MOST_ATTEMPTS))
    drawn = list(itertools.islice(filter(partial(_is_possible, model), attempts), _PRIOR_DRAWS))
    if not drawn:
        raise InputError("Nearly all networks of this prior are unstable. Lower coupling_strength.")
    return _reported(model, drawn, (1, len(drawn)), align=False)


def _stable(model: Model, drawn: Sequence[Sites], seed: int) -> tuple[np.ndarray, list[str]]:
    """The positions of the draws to keep. A Gaussian's unstable ones give way to copies of others."""
    is_possible = np.array([_is_possible(model, one) for one in drawn])
    if not is_possible.any():
        raise InputError("All networks that this Gaussian drew are unstable. Use method='nuts'.")
    copies = stream(seed, "stable draws").choice(np.flatnonzero(is_possible), len(drawn))
    share = 1 - is_possible.mean()
    problem = f"{share:.0%} of this Gaussian's draws were unstable networks, and were replaced. Use method='nuts'."
    return np.where(is_possible, np.arange(len(drawn)), copies), [problem] * bool(share > _MOST_UNSTABLE)


def _prior_of(prior: str | PriorFunction, from_scales: Callable[..., Prior], likelihood: Likelihood) -> Prior:
    built_in = from_scales(likelihood.design, kind="normal" if callable(prior) else prior)
    last = likelihood.design.terms[-1]
    input_sizes = last.sizes if isinstance(last, InputWeights) else np.ones(0)
    return OwnPrior.around(built_in, prior, input_sizes) if callable(prior) else built_in


@torch.inference_mode(False)
def sample_couplings(
    recording: AnyData,
    n_hidden: int | None = None,
    *,
    method: str = "nuts",
    prior: str | PriorFunction = "normal",
    coupling_strength: float = 1.0,
    bias_scale: float = 1.0,
    input_scale: float | None = None,
    inputs: Inputs | None = None,
    emission: str | None = None,
    lags: Lags | None = None,
    drift: DriftOption = None,
    mask: Numbers | None = None,
    leak: float | None = None,
    activation: str | None = None,
    reading_noise: bool | None = None,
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
        recording: as in `fit`. The rate of `Flips` and the noises of `Traces` get log-normal priors. For `Traces`, the
            other priors are in units of the leak and of each signal's own size, and allow only stable networks.
        n_hidden: as in `fit`.
        method: `"nuts"`, `"gibbs"`, `"laplace"` or `"svi"`. All start from EM.
        prior: on the couplings: `"normal"` (variance k^2 / N), `"hierarchical"` (k unknown), `"laplace"` or
            `"horseshoe"` (both sparse). Or a function of N that calls `pyro.sample` and returns the `(N, N)` couplings,
            or a dict that may also have `biases` and `input_weights`.
        coupling_strength: k, or the median of its prior.
        bias_scale: the prior standard deviation of the biases; 0 holds them at zero.
        input_scale: that of the input weights. By default it is 1 over each input's size, so its unit is immaterial.
        inputs: a stimulus, unless the recording has one.
        emission: as in `fit`. Each unit's `dispersion` gets a log-normal prior.
        lags: as in `fit`. Each function of the basis gets a normal weight that adds a filter of length k / sqrt(N).
        drift: as in `fit`. The search for its functions sizes the prior of their `drift_weights`.
        mask: as in `fit`.
        leak: as in `fit`.
        activation: as in `fit`.
        reading_noise: as in `fit`.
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
    kept_data, emission = data_and_emission(recording, inputs, emission)
    data = as_data(kept_data, emission=emission)
    check_inputs(data)
    scales = partial(
        Prior.from_scales, coupling_strength=coupling_strength, bias_scale=bias_scale, input_scale=input_scale
    )
    basis = lag_basis(lags)
    specification = Specification(
        basis,
        mask,
        leak=leak,
        activation=activation,
        reading_noise=reading_noise,
        input_units="round",
        emission=emission,
    )
    likelihood = likelihood_of(data, n_hidden, specification)
    if (functions := find_drift(likelihood, time_scale_of(drift), seed)) is not None:
        # A sampler's prior has one width for each function.
        functions = replace(functions, scales=(functions.scales > 0) * functions.scales.max(0))
        likelihood = likelihood_of(data, n_hidden, replace(specification, drift=functions))
    likelihood = within_reach(likelihood, method, prior, n_chains * n_draws)
    model = Model(likelihood, _prior_of(prior, scales, likelihood))
    for note in likelihood.notes:
        warn(note, DataWarning)
    shape = (n_chains, n_draws)
    has_chains = method in ("nuts", "gibbs")
    if has_chains:
        target_accept = real_number("target_accept", target_accept, 0.1, 0.999)
        settings = NutsSettings(whole_number("n_warmup", n_warmup), n_draws, target_accept, seed)
        sampled = _by_chains(model, method, settings, n_chains, n_workers, progress)
    else:
        sampled = _by_a_gaussian(model, method, n_iterations, shape, seed, progress)

    with pyro_scope(seed, "prior"), torch.no_grad():
        from_the_prior = _from_the_prior(model)
        each = ({name: values[index] for name, values in sampled.sites.items()} for index in np.ndindex(shape))
        drawn, log_priors = zip(*(model.replay(sites) for sites in each), strict=True)
    kept, problems = _stable(model, drawn, seed)
    sampled.problems.extend(problems)
    drawn, log_priors = (tuple(each[k] for k in kept) for each in (drawn, log_priors))
    draws = _reported(model, drawn, shape, align=False if method == "laplace" else None)
    if has_chains:
        judged = {
            name: values for name, values in draws.items() if name in (*RESERVED_NAMES, "noise") or values.ndim == 2
        }
        n_divergent = int(sampled.statistics["diverging"].sum())
        sampled.attributes["r_hat"], problems = judge_chains(
            judged, n_divergent, has_hidden=not likelihood.design.data.is_seen.all()
        )
        sampled.problems.extend(problems)
    for problem in sampled.problems:
        warn(problem)
    found = reporting.groups_of(likelihood, {"posterior": draws, "prior": from_the_prior}, basis, seed) | {
        "sample_stats": reporting.by_draw(sampled.statistics),
        "log_prior": reporting.by_draw({name: value.numpy() for name, value in _stacked(log_priors, shape).items()}),
    }
    attributes = {
        **sampled.attributes,
        "method": method,
        "prior": getattr(prior, "__name__", "a function") if callable(prior) else prior,
        "coupling_strength": coupling_strength,
        "bias_scale": bias_scale,
        **({} if input_scale is None else {"input_scale": input_scale}),
        **reporting.attributes_of(likelihood),
        **reporting.verdict_on(sampled.problems),
        "approximate": int(not has_chains),
        "seed": seed_attribute(seed),
    }
    return to_arviz(found, attributes)
