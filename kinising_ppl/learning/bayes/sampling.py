"""`sample_couplings`: the posterior over a network."""

import sys
import warnings
from typing import Any

import joblib
import numpy as np
import torch
import xarray as xr
from pyro.ops.stats import split_gelman_rubin

from kinising_ppl.core.arviz_versions import to_arviz
from kinising_ppl.core.checks import one_of, real_number, require_memory, whole_number
from kinising_ppl.core.errors import ConvergenceWarning, DataWarning, warn
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.recording import Recording
from kinising_ppl.core.seeds import child_seed, resolve_seed, seed_attribute
from kinising_ppl.inference.exact.chain import as_chain
from kinising_ppl.learning.alignment import best_match, transformed
from kinising_ppl.learning.bayes import groups
from kinising_ppl.learning.bayes.groups import Draws
from kinising_ppl.learning.bayes.samplers import Model, Sites, nuts_chain, variational_draws
from kinising_ppl.learning.fitting import fit_to_the_end
from kinising_ppl.learning.penalty import Penalty, as_penalty
from kinising_ppl.learning.task import Task, make_task, warn_of_weak_data
from kinising_ppl.models.priors import Prior

MOST_R_HAT = 1.05
_NEGLIGIBLE_MODE = 10.0  # nats below the best optimum
_PRIOR_DRAWS = 200


def _starts(task: Task, prior: Prior, n_chains: int, seed: int) -> list[Sites]:
    """Each chain gets an EM fit of its own, so that it can find another mode, unless that one has next to no weight."""
    biases = prior.bias_scale**-2 if prior.bias_scale else 1e6
    penalty = Penalty(prior.n_spins / prior.coupling_strength**2, None, biases, prior.input_scale**-2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DataWarning)
        options: dict[str, Any] = {"penalty": penalty, "e_step": "exact", "n_restarts": 3}
        fits = [
            fit_to_the_end(task.trials, seed=child_seed(seed, "start", chain), **options) for chain in range(n_chains)
        ]
    best = max(fits, key=lambda fit: float(fit.history[-1]))
    networks = [(fit if fit.history[-1] > best.history[-1] - _NEGLIGIBLE_MODE else best).network for fit in fits]
    return [prior.sites_at(network.couplings, network.biases, network.input_weights) for network in networks]


def _parameters(prior: Prior, sites: Sites) -> Draws:
    return {**prior.network_tensors(sites), **{name: sites[name] for name in ("coupling_strength",) if name in sites}}


def _aligned(draws: Draws, hidden: np.ndarray) -> Draws:
    """Match each draw to the first, and then twice to the mean of the matched ones."""
    couplings, n = draws["couplings"], draws["couplings"].shape[-1]
    parts = [
        couplings,
        draws.get("biases", 0 * couplings[..., 0])[..., None],
        draws.get("input_weights", couplings[..., :0]),
    ]
    flat = torch.cat(parts, -1).flatten(0, 1).numpy()
    for attempt in range(3 if len(hidden) else 0):
        reference = flat.mean(0) if attempt else flat[0]
        flat = np.array([transformed(draw, *best_match(draw, reference, hidden)) for draw in flat])
    joined = torch.from_numpy(flat).unflatten(0, couplings.shape[:2])
    moved = {"couplings": joined[..., :n], "biases": joined[..., n], "input_weights": joined[..., n + 1 :]}
    return {name: moved.get(name, values) for name, values in draws.items()}


def _judge_chains(draws: Draws, n_divergent: int) -> tuple[float, list[str]]:
    values = torch.cat([value.reshape(*value.shape[:2], -1) for value in draws.values()], -1)
    r_hat, problems = split_gelman_rubin(values).nan_to_num(np.inf).max().item(), []
    if r_hat >= MOST_R_HAT:
        within = max(split_gelman_rubin(chain[None]).nan_to_num(np.inf).max().item() for chain in values)
        apart = len(values) > 1 and r_hat - 1 > 2 * (within - 1)
        cause = (
            "The chains have found different modes" if apart else "The chains have not mixed, or wander between modes"
        )
        problems.append(
            f"{cause}: R-hat is {r_hat:.2f} after alignment. Try fewer hidden spins, more data or more draws."
        )
    if n_divergent:
        problems.append(f"{n_divergent} draws diverged, so the posterior may be biased. Raise target_accept.")
    return r_hat, problems


def _judge_elbo(history: np.ndarray) -> list[str]:
    earlier, later = np.array_split(history[-max(len(history) // 5, 4) :], 2)
    noise = np.sqrt(earlier.var() / len(earlier) + later.var() / len(later))
    settled = len(history) >= 200 and later.mean() - earlier.mean() < 1 + 3 * noise
    return [] if settled else ["The ELBO was still rising when SVI stopped. Raise n_iterations."]


@torch.inference_mode(False)
def sample_couplings(
    recording: Any,
    n_hidden: int | None = None,
    *,
    method: str = "nuts",
    prior: str = "normal",
    coupling_strength: float = 1.0,
    bias_scale: float = 1.0,
    input_scale: float = 1.0,
    inputs: Any = None,
    n_chains: int = 4,
    n_warmup: int = 500,
    n_draws: int = 500,
    target_accept: float = 0.8,
    n_iterations: int = 2000,
    n_workers: int | None = None,
    progress: bool = False,
    seed: int | None = None,
) -> Any:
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
        progress: show a bar on a terminal.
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
    method, seed = one_of("method", method, ("nuts", "svi")), resolve_seed(seed)
    n_chains, n_draws = whole_number("n_chains", n_chains, 1), whole_number("n_draws", n_draws, 4)
    task = make_task(Recording(recording, inputs=inputs), n_hidden, as_penalty(None))
    law = Prior(prior, task.n_spins, task.inputs.shape[1], coupling_strength, bias_scale, input_scale)
    as_chain(task.problem(np.zeros(task.free.shape)))  # refuses what is out of reach
    require_memory(40.0 * n_chains * n_draws * task.free.size, "The draws", "Use fewer draws or units.")
    settings: dict[str, Any] = {"n_iterations": whole_number("n_iterations", n_iterations, 4)}
    if method == "nuts":
        settings = {
            "n_warmup": whole_number("n_warmup", n_warmup),
            "target_accept": real_number("target_accept", target_accept, 0.1, 0.999),
        }
    workers = min(n_chains, torch.get_num_threads() if n_workers is None else whole_number("n_workers", n_workers, 1))
    warn_of_weak_data(task)
    model, starts, trials = (
        Model(law, task.trials),
        _starts(task, law, n_chains if method == "nuts" else 1, seed),
        task.trials,
    )
    if method == "nuts":
        show = progress and sys.stderr.isatty()
        jobs = (
            joblib.delayed(nuts_chain)(model, start, n_warmup, n_draws, seed, c, target_accept, show)
            for c, start in enumerate(starts)
        )
        chains, records = zip(*joblib.Parallel(workers, max_nbytes=None)(jobs), strict=True)
        sites = {name: torch.stack([chain[name] for chain in chains]) for name in chains[0]}
        statistics = {name: np.stack([record[name] for record in records]) for name in records[0]}
        draws = _aligned(_parameters(law, sites), task.hidden)
        settings["r_hat"], problems = _judge_chains(draws, int(statistics["diverging"].sum()))
    else:
        sites, elbo = variational_draws(model, starts[0], n_iterations, n_chains * n_draws, seed, progress)
        draws = _aligned(
            _parameters(law, {name: v.unflatten(0, (n_chains, n_draws)) for name, v in sites.items()}), task.hidden
        )
        statistics, problems = {"diverging": np.zeros((n_chains, n_draws), dtype=bool)}, _judge_elbo(elbo)
        settings["elbo"] = float(elbo[-max(len(elbo) // 10, 1) :].mean())
    for problem in problems:
        warn(problem)
    with pyro_scope(seed, "prior"):
        samples = [_parameters(law, law()) for _ in range(_PRIOR_DRAWS)]
    before = {name: torch.stack([sample[name] for sample in samples])[None] for name in samples[0]}
    posterior = groups.parameter_group(draws, trials)
    tree = {
        "posterior": posterior,
        "sample_stats": xr.Dataset(
            {name: (("chain", "draw"), v) for name, v in statistics.items()},
            {axis: posterior[axis] for axis in ("chain", "draw")},
        ),
        "log_likelihood": groups.likelihood_group(draws, trials),
        "posterior_predictive": groups.predictive_group(draws, trials, seed, "posterior predictive"),
        "prior": groups.parameter_group(before, trials),
        "prior_predictive": groups.predictive_group(before, trials, seed, "prior predictive"),
        **groups.data_groups(trials),
    }
    settings |= {
        "method": method,
        "prior": prior,
        "coupling_strength": coupling_strength,
        "bias_scale": bias_scale,
        "input_scale": input_scale,
    }
    settings |= {
        "n_hidden": len(task.hidden),
        "has_names": int(trials.names is not None),
        "has_trials": int(trials.shape != ()),
    }
    outcome = {
        "approximate": int(method == "svi"),
        "converged": int(not problems),
        "problems": " ".join(problems) or "none",
    }
    return to_arviz(tree, {**settings, **outcome, "seed": seed_attribute(seed)})
