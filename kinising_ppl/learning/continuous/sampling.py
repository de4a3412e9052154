"""`sample_couplings`, for `Flips`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyro
import torch
import xarray as xr
from pyro.distributions import LogNormal

from kinising_ppl.core.arviz_versions import ArviZData, to_arviz
from kinising_ppl.core.checks import one_of, real_number, whole_number
from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.seeds import child_seed, resolve_seed, seed_attribute, stream
from kinising_ppl.inference.glauber.evidence import log_evidence
from kinising_ppl.learning.bayes import groups, reporting
from kinising_ppl.learning.bayes.judging import judge_chains, judge_elbo, judge_skew
from kinising_ppl.learning.bayes.own_prior import PriorFunction
from kinising_ppl.learning.bayes.samplers import LEAST_CURVATURE, NutsSettings, nuts_chain, variational_draws
from kinising_ppl.learning.bayes.sampling import Sampled, in_parallel, prior_of, stacked
from kinising_ppl.learning.bayes.whitening import Whitened
from kinising_ppl.learning.continuous.fitting import climbed
from kinising_ppl.learning.continuous.likelihood import Likelihood, likelihood_of
from kinising_ppl.learning.continuous.posterior import LOG_SCALE
from kinising_ppl.learning.laws import Sites
from kinising_ppl.learning.priors import Penalty, Prior
from kinising_ppl.models.glauber.network import Glauber

_PRIOR_DRAWS = 200
_SKEW_PROBES = 50


@dataclass(frozen=True)
class _Program:
    """The prior and the evidence as a Pyro program."""

    likelihood: Likelihood
    prior: Prior

    def draw(self) -> Sites:
        drawn = self.prior.draw()
        biases = drawn.get("biases", torch.zeros(self.likelihood.n_spins, dtype=torch.float64))
        rate = pyro.sample("rate", LogNormal(torch.tensor(self.likelihood.guess[-1]), LOG_SCALE))
        return drawn | {"biases": biases, "rate": rate}

    def __call__(self) -> None:
        drawn = self.draw()
        matrix = torch.column_stack([drawn["couplings"], drawn["biases"]])
        pyro.factor("flips", self.likelihood.total(matrix, drawn["rate"].log().reshape(1)))

    def sites_at_a_mode(self, seed: int) -> Sites:
        precision = self.prior.penalties()[0]
        penalty = Penalty(torch.from_numpy(precision.couplings.copy()), biases=float(precision.biases[0]))
        runs, levels, stopped = climbed(self.likelihood, penalty, None, seed, n_restarts=2)
        if stopped:
            raise KeyboardInterrupt
        matrix, logs = self.likelihood.parts(runs[np.argmax(levels)].point)
        return self.prior.sites_at(Parameters(matrix)) | {"rate": torch.tensor(logs[0]).exp()}


def _by_a_gaussian(
    program: _Program, method: str, n_iterations: int, shape: tuple[int, int], seed: int, progress: bool
) -> Sampled:
    start = program.sites_at_a_mode(seed)
    if method == "svi":
        sites, elbo = variational_draws(program, start, n_iterations, math.prod(shape), seed, progress)
        problems = judge_elbo(elbo)
    else:
        with pyro_scope(seed, "laplace"):
            potential = Whitened(program, start)
            potential.whiten_all(LEAST_CURVATURE)
            mode = -potential.gradient(torch.zeros_like(potential.origin))  # one Newton step
            problems = judge_skew(potential, mode, torch.randn(_SKEW_PROBES, len(mode), dtype=torch.float64))
        noise = stream(seed, "laplace").standard_normal((math.prod(shape), len(mode)))
        sites = potential.sites(mode + torch.from_numpy(noise))
    dealt = {name: values.unflatten(0, shape) for name, values in sites.items()}
    return Sampled(dealt, {"diverging": np.zeros(shape, dtype=bool)}, {}, problems)


def _log_likelihood(draws: Sites, likelihood: Likelihood, flips: Flips) -> xr.Dataset:
    shape = draws["rate"].shape
    networks = (
        Glauber(
            draws["couplings"][index], draws["biases"][index], rate=draws["rate"][index], n_hidden=likelihood.n_last
        )
        for index in np.ndindex(shape)
    )
    values = torch.stack([log_evidence(network, flips) for network in networks]).reshape(*shape, -1).numpy()
    axes = {name: np.arange(size) for name, size in zip(("chain", "draw", "trial"), values.shape, strict=True)}
    return xr.Dataset({"flips": (tuple(axes), values)}, axes)


@torch.inference_mode(False)
def sample_couplings(
    recording: Flips | Sequence[Flips],
    n_hidden: int | None = None,
    *,
    method: str = "nuts",
    prior: str | PriorFunction = "normal",
    coupling_strength: float = 1.0,
    bias_scale: float = 1.0,
    n_chains: int = 4,
    n_warmup: int = 500,
    n_draws: int = 500,
    target_accept: float = 0.8,
    n_iterations: int = 2000,
    n_workers: int | None = None,
    progress: bool = False,
    seed: int | None = None,
) -> ArviZData:
    """Draws of the couplings, the biases and the rate, whose prior is log-normal around twice the rate of flips."""
    one_of("For Glauber dynamics, method", method, ("nuts", "laplace", "svi"))
    if method == "laplace" and prior != "normal":
        raise InputError("For Glauber dynamics, method='laplace' takes the normal prior alone. Use method='nuts'.")
    flips = Flips.of(recording)
    seed = resolve_seed(seed)
    shape = whole_number("n_chains", n_chains, 1), whole_number("n_draws", n_draws, 4)
    likelihood = likelihood_of(
        flips, int((~flips.ever_seen).sum()) if n_hidden is None else whole_number("n_hidden", n_hidden)
    )
    scales = {"coupling_strength": coupling_strength, "bias_scale": bias_scale, "input_scale": 1.0}
    program = _Program(likelihood, prior_of(prior, scales, likelihood.n_spins, 0, None))
    if method == "nuts":
        target_accept = real_number("target_accept", target_accept, 0.1, 0.999)
        settings = NutsSettings(whole_number("n_warmup", n_warmup), n_draws, target_accept, seed)
        starts = [program.sites_at_a_mode(child_seed(seed, "chain", chain)) for chain in range(n_chains)]
        n_workers = torch.get_num_threads() if n_workers is None else whole_number("n_workers", n_workers, 1)
        sampled = in_parallel(partial(nuts_chain, program), starts, settings, n_workers, progress)
    else:
        sampled = _by_a_gaussian(program, method, whole_number("n_iterations", n_iterations, 4), shape, seed, progress)

    with pyro_scope(seed, "prior"), torch.no_grad():
        from_the_prior = stacked([program.draw() for _ in range(_PRIOR_DRAWS)], (1, -1))
        each = ({name: values[index] for name, values in sampled.sites.items()} for index in np.ndindex(shape))
        draws = stacked([pyro.condition(program.draw, sites)() for sites in each], shape)
    matrices = Parameters.of(draws["couplings"].numpy(), draws["biases"].numpy()).matrix
    aligned = Parameters(reporting.aligned(matrices, likelihood.hidden))
    draws |= {name: torch.from_numpy(block.copy()) for name, block in aligned.blocks().items()}
    if method == "nuts":
        judged = {name: values for name, values in draws.items() if name in groups.RESERVED_NAMES or values.ndim == 2}
        n_divergent = int(sampled.statistics["diverging"].sum())
        sampled.attributes["r_hat"], problems = judge_chains(judged, n_divergent, has_hidden=len(likelihood.hidden) > 0)
        sampled.problems.extend(problems)
    for problem in sampled.problems:
        warn(problem)
    names = likelihood.network_at(likelihood.guess).check_columns(flips)
    labels = list(names or map(str, range(likelihood.n_spins)))
    found = {
        "posterior": groups.labelled(draws, labels),
        "prior": groups.labelled(from_the_prior, labels),
        "sample_stats": reporting.by_draw(sampled.statistics),
        "log_likelihood": _log_likelihood(draws, likelihood, flips),
        "constant_data": xr.Dataset(
            {"is_hidden": ("spin", np.isin(np.arange(len(labels)), likelihood.hidden))}, {"spin": labels}
        ),
    }
    attributes = {
        **sampled.attributes,
        "family": flips.family,
        "method": method,
        "prior": getattr(prior, "__name__", "a function") if callable(prior) else prior,
        "coupling_strength": coupling_strength,
        "bias_scale": bias_scale,
        "has_names": int(names is not None),
        "converged": int(not sampled.problems),
        "problems": " ".join(sampled.problems) or "none",
        "approximate": int(method != "nuts"),
        "seed": seed_attribute(seed),
    }
    return to_arviz(found, attributes)
